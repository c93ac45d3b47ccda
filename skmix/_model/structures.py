"""Covariance structures: the forms that Σ may take for the d effects of a random term.

A structure's parameters, as the user sees them, are entries of Σ that determine it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from skmix._solvers.differences import derivative
from skmix._utils.typing import Floats, Ints

# The step of a fourth-order difference in a coordinate, for an error near 1e-12.
_STEP = 1e-3


class Structure:
    """Any covariance. It is the same model under any mixing of the effects."""

    def blocks(self, d: int) -> tuple[int, ...]:
        """Return the sizes of the runs of effects that may be correlated."""
        return (d,)

    def entries(self, d: int) -> tuple[Ints, Ints]:
        """Return the rows and columns of a block's entries that are parameters."""
        rows, columns = np.tril_indices(d)
        return rows, columns

    def covariance(self, values: Floats, d: int) -> Floats:
        """Return a block of Σ from those entries."""
        matrix, (rows, columns) = np.zeros((d, d)), self.entries(d)
        matrix[rows, columns] = matrix[columns, rows] = values
        return matrix


class Diagonal(Structure):
    """Uncorrelated effects."""

    def blocks(self, d: int) -> tuple[int, ...]:
        """Return a block for each effect."""
        return (1,) * d


class TiedStructure(Structure, ABC):
    """A covariance with fewer parameters than entries.

    A solver searches one coordinate for each parameter. That of a variance is its SD,
    with its boundary at 0. That of a covariance is unbounded, and 0 if it is.
    """

    @abstractmethod
    def entries(self, d: int) -> tuple[Ints, Ints]:
        """Return the rows and columns, on or below the diagonal, of the parameters."""

    @abstractmethod
    def cholesky(self, x: Floats, d: int) -> Floats:
        """Return the upper triangular Λ, with Σ = ΛΛᵀ, at some coordinates."""

    @abstractmethod
    def coordinates(self, values: Floats, d: int) -> Floats:
        """Return finite coordinates at or near which the parameters are as given."""

    def derivative(self, x: Floats, d: int) -> Floats:
        """Return the derivative of Λ in each coordinate, by default by differences."""
        moves = (
            lambda h, unit=unit: self.cholesky(x + h * unit, d)
            for unit in np.eye(len(x))
        )
        return np.array([derivative(move, _STEP, order=4) for move in moves])

    def covariance(self, values: Floats, d: int) -> Floats:
        """Return Σ from its parameters."""
        cholesky = self.cholesky(self.coordinates(values, d), d)
        return cholesky @ cholesky.T


# By the name that stands before a term's brackets, as in diag(x | g).
STRUCTURES: dict[str, Structure] = {"us": Structure(), "diag": Diagonal()}


def structures_of(blocks: Sequence[int], names: Sequence[str]) -> list[Structure]:
    """Return each block's structure. Without names, all are unstructured."""
    return [STRUCTURES[name] for name in names or ["us"] * len(blocks)]
