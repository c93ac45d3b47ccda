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
from skmix._engines.multilevel.remainder import Cliques, Remainder
from skmix._engines.normal_effects.posterior import Posterior
from skmix._model.design import Design
from skmix._model.labels import number_integers
from skmix._utils.typing import Floats, Ints

# The values, rows and columns of a sparse matrix over all effects.
Entries: TypeAlias = tuple[Floats, Ints, Ints]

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
        Z = _matrix(gather_entries(pieces), len(design.y), start)
        chunks = (Z[i : i + _ROWS] for i in range(0, Z.shape[0], _ROWS))
        return np.concatenate([self._variances(chunk) for chunk in chunks])

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, ...]:
        q = sum(s.shape[1] * n for s, n in zip(self.scalings, self.counts, strict=True))
        gains, couplings = _matrix(self.gains, q, q), _matrix(self.couplings, q, q)
        return gains, couplings @ gains, couplings[:, self.order]

    def _variances(self, Z: sparse.csr_array) -> Floats:
        gains, onward, across = self._matrices
        total = passed = Z @ gains
        while (passed := -(passed @ onward)).nnz:
            total = total + passed
        variances = (total * total).sum(axis=1)
        if not len(self.order):
            return variances
        rest = Z[:, self.order] - total @ across
        rest.sum_duplicates()
        rows = np.repeat(np.arange(Z.shape[0]), np.diff(rest.indptr))
        # Components are independent, so a row counts once in each that it meets.
        remainder, columns = Remainder(self.sizes), rest.indices.astype(np.intp)
        keys, owners = number_integers(
            rows * len(self.sizes) + remainder.components[columns]
        )
        cliques = Cliques(remainder, owners, columns, len(keys))
        products = cliques.times(self.dense, rest.data[None])[0] * rest.data
        return variances + np.bincount(rows, products, Z.shape[0])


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


def _matrix(entries: Entries, *shape: int) -> sparse.csr_array:
    return sparse.csr_array((entries[0], entries[1:]), shape)
