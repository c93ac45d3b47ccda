"""The log-likelihood, restricted or not and with any prior, in the variance ratio.

With e = σe² and ρ = σs² / σe², Eq. 5 of Lavine and Hodges is

    -2 log f = D(ρ) + ν log e + Q(ρ) / e + constant,

where D gathers the determinants, Q is the generalised residual sum of squares, and
ν counts degrees of freedom. For a given ρ, the best e is Q / ν, unless e is held.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skmix._engines.two_variance.rotation import Rotated
from skmix._utils.typing import Floats

# A ratio this many times the largest at which the criterion still changes shape is
# treated as infinite.
_INFINITE = 1e14
_CHUNK_VALUES = 1_000_000
# A Cholesky pivot below this share of its diagonal has lost too many digits.
_CANCELLED = 1e-4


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


@dataclass(frozen=True)
class Criterion:
    """The function f to maximise: the ML or REML likelihood, times any prior."""

    data: Rotated
    restricted: bool
    prior: Prior
    log_scale: float  # log|XᵀX| in the user's units minus that in the solver's
    rounding: float = 0.0  # a sum of squared residuals below this is 0
    held: float | None = None  # σe², if it is known

    @property
    def p(self) -> int:
        """The rank of X."""
        return self.data.rows.shape[1] - 1

    @cached_property
    def df(self) -> float:
        """The degrees of freedom ν, including those of the prior."""
        return float(
            self.data.counts.sum() - self.restricted * self.p + sum(self.prior.c)
        )

    @cached_property
    def constant(self) -> float:
        """What -2 log f adds to the terms that vary, with the prior unnormalised."""
        normal = (self.df - sum(self.prior.c)) * np.log(2 * np.pi)
        return normal + self.data.log_determinant + self.restricted * self.log_scale

    @cached_property
    def largest_ratio(self) -> float:
        """The ratio that stands for a residual variance of 0."""
        data, values = self.data, self.data.eigenvalues
        totals = np.einsum("ij,ij->j", data.rows, data.rows)
        # If only a small share of a column of [X y] lies outside the span of Z, that
        # share matters only at a large ratio.
        outside = data.rows[: data.residual_row, :-1] ** 2 @ (1 / totals[:-1])
        least = self.held or (self.floor if self.floor > self.rounding else np.inf)
        share = outside.min(initial=1 / max(totals[-1] / least, 1))
        ratio = _INFINITE / share / values[values > 0].min(initial=values[-1] or 1)
        # The prior alone would put σs² near d / c.
        return float(max(ratio, _INFINITE * self.df * self.prior.d[1] / least))

    @property
    def floor(self) -> float:
        """The limit of Q as the ratio grows."""
        return float(self.data.rows[self.data.residual_row, -1] ** 2 + self.prior.d[0])

    @property
    def residual_df(self) -> float:
        """The coefficient of log e in -2 log f as e goes to 0."""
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

    def scale(self, Q: Floats) -> Floats:
        """Return the best residual variance for some sums of squares."""
        return Q / self.df if self.held is None else np.full_like(Q, self.held)

    def at(self, parts: Parts, residual: Floats) -> Floats:
        """Return log f at each ratio, given its residual variance."""
        fit = self.df * np.log(residual) + parts.Q / residual
        return -0.5 * (parts.D + fit + self.constant)

    def profile(self, parts: Parts) -> Floats:
        """Return log f at the best residual variance for each ratio."""
        return self.at(parts, self.scale(parts.Q))

    def slope(self, parts: Parts) -> Floats:
        """Return the derivative of `profile` in the ratio."""
        return -0.5 * (parts.D_slope + parts.Q_slope / self.scale(parts.Q))

    def value(self, residual: float, random: float) -> float:
        """Return log f at two variances."""
        residual = max(residual, random / self.largest_ratio)
        if not residual > 0:
            return -np.inf
        parts = self.parts(np.array([random / residual]))
        return float(self.at(parts, np.array([residual]))[0])

    def least_squares(self, ratio: float) -> tuple[Floats, Floats]:
        """Return the coefficients, and their covariance over σe²."""
        rows, turn = self._aligned
        scaled = rows / np.sqrt(1 + ratio * self.data.eigenvalues)[:, None]
        factor = _factor(scaled[None])[0]
        inverse = turn @ np.linalg.inv(factor[:-1, :-1])
        return inverse @ factor[:-1, -1], inverse @ inverse.T

    @cached_property
    def _aligned(self) -> tuple[Floats, Floats]:
        """The rows with X rotated, and the rotation matrix.

        The rotation puts last the columns of X that lie in the span of Z. At a large
        ratio those columns are tiny, and rounding in the others would swamp them if the
        two kinds were mixed.
        """
        rows, outside = self.data.rows.copy(), self.data.residual_row
        turn, triangle = np.linalg.qr(rows[:outside, :-1][::-1].T, mode="complete")
        rows[:outside] = rows[:outside][::-1]  # the largest first
        rows[:outside, :-1] = triangle.T
        rows[outside:, :-1] = rows[outside:, :-1] @ turn
        return rows, turn

    def _parts(self, ratios: Floats) -> Floats:
        data = self.data
        inflation = np.outer(ratios, data.eigenvalues)
        D = np.log1p(inflation) @ data.counts
        inflation += 1
        rates = data.eigenvalues / inflation
        scaled = self._aligned[0] / np.sqrt(inflation)[:, :, None]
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
