"""The global maximum of the criterion while some quantity is held fixed.

With a coefficient or a variance held at an interval's end, the criterion can have
several maxima in the variance ratio. The search for that end has followed only one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from skmix._engines.two_variance.branch_and_bound import ratio_grid
from skmix._engines.two_variance.criterion import Criterion, Parts
from skmix._engines.two_variance.optimum import fit_criterion
from skmix._solvers.problem import Problem
from skmix._solvers.rvm.surface import FunctionSurface
from skmix._utils.typing import Floats

_TOL, _MAX_ITER = 1e-4, 20  # loose, since the result is only a start
# Ratios are scanned until the criterion is this far below its maximum. That covers
# intervals up to a confidence level of 1 - 1e-10.
_DEPTH = 21.0
# The scan's step in log ρ. With few groups, it misses no maximum's value by 0.01.
_STEP = 0.08
_SECANT_STEPS = 8
# The finite-difference step for the quantity, and the step at which the search for its
# held value stops. Both are relative to the parameters' scale.
_DIFFERENCE, _HELD = 1e-3, 1e-6


class RestartedSurface(FunctionSurface):
    """A cost whose parameters are any coefficients, then σe² and σs²."""

    smooth = True

    def __init__(self, problem: Problem, criterion: Criterion) -> None:
        super().__init__(problem)
        self._criterion = criterion
        self._scan = None if criterion.held else criterion.parts(_ratios(criterion))

    def lowest_under_constraint(
        self, x: Floats, quantity: Callable[[Floats], float], is_parameter: bool = False
    ) -> Floats | None:
        """Search all ratios for the lowest cost with ``quantity`` as at ``x``."""
        if len(x) > 2:
            return self._with_coefficients_constrained(x, quantity)
        return self._with_variances_constrained(x, quantity)

    def _with_coefficients_constrained(
        self, x: Floats, quantity: Callable[[Floats], float]
    ) -> Floats | None:
        """Refit with the quantity linearised and held, then restore its exact value."""
        criterion, level = self._criterion, quantity(x)
        # The columns are orthonormal, so this is about a standard error.
        unit = np.sqrt(x[-2:].sum() / criterion.data.counts.sum())
        moves = _DIFFERENCE * unit * np.eye(len(x))[:-2]
        normal = np.array([quantity(x + m) - quantity(x - m) for m in moves])
        if not (np.isfinite(normal).all() and normal.any()):
            return None
        plane = linalg.null_space(normal[None])
        data = criterion.data.constrained(x[:-2], plane)
        fit = fit_criterion(replace(criterion, data=data), _TOL, _MAX_ITER)
        if fit.kind == "exact":
            return None
        point = np.r_[x[:-2] + plane @ fit.coefficients, fit.variances]
        across = np.r_[unit * normal / np.linalg.norm(normal), 0, 0]
        step = _root(lambda t: quantity(point + t * across) - level)
        return None if np.isnan(step) else point + step * across

    def _with_variances_constrained(
        self, x: Floats, quantity: Callable[[Floats], float]
    ) -> Floats | None:
        """At each promising ratio, scale both variances to restore the quantity."""
        criterion, scan, level = self._criterion, self._scan, quantity(x)
        if scan is None:  # no other parameter is left to vary
            return None
        hopeful = criterion.profile(scan) > -self.value(x)
        scan = Parts(*(part[hopeful] for part in scan))
        rays = np.column_stack([np.ones(len(scan.ratio)), scan.ratio])
        if level in x:  # the quantity is one of the variances
            scales = level / rays[:, int(level == x[1])]
        else:

            def factor(point: Floats) -> float:
                return np.exp(_root(lambda t: quantity(point * np.exp(t)) - level))

            scales = criterion.scale(scan.Q)
            scales *= [factor(point) for point in scales[:, None] * rays]
        values = criterion.at(scan, scales)
        if not np.isfinite(values).any():
            return None
        best = np.nanargmax(values)
        return scales[best] * rays[best]


def _ratios(criterion: Criterion) -> Floats:
    """Return a fine grid of the ratios at which an interval can end."""
    grid = ratio_grid(criterion)
    values = criterion.profile(criterion.parts(grid))
    while values[-1] > values.max() - _DEPTH and grid[-1] < criterion.largest_ratio:
        grid = np.r_[grid, min(2 * grid[-1], criterion.largest_ratio)]
        values = np.r_[values, criterion.profile(criterion.parts(grid[-1:]))]
    high = np.flatnonzero(values > values.max() - _DEPTH)
    grid = grid[max(high[0] - 1, 0) : high[-1] + 2]
    first, last = grid[grid > 0][[0, -1]]
    count = int(np.log(last / first) / _STEP) + 2
    return np.r_[grid[0], np.geomspace(first, last, count)]


def _root(function: Callable[[float], float]) -> float:
    """Return a root near 0 by the secant method, or NaN; 1 is a long step."""
    a, b = 0.0, _DIFFERENCE
    at_a = function(a)
    for _ in range(_SECANT_STEPS):
        at_b = function(b)
        if at_b == at_a or not np.isfinite(at_b - at_a):
            break
        step = at_b * (a - b) / (at_b - at_a)
        if abs(step) < _HELD:
            return b + step
        a, at_a, b = b, at_b, b + np.clip(step, -2, 2)
    return np.nan
