"""Centring, whitening and the rank of a design matrix.

With ``A = [1, X - center]`` (or ``A = X`` without an intercept), the solvers work
on ``A @ transform``, whose columns are orthogonal with weighted mean square 1. The
transform is upper triangular, so column j mixes in earlier columns only. Whitening
therefore does not move the adaptive quadrature nodes. It also means that of several
collinear (aliased) columns the last is dropped; with pivoting, rounding would choose.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from skmix._model.moments import Moments
from skmix._utils.linalg import (
    accurate_cholesky,
    row_chunks,
    triangular_factor,
    weighted_gram,
)
from skmix._utils.typing import Floats, Mask

# A column is aliased if earlier ones leave less than this share of its norm...
_ALIASED = 1e-7
# ...or less than the rounding error of its values before centring.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Scaling:
    """The map from the user's columns to the solver's."""

    intercept: bool
    center: Floats  # (n_features,), zero without an intercept
    transform: Floats  # (intercept + n_features, rank), zero rows where aliased

    @property
    def aliased(self) -> Mask:
        """Which of the intercept and the features were dropped."""
        return np.asarray(~self.transform.any(axis=1))

    @property
    def to_user(self) -> Floats:
        """The matrix that turns the solver's coefficients into the user's."""
        matrix = self.transform.copy()
        if self.intercept:
            matrix[0] -= self.center @ matrix[1:]
        return matrix

    @property
    def log_scale(self) -> float:
        """The value of log|XᵀX| for the user's columns minus that for the solver's."""
        return float(-2 * np.log(np.abs(np.diag(self.transform[~self.aliased]))).sum())

    def times(self, unit: float) -> Self:
        """Return the scaling whose columns have a given root mean square."""
        return replace(self, transform=self.transform * unit)

    def from_user(self, coefficients: Floats) -> Floats:
        """Turn the user's coefficients (along axis 0) into the solver's."""
        kept = ~self.aliased
        if not kept.any():
            return coefficients[kept]
        return solve_triangular(self.to_user[kept], coefficients[kept])

    def apply(self, features: Floats, out: Floats | None = None) -> Floats:
        """Return the solver's design, shape ``(n_rows, rank)``."""
        shape = len(features), self.transform.shape[1]
        design = np.empty(shape) if out is None else out
        for rows in row_chunks(*features.shape):
            centered = _centered(features[rows], self.center, self.intercept)
            np.matmul(centered, self.transform, out=design[rows])
        return design


def whiten(
    features: Floats | Moments, weights: Floats, *, intercept: bool, ridge: float = 0.0
) -> Scaling:
    """Find the scaling that makes the columns orthonormal, dropping aliased ones.

    A ``ridge`` penalty on the features identifies every coefficient, so it is
    added to their Gram matrix before the rank is judged.
    """
    features, weights, spread = _about_means(features, weights)
    spread = np.hstack([np.zeros((len(spread), int(intercept))), spread])
    shares = weights / weights.sum()
    center = shares @ features if intercept else np.zeros(features.shape[1])
    penalty = np.full(intercept + len(center), ridge / weights.sum())
    penalty[: int(intercept)] = 0
    floor = _ROUNDING * np.abs(np.r_[[0.0] * intercept, center])

    with np.errstate(over="ignore", invalid="ignore"):
        gram = np.diag(penalty) + spread.T @ spread
        for rows in row_chunks(len(features), len(gram)):
            chunk = _centered(features[rows], center, intercept)
            gram += weighted_gram(chunk, shares[rows])
    if not np.isfinite(gram).all():
        raise ValueError("X holds values whose squares overflow. Rescale its columns.")
    factor = accurate_cholesky(gram, floor)
    kept = np.ones(len(gram), dtype=bool)
    if factor is None:
        centered = _centered(features, center, intercept)
        root = np.vstack(
            [triangular_factor(centered, shares), spread, np.diag(penalty**0.5)]
        )
        factor, kept = _drop_aliased(root, floor)
    transform = np.zeros((len(gram), len(factor)))
    transform[kept] = np.triu(np.linalg.inv(factor))
    return Scaling(intercept, center, transform)


def normalize(
    features: Floats | Moments, weights: Floats, *, intercept: bool, alike: bool = False
) -> Scaling:
    """Find the scaling that changes units alone, dropping columns of zeros.

    A diagonal covariance is a statement about the user's own columns, which
    centring or mixing them would change. A tied one needs them all scaled ``alike``.
    """
    features, weights, spread = _about_means(features, weights)
    squares = weights @ features**2 / weights.sum() + np.sum(spread**2, axis=0)
    squares = np.r_[[1.0] * intercept, squares]
    squares = np.full_like(squares, squares.mean()) if alike else squares
    kept = squares > 0
    transform = np.eye(len(squares))[:, kept] / np.sqrt(squares[kept])
    return Scaling(intercept, np.zeros(features.shape[1]), transform)


def _about_means(
    features: Floats | Moments, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return weighted means of sets of rows, and a root of the covariance within them.

    Given the rows themselves, each is a set of its own.
    """
    if isinstance(features, Moments):
        return features.means[None], np.array([features.total]), features.root
    return features, weights, features[:0]


def _centered(features: Floats, center: Floats, intercept: bool) -> Floats:
    if not intercept:
        return features
    centered = np.empty((len(features), 1 + len(center)), order="F")
    centered[:, 0] = 1
    np.subtract(features, center, out=centered[:, 1:])
    return centered


def _drop_aliased(root: Floats, floor: Floats) -> tuple[Floats, Mask]:
    """Orthogonalise from left to right; return the triangle and the kept columns."""
    basis = np.zeros(root.shape[::-1])
    kept = np.zeros(root.shape[1], dtype=bool)
    rank = 0
    for position, column in enumerate(root.T):
        residual = column
        for _ in range(2):  # a second pass restores the orthogonality lost to rounding
            residual = residual - (basis[:rank] @ residual) @ basis[:rank]
        norm = np.linalg.norm(residual)
        if norm > max(_ALIASED * np.linalg.norm(column), floor[position]):
            basis[rank], kept[position] = residual / norm, True
            rank += 1
    return np.triu(basis[:rank] @ root[:, kept]), kept
