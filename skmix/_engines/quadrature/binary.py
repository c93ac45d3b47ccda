"""Faster kernels for binary rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from skmix._engines.quadrature.kernels import Kernel, Weighed, at_nodes
from skmix._engines.response import Response
from skmix._utils.typing import Floats
from skmix.families._special import LARGEST_EXPONENT, LOG_2PI

# A product of probabilities underflows near exp(-709). A node that underflows is
# negligible only if the log integrand at the mode is above this.
_LOWEST_PEAK = -600.0
# The folded predictor of a padding row. Its exp is negligible beside 1, but is not one
# of the subnormal numbers, on which arithmetic is slow.
_PADDING = -100.0
# Beyond this many SDs a normal probability is below exp(_LOWEST_PEAK * 3 / 4).
_NORMAL_TAIL = 30.0


class LogisticKernel(Kernel):
    """A fast kernel for binary rows under the logit link.

    With the *folded* predictor η̃ = (1 - 2y) η, the observed outcome has probability
    1 / (1 + exp(η̃)). Each row then costs one ``exp`` and one division at each node,
    and a group's likelihood is a product that needs no logarithm.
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
        first = failure * self.weights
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
    ) -> Weighed:
        """Return the masses, and their products with each outcome's probability."""
        inverse = _one_plus_exp(at_nodes(basis, prepared))
        masses = self._divided(basis, prepared, log_factors, peak, inverse)
        return masses, np.divide(masses[:, None], inverse, out=inverse), None

    def mass_function(
        self, prepared: Any, peak: Floats, offsets: Floats
    ) -> Callable[[Floats, Floats], Floats]:
        """Return a function for the masses that needs only one ``exp`` for each row."""
        if isinstance(prepared, _Factored):
            return super().mass_function(prepared, peak, offsets)
        moves = at_nodes(offsets, prepared)
        safe = max(moves.max(), -moves.min()) < LARGEST_EXPONENT
        growth = np.exp(moves)

        def masses(basis: Floats, log_factors: Floats) -> Floats:
            first = np.exp(at_nodes(basis[:1] if safe else basis, prepared))
            inverse = np.multiply(first, growth if safe else 1, out=moves)
            inverse += 1
            return self._divided(basis, prepared, log_factors, peak, inverse)

        return masses

    def _divided(
        self,
        basis: Floats,
        prepared: Any,
        log_factors: Floats,
        peak: Floats,
        inverse: Floats,
    ) -> Floats:
        """Return the masses, given the inverse of each outcome's probability."""
        if self._unweighted and peak.min() > _LOWEST_PEAK:
            masses = np.exp(log_factors, out=log_factors)
            masses /= np.multiply.reduce(inverse, axis=1)
        else:
            values = self._log_probability(inverse)
            if not np.isfinite(values).all():
                values = super().log_density(self._fold * at_nodes(basis, prepared))
            masses = np.exp(log_factors + values)
        return masses

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums of mass * probability into sums of mass * f'."""
        np.subtract(masses[:, None], raw, out=raw)
        raw *= -self._fold * self.weights
        return raw

    def _log_probability(self, inverse: Floats) -> Floats:
        if self._unweighted and inverse.shape[-2] < -_LOWEST_PEAK:
            return -np.log(np.multiply.reduce(inverse, axis=-2))
        return -np.einsum("...ng,ng->...g", np.log(inverse), self.weights)


class _Factored(NamedTuple):
    """Binary rows at the mode of a random intercept."""

    moves: Floats  # (1, g): δ for a unit of z
    fit: Floats  # (g,)
    failure: Floats  # (n, g): a
    success: Floats  # (n, g): b


class LogisticInterceptKernel(LogisticKernel):
    """Unweighted binary rows under a random intercept; nodes need no ``exp`` by row.

    Let a and b be a row's probabilities of 0 and 1 at the mode. A change δ of its
    predictor multiplies its likelihood by ``exp(y δ) / (a + b exp(δ))``, and δ is the
    same for the whole group. Where the product over the rows could overflow, the
    methods of `LogisticKernel` are used.
    """

    def __init__(self, response: Response, y: Floats, weights: Floats) -> None:
        super().__init__(response, y, weights)
        self._successes = np.sum(y * weights, axis=0)

    def prepare(self, predictor: Floats, fit: Floats, reach: float) -> Any:
        """Return the rows at the mode."""
        moves = predictor[1, :1]
        if len(self.y) * np.abs(moves).max() * reach > -_LOWEST_PEAK:
            return super().prepare(predictor, fit, reach)
        odds = np.exp(np.minimum(predictor[0], LARGEST_EXPONENT)) * self.weights
        failure = 1 / (1 + odds)
        return _Factored(moves, fit, failure, odds * failure)

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> Weighed:
        """Return the masses, and their ratios to a + b exp(δ)."""
        if not isinstance(prepared, _Factored):
            return super().weigh(basis, prepared, log_factors, peak)
        masses, divisors = self._masses(basis, prepared, log_factors)
        return masses, np.divide(masses[:, None], divisors, out=divisors), None

    def expand(
        self, basis: Floats, predictor: Floats, prepared: Any, log_factors: Floats
    ) -> list[Floats]:
        """Return the masses, and f' and f'' at each node."""
        if not isinstance(prepared, _Factored):
            return super().expand(basis, predictor, prepared, log_factors)
        masses, divisors = self._masses(basis, prepared, log_factors)
        failure = np.divide(prepared.failure * self.weights, divisors, out=divisors)
        return [masses, failure - self._failures, failure * (failure - 1)]

    def slope_sums(self, raw: Floats, masses: Floats, prepared: Any) -> Floats:
        """Turn sums of those ratios into sums of mass * f'."""
        if not isinstance(prepared, _Factored):
            return super().slope_sums(raw, masses, prepared)
        raw *= prepared.failure * self.weights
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


class ProbitKernel(Kernel):
    """Unweighted binary rows under the probit link.

    With the folded predictor η̃ = (2y - 1) η, the observed outcome has probability
    Φ(η̃), and |f'| is the normal density at η̃ divided by that probability. Far in a
    tail, the methods of `Kernel` are used.
    """

    def __init__(self, response: Response, y: Floats, weights: Floats) -> None:
        super().__init__(response, y, weights, 1.0)
        self._fold = (2 * y - 1) * weights
        self._padding = _NORMAL_TAIL / 2 * (1 - weights)

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows."""
        folded = self._fold * eta + self._padding
        if not folded.min() > -_NORMAL_TAIL:
            return super().log_density(eta)
        return np.asarray(np.log(ndtr(folded)).sum(axis=-2))

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` (2 or 3) derivatives of each row's f."""
        folded = self._fold * eta
        if not folded.min() > -_NORMAL_TAIL:
            return super().derivatives(eta, order)
        first = _density_over(folded, ndtr(folded)) * self._fold
        second = -first * (eta + first)
        third = [-second * (eta + 2 * first) - first] if order == 3 else []
        return [first, second, *third]

    def weigh(
        self, basis: Floats, prepared: Any, log_factors: Floats, peak: Floats
    ) -> Weighed:
        """Return the masses, and their products with f'."""
        if not peak.min() > _LOWEST_PEAK / 2:
            return super().weigh(basis, prepared, log_factors, peak)
        masses, first = self._at_nodes(basis, prepared, log_factors)
        return masses, np.multiply(first, masses[:, None], out=first), None

    def expand(
        self, basis: Floats, predictor: Floats, prepared: Any, log_factors: Floats
    ) -> list[Floats]:
        """Return the masses, and f' and f'' at each node."""
        if not log_factors.max() < -_LOWEST_PEAK / 2:
            return super().expand(basis, predictor, prepared, log_factors)
        masses, first = self._at_nodes(basis, predictor, log_factors)
        return [masses, first, -first * (at_nodes(basis, predictor) + first)]

    def _at_nodes(
        self, basis: Floats, predictor: Floats, log_factors: Floats
    ) -> tuple[Floats, Floats]:
        coefficients = predictor * self._fold
        coefficients[0] += self._padding
        folded = at_nodes(basis, coefficients)
        chances = ndtr(np.maximum(folded, -_NORMAL_TAIL, out=folded))
        masses = np.exp(log_factors) * np.multiply.reduce(chances, axis=1)
        first = _density_over(folded, chances)
        return masses, np.multiply(first, self._fold, out=first)


def _density_over(values: Floats, divisors: Floats) -> Floats:
    """Return the normal density at some values, over some divisors."""
    ratios = np.square(values)
    ratios += LOG_2PI
    ratios *= -0.5
    return np.divide(np.exp(ratios, out=ratios), divisors, out=ratios)


def _one_plus_exp(values: Floats) -> Floats:
    np.exp(values, out=values)
    values += 1
    return values
