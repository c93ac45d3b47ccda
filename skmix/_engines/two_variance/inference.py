"""Profile intervals and bootstrap refits, all on the rotated rows.

Variances are profiled under the fitted criterion. The restricted likelihood does
not depend on the coefficients, so they are profiled under ML.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skmix._engines.two_variance.checks import UNBOUNDED_ML
from skmix._engines.two_variance.criterion import Criterion
from skmix._engines.two_variance.optimum import fit_criterion, has_no_effect
from skmix._engines.two_variance.problem import FixedBasis
from skmix._engines.two_variance.restarts import RestartedSurface
from skmix._solvers.problem import Problem
from skmix._solvers.rvm.surface import Profile
from skmix._utils.messages import warn
from skmix._utils.typing import Floats, Mask
from skmix.exceptions import IntervalWarning

# The optimality gap and the iteration limit of each refit.
_TOL, _MAX_ITER = 1e-6, 100


@dataclass(frozen=True)
class Solution:
    """A criterion and its maximum."""

    basis: FixedBasis
    criterion: Criterion
    maxima: Floats  # (m, 2): the residual and the random variance, best first
    coefficients: Floats

    def variance_profile(self, names: list[str], *sides: Mask) -> Profile:
        """Profile over the two variances, with the coefficients at their best."""
        problem = Problem(self._value, None, None, (), -1.0, *self._limits)
        directions = np.vstack([np.zeros((self.basis.n_shown, 2)), self._free])
        surface = RestartedSurface(problem, self.criterion)
        return Profile(
            surface, [*self.maxima], names, self._at_variances, directions, *sides
        )

    def joint_profile(self, names: list[str], *sides: Mask) -> Profile | None:
        """Profile the plain likelihood over the coefficients and the variances."""
        criterion = self.criterion.plain(restricted=False)
        found, p = fit_criterion(criterion, _TOL, _MAX_ITER), criterion.p
        if found.kind == "exact":
            warn(
                f"{UNBOUNDED_ML}, so the coefficients' intervals come from "
                "generalised least squares at the fitted variances.",
                IntervalWarning,
            )
            return None
        lower = np.r_[np.full(p, -np.inf), self._limits[0]]
        upper = np.r_[np.full(p, np.inf), self._limits[1]]
        cost, slope = (partial(f, criterion) for f in (_cost, _gradient))
        directions = np.zeros((self.basis.n_shown + 2, p + 2))
        directions[:-2, :p], directions[-2:, p:] = self.basis.to_user, self._free
        maxima = [np.r_[self._best(v), v] for v in found.maxima[:, :2]]
        problem = Problem(cost, slope, None, (), 1.0, lower, upper)
        surface = RestartedSurface(problem, criterion)
        return Profile(surface, maxima, names, self._at_point, directions, *sides)

    def unrestricted(self) -> tuple[float, bool]:
        """Return the maximum of the plain likelihood, and whether it is proven."""
        found = fit_criterion(self.criterion.plain(restricted=False), _TOL, _MAX_ITER)
        return float(found.maxima[0, 2]), found.converged

    def resample(self, seed: np.random.SeedSequence) -> Floats | None:
        """Draw the rotated response from the fit, and return the refit's parameters."""
        rng, data = np.random.default_rng(seed), self.criterion.data
        variances = self.maxima[0] @ [np.ones(len(data.rows)), data.eigenvalues]
        # A row with several degrees of freedom holds the root of a sum of squares.
        draws = np.sqrt(2 * rng.standard_gamma(np.maximum(data.counts, 0) / 2))
        draws *= rng.choice([-1, 1], len(draws)) * np.sqrt(variances)
        rows = data.rows.copy()
        rows[:, -1] = rows[:, :-1] @ self.coefficients + draws
        criterion = replace(self.criterion, data=replace(data, rows=rows))
        fit = fit_criterion(criterion, _TOL, _MAX_ITER)
        if not fit.converged:
            return None
        variances = fit.variances
        if fit.kind == "flat" and not has_no_effect(criterion):
            variances = np.full(2, np.nan)  # any split of their total fits as well
        return self.basis.parameters(fit.coefficients, variances)

    @property
    def _limits(self) -> tuple[Floats, Floats]:
        """The least and the largest values of the residual and the random variance."""
        held = self.criterion.held
        return np.array([held or 0.0, 0.0]), np.array([held or np.inf, np.inf])

    @property
    def _free(self) -> Floats:
        """The gradients of the reported variances, random first; 0 for a held one."""
        return np.array([[0.0, 1.0], [not self.criterion.held, 0.0]])

    def _value(self, variances: Floats) -> float:
        return self.criterion.value(*variances)

    def _best(self, variances: Floats) -> Floats:
        residual = max(variances[0], variances[1] / self.criterion.largest_ratio)
        ratio = variances[1] / residual if residual else 0
        return self.criterion.least_squares(ratio)[0]

    def _at_variances(self, variances: Floats) -> Floats:
        return self.basis.parameters(self._best(variances), variances)

    def _at_point(self, x: Floats) -> Floats:
        return self.basis.parameters(x[:-2], x[-2:])


def _rows(criterion: Criterion, x: Floats) -> tuple[Floats, Floats]:
    """Return each rotated row's residual and variance."""
    data = criterion.data
    variances = x[-2] + x[-1] * data.eigenvalues
    residuals = data.rows @ np.r_[-x[:-2], 1]
    if not criterion.residual_df and criterion.floor <= criterion.rounding:
        # The residual row has no degrees of freedom, so it must contribute nothing.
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
