"""Proportions of a known number of trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, expit, logit, ndtr, xlogy
from sklearn.exceptions import DataConversionWarning

from skmix._utils.arguments import check_option
from skmix._utils.messages import warn
from skmix._utils.typing import Floats
from skmix.families._base import SELF_CONCORDANT_STEP, Family, Triple, require
from skmix.families._links import LINKS
from skmix.families._logistic_normal import averaged_log_odds
from skmix.families._special import saturated_poisson

# With more trials than this, the plain sum loses digits that a search needs.
_MANY_TRIALS = 1e3
_HOW_TO_GIVE_TRIALS = (
    "give the totals with trials_column= or trials=, or in a formula with trials()"
)


@dataclass(frozen=True)
class Binomial(Family):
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

    _support = "proportions"
    _discrete = True

    def __post_init__(self) -> None:
        check_option(self.link, "link", list(LINKS))

    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log probability of ``y * trials`` successes."""
        link = LINKS[self.link]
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
            gap, limit = link.probability(eta) - middle, np.minimum(y, 1 - y) / 2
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

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""
        trials = 1.0 if trials is None else trials
        return LINKS[self.link].derivatives(eta, trials * y, trials * (1 - y))

    def mean(self, eta: Floats) -> Floats:
        """Return the probability of success."""
        return LINKS[self.link].probability(eta)

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one proportion for each ``eta``."""
        whole = np.rint(1 if trials is None else trials).astype(np.int64)
        return np.asarray(rng.binomial(whole, self.mean(eta)) / whole)

    @property
    def _link(self) -> str:
        return self.link

    def _check(self, y: Floats, trials: Floats | None) -> None:
        require(
            (y >= 0) & (y <= 1),
            y,
            "For the binomial family y is a proportion between 0 and 1, but {found}. "
            f"Divide the counts by their totals, and {_HOW_TO_GIVE_TRIALS}.",
        )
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

    def _safe_step(self) -> float:
        return SELF_CONCORDANT_STEP if self.link == "logit" else super()._safe_step()

    def _average_mean(self, eta: Floats, sd: Floats) -> Floats:
        if self.link == "logit":
            return expit(averaged_log_odds(eta, sd))
        if self.link == "probit":
            return ndtr(eta / np.hypot(1, sd))
        return np.minimum(Family._average_mean(self, eta, sd), 1)

    def _average_log_odds(self, eta: Floats, sd: Floats) -> Floats:
        """Return the logit of `_average_mean`, which keeps its digits in both tails."""
        if self.link == "logit":
            return averaged_log_odds(eta, sd) if sd.any() else eta
        if self.link == "probit":
            return np.subtract(*LINKS[self.link].logs(eta / np.hypot(1, sd)))
        mean = np.clip(self._average_mean(eta, sd), 1e-300, 1 - 1e-16)
        return np.where(sd > 0, logit(mean), np.subtract(*LINKS[self.link].logs(eta)))

    def _predictor_for(self, mean: Floats) -> Floats:
        return LINKS[self.link].predictor(mean)

    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        return mean * (1 - mean) / trials

    def _link_variance(self, mean: float, dispersion: float) -> float | None:
        return LINKS[self.link].variance

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: float) -> Floats:
        successes = np.rint(y * trials)
        failure = np.exp(LINKS[self.link].logs(eta)[1])
        below = betainc(np.maximum(trials - successes, 1), successes + 1, failure)
        return np.where(successes < trials, below, 1.0)
