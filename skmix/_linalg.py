"""Dense linear algebra on tall matrices, in chunks that stay in cache."""

from collections.abc import Iterator

import numpy as np

from skmix._typing import Floats

_CHUNK_VALUES = 32_768


def row_chunks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Yield slices that cut the rows of a matrix into cache-sized pieces."""
    step = max(_CHUNK_VALUES // max(n_columns, 1), 256)
    return (slice(start, start + step) for start in range(0, n_rows, step))


def weighted_gram(matrix: Floats, weights: Floats) -> Floats:
    """Return ``matrix.T @ diag(weights) @ matrix``."""
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in row_chunks(*matrix.shape):
        gram += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return gram


def triangular_factor(matrix: Floats, weights: Floats) -> Floats:
    """Return an R with ``R.T @ R`` the weighted Gram matrix, without forming that."""
    n_rows, n_columns = matrix.shape
    factor = np.zeros((0, n_columns))
    step = max(4 * n_columns, 2048)
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        chunk = matrix[rows] * np.sqrt(weights[rows, None])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, chunk]), mode="r"))
    return factor
