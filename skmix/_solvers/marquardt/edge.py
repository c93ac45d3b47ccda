"""The search along the edge of a support, beyond which the objective f is not finite.

The likelihood of a shifted exponential has its optimum on such an edge. Nothing is
known of the edge but which side a point is on. So it is found by bisection, and its
tangent plane by bisection along neighbouring rays. With f's gradient g and Hessian H,
each step s minimises

    g's + s'(H + I / r) s / 2

on the inner side of the planes known so far. A step that still leaves the support adds
a plane. This is a proximal cutting-plane method, so corners need no special care. A
plane of a curved edge holds only nearby: when the planes block every step, they are
measured again at a smaller *reach* r. Lengths are in units that change f by about 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from skmix._solvers.differentiator import Accuracy, Differentiator, Mapper
from skmix._solvers.noise import is_coarse
from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.stencil import BLIND_STEP
from skmix._utils.typing import Floats, Mask

Value = Callable[[Floats], float]

# The edge is located to this share of a ray, and a smaller gain is not sought.
_PRECISION = 1e-11
# The squared slope along the edge that counts as level.
_LEVEL = 1e-8
# Neighbouring rays are this far apart, as a share of their length.
_NARROWEST, _WIDEST = 1e-6, 1e-3
# A step that overshoots the edge by less than this share confirms the planes.
_NEAR_MISS = 1e-2
# Derivatives are taken inside the support, where a difference has room. The point moves
# towards the centre by the share _INSET, or by _NOISE_INSET times the square root of
# the noise if that is more.
_INSET, _NOISE_INSET = 1e-2, 50.0
# A ray starts inside by this share of a step, to meet the edge near the point.
_RAY_INSET = 0.02
# The range of the reach, and the factor between two measurements of the planes.
_SHORTEST, _LONGEST, _ZOOM = 1e-3, 1e6, 30.0
# Curvature added across an active plane, so that only H along the plane matters.
_STIFFNESS = 100.0
# A parameter takes part in an edge if it has this share of the unit normal.
_INVOLVED = 1e-3
_TRIALS_PER_PARAMETER = 20


def is_pressed(value: Value, model: Quadratic, outside: Floats) -> bool:
    """Tell whether f does not rise on the way to a point where it is not finite."""
    low, high, lowest = 0.0, 1.0, model.value
    while high - low > _WIDEST:
        middle = (low + high) / 2
        found = value(model.x + middle * (outside - model.x))
        if found == np.inf:
            high = middle
        elif found > lowest + 4 * model.noise:
            return False
        else:
            low, lowest = middle, min(found, lowest)
    return True


@dataclass(frozen=True)
class _Plane:
    """A point of the edge and the outward normal, over the movable parameters."""

    point: Floats
    normal: Floats


class EdgeSearch:
    """Moves ``model`` to lower points. ``inside`` is an earlier finite point."""

    def __init__(
        self,
        problem: Problem,
        value: Value,
        mapper: Mapper,
        model: Quadratic,
        inside: Floats,
    ) -> None:
        self.model = model
        # The parameters that the edge held in the last step that was planned.
        self.held: Mask = np.zeros(len(model.x), dtype=bool)
        self._problem, self._evaluate, self._mapper = problem, value, mapper
        self._movable = problem.lower < problem.upper
        self._center, self._reach = inside[self._movable], 1.0
        self._last_move = 1.0
        self._planes: list[_Plane] = []
        self._fresh = True  # nothing was gained since the planes were last dropped
        self._move_to(model.x[self._movable], model.value)

    def advance(self) -> bool:
        """Move to a lower point, and tell if there was one."""
        while True:
            before, least = self.model.value, self._least_gain
            if found := self._search():
                self._last_move = self._length(found[0] - self._x)
                self._move_to(*found)
                self._planes = list(filter(self._still_holds, self._planes))
                self._fresh &= before - found[1] < max(_LEVEL, 10 * least)
                return True
            if self._fresh and self._reach <= _SHORTEST:
                return False
            shorter = max(min(self._reach, _ZOOM) / _ZOOM, _SHORTEST)
            self._planes, self._fresh, self._reach = [], True, shorter

    @property
    def _least_gain(self) -> float:
        return max(_LEVEL * min(self._reach, 1), 10 * _PRECISION, self.model.noise)

    def _search(self) -> tuple[Floats, float] | None:
        x, value = self._x, self.model.value
        for _ in range(_TRIALS_PER_PARAMETER * len(x)):
            step, promised = self._plan()
            if not promised > self._least_gain:
                return None
            trial, cut = x + step, False
            if (found := self._value(trial)) == np.inf:
                length = self._length(step)
                inset = _RAY_INSET * min(length, max(self._last_move, _INSET))
                origin = self._inwards(min(inset, 1))
                share, found = self._bisect(origin, trial - origin, 0, 1)
                if share < 1 - _NEAR_MISS or value - found < promised / 4:
                    cut = self._add_plane(origin, trial - origin, share)
                trial = origin + share * (trial - origin)
            if value - found > promised / 10:
                if value - found > 0.75 * promised:
                    self._reach = min(10 * self._reach, _LONGEST)
                return trial, found
            if not cut:
                self._reach /= 4
        return None

    def _plan(self) -> tuple[Floats, float]:
        """Return the best step behind the planes and bounds, and its promised gain."""
        x, units, movable = self._x, self._units, self._movable
        gradient = units * self.model.gradient[movable]
        hessian = units[:, None] * self.model.hessian[movable][:, movable] * units
        lower, upper = self._problem.lower[movable], self._problem.upper[movable]
        axes = np.eye(len(x))
        normals = np.vstack([*(p.normal for p in self._planes), axes, -axes]) * units
        room = [plane.normal @ (plane.point - x) for plane in self._planes]
        lengths = np.linalg.norm(normals, axis=1)
        slack = np.maximum(np.r_[room, upper - x, x - lower] / lengths, 0)
        normals /= lengths[:, None]

        near, binding = slack < np.inf, np.zeros(len(slack), dtype=bool)
        for _ in range(2):
            touching = normals[binding & (slack < _INSET)]
            stiff = hessian + _STIFFNESS * touching.T @ touching
            values, vectors = np.linalg.eigh(stiff)
            root = vectors / np.sqrt(np.abs(values) + 1 / self._reach)
            step, binding[near] = _solve(gradient, root, normals[near], slack[near])
        edges = normals[: len(room)][binding[: len(room)]]
        self.held[movable] = np.any(np.abs(edges) > _INVOLVED, axis=0)
        return units * step, -float(step @ (gradient + hessian @ step / 2))

    def _add_plane(self, origin: Floats, ray: Floats, share: float) -> bool:
        """Measure the tangent plane where a ray leaves the support, if possible."""
        scaled = ray / self._units
        sides = null_space(scaled[None]).T
        gap = min(max((1 - share) / 10, _NARROWEST), _WIDEST)
        while True:
            offset = gap * max(self._length(origin - self._x), _NARROWEST)
            moves = offset * np.vstack([sides, -sides.sum(axis=0)]) * self._units
            shifts = np.zeros(len(moves))
            if len(sides):
                shifts[:] = [self._shift(origin + v, ray, share, gap) for v in moves]
            # On a single plane the shifts sum to 0, as the moves do. At a corner they
            # do not.
            size = np.abs(shifts).sum() + offset / self._length(ray)
            even = abs(shifts.sum()) <= _NEAR_MISS * size
            if even or gap < _ZOOM * _NARROWEST:
                break
            gap /= _ZOOM
        normal = scaled / (scaled @ scaled) - shifts[:-1] @ sides / offset
        if usable := bool(np.isfinite(normal).all()):
            self._planes.append(_Plane(origin + share * ray, normal / self._units))
        return usable

    def _shift(self, origin: Floats, ray: Floats, share: float, gap: float) -> float:
        """Return where a neighbouring ray leaves the support, relative to ``share``."""
        for width in gap * np.array([4, 60, 1000]):
            low, high = max(share - width, 0), share + width
            inner, outer = (self._value(origin + t * ray) for t in (low, high))
            if inner < outer == np.inf:
                return self._bisect(origin, ray, low, high)[0] - share
        return np.nan

    def _still_holds(self, plane: _Plane) -> bool:
        """Tell whether the support ends at a plane, if the point lies on it."""
        distance = _WIDEST * min(max(self._last_move, _NEAR_MISS), 1)
        length = np.linalg.norm(plane.normal * self._units)
        if plane.normal @ (plane.point - self._x) / length > distance / 2:
            return True
        outwards = plane.normal * self._units**2 / length
        return self._value(self._x + distance * outwards) == np.inf

    def _bisect(
        self, origin: Floats, ray: Floats, low: float, high: float
    ) -> tuple[float, float]:
        """Return the last share of a ray at which f is finite, and f there."""
        value = np.inf
        while high - low > _PRECISION:
            middle = (low + high) / 2
            if (found := self._value(origin + middle * ray)) < np.inf:
                low, value = middle, found
            else:
                high = middle
        return low, value

    def _move_to(self, x: Floats, value: float) -> None:
        """Move to ``x``, with derivatives extrapolated from just inside the support."""
        self._x = x = self._full(x)[self._movable]
        self._measure_units(np.inf)
        chords = self._recenter()
        noise = self.model.noise
        share = min(max(_INSET, _NOISE_INSET * noise**0.5), 1)
        inset, room = self._inwards(share), share * chords / 3
        # The differences keep to a box that is known to lie inside.
        lower, upper = self._full(inset - room), self._full(inset + room)
        boxed = replace(self._problem, lower=lower, upper=upper)
        differentiator = Differentiator(boxed, self._mapper)
        differentiator.accuracy = Accuracy.CENTRAL
        model = differentiator.expand(self._full(inset), self._value(inset))
        if not (model.finite and chords.all()):
            model = self.model
        elif is_coarse(self.model):  # the box may be too small to show it
            model = replace(model, noise=max(model.noise, noise / 2))
        self.model = model.moved(self._full(x), value)
        self._measure_units(np.where(chords > 0, chords, np.inf))

    def _measure_units(self, limits: Floats | float) -> None:
        model = self.model
        rates = np.abs(model.gradient) + np.sqrt(np.abs(np.diag(model.hessian)))
        largest = np.minimum(BLIND_STEP * np.maximum(np.abs(self._x), 1), limits)
        self._units = np.minimum(1 / rates[self._movable], largest)

    def _recenter(self) -> Floats:
        """Find a point well inside, about a unit away; return its room on each axis."""
        distance = self._length(self._center - self._x)
        center, chords = self._inwards(1 / max(distance, 1)), np.zeros(len(self._x))
        for axis in np.tile(np.diag(self._units), (2, 1)):
            ahead, behind = self._room(center, axis), self._room(center, -axis)
            center = center + (ahead + behind) / 2
            chords = np.where(axis, ahead - behind, chords)
        self._center = center
        return chords

    def _room(self, start: Floats, move: Floats) -> Floats:
        """Halve a move until it ends inside the support and the bounds."""
        for share in 0.5 ** np.arange(12):
            end = self._full(start + share * move)[self._movable]
            if self._value(end) < np.inf:
                return end - start
        return np.zeros(len(start))

    def _inwards(self, share: float) -> Floats:
        """Return a finite point at most this share of the way to the centre."""
        while share > _PRECISION:
            point = self._x + share * (self._center - self._x)
            if self._value(point) < np.inf:
                return point
            share /= 4
        return self._x

    def _length(self, step: Floats) -> float:
        return float(np.linalg.norm(step / self._units))

    def _value(self, x: Floats) -> float:
        return self._evaluate(self._full(x))

    def _full(self, x: Floats) -> Floats:
        full = self.model.x.copy()
        full[self._movable] = x
        return self._problem.clip(full)


def _solve(
    gradient: Floats, root: Floats, normals: Floats, slack: Floats
) -> tuple[Floats, Mask]:
    """Minimise g's + s'Bs/2 for Ns <= slack, where B⁻¹ = root root'.

    This is Lawson and Hanson's least-distance problem, whose dual is a non-negative
    least squares. The second result tells which constraints bind.
    """
    newton = -root @ (gradient @ root)
    excess = normals @ newton - slack
    if not np.any(excess > 0):
        return newton, np.zeros(len(slack), dtype=bool)
    size = np.linalg.norm(gradient @ root)
    system = np.vstack([-(normals @ root).T, excess / size])
    system /= np.linalg.norm(system, axis=0)
    target = np.eye(len(system))[-1]
    try:
        weights = nnls(system, target, maxiter=100 * len(slack))[0]
    except (RuntimeError, ValueError):  # planes that rounding cannot tell apart
        return np.zeros(len(gradient)), excess > 0
    residual = system @ weights - target
    return newton - size * root @ residual[:-1] / residual[-1], weights > 0
