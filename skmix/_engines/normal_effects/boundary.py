"""Moving onto a singular covariance, and off it again unless it is a maximum.

A singular Σ = ΛΛᵀ is a local maximum of the log-likelihood ℓ only if G = ∂ℓ/∂Σ is
negative semidefinite on Σ's null space. The gradient in Λ is 2GΛ, which is 0 there
whatever G is, and the curvature in Λ can understate G by any factor. So G itself is
tested. If the test fails, Σ grows along the eigenvector of G's largest eigenvalue.
"""

from typing import Protocol

import numpy as np
from scipy import linalg

from skmix._engines.normal_effects.structure import CovarianceStructure, Parts
from skmix._engines.response import SMALL_PARAM
from skmix._solvers.line_search import backtrack
from skmix._solvers.quasi_newton import NEGLIGIBLE, Point
from skmix._utils.typing import Floats, Mask

# G is read from the gradient 2GΛ with the zero pivots of Λ set to this value, which in
# the solver's units is too small to change G.
_PROBE = 1e-6


class CovarianceObjective(Protocol):
    """A log-likelihood over coefficients, Λ and a dispersion, each of order 1."""

    structure: CovarianceStructure  # a search may replace it to reorder the effects

    @property
    def even(self) -> Mask:
        """Which of the family's parameters enter only through their squares."""

    def split(self, x: Floats) -> Parts:
        """Return the parts of a vector."""

    def evaluate(self, x: Floats) -> Point:
        """Return the value and gradient; a value of -inf where there is none."""

    def rough_information(self, point: Point) -> Floats:
        """Return a cheap guess at minus the Hessian."""

    def settle(self, point: Point) -> Point:
        """Apply `settle_covariance`, and treat any other boundary in the same way."""


def settle_both(objective: CovarianceObjective, point: Point) -> Point:
    """Move to the family's limits, and to a singular Σ, where those are maxima."""
    for k in np.flatnonzero(objective.even):
        coefficients, cholesky, family_params = objective.split(point.x.copy())
        if 0 < abs(family_params[k]) < SMALL_PARAM:
            family_params[k] = 0
            point = (
                if_as_good(objective, point, (coefficients, cholesky, family_params))
                or point
            )
    return settle_covariance(objective, point)


def settle_covariance(objective: CovarianceObjective, point: Point) -> Point:
    """Move to a nearby singular Σ if ℓ is no lower, and off it if ℓ then rises."""
    point = repivot(objective, point)
    coefficients, cholesky, family_params = objective.split(point.x)
    for neighbour in objective.structure.singular_neighbours(cholesky):
        if edge := if_as_good(
            objective, point, (coefficients, neighbour, family_params)
        ):
            return repivot(objective, _leave_boundary(objective, edge) or edge)
    return point


def if_as_good(
    objective: CovarianceObjective, point: Point, parts: Parts
) -> Point | None:
    """Return the point at ``parts``, or None if it is measurably below ``point``."""
    x = objective.structure.join(*parts)
    trial = point if np.array_equal(x, point.x) else objective.evaluate(x)
    return trial if trial.value >= point.value - NEGLIGIBLE - point.noise else None


def repivot(objective: CovarianceObjective, point: Point) -> Point:
    """Reorder the effects if Λ has a poor pivot; return the point in that order.

    This changes ``objective.structure``.
    """
    before = objective.structure
    if not before.correlated:
        return point
    parts = objective.split(point.x)
    objective.structure = before.pivoted(parts[1] @ parts[1].T)
    if objective.structure != before:
        moved = objective.evaluate(objective.structure.express(parts))
        if np.isfinite(moved.value):
            return moved
    objective.structure = before
    return point


def _leave_boundary(objective: CovarianceObjective, point: Point) -> Point | None:
    """Return a higher point of greater rank, if G says that there is one."""
    structure = objective.structure
    coefficients, cholesky, family_params = objective.split(point.x)
    slope, direction = _steepest_way_out(
        objective, (coefficients, cholesky, family_params)
    )
    worthwhile = 10 * NEGLIGIBLE + point.noise

    def attempt(variance: float) -> Point | None:
        wider = np.column_stack([cholesky, np.sqrt(variance) * direction])
        trial = objective.evaluate(
            structure.express((coefficients, wider, family_params))
        )
        gain = trial.value - point.value
        return trial if gain > max(worthwhile, slope * variance / 10) else None

    return backtrack(attempt, 0.25, worthwhile / slope, shrink=8) if slope else None


def _steepest_way_out(
    objective: CovarianceObjective, parts: Parts
) -> tuple[float, Floats]:
    """Return G's top eigenvalue and eigenvector on the null space of any block."""
    structure, (coefficients, cholesky, family_params) = objective.structure, parts
    cholesky = structure.root(cholesky @ cholesky.T)
    lost = np.diag(cholesky) == 0
    probe = structure.join(
        coefficients, cholesky + _PROBE * np.diag(lost), family_params
    )
    # This is G in the free entries of the columns that are 0.
    half = objective.split(objective.evaluate(probe).gradient)[1] / (2 * _PROBE)
    slope, direction = 0.0, np.zeros(len(cholesky))
    for block in map(np.array, structure.blocks):
        null, kept = block[lost[block]], block[~lost[block]]
        if len(null):
            # G vanishes on the range of Σ, so its entries for the effects with a zero
            # pivot determine it. The basis of the null space is chosen to be the
            # identity in the rows of those effects.
            basis = np.eye(len(cholesky))[:, null]
            basis[kept] = -np.linalg.solve(
                cholesky[np.ix_(kept, kept)].T, cholesky[np.ix_(null, kept)].T
            )
            gram = basis.T @ basis
            values, vectors = linalg.eigh(
                half[np.ix_(null, null)], np.linalg.inv(gram), lower=False
            )
            if values[-1] > slope:
                slope = float(values[-1])
                direction = basis @ np.linalg.solve(gram, vectors[:, -1])
    return slope, direction
