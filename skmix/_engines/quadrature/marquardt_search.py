"""The outer search by a user's `MarquardtLevenberg`, on the exact gradient."""

from dataclasses import dataclass

import numpy as np

from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.node_search import NodeSearch
from skmix._engines.normal_effects.objective import require_finite
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._solvers.marquardt.descent import Descent, Iterate, Status
from skmix._solvers.problem import Problem
from skmix._solvers.quasi_newton import Point, Search, positive_definite
from skmix._utils.typing import Floats
from skmix._utils.workers import Workers

# The optimizer is restarted, up to _MAX_RESTARTS times, if the test of the boundary
# reorders the effects or raises the log-likelihood by _GAIN.
_GAIN, _MAX_RESTARTS = 1e-4, 10


@dataclass(frozen=True)
class _Pure:
    """A likelihood without state, so that calls in any order or process agree."""

    likelihood: Likelihood

    def value(self, x: Floats) -> float:
        return self.likelihood.fork().evaluate(x).value

    def gradient(self, x: Floats) -> Floats:
        point = self.likelihood.fork().evaluate(x)
        return point.gradient if np.isfinite(point.value) else np.full(len(x), np.nan)


class MarquardtSearch(NodeSearch[Likelihood]):
    """A `NodeSearch` that runs the optimizer, with its own limits, at each count."""

    _converged = False
    _reached: Point | None = None

    @property
    def _exhausted(self) -> bool:
        return self._n_iter > 0 and not self._converged

    def _approach(self, starts: list[Parts], n_points: int) -> tuple[Point, Floats]:
        self._likelihood.n_points = n_points
        return require_finite(self._likelihood.start_at(starts)), np.empty((0, 0))

    def _ascend(
        self,
        point: Point,
        information: Floats,
        tol: float = 0.0,
        *,
        newton: bool = False,
    ) -> Search:
        assert self._settings.marquardt is not None
        likelihood, (tolerances, n_jobs) = self._likelihood, self._settings.marquardt
        pure, far = _Pure(likelihood.fork()), np.full(len(point.x), np.inf)
        problem = Problem(pure.value, pure.gradient, None, (), -1.0, -far, far)
        with Workers(problem, n_jobs) as workers:
            outcome = Descent(problem, tolerances, workers.map, self._watch).run(
                point.x
            )
        # A singular Hessian counts as converged; the diagnostics report flat
        # directions.
        self._converged = outcome.status in (Status.CONVERGED, Status.SINGULAR)
        self._reached = point = likelihood.evaluate(outcome.path[-1].x)
        curvature = outcome.curvature
        information = curvature.model.hessian if curvature else np.eye(len(far))
        return self._search(point, information)

    def _finish(self, point: Point, information: Floats) -> Search:
        likelihood = self._likelihood
        for _ in range(_MAX_RESTARTS):
            if point is not self._reached:
                point = self._ascend(point, information).point
            reached, structure = point.value, likelihood.structure
            point = likelihood.settle(point)
            if likelihood.structure == structure and point.value < reached + _GAIN:
                break
        else:
            self._converged = False
        return self._search(point, likelihood.information(point))

    def _search(self, point: Point, information: Floats) -> Search:
        step = np.linalg.solve(positive_definite(information), point.gradient)
        decrement = float(step @ point.gradient)
        return Search(point, information, decrement, self._n_iter, self._converged)

    def _watch(self, path: list[Iterate]) -> bool:
        last = path[-1]
        if len(path) > 1:
            self._report(Point(last.x, -last.value, last.x), last.rdm * len(last.x))
        return False
