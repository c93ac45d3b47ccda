"""The log-likelihood, restricted or not and with any prior, in the variance ratio.

With e = σe² and ρ = σs² / σe², Eq. 5 of Lavine and Hodges is

    -2 log f = D(ρ) + ν log e + Q(ρ) / e + constant,

where D gathers the determinants, Q is the generalised residual sum of squares, and
ν counts degrees of freedom. For a given ρ, the best e is Q / ν.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skmix._estimator.state import record
from skmix._typing import Floats
from skmix.two_variance._rotation import Rotated

# Times the least eigenvalue, this ratio stands for infinity.
_INFINITE = 1e14
_CHUNK_VALUES = 1_000_000
# A Cholesky pivot below this share of its diagonal has lost too many digits.
_CANCELLED = 1e-4


@record("inverse-gamma priors")
@dataclass(frozen=True)
class Prior:
    """For each variance v, residual first, -2 log prior = c log v + d / v."""

    c: tuple[float, float] = (0.0, 0.0)
    d: tuple[float, float] = (0.0, 0.0)


class Parts(NamedTuple):
    """D, Q and their derivatives in ρ, at some ratios."""

    ratio: Floats
    D: Floats
    Q: Floats
    D_slope: Floats
    Q_slope: Floats


@record("two-variance criterion")
@dataclass(frozen=True)
class Criterion:
    """The function to maximise."""

    data: Rotated
    restricted: bool
    prior: Prior
    log_scale: float  # log|XᵀX| in the user's units less that in the solver's

    @property
    def p(self) -> int:
        """The rank of X."""
        return self.data.rows.shape[1] - 1

    @cached_property
    def freedom(self) -> float:
        """ν."""
        return float(
            self.data.counts.sum() - self.restricted * self.p + sum(self.prior.c)
        )

    @cached_property
    def constant(self) -> float:
        """What -2 log f adds to the terms that vary, with the prior unnormalised."""
        normal = (self.freedom - sum(self.prior.c)) * np.log(2 * np.pi)
        return normal + self.data.log_determinant + self.restricted * self.log_scale

    @cached_property
    def largest_ratio(self) -> float:
        """The ratio that stands for a residual variance of 0."""
        values = self.data.eigenvalues
        return _INFINITE / values[values > 0].min(initial=values[-1] or 1)

    @property
    def floor(self) -> float:
        """The limit of Q as the ratio grows."""
        return float(self.data.rows[self.data.residual_row, -1] ** 2 + self.prior.d[0])

    @property
    def residual_freedom(self) -> float:
        """The multiple of log e in -2 log f as e goes to 0."""
        data = self.data
        chosen = data.residual_row if self.restricted else data.eigenvalues == 0
        return float(data.counts[chosen].sum() + self.prior.c[0])

    def plain(self, *, restricted: bool) -> "Criterion":
        """Return the likelihood of the same data, without a prior."""
        return replace(self, restricted=restricted, prior=Prior())

    def parts(self, ratios: Floats) -> Parts:
        """Evaluate at several ratios together."""
        size = max(_CHUNK_VALUES // self.data.rows.size, 1)
        chunks = [
            self._parts(ratios[i : i + size]) for i in range(0, len(ratios), size)
        ]
        D, Q, D_slope, Q_slope = np.concatenate(chunks, axis=1)
        Q += self.prior.d[0]
        if c := self.prior.c[1]:
            d = self.prior.d[1]
            D, D_slope = D + c * np.log(ratios), D_slope + c / ratios
            Q, Q_slope = Q + d / ratios, Q_slope - d / ratios**2
        return Parts(ratios, D, Q, D_slope, Q_slope)

    def profile(self, parts: Parts) -> Floats:
        """Return log f at the best residual variance for each ratio."""
        fit = self.freedom * (np.log(parts.Q / self.freedom) + 1)
        return -0.5 * (parts.D + fit + self.constant)

    def slope(self, parts: Parts) -> Floats:
        """Return the derivative of `profile` in the ratio."""
        return -0.5 * (parts.D_slope + self.freedom * parts.Q_slope / parts.Q)

    def value(self, residual: float, random: float) -> float:
        """Return log f at two variances."""
        residual = max(residual, random / self.largest_ratio)
        if not residual > 0:
            return -np.inf
        parts = self.parts(np.array([random / residual]))
        scale = self.freedom * np.log(residual) + parts.Q[0] / residual
        return float(-0.5 * (parts.D[0] + scale + self.constant))

    def least_squares(self, ratio: float) -> tuple[Floats, Floats]:
        """Return the coefficients, and their covariance over σe²."""
        scaled = self.data.rows / np.sqrt(1 + ratio * self.data.eigenvalues)[:, None]
        factor = _factor(scaled[None])[0]
        inverse = np.linalg.inv(factor[:-1, :-1])
        return inverse @ factor[:-1, -1], inverse @ inverse.T

    def _parts(self, ratios: Floats) -> Floats:
        data = self.data
        inflation = np.outer(ratios, data.eigenvalues)
        D = np.log1p(inflation) @ data.counts
        inflation += 1
        rates = data.eigenvalues / inflation
        scaled = data.rows / np.sqrt(inflation)[:, :, None]
        factor = _factor(scaled)
        # With a last pivot of 1, the last column of this product is the residuals.
        factor[:, -1, -1] = 1
        squares = (scaled @ np.linalg.inv(factor)) ** 2
        weighted = (rates[:, None] @ squares)[:, 0]
        D_slope = rates @ data.counts
        if self.restricted:
            D += 2 * np.log(np.abs(np.diagonal(factor, 0, 1, 2))).sum(axis=1)
            D_slope -= weighted[:, :-1].sum(axis=1)
        return np.array([D, squares[:, :, -1].sum(axis=1), D_slope, -weighted[:, -1]])


def _factor(matrices: Floats) -> Floats:
    """Return the R of each matrix's QR, through the Gram matrix if that is safe."""
    grams = matrices.mT @ matrices
    try:
        factors = np.linalg.cholesky(grams).mT
        pivots = np.diagonal(factors, 0, 1, 2) ** 2
        if np.all(pivots > _CANCELLED * np.diagonal(grams, 0, 1, 2)):
            return factors
    except np.linalg.LinAlgError:
        pass
    return np.asarray(np.linalg.qr(matrices, mode="r"))
