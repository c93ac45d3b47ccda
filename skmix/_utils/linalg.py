"""Dense linear algebra on tall matrices, in chunks that stay in cache."""

from collections.abc import Iterator

import numpy as np

from skmix._utils.typing import Floats

_CHUNK_VALUES = 32_768
# A Cholesky factor is accurate enough if each pivot keeps this share of its column's
# length.
_WELL_CONDITIONED = 1e-3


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


def centered_root(matrix: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return the columns' means, and a square R with ``R.T @ R`` their covariance.

    R is as accurate as the columns themselves, however nearly they coincide.
    """
    origin, width = matrix[0], matrix.shape[1]
    chunks = [*row_chunks(*matrix.shape)]
    # Subtracting the first row makes a constant column's mean exact.
    means = origin + sum(shares[rows] @ (matrix[rows] - origin) for rows in chunks)
    gram = sum(weighted_gram(matrix[rows] - means, shares[rows]) for rows in chunks)
    root = accurate_cholesky(np.asarray(gram))
    if root is None:
        root = triangular_factor(matrix - means, shares)
    return means, np.pad(root, [(0, width - len(root)), (0, 0)])


def accurate_cholesky(gram: Floats, floor: Floats | float = 0.0) -> Floats | None:
    """Return the upper factor, unless a pivot is below a floor or has lost digits."""
    try:
        factor = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    needed = np.maximum(_WELL_CONDITIONED * np.sqrt(np.diag(gram)), floor)
    return factor if np.all(np.diag(factor) > needed) else None


def square_root(covariance: Floats) -> Floats:
    """Return an R with ``R @ R.T`` a semidefinite matrix, whatever its rows' units."""
    units = np.sqrt(np.abs(np.diag(covariance)))
    scales = np.where(units > 0, units, 1)
    values, vectors = np.linalg.eigh(
        np.nan_to_num(covariance / scales / scales[:, None])
    )
    return units[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def inverse_root(
    matrix: Floats, cutoff: float, scales: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return an R with ``R @ R.T`` a pseudo-inverse, and the directions left out.

    Those have eigenvalues below ``cutoff``, which reflects the matrix's own error. It
    is a share of the largest, unless ``scales`` gives each row's unit.
    """
    units = np.ones(len(matrix)) if scales is None else scales
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / units / units[:, None]))
    kept = values > cutoff * (values.max(initial=0) if scales is None else 1)
    vectors /= units[:, None]
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]


def block_diagonal(blocks: list[Floats]) -> Floats:
    """Join any number of matrices, which may be empty, along the diagonal."""
    matrix = np.zeros((sum(map(len, blocks)), sum(b.shape[1] for b in blocks)))
    i = j = 0
    for block in blocks:
        matrix[i : (i := i + len(block)), j : (j := j + block.shape[1])] = block
    return matrix
