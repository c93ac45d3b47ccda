"""The approximate marginal log-likelihood as a function of one vector.

The vector holds the p coefficients, then the free entries of Λ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from skmix._typing import Floats
from skmix.optimize._quasi_newton import NEGLIGIBLE, Point, spectrum
from skmix.quadrature._blocks import Block, arrange
from skmix.quadrature._covariance import Structure
from skmix.quadrature._design import Design
from skmix.quadrature._gradient import block_gradient
from skmix.quadrature._louis import block_information
from skmix.quadrature._modes import Peak, find_peak
from skmix.quadrature._nodes import Expectations, Nodes, laplace
from skmix.quadrature._rule import ladder, product_rule

# The step for differencing the gradient, in standard errors, and its limit in the
# solver's units where the likelihood is flat.
_DIFFERENCE_STEP = 1e-5
_LONGEST_DIFFERENCE = 1e-4
# Louis's information is kept if differences along this many directions confirm it
# to this relative error, which is half as much in a standard error.
_N_PROBES = 2
_LOUIS_TOLERANCE = 3e-4
# Points in each dimension that make Louis's identity a usable guess.
_ROUGH_POINTS = 3
_ROUGH_NODES = 20_000

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Evaluation(Point):
    """A point, with what each block's groups looked like there."""

    n_points: int
    modes: list[Floats]
    integrals: list[Floats]


class Likelihood:
    """The penalised log-likelihood, with ``n_points`` nodes in each dimension.

    Each evaluation starts its search for the modes from those of the last one.
    """

    def __init__(
        self,
        design: Design,
        structure: Structure,
        n_points: int,
        mapper: Callable = map,
    ) -> None:
        self.structure, self.n_points = structure, n_points
        self.blocks, self.positions = arrange(design)
        self.penalty = design.penalty
        self._mapper = mapper
        self._modes = [
            np.zeros((structure.dimension, 1, len(block.counts)))
            for block in self.blocks
        ]

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients and Λ."""
        p = len(self.penalty)
        return x[:p], self.structure.factor(x[p:])

    def join(self, coefficients: Floats, factor: Floats) -> Floats:
        """Return the vector for the coefficients and Λ."""
        return np.concatenate([coefficients, factor[self.structure.entries]])

    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""

        def visit(block: Block, factor: Floats, peak: Peak) -> tuple[Floats, ...]:
            averages = integrate(block, factor, peak, self.n_points)
            gradient = block_gradient(block, factor, peak, averages)
            return peak.modes, averages.log_likelihood, self.join(*gradient)

        results = self.at_peaks(x, visit)
        if results is not None:
            modes, integrals, gradients = map(list, zip(*results, strict=True))
            p = len(self.penalty)
            shrinkage = self.penalty @ x[:p]
            value = sum(
                b.counts @ i for b, i in zip(self.blocks, integrals, strict=True)
            )
            value = float(value - 0.5 * shrinkage @ x[:p])
            gradient = np.sum(gradients, axis=0)
            gradient[:p] -= shrinkage
            if np.isfinite(value) and np.isfinite(gradient).all():
                self._modes = modes
                return Evaluation(x, value, gradient, self.n_points, modes, integrals)
        return Point(x, -np.inf, np.zeros(len(x)))

    def at_peaks(
        self, x: Floats, visit: Callable[[Block, Floats, Peak], _Result]
    ) -> list[_Result] | None:
        """Find each block's peaks and visit them; None if a search fails."""
        coefficients, factor = self.split(x)
        shared = factor[:, :, None]

        def task(block: Block, modes: Floats) -> _Result | None:
            # Overflow is part of the kernels' arithmetic; results are checked instead.
            with np.errstate(all="ignore"):
                peak = find_peak(block, coefficients, shared, modes)
                return None if peak is None else visit(block, shared, peak)

        results = list(self._mapper(task, self.blocks, self._modes))
        return None if any(result is None for result in results) else results

    def louis_information(self, point: Point, n_points: int) -> Floats:
        """Return the information by Louis's identity with ``n_points``."""
        rule = product_rule(n_points, self.structure.dimension)
        known = {}
        if isinstance(point, Evaluation):
            self._modes = point.modes
            if point.n_points == n_points:
                known = dict(zip(map(id, self.blocks), point.integrals, strict=True))

        def visit(block: Block, factor: Floats, peak: Peak) -> Floats:
            nodes = Nodes(block, factor, peak, rule)
            integrals = known[id(block)] if known else nodes.integrate().log_likelihood
            return block_information(nodes, integrals, self.structure)

        p = len(self.penalty)
        failed = [np.full((len(point.x),) * 2, np.nan)]
        information = np.sum(self.at_peaks(point.x, visit) or failed, axis=0)
        information[:p, :p] += self.penalty
        return information

    def rough_information(self, point: Point) -> Floats:
        """Return a cheap guess at the information."""
        affordable = ladder(self.structure.dimension, _ROUGH_NODES)[-1]
        return self.louis_information(point, min(_ROUGH_POINTS, affordable))

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian of the approximation itself.

        This differences the exact gradient, as Stringer does, along directions that
        Louis's information makes orthonormal. If the first few confirm that matrix,
        it is returned and the other directions are spared.
        """
        if self.n_points < _ROUGH_POINTS:
            louis = self.rough_information(point)
        else:
            louis = self.louis_information(point, self.n_points)
        if self.structure.kind == "none":
            return louis
        values, vectors = spectrum(louis)
        whitening = (vectors / np.sqrt(values)) @ vectors.T
        directions = whitening @ _probing_basis(len(louis), len(self.penalty))
        columns = np.empty_like(louis)
        for j, direction in enumerate(directions.T):
            if j == _N_PROBES and self.n_points >= _ROUGH_POINTS:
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
        """Move to a singular covariance if that costs nothing.

        Zero is always stationary in Λ, with curvature 2 ∂ℓ/∂Σ. So the search's test
        for upward curvature accepts the result only if ∂ℓ/∂Σ is negative
        semidefinite on the null space of Σ, and otherwise leaves along its top
        eigenvector.
        """
        coefficients, factor = self.split(point.x)
        for neighbour in self.structure.singular_neighbours(factor):
            x = self.join(coefficients, neighbour)
            trial = point if np.array_equal(x, point.x) else self.evaluate(x)
            if trial.value >= point.value - NEGLIGIBLE - point.noise:
                return trial
        return point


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
