"""The search by nested quadrature, its node counts, and its profiles."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from skmix._engines.multilevel.local_search import as_maximum, screen_starts
from skmix._engines.multilevel.nested_likelihood import NestedLikelihood
from skmix._engines.multilevel.record import MultilevelSurface
from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.maxima import distinct
from skmix._engines.normal_effects.node_search import (
    SETTLED,
    STAGE_TOL,
    NodeSearch,
    NodeSearchResult,
)
from skmix._engines.normal_effects.objective import LogLikelihood
from skmix._engines.normal_effects.rules import node_counts
from skmix._engines.normal_effects.settings import Settings
from skmix._solvers.quasi_newton import Point, Search
from skmix._utils.typing import Floats

# The innermost node count from which `settle_nodes` starts, if it is to choose one.
_FIRST_POINTS = 7
# Nodes are added until the log-likelihood changes by less than this for each row.
_SETTLED_ROW = 1e-6


class _NestedSearch(NodeSearch[NestedLikelihood]):
    """A search that also adds outer nodes whenever its current point needs them."""

    outer_settled = True

    def _ascend(
        self,
        point: Point,
        information: Floats,
        tol: float = STAGE_TOL,
        *,
        newton: bool = False,
    ) -> Search:
        likelihood = self._likelihood
        while True:
            search, before = (
                super()._ascend(point, information, tol),
                likelihood.outer_points,
            )
            point, self.outer_settled = likelihood.calibrate(
                search.point, search.information
            )
            information = search.information
            if likelihood.outer_points == before:
                return replace(search, point=point)

    def _confirm(self, search: Search) -> bool:
        return self._likelihood.confirms(search.point.x, search.information)

    def _finish(self, point: Point, information: Floats) -> Search:
        if self._settings.n_points is not None:
            search = self._ascend(point, information)
            point, information = search.point, search.information
        return super()._finish(point, information)


def search_nested(
    likelihood: NestedLikelihood, settings: Settings, starts: list[Parts]
) -> list[NodeSearchResult[NestedLikelihood]]:
    """Return the highest local maximum, and then the others that were met."""

    def run(
        own: NestedLikelihood, starts: list[Parts]
    ) -> NodeSearchResult[NestedLikelihood]:
        result = (searcher := _NestedSearch(own, settings)).run(starts)
        return (
            result if searcher.outer_settled else replace(result, enough_points=False)
        )

    results = [first := run(likelihood, starts)]
    if first.maximum.search.n_iter < settings.max_iter:
        near = as_maximum(likelihood.laplace, first.maximum.search.point.x)
        others = screen_starts(likelihood.laplace, near, exact=False) if near else []
        results += [run(copy(likelihood), [start]) for start in others]
    return [results[k] for k in distinct([result.maximum for result in results])]


def settle_nodes(
    likelihood: NestedLikelihood, x: Floats, *, inner: bool
) -> tuple[Point, float]:
    """Add outer nodes, and if asked ``inner`` ones, until the log-likelihood settles.

    Return the point, and the last inner change in log-likelihood for each row.
    """
    if inner:
        likelihood.n_points = max(likelihood.n_points, _FIRST_POINTS)
    point, _ = likelihood.calibrate(likelihood.evaluate(x), None)
    n_rows, change = likelihood.laplace.arrays.weights.sum(), 0.0
    finer = [k for k in node_counts(1) if inner and k > likelihood.n_points]
    for likelihood.n_points in finer:
        coarse, point = point, likelihood.evaluate(x)
        if (change := abs(point.value - coarse.value) / n_rows) < _SETTLED_ROW:
            break
    return point, change


class NestedSurface(MultilevelSurface):
    """Minus the nested log-likelihood, for profiling; its node counts can be raised."""

    def __init__(
        self, nested: NestedLikelihood, fit: Floats, *, automatic: bool
    ) -> None:
        self._laplace = nested.laplace
        super().__init__(nested.laplace, fit)
        self._objective, self._automatic = nested, automatic

    def refined(self, best: Floats, ends: Sequence[Floats]) -> Self | None:
        """Return a surface with more nodes, or None if these are enough.

        The test is made at the interval end with the largest variances.
        """
        coarse, fine = self.fork(), self.fork()
        nested = fine._objective
        assert isinstance(nested, NestedLikelihood)
        widest = max([best, *ends], key=lambda x: np.linalg.norm(nested.split(x)[1]))
        nested.calibrate(nested.evaluate(widest), None)
        if self._automatic:
            finer = (k for k in node_counts(1) if k > nested.n_points)
            nested.n_points = next(finer, nested.n_points)
        fine._last = fine._model = None
        errors = [fine.value(x) - coarse.value(x) for x in (best, widest)]
        return fine if abs(errors[1] - errors[0]) > SETTLED else None

    def _screening(self) -> LogLikelihood:
        return copy(self._laplace)
