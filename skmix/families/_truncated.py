"""Counts that cannot be 0.

The parent family gives 0 the probability exp(-H), where H = log(1 + φμ) / φ, which is μ
for the Poisson. So the log probability is the parent's less log(1 - exp(-H)), and that
is the complementary log-log link's log p at u = log H.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, gammainc

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._counts import (
    AS_POISSON,
    NegativeBinomial,
    Poisson,
    check_whole,
    draw_poisson,
)
from skmix.families._declaration import Declaration, MayVanish, Support, require
from skmix.families._declared import DeclaredFamily
from skmix.families._links import PROBABILITY_LINKS, Link, MeanCurve
from skmix.families._special import above_zero, capped, compose, log1p_gap

_CLOGLOG = PROBABILITY_LINKS["cloglog"]


def _check(y: Floats, trials: Floats | None, family: str) -> None:
    parent = family.removeprefix("truncated_")
    require(
        y > 0,
        y,
        f"For the {family} family y must be at least 1, but {{found}}. If zeros can "
        f"occur, use family='{parent}', or add zero_inflation= for a hurdle model.",
    )
    check_whole(y, trials, family)


_POSITIVE_COUNTS = Support(lower=1, discrete=True, check=_check)


@dataclass(frozen=True, repr=False)
class _Truncated(DeclaredFamily):
    """A parent family, given that its count is above 0."""

    link: str = field(default="log", kw_only=True)

    _parent: ClassVar[DeclaredFamily]

    def _phi(self, dispersion: Any) -> Any:
        return above_zero(dispersion * self.has_dispersion)

    def _hazard(self, theta: Floats, dispersion: Any) -> Floats:
        phi = self._phi(dispersion)
        return np.log1p(phi * self._mean(theta)) / phi

    def _expected(self, theta: Floats, dispersion: Any) -> Floats:
        return self._mean(theta) / -np.expm1(-self._hazard(theta, dispersion))

    def _mean_curve(self, dispersion: Any) -> Link:
        return MeanCurve(partial(self._expected, dispersion=dispersion))

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        parent = self._parent._log_density(y, capped(theta), 1, dispersion)
        return parent - np.log(-np.expm1(-self._hazard(theta, dispersion)))

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        first, second, third = self._parent._derivatives(y, theta, 1, dispersion)
        a, b, c = self._truncation(theta, dispersion)
        return first - a, second - b, third - c

    def _truncation(self, theta: Floats, dispersion: Any) -> Triple:
        """Differentiate log(1 - exp(-H)) three times in θ."""
        return _log_p_slopes(theta)

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        # Draw the hazard up to the first event, and then count the events after it.
        phi, hazard = self._phi(dispersion), self._hazard(theta, dispersion)
        spent = -np.log1p(rng.random(np.shape(hazard)) * np.expm1(-hazard))
        left = np.expm1(phi * np.maximum(hazard - spent, 0))
        return 1 + draw_poisson(rng.gamma(1 / phi + 1, left), rng)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        parent = self._mean(self._mean_curve(dispersion).predictor(mean))
        return np.maximum(mean * (1 + parent * (1 + self._phi(dispersion)) - mean), 0)

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        # The upper tail keeps its digits when nearly all the parent's mass is at 0.
        phi, mean = self._phi(dispersion), self._mean(theta)
        tail = gammainc(y + 1, mean)
        if np.any(wider := phi >= AS_POISSON):
            odds = (phi := np.maximum(phi, AS_POISSON)) * mean
            tail = np.where(wider, betainc(y + 1, 1 / phi, odds / (1 + odds)), tail)
        share = tail / -np.expm1(-self._hazard(theta, dispersion))
        return np.maximum(1 - share, 0) * (y > 0)


@dataclass(frozen=True, repr=False)
class TruncatedPoisson(_Truncated):
    """Poisson counts, given that they are above 0.

    The linear predictor is the log of the mean before truncation, which is what `mean`
    returns. An estimator's predictions are of the truncated count.

    Parameters
    ----------
    link : {"log"}, default="log"
        The function from the mean before truncation to the linear predictor.

    Examples
    --------
    >>> from skmix.families import TruncatedPoisson
    >>> TruncatedPoisson().log_density(1.0, 0.0, 1, 1).round(4)
    np.float64(-0.5413)
    """

    _parent = Poisson()
    _declaration = Declaration(
        name="truncated_poisson", support=_POSITIVE_COUNTS, links=("log",)
    )


@dataclass(frozen=True, repr=False)
class TruncatedNegativeBinomial(_Truncated):
    """`NegativeBinomial` counts, given that they are above 0.

    The linear predictor is the log of the mean before truncation, which is what `mean`
    returns. An estimator's predictions are of the truncated count. At a dispersion of
    0 the family is `TruncatedPoisson`.

    Parameters
    ----------
    link : {"log"}, default="log"
        The function from the mean before truncation to the linear predictor.

    Examples
    --------
    >>> from skmix.families import TruncatedNegativeBinomial
    >>> TruncatedNegativeBinomial().log_density(1.0, 0.0, 1, 1.0).round(4)
    np.float64(-0.6931)
    """

    has_dispersion = True
    _parent = NegativeBinomial()
    _declaration = Declaration(
        name="truncated_negative_binomial",
        support=_POSITIVE_COUNTS,
        links=("log",),
        parameters=(MayVanish("dispersion"),),
        limit=TruncatedPoisson,
    )

    def _truncation(self, theta: Floats, dispersion: Any) -> Triple:
        outer, inner, _ = self._through_hazard(theta, above_zero(dispersion))
        return compose(outer, inner)

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        # u + log φ depends on θ + log φ alone.
        phi = above_zero(dispersion)
        (f, g, h), (a, b, c), lag = self._through_hazard(theta, phi)
        own = NegativeBinomial()._dispersion_derivatives(y, theta, 1, phi)
        return (
            own[0] + f * lag / phi,
            own[1] + (g * lag * a - f * b) / phi,
            own[2] + (lag * (h * a**2 + g * b) - 2 * g * a * b - f * c) / phi,
        )

    def _through_hazard(self, theta: Floats, phi: Any) -> tuple[Triple, Triple, Floats]:
        """Return the derivatives of log p in u, those of u in θ, and 1 - u'."""
        odds = phi * self._mean(theta)
        share, log = odds / (1 + odds), np.log1p(odds)
        a, lag = share / log, log1p_gap(odds) / log
        b = a * (lag - share)
        c = b * (lag - share) - a * (share / (1 + odds) + b)
        return _log_p_slopes(np.log(log / phi)), (a, b, c), lag


def _log_p_slopes(u: Floats) -> Triple:
    return _CLOGLOG.log_derivatives(u, np.ones(()), np.zeros(()))
