"""The inverse Gaussian distribution, for positive responses with a long right tail.

With the ratio r = y / μ, the log density is -(r - 1)² / 2φy - log(2πφy³) / 2.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import erfcx, ndtr

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._continuous import LINKS_OF_AMOUNTS, POSITIVE
from skmix.families._declaration import Declaration, Parameter
from skmix.families._declared import DeclaredFamily
from skmix.families._special import LOG_2PI, capped


@dataclass(frozen=True, repr=False)
class InverseGaussian(DeclaredFamily):
    """A positive response of variance ``dispersion * mean**3``.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}, default="log"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import InverseGaussian
    >>> InverseGaussian().log_density(1.0, 0.0, 1, 1.0).round(4)
    np.float64(-0.9189)
    """

    link: str = field(default="log", kw_only=True)

    has_dispersion = True
    _declaration = Declaration(
        name="inverse_gaussian",
        support=POSITIVE,
        links=LINKS_OF_AMOUNTS,
        parameters=(Parameter("dispersion"),),
        variance_power=3.0,
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        constant = LOG_2PI + np.log(dispersion) + 3 * np.log(y)
        return ((_ratio(y, theta) - 1) ** 2 / (dispersion * y) + constant) / -2

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        weight = (ratio := _ratio(y, theta)) / (dispersion * y)
        return weight * (ratio - 1), weight * (1 - 2 * ratio), weight * (4 * ratio - 1)

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        first, second, _ = self._derivatives(y, theta, trials, dispersion)
        deviance = (_ratio(y, theta) - 1) ** 2 / (dispersion * y)
        return (
            (deviance - 1) / (2 * dispersion),
            -first / dispersion,
            -second / dispersion,
        )

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        # Michael, Schucany and Haas's method, by the root that does not cancel.
        mean = self._mean(theta)
        half = dispersion * mean / 2
        half = half * rng.chisquare(1, np.shape(half))
        root = 1 + half + np.sqrt(half * (half + 2))
        larger = rng.random(np.shape(half)) * (1 + root) < 1
        return mean * np.where(larger, root, 1 / root)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return dispersion * mean**3

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        ratio, sd = _ratio(y, theta), np.sqrt(dispersion * y)
        z = (ratio - 1) / sd
        return ndtr(z) + np.exp(-(z**2) / 2) * erfcx((ratio + 1) / sd / np.sqrt(2)) / 2


def _ratio(y: Floats, theta: Floats) -> Floats:
    return np.exp(capped(np.log(y) - theta))
