"""Faster kernels for binary rows and for counts."""

from typing import Any, NamedTuple

import numpy as np

from skmix._engines.quadrature.kernels import Kernel, at_nodes
from skmix._engines.response import Response
from skmix._engines.tuned import tuned_kernel
from skmix._utils.typing import Floats
from skmix.families._special import LARGEST_EXPONENT, saturated_poisson

# A product of probabilities underflows near exp(-709). A node lost to that is
# negligible only beside a peak above this.
_LOWEST_PEAK = -600.0
# exp of this vanishes beside 1, yet is far from the slow subnormal numbers.
_PADDING = -100.0


class LogisticKernel(Kernel):
    """The tuned path for binary rows.

    With the sign of y folded into the predictor, the observed outcome has
    probability 1 / (1 + exp(η̃)). A row and node then costs one ``exp`` and one
    division, and a group's likelihood is a product with no logarithm at all.
    """

    def __init__(self, response: Response, y: Floats, weights: Floats) -> None:
        super().__init__(response, y, weights, 1.0)
        present = weights > 0
        self._unweighted = bool(np.all(weights == present))
        self._fold = (1 - 2 * y) * present
        self._padding = None if present.all() else _PADDING * ~present
        self._failures = (1 - y) * weights

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows."""
        folded = self._fold * eta
        if self._padding is not None:
            folded += self._padding
        values = self._log_probability(_one_plus_exp(folded))
        return values if np.isfinite(values).all() else super().log_density(eta)

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` (2 or 3) derivatives of each row's f."""
        failure = np.exp(eta)
        failure += 1
        np.reciprocal(failure, out=failure)
        first = failure * self._weights
        second = failure - 1
        third = [failure + second] if order == 3 else []
        second *= first
        first -= self._failures
        return [first, second, *(factor * second for factor in third)]

    def prepare(self, predictor: Floats, fit: Floats, reach: float) -> Any:
        """Fold the sign of y into the coefficients of η."""
        folded = predictor * self._fold
        if self._padding is not None:
            folded[0] += self._padding
        return folded

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> tuple[Floats, Floats]:
        """Return the masses, and their products with each outcome's probability."""
        inverse = _one_plus_exp(at_nodes(basis, prepared))
        if self._unweighted and peak.min() > _LOWEST_PEAK:
            masses = np.exp(log_factors, out=log_factors)
            masses /= np.multiply.reduce(inverse, axis=1)
        else:
            values = self._log_probability(inverse)
            if not np.isfinite(values).all():
                values = super().log_density(self._fold * at_nodes(basis, prepared))
            masses = np.exp(log_factors + values)
        return masses, np.divide(masses[:, None], inverse, out=inverse)

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums of mass * probability into sums of mass * f'."""
        np.subtract(masses[:, None], raw, out=raw)
        raw *= -self._fold * self._weights
        return raw

    def _log_probability(self, inverse: Floats) -> Floats:
        if self._unweighted and inverse.shape[-2] < -_LOWEST_PEAK:
            return -np.log(np.multiply.reduce(inverse, axis=-2))
        return -np.einsum("...ng,ng->...g", np.log(inverse), self._weights)


class _Factored(NamedTuple):
    """Binary rows at the mode of a random intercept."""

    moves: Floats  # (1, g): δ for a unit of z
    fit: Floats  # (g,)
    failure: Floats  # (n, g): a
    success: Floats  # (n, g): b


class LogisticInterceptKernel(LogisticKernel):
    """Unweighted binary rows under a random intercept, with no ``exp`` for a row.

    Let a and b be a row's probabilities of 0 and 1 at the mode. A move δ multiplies its
    likelihood by ``exp(y δ) / (a + b exp(δ))``, and δ is the same for the whole group.
    Where that product could overflow, the parent's path takes over.
    """

    def __init__(self, response: Response, y: Floats, weights: Floats) -> None:
        super().__init__(response, y, weights)
        self._successes = np.sum(y * weights, axis=0)

    def prepare(self, predictor: Floats, fit: Floats, reach: float) -> Any:
        """Return the rows at the mode."""
        moves = predictor[1, :1]
        if len(self._y) * np.abs(moves).max() * reach > -_LOWEST_PEAK:
            return super().prepare(predictor, fit, reach)
        odds = np.exp(np.minimum(predictor[0], LARGEST_EXPONENT)) * self._weights
        failure = 1 / (1 + odds)
        return _Factored(moves, fit, failure, odds * failure)

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> tuple[Floats, Floats]:
        """Return the masses, and their ratios to a + b exp(δ)."""
        if not isinstance(prepared, _Factored):
            return super().weigh(basis, prepared, log_factors, peak)
        masses, divisors = self._masses(basis, prepared, log_factors)
        return masses, np.divide(masses[:, None], divisors, out=divisors)

    def expand(
        self, basis: Floats, predictor: Floats, prepared: Any, log_factors: Floats
    ) -> list[Floats]:
        """Return the masses, and f' and f'' at each node."""
        if not isinstance(prepared, _Factored):
            return super().expand(basis, predictor, prepared, log_factors)
        masses, divisors = self._masses(basis, prepared, log_factors)
        failure = np.divide(prepared.failure * self._weights, divisors, out=divisors)
        return [masses, failure - self._failures, failure * (failure - 1)]

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums of those ratios into sums of mass * f'."""
        if not isinstance(prepared, _Factored):
            return super().slope_sums(raw, masses, prepared)
        raw *= prepared.failure * self._weights
        raw -= masses[:, None] * self._failures
        return raw

    def _masses(
        self, basis: Floats, rows: _Factored, log_factors: Floats
    ) -> tuple[Floats, Floats]:
        delta = basis[:, 1:] * rows.moves
        divisors = np.exp(delta)[:, None] * rows.success
        divisors += rows.failure
        log_factors += rows.fit + delta * self._successes
        masses = np.exp(log_factors, out=log_factors)
        masses /= np.multiply.reduce(divisors, axis=1)
        return masses, divisors


class PoissonKernel(Kernel):
    """The tuned path for counts.

    A move δ from the mode changes f by ``(y - μ) δ - μ (expm1(δ) - δ)``, which keeps
    its digits at any size of count. Under a random intercept all rows of a group move
    alike, so their y and μ add up, and the pass over the nodes has no row axis.
    """

    def __init__(
        self, response: Response, y: Floats, weights: Floats, *, intercept: bool
    ) -> None:
        super().__init__(response, y, weights, 1.0)
        self._intercept, self._counts = intercept, y * weights
        base = np.where(y > 0, y, 1)
        self._log_base, self._base = np.log(base), base * weights
        self._constant = np.sum((saturated_poisson(y) + (y - base)) * weights, axis=0)

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows."""
        excess = np.minimum(eta - self._log_base, LARGEST_EXPONENT)
        gain = np.einsum("...ng,ng->...g", excess, self._counts)
        loss = np.einsum("...ng,ng->...g", np.expm1(excess, out=excess), self._base)
        return gain - loss + self._constant

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` derivatives of each row's f."""
        second = np.exp(np.minimum(eta, LARGEST_EXPONENT))
        second *= -self._weights
        return [self._counts + second, second, second][:order]

    def prepare(self, predictor: Floats, fit: Floats, reach: float) -> Any:
        """Return the coefficients of δ in z, and f, f' and f'' at the mode."""
        first, second = self.derivatives(predictor[0], 2)
        moves = predictor[1:]
        if self._intercept:
            sums = first.sum(axis=0)[None], second.sum(axis=0)[None]
            return moves[:, :1], fit, *sums, first, second
        return moves, fit, first, second, first, second

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> tuple[Floats, Floats]:
        """Return the masses, and their products with expm1(δ)."""
        moves, height, first, second = prepared[:4]
        delta = np.minimum(at_nodes(basis[:, 1:], moves), LARGEST_EXPONENT)
        growth = np.expm1(delta)
        log_factors += height + np.einsum("qng,ng->qg", delta, first)
        log_factors += np.einsum("qng,ng->qg", growth - delta, second)
        masses = np.exp(log_factors, out=log_factors)
        return masses, np.multiply(growth, masses[:, None], out=growth)

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums of mass * expm1(δ) into sums of mass * f'."""
        first, second = prepared[4:]
        return masses[:, None] * first + raw * second


def make_kernel(
    response: Response, y: Floats, weights: Floats, trials: Any, intercept: bool
) -> Kernel:
    """Return the fastest kernel that serves these responses."""
    if tuned_kernel(response.family) == "logit" and np.all(trials == 1):
        factored = intercept and np.all((weights == 0) | (weights == 1))
        kernel = LogisticInterceptKernel if factored else LogisticKernel
        return kernel(response, y, weights)
    if tuned_kernel(response.family) == "poisson":
        return PoissonKernel(response, y, weights, intercept=intercept)
    return Kernel(response, y, weights, trials)


def _one_plus_exp(values: Floats) -> Floats:
    np.exp(values, out=values)
    values += 1
    return values
