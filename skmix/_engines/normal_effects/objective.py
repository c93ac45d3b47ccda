"""A log-likelihood over the coefficients, Λ and s, which knows its own boundary.

A singular Σ = ΛΛᵀ is a local maximum of the log-likelihood ℓ only if G = ∂ℓ/∂Σ is
negative semidefinite on Σ's null space. The gradient in Λ is 2GΛ, which is 0 there
whatever G is, and the curvature in Λ can understate G by any factor. So G itself is
tested. If the test fails, Σ grows along the eigenvector of G's largest eigenvalue.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.response import Response
from skmix._solvers.line_search import backtrack
from skmix._solvers.quasi_newton import NEGLIGIBLE, Point
from skmix._utils.typing import Floats

# G is read from the gradient 2GΛ with the zero pivots of Λ set to this value, which in
# the solver's units is too small to change G.
_PROBE = 1e-6


class LogLikelihood(ABC):
    """A function of the solver's vector, whose entries are all of order 1."""

    structure: Covariance  # a search may replace it to reorder the effects
    response: Response
    n_coefficients: int

    @abstractmethod
    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""

    @abstractmethod
    def rough_information(self, point: Point) -> Floats:
        """Return a cheap guess at minus the Hessian."""

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian, as exactly as it is known."""
        return self.rough_information(point)

    def split(self, x: Floats) -> Parts:
        """Return the coefficients, Λ and s."""
        return self.structure.split(x, self.n_coefficients)

    def start_at(self, starts: Sequence[Parts]) -> Point:
        """Order the effects to suit the last of some starts, and return the highest."""
        self.structure = self.structure.pivoted(starts[-1][1] @ starts[-1][1].T)
        points = (self.evaluate(self.structure.express(start)) for start in starts)
        return max(points, key=lambda point: point.value)

    def settle(self, point: Point) -> Point:
        """Move to the family's limits, and to a singular Σ, where those are maxima."""
        for k in np.flatnonzero(self.response.near_limits(self.split(point.x)[2])):
            *others, family_params = self.split(point.x.copy())
            family_params[k] = 0
            point = (
                self._if_as_good(point, (others[0], others[1], family_params)) or point
            )
        return self.settle_covariance(point)

    def settle_covariance(self, point: Point) -> Point:
        """Move to a nearby singular Σ if ℓ is no lower, and off it if ℓ then rises."""
        point = self.repivot(point)
        coefficients, cholesky, family_params = self.split(point.x)
        for neighbour in self.structure.singular_neighbours(cholesky):
            if edge := self._if_as_good(
                point, (coefficients, neighbour, family_params)
            ):
                return self.repivot(self._leave_boundary(edge) or edge)
        return point

    def repivot(self, point: Point) -> Point:
        """Reorder the effects if Λ has a poor pivot; return the point in that order."""
        before = self.structure
        if not before.correlated:
            return point
        parts = self.split(point.x)
        self.structure = before.pivoted(parts[1] @ parts[1].T)
        if self.structure != before:
            moved = self.evaluate(self.structure.express(parts))
            if np.isfinite(moved.value):
                return moved
        self.structure = before
        return point

    def _if_as_good(self, point: Point, parts: Parts) -> Point | None:
        """Return the point at ``parts``, unless it is measurably below ``point``."""
        x = self.structure.join(*parts)
        trial = point if np.array_equal(x, point.x) else self.evaluate(x)
        return trial if trial.value >= point.value - NEGLIGIBLE - point.noise else None

    def _leave_boundary(self, point: Point) -> Point | None:
        """Return a higher point of greater rank, if G says that there is one."""
        coefficients, cholesky, family_params = parts = self.split(point.x)
        slope, direction = self._steepest_way_out(parts)
        worthwhile = 10 * NEGLIGIBLE + point.noise

        def attempt(variance: float) -> Point | None:
            wider = np.column_stack([cholesky, np.sqrt(variance) * direction])
            trial = self.evaluate(
                self.structure.express((coefficients, wider, family_params))
            )
            gain = trial.value - point.value
            return trial if gain > max(worthwhile, slope * variance / 10) else None

        return backtrack(attempt, 0.25, worthwhile / slope, shrink=8) if slope else None

    def _steepest_way_out(self, parts: Parts) -> tuple[float, Floats]:
        """Return G's top eigenvalue and eigenvector on the null space of any block."""
        structure, (coefficients, cholesky, family_params) = self.structure, parts
        cholesky = structure.root(cholesky @ cholesky.T)
        lost = np.diag(cholesky) == 0
        probe = structure.join(
            coefficients, cholesky + _PROBE * np.diag(lost), family_params
        )
        # This is G in the free entries of the columns that are 0.
        half = np.zeros_like(cholesky)
        gradient = self.evaluate(probe).gradient[self.n_coefficients :][
            : structure.size
        ]
        half[structure.entries] = gradient / (2 * _PROBE)
        ways = [(0.0, np.zeros(len(cholesky)))]
        for block in (np.array(b) for b in structure.blocks if lost[list(b)].any()):
            null, kept = block[lost[block]], block[~lost[block]]
            basis = np.eye(len(cholesky))[:, null]
            if tuple(block) in structure.tied:  # its lost variances grow together
                ways.append((np.trace(half[np.ix_(null, null)]), basis))
                continue
            # G vanishes on the range of Σ, so its entries for the effects with a zero
            # pivot determine it. The basis of the null space is chosen to be the
            # identity in the rows of those effects.
            basis[kept] = -np.linalg.solve(
                cholesky[np.ix_(kept, kept)].T, cholesky[np.ix_(null, kept)].T
            )
            gram = basis.T @ basis
            values, vectors = linalg.eigh(
                half[np.ix_(null, null)], np.linalg.inv(gram), lower=False
            )
            ways.append(
                (float(values[-1]), basis @ np.linalg.solve(gram, vectors[:, -1]))
            )
        return max(ways, key=lambda way: way[0])


def require_finite(point: Point, where: str = "at the starting values") -> Point:
    """Refuse a point at which the likelihood has no value."""
    if not np.isfinite(point.value):
        raise ValueError(
            f"The likelihood is not finite {where}. Check the scale of the offset and "
            "of sample_weight, and prefer the family's own link."
        )
    return point
