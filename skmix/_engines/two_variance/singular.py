"""The singular value decomposition of Z, accurate in its small values too."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from skmix._engines.two_variance.spectrum import EPS, spectrum
from skmix._model.matrices import MAX_ORDER
from skmix._utils.typing import Floats

# A singular value within this share of the largest is rounding.
_NULL = 1e-13
# Columns whose lengths differ by more than this are decomposed in their own units.
_UNEVEN = 1e4
# A Gram matrix gives eigenvalues above this share of the largest to six digits.
_GRAM_RESOLUTION = 1e-10
# A null vector v of the Gram matrix is trusted if |Zv| is below this share of Z's
# largest singular value.
_GRAM_NULL = 1e-10


def by_svd(Z: Any) -> tuple[Floats, Floats, Floats, float]:
    """Return U, the squared singular values, V, and the error in the smallest value."""
    dense = Z.toarray() if sparse.issparse(Z) else Z
    lengths = _lengths(dense)
    uneven = _is_uneven(lengths)
    scaled = dense / np.where(lengths > 0, lengths, 1) if uneven else dense
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    top = singular.max(initial=0)
    kept = singular > _NULL * top
    left, singular, right = left[:, kept], singular[kept], right[kept].T
    error = EPS * top / singular.min(initial=np.inf)
    if uneven:
        # Jacobi's method with full pivoting stays accurate however the columns are
        # scaled.
        singular, right, turn, work, _, failed = linalg.lapack.dgejsv(
            lengths[:, None] * right * singular, joba=2, jobr=0, jobp=0
        )
        left, singular = left @ turn, singular * work[0] / work[1]
        error = np.inf if failed else error
    return left, singular**2, right, float(error * singular.min(initial=top) ** 2)


def by_gram(Z: Any) -> tuple[Floats, Floats, float] | None:
    """Return the smaller Gram matrix's spectrum and error; None if it needs an SVD."""
    tall = Z if Z.shape[1] <= Z.shape[0] else Z.T
    gram = (tall.T @ tall).toarray() if sparse.issparse(Z) else tall.T @ tall
    values, vectors = spectrum(gram, gram, "Z'Z")
    kept, top = values > 0, values[-1]
    lost = np.sum((tall @ vectors[:, ~kept].sum(axis=1)) ** 2) / max(sum(~kept), 1)
    doubtful = not kept.all() and (
        lost > _GRAM_NULL**2 * top or _is_uneven(_lengths(Z))
    )
    doubtful |= values[kept].min(initial=top) < _GRAM_RESOLUTION * top
    if doubtful and np.prod(Z.shape) <= MAX_ORDER**2:
        return None
    return values[kept], vectors[:, kept], np.inf if doubtful else EPS * top


def _lengths(Z: Any) -> Floats:
    return np.sqrt((Z * Z).sum(axis=0))


def _is_uneven(lengths: Floats) -> bool:
    used = lengths[lengths > 0]
    return bool(used.max(initial=0) > _UNEVEN * used.min(initial=np.inf))
