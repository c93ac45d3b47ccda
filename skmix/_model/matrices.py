"""Reading the known matrices of a linear model."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.utils.validation import check_array

from skmix._utils.typing import Floats

# The largest dense matrix to decompose: about 3 GB and a few minutes.
MAX_ORDER = 10_000
# Entries on either side of the diagonal may differ by this share of the largest.
_ASYMMETRY = 1e-6


def check_order(order: int, what: str) -> None:
    """Refuse a dense decomposition that is too large."""
    if order > MAX_ORDER:
        raise ValueError(
            f"{what} needs a dense decomposition of order {order:,}; the limit is "
            f"{MAX_ORDER:,}."
        )


def read_random_matrix(Z: Any, n_rows: int) -> Any:
    """Return Z as a dense or CSR array."""
    Z = check_array(Z, accept_sparse="csr", dtype=np.float64, input_name="Z")
    if Z.shape[0] != n_rows:
        raise ValueError(f"Z has {Z.shape[0]} rows, but X has {n_rows}.")
    return sparse.csr_array(Z) if sparse.issparse(Z) else Z


def read_residual_covariance(
    given: Any, weights: Floats
) -> tuple[Floats, Floats | None]:
    """Return the diagonal for rows of positive weight, and any Cholesky factor."""
    name, keep = "residual_covariance", weights > 0
    shape, n = np.shape(given), len(weights)
    if shape not in [(n,), (n, n)]:
        raise ValueError(
            f"{name} must have shape ({n},) or ({n}, {n}); got {shape}. "
            "Cross-validation slices only the rows of a matrix, so it can pass a "
            "vector but not a matrix: slice both axes in a loop of your own."
        )
    if len(shape) == 1:
        variances = check_array(given, ensure_2d=False, dtype=float, input_name=name)
        if variances.min() <= 0:
            raise ValueError(f"{name} must be positive in every row.")
        return variances[keep], None
    matrix = symmetrised(read_square(given, name), name)[np.ix_(keep, keep)]
    if np.any(weights[keep] != 1):
        raise ValueError(f"With a matrix as {name}, sample_weight must be 0 or 1.")
    try:
        return np.diag(matrix).copy(), np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite.") from None


def read_square(given: Any, name: str) -> Floats:
    """Return a dense copy of a square matrix."""
    shape = np.shape(given)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix; got shape {shape}.")
    check_order(shape[0], name)
    dense = given.toarray() if sparse.issparse(given) else given
    return check_array(dense, dtype=np.float64, order="C", copy=True, input_name=name)


def symmetrised(matrix: Floats, name: str, step: float = 0.0) -> Floats:
    """Make a matrix exactly symmetric, if only rounding (to ``step``) spoils that."""
    if linalg.issymmetric(matrix):
        return matrix
    if np.abs(matrix - matrix.T).max() > step + _ASYMMETRY * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric.")
    return (matrix + matrix.T) / 2
