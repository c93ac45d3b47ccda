"""Profile intervals and bootstrap refits, all on the rotated rows.

Variances are profiled under the fitted criterion. The restricted likelihood does
not depend on the coefficients, so they are profiled under ML.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skmix._typing import Floats
from skmix.intervals._profile import Profile
from skmix.intervals._result import ConfidenceIntervals
from skmix.intervals._wald import NormalApproximation
from skmix.optimize._problem import Problem
from skmix.two_variance._criterion import Criterion
from skmix.two_variance._fit import Fit, fit_criterion, has_no_effect
from skmix.two_variance._model import Model
from skmix.two_variance._restarts import RestartedSurface

_TOL, _MAX_ITER = 1e-6, 100
_FAR = np.array([1e20, 1e40, 1e60])  # ratios that show a function's limit


class HeldApproximation(NormalApproximation):
    """A normal approximation whose last parameter is held, with an error of 0."""

    @np.errstate(invalid="ignore")
    def intervals(self, alpha: float, positions: Sequence[int]) -> ConfidenceIntervals:
        """Return the intervals of some parameters."""
        intervals = super().intervals(alpha, positions)
        intervals.status[np.equal(positions, len(self.values) - 1)] = "bound"
        return intervals

    @np.errstate(invalid="ignore")
    def _jacobian(self, function: Callable[[Floats], Floats]) -> Floats:
        jacobian = super()._jacobian(function)
        jacobian[-1] = 0
        return jacobian


@dataclass(frozen=True)
class Solution:
    """A criterion and its maximum."""

    model: Model
    criterion: Criterion
    fit: Fit

    def under_ml(self) -> "Solution":
        """Return the solution for the plain likelihood of the same data."""
        criterion = self.criterion.plain(restricted=False)
        fit = fit_criterion(criterion, _TOL, _MAX_ITER)
        return Solution(self.model, criterion, fit)

    def variance_profile(self, wald: NormalApproximation) -> Profile:
        """Profile over the two variances, with the coefficients at their best."""
        problem = Problem(self._value, None, None, (), -1.0, *self._limits)
        directions = np.vstack([np.zeros((self.model.n_shown, 2)), self._free])
        maxima = list(self.fit.maxima[:, :2])
        return self._profile(problem, maxima, self._at_variances, directions, wald)

    def joint_profile(self, wald: NormalApproximation) -> Profile:
        """Profile the plain likelihood over the coefficients and the variances."""
        p, model = self.criterion.p, self.model
        lower = np.r_[np.full(p, -np.inf), self._limits[0]]
        upper = np.r_[np.full(p, np.inf), self._limits[1]]
        cost, slope = (partial(f, self.criterion) for f in (_cost, _gradient))
        directions = np.zeros((model.n_shown + 2, p + 2))
        directions[:-2, :p], directions[-2:, p:] = model.to_user, self._free
        maxima = [np.r_[self._best(v), v] for v in self.fit.maxima[:, :2]]
        problem = Problem(cost, slope, None, (), 1.0, lower, upper)
        return self._profile(problem, maxima, self._at_point, directions, wald)

    def extend(
        self, intervals: ConfidenceIntervals, quantities: Callable[[Floats], Floats]
    ) -> ConfidenceIntervals:
        """Make an end infinite if its quantity follows a σs² that has no effect."""
        if self.fit.kind != "flat" or not has_no_effect(self.criterion):
            return intervals
        far = np.tile(self._at_variances(self.fit.variances), (3, 1))
        far[:, -2] = _FAR * self.fit.variances[0]
        with np.errstate(all="ignore"):
            first, second = np.diff([quantities(point) for point in far], axis=0)
        # Even a logarithm keeps its pace over these; a function with a limit does not.
        endless = (np.abs(second) > np.abs(first) / 2) | np.isinf(first)
        for side, ends in enumerate((intervals.lower, intervals.upper)):
            chosen = endless & ((first > 0) == side)
            ends[chosen] = np.copysign(np.inf, first[chosen])
            intervals.status[chosen, side] = "unbounded"
        return intervals

    def resample(self, seed: np.random.SeedSequence) -> Floats | None:
        """Draw the rotated response from the fit, and return the refit's parameters."""
        rng, data = np.random.default_rng(seed), self.criterion.data
        variances = self.fit.variances @ [np.ones(len(data.rows)), data.eigenvalues]
        # A row that stands for many holds the root of their sum of squares.
        draws = np.sqrt(2 * rng.standard_gamma(np.maximum(data.counts, 0) / 2))
        draws *= rng.choice([-1, 1], len(draws)) * np.sqrt(variances)
        rows = data.rows.copy()
        rows[:, -1] = rows[:, :-1] @ self.fit.coefficients + draws
        criterion = replace(self.criterion, data=replace(data, rows=rows))
        fit = fit_criterion(criterion, _TOL, _MAX_ITER)
        variances = fit.variances
        if fit.kind == "flat" and not has_no_effect(criterion):
            variances = np.full(2, np.nan)  # any split of their total fits as well
        return (
            self.model.parameters(fit.coefficients, variances)
            if fit.converged
            else None
        )

    @property
    def _limits(self) -> tuple[Floats, Floats]:
        """The least and the largest values of the residual and the random variance."""
        held = self.criterion.held
        return np.array([held or 0.0, 0.0]), np.array([held or np.inf, np.inf])

    @property
    def _free(self) -> Floats:
        """The directions of the two published variances; a held one has none."""
        return np.array([[0.0, 1.0], [not self.fit.held, 0.0]])

    def _value(self, variances: Floats) -> float:
        return self.criterion.value(*variances)

    def _best(self, variances: Floats) -> Floats:
        residual = max(variances[0], variances[1] / self.criterion.largest_ratio)
        return self.criterion.least_squares(variances[1] / residual if residual else 0)[
            0
        ]

    def _at_variances(self, variances: Floats) -> Floats:
        return self.model.parameters(self._best(variances), variances)

    def _at_point(self, x: Floats) -> Floats:
        return self.model.parameters(x[:-2], x[-2:])

    def _profile(
        self,
        problem: Problem,
        maxima: list,
        parameters: Callable,
        directions: Floats,
        wald: NormalApproximation,
    ) -> Profile:
        return Profile(
            RestartedSurface(problem, self.criterion),
            maxima,
            wald.names,
            parameters,
            directions,
            wald.positive,
            wald.unbounded,
        )


def _rows(criterion: Criterion, x: Floats) -> tuple[Floats, Floats]:
    """Return each rotated row's residual and variance."""
    data = criterion.data
    variances = x[-2] + x[-1] * data.eigenvalues
    residuals = data.rows @ np.r_[-x[:-2], 1]
    if not criterion.residual_freedom and criterion.floor <= criterion.rounding:
        # The residual row stands for nothing.
        residuals[data.residual_row], variances[data.residual_row] = 0, 1
    return residuals, variances


def _cost(criterion: Criterion, x: Floats) -> float:
    residuals, variances = _rows(criterion, x)
    terms = criterion.data.counts @ np.log(variances) + residuals**2 @ (1 / variances)
    return float(terms + criterion.constant) / 2


def _gradient(criterion: Criterion, x: Floats) -> Floats:
    data = criterion.data
    residuals, variances = _rows(criterion, x)
    scaled = residuals / variances
    slopes = (data.counts / variances - scaled**2) / 2
    return np.r_[-scaled @ data.rows[:, :-1], slopes.sum(), slopes @ data.eigenvalues]
