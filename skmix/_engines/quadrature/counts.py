"""Faster kernels for counts."""

from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import digamma, gammaln, zeta

from skmix._engines.quadrature.kernels import Kernel, Weighed, at_nodes
from skmix._engines.response import Response
from skmix._utils.typing import Floats
from skmix.families._special import LARGEST_EXPONENT, saturated_poisson

# The direct formulas keep twelve digits for counts up to this, and for a negative
# binomial size r = 1 / φ up to this.
LARGEST_COUNT = 1000


class PoissonKernel(Kernel):
    """A fast kernel for Poisson counts.

    Let μ be a row's mean at the mode. A change δ of its predictor changes f by
    ``(y - μ) δ - μ (expm1(δ) - δ)``, which is accurate for counts of any size.
    """

    def __init__(self, response: Response, y: Floats, weights: Floats) -> None:
        super().__init__(response, y, weights, 1.0)
        self._counts = y * weights
        base = np.where(y > 0, y, 1)
        self._log_base, self._base = np.log(base), base * weights
        # expm1 takes thrice as long as exp, and only large counts need its digits.
        self._expm1 = np.expm1 if self._base.max() > LARGEST_COUNT else _exp_less_one
        self._constant = np.sum((saturated_poisson(y) + (y - base)) * weights, axis=0)

    def plus(self, constants: Floats) -> Self:
        """Return the kernel with a constant added to each group's Σ f."""
        other = copy(self)
        other._constant = self._constant + constants
        return other

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows."""
        excess = np.minimum(eta - self._log_base, LARGEST_EXPONENT)
        gain = _over_rows(excess, self._counts)
        loss = _over_rows(self._expm1(excess), self._base)
        return gain - loss + self._constant

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` derivatives of each row's f."""
        second = np.exp(np.minimum(eta, LARGEST_EXPONENT))
        second *= -self.weights
        return [self._counts + second, second, second][:order]

    def prepare(self, predictor: Floats, fit: Floats, reach: float) -> Any:
        """Return the coefficients of δ in z, and f, f' and f'' at the mode."""
        return predictor[1:], fit, *self.derivatives(predictor[0], 2)

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> Weighed:
        """Return the masses, and their products with expm1(δ)."""
        masses, growth = self._at_nodes(basis, prepared, log_factors)
        return masses, np.multiply(growth, masses[:, None], out=growth), None

    def expand(
        self, basis: Floats, predictor: Floats, prepared: Any, log_factors: Floats
    ) -> list[Floats]:
        """Return the masses, and f' and f'' at each node."""
        masses, growth = self._at_nodes(basis, prepared, log_factors)
        growth *= prepared[3]
        return [masses, prepared[2] + growth, prepared[3] + growth]

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums of mass * expm1(δ) into sums of mass * f'."""
        return masses[:, None] * prepared[2] + raw * prepared[3]

    def _at_nodes(
        self, basis: Floats, prepared: Any, log_factors: Floats
    ) -> tuple[Floats, Floats]:
        moves, height, first, second = prepared
        delta = np.minimum(at_nodes(basis[:, 1:], moves), LARGEST_EXPONENT)
        growth = self._expm1(delta)
        log_factors += height + _over_rows(delta, first)
        log_factors += _over_rows(growth - delta, second)
        return np.exp(log_factors, out=log_factors), growth


class _AtMode(NamedTuple):
    """Negative binomial rows, as the pass over the nodes needs them."""

    moves: Floats  # the coefficients of δ in z, with one row under a random intercept
    fit: Floats  # (g,): Σ w y η + constants
    odds: Floats  # (n, g): μ / r


class NegativeBinomialKernel(Kernel):
    """Negative binomial counts that are integers, with neither they nor r large.

    Let r = 1 / φ be the size, μ a row's mean and w its weight. With v = 1 + μ / r and
    k = w (y + r), a row has f = w y η - k log v + constants and f' = k / v - w r. The
    constants come from tables over the counts, and under a random intercept a row needs
    no ``exp`` at a node.
    """

    def __init__(
        self, response: Response, y: Floats, weights: Floats, *, intercept: bool
    ) -> None:
        super().__init__(response, y, weights, 1.0)
        self._counts, self._whole = y * weights, y.astype(np.intp)
        self._range = np.arange(self._whole.max() + 1)
        self._moving = slice(1 if intercept else None)

    def at(self, family_params: Floats) -> Kernel:
        """Return the kernel at a dispersion; the generic one if that is extreme."""
        dispersion = self.response.dispersion(family_params)
        if not 1 / LARGEST_COUNT < dispersion < LARGEST_COUNT:
            return Kernel(self.response, self.y, self.weights, 1.0).at(family_params)
        other = copy(self)
        other.family_params = family_params
        other._tabulate(1 / dispersion)
        return other

    def _tabulate(self, r: float) -> None:
        y, self._size = self._range, r
        self._k = self._counts + r * self.weights
        # ∂r/∂s, for the dispersion parameter s.
        self._rate = -(r**2) * float(self.response.slopes(self.family_params)[0])
        constants = gammaln(y + r) - gammaln(r) - gammaln(y + 1) - y * np.log(r)
        self._constant = self._summed(constants)
        self._score = (digamma(y + r) - digamma(r) + 1)[self._whole] * self.weights

    def _summed(self, table: Floats) -> Floats:
        return _over_rows(table[self._whole], self.weights)

    def _odds(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_EXPONENT) - np.log(self._size))

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows."""
        loss = _over_rows(np.log(1 + self._odds(eta)), self._k)
        linear = _over_rows(np.minimum(eta, LARGEST_EXPONENT), self._counts)
        return linear - loss + self._constant

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` derivatives of each row's f."""
        odds = self._odds(eta)
        share = 1 / (1 + odds)
        pull = odds * share * self._k
        second = -share * pull
        third = [second * (2 * share - 1)] if order == 3 else []
        return [self._counts - pull, second, *third][:order]

    def family_derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Differentiate f, f' and f'' in the dispersion parameter, up to ``order``."""
        share, w = 1 / (1 + self._odds(eta)), self.weights
        pull = share * (self._k / self._size)
        terms = [
            self._score + w * np.log(share) - pull,
            (1 - share) * (pull - w),
            (share - 1) * (w * share + pull * (1 - 2 * share)),
        ]
        return [self._rate * term[None] for term in terms[: order + 1]]

    def prepare(self, predictor: Floats, fit: Floats, reach: float) -> Any:
        """Return the rows at the mode."""
        linear = _over_rows(predictor[0], self._counts) + self._constant
        return _AtMode(predictor[1:, self._moving], linear, self._odds(predictor[0]))

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> Weighed:
        """Return the masses, their ratios to v, and the dispersion's scores."""
        masses, shares, scores = self._at_nodes(basis, prepared, log_factors)
        return masses, np.multiply(shares, masses[:, None], out=shares), scores

    def expand(
        self, basis: Floats, predictor: Floats, prepared: Any, log_factors: Floats
    ) -> list[Floats]:
        """Return the masses, f' and f'', and the derivatives in the dispersion."""
        masses, shares, scores = self._at_nodes(basis, prepared, log_factors)
        r, w, rate, y = self._size, self.weights, self._rate, self._range
        first, rest = shares * self._k, shares - 1
        curvature = np.einsum("qng,qng->qg", first, shares) / r**2
        curvature += self._summed(zeta(2, y + r) - zeta(2, r) + 1 / r)
        curvature -= 2 / r * _over_rows(shares, w)
        second = first * rest
        first -= r * w
        rest *= first
        rest *= -rate / r
        # r is a multiple of 1 / s², so that r'' = 3 r'² / 2r.
        curvature = rate**2 * curvature + 1.5 * rate / r * scores
        return [masses, first, second, scores, rest[None], curvature[None]]

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums of mass / v into sums of mass * f'."""
        return raw * self._k - masses[:, None] * (self._size * self.weights)

    def _at_nodes(
        self, basis: Floats, rows: _AtMode, log_factors: Floats
    ) -> tuple[Floats, Floats, Floats]:
        delta = np.minimum(at_nodes(basis[:, 1:], rows.moves), LARGEST_EXPONENT)
        v = np.exp(delta) * rows.odds
        v += 1
        logs, counts = np.log(v), self._counts
        if delta.shape[1] < len(counts):
            counts = counts.sum(axis=0, keepdims=True)
        log_factors += rows.fit + _over_rows(delta, counts) - _over_rows(logs, self._k)
        shares = np.reciprocal(v, out=v)
        scores = self._score.sum(axis=0) - _over_rows(logs, self.weights)
        scores -= _over_rows(shares, self._k) / self._size
        return np.exp(log_factors, out=log_factors), shares, self._rate * scores[None]


def _exp_less_one(values: Floats) -> Floats:
    growth = np.exp(values)
    return np.subtract(growth, 1, out=growth)


def _over_rows(values: Floats, weights: Floats) -> Floats:
    """Return each group's weighted sum: (..., n, g) to (..., g)."""
    return np.einsum("...ng,ng->...g", values, weights)
