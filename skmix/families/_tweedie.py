"""Amounts with exact zeros: a Poisson number of gamma amounts, added up.

With the power p, let a = 2 - p and b = p - 1. The Poisson mean is μᵃ / aφ, which is
minus the log probability of 0, and the gamma shape is α = a / b. For y > 0, with
r = log(μ / y) and S as in `_poisson_gamma`, the log density is

    S(m = yᵃ / aφ, α) - log y - yᵃ [(exp(ar) - 1) / a + (exp(-br) - 1) / b] / φ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from skmix._utils.typing import Floats
from skmix.families import _poisson_gamma
from skmix.families._base import Triple
from skmix.families._continuous import LINKS_OF_AMOUNTS, Gamma
from skmix.families._counts import draw_poisson
from skmix.families._declaration import (
    SELF_CONCORDANT_STEP,
    Between,
    Declaration,
    Parameter,
    Support,
    require,
)
from skmix.families._declared import DeclaredFamily
from skmix.families._poisson_gamma import saturated
from skmix.families._special import capped

# As the power goes to 1, the density becomes spikes at the multiples of φ. So the
# likelihood of rounded amounts has no maximum, and the estimate stops here.
_LEAST_POWER = 1.01
# This close to 2, the density is the gamma's for every purpose. Its slope in the power
# is a difference of terms of size 1 / a, and so is taken further from 2.
_AS_GAMMA, _SLOPE_AS_GAMMA = 1e-12, 1e-6


def _check(y: Floats, trials: Floats | None, family: str) -> None:
    require(
        y >= 0,
        y,
        "For the tweedie family y cannot be negative, but {found}. For a response of "
        "either sign, use family='gaussian' or 'student_t'.",
    )


@dataclass(frozen=True, repr=False)
class Tweedie(DeclaredFamily):
    """An amount that may be exactly 0, of variance ``dispersion * mean**power``.

    Parameters
    ----------
    power : float, default=None
        Above 1 and below 2. By default it is estimated, from 1.01 up to its limit of 2,
        where the family is `Gamma`.
    link : {"log", "identity", "inverse", "sqrt"}, default="log"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import Tweedie
    >>> Tweedie(power=1.5).log_density(0.0, 0.0, 1, 1.0).round(4)
    np.float64(-2.0)
    """

    power: float | None = None
    link: str = field(default="log", kw_only=True)

    has_dispersion = True
    _declaration = Declaration(
        name="tweedie",
        support=Support(lower=0, mass_at_zero=True, check=_check),
        links=LINKS_OF_AMOUNTS,
        parameters=(
            Parameter("dispersion"),
            Between("power", start=1.5, ends=(_LEAST_POWER, 2.0)),
        ),
        limit=Gamma,
        safe_step=SELF_CONCORDANT_STEP,
        variance_power="power",
    )

    def __post_init__(self) -> None:
        power = self.power
        if not (power is None or (isinstance(power, Real) and 1 < power < 2)):
            raise ValueError(
                f"power must be None, or above 1 and below 2; got {power!r}. For 1, 2 "
                "and 3, use the Poisson, gamma and inverse Gaussian families."
            )
        super().__post_init__()

    def _exponents(self, least: float = _AS_GAMMA) -> tuple[float, float]:
        """Return a and b."""
        if self.power is None:
            raise ValueError("A density needs a power: give Tweedie one.")
        a = max(2 - float(self.power), least)
        return a, 1 - a

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        a, b = self._exponents()
        log_y, log_m = _logs(y, dispersion, a)
        constant = (y > 0) * (saturated(log_m, a / b, 0) - log_y)
        return constant - _half_deviance(y, log_y, theta, a, b) / dispersion

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        (a, b), theta = self._exponents(), capped(theta)
        gain, loss = y / dispersion * np.exp(-b * theta), np.exp(a * theta) / dispersion
        return gain - loss, -b * gain - a * loss, b**2 * gain - a**2 * loss

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        a, b = self._exponents()
        log_y, log_m = _logs(y, dispersion, a)
        first, second, _ = self._derivatives(y, theta, trials, dispersion)
        own = _half_deviance(y, log_y, theta, a, b) / dispersion
        own = own - (y > 0) * saturated(log_m, a / b, 1)
        return own / dispersion, first / -dispersion, second / -dispersion

    def _further_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any, order: int
    ) -> Sequence[Sequence[Floats]]:
        a, b = self._exponents(_SLOPE_AS_GAMMA)
        log_y, log_m = _logs(y, dispersion, a)
        constant = saturated(log_m, a / b, 1) * (1 / a - log_y)
        constant -= saturated(log_m, a / b, 2) / b**2
        r = capped(theta - log_y)
        up, down = np.expm1(a * r) / a, np.expm1(-b * r) / b
        change = (r - up) / a + (r + down) / b + r * (up + down)
        positive = change + log_y * (up + down)
        zero = (up + 1 / a) * (r + log_y - 1 / a)
        own = np.where(y > 0, positive, zero) * (np.exp(a * log_y) / dispersion)
        own = own + (y > 0) * constant
        if not order:
            return [[own]]
        first, second, _ = self._derivatives(y, theta, trials, dispersion)
        return [[own, -theta * first, -theta * second - first]]

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        mean_count, shape, scale = self._compound(theta, dispersion)
        return np.asarray(rng.gamma(shape * draw_poisson(mean_count, rng), scale))

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return dispersion * mean ** (2 - self._exponents()[0])

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        mean_count, shape, scale = self._compound(theta, dispersion)
        return _poisson_gamma.cdf(y / scale, mean_count, shape)

    def _compound(self, theta: Floats, dispersion: Any) -> tuple[Floats, float, Floats]:
        """Return the Poisson mean, and the shape and scale of each amount."""
        (a, b), mean = self._exponents(), self._mean(theta)
        return mean**a / (a * dispersion), a / b, b * dispersion * mean**b


def _logs(y: Floats, dispersion: Any, a: float) -> tuple[Floats, Floats]:
    """Return log y and log m. A zero takes the largest y, which widens no table."""
    log_y = np.log(np.where(y > 0, y, np.max(y) or 1.0))
    return log_y, a * log_y - np.log(a * dispersion)


def _half_deviance(
    y: Floats, log_y: Floats, theta: Floats, a: float, b: float
) -> Floats:
    r = capped(theta - log_y)
    positive = np.exp(a * log_y) * (np.expm1(a * r) / a + np.expm1(-b * r) / b)
    return np.where(y > 0, positive, np.exp(a * capped(theta)) / a)
