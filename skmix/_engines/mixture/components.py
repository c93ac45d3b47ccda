"""Each group's log density as a function of its intercept θ, at fixed slopes.

    Lᵢ(θ) = Σⱼ wᵢⱼ log f(yᵢⱼ | ηᵢⱼ + θ)

Row j of group i has the weight wᵢⱼ and the fixed predictor ηᵢⱼ, and f is the family's
density. The vector b holds the p slopes, then any dispersion parameter: q entries in
all. Results have shape (m, k) for m points and k groups. A point may be infinite. L is
then 0 for a group that is separated in that direction, and -inf for any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmix._engines.mixture.arrays import MixtureArrays
from skmix._utils.typing import Floats

# Points times rows in one pass, which then stays in cache.
_CHUNK_VALUES = 50_000
_MODE_ITERATIONS = 80
# A separated row's log density has reached its steepest slope at this many units on the
# side where the row is improbable.
_STEEP = 20.0


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of L at some points.

    The last two are weighted sums over the groups. The weights, or *masses*, are the
    posterior probabilities of the points times the groups' frequency weights.
    """

    first: Floats  # (m, k): ∂L/∂θ
    second: Floats  # (m, k): ∂²L/∂θ²
    scores: Floats  # (q, m, k): ∂L/∂b
    mixed: Floats  # (q, m): Σᵢ mass ∂²L/∂θ∂b
    own: Floats  # (q, q): Σᵢ Σⱼ mass ∂²L/∂b²


class Components:
    """L and its derivatives for any family; `tuned` has faster special cases."""

    def __init__(self, arrays: MixtureArrays, b: Floats) -> None:
        self.arrays, self.b, p = arrays, b, len(arrays.fixed)
        self.eta = arrays.offset + b[:p] @ arrays.fixed
        self.dispersion_param = b[p:]
        self._distribution = arrays.response.at(self.dispersion_param)
        self.dispersion = self._distribution.dispersion

    def values(self, theta: Floats) -> Floats:
        """Return L."""
        logs = np.empty((len(theta), len(self.arrays.counts)))
        finite = np.isfinite(theta)
        safe = theta if finite.all() else np.where(finite, theta, 0)
        for part in self.chunks(len(theta)):
            logs[part] = self._values(safe[part, None])
        for j in np.flatnonzero(~finite):
            logs[j] = np.where(
                self.arrays.separation_signs == np.sign(theta[j]), 0, -np.inf
            )
        return logs

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ∂L/∂θ and ∂²L/∂θ² at a column of finite points."""
        first, second = self._row_slopes(self.eta + theta)
        return self.arrays.sum(first), self.arrays.sum(second)

    def derivatives(self, theta: Floats, masses: Floats) -> Derivatives:
        """Return every derivative at finite points, given masses of shape (m, k)."""
        arrays, p, q = self.arrays, len(self.arrays.fixed), len(self.b)
        first, second = np.empty((2, *masses.shape))
        scores, mixed = np.empty((q, *masses.shape)), np.empty((q, len(theta)))
        own, curvature = np.zeros((q, q)), np.zeros(len(self.eta))
        for part in self.chunks(len(theta)):
            eta, shares = self.eta + theta[part, None], masses[part][:, arrays.codes]
            first_derivatives, curvatures = self._row_slopes(eta)
            first[part], second[part] = (
                arrays.sum(first_derivatives),
                arrays.sum(curvatures),
            )
            for a, column in enumerate(arrays.fixed):
                scores[a, part] = arrays.sum(first_derivatives * column)
            curvatures *= shares
            mixed[:p, part] = arrays.fixed @ curvatures.T
            curvature += curvatures.sum(axis=0)
            if q > p:
                score, cross = self._dispersion_slopes(eta, self.dispersion_param)
                scores[p, part], cross = arrays.sum(score), cross * shares
                mixed[p, part] = cross.sum(axis=1)
                own[p, :p] += arrays.fixed @ cross.sum(axis=0)
                own[p, p] += np.vdot(shares, self._dispersion_curvature(eta))
        own[:p, :p] = arrays.fixed * curvature @ arrays.fixed.T
        own[:p, p:] = own[p:, :p].T
        return Derivatives(first, second, scores, mixed, own)

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        """Roughly where each L has its maximum, and the standard error there.

        A separated group's L has no maximum. A linear term is added to it, which puts
        one where L levels off.
        """
        arrays, unit = self.arrays, self.arrays.response.unit
        tilt = -arrays.separation_signs * np.minimum(arrays.sizes, 1) / 2
        if arrays.response.size and tilt.any():
            # A large dispersion flattens L, and a steeper tilt would leave it no peak.
            far = -_STEEP * unit * arrays.separation_signs[arrays.codes]
            steepest = np.abs(arrays.sum(self._row_slopes(far)[0]))
            tilt = np.clip(tilt, -steepest / 2, steepest / 2)
        target = arrays.y if arrays.response.distribution.link.name == "identity" else 0
        theta = arrays.sum(arrays.weights * (target - self.eta)) / arrays.sizes
        low, high = np.full(len(theta), -np.inf), np.full(len(theta), np.inf)
        for iteration in range(_MODE_ITERATIONS):
            first, second = self._row_slopes(self.eta + theta[arrays.codes])
            slope = arrays.sum(first) + tilt
            curvature = np.maximum(np.abs(arrays.sum(second)), 1e-3 / unit**2)
            if not np.any(slope**2 > 0.01 * curvature):
                break
            low = np.where(slope > 0, theta, low)
            high = np.where(slope < 0, theta, high)
            reach = 2 * unit * 1.5**iteration
            theta = theta + np.clip(slope / curvature, -reach, reach)
            theta = np.where((theta < low) | (theta > high), (low + high) / 2, theta)
        return theta, curvature**-0.5

    def about_modes(self) -> tuple[Floats, Floats, Floats]:
        """Return minus the derivative of each group's mode in the slopes, shape (p, k).

        Also return the gradient and the information in the slopes of Σᵢ cᵢ Lᵢ, with
        each group's intercept kept at its mode.
        """
        arrays = self.arrays
        first, second = self._row_slopes(self.eta + self.modes[0][arrays.codes])
        masses = np.maximum(np.abs(second), 1e-100)
        levels = arrays.sum(arrays.fixed * masses) / arrays.sum(masses)
        within = arrays.fixed - levels[:, arrays.codes]
        weighted = within * arrays.counts[arrays.codes]
        return levels, weighted @ first, weighted * masses @ within.T

    def chunks(self, n_points: int) -> Iterator[slice]:
        """Split the points into slices whose working arrays fit in cache."""
        step = max(_CHUNK_VALUES // self._width, 1)
        return (slice(start, start + step) for start in range(0, n_points, step))

    @property
    def _width(self) -> int:
        return len(self.eta)

    def _values(self, theta: Floats) -> Floats:
        return self.at_rows(self.eta + theta)

    def at_rows(self, eta: Floats) -> Floats:
        """Return L for any predictor of each row; -inf where the family overflows."""
        arrays = self.arrays
        rows = self._distribution.log_density(arrays.y, eta, arrays.trials)
        sums = arrays.sum(rows * arrays.weights)
        return np.where(sums < np.inf, sums, -np.inf)

    def _row_slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        arrays = self.arrays
        first, second, _ = self._distribution.derivatives(arrays.y, eta, arrays.trials)
        return _weighted(first, arrays.weights, eta), _weighted(
            second, arrays.weights, eta
        )

    def _dispersion_slopes(
        self, eta: Floats, dispersion_param: Floats
    ) -> tuple[Floats, Floats]:
        arrays = self.arrays
        own, cross = arrays.response.derivatives(
            arrays.y, eta, arrays.trials, dispersion_param, 1
        )
        return _weighted(own[0], arrays.weights, eta), _weighted(
            cross[0], arrays.weights, eta
        )

    def _dispersion_curvature(self, eta: Floats) -> Floats:
        slopes = self.arrays.response.differentiate(
            lambda s: self._dispersion_slopes(eta, s)[0], self.dispersion_param
        )
        return np.asarray(slopes[0])


def _weighted(values: Floats, factor: Floats, like: Floats) -> Floats:
    """Multiply, with 0 where a family overflows: the density there is 0 too."""
    result = np.multiply(values, factor, out=np.empty(like.shape))
    return (
        result if np.isfinite(result.sum()) else np.nan_to_num(result, False, 0, 0, 0)
    )
