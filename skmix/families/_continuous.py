"""Continuous responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, ndtr

from skmix._utils.typing import Floats
from skmix.families._base import Family, Triple, require
from skmix.families._counts import LogLink
from skmix.families._special import LOG_2PI, capped, stirling_error, stirling_slope


@dataclass(frozen=True)
class Gaussian(Family):
    """A normal response with mean ``eta``, whose variance is the dispersion.

    Examples
    --------
    >>> from skmix.families import Gaussian
    >>> Gaussian().log_density(0.0, 0.0, 1, 1.0).round(4)
    np.float64(-0.9189)
    """

    has_dispersion = True
    _support = "real"
    _normal = True
    _link = "identity"

    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log density of y."""
        return (y - eta) ** 2 / (-2 * dispersion) - (LOG_2PI + np.log(dispersion)) / 2

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""
        first = (y - eta) / dispersion
        return first, np.full_like(first, -1 / dispersion), np.zeros_like(first)

    def dispersion_derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Differentiate the log density and its first two derivatives in dispersion."""
        first, second, _ = self.derivatives(y, eta, trials, dispersion)
        return (first**2 + second) / 2, first * second, second**2

    def mean(self, eta: Floats) -> Floats:
        """Return ``eta``."""
        return eta

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one response for each ``eta``."""
        return np.asarray(rng.normal(eta, np.sqrt(dispersion)))

    def _safe_step(self) -> float:
        return np.inf

    def _average_mean(self, eta: Floats, sd: Floats) -> Floats:
        return eta

    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        return np.full(len(mean), dispersion)

    def _link_variance(self, mean: float, dispersion: float) -> float | None:
        return dispersion

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: float) -> Floats:
        return ndtr((y - eta) / np.sqrt(dispersion))


@dataclass(frozen=True)
class Gamma(LogLink):
    """A positive response of variance ``dispersion * mean**2``, with a log link.

    The dispersion is the reciprocal of the shape.

    Examples
    --------
    >>> from skmix.families import Gamma
    >>> Gamma().log_density(2.0, 0.0, 1, 1.0).round(4)
    np.float64(-2.0)
    """

    has_dispersion = True
    _support = "positive"

    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log density of y."""
        shape, log_y = 1 / dispersion, np.log(y)
        saturated = (np.log(shape) - LOG_2PI) / 2 - stirling_error(shape) - log_y
        return saturated - shape * _half_deviance(log_y - eta)

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""
        third = np.exp(capped(np.log(y) - eta)) / dispersion
        return third - 1 / dispersion, -third, third

    def dispersion_derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Differentiate the log density and its first two derivatives in dispersion."""
        shape = 1 / dispersion
        first, second, _ = self.derivatives(y, eta, trials, dispersion)
        saturated = stirling_slope(shape) - shape / 2
        density = shape**2 * _half_deviance(np.log(y) - eta) + saturated
        return density, -shape * first, -shape * second

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one response for each ``eta``."""
        draws = rng.gamma(1 / dispersion, dispersion * self.mean(eta))
        return np.maximum(draws, np.finfo(float).tiny)

    def _check(self, y: Floats, trials: Floats | None) -> None:
        require(
            y > 0,
            y,
            "For the gamma family y must be positive, but {found}. Drop such rows, or "
            "choose another family.",
        )

    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        return dispersion * mean**2

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: float) -> Floats:
        return gammainc(1 / dispersion, y / (dispersion * self.mean(eta)))


def _half_deviance(log_ratio: Floats) -> Floats:
    return np.expm1(capped(log_ratio)) - log_ratio
