"""Wald intervals: estimate ± z * standard error, by the delta method.

A positive parameter s takes its interval on the log scale, where
``Var(log s) = Var(s) / s**2``. One that lies between two ends takes it on the logit
scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import expit, ndtr, ndtri

from skmix._inference.intervals import ConfidenceIntervals, warn_of_failures
from skmix._inference.request import Request
from skmix._model.fitted import FittedModel
from skmix._solvers.differences import jacobian
from skmix._solvers.rvm.directions import spanning_moves
from skmix._utils.summary import Table
from skmix._utils.typing import Floats, Mask
from skmix.families._declaration import Between

# The finite-difference step for a function of the parameters, in standard errors.
_STEP = 1e-4
# The delta method fails for a function that, _CLOSE standard errors away, has changed
# by over twice what its slope predicts. A function with a slope of 0 counts as constant
# only if it changes at none of the _DISTANCES.
_CLOSE, _DISTANCES = 1e-3, (1.0, 4.0, 30.0, 1e3)


@dataclass(frozen=True)
class NormalApproximation:
    """Estimates and their covariance, which is NaN where it does not exist."""

    names: Sequence[str]
    values: Floats
    covariance: Floats
    positive: Mask  # variances and dispersions
    unbounded: Mask  # (n_params, 2): the sides known to be infinite
    # For the position of each parameter that lies between two ends, those ends.
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, fitted: FittedModel) -> Self:
        """Return the approximation to a fitted model's estimates."""
        p, unbounded = fitted.parameters, fitted.diagnostics.unbounded
        own = zip(p.block("family"), fitted.distribution.parameters, strict=False)
        ranges = {k: each.ends for k, each in own if isinstance(each, Between)}
        return cls(p.names, p.values, p.covariance, p.positive, unbounded, ranges)

    @property
    def errors(self) -> Floats:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance))

    def answer(self, request: Request) -> ConfidenceIntervals:
        """Return the intervals that a user asked for, with a warning if any fails."""
        if request.function is None:
            intervals = self.intervals(request.alpha, request.positions)
        else:
            intervals = self._function_intervals(request)
        warn_of_failures(
            intervals,
            "A Wald interval needs a standard error, and there is none on a boundary "
            "or where the likelihood is flat, nor for a function with no slope at the "
            "estimate.",
        )
        return intervals

    def involving(self, request: Request, n: int) -> list[int]:
        """Return the positions asked for that change with the first n parameters."""
        if request.function is None:
            return [position for position in request.positions if position < n]
        # Probe from an arbitrary point, since a variance of 0 would hide a product.
        sizes = np.where(self.errors > 0, self.errors, 1)
        x = self.values + sizes * (1 + np.cos(np.arange(len(sizes))) / 2) / 10
        values = request.function(x)
        moved = [request.function(x + move) for move in np.diag(sizes / 10)[:n]]
        return [k for k in request.positions if any(m[k] != values[k] for m in moved)]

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
        for row, position in enumerate(chosen):
            if position in self.ranges and error[row] > 0:
                low, high = self.ranges[position]
                below, above = estimate[row] - low, high - estimate[row]
                logits = np.log(below / above) + reach[row] * (1 / below + 1 / above)
                ends[row] = low + (high - low) * expit(logits)
        ends[np.isinf(ends)] = np.nan
        slopes = self.covariance[chosen] / np.where(error, error, 1)[:, None] ** 2
        names = [self.names[position] for position in chosen]
        found = self._record(
            alpha, names, estimate, ends, slopes, self.unbounded[chosen]
        )
        found.status[error == 0] = "bound"  # a parameter that was held
        return found

    @np.errstate(all="ignore")
    def _function_intervals(self, request: Request) -> ConfidenceIntervals:
        estimate = request.quantities(self.values)
        errors, slopes = np.zeros(len(estimate)), []
        for row, gradient in enumerate(self._jacobian(request.quantities).T):
            # In units of the largest entry, since a tiny gradient's square underflows.
            used, size = gradient != 0, np.abs(gradient).max() or 1.0
            with_parameters = gradient[used] / size @ self.covariance[used]
            variance = np.maximum(with_parameters[used] @ gradient[used] / size, 0)
            errors[row] = size * np.sqrt(variance)
            slopes.append(with_parameters / (size * variance or np.inf))
        errors[self._without_slope(request.quantities, errors)] = np.nan
        ends = estimate[:, None] + _critical_values(request.alpha) * errors[:, None]
        names, unbounded = request.labels(self.names), np.zeros(ends.shape, dtype=bool)
        return self._record(
            request.alpha, names, estimate, ends, np.array(slopes), unbounded
        )

    def _without_slope(
        self, function: Callable[[Floats], Floats], errors: Floats
    ) -> Mask:
        """Tell which elements vary in a way that their standard errors miss."""
        center = function(self.values)
        moves = spanning_moves(np.nan_to_num(self.covariance, posinf=0, neginf=0))

        def change(distance: float) -> Floats:
            points = self.values + distance * moves
            points = np.where(self.positive & (points <= 0), self.values, points)
            return np.fmax.reduce([np.abs(function(x) - center) for x in points])

        missed = change(_CLOSE) > 2 * _CLOSE * errors + 4 * np.spacing(np.abs(center))
        for distance in _DISTANCES:
            if (undecided := (errors == 0) & ~missed).any():
                missed |= undecided & (change(distance) > 0)
        return missed

    def _jacobian(self, function: Callable[[Floats], Floats]) -> Floats:
        errors = self.errors
        known = np.isfinite(errors)
        steps = _STEP * np.where(known, errors, np.maximum(np.abs(self.values), 1))
        # A parameter without an error may sit on its boundary: never step below it.
        return jacobian(function, self.values, steps, central=known)

    def _record(
        self,
        alpha: float,
        names: list[str],
        estimate: Floats,
        ends: Floats,
        slopes: Floats,
        unbounded: Mask,
    ) -> ConfidenceIntervals:
        """Add the statuses, and the parameters' expected values at each end."""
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
