"""The approximate marginal log-likelihood as a function of one vector.

The vector holds the p coefficients, the coordinates of Λ, and s.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from skmix._engines.normal_effects.covariance import (
    Covariance,
    Parts,
    upper_factor,
)
from skmix._engines.normal_effects.maxima import LEAST_SHARE, WIDE_SD
from skmix._engines.normal_effects.node_search import NodeLikelihood
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.rules import node_counts
from skmix._engines.quadrature import passes
from skmix._engines.quadrature.arrangement import Arrangement, arrange
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.passes import Integrals
from skmix._solvers.quasi_newton import Point, spectrum
from skmix._utils.shards import Shards
from skmix._utils.typing import Floats

# The step for differencing the gradient, in standard errors, and its limit in the
# solver's units where the likelihood is flat.
_DIFFERENCE_STEP = 1e-5
_LONGEST_DIFFERENCE = 1e-4
# Louis's information is kept if differences along this many directions confirm it
# to this relative error, which is half as much in a standard error.
_N_PROBES = 2
_LOUIS_TOLERANCE = 3e-4
# The fewest points in each dimension with which Louis's identity can estimate the
# variance of the scores.
_LOUIS_POINTS = 3
# The limit on nodes for a rough information, unless _LOUIS_POINTS needs more.
_ROUGH_NODES = 400

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Evaluation(Point):
    """A point with a finite value, and the integrals behind it."""

    n_points: int
    integrals: Shards[list[Any]]


class Likelihood(NodeLikelihood):
    """The penalised log-likelihood, with ``n_points`` nodes in each dimension.

    Each evaluation starts its search for the modes from those of the last one.
    """

    def __init__(
        self,
        arrays: ScaledRows,
        structure: Covariance,
        n_points: int,
        mapper: Callable = map,
        arrange: Callable[[ScaledRows], Arrangement] = arrange,
    ) -> None:
        self.structure, self.n_points = structure, n_points
        self.shards = arrays.shards.keep(arrange)
        self.penalty, self.response = arrays.penalty, arrays.response
        self.n_coefficients, self._mapper = len(arrays.penalty), mapper
        self._last: Shards[Any] = self.shards.keep(lambda _: None)
        self._laplace: tuple[Point, Floats] | None = None  # the last information

    @property
    def rule_dimension(self) -> int:
        """The dimension of the rule."""
        return self.structure.dimension

    def fork(self) -> Self:
        """Return a copy without threads, which keeps its own stored modes."""
        other = copy(self)
        other._mapper = map
        return other

    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""
        parts = self.split(x)
        task = partial(passes.integrate, parts, self.structure, self.n_points)
        each_block = partial(passes.over_blocks, task, parts, self._mapper)
        integrals = self.shards.keep(each_block, self._last)
        sums = np.asarray(sum(integrals.gather(passes.add_up)))
        if not np.isfinite(sums).all():
            return Point(x, -np.inf, np.zeros(len(x)))
        self._last, shrinkage = integrals, self.penalty @ parts[0]
        value, gradient = float(sums[0] - shrinkage @ parts[0] / 2), sums[1:]
        gradient[: len(shrinkage)] -= shrinkage
        return Evaluation(x, value, gradient, self.n_points, integrals)

    def revisit(
        self,
        point: Evaluation,
        visit: Callable[[Block, Floats, Integrals], Any],
        finish: Callable[[Arrangement, list], _Result],
    ) -> list[_Result]:
        """Call ``visit`` on each block at a point, and ``finish`` on each shard's list.

        ``visit`` receives the block, Λ and the block's integrals.
        """
        parts, mapper = self.split(point.x), self._mapper
        task = partial(passes.restore, visit, parts)

        def run(shard: Arrangement, integrals: list[Integrals]) -> _Result:
            return finish(
                shard, passes.over_blocks(task, parts, mapper, shard, integrals)
            )

        return self.shards.gather(run, point.integrals)

    def _summed_information(
        self, point: Point, visit: Callable[[Block, Floats, Integrals], Floats]
    ) -> Floats:
        if not isinstance(point, Evaluation):
            return np.full((len(point.x),) * 2, np.nan)
        p, parts = len(self.penalty), self.revisit(point, visit, lambda _, a: sum(a))
        information = np.sum(parts, axis=0)
        information[:p, :p] += self.penalty
        return self.structure.project(information, self.split(point.x)[1], p)

    def louis_information(self, point: Point, n_points: int) -> Floats:
        """Return the information by Louis's identity with ``n_points``."""
        same_rule = isinstance(point, Evaluation) and point.n_points == n_points
        visit = partial(
            passes.louis_information, self.structure.untied, n_points, same_rule
        )
        return self._summed_information(point, visit)

    def laplace_information(self, point: Point) -> Floats:
        """Return minus the Hessian of Laplace's approximation."""
        if self._laplace is None or self._laplace[0] is not point:
            visit = partial(passes.exact_information, self.structure.untied)
            self._laplace = point, self._summed_information(point, visit)
        return self._laplace[1]

    def rough_information(self, point: Point, n_points: int = _LOUIS_POINTS) -> Floats:
        """Return a cheap guess at the information, from at most ``n_points``."""
        # For counts, Laplace's own is a better guess than Louis's from so few nodes.
        counts = self.response.distribution.is_count
        if self.n_points == 1 or (counts and n_points == _LOUIS_POINTS):
            return self.laplace_information(point)
        dimension = self.structure.dimension
        fewest = min(_LOUIS_POINTS, node_counts(dimension)[-1])
        affordable = min(n_points, node_counts(dimension, _ROUGH_NODES)[-1])
        return self.louis_information(point, max(fewest, affordable))

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian of the approximation itself.

        Beyond one node this differences the exact gradient, as Stringer does, along
        directions that Louis's information makes orthonormal. If the first few confirm
        that matrix, it is returned and the other directions are spared.
        """
        if not self.structure.blocks:
            return self.louis_information(point, 1)
        if self.n_points == 1 and not self.structure.tied:
            return self.laplace_information(point)
        if self.n_points < _LOUIS_POINTS:
            louis = self.rough_information(point)
        else:
            louis = self.louis_information(point, self.n_points)
        values, vectors = spectrum(louis)
        whitening = (vectors / np.sqrt(values)) @ vectors.T
        directions = whitening @ _probing_basis(len(louis), len(self.penalty))
        if self.n_points < _LOUIS_POINTS:
            # Use the eigenvectors themselves. In a mixture of them, a flat direction
            # would dominate the step.
            directions = vectors / np.sqrt(values)
        columns = np.empty_like(louis)
        for j, direction in enumerate(directions.T):
            if j == _N_PROBES and self.n_points >= _LOUIS_POINTS:
                error = whitening @ (columns[:, :j] - louis @ directions[:, :j])
                # A generic unit vector sees 1 / sqrt(size) of an error's norm.
                if np.linalg.norm(error) * np.sqrt(len(louis) / j) < _LOUIS_TOLERANCE:
                    return louis
            step = min(_DIFFERENCE_STEP, _LONGEST_DIFFERENCE / np.abs(direction).max())
            moved = self.evaluate(point.x + step * direction)
            columns[:, j] = (point.gradient - moved.gradient) / step
            if not np.isfinite(moved.value):
                return np.full_like(louis, np.nan)
        information = np.linalg.solve(directions.T, columns.T)
        return (information + information.T) / 2

    def group_curvatures(self, point: Point) -> tuple[Floats, Floats]:
        """Return each distinct group's ZᵀWZ at its mode, (d, d, g), and its count."""
        assert isinstance(point, Evaluation)
        parts = self.shards.gather(passes.curvatures, point.integrals)
        curvatures, counts = zip(*parts, strict=True)
        return np.concatenate(curvatures, axis=2), np.concatenate(counts)

    def regression_estimate(self, parts: Parts, gram: Floats) -> Parts:
        """Estimate Σ from the groups' own regressions, regularised by a wide prior."""
        coefficients, _, family_params = parts
        values, vectors = spectrum(gram)
        root = WIDE_SD * vectors / np.sqrt(values)
        task = partial(passes.squared_modes, coefficients, root)
        each_block = partial(passes.over_blocks, task, parts, self._mapper)
        sums = np.sum(
            np.concatenate(self.shards.gather(each_block, self._last)), axis=0
        )
        moments = sums[1:, 1:] / sums[0, 0]
        return (
            coefficients,
            upper_factor(moments + LEAST_SHARE * root @ root.T),
            family_params,
        )


def _probing_basis(size: int, n_coefficients: int) -> Floats:
    """Return an orthonormal basis that begins with two generic directions.

    The first moves Λ alone, where the nodes' movement matters most.
    """
    generic = 1.5 + np.cos(np.arange(1, size + 1) ** 2)
    probes = [generic * (np.arange(size) >= n_coefficients), generic[::-1]]
    return np.linalg.qr(np.column_stack(probes), mode="complete")[0]
