"""Counts, with a log link: μ = exp(η)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, betaincc, gammaincc

from skmix._utils.typing import Floats
from skmix.families._base import SELF_CONCORDANT_STEP, Family, Triple, require
from skmix.families._special import (
    capped,
    saturated_poisson,
    stirling_error,
    stirling_slope,
)

# A dispersion this small is 0 for every purpose, and needs no case of its own.
_NO_DISPERSION = 1e-100
# The least argument of log1p, to keep the result finite.
_ABOVE_MINUS_ONE = -1 + 1e-16
# NumPy cannot draw a Poisson variable with a much larger mean. The mean itself is used
# instead, since the SD is then only 1e-9 of it.
_LARGEST_MEAN = 1e18


class LogLink(Family):
    """A family whose mean is exp(η)."""

    _link = "log"

    def mean(self, eta: Floats) -> Floats:
        """Return exp(eta)."""
        return np.exp(capped(eta))

    def _safe_step(self) -> float:
        return SELF_CONCORDANT_STEP

    def _average_mean(self, eta: Floats, sd: Floats) -> Floats:
        return self.mean(eta + sd**2 / 2)

    def _link_variance(self, mean: float, dispersion: float) -> float | None:
        # That of the log-normal distribution with the same mean and variance.
        return float(np.log1p(self._variance(np.array(mean), 1, dispersion) / mean**2))

    def _predictor_for(self, mean: Floats) -> Floats:
        return np.log(mean)


class _Counts(LogLink):
    _support = "counts"
    _discrete = True

    def _describe_misfit(self, y: Floats, weights: Floats) -> str | None:
        # A rate that is weighted by its exposure stands for a count too.
        fractions, totals = (np.abs(v - np.rint(v)) > 1e-6 for v in (y, y * weights))
        if not (fractions.any() and totals.any()):
            return None
        return (
            f"{self} is a family for counts, but y holds fractions such as "
            f"{y[fractions.argmax()]:.7g}, so its errors and tests mean little. For a "
            "continuous response use family='gaussian' or 'gamma'. For rates, give the "
            "counts, with the log of the exposure in offset_column, or in a formula "
            "as offset(log(t))."
        )

    def _check(self, y: Floats, trials: Floats | None) -> None:
        require(
            y >= 0,
            y,
            "y must hold counts, which cannot be negative, but {found}. For a "
            "response of either sign, use family='gaussian'.",
        )


@dataclass(frozen=True)
class Poisson(_Counts):
    """Counts whose variance is their mean, with a log link.

    For rates, put the log of the exposure in the estimator's ``offset_column``.

    Examples
    --------
    >>> from skmix.families import Poisson
    >>> Poisson().log_density(0.0, 0.0, 1, 1)
    np.float64(-1.0)
    """

    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log probability of y."""
        base = np.where(y > 0, y, 1)
        excess = eta - np.log(base)
        constant = saturated_poisson(y) + (y - base)
        return y * excess - base * np.expm1(capped(excess)) + constant

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""
        second = -self.mean(eta)
        return y + second, second, second

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one count for each ``eta``."""
        return _draw_poisson(self.mean(eta), rng)

    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        return mean

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: float) -> Floats:
        return gammaincc(y + 1, self.mean(eta))


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    """Counts of variance ``mean + dispersion * mean**2``, with a log link.

    The dispersion is statsmodels's ``alpha``, and the reciprocal of R's ``size`` or
    ``theta``. At 0 the family is Poisson.

    Examples
    --------
    >>> from skmix.families import NegativeBinomial
    >>> NegativeBinomial().log_density(0.0, 0.0, 1, 1.0).round(4)
    np.float64(-0.6931)
    """

    has_dispersion = True
    _dispersion_may_vanish = True
    _boundary = Poisson()

    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log probability of y."""
        phi, mean = max(dispersion, _NO_DISPERSION), self.mean(eta)
        inflation = 1 + phi * y
        saturated = (
            saturated_poisson(y)
            - np.log1p(phi * y) / 2
            + stirling_error(1 / phi + y)
            - stirling_error(1 / phi)
        )
        gap = (mean - y) / inflation
        return saturated - y * _log1p(-gap / mean) - _log1p(phi * gap) / phi

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""
        mean = self.mean(eta)
        share = 1 / (1 + dispersion * mean)
        second = mean * share * share * (-1 - dispersion * y)
        return (y - mean) * share, second, second * (2 * share - 1)

    def dispersion_derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Differentiate the log density and its first two derivatives in dispersion."""
        phi, mean = max(dispersion, _NO_DISPERSION), self.mean(eta)
        inflation, share = 1 + phi * y, 1 / (1 + phi * mean)
        saturated = (
            stirling_slope(1 / phi)
            - stirling_slope(1 / phi + y) / inflation**2
            - y / inflation / 2
        )
        gap = (mean - y) / inflation
        u = phi * gap
        near = np.clip(u, -1e-3, 1e-3)
        series = gap**2 * np.polyval([5 / 6, -4 / 5, 3 / 4, -2 / 3, 1 / 2], near)
        direct = (_log1p(u) - u * inflation * share) / phi**2
        first, second, _ = self.derivatives(y, eta, trials, phi)
        return (
            saturated + np.where(u == near, series, direct),
            -mean * share * first,
            second * (y / inflation - 2 * mean * share),
        )

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one count for each ``eta``."""
        phi = max(dispersion, _NO_DISPERSION)
        return _draw_poisson(rng.gamma(1 / phi, phi * self.mean(eta)), rng)

    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        return mean + dispersion * mean**2

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: float) -> Floats:
        if dispersion < 1e-12:
            return Poisson()._cdf(y, eta, trials, 1)
        odds = dispersion * self.mean(eta)
        if np.all(odds > 1e-6):
            return betainc(1 / dispersion, y + 1, 1 / (1 + odds))
        return betaincc(y + 1, 1 / dispersion, odds / (1 + odds))


def _log1p(x: Floats) -> Floats:
    """Return log(1 + x) for an x above -1 that may have been rounded to it."""
    return np.log1p(np.maximum(x, _ABOVE_MINUS_ONE))


def _draw_poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    draws = rng.poisson(np.minimum(mean, _LARGEST_MEAN))
    return np.where(mean < _LARGEST_MEAN, draws, mean)
