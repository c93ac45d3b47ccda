"""An estimate on the edge of its support, as for Uniform(a, b).

The cost is infinite beyond such an edge, and still falling at it. Each flat edge
n'x = c through the estimate is found by bisection, and n'x replaces one coordinate,
so that the search meets the edge as an ordinary bound.
"""

from dataclasses import dataclass

import numpy as np

from skmix._solvers.line_search import bisect
from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import EPS
from skmix._solvers.rvm.surface import FunctionSurface
from skmix._utils.typing import Floats

# Edges are looked for if one is this near, relative to the estimate.
_SCREEN = 1e-4
# The rest are in the parameters' scales. An edge this near touches the estimate.
_TOUCHING = 1e-2
# How far inside the support the search for edges starts, and the spacing of the points
# from which an edge's normal is found.
_INSIDE, _APART = 0.25, 1e-3
# An edge is flat if it stays this near its plane, at each of these distances.
_FLAT, _DISTANCES = 1e-6, (0.1, -0.1, 3.0, -3.0)
_MAX_HALVINGS = 200


@dataclass(frozen=True)
class _InCoordinates:
    """A problem's cost and derivatives at the point ``matrix @ y``."""

    problem: Problem
    matrix: Floats

    def value(self, y: Floats) -> float:
        x = self.matrix @ y
        inside = np.array_equal(x, self.problem.clip(x))
        return self.problem.value(x) if inside else np.inf

    def gradient(self, y: Floats) -> Floats:
        return self.problem.gradient(self.problem.clip(self.matrix @ y)) @ self.matrix

    def hessian(self, y: Floats) -> Floats:
        hessian = self.problem.hessian(self.problem.clip(self.matrix @ y))
        return self.matrix.T @ hessian @ self.matrix


@np.errstate(all="ignore")
def bound_support(problem: Problem, x: Floats) -> tuple[Problem, Floats, Floats] | None:
    """Return a problem in y with edges as bounds, its estimate, and A in x = Ay.

    The result is None if no edge touches ``x``.
    """
    sizes = np.where(x, np.abs(x), 1)
    if not _blocked(problem, x, _SCREEN * sizes).any() or problem.value(x) == np.inf:
        return None
    inner, scales = _step_inside(problem, x)
    if np.array_equal(inner, x):
        return None
    rows, lower, upper = np.eye(len(x)), problem.lower.copy(), problem.upper.copy()
    kept = np.zeros(len(x), dtype=bool)
    edges = _flat_edges(problem, x, inner, scales)
    for normal, point in sorted(edges, key=lambda edge: np.count_nonzero(edge[0])):
        # An edge that was already made a bound has no part in the other coordinates.
        shares = np.where(kept, 0, np.abs(np.linalg.solve(rows.T, normal) * scales))
        if shares.max() < _APART * np.abs(normal * scales).max():
            continue
        pivot = shares.argmax()
        kept[pivot], rows[pivot] = True, normal / np.abs(normal[pivot])
        level = rows[pivot] @ point
        if np.count_nonzero(normal) > 1:  # stay clear of the plane's own error
            level -= np.abs(rows[pivot]) @ (_FLAT * scales + 8 * EPS * np.abs(x))
            lower[pivot], upper[pivot] = -np.inf, level
        else:
            rows[pivot, pivot] = 1
            (upper if normal[pivot] > 0 else lower)[pivot] = point[pivot]
    view = _InCoordinates(problem, np.linalg.inv(rows))
    jac, hess = problem.jac and view.gradient, problem.hess and view.hessian
    bounded = Problem(view.value, jac, hess, (), 1.0, lower, upper)
    y = bounded.clip(rows @ x)
    if bounded.value(y) == np.inf or _blocked(bounded, y, _FLAT * scales).any():
        y = bounded.clip(y + _APART * (rows @ inner - y))  # off an edge that is curved
    return bounded, y, view.matrix


def _blocked(problem: Problem, x: Floats, lengths: Floats) -> Floats:
    """Return 1 where a step makes the cost infinite; rows are up and down steps."""
    steps = np.diag(lengths)
    costs = [[problem.value(problem.clip(y)) for y in x + s * steps] for s in (1, -1)]
    return np.isinf(costs).astype(float)


def _step_inside(problem: Problem, x: Floats) -> tuple[Floats, Floats]:
    """Return a point clear of the edges that touch ``x``, and the scales there."""
    surface, x = FunctionSurface(problem), x.copy()
    scales = np.ones(len(x))
    # In a corner, one parameter must move before another can.
    for j in [*range(len(x))] * 3:
        scales[j] = surface.scale(x, problem.value(x), j)
        move = np.eye(len(x))[j] * scales[j]
        up, down = (
            problem.value(problem.clip(x + side * _TOUCHING * move)) == np.inf
            for side in (1, -1)
        )
        moved = problem.clip(x + (down - up) * _INSIDE * move)
        x = moved if problem.value(moved) < np.inf else x
    return x, scales


def _flat_edges(
    problem: Problem, x: Floats, inner: Floats, scales: Floats
) -> list[tuple[Floats, Floats]]:
    """Return the outward normal and a point of each flat edge that touches ``x``."""
    edges, moves = [], np.diag(scales * (problem.lower < problem.upper))
    for side, j in np.argwhere(_blocked(problem, inner, 4 * scales)):
        outward = (1 - 2 * side) * moves[j]
        point = _last_finite(problem, inner, 4 * outward)
        normal, alongs = np.zeros(len(x)), []
        normal[j] = 1 / outward[j]
        for k in np.flatnonzero(np.diag(moves) * (np.arange(len(x)) != j)):
            step = moves[k] * (_APART if inner[k] < problem.upper[k] else -_APART)
            start = problem.clip(inner + step)
            shift = _last_finite(problem, start, 8 * outward) - point
            normal[k] = -normal[j] * shift[j] / shift[k]
            alongs.append(shift / _APART)
        touching = abs(normal @ (point - x)) < _TOUCHING
        tests = [point + far * along for along in alongs for far in _DISTANCES]
        if touching and all(_on_edge(problem, y, outward) for y in tests):
            edges.append((normal, point))
    return edges


def _on_edge(problem: Problem, y: Floats, outward: Floats) -> bool:
    """Tell whether a point of an edge's plane is neither short of it nor beyond it."""

    def finite(x: Floats) -> bool:
        return np.array_equal(x, problem.clip(x)) and problem.value(x) < np.inf

    if finite(y + _FLAT * outward):
        return False
    # If another edge is in the way, the cost is infinite well inside this one too.
    return finite(y - _FLAT * outward) or not finite(y - _APART * outward)


def _last_finite(problem: Problem, x: Floats, step: Floats) -> Floats:
    """Return the last point of finite cost on the way from ``x`` by ``step``."""
    outer = problem.clip(x + step)
    return bisect(lambda y: problem.value(y) < np.inf, x, outer, _MAX_HALVINGS)[0]
