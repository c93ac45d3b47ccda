"""The joint posterior of several factors' effects, in space linear in their levels.

A level's spherical effects differ from their mean by F (g, ε_outer, ..., ε_own), where
all of these are independent and standard normal. Each level has an ε, and loads on its
own and on those of the levels that contain it. That is exact for nested factors. The
few g are shared by all levels. They carry what crossed factors leave open as a whole,
such as all users up and all items down.

Each level's own covariance is exact. The covariance of two crossed levels is what g
gives, plus a correction for those pairs for which that is not close enough.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, combinations, product
from typing import Self

import numpy as np
from scipy import sparse

from skmix._engines.multilevel.joint import JointPosterior, Nesting
from skmix._engines.multilevel.remainder import Remainder
from skmix._engines.normal_effects.posterior import Posterior
from skmix._model.design import Design
from skmix._utils.typing import Floats, Ints

# The most shared directions. Each must hold this many times the variance that it would
# among independent levels: the first figure up to _FEW effects, the second beyond.
_MOST_SHARED, _COLLECTIVE, _FEW = 8, (1.5, 3.0), 50
# A pair is corrected if its covariance is off by this share of its summed variances,
# which is about the relative error in a row's SD.
_NOTABLE = 0.0025
# At most so many pairs are kept for each effect. Levels with many rows have no notable
# pairs, so this limit is rarely reached.
PAIRS_PER_EFFECT = 64
_CHUNK = 1_000_000


@dataclass(frozen=True)
class Hierarchy:
    """For each term, its levels' F, and the levels that contain them."""

    roots: list[Floats]  # from the spherical effects to the user's
    above: list[list[int]]  # the terms that contain it, outermost first
    parents: list[Ints]  # (len(above), n_levels)
    loadings: list[Floats]  # F, (n_levels, d, n_shared + the ds above + d)
    n_shared: int
    # The solver's scalings, sorted keys of pairs of its effects, and their corrections.
    pairs: tuple[list[Floats], Ints, Floats] | None = None

    @classmethod
    def of(
        cls, joint: JointPosterior | None, posteriors: list[Posterior], nesting: Nesting
    ) -> Self:
        """Summarise a joint posterior, which a single term does not need."""
        roots, own = [p.root for p in posteriors], [p.covariances for p in posteriors]
        if joint is None:
            return cls(roots, *nesting, [lower_factors(c) for c in own], 0)
        inverses = [
            np.linalg.pinv(np.linalg.lstsq(scaling, root)[0], 1e-7)
            for scaling, root in zip(joint.scalings, roots, strict=True)
        ]
        pairs = zip(inverses, joint.counts, strict=True)
        spherical = sparse.block_diag(
            [sparse.kron(P, sparse.eye_array(n)) for P, n in pairs]
        )
        spherical = sparse.csr_array(spherical)
        shared = _shared_directions(joint, spherical, own, nesting[0])
        loadings = find_loadings(joint, spherical, own, shared, nesting)
        return cls(roots, *nesting, loadings, shared.shape[1])

    def spans(self, k: int) -> list[slice]:
        """Return the columns of a term's F for g, each term above it, and its own."""
        sizes = [self.n_shared, *(self.roots[j].shape[1] for j in [*self.above[k], k])]
        return [
            slice(stop - d, stop)
            for d, stop in zip(sizes, accumulate(sizes), strict=True)
        ]

    def columns(
        self, design: Design, places: list[Ints]
    ) -> tuple[list[Floats], Floats]:
        """Return the rows' loadings, (n_rows, d), on each term's ε and last on g.

        Also return the variance from outer levels other than a row's own.
        """
        n_rows = len(design.y)
        sizes = [*(root.shape[1] for root in self.roots), self.n_shared]
        columns, strays = [np.zeros((n_rows, d)) for d in sizes], np.zeros(n_rows)
        for k, (term, levels) in enumerate(zip(design.terms, places, strict=True)):
            z = term.times(self.roots[k]) * (levels >= 0)[:, None]
            each = np.einsum("na,nab->nb", z, self.loadings[k][levels])
            shared, *outer, own = (each[:, span] for span in self.spans(k))
            columns[-1] += shared
            columns[k] += own
            for j, parents, part in zip(
                self.above[k], self.parents[k], outer, strict=True
            ):
                same = parents[levels] == places[j]
                columns[j] += part * same[:, None]
                strays += np.sum(part**2, axis=1) * ~same
        return columns, strays

    def variances(self, design: Design, places: list[Ints]) -> Floats:
        """Return each row's variance, given its level of each factor, or -1."""
        columns, variances = self.columns(design, places)
        variances += np.sum(np.hstack(columns) ** 2, axis=1)
        if self.pairs is None:
            return variances
        (scalings, keys, corrections), effects, size = self.pairs, [], 0
        for k, (term, levels) in enumerate(zip(design.terms, places, strict=True)):
            for z in term.times(scalings[k]).T:
                effects.append((z * (levels >= 0), size + levels))
                size += len(self.loadings[k])
        for (z, first), (other, second) in combinations(effects, 2):
            wanted = first * size + second
            found = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
            variances += 2 * z * other * corrections[found] * (keys[found] == wanted)
        return variances

    def with_pairs(self, joint: JointPosterior) -> Self:
        """Add the corrections for the crossed pairs that need them."""
        shared: list[Floats] = []
        variances: list[Floats] = []
        for F, scaling, root in zip(
            self.loadings, joint.scalings, self.roots, strict=True
        ):
            F = (np.linalg.lstsq(scaling, root)[0] @ F).transpose(1, 0, 2)
            shared.extend(F[:, :, : self.n_shared])
            variances.extend(np.sum(F**2, axis=2))
        L, variance = np.concatenate(shared), np.concatenate(variances) + 1e-300
        terms = range(len(self.above))
        family = np.array(
            [[j == k or j in self.above[k] for j in terms] for k in terms]
        )
        term = np.repeat(terms, joint.widths)
        # Of two crossed effects, at least one is in the remainder.
        through, size = joint.loadings[1].tocsc(), len(variance)
        in_rest, found = np.isin(np.arange(size), joint.order), np.zeros((3, 0))
        for span, dense in Remainder(joint.sizes).squares(joint.dense):
            part, second = through[:, span].tocsr(), joint.order[span]
            met = np.flatnonzero(np.diff(part.indptr))
            for first in np.array_split(met, 1 + len(met) * len(second) // _CHUNK):
                errors = part[first] @ dense - L[first] @ L[second].T
                shares = np.abs(errors) / (variance[first, None] + variance[second])
                rows, columns = np.nonzero(shares > _NOTABLE)
                i, j = first[rows], second[columns]
                wanted = ~(family | family.T)[term[i], term[j]] & (
                    (i < j) | ~in_rest[i]
                )
                keys = np.minimum(i, j) * size + np.maximum(i, j)
                new = np.array([keys, errors[rows, columns], shares[rows, columns]])
                found = np.hstack([found, new[:, wanted]])
                if found.shape[1] > (most := PAIRS_PER_EFFECT * size):
                    found = found[:, np.argpartition(-found[2], most)[:most]]
        keys, corrections, _ = found[:, np.argsort(found[0])]
        pairs = joint.scalings, keys.astype(np.int64), corrections
        return replace(self, pairs=pairs if len(keys) else None)


def find_loadings(
    joint: JointPosterior,
    spherical: sparse.csr_array,
    own: list[Floats],
    shared: Floats,
    nesting: Nesting,
) -> list[Floats]:
    """Return each term's F, given its levels' own covariances and loadings on g.

    ``spherical`` maps the joint posterior's effects to those of the result.
    """
    starts = accumulate((c.shape[0] * c.shape[1] for c in own), initial=0)
    effects = [
        next(starts) + np.arange(c.shape[0] * c.shape[1]).reshape(-1, len(c)).T
        for c in own
    ]
    loadings = []
    for k, (above, parents) in enumerate(zip(*nesting, strict=True)):
        members = [*zip(above, parents, strict=True), (k, slice(None))]
        ids = np.hstack([effects[j][levels] for j, levels in members])
        covariances, start = np.zeros((*ids.shape, ids.shape[1])), 0
        for j, levels in members:
            stop = start + own[j].shape[1]
            covariances[:, start:stop, start:stop] = own[j][levels]
            for a, b in product(range(start, stop), range(start)):
                first, second = spherical[ids[:, a]], spherical[ids[:, b]]
                plus, minus = map(joint.of_rows, (first + second, first - second))
                covariances[:, a, b] = (plus - minus) / 4
            start = stop
        L = shared[ids]
        factors = lower_factors(covariances - L @ L.swapaxes(1, 2))
        loadings.append(
            np.concatenate([L, factors], axis=2)[:, -own[k].shape[1] :].copy()
        )
    return loadings


def lower_factors(matrices: Floats) -> Floats:
    """Return Cholesky factors from the lower triangles of semidefinite matrices."""
    factors = np.zeros(matrices.shape)
    for j in range(matrices.shape[1]):
        done = np.einsum("nab,nb->na", factors[:, j:, :j], factors[:, j, :j])
        column = matrices[:, j:, j] - done
        positive = column[:, :1] > np.maximum(1e-13 * matrices[:, j, j, None], 0)
        factors[:, j:, j] = column / np.sqrt(np.where(positive, column[:, :1], np.inf))
    return factors


def _shared_directions(
    joint: JointPosterior,
    spherical: sparse.csr_array,
    own: list[Floats],
    above: list[list[int]],
) -> Floats:
    """Return the loadings on g, (q, r).

    The g are the leading principal components of the factors that cross the largest
    one, by subspace iteration. The loadings are each effect's regression on them.
    """
    largest = int(np.argmax(joint.counts))
    crossing = [k != largest and k not in above[largest] for k in range(len(own))]
    # Other components are independent of the largest, and must not seem to share g.
    chosen = np.zeros(spherical.shape[1])
    if len(joint.order):
        components = Remainder(joint.sizes).components
        chosen[joint.order[components == joint.sizes.argmax()]] = 1
    chosen = abs(spherical) @ (chosen * np.repeat(crossing, joint.widths)) > 0
    if not chosen.any():
        return np.zeros((len(chosen), 0))
    sds = np.concatenate([c.diagonal(0, 1, 2).T.ravel() for c in own])[chosen] ** 0.5
    standard = (
        sparse.diags_array(1 / np.maximum(sds, 1e-100))
        @ spherical[np.flatnonzero(chosen)]
    )
    images = np.random.default_rng(0).normal(size=(len(sds), 2 * _MOST_SHARED))
    for _ in range(6):
        basis = np.linalg.qr(images)[0]
        images = standard @ (whole := joint.times(standard.T @ basis))
    values, vectors = np.linalg.eigh(basis.T @ images)
    kept = np.flatnonzero(values > _COLLECTIVE[len(sds) > _FEW])[-_MOST_SHARED:]
    return np.asarray(spherical @ (whole @ (vectors[:, kept] / np.sqrt(values[kept]))))
