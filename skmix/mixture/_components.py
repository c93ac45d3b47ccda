"""Each group's log density as a function of its intercept, at fixed slopes.

    Lᵢ(θ) = Σⱼ wᵢⱼ log f(yᵢⱼ | ηᵢⱼ + θ)

The vector b holds the p slopes, then the spread of any dispersion: q entries in
all. Results have shape (m, k) for m points and k groups. A point may be infinite:
L is then 0 for a group that it makes certain, and -inf for any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmix._estimator.response import has_identity_link
from skmix._typing import Floats
from skmix.mixture._design import Design

# Points times rows in one pass, which then stays in cache.
_CHUNK_VALUES = 50_000
_MODE_ITERATIONS = 80
# A row's log density is as steep as it gets this far on the wrong side of its shoulder.
_STEEP = 20.0


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of L at some points; the last two are summed with masses."""

    first: Floats  # (m, k): ∂L/∂θ
    second: Floats  # (m, k): ∂²L/∂θ²
    scores: Floats  # (q, m, k): ∂L/∂b
    mixed: Floats  # (q, m): Σᵢ mass ∂²L/∂θ∂b
    own: Floats  # (q, q): Σᵢ Σⱼ mass ∂²L/∂b²


class Components:
    """The plain path, for any family."""

    def __init__(self, design: Design, b: Floats) -> None:
        self.design, self.b, p = design, b, len(design.fixed)
        self.eta = design.offset + b[:p] @ design.fixed
        self.spread = b[p:]
        self.dispersion = design.response.dispersion(self.spread)

    def values(self, theta: Floats) -> Floats:
        """Return L."""
        logs = np.empty((len(theta), len(self.design.counts)))
        finite = np.isfinite(theta)
        safe = theta if finite.all() else np.where(finite, theta, 0)
        for part in self.chunks(len(theta)):
            logs[part] = self._values(safe[part, None])
        for j in np.flatnonzero(~finite):
            logs[j] = np.where(self.design.sides == np.sign(theta[j]), 0, -np.inf)
        return logs

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ∂L/∂θ and ∂²L/∂θ² at a column of finite points."""
        first, second = self._row_slopes(self.eta + theta)
        return self.design.sum(first), self.design.sum(second)

    def derivatives(self, theta: Floats, masses: Floats) -> Derivatives:
        """Return every derivative at finite points, given masses of shape (m, k)."""
        design, p, q = self.design, len(self.design.fixed), len(self.b)
        first, second = np.empty((2, *masses.shape))
        scores, mixed = np.empty((q, *masses.shape)), np.empty((q, len(theta)))
        own, curvature = np.zeros((q, q)), np.zeros(len(self.eta))
        for part in self.chunks(len(theta)):
            eta, shares = self.eta + theta[part, None], masses[part][:, design.codes]
            rising, bending = self._row_slopes(eta)
            first[part], second[part] = design.sum(rising), design.sum(bending)
            for a, column in enumerate(design.fixed):
                scores[a, part] = design.sum(rising * column)
            bending *= shares
            mixed[:p, part] = design.fixed @ bending.T
            curvature += bending.sum(axis=0)
            if q > p:
                score, cross = self._spread_slopes(eta, self.spread)
                scores[p, part], cross = design.sum(score), cross * shares
                mixed[p, part] = cross.sum(axis=1)
                own[p, :p] += design.fixed @ cross.sum(axis=0)
                own[p, p] += np.vdot(shares, self._spread_curvature(eta))
        own[:p, :p], own[:p, p:] = (
            design.fixed * curvature @ design.fixed.T,
            own[p:, :p].T,
        )
        return Derivatives(first, second, scores, mixed, own)

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        """Roughly where each L peaks, and its width there.

        An L that rises for ever is tilted, so that its shoulder serves as its peak.
        """
        design, unit = self.design, self.design.response.unit
        tilt = -design.sides * np.minimum(design.sizes, 1) / 2
        if design.response.size and tilt.any():
            # A large dispersion flattens L, and a steeper tilt would leave it no peak.
            far = -_STEEP * unit * design.sides[design.codes]
            steepest = np.abs(design.sum(self._row_slopes(far)[0]))
            tilt = np.clip(tilt, -steepest / 2, steepest / 2)
        target = design.y if has_identity_link(design.response.family) else 0
        theta = design.sum(design.weights * (target - self.eta)) / design.sizes
        low, high = np.full(len(theta), -np.inf), np.full(len(theta), np.inf)
        for iteration in range(_MODE_ITERATIONS):
            first, second = self._row_slopes(self.eta + theta[design.codes])
            slope = design.sum(first) + tilt
            curvature = np.maximum(np.abs(design.sum(second)), 1e-3 / unit**2)
            if not np.any(slope**2 > 0.01 * curvature):
                break
            low = np.where(slope > 0, theta, low)
            high = np.where(slope < 0, theta, high)
            reach = 2 * unit * 1.5**iteration
            theta = theta + np.clip(slope / curvature, -reach, reach)
            theta = np.where((theta < low) | (theta > high), (low + high) / 2, theta)
        return theta, curvature**-0.5

    def about_modes(self) -> tuple[Floats, Floats, Floats]:
        """Return how fast the slopes lower each mode, shape (p, k).

        With it come the gradient and the information in the slopes of Σᵢ cᵢ Lᵢ, when
        each group stays at its mode.
        """
        design = self.design
        first, second = self._row_slopes(self.eta + self.modes[0][design.codes])
        masses = np.maximum(np.abs(second), 1e-100)
        levels = design.sum(design.fixed * masses) / design.sum(masses)
        within = design.fixed - levels[:, design.codes]
        weighted = within * design.counts[design.codes]
        return levels, weighted @ first, weighted * masses @ within.T

    def chunks(self, n_points: int) -> Iterator[slice]:
        """Cut some points into runs whose rows fit in cache."""
        step = max(_CHUNK_VALUES // self._width, 1)
        return (slice(start, start + step) for start in range(0, n_points, step))

    @property
    def _width(self) -> int:
        return len(self.eta)

    def _values(self, theta: Floats) -> Floats:
        return self.at_rows(self.eta + theta)

    def at_rows(self, eta: Floats) -> Floats:
        """Return L for any predictor of each row; -inf where the family overflows."""
        design = self.design
        family, y, trials = design.response.family, design.y, design.trials
        rows = family.log_density(y, eta, trials, self.dispersion)
        sums = design.sum(rows * design.weights)
        return np.where(sums < np.inf, sums, -np.inf)

    def _row_slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        design = self.design
        family, y, trials = design.response.family, design.y, design.trials
        first, second, _ = family.derivatives(y, eta, trials, self.dispersion)
        return _weighted(first, design.weights, eta), _weighted(
            second, design.weights, eta
        )

    def _spread_slopes(self, eta: Floats, spread: Floats) -> tuple[Floats, Floats]:
        design, response = self.design, self.design.response
        own, cross, _ = response.family.dispersion_derivatives(
            design.y, eta, design.trials, response.dispersion(spread)
        )
        factor = design.weights * response.slopes(spread)
        return _weighted(own, factor, eta), _weighted(cross, factor, eta)

    def _spread_curvature(self, eta: Floats) -> Floats:
        step = self.design.response.difference_step(self.spread)
        above, below = (
            self._spread_slopes(eta, self.spread + move)[0] for move in (step, -step)
        )
        return (above - below) / (2 * step)


def _weighted(values: Floats, factor: Floats, like: Floats) -> Floats:
    """Multiply, with 0 where a family overflows: the density there is 0 too."""
    result = np.multiply(values, factor, out=np.empty(like.shape))
    return (
        result if np.isfinite(result.sum()) else np.nan_to_num(result, False, 0, 0, 0)
    )
