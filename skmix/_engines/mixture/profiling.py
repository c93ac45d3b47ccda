"""The profile likelihood over all mixing distributions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import approx_fprime

from skmix._engines.mixture.algorithms import MixtureSettings, best_mixing
from skmix._engines.mixture.newton import expand
from skmix._engines.mixture.scan import maxima_within
from skmix._engines.mixture.starts import first_state
from skmix._engines.mixture.state import State
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.quasi_newton import Point, maximize
from skmix._solvers.rvm.surface import Surface
from skmix._utils.typing import Floats

# The tolerance on the gradient function, whose supremum bounds the profile's error.
# After Newton's method the error is far smaller, and _NOISE allows for it.
_TOL = 1e-6
_NOISE = 1e-9
# How many other local maxima to refine while a quantity is held fixed.
_CLIMBS = 3
# Newton steps that bring a nonlinear quantity back to its held value.
_CORRECTIONS = 5


class ProfileSurface(Surface):
    """Minus the profile log-likelihood in b, maximised over G at each evaluation."""

    def __init__(self, state: State, settings: MixtureSettings) -> None:
        self._state, self._settled = state, False
        self._settings = replace(settings, tol=min(settings.tol, _TOL))
        self.upper = np.full(len(state.b), np.inf)
        self.lower = -self.upper
        if state.arrays.response.may_vanish:
            self.lower[-1] = 0

    def value(self, x: Floats) -> float:
        """Return the cost, or +inf where there is none."""
        state = self._at(x)
        return np.inf if state is None else -state.value

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient, which at the best G needs no term for G's change."""
        state = self._at(x)
        return x * np.nan if state is None else -expand(state).slope_gradient

    def expand(self, x: Floats, value: float) -> Quadratic:
        """Return the quadratic model."""
        state = self._at(x)
        assert state is not None
        model = expand(state)
        noise = state.noise + _NOISE
        return Quadratic(x, value, -model.slope_gradient, model.profile()[0], noise)

    def lowest_under_constraint(
        self, x: Floats, quantity: Callable[[Floats], float], is_parameter: bool = False
    ) -> Floats | None:
        """Scan the slopes that keep the quantity fixed, and refine the best maxima."""
        state, normal = self._at(x), approx_fprime(x, quantity)
        if state is None or not 0 < np.linalg.norm(normal) < np.inf:
            return None
        # The finite-difference normal is inexact; the Newton steps below correct for
        # it.
        target, slopes = quantity(x), normal[None, : len(state.arrays.fixed)]
        free = null_space(slopes) if slopes.size else slopes[:0]
        found = maxima_within(state, free, self._settings) if free.size else []
        lowest, cost, basis = None, -state.value, null_space(normal[None])
        for start in sorted(found, key=lambda point: -point.value)[:_CLIMBS]:
            self._state, self._settled = start, False
            b = (
                start.b
                + basis @ _HeldSlopes(self, start.b, basis).climb(0 * basis[0]).x
            )
            for _ in range(_CORRECTIONS):
                rate = approx_fprime(b, quantity)
                b = b + rate * (target - quantity(b)) / (rate @ rate)
            held = abs(quantity(b) - target) < _TOL * np.linalg.norm(normal)
            if held and np.all(b >= self.lower) and self.value(b) < cost:
                lowest, cost = b, self.value(b)
        return lowest

    @np.errstate(all="ignore")
    def _at(self, x: Floats) -> State | None:
        if not (self._settled and np.array_equal(x, self._state.b)):
            settings, warm = self._settings, self._state.at(x.copy())
            cold = first_state(warm.arrays, warm.b, settings.limit)
            start = max(warm, cold, key=lambda state: state.value)
            if not np.isfinite(start.value):
                return None
            self._state, self._settled = best_mixing(start, settings), True
        return self._state


class _HeldSlopes:
    """The profile as a function of the other parameters, with one of them held."""

    def __init__(self, surface: Surface, origin: Floats, basis: Floats) -> None:
        self._surface, self._origin, self._basis = surface, origin, basis

    def evaluate(self, x: Floats) -> Point:
        b = self._origin + self._basis @ x
        value = -self._surface.value(b)
        if not np.isfinite(value):
            return Point(x, -np.inf, 0 * x)
        return Point(x, value, -self._surface.gradient(b) @ self._basis)

    def information(self, point: Point) -> Floats:
        b = self._origin + self._basis @ point.x
        hessian = self._surface.expand(b, -point.value).hessian
        return np.asarray(self._basis.T @ hessian @ self._basis)

    def settle(self, point: Point) -> Point:
        return point

    def climb(self, start: Floats) -> Point:
        point = self.evaluate(start)
        if not (len(start) and np.isfinite(point.value)):
            return point
        information = self.information(point)
        return maximize(self, point, information, tol=1e-8, max_iter=200).point


@np.errstate(all="ignore")
def trace(
    surface: Surface, maxima: list[Floats], direction: Floats, targets: Floats
) -> Floats:
    """Maximise the profile with ``direction @ b`` at each target.

    Each search starts from the last result and from every known maximum, and ends
    with a scan of the other slopes.
    """
    basis = np.linalg.svd(direction[None])[2][1:].T
    values = np.full(len(targets), -np.inf)
    last: list[Floats] = []
    for row in np.argsort(targets):
        origin = direction * targets[row] / (direction @ direction)
        held = _HeldSlopes(surface, origin, basis)
        for start in [*last, *(b @ basis for b in maxima)][: None if basis.size else 1]:
            point = held.climb(start)
            if point.value > values[row]:
                values[row], last = point.value, [point.x]
        if basis.size and np.isfinite(values[row]):
            b = surface.lowest_under_constraint(origin + basis @ last[0], direction.dot)
            if b is not None and (value := -surface.value(b)) > values[row]:
                values[row], last = value, [b @ basis]
    return values
