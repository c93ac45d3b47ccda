"""The interval's end for a function f of the parameters θ (Fischer and Lewis, 2.9).

A new parameter φ is tied to the function by a penalty, in the cost

    -ℓ(θ) + c ((ψ(θ) - φ) / ε)²,

and its end is sought like any other. Here c is the maximum of ℓ minus the threshold.
ψ = asinh((f - f₀) / s), for f's starting value f₀ and a scale s, so that the *slack* ε
is relative however far f goes. The paper fixes ε; here it shrinks, each search starting
from the last, until the penalty is negligible. If it never is, then f cannot go
further, and the end is a limit of its range.

One such ψ resolves about eight orders of magnitude. So a function that grows or decays
exponentially is taken on the log scale, and a search that runs out of range or of
resolution goes on with a new ψ, centred where it stopped.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.rvm.end_search import TOLERANCE, End, EndSearch, Goal
from skmix._solvers.rvm.path import VERY_FAR
from skmix._solvers.rvm.surface import FunctionSurface, Surface
from skmix._utils.typing import Floats

# The first ε, the factor by which each search divides it, and where that stops.
_FIRST_SLACK, _TIGHTENING, _LEAST_SLACK = 0.3, 25.0, 1e-8
# The function has stopped if tightening moves it by less than this many scales.
_STILL = 1e-7
# A plateau, as of a clipped function: ψ changes by less than this close by.
_LEVEL = 1e-12
# The range of one ψ.
_RANGE = float(np.arcsinh(1e8))
_MAX_ROUNDS = 8
# Values that a function may approach exponentially, as a probability does.
_ASYMPTOTES = (0.0, 1.0, -1.0)
# Relative changes below this are rounding.
_RESOLUTION = 1e-13
# The log scale is taken if it makes the changes to either side this much more alike.
_UNEVEN = 5.0
# How close by, in scales, a function's rate of change is measured.
_CLOSE = 1 / 32

Function = Callable[[Floats], float]


class _StopError(Exception):
    """Ends a search at an admissible point where ψ is out of range or constant."""

    def __init__(self, end: End) -> None:
        self.end = end


class _Penalised(Surface):
    """The cost over θ, with φ as a last coordinate."""

    def __init__(self, base: Surface, tie: Surface, scales: Floats, goal: Goal) -> None:
        self.base, self.tie, self.smooth = base, tie, base.smooth
        self.lower = np.r_[base.lower, -_RANGE]
        self.upper = np.r_[base.upper, _RANGE]
        self.stiffness = 0.0  # 2c / ε²
        self._scales, self._goal = scales, goal
        self._highest = 0.0  # of ψ at admissible points

    def penalty(self, y: Floats) -> float:
        return 0.5 * self.stiffness * (self.tie.value(y[:-1]) - y[-1]) ** 2

    def value(self, y: Floats) -> float:
        cost = self.base.value(y[:-1])
        if cost == np.inf:
            return cost
        tied = self.tie.value(y[:-1])
        if cost <= self._goal.threshold and self._highest < tied < np.inf:
            self._highest = tied
            self._stop_if_done(y[:-1], tied)
        return cost + 0.5 * self.stiffness * (tied - y[-1]) ** 2

    def _stop_if_done(self, x: Floats, tied: float) -> None:
        if tied >= _RANGE:
            raise _StopError(End(x, "unbounded"))
        close = _neighbours(self.base, x, _CLOSE**2 * self._scales)
        if all(abs(self.tie.value(y) - tied) < _LEVEL for y in close[::-1]):
            raise _StopError(End(x, "bound"))

    def gradient(self, y: Floats) -> Floats:
        x = y[:-1]
        force = self.stiffness * (self.tie.value(x) - y[-1])
        return np.r_[self.base.gradient(x) + force * self.tie.gradient(x), -force]

    def expand(self, y: Floats, value: float) -> Quadratic:
        x = y[:-1]
        tie = self.tie.expand(x, self.tie.value(x))
        base = self.base.expand(x, self.base.value(x))
        force, normal = self.stiffness * (tie.value - y[-1]), np.r_[tie.gradient, -1]
        hessian = self.stiffness * np.outer(normal, normal)
        hessian[:-1, :-1] += base.hessian + force * tie.hessian
        gradient = np.r_[base.gradient, 0] + force * normal
        noise = base.noise + abs(force) * tie.noise
        return Quadratic(y, value, gradient, hessian, noise)


def function_end(
    surface: Surface,
    x: Floats,
    origin: Floats,
    scales: Floats,
    goal: Goal,
    function: Function,
) -> End:
    """Follow ``function`` upwards from ``x`` as far as the cost is admissible."""
    if function(x) == np.inf:
        return End(x, "unbounded")
    if not np.isfinite(function(x)):  # as for the logarithm of a variance of 0
        nearby = [
            point
            for point in _neighbours(surface, x, scales / 4)
            if np.isfinite(function(point)) and surface.value(point) < goal.threshold
        ]
        if not nearby:
            return End(x, "failed")
        x = nearby[0]
    logged = _log_scale(function, x, _neighbours(surface, x, scales))
    for _ in range(_MAX_ROUNDS):
        end = _increasing_end(surface, x, scales, goal, logged or function)
        if end.status in ("found", "higher"):
            return end
        value = function(end.x)
        close = [function(y) for y in _neighbours(surface, end.x, _CLOSE * scales)]
        at_top = not np.any(np.greater(close, value + _RESOLUTION * abs(value)))
        if end.status == "unbounded":
            endless = np.any(np.abs(end.x - origin) > VERY_FAR * scales)
            if logged and at_top and _at_asymptote(value):
                return End(end.x, "bound")
            if value == np.inf or (not logged and (endless or _at_pole(value, close))):
                return end
        elif end.status != "failed" and (at_top or not value > function(x)):
            return end
        admissible = surface.value(end.x) < goal.threshold + goal.near
        moved = admissible and value > function(x)
        x = end.x if moved else x
        again = _log_scale(function, x, _neighbours(surface, x, scales))
        if end.status != "unbounded" and not again and not logged:
            return end
        if not moved and not logged:
            break
        logged = again if moved and not (logged and end.status == "failed") else None
    return End(x, "failed")


def _at_asymptote(value: float) -> bool:
    return bool(np.isclose(value, _ASYMPTOTES, rtol=_RESOLUTION, atol=0).any())


def _at_pole(value: float, close: list[float]) -> bool:
    """Tell whether a huge value is a spike, and not a point on a steep slope."""
    return not any(np.inf > other > value + abs(value) / 100 for other in close)


def _log_scale(function: Function, x: Floats, around: Floats) -> Function | None:
    """Return the log of the distance from an asymptote, if that is far straighter."""
    center, values = function(x), np.array([function(y) for y in around])
    sides = values.reshape(2, -1)
    monotone = np.prod(np.sign(sides - center), axis=0) < 0
    if not monotone.any():
        return None
    line = np.r_[center, sides[:, np.argmax(np.where(monotone, np.ptp(sides, 0), 0))]]

    def unevenness(line: Floats) -> float:
        return float(abs(np.diff(np.log(np.abs(line[1:] - line[0]))).item()))

    for asymptote in _ASYMPTOTES:
        side = float(np.sign(center - asymptote))
        if not side or np.any(side * (values - asymptote) < 0):
            continue
        logs = np.log(np.maximum(side * (line - asymptote), np.spacing(asymptote)))
        if unevenness(logs) + np.log(_UNEVEN) < unevenness(line):
            return partial(_log_distance, function, asymptote, side)
    return None


def _log_distance(
    function: Function, asymptote: float, side: float, x: Floats
) -> float:
    distance = side * (function(x) - asymptote)
    return side * np.log(0 if distance <= _RESOLUTION * abs(asymptote) else distance)


def _increasing_end(
    surface: Surface, x: Floats, scales: Floats, goal: Goal, function: Function
) -> End:
    """Search with a smaller slack if a large one lets ``function`` fall."""
    # From the region's edge, an end may fall short by a search's own error.
    least = function(x) - goal.near * _spread(surface, x, scales, function)
    for slack in _FIRST_SLACK / _TIGHTENING ** np.arange(3):
        try:
            end = _tied_end(surface, x, scales, goal, function, slack)
        except _StopError as stop:
            return stop.end
        if end.status not in ("found", "bound") or function(end.x) >= least:
            return end
    return End(x, "failed")


def _spread(surface: Surface, x: Floats, scales: Floats, function: Function) -> float:
    """Return the function's change per scale, measured close by to avoid any pole."""
    close = _neighbours(surface, x, _CLOSE * scales)
    changes = np.abs(np.array([function(y) for y in close]) - function(x)) / _CLOSE
    return changes[np.isfinite(changes)].max(initial=0)


def _tied_end(
    surface: Surface,
    x: Floats,
    scales: Floats,
    goal: Goal,
    function: Function,
    slack: float,
) -> End:
    """Search with one ψ; the end is ``"unbounded"`` if it is out of that range."""
    center, depth = function(x), goal.threshold - goal.best
    spread = _spread(surface, x, scales, function)
    if spread <= _RESOLUTION * abs(center):
        return End(x, "bound")

    def tied(x: Floats) -> float:
        return np.clip(np.arcsinh((function(x) - center) / spread), -1e3, 1e3)

    problem = Problem(tied, None, None, (), 1.0, surface.lower, surface.upper)
    penalised = _Penalised(surface, FunctionSurface(problem), scales, goal)
    y = np.r_[x, 0.0]
    last, last_penalty = np.nan, np.inf
    while True:
        penalised.stiffness = 2 * depth / slack**2
        model = penalised.expand(y, penalised.value(y))
        if not model.finite:
            return End(y[:-1], "failed")
        end = EndSearch(penalised, model, np.r_[scales, 1], goal, len(x), 1.0).run()
        if end.status == "bound":
            return End(end.x[:-1], "unbounded")
        y, penalty = end.x.copy(), penalised.penalty(end.x)
        if end.status != "found" or penalty < max(TOLERANCE, goal.noise / 10):
            return replace(end, x=y[:-1])
        reached = tied(y[:-1])
        held = penalty > last_penalty / 2 and abs(reached - last) < _STILL
        if held or slack < _LEAST_SLACK:
            return End(y[:-1], "bound" if penalty > goal.near else "found")
        last, last_penalty = reached, penalty
        # Keep the penalty's gradient as it was, so that the point stays on the ridge.
        y[-1] = reached + (y[-1] - reached) / _TIGHTENING**2
        slack /= _TIGHTENING


def _neighbours(surface: Surface, x: Floats, lengths: Floats) -> Floats:
    """Return points along each axis and the diagonal, and then their opposites."""
    moves = np.vstack([np.diag(lengths), lengths])
    return surface.clip(x + np.vstack([moves, -moves]))
