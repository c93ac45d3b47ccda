"""The end for a function of the parameters (Fischer and Lewis, 2.9).

A new parameter φ is tied to the function by a penalty, in the cost

    -ℓ(θ) + c ((ψ(θ) - φ) / ε)²,      where c = ℓ̂ - ℓ*,

and its end is sought like any other. Here ψ = asinh((f - f̂) / s) for a scale s, so
that ε is relative however far f goes. The paper fixes ε; here it shrinks, each
search starting from the last, until the penalty is negligible. If it never is,
then f cannot go further, and the end is an edge of its range.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skmix._typing import Floats
from skmix.intervals._region import NEAR
from skmix.intervals._rvm import TOLERANCE, End, EndSearch, Goal
from skmix.intervals._surface import FunctionSurface, Surface
from skmix.optimize._problem import Problem
from skmix.optimize._quadratic import Quadratic

_FIRST_SLACK, _TIGHTENING, _LEAST_SLACK = 0.3, 25.0, 1e-8
# The function has stopped if tightening moves it by less than this many scales.
_STILL = 1e-7
# A function that gets this many scales from its estimate is taken as infinite.
_ENDLESS = float(np.arcsinh(1e8))


class _Penalised(Surface):
    """The cost over θ, with φ as a last coordinate."""

    def __init__(self, base: Surface, tie: Surface, sign: float, goal: Goal) -> None:
        self.base, self.tie, self.smooth = base, tie, base.smooth
        self.lower = np.r_[base.lower, -_ENDLESS]
        self.upper = np.r_[base.upper, _ENDLESS]
        self.stiffness = 0.0  # 2c / ε²
        self.pole: Floats | None = None  # an admissible point where f is infinite
        self._sign, self._goal = sign, goal

    def penalty(self, y: Floats) -> float:
        return 0.5 * self.stiffness * (self.tie.value(y[:-1]) - y[-1]) ** 2

    def value(self, y: Floats) -> float:
        cost = self.base.value(y[:-1])
        if cost == np.inf:
            return cost
        tied = self.tie.value(y[:-1])
        if cost <= self._goal.threshold and np.inf > self._sign * tied >= _ENDLESS:
            self.pole = y[:-1]
        return cost + 0.5 * self.stiffness * (tied - y[-1]) ** 2

    def gradient(self, y: Floats) -> Floats:
        x = y[:-1]
        pull = self.stiffness * (self.tie.value(x) - y[-1])
        return np.r_[self.base.gradient(x) + pull * self.tie.gradient(x), -pull]

    def expand(self, y: Floats, value: float) -> Quadratic:
        x = y[:-1]
        tie = self.tie.expand(x, self.tie.value(x))
        base = self.base.expand(x, self.base.value(x))
        pull, normal = self.stiffness * (tie.value - y[-1]), np.r_[tie.gradient, -1]
        hessian = self.stiffness * np.outer(normal, normal)
        hessian[:-1, :-1] += base.hessian + pull * tie.hessian
        gradient = np.r_[base.gradient, 0] + pull * normal
        return Quadratic(
            y, value, gradient, hessian, base.noise + abs(pull) * tie.noise
        )


def function_end(
    surface: Surface,
    start: Quadratic,
    scales: Floats,
    goal: Goal,
    function: Callable[[Floats], float],
    sign: float,
) -> End:
    """Find the admissible point at which ``sign * function`` is largest."""
    x, depth = start.x, goal.threshold - goal.best
    center = function(x)
    if sign * center == np.inf:
        return End(x, "unbounded")
    if not np.isfinite(center):  # as for the logarithm of a variance of 0
        nearby = [
            point
            for point in _neighbours(surface, x, scales / 4)
            if np.isfinite(function(point)) and surface.value(point) < goal.threshold
        ]
        if not nearby:
            return End(x, "failed")
        x, center = nearby[0], function(nearby[0])
    # Extrapolated from close by, since a pole may lie within one scale.
    close = _neighbours(surface, x, scales / 32)
    changes = 32 * np.abs([function(y) - center for y in close])
    spread = changes[np.isfinite(changes)].max(initial=0) or 1.0

    def tied(x: Floats) -> float:
        return np.clip(np.arcsinh((function(x) - center) / spread), -1e3, 1e3)

    problem = Problem(tied, None, None, (), 1.0, surface.lower, surface.upper)
    penalised = _Penalised(surface, FunctionSurface(problem), sign, goal)
    y, slack = np.r_[x, 0.0], _FIRST_SLACK
    last, last_penalty = np.nan, np.inf
    while True:
        penalised.stiffness = 2 * depth / slack**2
        model = penalised.expand(y, penalised.value(y))
        if not model.finite:
            return End(y[:-1], "failed")
        end = EndSearch(penalised, model, np.r_[scales, 1], goal, len(x), sign).run()
        if penalised.pole is not None and end.status != "higher":
            return End(penalised.pole, "unbounded")
        if end.status == "bound":
            return End(end.x[:-1], "unbounded")
        y, penalty = end.x.copy(), penalised.penalty(end.x)
        if end.status != "found" or penalty < TOLERANCE:
            return replace(end, x=y[:-1])
        reached = tied(y[:-1])
        held = penalty > last_penalty / 2 and abs(reached - last) < _STILL
        if held or slack < _LEAST_SLACK:
            return End(y[:-1], "bound" if penalty > NEAR else "found")
        last, last_penalty = reached, penalty
        # Keep the penalty's pull as it was, so that the point stays on the ridge.
        y[-1] = reached + (y[-1] - reached) / _TIGHTENING**2
        slack /= _TIGHTENING


def _neighbours(surface: Surface, x: Floats, lengths: Floats) -> Floats:
    moves = np.vstack([np.diag(lengths), -np.diag(lengths), lengths, -lengths])
    return np.clip(x + moves, surface.lower, surface.upper)
