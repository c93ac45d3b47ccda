"""The effects' posterior, conditioned on further rows.

In the terms of `Hierarchy`, the new rows are a mixed model whose effects are g and the
ε of the levels that they meet, with a standard normal prior. Its posterior says that
ε = μ + Rε', for new standard normal ε'. So a level's mean moves by Fμ, and its F turns
into FR. Only the dependence between crossed levels, beyond g, is dropped.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skmix._engines.multilevel.held import HeldModel
from skmix._engines.multilevel.hierarchy import Hierarchy, find_loadings, lower_factors
from skmix._engines.multilevel.joint import JointPosterior
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.updating.propagation import propagate
from skmix._model.design import Design, RandomTerm
from skmix._model.fitted import FittedModel
from skmix._model.labels import Groups, insert_labels, match_labels, number_integers
from skmix._utils.typing import Floats, Ints, Labels

# Crossed levels cost the cube of their number, so a batch is halved while that is more
# than this for each of its rows.
_WORK_PER_ROW = 200_000


class Effects:
    """Each term's labels and posterior. Arrays are replaced, and never written to."""

    def __init__(
        self, labels: list[Labels], posteriors: list[Posterior], hierarchy: Hierarchy
    ) -> None:
        self.labels, self.posteriors = labels, posteriors
        self.hierarchy = replace(
            hierarchy,
            parents=[*hierarchy.parents],
            loadings=[*hierarchy.loadings],
            pairs=None,
        )

    def add(self, fitted: FittedModel, design: Design) -> None:
        """Condition on some rows, whose groups may be new."""
        places = [self._admit(k, term) for k, term in enumerate(design.terms)]
        largest = int(np.argmax([len(term.labels) for term in design.terms]))
        crossing = set(range(len(places))) - {largest, *self.hierarchy.above[largest]}
        batches = [np.argsort(places[largest], kind="stable")]
        while batches:
            rows = batches.pop()
            met = [number_integers(levels[rows]) for levels in places]
            size = sum(
                len(met[k].labels) * self.posteriors[k].root.shape[1] for k in crossing
            )
            if size**3 > _WORK_PER_ROW * len(rows) > _WORK_PER_ROW:
                batches += np.array_split(rows, 2)
            else:
                self._condition(fitted, design.select(rows), met)

    def _admit(self, k: int, term: RandomTerm) -> Ints:
        """Give a term's new levels their prior, and return each row's level."""
        levels, tree = match_labels(term.labels, self.labels[k]), self.hierarchy
        if not (count := int(np.count_nonzero(levels < 0))):
            return levels[term.codes]
        n_old, old, F = len(self.labels[k]), self.posteriors[k], tree.loadings[k]
        self.labels[k], moved = insert_labels(self.labels[k], term.labels[levels < 0])

        def widened(array: np.ndarray, prior: Floats | int = 0) -> np.ndarray:
            result = np.empty((len(moved), *array.shape[1:]), array.dtype)
            result[moved[:n_old]], result[moved[n_old:]] = array, prior
            return result

        d, width = F.shape[1:]
        self.posteriors[k] = Posterior(
            old.root,
            widened(old.modes),
            widened(old.means),
            widened(old.covariances, np.eye(d)),
            widened(old.mode_derivatives),
        )
        tree.loadings[k] = widened(F, np.eye(d, width, width - d))
        tree.parents[k] = widened(tree.parents[k].T, -1).T
        for inner, above in enumerate(tree.above):
            if k in above:
                tree.parents[inner] = parents = tree.parents[inner].copy()
                outer = parents[above.index(k)]
                outer[:] = np.where(outer < 0, -1, moved[outer])
        levels[levels < 0] = n_old + np.arange(count)
        return moved[levels][term.codes]

    def _attach(self, k: int, places: list[Ints]) -> None:
        """Put new levels within their outer ones. One that moved forgets the old."""
        tree = self.hierarchy
        outer = np.array([places[j] for j in tree.above[k]]).reshape(-1, len(places[k]))
        if not (strays := (tree.parents[k][:, places[k]] != outer).any(axis=0)).any():
            return
        tree.parents[k], tree.loadings[k] = (
            tree.parents[k].copy(),
            tree.loadings[k].copy(),
        )
        levels = places[k][strays]
        tree.parents[k][:, levels] = outer[:, strays]
        F = tree.loadings[k][levels, :, tree.n_shared :]
        tree.loadings[k][levels, :, tree.n_shared :] = 0
        tree.loadings[k][levels, :, tree.spans(k)[-1]] = lower_factors(
            F @ F.swapaxes(1, 2)
        )

    def _condition(
        self, fitted: FittedModel, design: Design, met: list[Groups]
    ) -> None:
        tree, places = self.hierarchy, [levels[codes] for levels, codes in met]
        for k in range(len(places)):
            self._attach(k, places)
        offset = fitted.fixed.predictor(design)
        errors = fitted.fixed.times(design.features, fitted.fixed.error_root)
        for term, old, levels in zip(
            design.terms, self.posteriors, places, strict=True
        ):
            z = term.times(old.root)
            offset = offset + np.sum(z * old.means[levels], axis=1)
            errors += np.einsum("na,nar->nr", z, old.mode_derivatives[levels])
        everyone = Groups(np.zeros(1, np.intp), np.zeros(len(offset), np.intp))
        members = met + [everyone] * bool(tree.n_shared)
        terms = tuple(
            replace(design.terms[0], labels=m.labels, codes=m.codes) for m in members
        )
        columns = [z.T.copy() for z in tree.columns(design, places)[0][: len(members)]]
        model = HeldModel(fitted, replace(design, terms=terms), columns)
        found = propagate(model, offset)
        # An error in the coefficients moves the effects as a change in the offset does.
        moves = -model.solve(found.system, errors.T * found.precisions)
        shifts = model.layout.split(np.vstack([found.modes, found.means, moves]))
        joint = JointPosterior.of(
            found.system, found.inverse, 1.0, [np.eye(len(z)) for z in columns]
        )
        own = [c.transpose(2, 0, 1) for c in found.inverse.whole[0]]
        roots = self._roots(joint, own, met)
        for k in range(len(met)):
            self._move(k, members, [shift.T for shift in shifts], roots)

    def _roots(
        self, joint: JointPosterior, own: list[Floats], met: list[Groups]
    ) -> list[Floats]:
        """Return R for each term's levels that were met, and last for g."""
        tree, size = self.hierarchy, sum(joint.widths)
        shared, last = np.zeros((size, 0)), []
        if r := tree.n_shared:
            last = [lower_factors(own[-1])]
            shared = (
                joint.times(np.eye(size, r, r - size)) @ np.linalg.pinv(last[0][0]).T
            )
        parents = [
            np.array(
                [
                    met[j].labels.searchsorted(p[levels])
                    for j, p in zip(above, each, strict=True)
                ]
            )
            for above, each, (levels, _) in zip(
                tree.above, tree.parents, met, strict=True
            )
        ]
        same = sparse.eye_array(size, format="csr")
        return (
            find_loadings(joint, same, own[: len(met)], shared, (tree.above, parents))
            + last
        )

    def _move(
        self, k: int, members: list[Groups], shifts: list[Floats], roots: list[Floats]
    ) -> None:
        """Apply μ, (n_levels, d, 2 + r), and R to a term's levels, outermost first."""
        tree, old = self.hierarchy, self.posteriors[k]
        F, own = tree.loadings[k].copy(), members[k].labels
        modes, means, moves = (
            old.modes.copy(),
            old.means.copy(),
            old.mode_derivatives.copy(),
        )
        modes[own] = means[own]
        shared, *outer, last = tree.spans(k)
        # For each member: its columns of F, the levels that load on it, and its own.
        steps: list[tuple[int, slice, Any, Any]] = []
        if tree.n_shared:
            steps.append((-1, shared, slice(None), slice(None)))
        for j, span, parents in zip(tree.above[k], outer, tree.parents[k], strict=True):
            levels = np.flatnonzero(np.isin(parents, members[j].labels, kind="table"))
            steps.append(
                (j, span, levels, members[j].labels.searchsorted(parents[levels]))
            )
        steps.append((k, last, own, slice(None)))
        for j, span, levels, among in steps:
            part = F[levels, :, span].copy()
            shift = _times(part, shifts[j][among])
            modes[levels] += shift[:, :, 0]
            means[levels] += shift[:, :, 1]
            moves[levels] += shift[:, :, 2:]
            F[levels, :, span] = 0
            F[levels, :, : span.stop] += _times(part, roots[j][among])
        covariances = old.covariances.copy()
        for _, _, levels, _ in steps[: 1 if tree.n_shared else None]:
            covariances[levels] = np.einsum("nab,ncb->nac", F[levels], F[levels])
        tree.loadings[k] = F
        self.posteriors[k] = Posterior(old.root, modes, means, covariances, moves)


def _times(matrices: Floats, others: Floats) -> Floats:
    """Multiply each of many small matrices by its own, or all by one."""
    return (
        np.tensordot(matrices, others[0], 1) if len(others) == 1 else matrices @ others
    )
