"""Proportions of a known number of trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, xlogy
from sklearn.exceptions import DataConversionWarning

from skmix._utils.messages import warn
from skmix._utils.typing import Floats
from skmix.families._base import Triple
from skmix.families._declaration import (
    SELF_CONCORDANT_STEP,
    Declaration,
    Support,
    require,
)
from skmix.families._declared import DeclaredFamily
from skmix.families._links import PROBABILITY_LINKS
from skmix.families._special import saturated_poisson

# With more trials than this, the plain sum loses digits that a search needs.
_MANY_TRIALS = 1e3
_HOW_TO_GIVE_TRIALS = (
    "give the totals with trials_column= or trials=, or in a formula with trials()"
)


def _check(y: Floats, trials: Floats | None, family: str) -> None:
    require(
        (y >= 0) & (y <= 1),
        y,
        f"For the {family} family y is a proportion between 0 and 1, but {{found}}. "
        f"Divide the counts by their totals, and {_HOW_TO_GIVE_TRIALS}.",
    )
    if family == "beta_binomial":
        _check_successes(y, trials)
    if trials is None:
        require(
            (y == 0) | (y == 1),
            y,
            "Without trials a binomial y must be 0 or 1, but {found}. For "
            f"proportions, {_HOW_TO_GIVE_TRIALS}.",
        )
        return
    error = np.abs(y * trials - np.rint(y * trials)) - 1e-6 * trials
    if error.max() > 0.05:
        row = error.argmax()
        warn(
            f"y times the trials should be whole, but {y[row]:g} of "
            f"{trials[row]:g} is not. Check that the trials are y's denominators.",
            DataConversionWarning,
        )


def _check_successes(y: Floats, trials: Floats | None) -> None:
    if trials is None:
        raise ValueError(
            f"The beta_binomial family needs trials: {_HOW_TO_GIVE_TRIALS} or cbind(). "
            "For single trials use family='binomial', and for shares family='beta'."
        )
    require(
        np.abs(y * trials - np.rint(y * trials)) <= 0.05 + 1e-6 * trials,
        y * trials,
        "For the beta_binomial family y times the trials must be whole, but {found}. "
        "Check that the trials are y's denominators, or use family='beta'.",
    )


PROPORTIONS = Support(lower=0, upper=1, discrete=True, check=_check)


@dataclass(frozen=True)
class Binomial(DeclaredFamily):
    """A proportion of successes in a number of trials, by default one.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, default="logit"
        The function from the probability of success to the linear predictor.

    Examples
    --------
    >>> from skmix.families import Binomial
    >>> Binomial(link="probit").mean(0.0)
    np.float64(0.5)
    """

    link: str = "logit"

    _declaration = Declaration(
        name="binomial",
        support=PROPORTIONS,
        links=tuple(PROBABILITY_LINKS),
        safe_step=SELF_CONCORDANT_STEP,
    )

    def _log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: Any
    ) -> Floats:
        link = PROBABILITY_LINKS[self.link]
        log_p, log_q = link.logs(eta)
        values = y * log_p + (1 - y) * log_q
        inside = (y > 0) & (y < 1)
        if not np.any(inside):
            return values if trials is None else trials * values
        trials = 1.0 if trials is None else trials
        values = values - (xlogy(y, y) + xlogy(1 - y, 1 - y))
        if np.max(trials) > _MANY_TRIALS:
            # Both terms are written in the same p - y, so its rounding error cancels.
            middle = np.where(inside, y, 0.5)
            gap, limit = link.mean(eta) - middle, np.minimum(y, 1 - y) / 2
            near = np.clip(gap, -limit, limit)
            close = y * np.log1p(near / middle)
            close += (1 - y) * np.log1p(near / (middle - 1))
            values = np.where(inside & (near == gap), close, values)
        saturated = (
            saturated_poisson(np.round(trials * y, 9))
            + saturated_poisson(np.round(trials * (1 - y), 9))
            - saturated_poisson(trials)
        )
        return trials * values + saturated

    def _derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: Any
    ) -> Triple:
        trials = 1.0 if trials is None else trials
        return PROBABILITY_LINKS[self.link].log_derivatives(
            eta, trials * y, trials * (1 - y)
        )

    def _sample(
        self, eta: Floats, trials: Any, dispersion: Any, rng: np.random.Generator
    ) -> Floats:
        whole = np.rint(1 if trials is None else trials).astype(np.int64)
        return np.asarray(rng.binomial(whole, self.mean(eta)) / whole)

    @property
    def _has_own_link(self) -> bool:
        return True  # each link gives log p and log q directly

    def _variance(self, mean: Floats, trials: Any, dispersion: Any) -> Floats:
        return mean * (1 - mean) / trials

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: Any) -> Floats:
        successes = np.rint(y * trials)
        failure = np.exp(PROBABILITY_LINKS[self.link].logs(eta)[1])
        below = betainc(np.maximum(trials - successes, 1), successes + 1, failure)
        return np.where(successes < trials, below, 1.0)
