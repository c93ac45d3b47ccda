"""Counts, whose own link is the logarithm: μ = exp(θ)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betainc, betaincc, gammaincc

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._declaration import (
    SELF_CONCORDANT_STEP,
    Declaration,
    MayVanish,
    Support,
    require,
)
from skmix.families._declared import DeclaredFamily
from skmix.families._special import (
    above_zero,
    capped,
    saturated_poisson,
    stirling_error,
    stirling_slope,
)

# Below this dispersion, the Poisson distribution function is the more exact.
AS_POISSON = 1e-12
# The least argument of log1p, to keep the result finite.
_ABOVE_MINUS_ONE = -1 + 1e-16
# NumPy cannot draw a Poisson variable with a much larger mean. The mean itself is used
# instead, since the SD is then only 1e-9 of it.
_LARGEST_MEAN = 1e18


def _check(y: Floats, trials: Floats | None, family: str) -> None:
    require(
        y >= 0,
        y,
        "y must hold counts, which cannot be negative, but {found}. For a response of "
        "either sign, use family='gaussian'.",
    )


def _misfit(y: Floats, weights: Floats, family: Any) -> str | None:
    # A rate that is weighted by its exposure stands for a count too.
    fractions, totals = (np.abs(v - np.rint(v)) > 1e-6 for v in (y, y * weights))
    if not (fractions.any() and totals.any()):
        return None
    return (
        f"{family} is a family for counts, but y holds fractions such as "
        f"{y[fractions.argmax()]:.7g}, so its errors and tests mean little. For a "
        "continuous response use family='gaussian' or 'gamma'. For rates, give the "
        "counts, with the log of the exposure in offset_column, or in a formula as "
        "offset(log(t))."
    )


def check_whole(y: Floats, trials: Floats | None, family: str) -> None:
    """Refuse all but whole counts."""
    _check(y, trials, family)
    require(
        np.abs(y - np.rint(y)) <= 1e-6,
        y,
        f"For the {family} family y must hold whole numbers, but {{found}}. For "
        "amounts use family='tweedie' or 'gamma'. For rates, give the counts, with the "
        "log of the exposure in offset_column, or in a formula as offset(log(t)).",
    )


COUNTS = Support(lower=0, discrete=True, check=_check, misfit=_misfit)
WHOLE_COUNTS = Support(lower=0, discrete=True, check=check_whole)
LINKS_OF_COUNTS = ("log", "identity", "sqrt")


@dataclass(frozen=True, repr=False)
class Poisson(DeclaredFamily):
    """Counts whose variance is their mean.

    For rates, put the log of the exposure in the estimator's ``offset_column``.

    Parameters
    ----------
    link : {"log", "identity", "sqrt"}, default="log"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import Poisson
    >>> Poisson().log_density(0.0, 0.0, 1, 1)
    np.float64(-1.0)
    """

    link: str = field(default="log", kw_only=True)

    _declaration = Declaration(
        name="poisson",
        support=COUNTS,
        links=LINKS_OF_COUNTS,
        safe_step=SELF_CONCORDANT_STEP,
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        base = np.where(y > 0, y, 1)
        excess = theta - np.log(base)
        constant = saturated_poisson(y) + (y - base)
        return y * excess - base * np.expm1(capped(excess)) + constant

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        second = -self._mean(theta)
        return y + second, second, second

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        return draw_poisson(self._mean(theta), rng)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return mean

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        return gammaincc(y + 1, self._mean(theta))


@dataclass(frozen=True, repr=False)
class NegativeBinomial(DeclaredFamily):
    """Counts of variance ``mean + dispersion * mean**2``.

    The dispersion is statsmodels's ``alpha``, and the reciprocal of R's ``size`` or
    ``theta``. At 0 the family is Poisson.

    Parameters
    ----------
    link : {"log", "identity", "sqrt"}, default="log"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import NegativeBinomial
    >>> NegativeBinomial().log_density(0.0, 0.0, 1, 1.0).round(4)
    np.float64(-0.6931)
    """

    link: str = field(default="log", kw_only=True)

    has_dispersion = True
    _declaration = Declaration(
        name="negative_binomial",
        support=COUNTS,
        links=LINKS_OF_COUNTS,
        parameters=(MayVanish("dispersion"),),
        limit=Poisson,
        safe_step=SELF_CONCORDANT_STEP,
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        phi, mean = above_zero(dispersion), self._mean(theta)
        inflation = 1 + phi * y
        saturated = (
            saturated_poisson(y)
            - np.log1p(phi * y) / 2
            + stirling_error(1 / phi + y)
            - stirling_error(1 / phi)
        )
        gap = (mean - y) / inflation
        return saturated - y * _log1p(-gap / mean) - _log1p(phi * gap) / phi

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        mean = self._mean(theta)
        share = 1 / (1 + dispersion * mean)
        second = mean * share * share * (-1 - dispersion * y)
        return (y - mean) * share, second, second * (2 * share - 1)

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        phi, mean = above_zero(dispersion), self._mean(theta)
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
        first, second, _ = self._derivatives(y, theta, trials, phi)
        return (
            saturated + np.where(u == near, series, direct),
            -mean * share * first,
            second * (y / inflation - 2 * mean * share),
        )

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        phi = above_zero(dispersion)
        return draw_poisson(rng.gamma(1 / phi, phi * self._mean(theta)), rng)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return mean + dispersion * mean**2

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        if np.any(narrow := dispersion < AS_POISSON):
            poisson = Poisson()._cdf(y, theta, trials, 1)
            if np.all(narrow):
                return poisson + 0 * dispersion
            wider = self._cdf(y, theta, trials, np.where(narrow, 1, dispersion))
            return np.where(narrow, poisson, wider)
        odds = dispersion * self._mean(theta)
        if np.all(odds > 1e-6):
            return betainc(1 / dispersion, y + 1, 1 / (1 + odds))
        return betaincc(y + 1, 1 / dispersion, odds / (1 + odds))


def _log1p(x: Floats) -> Floats:
    """Return log(1 + x) for an x above -1 that may have been rounded to it."""
    return np.log1p(np.maximum(x, _ABOVE_MINUS_ONE))


def draw_poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    """Draw a Poisson count for each mean, however large."""
    draws = rng.poisson(np.minimum(mean, _LARGEST_MEAN))
    return np.where(mean < _LARGEST_MEAN, draws, mean)
