"""A normal approximation to the profile, in which each group's L is a parabola.

Group i has its mode at mᵢ, with the standard error, or *width*, wᵢ. A move t of the
slopes takes that mode to mᵢ - zᵢ't, where zᵢ is the mean of the group's features. It
changes the sum of the L at their modes by g't - Σₐ λₐ tₐ²/2, where g and λ are the
gradient and the information within groups. With group weights cᵢ, and support points θⱼ
of weights πⱼ, the log-likelihood is a constant plus

    Σᵢ cᵢ log Σⱼ πⱼ exp(-(mᵢ - zᵢ't - θⱼ)² / 2wᵢ²) + g't - Σₐ λₐ tₐ²/2.

This is exact for a Gaussian response of known variance, and close for any other when
the groups are informative. EM maximises it for n moves at once, in arrays of shape (n,
k, m) for k groups and m points. A move has d entries, each in units of the width of the
profile's peaks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import eigh

from skmix._engines.mixture.arrays import MixtureArrays
from skmix._engines.mixture.state import State
from skmix._utils.typing import Floats

# A direction with more information than this within groups can have only one peak, and
# is not searched.
_MOST_INFORMATION = 10.0
# The profile's peaks are about as narrow as this quantile of the groups' widths.
_NARROW = 0.25
# Updates of the weights alone in each step of EM; they reuse the densities.
_WEIGHT_STEPS = 5
# Single precision is slow near underflow, and a density this low is as good as none.
_LEAST_LOG = -40.0
# Keeps a move finite when no two groups share a point.
_RIDGE = 1e-3
_CHUNK_VALUES = 100_000


class Candidate(NamedTuple):
    """A move of the slopes, with the G and the value that EM reached there."""

    value: float
    move: Floats
    support: Floats
    weights: Floats


@dataclass(frozen=True)
class NormalGroups:
    """The approximation, along the directions with little information within groups."""

    arrays: MixtureArrays
    modes: Floats  # (k,): m
    widths: Floats  # (k,): w
    width: float  # the SD over groups of zᵢ't, for a t of length 1
    levels: Floats  # (d, k): z
    gradient: Floats  # (d,): g
    curvature: Floats  # (d,): λ
    directions: Floats  # (q, d): what a move adds to b

    @classmethod
    def build(cls, state: State, basis: Floats) -> Self:
        """Find those directions of the slopes in the span of ``basis``'s columns."""
        arrays, (modes, widths) = state.arrays, state.components.modes
        levels, gradient, within = state.components.about_modes()
        levels, within = basis.T @ levels, basis.T @ within @ basis
        width = float(np.quantile(widths, _NARROW))
        centered = (levels - levels.mean(axis=1, keepdims=True)) / width
        between = centered @ centered.T / len(modes)
        total = between + within
        shares, vectors = np.zeros(0), np.zeros((len(total), 0))
        if 0 < np.trace(total) < np.inf:
            ridge = 1e-12 * np.trace(total) * np.eye(len(total))
            shares, vectors = eigh(between, total + ridge)
        loose = shares > 1 / (1 + _MOST_INFORMATION)
        vectors = vectors[:, loose] / np.sqrt(shares[loose])
        return cls(
            arrays,
            modes,
            widths,
            width,
            levels=vectors.T @ levels,
            gradient=gradient @ basis @ vectors,
            curvature=np.maximum(1 / shares[loose] - 1, 0),
            directions=np.pad(basis @ vectors, [(0, arrays.response.size), (0, 0)]),
        )

    @cached_property
    def n_points(self) -> int:
        """About how many support points it takes to resolve the modes."""
        return self._clusters(self.modes[None])[0].shape[1]

    def climb(self, moves: Floats, n_steps: int) -> list[Candidate]:
        """Take steps of EM from each move, and return the ends with the best first."""
        size = max(_CHUNK_VALUES // (len(self.modes) * self.n_points), 1)
        candidates: list[Candidate] = []
        for start in range(0, len(moves), size):
            candidates += self._ascend(moves[start : start + size], n_steps)
        finite = [trial for trial in candidates if np.isfinite(trial.value)]
        return sorted(finite, key=lambda trial: -trial.value)

    def _ascend(self, moves: Floats, n_steps: int) -> list[Candidate]:
        arrays = self.arrays
        counts = arrays.counts.astype(np.float32)
        support, weights = self._clusters(self.modes - moves @ self.levels)
        for step in range(n_steps + 1):
            support = arrays.domain.nearest(support)
            gaps = (self.modes - moves @ self.levels)[:, :, None] - support[:, None]
            gaps = gaps.astype(np.float32)
            # A separated group's L stays level beyond its shoulder.
            if arrays.separation_signs.any():
                gaps *= gaps * arrays.separation_signs[:, None].astype(np.float32) >= 0
            logs = gaps**2 * (-0.5 / self.widths[:, None] ** 2).astype(np.float32)
            densities = np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
            for _ in range(_WEIGHT_STEPS):
                shares = counts / np.matmul(densities, weights[..., None])[..., 0]
                weights *= np.matmul(shares[:, None], densities)[:, 0] / arrays.total
                weights[weights < 1e-12] = 0
            mixed = np.matmul(densities, weights[..., None])[..., 0]
            if step < n_steps:
                densities *= weights[:, None]
                densities *= (counts / self.widths**2 / mixed)[..., None]
                moves, support = self._regress(moves, support, gaps, densities)
        values = np.log(mixed, dtype=float) @ arrays.counts
        values += moves @ self.gradient - moves**2 @ self.curvature / 2
        return list(map(Candidate, values, moves, support, weights.astype(float)))

    def _clusters(self, modes: Floats) -> tuple[Floats, Floats]:
        """Return a start for G, with a point for each run of modes about a width long.

        Each row of ``modes`` has its own start, padded with points of weight 0.
        """
        n, order = len(modes), np.argsort(modes, axis=1)
        modes, widths = np.take_along_axis(modes, order, axis=1), self.widths[order]
        steps = np.diff(modes) / np.minimum(widths[:, 1:], widths[:, :-1])
        cells = np.zeros(modes.shape, dtype=np.intp)
        cells[:, 1:] = np.cumsum(np.fmin(steps, 1), axis=1)
        m, counts = cells.max() + 1, self.arrays.counts[order]
        cells += m * np.arange(n)[:, None]
        weights, precisions, sums = (
            np.bincount(cells.ravel(), values.ravel(), n * m).reshape(n, m)
            for values in (counts, counts / widths**2, modes * counts / widths**2)
        )
        support = sums / np.where(weights > 0, precisions, 1)
        return support, (weights / self.arrays.total).astype(np.float32)

    def _regress(
        self, moves: Floats, support: Floats, gaps: Floats, masses: Floats
    ) -> tuple[Floats, Floats]:
        """Fit the slopes and the points by least squares, with EM's masses."""
        moments, masses = masses * gaps, masses.astype(float)
        totals = masses.sum(axis=1)
        movable = (totals > 0) & (self.arrays.domain.points is None)
        inverse = np.divide(1, totals, out=np.zeros_like(totals), where=movable)
        sums = self.levels @ masses
        means, offsets = sums * inverse[:, None], moments.sum(axis=1, dtype=float)
        information = self.levels * masses.sum(axis=2)[:, None] @ self.levels.T
        information += np.diag(self.curvature + _RIDGE) - means @ sums.mT
        gradient = moments.sum(axis=2, dtype=float) @ self.levels.T
        gradient -= np.einsum("ndm,nm->nd", means, offsets)
        gradient += self.gradient - self.curvature * moves
        change = np.linalg.solve(information, gradient[..., None])[..., 0]
        shifts = offsets * inverse - np.einsum("ndm,nd->nm", means, change)
        return moves + change, support + shifts
