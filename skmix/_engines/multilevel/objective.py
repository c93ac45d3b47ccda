"""The base class of the linear model's likelihood and Laplace's approximation.

Both have, for every factor, the *scores* a = Σ⁻¹û. Let T be the expected value of
sum(aaᵀ) over the factor's levels, which is the sum of the diagonal blocks of ZᵀV⁻¹Z. A
linear model's gradient in Σ is G = (sum(aaᵀ) - T) / 2. Its *average information*
between two changes E and F of Σ is (Ea)ᵀ ZᵀV⁻¹Z (Fa) / 2 (Gilmour, Thompson and
Cullis), which costs one more solve.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from skmix._engines.multilevel.elimination import Elimination, Inverse
from skmix._engines.multilevel.products import Blocks, RandomDesign
from skmix._engines.normal_effects.covariance import Covariance
from skmix._engines.normal_effects.objective import LogLikelihood
from skmix._engines.response import Response
from skmix._solvers.quasi_newton import Differentiable, Point, spectrum
from skmix._utils.typing import Floats

# The step for differencing an accurate gradient, in standard errors. Where the
# likelihood is flat, a standard error counts as at most _LONGEST in the solver's units.
_STEP, _LONGEST = 1e-6, 10.0


@dataclass(frozen=True)
class Evaluation(Point):
    """A point with a finite value, and the system behind it."""

    system: Elimination
    products: Blocks
    inverse: Inverse
    scale: float  # σ², or 1 for Laplace: the system is built from Σ / σ²
    scores: Floats  # a, (q,)
    squares: Floats  # sum(aaᵀ), block diagonal over the factors
    traces: Floats  # T, likewise
    slopes: Floats  # G, likewise
    error: float  # of the value, if more than ordinary rounding

    @property
    def noise(self) -> float:
        """The rounding error to expect in the value."""
        return max(super().noise, self.error)


class MultilevelObjective(LogLikelihood):
    """A log-likelihood over some coefficients, Λ and s."""

    # How many steps are worth taking with fresh average information, before BFGS.
    scoring_steps = 8

    def __init__(
        self,
        random: RandomDesign,
        structure: Covariance,
        response: Response,
        n_coefficients: int,
    ) -> None:
        self.random, self.layout, self.structure = random, random.layout, structure
        self.response, self.n_coefficients = response, n_coefficients
        stops = np.cumsum([d for d, _ in self.layout.shapes], dtype=int).tolist()
        self.spans = list(map(slice, [0, *stops], stops))
        self.value_error, self.step = 0.0, _STEP

    @abstractmethod
    def wide_effects(self, point: Evaluation, cholesky: Floats) -> Floats:
        """Return roughly the modes of the effects, (q,), under another Λ."""

    @abstractmethod
    def rebalanced(self, point: Evaluation) -> tuple[Floats, Floats]:
        """Return the coefficients and dispersion parameter for a fixed-point update."""

    def roots(self, cholesky: Floats) -> list[Floats]:
        """Return each factor's block of Λ."""
        return [cholesky[span, span] for span in self.spans]

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian, by differences of the gradient."""
        return self._differenced(point, slice(None))

    def outer(self, first: Floats, second: Floats) -> Floats:
        """Sum each factor's outer products over its levels and over c vectors."""
        total = np.zeros((self.structure.dimension,) * 2)
        parts = self.layout.split(first), self.layout.split(second)
        for span, left, right in zip(self.spans, *parts, strict=True):
            total[span, span] = (left @ right.transpose(0, 2, 1)).sum(axis=0)
        return total

    def apply(self, matrices: Floats, vector: Floats) -> Floats:
        """Apply block diagonal matrices, (c, d, d), to each level of a vector."""
        result = np.empty((len(matrices), self.layout.size))
        parts = self.layout.split(result), self.layout.split(vector[None])
        for span, out, part in zip(self.spans, *parts, strict=True):
            out[:] = matrices[:, span, span] @ part
        return result

    def precision_times(self, point: Evaluation, vectors: Floats) -> Floats:
        """Multiply some vectors, (c, q), by ZᵀV⁻¹Z."""
        spherical, _ = point.system.solve(point.products.times(self.layout, vectors))
        return point.system.scores(spherical) / point.scale

    def residual_precision(self, point: Evaluation, vectors: Floats) -> Floats:
        """Return the Gram matrix of some vectors under ZᵀV⁻¹Z, adjusted for β.

        The adjustment subtracts BᵀB from ZᵀV⁻¹Z, where B is `fixed_share`.
        """
        gram = self.precision_times(point, vectors) @ vectors.T
        taken = self.fixed_share(point) @ vectors.T
        return (gram + gram.T) / 2 - taken.T @ taken

    @abstractmethod
    def fixed_share(self, point: Evaluation) -> Floats:
        """Return RᵀXᵀV⁻¹Z, (p, q), where RRᵀ is the inverse of XᵀV⁻¹X + P."""

    def _differenced(self, point: Point, chosen: slice) -> Floats:
        rough = self.rough_information(point)
        return difference_information(self, point, rough, chosen, self.step)

    def cholesky_curvature(self, point: Evaluation) -> Floats:
        """Return the term of the Hessian in Λ that comes from the curvature of ΛΛᵀ.

        That term is linear in G. The absolute values of G's eigenvalues are used, so
        that the result is positive semidefinite.
        """
        rows, columns = self.structure.untied.entries
        size = np.abs(point.slopes)
        for block in self.structure.correlated:
            square = np.ix_(block, block)
            values, vectors = np.linalg.eigh(point.slopes[square])
            size[square] = vectors * np.abs(values) @ vectors.T
        curvature = 2 * size[rows[:, None], rows] * (columns[:, None] == columns)
        return self.structure.project(curvature, self.split(point.x)[1], 0)


def difference_information(
    objective: Differentiable, point: Point, rough: Floats, chosen: slice, step: float
) -> Floats:
    """Make some rows and columns of a rough information exact, by differences."""
    if not len(point.x[chosen]):
        return rough
    values, vectors = spectrum(rough[chosen, chosen])
    steps = step * np.minimum(values**-0.5, _LONGEST)
    changes = np.empty((len(point.x), len(steps)))
    for j, direction in enumerate(vectors.T):
        x = point.x.copy()
        x[chosen] += steps[j] * direction
        moved = objective.evaluate(x)
        if not np.isfinite(moved.value):
            return np.full_like(rough, np.nan)
        changes[:, j] = (point.gradient - moved.gradient) / steps[j]
    information, columns = rough.copy(), changes @ vectors.T
    columns[chosen] = (columns[chosen] + columns[chosen].T) / 2
    information[:, chosen], information[chosen] = columns, columns.T
    return information
