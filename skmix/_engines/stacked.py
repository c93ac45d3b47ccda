"""Linear algebra on one small matrix for each group.

The group is the last axis, so that every NumPy call runs along long contiguous
vectors: matrices have shape (d, d, g) and vectors (d, 1, g). A matrix that all
groups share has g = 1. For d = 1 everything reduces to scalar arithmetic.
"""

from functools import cache

import numpy as np

from skmix._utils.typing import Floats, Ints


def product(first: Floats, *others: Floats) -> Floats:
    """Multiply matrices, group by group."""
    for other in others:
        if len(other) == 1:
            first = first * other
        elif first.shape[2] == 1 and other.flags.c_contiguous:  # one matrix product
            flat = first[:, :, 0] @ other.reshape(len(other), -1)
            first = flat.reshape(len(first), *other.shape[1:])
        else:
            first = np.einsum("ikg,kjg->ijg", first, other)
    return first


def transpose(matrix: Floats) -> Floats:
    """Transpose each group's matrix."""
    return matrix.swapaxes(0, 1)


def squared_norm(vector: Floats) -> Floats:
    """Return each group's squared norm, shape (g,)."""
    return product(transpose(vector), vector)[0, 0]


@cache
def identity(dimension: int) -> Floats:
    """Return the identity that all groups share."""
    return np.eye(dimension)[:, :, None]


def inverse_root(matrix: Floats) -> Floats:
    """Return the upper triangular S = L⁻ᵀ for each H = LLᵀ, so that SSᵀ = H⁻¹."""
    dimension = len(matrix)
    if dimension == 1:
        return 1 / np.sqrt(matrix)
    # Gram-Schmidt on the unit vectors, in the inner product of H.
    remainder = matrix.copy()
    root = np.repeat(identity(dimension), matrix.shape[2], axis=2)
    for j in range(dimension):
        scale = 1 / np.sqrt(remainder[j, j])
        root[:, j] *= scale
        if j + 1 < dimension:
            below = remainder[j + 1 :, j] * scale
            remainder[j + 1 :, j + 1 :] -= below[:, None] * below
            root[:, j + 1 :] -= root[:, j, None] * below
    return root


def log_determinant(triangle: Floats) -> Floats:
    """Return each group's log determinant of a triangular matrix."""
    return np.log(triangle.diagonal().T).sum(axis=0)


def mirror_upper(matrix: Floats) -> Floats:
    """Return the symmetric matrices with the same upper triangles."""
    if len(matrix) == 1:
        return matrix
    upper = np.tri(len(matrix), dtype=bool).T[:, :, None]
    return np.where(upper, matrix, transpose(matrix))


def accumulate_at(values: Floats, positions: Ints, size: int) -> Floats:
    """Add up values along their last axis into ``size`` bins."""
    result = np.empty((*values.shape[:-1], size))
    for index in np.ndindex(values.shape[:-1]):
        result[index] = np.bincount(positions, values[index], size)
    return result
