"""The known matrices of the model, Z, Σs and Σe."""

from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skmix._engines.two_variance.spectrum import (
    CONDITION,
    invert,
    rounding_step,
    scaled_spectrum,
    unrounded,
)
from skmix._model.labels import read_groups
from skmix._model.matrices import read_square, symmetrised
from skmix._utils.typing import Floats, Ints, Labels


@dataclass(frozen=True)
class KnownCovariance:
    """Σs, which is the identity if ``covariance`` is None."""

    covariance: Floats | None  # (q, q)
    null_space: Floats | None  # (q, k): of a singular precision matrix
    levels: Labels | None  # (q,), sorted, if the effects belong to groups
    factor: Floats | None = None  # (q, r): a root, if Σs is too ill-conditioned to use
    error: float = 0.0  # the relative error of inverting a precision

    @classmethod
    def read(cls, covariance: Any, precision: Any, *, grouped: bool) -> Self:
        """Check ``random_covariance`` or ``random_precision``."""
        if covariance is None and precision is None:
            return cls(None, None, None)
        if covariance is not None and precision is not None:
            raise ValueError("Give random_covariance or random_precision, not both.")
        given = precision if covariance is None else covariance
        name = "random_precision" if covariance is None else "random_covariance"
        matrix = read_square(given, name)
        matrix = symmetrised(matrix, name, step := rounding_step(matrix))
        levels, order = None, np.arange(len(matrix))
        if grouped:
            levels, order = _read_levels(given, len(matrix), name)
        if precision is not None:
            root, null_space, error = invert(matrix, step, name)
            root = root[order]
            factor = root if _is_wide(np.sum(root**2, axis=0)) else None
            return cls(root @ root.T, null_space[order], levels, factor, error)
        if np.any(np.diff(order) < 0):
            matrix = matrix[np.ix_(order, order)]
        if cleaned := unrounded(matrix, step, name):
            root = cleaned[1] * np.sqrt(cleaned[0])
            return cls(root @ root.T, None, levels)
        plain = cls(matrix, None, levels)
        wide = _is_wide(np.diag(matrix))
        return replace(plain, factor=plain.root()) if wide else plain

    def root(self) -> Floats:
        """Return an L with LLᵀ = Σs."""
        if self.factor is not None:
            return self.factor
        assert self.covariance is not None
        values, vectors, units = scaled_spectrum(self.covariance, "random_covariance")
        return units[:, None] * vectors[:, values > 0] * np.sqrt(values[values > 0])


@dataclass(frozen=True)
class Indicator:
    """A Z with at most one entry in each row, stored without forming the matrix."""

    codes: Ints  # each row's column
    entries: Floats | None  # None if all are 1
    n_columns: int

    def to_sparse(self) -> Any:
        """Return Z as a sparse array."""
        n = len(self.codes)
        entries = np.ones(n) if self.entries is None else self.entries
        arrays = entries, self.codes, np.arange(n + 1)
        return sparse.csr_array(arrays, shape=(n, self.n_columns))


def as_indicator(Z: Any) -> Indicator | None:
    """Return Z as an `Indicator` if no row has two entries."""
    if isinstance(Z, Indicator):
        return Z
    if (Z != 0).sum(axis=1).max() > 1:
        return None
    rows, columns, values = sparse.find(Z)
    codes, entries = np.zeros(Z.shape[0], dtype=np.intp), np.zeros(Z.shape[0])
    codes[rows], entries[rows] = columns, values
    return Indicator(codes, entries, Z.shape[1])


@dataclass(frozen=True)
class Noise:
    """Σe: a vector for a diagonal matrix, or else the lower Cholesky factor."""

    variances: Floats  # (n_rows,)
    factor: Floats | None = None

    def log_determinant(self, weights: Floats) -> float:
        """Return log|Σe|, with each row repeated by its weight."""
        pivots = self.variances if self.factor is None else np.diag(self.factor) ** 2
        return float(weights @ np.log(pivots))


def _is_wide(variances: Floats) -> bool:
    least = variances[variances > 0].min(initial=np.inf)
    return bool(variances.max(initial=0) > CONDITION * least)


def _read_levels(given: Any, size: int, name: str) -> tuple[Labels, Ints]:
    """Return a matrix's sorted labels, and the positions that sort it."""
    frame = nw.from_native(given, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return np.arange(size), np.arange(size)
    index, columns = nw.maybe_get_index(frame), list(frame.columns)
    if index is not None and list(map(str, index)) != list(map(str, columns)):
        raise ValueError(f"{name} must have the same labels on its rows and columns.")
    levels, codes = read_groups(columns if index is None else index, name)
    if len(levels) < size:
        raise ValueError(f"{name} has a repeated label.")
    return levels, np.argsort(codes)
