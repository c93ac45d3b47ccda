"""Counts whose variance is a multiple of their mean.

This is the negative binomial distribution of size μ / φ. With G as in `_special`, the
log probability is

    yθ + G(μ / φ, y) - (y + μ / φ) log(1 + φ) - log y!.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._counts import (
    LINKS_OF_COUNTS,
    WHOLE_COUNTS,
    NegativeBinomial,
    Poisson,
)
from skmix.families._declaration import Declaration, MayVanish
from skmix.families._declared import DeclaredFamily
from skmix.families._special import above_zero, log1p_gap, rising_slopes

_QUADRATIC = NegativeBinomial()


@dataclass(frozen=True, repr=False)
class NegativeBinomial1(DeclaredFamily):
    """Counts of variance ``mean * (1 + dispersion)``.

    This is the variance of a quasi-Poisson model, with a true likelihood. At a
    dispersion of 0 the family is Poisson.

    Parameters
    ----------
    link : {"log", "identity", "sqrt"}, default="log"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import NegativeBinomial1
    >>> NegativeBinomial1().log_density(0.0, 0.0, 1, 1.0).round(4)
    np.float64(-0.6931)
    """

    link: str = field(default="log", kw_only=True)

    has_dispersion = True
    _declaration = Declaration(
        name="negative_binomial_1",
        support=WHOLE_COUNTS,
        links=LINKS_OF_COUNTS,
        parameters=(MayVanish("dispersion"),),
        limit=Poisson,
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        return _QUADRATIC._log_density(y, theta, 1, dispersion / self._mean(theta))

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        size = self._mean(theta) / above_zero(dispersion)
        (a, b, c), loss = (
            rising_slopes(size, y),
            size * np.log1p(above_zero(dispersion)),
        )
        return y + a - loss, b - loss, c - loss

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        size = self._mean(theta) / (phi := above_zero(dispersion))
        (a, b, c), gain = rising_slopes(size, y), size * log1p_gap(phi)
        return (gain - a) / phi - y / (1 + phi), (gain - b) / phi, (gain - c) / phi

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        return _QUADRATIC._sample(theta, 1, dispersion / self._mean(theta), rng)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return mean * (1 + dispersion)

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        return _QUADRATIC._cdf(y, theta, 1, dispersion / self._mean(theta))
