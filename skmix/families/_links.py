"""The links of the binomial family: p = F(η), with q = 1 - p.

Each gives log p and log q, exact in both tails, and their derivatives in η.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import erfcx, expit, exprel, log_ndtr, logit, ndtr, ndtri

from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._special import capped


class Link(ABC):
    """A distribution function F."""

    variance: float  # of that distribution, which is a binary row's latent residual

    @abstractmethod
    def probability(self, eta: Floats) -> Floats:
        """Return p."""

    @abstractmethod
    def predictor(self, probability: Floats) -> Floats:
        """Return the η of a given p."""

    @abstractmethod
    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return log p and log q."""

    @abstractmethod
    def derivatives(self, eta: Floats, successes: Floats, failures: Floats) -> Triple:
        """Differentiate ``successes * log p + failures * log q`` three times."""


class _Logit(Link):
    variance = np.pi**2 / 3

    def probability(self, eta: Floats) -> Floats:
        return expit(eta)

    def predictor(self, probability: Floats) -> Floats:
        return logit(probability)

    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        shared = np.log1p(np.exp(-np.abs(eta)))
        return np.minimum(eta, 0) - shared, -np.maximum(eta, 0) - shared

    def derivatives(self, eta: Floats, successes: Floats, failures: Floats) -> Triple:
        odds = np.exp(capped(eta))
        q = 1 / (1 + odds)
        p = odds * q
        second = p * q * (-successes - failures)
        return successes * q - failures * p, second, second * (q - p)


class _Probit(Link):
    variance = 1.0

    def probability(self, eta: Floats) -> Floats:
        return ndtr(eta)

    def predictor(self, probability: Floats) -> Floats:
        return ndtri(probability)

    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        smaller = log_ndtr(-np.abs(eta))
        larger = np.log1p(-np.exp(smaller))
        return np.where(eta < 0, smaller, larger), np.where(eta < 0, larger, smaller)

    def derivatives(self, eta: Floats, successes: Floats, failures: Floats) -> Triple:
        up, down = self._of_log_p(eta), self._of_log_p(-eta)
        return (
            successes * up[0] - failures * down[0],
            successes * up[1] + failures * down[1],
            successes * up[2] - failures * down[2],
        )

    @staticmethod
    def _of_log_p(eta: Floats) -> Triple:
        first = np.sqrt(2 / np.pi) / erfcx(eta / -np.sqrt(2))
        second = -first * (eta + first)
        return first, second, -second * (eta + 2 * first) - first


class _ComplementaryLogLog(Link):
    variance = np.pi**2 / 6

    def probability(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(capped(eta)))

    def predictor(self, probability: Floats) -> Floats:
        return np.log(-np.log1p(-probability))

    def logs(self, eta: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(capped(eta))
        low = eta + np.log(exprel(-hazard))
        high = np.log1p(-np.exp(-np.maximum(hazard, 1)))
        return np.where(eta < 0, low, high), -hazard

    def derivatives(self, eta: Floats, successes: Floats, failures: Floats) -> Triple:
        hazard = np.exp(capped(eta))
        first = 1 / exprel(hazard)
        bend = 1 - hazard - first
        second = first * bend
        third = second * bend - first * (hazard + second)
        loss = failures * hazard
        return (
            successes * first - loss,
            successes * second - loss,
            successes * third - loss,
        )


LINKS = {"logit": _Logit(), "probit": _Probit(), "cloglog": _ComplementaryLogLog()}
