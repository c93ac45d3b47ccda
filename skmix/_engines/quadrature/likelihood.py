"""The approximate marginal log-likelihood as a function of one vector.

The vector holds the p coefficients, the free entries of Λ, and the parameter of any
dispersion.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from skmix._engines.covariance.boundary import settle_both
from skmix._engines.covariance.structure import CovarianceStructure, Parts, upper_factor
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.quadrature.blocks import Block, arrange
from skmix._engines.quadrature.gradient import block_gradient
from skmix._engines.quadrature.louis import block_information
from skmix._engines.quadrature.modes import Peak, find_peak
from skmix._engines.quadrature.nodes import Expectations, Nodes, laplace
from skmix._engines.quadrature.rule import node_counts, product_rule
from skmix._solvers.quasi_newton import Point, spectrum
from skmix._utils.typing import Floats

# The step for differencing the gradient, in standard errors, and its limit in the
# solver's units where the likelihood is flat.
_DIFFERENCE_STEP = 1e-5
_LONGEST_DIFFERENCE = 1e-4
# Louis's information is kept if differences along this many directions confirm it
# to this relative error, which is half as much in a standard error.
_N_PROBES = 2
_LOUIS_TOLERANCE = 3e-4
# Louis's identity needs this many points in each dimension to see any variance. As a
# guess it may use no more nodes than the second figure.
_LOUIS_POINTS = 3
_ROUGH_NODES = 400
# A prior of this SD on the predictor hardly shrinks a group's own regression. A share
# of it keeps the estimate from those regressions off the boundary.
_WIDE_SD, _LEAST_SHARE = 3.0, 1e-3

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Integrals:
    """One block at one point: its peaks, and what the rule made of them."""

    peak: Peak
    log_likelihood: Floats  # (g,)
    moments: Floats  # as in `Expectations`


@dataclass(frozen=True)
class Evaluation(Point):
    """A point with a finite value, and the integrals behind it."""

    n_points: int
    integrals: list[Integrals]


class Likelihood:
    """The penalised log-likelihood, with ``n_points`` nodes in each dimension.

    Each evaluation starts its search for the modes from those of the last one.
    """

    def __init__(
        self,
        arrays: QuadratureArrays,
        structure: CovarianceStructure,
        n_points: int,
        mapper: Callable = map,
    ) -> None:
        self.structure, self.n_points = structure, n_points
        self.blocks, self.positions = arrange(arrays)
        self.penalty, self.response = arrays.penalty, arrays.response
        self.squares_dispersion_param = arrays.response.may_vanish
        self._mapper = mapper
        self._modes = [
            np.zeros((structure.dimension, 1, len(block.counts)))
            for block in self.blocks
        ]

    @property
    def rule_dimension(self) -> int:
        """The dimension of the rule."""
        return self.structure.dimension

    def fork(self) -> Self:
        """Return a copy, without threads, whose evaluations leave these modes alone."""
        other = copy(self)
        other._mapper = map
        return other

    def split(self, x: Floats) -> Parts:
        """Return the coefficients, Λ and the dispersion parameter."""
        return self.structure.split(x, len(self.penalty))

    def join(
        self, coefficients: Floats, factor: Floats, dispersion_param: Floats
    ) -> Floats:
        """Return the vector for the coefficients, Λ and the dispersion parameter."""
        return self.structure.join(coefficients, factor, dispersion_param)

    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""
        coefficients, factor, dispersion_param = self.split(x)
        shared = factor[:, :, None]

        def visit(
            block: Block, modes: Floats
        ) -> tuple[Integrals, float, Floats] | None:
            peak = find_peak(block, coefficients, shared, modes)
            if peak is None:
                return None
            averages = integrate(block, shared, peak, self.n_points)
            return (
                Integrals(
                    peak.without_rows(), averages.log_likelihood, averages.moments
                ),
                float(block.counts @ averages.log_likelihood),
                self.join(*block_gradient(block, shared, peak, averages)),
            )

        results = [
            r for r in self._map(visit, self._modes, dispersion_param) if r is not None
        ]
        if len(results) == len(self.blocks):
            integrals, values, gradients = zip(*results, strict=True)
            shrinkage = self.penalty @ coefficients
            value = sum(values) - 0.5 * float(shrinkage @ coefficients)
            gradient = sum(gradients[1:], gradients[0])
            gradient[: len(shrinkage)] -= shrinkage
            if np.isfinite(value + gradient.sum()):
                self._modes = [block.peak.modes for block in integrals]
                return Evaluation(x, value, gradient, self.n_points, list(integrals))
        return Point(x, -np.inf, np.zeros(len(x)))

    def revisit(
        self, point: Evaluation, visit: Callable[[Block, Floats, Integrals], _Result]
    ) -> list[_Result]:
        """Call ``visit`` with each block, Λ and the block's integrals at a point."""
        coefficients, factor, dispersion_param = self.split(point.x)
        shared = factor[:, :, None]

        def restore(block: Block, seen: Integrals) -> _Result:
            peak = seen.peak.with_rows(block, coefficients, shared)
            return visit(block, shared, replace(seen, peak=peak))

        return self._map(restore, point.integrals, dispersion_param)

    def _map(
        self,
        task: Callable[[Block, Any], _Result],
        items: list,
        dispersion_param: Floats,
    ) -> list[_Result]:
        blocks = self.blocks
        if len(dispersion_param):
            blocks = [replace(b, kernel=b.kernel.at(dispersion_param)) for b in blocks]
        # Overflow is part of the kernels' arithmetic; results are checked instead.
        quiet = np.errstate(all="ignore")(task)
        return list(self._mapper(quiet, blocks, items))

    def louis_information(self, point: Point, n_points: int) -> Floats:
        """Return the information by Louis's identity with ``n_points``."""
        if not isinstance(point, Evaluation):
            return np.full((len(point.x),) * 2, np.nan)
        rule = product_rule(n_points, self.structure.dimension)

        def visit(block: Block, factor: Floats, seen: Integrals) -> Floats:
            nodes = Nodes(block, factor, seen.peak, rule)
            known = seen if n_points == point.n_points else nodes.integrate()
            return block_information(nodes, known.log_likelihood, self.structure)

        p = len(self.penalty)
        information = np.sum(self.revisit(point, visit), axis=0)
        information[:p, :p] += self.penalty
        return information

    def rough_information(self, point: Point, n_points: int = _LOUIS_POINTS) -> Floats:
        """Return a cheap guess at the information, from at most ``n_points``."""
        dimension = self.structure.dimension
        fewest = min(_LOUIS_POINTS, node_counts(dimension)[-1])
        affordable = min(n_points, node_counts(dimension, _ROUGH_NODES)[-1])
        return self.louis_information(point, max(fewest, affordable))

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian of the approximation itself.

        This differences the exact gradient, as Stringer does, along directions that
        Louis's information makes orthonormal. If the first few confirm that matrix,
        it is returned and the other directions are spared.
        """
        if not self.structure.blocks:
            return self.louis_information(point, 1)
        if self.n_points < _LOUIS_POINTS:
            louis = self.rough_information(point)
        else:
            louis = self.louis_information(point, self.n_points)
        values, vectors = spectrum(louis)
        whitening = (vectors / np.sqrt(values)) @ vectors.T
        directions = whitening @ _probing_basis(len(louis), len(self.penalty))
        if self.n_points < _LOUIS_POINTS:
            # Unmixed, a flat direction cannot swamp the steps along the others.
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

    def settle(self, point: Point) -> Point:
        """Move to a singular covariance, or a dispersion of 0, if it is a maximum."""
        return settle_both(self, point)

    def group_curvatures(self, point: Point) -> tuple[Floats, Floats]:
        """Return each distinct group's ZᵀWZ at its mode, (d, d, g), and its count."""
        assert isinstance(point, Evaluation)
        curvatures = [-block.peak.curvature for block in point.integrals]
        counts = [block.counts for block in self.blocks]
        return np.concatenate(curvatures, axis=2), np.concatenate(counts)

    def regression_estimate(self, parts: Parts, gram: Floats) -> Parts:
        """Estimate Σ from the groups' own regressions, which a wide prior steadies."""
        coefficients, _, dispersion_param = parts
        values, vectors = spectrum(gram)
        root = _WIDE_SD * vectors / np.sqrt(values)

        def visit(block: Block, modes: Floats) -> Floats:
            peak = find_peak(block, coefficients, root[:, :, None], 0 * modes)
            effects = root @ (0 * modes if peak is None else peak.modes)[:, 0]
            return effects * block.counts @ effects.T

        total = sum(block.counts.sum() for block in self.blocks)
        moments = sum(self._map(visit, self._modes, dispersion_param)) / total
        return (
            coefficients,
            upper_factor(moments + _LEAST_SHARE * root @ root.T),
            dispersion_param,
        )


def integrate(block: Block, factor: Floats, peak: Peak, n_points: int) -> Expectations:
    """Integrate over each group's effect with ``n_points`` in each dimension."""
    if n_points == 1:
        return laplace(peak)
    return Nodes(block, factor, peak, product_rule(n_points, len(factor))).integrate()


def _probing_basis(size: int, n_coefficients: int) -> Floats:
    """Return an orthonormal basis that begins with two generic directions.

    The first moves Λ alone, where the nodes' movement matters most.
    """
    generic = 1.5 + np.cos(np.arange(1, size + 1) ** 2)
    probes = [generic * (np.arange(size) >= n_coefficients), generic[::-1]]
    return np.linalg.qr(np.column_stack(probes), mode="complete")[0]
