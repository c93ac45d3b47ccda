"""Recognising the columns of a model without their rows.

Moments are not enough: in a balanced design with a discrete y, different columns share
them whenever their totals tie. Two kinds of fingerprint take their place.

- For rows in the same order, each column's projections on fixed random vectors. These
  differ unless the columns are equal.
- For rows in any order, sums of an irregular function of each pair of columns and of
  y, over all rows and group by group. These differ unless some reordering of the rows
  turns one pair into the other, and then the two have the same likelihood.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from skmix._model.design import Design
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats

# For each row, what rounding may add to a sum of terms of order 1.
_ROUNDING = 1e-9

Scale: TypeAlias = tuple[float, float]  # a mean and a standard deviation


@dataclass(frozen=True)
class Fingerprint:
    """Sums over the rows of m standardised columns."""

    n_rows: float
    grouped: bool  # if not, the random design may be a matrix of its own
    order: Floats  # projections of y, the trials and the weights
    partition: Floats  # quadratic forms in the covariance that groups add, or NaN
    projections: Floats  # (m, 2)
    pairs: Floats  # (m, m)
    pairs_by_group: Floats  # (m, m)

    @classmethod
    def of(
        cls,
        design: Design,
        columns: Sequence[Floats],
        partition: Floats | None = None,
        scales: Sequence[Scale] = (),
    ) -> Self:
        """Take the fingerprints of some columns; a matrix Z gives its own partition.

        For a shard, ``scales`` gives the mean and SD over all shards of y, of the
        trials and of each column.
        """
        known = iter(scales)
        n, m, weights = len(design.y), len(columns), design.weights
        probes = row_probes(n)
        if partition is None:
            partition = np.square(
                [np.bincount(design.term.codes, v) for v in probes]
            ).sum(1)
        y, trials = (
            standardise(np.broadcast_to(values, n), weights, next(known, None))
            for values in (design.y, design.totals)
        )
        outcome = _bump(y + trials / np.pi)
        projections, bumps = np.empty((m, 2)), np.empty((m, n))
        sums = np.empty((m, design.term.codes.max() + 1))
        for j, column in enumerate(columns):
            values = standardise(column, weights, next(known, None))
            projections[j], bumps[j] = probes @ values, _bump(values + outcome)
            sums[j] = np.bincount(design.term.codes, bumps[j] * design.row_weights)
        pairs = np.zeros((m, m))
        for rows in row_chunks(n, m):
            pairs += bumps[:, rows] * (weights * outcome)[rows] @ bumps[:, rows].T
        return cls(
            n_rows=float(max(n, weights.sum())),
            grouped=design.term.grouped,
            order=np.r_[probes @ y, probes @ trials, probes @ weights],
            partition=partition,
            projections=projections,
            pairs=pairs,
            pairs_by_group=np.cos(sums)
            * design.group_weights[: sums.shape[1]]
            @ np.sin(sums).T,
        )

    @classmethod
    def of_shards(
        cls, design: Design, columns: Callable[[Design], list[Floats]], moments: Floats
    ) -> Self:
        """Add up the fingerprints of rows on a cluster, which have no order.

        ``moments`` holds the mean and the SD of y, of the trials and of each column.
        """
        scales = [(mean * (sd > 0), sd) for mean, sd in moments]
        parts = design.shards.gather(lambda d: cls.of(d, columns(d), scales=scales))
        sums: dict[str, Any] = {
            name: sum(getattr(part, name) for part in parts)
            for name in ("n_rows", "pairs", "pairs_by_group")
        }
        unknown = {
            name: np.nan * getattr(parts[0], name)
            for name in ("order", "partition", "projections")
        }
        return replace(parts[0], **sums, **unknown)

    def same_order(self, other: Self) -> bool:
        """Tell whether two samples have the same responses, row by row."""
        known = np.isfinite(self.order + other.order).all()
        return bool(known) and self._close(self.order, other.order)

    def agrees(
        self, mine: list[int], other: Self, theirs: list[int], *, by_group: bool
    ) -> bool:
        """Tell whether columns ``mine`` equal ``theirs``, and the groups if asked."""
        if self.same_order(other):
            if by_group and not self._close(self.partition, other.partition):
                return False
            return self._close(self.projections[mine], other.projections[theirs])
        by_group &= self.grouped == other.grouped
        names = ["pairs", "pairs_by_group"][: 1 + by_group]
        return all(
            self._close(
                getattr(self, name)[np.ix_(mine, mine)],
                getattr(other, name)[np.ix_(theirs, theirs)],
            )
            for name in names
        )

    def _close(self, first: Floats, second: Floats) -> bool:
        return not np.any(
            np.abs(first - second) > _ROUNDING * (self.n_rows + np.abs(first))
        )


def row_probes(n_rows: int) -> Floats:
    """Return two random vectors, from a stream that no release of NumPy changes.

    Saved models hold projections on them, so the seed must stay. A column may equal
    one: two columns are confused only if their moments tie as well, and their
    difference is orthogonal to both vectors.
    """
    return np.random.RandomState(0).uniform(-1, 1, (2, n_rows))


def standardise(column: Floats, weights: Floats, scale: Scale | None = None) -> Floats:
    """Return a column with mean 0 and SD 1, or zeros if it is constant."""
    mean, sd = scale or _scale(column, weights)
    return (column - mean) / sd if sd else np.zeros(len(column))


def _scale(column: Floats, weights: Floats) -> Scale:
    if column.min() == column.max():
        return 0.0, 0.0
    mean = np.average(column, weights=weights)
    return mean, np.sqrt(np.average((column - mean) ** 2, weights=weights))


def _bump(values: Floats) -> Floats:
    """Return a smooth, bounded function with no symmetry about 0."""
    return 1 / (1 + (values - 1 / np.pi) ** 2)
