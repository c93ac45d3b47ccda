"""Links: the mean μ as a function of the linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import (
    dawsn,
    erfcx,
    expit,
    exprel,
    log_ndtr,
    logit,
    logsumexp,
    ndtr,
    ndtri,
    roots_hermitenorm,
    wrightomega,
)

from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._logistic_normal import averaged_log_odds
from skmix.families._special import LARGEST_EXPONENT, LOG_2PI, capped

# The trapezoid rule over a normal predictor: its step in η, and its reach in SDs.
_STEP, _REACH = 0.25, 9.0
# Rows share a rule if their SDs round up to the same power of 2, up to this exponent.
_LARGEST_BAND = 6
# Beyond these log odds, 1 - p has too few digits.
_FAR_ODDS = 18.0


class Link(ABC):
    """A map from η to μ."""

    name = "other"
    # η has no units, and μ reaches the ends of its range only as η goes to infinity.
    unitless = True
    increasing = True
    breaks_at_zero = False  # μ turns or has a pole at η = 0
    ratios: str | None = None  # what the exponential of a coefficient is

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """Return μ."""

    def predictor(self, mean: Floats) -> Floats:
        """Return the η of a given μ."""
        raise NotImplementedError

    def derivatives(self, eta: Floats) -> Triple:
        """Return the first three derivatives of μ."""
        raise NotImplementedError

    def average(self, eta: Floats, sd: Floats) -> Floats:
        """Return the mean of μ over a normal predictor, by a rule for each row."""
        result = np.array(self.mean(eta), dtype=float)
        bands = np.ceil(np.log2(np.clip(sd, 0.5, 2**_LARGEST_BAND)))
        for band in np.unique(bands):
            # An exponential mean moves the integrand's peak out to z = sd.
            reach, step = _REACH + min(2**band, _REACH), _STEP / 2**band
            z = step * np.arange(-int(reach / step), int(reach / step) + 1)
            weights = step * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            members = np.flatnonzero((bands == band) & (sd > 0))
            for chunk in row_chunks(len(members), len(z)):
                rows = members[chunk]
                result[rows] = weights @ self.mean(eta[rows] + np.outer(z, sd[rows]))
        return result


class MeanCurve(Link):
    """A user's map from η to the expected response, or one that is not a link."""

    def __init__(self, mean: Callable[[Floats], Floats]) -> None:
        self._mean = mean

    def mean(self, eta: Floats) -> Floats:
        """Return the expected response."""
        return self._mean(eta)

    def predictor(self, mean: Floats) -> Floats:
        """Invert `mean` by bisection, if it increases."""
        eta, step = np.zeros(np.shape(mean)), LARGEST_EXPONENT
        while (step := step / 2) > 1e-14:
            eta = eta + np.where(self.mean(eta) < mean, step, -step)
        return eta


@np.errstate(all="ignore")
def link_of(mean: Callable[[Floats], Floats]) -> Link:
    """Return the link behind a user's function. Only the identity is recognised."""
    probes = np.array([-3.0, 0.25, 7.0])
    return IDENTITY if np.array_equal(mean(probes), probes) else MeanCurve(mean)


class _Identity(Link):
    name, unitless = "identity", False

    def mean(self, eta: Floats) -> Floats:
        return eta

    def predictor(self, mean: Floats) -> Floats:
        return self.mean(mean)

    def derivatives(self, eta: Floats) -> Triple:
        return np.ones_like(eta), np.zeros_like(eta), np.zeros_like(eta)

    def average(self, eta: Floats, sd: Floats) -> Floats:
        return eta


class _Log(Link):
    name, ratios = "log", "Ratios of means"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(capped(eta))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def derivatives(self, eta: Floats) -> Triple:
        return (mean := self.mean(eta)), mean, mean

    def average(self, eta: Floats, sd: Floats) -> Floats:
        return self.mean(eta + sd**2 / 2)


class _Inverse(Link):
    name, unitless, increasing, breaks_at_zero = "inverse", False, False, True

    def mean(self, eta: Floats) -> Floats:
        return np.divide(1.0, eta)

    def predictor(self, mean: Floats) -> Floats:
        return self.mean(mean)

    def derivatives(self, eta: Floats) -> Triple:
        mean = self.mean(eta)
        return -(mean**2), 2 * mean**3, -6 * mean**4

    @np.errstate(divide="ignore", invalid="ignore")
    def average(self, eta: Floats, sd: Floats) -> Floats:
        # The principal value, which is the mean for all purposes if 0 is many SDs away.
        value = np.sqrt(2) / sd * dawsn(eta / (np.sqrt(2) * sd))
        return np.where(sd > 0, value, 1 / eta)


class _SquareRoot(Link):
    name, unitless, breaks_at_zero = "sqrt", False, True

    def mean(self, eta: Floats) -> Floats:
        return np.square(eta)

    def predictor(self, mean: Floats) -> Floats:
        return np.sqrt(mean)

    def derivatives(self, eta: Floats) -> Triple:
        return 2 * eta, np.full_like(eta, 2.0), np.zeros_like(eta)

    def average(self, eta: Floats, sd: Floats) -> Floats:
        return eta**2 + sd**2


class ProbabilityLink(Link):
    """A distribution function, p = F(η). With q = 1 - p, it is exact in both tails."""

    variance: float  # of that distribution, which is a binary row's latent residual

    @abstractmethod
    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return log p and log q."""

    @abstractmethod
    def log_derivatives(
        self, eta: Floats, successes: Floats, failures: Floats
    ) -> Triple:
        """Differentiate ``successes * log p + failures * log q`` three times."""

    @abstractmethod
    def density(self, eta: Floats) -> Triple:
        """Return log F', and the ratios of F'' and of the next derivative to F'."""

    def derivatives(self, eta: Floats) -> Triple:
        """Return the first three derivatives of p."""
        logarithm, second, third = self.density(eta)
        return (first := np.exp(logarithm)), first * second, first * third

    def average_log_odds(self, eta: Floats, sd: Floats) -> Floats:
        """Return the logit of `average`, which keeps its digits in both tails."""
        mean = np.clip(self.average(eta, sd), 1e-300, 1 - 1e-16)
        return np.where(sd > 0, logit(mean), np.subtract(*self.logs(eta)))


class _Logit(ProbabilityLink):
    name, ratios, variance = "logit", "Odds ratios", np.pi**2 / 3

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)

    def predictor(self, mean: Floats) -> Floats:
        return logit(mean)

    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        shared = np.log1p(np.exp(-np.abs(eta)))
        return np.minimum(eta, 0) - shared, -np.maximum(eta, 0) - shared

    def log_derivatives(
        self, eta: Floats, successes: Floats, failures: Floats
    ) -> Triple:
        odds = np.exp(capped(eta))
        q = 1 / (1 + odds)
        p = odds * q
        second = p * q * (-successes - failures)
        return successes * q - failures * p, second, second * (q - p)

    def density(self, eta: Floats) -> Triple:
        second = np.tanh(eta / -2)
        return np.add(*self.logs(eta)), second, 1.5 * second**2 - 0.5

    def average(self, eta: Floats, sd: Floats) -> Floats:
        return expit(averaged_log_odds(eta, sd))

    def average_log_odds(self, eta: Floats, sd: Floats) -> Floats:
        return averaged_log_odds(eta, sd) if sd.any() else eta


class _Probit(ProbabilityLink):
    name, variance = "probit", 1.0

    def mean(self, eta: Floats) -> Floats:
        return ndtr(eta)

    def predictor(self, mean: Floats) -> Floats:
        return ndtri(mean)

    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        smaller = log_ndtr(-np.abs(eta))
        larger = np.log1p(-np.exp(smaller))
        return np.where(eta < 0, smaller, larger), np.where(eta < 0, larger, smaller)

    def log_derivatives(
        self, eta: Floats, successes: Floats, failures: Floats
    ) -> Triple:
        up, down = self._of_log_p(eta), self._of_log_p(-eta)
        return (
            successes * up[0] - failures * down[0],
            successes * up[1] + failures * down[1],
            successes * up[2] - failures * down[2],
        )

    def density(self, eta: Floats) -> Triple:
        return -(eta**2 + LOG_2PI) / 2, -eta, eta**2 - 1

    def average(self, eta: Floats, sd: Floats) -> Floats:
        return ndtr(eta / np.hypot(1, sd))

    def average_log_odds(self, eta: Floats, sd: Floats) -> Floats:
        return np.subtract(*self.logs(eta / np.hypot(1, sd)))

    @staticmethod
    def _of_log_p(eta: Floats) -> Triple:
        first = np.sqrt(2 / np.pi) / erfcx(eta / -np.sqrt(2))
        second = -first * (eta + first)
        return first, second, -second * (eta + 2 * first) - first


class _ComplementaryLogLog(ProbabilityLink):
    name, variance = "cloglog", np.pi**2 / 6

    def mean(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(capped(eta)))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(capped(eta))
        low = eta + np.log(exprel(-hazard))
        high = np.log1p(-np.exp(-np.maximum(hazard, 1)))
        return np.where(eta < 0, low, high), -hazard

    def log_derivatives(
        self, eta: Floats, successes: Floats, failures: Floats
    ) -> Triple:
        hazard = np.exp(capped(eta))
        first = 1 / exprel(hazard)
        change = 1 - hazard - first
        second = first * change
        third = second * change - first * (hazard + second)
        loss = failures * hazard
        return (
            successes * first - loss,
            successes * second - loss,
            successes * third - loss,
        )

    def density(self, eta: Floats) -> Triple:
        hazard = np.exp(capped(eta))
        return eta - hazard, 1 - hazard, (1 - hazard) ** 2 - hazard

    def average(self, eta: Floats, sd: Floats) -> Floats:
        return np.minimum(super().average(eta, sd), 1)

    def average_log_odds(self, eta: Floats, sd: Floats) -> Floats:
        found, far = super().average_log_odds(eta, sd), (eta > 0) & (sd > 0)
        far &= found > _FAR_ODDS
        # There q's integrand is a narrow peak, to which Gauss-Hermite nodes are moved.
        bend = wrightomega(eta[far] + 2 * np.log(sd[far])).real
        (nodes, weights), width = roots_hermitenorm(40), (1 + bend) ** -0.5
        z = nodes[:, None] * width - bend / sd[far]
        terms = self.logs(eta[far] + sd[far] * z)[1] + (nodes[:, None] ** 2 - z**2) / 2
        found[far] = LOG_2PI / 2 - np.log(width) - logsumexp(terms, 0, weights[:, None])
        return found


IDENTITY = _Identity()
PROBABILITY_LINKS = {k.name: k for k in (_Logit(), _Probit(), _ComplementaryLogLog())}
LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        IDENTITY,
        _Log(),
        _Inverse(),
        _SquareRoot(),
        *PROBABILITY_LINKS.values(),
    )
}
