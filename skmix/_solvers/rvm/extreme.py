"""A function's extreme over the likelihood region, from several local searches.

A local search (`function`) follows the function's gradient. That finds nothing where
the function is flat, and only one extreme where it has several, as a product has. So
the function is also sampled around the region's boundary, as the quadratic model places
it. A sample starts a search of its own if it is beyond the best end so far, or if a
valley of the function separates it from every end.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skmix._solvers.line_search import bisect
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.rvm.directions import spanning_moves
from skmix._solvers.rvm.end_search import End, Goal
from skmix._solvers.rvm.function import function_end
from skmix._solvers.rvm.quadric import quadric_end
from skmix._solvers.rvm.surface import Surface
from skmix._utils.typing import Floats

_MAX_STARTS = 4
# A flat function is sampled ever further out, in multiples of the region's radius.
_RADII = (1.0, 1.5, 2.0, 4.0, 16.0)
# Where the cost is flat, the samples stay within this many scales.
_WIDEST = 1e3
_BISECTIONS = 6
# A difference below this share of the interval's side is within a search's error.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class ExtremeSearch:
    """Finds the admissible point at which ``function`` is largest."""

    surface: Surface
    peak: Quadratic
    scales: Floats
    goal: Goal
    function: Callable[[Floats], float]
    form: Floats | None = None  # A, if the function is xᵀAx

    def run(self) -> End:
        """Search from the peak, and then from any sample that promises more."""
        first = None
        if self.form is not None:
            known = self.peak, self.scales, self.goal
            first = quadric_end(self.surface.fork(), *known, self.form)
            if first and first.status == "bound":
                return first
        ends = [first or self._local(self.peak.x, self.function)]
        if ends[0].status in ("unbounded", "higher"):
            return ends[0]
        samples = self._samples()
        for _ in range(_MAX_STARTS):
            while samples and not self._promising(*samples[-1], ends):
                samples.pop()
            if not samples:
                break
            start = self._inside(samples.pop()[1])
            ends.append(self._local(start, self.function))
            if ends[-1].status in ("unbounded", "higher"):
                return ends[-1]
        return self._best(ends)

    def _local(self, x: Floats, function: Callable[[Floats], float]) -> End:
        surface, goal = self.surface, self.goal
        end = function_end(surface, x, self.peak.x, self.scales, goal, function)
        lost = end.status == "failed" and surface.value(end.x) > goal.threshold
        return replace(end, x=x) if lost else end

    def _best(self, ends: list[End]) -> End:
        """Return the furthest end; a failure counts only if it got clearly further."""
        center = self.function(self.peak.x)

        def reach(end: End) -> float:
            value = self.function(end.x)
            if np.isnan(value):
                return -np.inf
            failed = end.status == "failed" and np.isfinite(center)
            return value - _NEGLIGIBLE * abs(value - center) if failed else value

        return max(ends, key=reach)

    def _samples(self) -> list[tuple[float, Floats]]:
        """Return the samples at which the function has risen, the highest last."""
        surface, scales, x = self.surface, self.scales, self.peak.x
        scales = np.where(surface.lower < surface.upper, scales, 0)
        slopes = self.peak.gradient * scales  # which limit a parameter on a bound
        curvature = scales[:, None] * self.peak.hessian * scales
        values, vectors = np.linalg.eigh(curvature + np.diag(slopes**2))
        root = scales[:, None] * vectors / np.maximum(abs(values) ** 0.5, 1 / _WIDEST)
        moves = spanning_moves(root @ root.T)
        moves *= np.sqrt(2 * (self.goal.threshold - self.peak.value))
        center = self.function(x)
        for radius in _RADII:
            points = surface.clip(x + radius * moves)
            values = np.array([self.function(point) for point in points])
            if np.any(values > center):
                break
        return [(values[k], points[k]) for k in values.argsort() if values[k] > center]

    def _promising(self, value: float, x: Floats, ends: list[End]) -> bool:
        center = self.function(self.peak.x)
        reached = [self.function(end.x) for end in ends]
        gained = np.fmax.reduce([center, *reached]) - center
        excess = value - center - gained
        if excess > _NEGLIGIBLE * gained and (not gained or self._admissible(x)):
            return True
        return all(
            self.function((x + end.x) / 2) < min(value, top) - _NEGLIGIBLE * gained
            for end, top in zip(ends, reached, strict=True)
            if top > center + _NEGLIGIBLE * gained
        ) and bool(gained)

    def _inside(self, x: Floats) -> Floats:
        """Return an admissible point at which the function has risen as at ``x``."""
        if self._admissible(x):
            return x
        inner = bisect(self._admissible, self.peak.x, x, _BISECTIONS)[0]
        if self.function(inner) > self.function(self.peak.x):
            return inner
        # It is flat all along this line: go as far as can be in its slope's direction.
        slope = self._slope(x)
        return self._local(self.peak.x, slope.dot).x if slope.any() else inner

    def _slope(self, x: Floats) -> Floats:
        """Return the direction of the gradient, by steps that grow until it shows."""
        for length in (1e-4, 1e-2, 1.0):
            moves = np.diag(length * self.scales)
            pairs = self.surface.clip(np.array([x + moves, x - moves]))
            above, below = np.apply_along_axis(self.function, 2, pairs)
            changes = np.nan_to_num(above - below, posinf=0, neginf=0)
            if changes.any():
                return changes / np.abs(changes).max() / self.scales
        return changes

    def _admissible(self, x: Floats) -> bool:
        return self.surface.value(x) <= self.goal.threshold
