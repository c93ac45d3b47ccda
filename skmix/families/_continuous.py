"""Continuous responses."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammainc, ndtr

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._declaration import (
    SELF_CONCORDANT_STEP,
    Declaration,
    Parameter,
    Support,
    require,
)
from skmix.families._declared import DeclaredFamily
from skmix.families._special import LOG_2PI, capped, stirling_error, stirling_slope


def _check_positive(y: Floats, trials: Floats | None, family: str) -> None:
    require(
        y > 0,
        y,
        f"For the {family} family y must be positive, but {{found}}. Drop such rows, "
        "or choose another family: 'tweedie' allows zeros.",
    )


REAL, POSITIVE = Support(), Support(lower=0, check=_check_positive)
LINKS_OF_REALS = ("identity", "log", "inverse", "sqrt")
LINKS_OF_AMOUNTS = ("log", "identity", "inverse", "sqrt")
SQUARED_SCALE = Parameter("dispersion", squared_scale=True)


@dataclass(frozen=True, repr=False)
class Gaussian(DeclaredFamily):
    """A normal response, whose variance is the dispersion.

    Parameters
    ----------
    link : {"identity", "log", "inverse", "sqrt"}, default="identity"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import Gaussian
    >>> Gaussian().log_density(0.0, 0.0, 1, 1.0).round(4)
    np.float64(-0.9189)
    """

    link: str = field(default="identity", kw_only=True)

    has_dispersion = True
    _declaration = Declaration(
        name="gaussian",
        support=REAL,
        links=LINKS_OF_REALS,
        parameters=(SQUARED_SCALE,),
        safe_step=np.inf,
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        return (y - theta) ** 2 / (-2 * dispersion) - (LOG_2PI + np.log(dispersion)) / 2

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        first = (y - theta) / dispersion
        return first, np.full_like(first, -1 / dispersion), np.zeros_like(first)

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        first, second, _ = self._derivatives(y, theta, trials, dispersion)
        return (first**2 + second) / 2, first * second, second**2

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        return np.asarray(rng.normal(theta, np.sqrt(dispersion)))

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return dispersion * np.ones(np.shape(mean))

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        return ndtr((y - theta) / np.sqrt(dispersion))


@dataclass(frozen=True, repr=False)
class Gamma(DeclaredFamily):
    """A positive response of variance ``dispersion * mean**2``.

    The dispersion is the reciprocal of the shape.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}, default="log"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import Gamma
    >>> Gamma().log_density(2.0, 0.0, 1, 1.0).round(4)
    np.float64(-2.0)
    """

    link: str = field(default="log", kw_only=True)

    has_dispersion = True
    _declaration = Declaration(
        name="gamma",
        support=POSITIVE,
        links=LINKS_OF_AMOUNTS,
        parameters=(Parameter("dispersion"),),
        safe_step=SELF_CONCORDANT_STEP,
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        shape, log_y = 1 / dispersion, np.log(y)
        saturated = (np.log(shape) - LOG_2PI) / 2 - stirling_error(shape) - log_y
        return saturated - shape * _half_deviance(log_y - theta)

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        third = np.exp(capped(np.log(y) - theta)) / dispersion
        return third - 1 / dispersion, -third, third

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        shape = 1 / dispersion
        first, second, _ = self._derivatives(y, theta, trials, dispersion)
        saturated = stirling_slope(shape) - shape / 2
        density = shape**2 * _half_deviance(np.log(y) - theta) + saturated
        return density, -shape * first, -shape * second

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        draws = rng.gamma(1 / dispersion, dispersion * self._mean(theta))
        return np.maximum(draws, np.finfo(float).tiny)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return dispersion * mean**2

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        return gammainc(1 / dispersion, y / (dispersion * self._mean(theta)))


def _half_deviance(log_ratio: Floats) -> Floats:
    return np.expm1(capped(log_ratio)) - log_ratio
