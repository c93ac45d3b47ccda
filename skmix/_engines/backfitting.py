"""Random intercepts for any number of crossed factors, in time linear in the rows.

The effects solve (ZᵀZ + D)u = Zᵀy by conjugate gradients, where D holds each factor's
ratio λ = σ² / σₖ². The variances follow MacKay's (1992) fixed point

    σₖ² = Σ u² / Σ r,   with the reliability r = n / (n + λ) of a level of n rows.

For one factor that is maximum likelihood. For several it ignores what each leaves open
of the others, which spares the dense matrix that limits `multilevel`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from skmix._utils.typing import Floats, Ints

_MAX_ITER = 200
# The fit ends once no row's prediction moves by this share of y's SD.
_SETTLED = 1e-4
# The least variance of the rows and of a factor, as shares of y's.
_LEAST_NOISE, _LEAST_VARIANCE = 1e-4, 1e-12


def fit_intercepts(
    codes: Ints, counts: list[int], y: Floats, given: Floats | None = None
) -> tuple[list[Floats], Floats]:
    """Return each factor's effects, and the variances with the residual one last.

    The rows' levels are (n_rows, n_factors), and y is standardised. Variances that are
    ``given`` are kept.
    """
    # The overall intercept is one more factor, of one level and without shrinkage.
    n, factor = len(y), np.repeat(np.arange(len(counts) + 1), [*counts, 1])
    columns = np.c_[codes, np.zeros(n, np.intp)] + np.cumsum([0, *counts])
    entries = (
        np.ones(columns.size),
        columns.ravel(),
        columns.shape[1] * np.arange(n + 1),
    )
    Z = sparse.csr_array(entries, (n, len(factor)))
    sizes, effects, residuals = Z.sum(axis=0), np.zeros(len(factor)), y
    # Levels of one row each cannot be told from noise.
    repeated = np.array(counts) < n
    variances = np.r_[np.where(repeated, 0.5 / len(counts), _LEAST_VARIANCE), 0.5]
    variances = variances if given is None else given
    for _ in range(_MAX_ITER):
        ratios = np.r_[variances[-1] / variances[:-1], 0][factor]
        step = _solve(Z, sizes, ratios, Z.T @ residuals - ratios * effects)
        effects, residuals = effects + step, residuals - (change := Z @ step)
        if np.abs(change).max() < _SETTLED:
            break
        if given is None:
            shown = np.bincount(factor, sizes / (sizes + ratios))
            own = (np.bincount(factor, effects**2) / shown)[:-1] * repeated
            noise = residuals @ residuals / max(n - shown.sum(), 1)
            variances = np.r_[
                np.maximum(own, _LEAST_VARIANCE), max(noise, _LEAST_NOISE)
            ]
    return np.split(effects, np.cumsum(counts))[:-1], variances


def _solve(
    Z: sparse.csr_array, sizes: Floats, ratios: Floats, gradient: Floats
) -> Floats:
    """Return Newton's step, roughly: the next one corrects it."""
    shape, transposed = (len(ratios),) * 2, Z.T
    system = LinearOperator(
        shape, lambda v: transposed @ (Z @ v) + ratios * v, dtype=float
    )
    jacobi = sparse.diags_array(1 / (sizes + ratios))
    return np.asarray(cg(system, gradient, rtol=1e-3, maxiter=100, M=jacobi)[0])
