"""Shares, and proportions whose chance of success is itself a beta variable.

With the mean p = 1 - q at the log odds θ, and the precision ν = 1 / φ, the beta
distribution has the shapes pν and qν. With δ and G as in `_special`, the log density of
a share y and the log probability of k successes in n trials are

    log(νpq / 2π) / 2 - log y(1 - y) - ν KL(p, y) + δ(ν) - δ(pν) - δ(qν),
    log Binomial(k; n, p) + G(pν, k) + G(qν, n - k) - G(ν, n).

Neither is a small difference of large terms when ν is large.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betainc, expit, logit

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._binomial import PROPORTIONS, Binomial
from skmix.families._declaration import (
    Declaration,
    MayVanish,
    Parameter,
    Support,
    require,
)
from skmix.families._declared import DeclaredFamily
from skmix.families._links import PROBABILITY_LINKS
from skmix.families._special import (
    LARGEST_EXPONENT,
    LOG_2PI,
    above_zero,
    capped,
    compose,
    log_rising,
    rising_slopes,
    stirling_error,
    stirling_slopes,
)

# Up to this many successes, adding their probabilities is quicker than an integral.
_MOST_TERMS = 1000
# That integral's rule is the trapezoid one in t, at sinh(t) SDs from the mode.
_RULE = np.linspace(-4, 4, 161)


def _check(y: Floats, trials: Floats | None, family: str) -> None:
    require(
        (y > 0) & (y < 1),
        y,
        "For the beta family y must lie strictly between 0 and 1, but {found}. Divide "
        "percentages by 100. For successes out of known totals, use "
        "family='beta_binomial'. Model exact zeros with zero_inflation=, or move 0 and "
        "1 inwards by (y * (n - 1) + 0.5) / n, where n is the number of rows.",
    )


@dataclass(frozen=True, repr=False)
class _OnLogOdds(DeclaredFamily):
    """A family whose θ is the log odds, which every link gives without rounding."""

    link: str = field(default="logit", kw_only=True)

    has_dispersion = True

    def _own_predictor(self, eta: Floats) -> tuple[Floats, Any]:
        if self._has_own_link:
            return eta, True
        return capped(np.subtract(*PROBABILITY_LINKS[self.link].logs(eta))), True

    def _chain(self, eta: Floats) -> tuple[Floats, Triple]:
        theta = self._own_predictor(eta)[0]
        inside = 1.0 * (np.abs(theta) < LARGEST_EXPONENT)
        return theta, PROBABILITY_LINKS[self.link].log_derivatives(eta, inside, -inside)


@dataclass(frozen=True, repr=False)
class Beta(_OnLogOdds):
    """A share strictly between 0 and 1.

    The dispersion is 1 over the precision, which is the sum of the two shapes. The
    variance is ``mean * (1 - mean) * dispersion / (1 + dispersion)``.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, default="logit"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import Beta
    >>> Beta().log_density(0.5, 0.0, 1, 0.25).round(4)
    np.float64(0.4055)
    """

    _declaration = Declaration(
        name="beta",
        support=Support(lower=0, upper=1, check=_check),
        links=tuple(PROBABILITY_LINKS),
        parameters=(Parameter("dispersion"),),
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        (p, q), nu = _chances(theta), 1 / dispersion
        errors = stirling_error(nu) - stirling_error(p * nu) - stirling_error(q * nu)
        normal = (np.log(nu * p * q) - LOG_2PI) / 2 - np.log(y * (1 - y))
        return normal - nu * _divergence(y, p, q) + errors

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        (p, q), nu = _chances(theta), 1 / dispersion
        a, b, c = _in_theta(stirling_slopes(p * nu), stirling_slopes(q * nu), p, q)
        v, tilt, gap = p * q, q - p, theta - logit(y)
        return (
            tilt / 2 - nu * v * gap - a,
            -v * (1 + nu * (tilt * gap + 1)) - b,
            -v * (tilt + nu * ((1 - 6 * v) * gap + 2 * tilt)) - c,
        )

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        (p, q), nu = _chances(theta), 1 / dispersion
        a, b, c = _in_precision(stirling_slopes(p * nu), stirling_slopes(q * nu), p, q)
        weight, gap = nu * p * q, theta - logit(y)
        return (
            nu * (nu * _divergence(y, p, q) - 0.5 - stirling_slopes(nu)[0] + a),
            nu * (weight * gap + b),
            nu * (weight * ((q - p) * gap + 1) + c),
        )

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        draws = _draw_chance(theta, dispersion, rng)
        return np.clip(draws, np.finfo(float).tiny, np.nextafter(1, 0))

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return mean * (1 - mean) * dispersion / (1 + dispersion)

    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        p, q = _chances(theta)
        return betainc(p / dispersion, q / dispersion, y)


@dataclass(frozen=True, repr=False)
class BetaBinomial(_OnLogOdds):
    """A proportion of successes that varies more than a binomial one.

    Each row's chance of success has the `Beta` distribution. At a dispersion of 0 the
    family is binomial.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, default="logit"
        The function from the mean to the linear predictor.

    Examples
    --------
    >>> from skmix.families import BetaBinomial
    >>> BetaBinomial().log_density(0.25, 0.0, 4, 0.5).round(4)
    np.float64(-1.6094)
    """

    _declaration = Declaration(
        name="beta_binomial",
        support=PROPORTIONS,
        links=tuple(PROBABILITY_LINKS),
        parameters=(MayVanish("dispersion"),),
        limit=Binomial,
    )

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        (p, q), nu = _chances(theta), 1 / above_zero(dispersion)
        rising = log_rising(p * nu, y * trials) + log_rising(q * nu, (1 - y) * trials)
        binomial = Binomial()._log_density(y, capped(theta), trials, 1.0)
        return binomial + rising - log_rising(nu, trials)

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        a, b, c = _in_theta(*self._slopes(y, theta, trials, dispersion))
        first, second, third = Binomial()._derivatives(y, theta, trials, 1.0)
        return first + a, second + b, third + c

    def _dispersion_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        a, b, c = _in_precision(*self._slopes(y, theta, trials, dispersion))
        nu = 1 / above_zero(dispersion)
        return nu * (rising_slopes(nu, trials)[0] - a), -nu * b, -nu * c

    @staticmethod
    def _slopes(
        y: Floats, theta: Floats, trials: Any, dispersion: Any
    ) -> tuple[Triple, Triple, Floats, Floats]:
        (p, q), nu = _chances(theta), 1 / above_zero(dispersion)
        up = rising_slopes(p * nu, y * trials)
        return up, rising_slopes(q * nu, (1 - y) * trials), p, q

    def _sample(
        self, theta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        whole = np.rint(trials).astype(np.int64)
        chance = _draw_chance(theta, above_zero(dispersion), rng)
        return np.asarray(rng.binomial(whole, chance) / whole)

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return mean * (1 - mean) * (1 / trials + dispersion) / (1 + dispersion)

    @np.errstate(all="ignore")
    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: Any) -> Floats:
        k, (p, q), phi = np.rint(y * trials), _chances(theta), above_zero(dispersion)
        if np.max(k) > _MOST_TERMS:
            total = _exceeds(k + 1, np.maximum(trials - k, 1), p / phi, q / phi)
        else:
            log_term = self._log_density(np.zeros(()), theta, trials, phi)
            total = np.exp(log_term)
            for j in range(int(np.max(k))):
                odds = (p + j * phi) / (q + (trials - j - 1) * phi)
                log_term = log_term + np.log(odds * (trials - j) / (j + 1))
                total = total + np.where(j < k, np.exp(log_term), 0)
        return np.where(k < trials, np.minimum(total, 1), 1.0)


def _chances(theta: Floats) -> tuple[Floats, Floats]:
    odds = np.exp(capped(theta))
    return odds * (q := 1 / (1 + odds)), q


def _divergence(y: Floats, p: Floats, q: Floats) -> Floats:
    return p * (np.log(p) - np.log(y)) + q * np.log(q / (1 - y))


def _in_theta(up: Triple, down: Triple, p: Floats, q: Floats) -> Triple:
    """Differentiate F(log pν) + F(log qν) in θ, given each term's own derivatives."""
    third = (second := -p * q) * (q - p)
    a, b = compose(up, (q, second, third)), compose(down, (-p, second, third))
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def _in_precision(up: Triple, down: Triple, p: Floats, q: Floats) -> Triple:
    """Differentiate that sum, and its first two derivatives in θ, in log ν."""
    second = up[2] * q**2 + down[2] * p**2 - (up[1] + down[1]) * p * q
    return up[0] + down[0], up[1] * q - down[1] * p, second


def _draw_chance(theta: Floats, dispersion: Any, rng: np.random.Generator) -> Floats:
    p, q = _chances(theta)
    return np.asarray(rng.beta(p / dispersion, q / dispersion))


def _exceeds(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """Return the chance that a Beta(a, b) variable exceeds a Beta(c, d) one.

    The integral is over the log odds of the narrower, on whose scale the other's
    distribution function is smooth.
    """
    swap = 1 / a + 1 / b > 1 / c + 1 / d
    a, b, c, d = (np.where(swap, *pair) for pair in [(d, a), (c, b), (b, c), (a, d)])
    # Beyond this size the variable is constant, and rounding would spoil its weights.
    mean, size = a / (a + b), np.minimum(a + b, 1e14 / np.minimum(a, b) * (a + b))
    centre, sd = np.log(a / b), (size * mean * b / (a + b)) ** -0.5
    total = mass = np.zeros(())
    for t in _RULE:
        move = sd * np.sinh(t)
        weight = np.cosh(t) * np.exp(
            size * (mean * move - np.log1p(mean * np.expm1(move)))
        )
        total, mass = (
            total + weight * betainc(c, d, expit(centre + move)),
            mass + weight,
        )
    return total / mass
