"""Response distributions on the scale of the linear predictor ``eta``.

A family is all that a likelihood needs to know about the response. Its methods
work element by element, and their arguments broadcast against one another.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, gammaln

from skmix._typing import Floats


class Family(ABC):
    """The distribution of one response given its linear predictor."""

    @abstractmethod
    def log_density(
        self, y: Floats, eta: Floats, trials: Floats | None, dispersion: float | None
    ) -> Floats:
        """Return the log density, with every constant."""

    @abstractmethod
    def derivatives(
        self, y: Floats, eta: Floats, trials: Floats | None, dispersion: float | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return the first three derivatives of the log density in ``eta``."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """Return the expected response."""


class Binomial(Family):
    """A proportion ``y`` of ``trials`` (one, if None), with the logit link."""

    def log_density(
        self, y: Floats, eta: Floats, trials: Floats | None, dispersion: float | None
    ) -> Floats:
        """Return the log probability of ``y * trials`` successes."""
        # Each term is exact in its own tail, where y * eta - softplus(eta) is not.
        per_trial = (
            y * np.minimum(eta, 0)
            - (1 - y) * np.maximum(eta, 0)
            - np.log1p(np.exp(-np.abs(eta)))
        )
        if trials is None:
            return per_trial
        ways = (
            gammaln(trials + 1)
            - gammaln(trials * y + 1)
            - gammaln(trials * (1 - y) + 1)
        )
        return trials * per_trial + ways

    def derivatives(
        self, y: Floats, eta: Floats, trials: Floats | None, dispersion: float | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return the first three derivatives of the log density in ``eta``."""
        odds = np.exp(np.clip(eta, -700, 700))
        failure = 1 / (1 + odds)
        success = odds * failure
        first = y * failure - (1 - y) * success
        second = -success * failure
        if trials is not None:
            first, second = trials * first, trials * second
        return first, second, second * (failure - success)

    def mean(self, eta: Floats) -> Floats:
        """Return the probability of success."""
        return expit(eta)
