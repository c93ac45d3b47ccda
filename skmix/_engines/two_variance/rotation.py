"""Rotating the rows so that they become independent.

After whitening by Σe, the covariance of y is σe² I + σs² Z Σs Zᵀ. Along an eigenvector
of the second matrix, with eigenvalue s, the variance is σe² + s σs². So the rows of [X
y] are rotated to those eigenvectors, the *directions*. What is left over has s = 0.

This follows the appendix of Lavine and Hodges, except that they first project X out,
which here only `terms` does. Leaving X in serves ML and REML alike. It needs one
decomposition in place of two, and none for independent groups.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from skmix._engines.two_variance.matrices import (
    Indicator,
    KnownCovariance,
    Noise,
    as_indicator,
)
from skmix._engines.two_variance.singular import by_gram, by_svd
from skmix._engines.two_variance.spectrum import EPS, check_semidefinite, spectrum
from skmix._model.matrices import check_order
from skmix._utils.linalg import triangular_factor
from skmix._utils.typing import Floats, Ints

# A unit column of X counts as in the span of Z if the part outside is within the error
# of Z's directions. That error grows with their condition number, between these limits.
_INSIDE = 1e-10, 3e-7
# The Gram matrix of unit columns gives singular values above this to eight digits.
_GRAM_LENGTH = 1e-4
# Beyond this many operations, a Gram matrix takes the place of the more exact SVD.
_SVD_WORK = 2e9
# Residual degrees of freedom below this are rounding in a sum of fractional weights.
_LEAST_DF = 1e-9


@dataclass(frozen=True)
class Rotated:
    """Independent rows of [X y].

    A row with zeros in X may replace many with the same eigenvalue. Its y is then the
    root of their sum of squares, and its count is their number.
    """

    rows: Floats  # (r, p + 1)
    eigenvalues: Floats  # (r,), ascending
    counts: Floats  # (r,), the degrees of freedom of each row
    log_determinant: float  # of Σe

    @property
    def residual_row(self) -> int:
        """The row that holds what neither X nor Z can explain."""
        return int(np.count_nonzero(self.eigenvalues == 0)) - 1

    def constrained(self, origin: Floats, plane: Floats) -> Self:
        """Return the rows for coefficients γ, where β = origin + plane @ γ."""
        X, y, first = self.rows[:, :-1], self.rows[:, -1], self.residual_row + 1
        rows = np.column_stack([X @ plane, y - X @ origin])
        within = _reduce(rows[:first], np.sum(rows**2, axis=0), _INSIDE[0])
        return replace(
            self,
            rows=np.vstack([within, rows[first:]]),
            eigenvalues=np.r_[np.zeros(len(within)), self.eigenvalues[first:]],
            counts=np.r_[
                _counts(within, self.counts[:first].sum()), self.counts[first:]
            ],
        )


@dataclass(frozen=True)
class Directions:
    """The rotated rows with s > 0, and how the random effects u load on them.

    The loadings are the covariances of u with each row's standardised random part, for
    σs² = 1.
    """

    rows: Floats  # (k, p + 1)
    eigenvalues: Floats  # (k,)
    loadings: Floats | Ints  # (q, k), or the one effect behind each direction
    error: float = 0.0  # of the least eigenvalues
    unseen: Floats | float = 0.0  # (q,): prior variance outside the directions

    def relative_error(self, ratio: float) -> float:
        """Return the relative error that ``error`` causes in a row's variance."""
        least = self.eigenvalues.min(initial=np.inf)
        if self.error == np.inf or not ratio:
            return self.error if self.error == np.inf else 0.0
        return float(ratio * self.error / (1 + ratio * least))


def rotate(
    columns: Floats,
    Z: Any,
    known: KnownCovariance,
    noise: Noise,
    weights: Floats,
    copies: Floats | None = None,
) -> tuple[Rotated, Directions]:
    """Rotate ``columns``, which is overwritten; ``copies`` repeats whole groups."""
    indicator = as_indicator(Z) if noise.factor is None else None
    if indicator is None:
        Z = Z.to_sparse() if isinstance(Z, Indicator) else Z
        Z, columns = _whiten(Z, noise, weights), _whiten(columns, noise, weights)
        total = np.einsum("ij,ij->j", columns, columns)
        directions, rest = _by_decomposition(columns, Z, known)
    else:
        precisions = weights / noise.variances
        plain = np.all(precisions == 1)
        total = np.array([(c if plain else c * precisions) @ c for c in columns.T])
        directions, rest = _by_groups(columns, indicator, precisions)
        if known.covariance is not None:
            directions, null = _relate(directions, known)
            rest = np.vstack([rest, null])
    rows, counts = directions.rows, np.ones(len(directions.rows))
    eigenvalues, n_rows = directions.eigenvalues, weights.sum()
    if copies is not None:
        rows = np.vstack([rows * np.sqrt(copies)[:, None], np.zeros_like(rows)])
        eigenvalues, counts = np.tile(eigenvalues, 2), np.r_[counts, copies - 1]
        weights, n_rows = copies, copies.sum()
    condition = eigenvalues.max(initial=0) / eigenvalues.min(initial=np.inf)
    inside = np.clip(100 * EPS * condition, *_INSIDE)
    within = _reduce(rest, total, inside)
    df = _counts(within, n_rows - counts.sum())
    rows, eigenvalues, counts = _merge(rows, eigenvalues, counts)
    rotated = Rotated(
        np.vstack([within, rows]),
        np.r_[np.zeros(len(within)), eigenvalues],
        np.r_[df, counts],
        noise.log_determinant(weights),
    )
    return rotated, directions


def _whiten(matrix: Any, noise: Noise, weights: Floats) -> Any:
    if noise.factor is None:
        return sparse.diags_array(np.sqrt(weights / noise.variances)) @ matrix
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    return linalg.solve_triangular(noise.factor, dense, lower=True)


def _by_groups(
    columns: Floats, Z: Indicator, precisions: Floats
) -> tuple[Directions, Floats]:
    """Split each column into its group means and its deviations from them."""
    entries = 1.0 if Z.entries is None else Z.entries
    shares, roots = precisions * entries, np.sqrt(precisions)
    sizes = np.bincount(Z.codes, shares * entries, Z.n_columns)
    seen = np.flatnonzero(sizes)
    rows = np.empty((len(seen), columns.shape[1]), order="F")
    spread = np.empty(len(roots))
    plain = Z.entries is None and bool(np.all(precisions == 1))
    inverse = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    for column, row in zip(columns.T, rows.T, strict=True):
        weighted = column if plain else shares * column
        means = np.bincount(Z.codes, weighted, Z.n_columns) * inverse
        means.take(seen, out=row, mode="clip")
        means.take(Z.codes, out=spread, mode="clip")
        column -= spread if plain else spread * entries
        if not plain:
            column *= roots
    rows *= np.sqrt(sizes[seen, None])
    return Directions(rows, sizes[seen], seen), columns


def _relate(groups: Directions, known: KnownCovariance) -> tuple[Directions, Floats]:
    """Rotate the means of correlated groups to the eigenvectors of their covariance."""
    seen, roots = groups.loadings, np.sqrt(groups.eigenvalues)
    if known.factor is not None:
        Z = sparse.csr_array(
            (roots, seen, np.arange(len(seen) + 1)), (len(seen), len(known.factor))
        )
        return _by_decomposition(groups.rows, Z, known)
    covariance = known.covariance
    assert covariance is not None
    unseen = np.setdiff1d(np.arange(len(covariance)), seen)
    block = covariance
    if len(unseen):
        check_semidefinite(covariance, "random_covariance")
        block = covariance[np.ix_(seen, seen)]
    block = block * roots
    block *= roots[:, None]
    values, vectors = spectrum(block, covariance, "random_covariance")
    rows, first = vectors.T @ groups.rows, np.count_nonzero(values == 0)
    values, vectors = values[first:], vectors[:, first:]
    vectors *= np.sqrt(values)
    vectors /= roots[:, None]
    loadings = vectors
    if len(unseen):
        loadings = np.empty((len(covariance), len(values)))
        loadings[seen] = vectors
        loadings[unseen] = (
            covariance[np.ix_(unseen, seen)] * roots**2 @ vectors / values
        )
    return Directions(
        rows[first:], values, loadings, EPS * values.max(initial=0)
    ), rows[:first]


def _by_decomposition(
    columns: Floats, Z: Any, known: KnownCovariance
) -> tuple[Directions, Floats]:
    """Rotate the rows by the left singular vectors of Z Σs^½."""
    root = None if known.covariance is None else known.root()
    Z = Z if root is None else Z @ root
    n, q = Z.shape
    check_order(min(n, q), "Z")
    quick = n * q * min(n, q) >= _SVD_WORK and known.factor is None
    if (gram := by_gram(Z) if quick else None) is None:
        left, values, right, error = by_svd(Z)
        rows = left.T @ columns
        explained = left @ rows
    else:
        values, vectors, error = gram
        if q <= n:
            right, scaled = vectors, vectors / np.sqrt(values)
            rows = scaled.T @ (Z.T @ columns)
            explained = Z @ (scaled @ rows)
        else:
            right, rows = Z.T @ (vectors / np.sqrt(values)), vectors.T @ columns
            explained = vectors @ rows
    rest = columns - explained if len(values) < n else columns[:0]
    if root is None:
        return Directions(rows, values, right, error), rest
    unseen: Floats | float = 0.0
    if known.factor is not None and len(values) < q:
        others = np.linalg.qr(right, mode="complete")[0][:, len(values) :]
        unseen = np.sum((root @ others) ** 2, axis=1)
    return Directions(rows, values, root @ right, error, unseen), rest


def _reduce(rest: Floats, total: Floats, inside: float) -> Floats:
    """Return one row for each dimension of X outside Z, and one for the residual."""
    gram, units = rest.T @ rest, np.sqrt(total[:-1])
    values, vectors = np.linalg.eigh(gram[:-1, :-1] / np.outer(units, units))
    short = values < _GRAM_LENGTH**2
    # Small eigenvalues need the more accurate QR, unless columns that are themselves
    # near 0, as the intercept's is, account for them all.
    unsure = np.count_nonzero(np.diag(gram)[:-1] < (inside * units) ** 2) < short.sum()
    if (
        unsure
        and np.linalg.norm(rest[:, :-1] @ (vectors[:, short].T / units).T) > inside
    ):
        rest = triangular_factor(rest, np.ones(len(rest)))
        left, lengths, right = np.linalg.svd(rest[:, :-1] / units, full_matrices=False)
        kept = np.flatnonzero(lengths > inside)[::-1]
        design, fitted = lengths[kept, None] * right[kept] * units, rest[:, -1] @ left
        residuals, fitted = rest[:, -1] - left[:, kept] @ fitted[kept], fitted[kept]
    else:
        values, vectors = values[~short], vectors[:, ~short]
        inverse = (vectors / values) @ vectors.T / np.outer(units, units)
        slopes = inverse @ gram[:-1, -1]
        # The normal equations lose digits, which a second pass restores.
        slopes += inverse @ ((rest @ np.r_[-slopes, 1]) @ rest)[:-1]
        design = (vectors * np.sqrt(values)).T * units
        residuals, fitted = rest @ np.r_[-slopes, 1], design @ slopes
    rows = np.zeros((len(design) + 1, len(total)))
    rows[:-1, :-1], rows[:, -1] = design, np.r_[fitted, np.linalg.norm(residuals)]
    return rows


def _counts(within: Floats, df: float) -> Floats:
    """Give each row outside Z one degree of freedom, and the residual the others."""
    left = df - (len(within) - 1)
    return np.r_[np.ones(len(within) - 1), left if abs(left) > _LEAST_DF else 0]


def _merge(
    rows: Floats, eigenvalues: Floats, counts: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sort by eigenvalue, and replace rows that share one by their QR factor R."""
    order, width = np.argsort(eigenvalues, kind="stable"), rows.shape[1]
    rows = rows.T.take(order, 1).T
    eigenvalues = eigenvalues[order]
    counts = counts[order]
    starts = np.flatnonzero(np.diff(eigenvalues, prepend=-1))
    lengths = np.diff(starts, append=len(rows))
    keep, long = np.ones(len(rows), dtype=bool), lengths > width
    for start, length in zip(starts[long], lengths[long], strict=True):
        run, head = slice(start, start + length), slice(start, start + width)
        df = counts[run].sum()
        if df >= width:
            rows[head] = triangular_factor(rows[run], np.ones(length))
            counts[head] = np.r_[np.ones(width - 1), df - (width - 1)]
            keep[head.stop : run.stop] = False
    return rows[keep], eigenvalues[keep], counts[keep]
