"""The outer search, with a given number of nodes or with an automatic choice.

Stringer leaves the choice of the node count open. Here the count rises through
`node_counts`, and each fit starts from the last. It stops when two successive fits
differ by less than 0.01 in log-likelihood, and their estimates by less than 0.01 in the
norm that the information defines. The latter bounds the move of every estimate, on any
scale, by 1% of its standard error. The finer of the two fits is kept.
"""

from abc import abstractmethod
from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from skmix._engines.normal_effects.checks import CERTAIN_SD
from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.objective import LogLikelihood, require_finite
from skmix._engines.normal_effects.rules import (
    UNSETTLED_ROW,
    node_counts,
    warn_unless_settled,
)
from skmix._engines.normal_effects.settings import Settings
from skmix._solvers.quasi_newton import (
    Point,
    Search,
    ascend,
    maximize,
)
from skmix._utils.typing import Floats

# The 0.01 of both tests above.
SETTLED = 0.01
# Fits on the way up need only be a tenth as exact as the test that compares them.
STAGE_TOL = (SETTLED / 10) ** 2
# The limit on iterations for each of those fits.
_STAGE_ITER = 30
# Far from the maximum, accuracy is wasted. So until the Newton decrement is below
# _NEAR, a rule of more than _CHEAP_NODES is replaced by one of _APPROACH_POINTS.
_NEAR = 1.0
_CHEAP_NODES = 60
_APPROACH_POINTS = 7
# With fewer points than this, quadrature error alone can make a finite variance
# diverge, so a huge estimate proves nothing.
_TELLING_POINTS = 25
# With one node and up to this many parameters, the exact information costs about as
# much as a gradient, so Newton's method goes as far as this decrement.
_NEWTON_SIZE, _NEWTON_TOL = 40, 1e-3
# In scoring, nodes are added until the log-likelihood changes by less than this for
# each row.
_SETTLED_ROW = 1e-7


class NodeLikelihood(LogLikelihood):
    """A likelihood by a rule with ``n_points`` in each of some dimensions."""

    n_points: int
    has_cheap_information = True  # at one node

    @property
    @abstractmethod
    def rule_dimension(self) -> int:
        """The dimension of the rule."""

    @abstractmethod
    def rough_information(self, point: Point, n_points: int = 1) -> Floats:
        """Return a cheap guess at minus the Hessian, from at most ``n_points``."""


def settle_points(likelihood: NodeLikelihood, point: Point, n_rows: float) -> Point:
    """Add nodes until the log-likelihood at a point stops changing."""
    changes, first = [np.inf], likelihood.n_points
    for count in (k for k in node_counts(likelihood.rule_dimension) if k > first):
        likelihood.n_points = count
        coarse, point = point, likelihood.evaluate(point.x)
        changes.append(abs(point.value - coarse.value) / n_rows)
        if changes[-1] < _SETTLED_ROW and changes[-2] < UNSETTLED_ROW:
            break
    warn_unless_settled(changes[-1], likelihood.n_points)
    return point


_Likelihood = TypeVar("_Likelihood", bound=NodeLikelihood)


@dataclass(frozen=True)
class NodeSearchResult(Generic[_Likelihood]):
    """A local maximum, with the likelihood at the node count that found it."""

    maximum: LocalMaximum
    likelihood: _Likelihood
    enough_points: bool | None  # None if that was not judged


class NodeSearch(Generic[_Likelihood]):
    """The search from one start, with its budget of iterations."""

    def __init__(self, likelihood: _Likelihood, settings: Settings) -> None:
        self._likelihood, self._settings = likelihood, settings
        self._n_iter = 0

    def run(self, starts: list[Parts]) -> NodeSearchResult[_Likelihood]:
        """Search from the best start, to the nearest maximum."""
        likelihood, counts_to_try = self._likelihood, self._counts_to_try()
        point, information = self._approach(starts, counts_to_try[0])
        if self._settings.n_points is not None:
            return self._result(self._finish(point, information), None)
        if self._exact:
            return self._result(self._finish(point, information), True)

        search = self._ascend(point, information)
        for n_points in counts_to_try[1:]:
            coarse = LocalMaximum.of(likelihood, search)
            fewer, likelihood.n_points = likelihood.n_points, n_points
            if not np.isfinite((point := likelihood.evaluate(search.point.x)).value):
                likelihood.n_points = fewer
                break
            search = self._ascend(point, search.information)
            if self._has_run_off(search.point):
                return self._result(replace(search, n_iter=self._n_iter), False)
            last = self._exhausted or n_points == counts_to_try[-1]
            last |= self._is_lost(search)
            if self._agree(coarse, search) or last:
                search = self._finish(search.point, search.information)
                if self._agree(coarse, search) and self._confirm(search):
                    return self._result(search, True)
                if self._exhausted or last:
                    return self._result(search, None if self._exhausted else False)
        return self._result(self._finish(search.point, search.information), False)

    def _result(
        self, search: Search, enough_points: bool | None
    ) -> NodeSearchResult[_Likelihood]:
        found = LocalMaximum.of(self._likelihood, search)
        return NodeSearchResult(found, self._likelihood, enough_points)

    def _has_run_off(self, point: Point) -> bool:
        """Tell whether a variance is diverging, so that more nodes would be wasted."""
        likelihood = self._likelihood
        cholesky = likelihood.split(point.x)[1]
        binary = likelihood.response.distribution.is_binary_like
        costly = len(cholesky) > 1 and likelihood.n_points >= _TELLING_POINTS
        return binary and costly and bool(np.linalg.norm(cholesky) > CERTAIN_SD)

    def _is_lost(self, search: Search) -> bool:
        """Tell whether tails too heavy for any rule have stalled the search."""
        likelihood = self._likelihood
        values = likelihood.response.at(likelihood.split(search.point.x)[2]).values
        stalled = likelihood.n_points >= _TELLING_POINTS and not search.converged
        return stalled and values.get("df", np.inf) < 1

    def _agree(self, coarse: LocalMaximum, search: Search) -> bool:
        fine = LocalMaximum.of(self._likelihood, search)
        near = abs(fine.value - coarse.value) < SETTLED
        return near and fine.distance(coarse.parts) < SETTLED**2

    def _confirm(self, search: Search) -> bool:
        """Make any further test of the node count, once two counts agree."""
        return True

    def _approach(self, starts: list[Parts], n_points: int) -> tuple[Point, Floats]:
        """Get within a standard error or so of the maximum, at little cost."""
        likelihood = self._likelihood
        cheap = n_points**likelihood.rule_dimension <= _CHEAP_NODES
        coarse = min(n_points, _APPROACH_POINTS)
        likelihood.n_points = n_points if cheap or len(starts) > 1 else coarse
        point = require_finite(likelihood.start_at(starts))
        information = likelihood.rough_information(point)
        newton = likelihood.has_cheap_information and len(point.x) <= _NEWTON_SIZE
        if n_points == 1 and newton:
            search = self._ascend(point, information, _NEWTON_TOL, newton=True)
            return search.point, search.information
        search = self._ascend(point, information, _NEAR)
        point, information = search.point, search.information
        if search.n_iter > 2:
            # After a long move, the BFGS matrix reflects curvature far from here.
            information = likelihood.rough_information(point, _APPROACH_POINTS)
        if likelihood.n_points != n_points:
            search = self._ascend(point, information, _NEAR / 100)
            likelihood.n_points = n_points
            point, information = likelihood.evaluate(search.point.x), search.information
        return point, information

    def _counts_to_try(self) -> list[int]:
        if self._settings.n_points is not None:
            return [self._settings.n_points]
        if self._exact:
            return [1]
        counts_to_try = node_counts(self._likelihood.rule_dimension)
        # The coarsest rules mislead, and serve only where little else is affordable.
        first = min(max(len(counts_to_try) - 3, 0), 2)
        below_expected = bisect_right(counts_to_try, self._settings.expected_points) - 2
        return counts_to_try[max(first, below_expected) :]

    @property
    def _exact(self) -> bool:
        return self._likelihood.response.distribution.is_normal

    @property
    def _exhausted(self) -> bool:
        return self._n_iter >= self._settings.max_iter

    def _ascend(
        self,
        point: Point,
        information: Floats,
        tol: float = STAGE_TOL,
        *,
        newton: bool = False,
    ) -> Search:
        likelihood = self._likelihood
        for again in (True, False):
            budget = min(self._settings.max_iter - self._n_iter, _STAGE_ITER)
            search = ascend(
                likelihood,
                point,
                information,
                tol=tol,
                max_iter=budget,
                report=self._report,
                refresh=likelihood.rough_information if newton else None,
            )
            if not again or (point := likelihood.repivot(search.point)) is search.point:
                break
            information = likelihood.rough_information(point)
        return search

    def _finish(self, point: Point, information: Floats) -> Search:
        search = maximize(
            self._likelihood,
            point,
            information,
            tol=self._settings.tol,
            max_iter=self._settings.max_iter - self._n_iter,
            report=self._report,
        )
        return replace(search, n_iter=self._n_iter)

    def _report(self, point: Point, decrement: float) -> None:
        self._n_iter += 1
        if self._settings.verbose:
            print(
                f"iteration {self._n_iter:3d}  points {self._likelihood.n_points:3d}  "
                f"objective {point.value:.6f}  decrement {decrement:.2e}"
            )
