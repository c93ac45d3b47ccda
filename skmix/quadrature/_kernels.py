"""A block's responses, and all arithmetic on them that depends on the family.

Write f for a row's log density as a function of its predictor η, times the row's
weight. Row values have shape (n, g), or (q, n, g) at q nodes. Rows that only pad a
group to the block's size have weight 0.
"""

import numpy as np

from skmix._families import Binomial, Family
from skmix._typing import Floats

# A product of probabilities underflows near exp(-709). A node lost to that is
# negligible only beside a peak above this.
_LOWEST_PEAK = -600.0
# exp of this vanishes beside 1, yet is far from the slow subnormal numbers.
_PADDING = -100.0


class Kernel:
    """The plain path, for any family."""

    def __init__(self, family: Family, y: Floats, weights: Floats) -> None:
        self._family, self._y, self._weights = family, y, weights

    def log_density(self, eta: Floats) -> Floats:
        """Return Σ f over each group's rows."""
        values = self._family.log_density(self._y, eta, None, None)
        return np.einsum("...ng,ng->...g", values, self._weights)

    def derivatives(self, eta: Floats, order: int) -> list[Floats]:
        """Return the first ``order`` (2 or 3) derivatives of each row's f."""
        values = self._family.derivatives(self._y, eta, None, None)
        return [value * self._weights for value in values[:order]]

    def prepare(self, predictor: Floats) -> Floats:
        """Put the coefficients of η in [1, z], (1 + d, n, g), in the form to weigh."""
        return predictor

    def weigh(
        self, basis: Floats, prepared: Floats, log_factors: Floats, peak: Floats
    ) -> tuple[Floats, Floats]:
        """Return the masses exp(log_factors + Σ f), and an array for `slope_sums`.

        ``log_factors``, shape (q, g), has had ``peak``, the largest log integrand
        of each group, taken off.
        """
        eta = at_nodes(basis, prepared)
        masses = np.exp(log_factors + self.log_density(eta))
        return masses, self.derivatives(eta, 2)[0] * masses[:, None]

    def slope_sums(self, raw: Floats, masses: Floats) -> Floats:
        """Turn sums over nodes of the two results of `weigh` into sums of mass * f'."""
        return raw


class LogisticKernel(Kernel):
    """The tuned path for binary rows.

    With the sign of y folded into the predictor, the observed outcome has
    probability 1 / (1 + exp(η̃)). A row and node then costs one ``exp`` and one
    division, and a group's likelihood is a product with no logarithm at all.
    """

    def __init__(self, family: Family, y: Floats, weights: Floats) -> None:
        super().__init__(family, y, weights)
        present = weights > 0
        self._unweighted = bool(np.all(weights == present))
        self._fold = (1 - 2 * y) * present
        self._padding = None if present.all() else _PADDING * ~present
        self._signed_weights = -self._fold * weights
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

    def prepare(self, predictor: Floats) -> Floats:
        """Fold the sign of y into the coefficients of η."""
        folded = predictor * self._fold
        if self._padding is not None:
            folded[0] += self._padding
        return folded

    def weigh(
        self, basis: Floats, prepared: Floats, log_factors: Floats, peak: Floats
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

    def slope_sums(self, raw: Floats, masses: Floats) -> Floats:
        """Turn sums of mass * probability into sums of mass * f'."""
        np.subtract(masses[:, None], raw, out=raw)
        raw *= self._signed_weights
        return raw

    def _log_probability(self, inverse: Floats) -> Floats:
        if self._unweighted and inverse.shape[-2] < -_LOWEST_PEAK:
            return -np.log(np.multiply.reduce(inverse, axis=-2))
        return -np.einsum("...ng,ng->...g", np.log(inverse), self._weights)


def make_kernel(family: Family, y: Floats, weights: Floats) -> Kernel:
    """Return the fastest kernel that serves these responses."""
    # A subclass may have changed the density, so only the class itself qualifies.
    binary = type(family) is Binomial and bool(np.all((y == 0) | (y == 1)))
    return (LogisticKernel if binary else Kernel)(family, y, weights)


def at_nodes(basis: Floats, coefficients: Floats) -> Floats:
    """Evaluate (m, ...) coefficients on a (q, m) basis, in one matrix product."""
    flat = basis @ coefficients.reshape(len(coefficients), -1)
    return flat.reshape(len(basis), *coefficients.shape[1:])


def _one_plus_exp(values: Floats) -> Floats:
    np.exp(values, out=values)
    values += 1
    return values
