"""The joint conditional covariance of all factors' effects, given the training rows.

It is stored in the factored form that `elimination` produces. The effects of a level of
the chain differ from their mean by G (ε - Bu), where G = ΛS, ε is standard normal, and
u holds the same differences for the effects eliminated later. The remainder's effects
have a dense covariance. This gives the variance of any row's predictor, even for levels
that share no training row, without a dense matrix over the chain's levels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from skmix._engines.multilevel.elimination import Elimination, Inverse
from skmix._engines.multilevel.layout import find_parents
from skmix._engines.multilevel.remainder import Cliques, Remainder
from skmix._engines.normal_effects.posterior import Posterior
from skmix._model.design import Design, RandomTerm
from skmix._model.labels import number_integers
from skmix._utils.typing import Floats, Ints

# The values, rows and columns of a sparse matrix over all effects.
Entries: TypeAlias = tuple[Floats, Ints, Ints]
# For each term, the terms that contain it, outermost first, and the level of each of
# those that each of its levels lies in, (len(above), n_levels).
Nesting: TypeAlias = tuple[list[list[int]], list[Ints]]

# Rows are processed this many at a time, to limit memory.
_ROWS = 20_000


@dataclass(frozen=True)
class JointPosterior:
    """The covariance of the solver's effects, in the order of their layout."""

    scalings: list[Floats]  # each term's map from its columns to the solver's
    counts: list[int]  # each term's number of levels
    gains: Entries  # G
    couplings: Entries  # B
    order: Ints  # the remainder's effects
    sizes: Ints  # the sizes of its connected components
    dense: Floats  # its covariance, flat

    @classmethod
    def of(
        cls, system: Elimination, inverse: Inverse, scale: float, scalings: list[Floats]
    ) -> Self:
        """Build from an elimination, whose covariances are multiplied by ``scale``."""
        layout, sd = system.layout, np.sqrt(scale)
        effects = [part[0] for part in layout.split(np.arange(layout.size)[None])]
        gains, couplings = [], []
        above = np.zeros((0, 1), dtype=np.intp)
        for step in reversed(system.steps):
            link, own = step.link, effects[step.link.factor]
            spread = np.tensordot(system.roots[link.factor].matrix, step.spread, 1)
            gains.append((sd * spread, own[:, None], own))
            if link.parents is not None:
                above = above[:, link.parents]
                couplings.append((step.upward / sd, own[:, None], above))
            if link.cliques:
                met = layout.order[link.cliques.columns]
                couplings.append((step.across / sd, own[:, link.cliques.owners], met))
            above = own if link.parents is None else np.vstack([own, above])
        return cls(
            scalings,
            [n for _, n in layout.shapes],
            gather_entries(gains),
            gather_entries(couplings),
            layout.order,
            layout.remainder.sizes,
            scale * inverse.dense,
        )

    @cached_property
    def widths(self) -> list[int]:
        """Each term's number of effects, over all its levels."""
        return [s.shape[1] * n for s, n in zip(self.scalings, self.counts, strict=True)]

    @cached_property
    def loadings(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Each effect's loadings on the chain's ε, and on the remainder's effects."""
        q = sum(self.widths)
        gains, couplings = _matrix(self.gains, q, q), _matrix(self.couplings, q, q)
        total, passed, onward = gains, gains, couplings @ gains
        while (passed := -(passed @ onward)).nnz:
            total = total + passed
        own = sparse.eye_array(q, format="csr")[:, self.order]
        return total, own - total @ couplings[:, self.order]

    def variances(self, design: Design, places: list[Ints]) -> Floats:
        """Return each row's variance, given its level of each factor, or -1."""
        pieces, start = [], 0
        for term, positions, scaling, n in zip(
            design.terms, places, self.scalings, self.counts, strict=True
        ):
            seen, d = np.flatnonzero(positions >= 0), scaling.shape[1]
            columns = start + n * np.arange(d) + positions[seen, None]
            pieces.append((term.times(scaling)[seen], seen[:, None], columns))
            start += d * n
        if len(design.y) == 1:
            values, effects = (
                np.concatenate([piece[k] for piece in pieces], axis=None)
                for k in (0, 2)
            )
            return np.array([self._of_row(values, effects)])
        return self.of_rows(_matrix(gather_entries(pieces), len(design.y), start))

    def of_rows(self, Z: sparse.csr_array) -> Floats:
        """Return the variance of each row of Z times the effects."""
        chunks = (Z[i : i + _ROWS] for i in range(0, Z.shape[0], _ROWS))
        return np.concatenate([self._variances(chunk) for chunk in chunks])

    def times(self, vectors: Floats) -> Floats:
        """Multiply some columns, (q, c), by the covariance."""
        chain, rest = self.loadings
        through = self._remainder.times(self.dense, (rest.T @ vectors).T).T
        return np.asarray(chain @ (chain.T @ vectors) + rest @ through)

    @cached_property
    def _remainder(self) -> Remainder:
        return Remainder(self.sizes)

    def _variances(self, Z: sparse.csr_array) -> Floats:
        total, rest = (Z @ each for each in self.loadings)
        variances = (total * total).sum(axis=1)
        if not len(self.order):
            return variances
        rest.sum_duplicates()
        rows = np.repeat(np.arange(Z.shape[0]), np.diff(rest.indptr))
        # Components are independent, so a row counts once in each that it meets.
        remainder, columns = self._remainder, rest.indices.astype(np.intp)
        keys, owners = number_integers(
            rows * len(self.sizes) + remainder.components[columns]
        )
        cliques = Cliques(remainder, owners, columns, len(keys))
        products = cliques.times(self.dense, rest.data[None])[0] * rest.data
        return variances + np.bincount(rows, products, Z.shape[0])

    def _of_row(self, values: Floats, effects: Ints) -> float:
        """Do the same for one row. A sparse product takes time for every column."""
        (total, _), (rest, columns) = (
            _combine(m, values, effects) for m in self.loadings
        )
        remainder, variance = self._remainder, total @ total
        components = remainder.components[columns]
        for component in set(components.tolist()):
            own = components == component
            places = (
                remainder.starts[columns[own], None] + remainder.places[columns[own]]
            )
            variance += rest[own] @ self.dense.take(places) @ rest[own]
        return float(variance)


@dataclass(frozen=True)
class NestedPosterior(JointPosterior):
    """The same, with which levels lie in which, for a fit that has dropped its rows."""

    nesting: Nesting


def find_outer_levels(terms: tuple[RandomTerm, ...]) -> Nesting:
    """Return the terms that contain each term, and its levels' levels in them."""
    above, parents = no_nesting([len(term.labels) for term in terms])
    order = sorted(range(len(terms)), key=lambda k: len(terms[k].labels))
    for place, k in enumerate(order):
        for j in reversed(order[:place]):
            if (levels := find_parents(terms[k].codes, terms[j].codes)) is not None:
                above[k] = [*above[j], j]
                parents[k] = np.vstack([parents[j][:, levels], levels])
                break
    return above, parents


def no_nesting(counts: list[int]) -> Nesting:
    """Return the same for terms with so many levels, of which none contains another."""
    return [[] for _ in counts], [np.zeros((0, n), dtype=np.intp) for n in counts]


def find_posteriors(
    system: Elimination,
    inverse: Inverse,
    roots: list[Floats],
    scores: Floats,
    mixed: Floats,
) -> list[Posterior]:
    """Return each factor's posterior, given Σ⁻¹û and XᵀV⁻¹Z."""
    posteriors, layout = [], system.layout
    for k, root in enumerate(roots):
        modes, turn = layout.split(scores[None])[k][0].T @ root, system.roots[k].turn
        covariances = turn.T @ np.tensordot(turn.T, inverse.whole[0][k], 1)
        moves = -(root.T @ layout.split(mixed)[k]).transpose(2, 1, 0)
        posteriors.append(
            Posterior(root, modes, modes, covariances.transpose(2, 0, 1), moves)
        )
    return posteriors


def gather_entries(pieces: list[Entries]) -> Entries:
    """Join pieces whose values, rows and columns broadcast against one another."""
    empty = np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    arrays = [map(np.ravel, np.broadcast_arrays(*piece)) for piece in [empty, *pieces]]
    values, rows, columns = map(np.concatenate, zip(*arrays, strict=True))
    return values, rows, columns


def _combine(
    matrix: sparse.csr_array, values: Floats, rows: Ints
) -> tuple[Floats, Ints]:
    """Return the entries and the columns of a weighted sum of a few rows."""
    starts, stops = matrix.indptr[rows], matrix.indptr[rows + 1]
    entries = np.concatenate([rows[:0], *map(np.arange, starts, stops)])
    columns, places = np.unique(matrix.indices[entries], return_inverse=True)
    products = matrix.data[entries] * values.repeat(stops - starts)
    return np.bincount(places, products).astype(float), columns


def _matrix(entries: Entries, *shape: int) -> sparse.csr_array:
    return sparse.csr_array((entries[0], entries[1:]), shape)
