"""The covariance of the random effects, Σ = ΛΛᵀ with Λ upper triangular."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from skmix._typing import Floats, Ints, Mask

# The coefficients, Λ, and the spread of any dispersion.
Parts: TypeAlias = tuple[Floats, Floats, Floats]

# In the solver's units, a variance above this is not worth testing against 0.
_SMALL_VARIANCE = 1e-3
# What rounding leaves of a pivot that is 0, relative to its diagonal entry.
_ZERO_PIVOT = 1e-12


@dataclass(frozen=True)
class Structure:
    """Which entries of Λ are parameters; ``"none"`` leaves the ordinary GLM."""

    dimension: int
    kind: Literal["full", "diag", "none"]

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of the free entries, column by column."""
        if self.kind == "full":
            columns, rows = np.tril_indices(self.dimension)
            return rows, columns
        diagonal = np.arange(self.dimension if self.kind == "diag" else 0)
        return diagonal, diagonal

    def factor(self, values: Floats) -> Floats:
        """Return Λ from its free entries."""
        factor = np.zeros((self.dimension, self.dimension))
        factor[self.entries] = values
        return factor

    def split(self, x: Floats, p: int) -> Parts:
        """Return the parts of a solver's vector that begins with p coefficients."""
        stop = p + len(self.entries[0])
        return x[:p], self.factor(x[p:stop]), x[stop:]

    def join(self, coefficients: Floats, factor: Floats, spread: Floats) -> Floats:
        """Return the solver's vector."""
        return np.concatenate([coefficients, factor[self.entries], spread])

    def interior(self, factor: Floats) -> Mask:
        """Tell which free entries do not hold the covariance on its boundary."""
        return np.asarray(np.diag(factor)[self.entries[1]] != 0)

    def jacobian(self, factor: Floats) -> Floats:
        """Return the derivative of Σ in each free entry, shape (s, d, d)."""
        rows, columns = self.entries
        half = np.eye(self.dimension)[rows][:, :, None] * factor.T[columns][:, None]
        return half + half.transpose(0, 2, 1)

    def singular_neighbours(self, factor: Floats) -> Iterator[Floats]:
        """Yield nearby factors of lower rank, the lowest first."""
        if self.kind == "full" and self.dimension > 1:
            variances, directions = np.linalg.eigh(factor @ factor.T)
            for cut in range(np.count_nonzero(variances < _SMALL_VARIANCE), 0, -1):
                root = directions[:, cut:] * np.sqrt(variances[cut:])
                yield upper_factor(root @ root.T)
        # Refactoring can turn the nodes, and so change the value by the quadrature
        # error. Zeroing small entries in place cannot.
        pivots = np.diag(factor) ** 2
        for limit in np.sort(pivots[pivots < _SMALL_VARIANCE])[::-1]:
            yield np.where(factor**2 <= limit, 0, factor)


def upper_factor(covariance: Floats) -> Floats:
    """Factor a semidefinite Σ as ΛΛᵀ, with a column of zeros for each lost rank."""
    remainder = covariance.copy()
    factor = np.zeros_like(covariance)
    for j in reversed(range(len(covariance))):
        if remainder[j, j] > _ZERO_PIVOT * covariance[j, j]:
            factor[: j + 1, j] = remainder[: j + 1, j] / np.sqrt(remainder[j, j])
            remainder -= np.outer(factor[:, j], factor[:, j])
    return factor


def unidentified_directions(
    structure: Structure, random: Floats, codes: Ints
) -> Floats:
    """Return changes of Σ, shape (k, d, d), that change no group's ZΣZᵀ.

    A slope on a binary feature that is constant within groups has one: the data
    show two variances, and the model has three parameters.
    """
    d = structure.dimension
    if d == 1 or structure.kind == "none":
        return np.zeros((0, d, d))
    grams = np.array([[np.bincount(codes, a * b) for a in random.T] for b in random.T])
    grams /= np.maximum(np.trace(grams), np.finfo(float).tiny)
    changes = structure.jacobian(np.eye(d))
    halves = np.einsum("sab,bcg->sacg", changes, grams)
    values, vectors = np.linalg.eigh(np.einsum("sacg,tcag->st", halves, halves))
    return np.tensordot(vectors[:, values < 1e-13 * values[-1]].T, changes, 1)
