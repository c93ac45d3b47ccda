"""The damped step and its line search (Philipps et al., section 2.1).

With gradient g and Hessian H in m parameters, the step is -δ H̃⁻¹g, where H̃ is H with
its diagonal raised by

    λ [(1 - η) |Hᵢᵢ| + η tr(H) / m].

In the paper, the trace depends on the units. Here it is taken with each parameter in
units of its own size, which also limits the steps of one that has little effect. λ
makes H̃ positive definite and holds the step within a radius learnt from earlier steps,
so it falls to 0 near a minimum. δ is 1 unless a line search does better.
"""

from collections.abc import Callable

import numpy as np

from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import Quadratic, box_step
from skmix._utils.typing import Floats

_TRACE_SHARE = 0.5  # η
# A parameter's size is its magnitude, but shrinks no faster than this as it nears 0.
_SIZE_MEMORY = 0.5
_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule: the least share of the predicted gain
_LINE_TRIALS = 3
# Shares of the gain that the model promised. Below the first the radius shrinks,
# above the second it widens, and above the third even Newton's step is too short.
_POOR, _GOOD, _SURPRISING = 0.25, 0.75, 1.15
_MAX_DOUBLINGS = 8


class Stepper:
    """Finds a lower point from each quadratic model, and adapts the trust radius."""

    def __init__(self, problem: Problem, value: Callable[[Floats], float]) -> None:
        self._problem, self._value = problem, value
        self._sizes = np.zeros(len(problem.lower))
        self._units, self._radius = np.ones(len(problem.lower)), np.nan
        # A point of the last search at which the objective was not finite.
        self.outside: Floats | None = None

    def step(self, model: Quadratic) -> tuple[Floats, float] | None:
        """Return a lower point and its value, or None if the noise hides any."""
        self._units, self.outside = self._inflation(model) ** -0.5, None
        remembered = self._radius
        if not np.isnan(remembered) and (found := self._search(model)):
            return found
        # A radius learnt elsewhere may be too short for any gain to show here.
        slope = float(np.linalg.norm(model.gradient * self._units))
        self._radius = max(slope, 1e3 * np.sqrt(model.noise)) or 1.0
        return None if self._radius <= remembered else self._search(model)

    def retreat(self, step: Floats) -> None:
        """Keep the next step well short of one that led nowhere."""
        self._radius = _POOR * self._length(step)

    def _inflation(self, model: Quadratic) -> Floats:
        diagonal = np.abs(np.diag(model.hessian))
        self._sizes = np.maximum(np.abs(model.x), _SIZE_MEMORY * self._sizes)
        known = (diagonal > 0) & (self._sizes > 0)
        squares = np.where(self._sizes > 0, self._sizes, 1) ** 2
        trace = np.mean((diagonal * squares)[known]) if known.any() else 1.0
        mean = np.where(self._sizes > 0, trace / squares, diagonal)
        inflation = (1 - _TRACE_SHARE) * diagonal + _TRACE_SHARE * mean
        return np.where(inflation > 0, inflation, trace)

    def _search(self, model: Quadratic) -> tuple[Floats, float] | None:
        while True:
            x = self._damped(model)
            step, share = x - model.x, 1.0
            for _ in range(_LINE_TRIALS):
                promised = -model.change(x - model.x)
                if not model.noise < promised < np.inf:
                    return None
                value = self._value(x)
                if value == np.inf:
                    self.outside = x
                ratio = (model.value - value) / promised
                if share == 1 and ratio > _GOOD:
                    return self._lengthen(model, x, value)
                if ratio > _SUFFICIENT_DECREASE:
                    self._radius = share * self._length(step) / (1 + (ratio < _POOR))
                    return x, value
                # Go to the vertex of the parabola through the slope and both values.
                slope = share * float(step @ model.gradient)
                vertex = -0.5 * slope / max(value - model.value - slope, 1e-300)
                share *= min(max(vertex, 0.1), 0.5)
                x = self._problem.clip(model.x + share * step)
            self._radius = share * self._length(step)

    def _lengthen(
        self, model: Quadratic, x: Floats, value: float
    ) -> tuple[Floats, float]:
        """Go further while that pays, since values cost less than a Hessian."""
        for _ in range(_MAX_DOUBLINGS):
            length = self._length(x - model.x)
            gain, promised = model.value - value, -model.change(x - model.x)
            if length > 0.99 * self._radius and gain > _GOOD * promised:
                self._radius = 2 * length
                further = self._damped(model)
            elif length < 0.99 * self._radius and gain > _SURPRISING * promised:
                further = self._problem.clip(2 * x - model.x)
            else:
                break
            lower = self._value(further)
            if not lower < value - model.noise:
                break
            x, value = further, lower
        return x, value

    def _damped(self, model: Quadratic) -> Floats:
        box = self._problem.lower, self._problem.upper
        return box_step(model, self._units, self._radius, *box, cautious=True)

    def _length(self, step: Floats) -> float:
        return float(np.linalg.norm(step / self._units))
