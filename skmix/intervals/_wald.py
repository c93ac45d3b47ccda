"""Wald intervals: estimate ± z * standard error, by the delta method.

A positive parameter s takes its interval on the log scale, where
``Var(log s) = Var(s) / s**2``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from skmix._summary import Table
from skmix._typing import Floats, Mask
from skmix.intervals._request import FUNCTION_NAME, Request
from skmix.intervals._result import ConfidenceIntervals, warn_of_failures

# Differences of a function of the parameters, in standard errors.
_STEP = 1e-4


@dataclass(frozen=True)
class NormalApproximation:
    """Estimates and their covariance, which is NaN where it does not exist."""

    names: Sequence[str]
    values: Floats
    covariance: Floats
    positive: Mask  # variances and dispersions
    unbounded: Mask  # (n_params, 2): the sides known to be infinite

    @property
    def errors(self) -> Floats:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance))

    def answer(self, request: Request) -> ConfidenceIntervals:
        """Return the intervals that a user asked for, with a warning if any fails."""
        if request.function is None:
            intervals = self.intervals(request.alpha, request.positions)
        else:
            intervals = self._function_interval(request.alpha, request.function)
        warn_of_failures(
            intervals,
            "A Wald interval needs a standard error, and there is none on a boundary "
            "or where the likelihood is flat.",
        )
        return intervals

    def depends_on(self, function: Callable[[Floats], float] | None, n: int) -> bool:
        """Tell whether a function changes with any of the first n parameters."""
        if function is None:
            return False
        # From a generic point, where no product vanishes with a variance of 0.
        sizes = np.where(self.errors > 0, self.errors, 1)
        x = self.values + sizes * (1 + np.cos(np.arange(len(sizes))) / 2) / 10
        return any(
            function(x + move) != function(x) for move in np.diag(sizes / 10)[:n]
        )

    def table(self, title: str, positions: Sequence[int], *, tests: bool) -> Table:
        """Return a summary's table of some parameters, with 95% intervals."""
        chosen = list(positions)
        intervals = self.intervals(0.05, chosen)
        columns = {"estimate": intervals.estimate, "std err": self.errors[chosen]}
        if tests:
            z = intervals.estimate / columns["std err"]
            columns |= {"z": z, "P>|z|": 2 * ndtr(-np.abs(z))}
        columns |= {"2.5%": intervals.lower, "97.5%": intervals.upper}
        return Table(title, intervals.names, columns)

    def intervals(self, alpha: float, positions: Sequence[int]) -> ConfidenceIntervals:
        """Return the intervals of some parameters."""
        chosen = list(positions)
        estimate, error = self.values[chosen], self.errors[chosen]
        reach = _critical_values(alpha) * error[:, None]
        ends = estimate[:, None] + reach
        logged = self.positive[chosen] & np.isfinite(error)
        with np.errstate(over="ignore"):
            ends[logged] = estimate[logged, None] * np.exp(
                reach[logged] / estimate[logged, None]
            )
        ends[np.isinf(ends)] = np.nan
        slopes = self.covariance[chosen] / error[:, None] ** 2
        names = [self.names[position] for position in chosen]
        return self._record(
            alpha, names, estimate, ends, slopes, self.unbounded[chosen]
        )

    def _function_interval(
        self, alpha: float, function: Callable[[Floats], float]
    ) -> ConfidenceIntervals:
        gradient = self._gradient(function)
        used = gradient != 0
        with_parameters = gradient[used] @ self.covariance[used]
        variance = np.maximum(with_parameters[used] @ gradient[used], 0)
        estimate = np.array([function(self.values)])
        ends = estimate[:, None] + _critical_values(alpha) * np.sqrt(variance)
        slopes = with_parameters / variance if variance else np.zeros(len(gradient))
        unbounded = np.zeros((1, 2), dtype=bool)
        return self._record(
            alpha, [FUNCTION_NAME], estimate, ends, slopes[None], unbounded
        )

    def _gradient(self, function: Callable[[Floats], float]) -> Floats:
        errors = self.errors
        known = np.isfinite(errors)
        steps = _STEP * np.where(known, errors, np.maximum(np.abs(self.values), 1))
        # A parameter without an error may sit on its boundary: never step below it.
        return np.array(
            [
                (function(self.values + shift) - function(self.values - back * shift))
                / (step * (1 + back))
                for shift, step, back in zip(np.diag(steps), steps, known, strict=True)
            ]
        )

    def _record(
        self,
        alpha: float,
        names: list[str],
        estimate: Floats,
        ends: Floats,
        slopes: Floats,
        unbounded: Mask,
    ) -> ConfidenceIntervals:
        """Add the statuses, and the other parameters' regressions on each end."""
        moves = (ends - estimate[:, None])[:, :, None] * np.nan_to_num(slopes)[:, None]
        status = np.where(np.isnan(ends), "failed", "found")
        ends = np.where(unbounded, [-np.inf, np.inf], ends)
        return ConfidenceIntervals(
            names=names,
            estimate=estimate,
            lower=ends[:, 0],
            upper=ends[:, 1],
            status=np.where(unbounded, "unbounded", status),
            points=self.values + moves,
            alpha=alpha,
            method="wald",
        )


def _critical_values(alpha: float) -> Floats:
    return ndtri(alpha / 2) * np.array([1.0, -1.0])
