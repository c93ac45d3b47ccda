"""Satterthwaite's and Kenward and Roger's corrections, from the rotated rows.

Both need the derivatives of Cov(β) = RRᵀ in the two variances. The rotated rows are
independent, with variances v. Let a be the derivative of log v in a parameter, and
U = XR / √v. Then the derivative of Cov(β) is R Uᵀ diag(a) U Rᵀ.
"""

import numpy as np

from skmix._engines.two_variance.engine import TwoVarianceFit
from skmix._model.fitted import SmallSample
from skmix._utils.linalg import inverse_root, square_root, weighted_gram
from skmix._utils.typing import Floats

# Eigenvalues of the information, scaled to a unit diagonal, below this count as 0.
_FLAT = 1e-10


def satterthwaite(fitted: TwoVarianceFit) -> SmallSample:
    """Use the observed information of the variances that are off their boundary."""
    root, rows, rates = _standardise(fitted)
    errors = square_root(np.nan_to_num(fitted.parameters.covariance[-2:, -2:]))
    return SmallSample(
        root, np.array([weighted_gram(rows, a) for a in errors.T @ rates])
    )


def kenward_roger(fitted: TwoVarianceFit) -> SmallSample:
    """Use the expected information of the variances that were estimated."""
    root, rows, rates = _standardise(fitted)
    rates = rates[[fitted.identified, not fitted.held]]
    slopes = np.reshape(
        [weighted_gram(rows, a) for a in rates], (len(rates), *[len(root.T)] * 2)
    )
    left = fitted.solved("").criterion.data.counts - 2 * np.sum(rows**2, axis=1)
    traces = np.einsum("iab,jab->ij", slopes, slopes)
    information = (rates * left @ rates.T + traces) / 2
    errors, _ = inverse_root(information, _FLAT, np.sqrt(np.abs(np.diag(information))))
    slopes = np.tensordot(errors.T, slopes, 1)
    added = weighted_gram(rows, np.sum((errors.T @ rates) ** 2, axis=0))
    return SmallSample(
        root, slopes, np.eye(len(added)) + 2 * (added - (slopes @ slopes).sum(0))
    )


def _standardise(fitted: TwoVarianceFit) -> tuple[Floats, Floats, Floats]:
    """Return R in the user's units, U, and the derivatives of log v in σs² and σe²."""
    solution = fitted.solved("Kenward and Roger's method")
    data, (residual, random) = solution.criterion.data, fitted.maxima[0, :2]
    residual = residual or random / fitted.ratio
    variances = residual + random * data.eigenvalues
    rows, triangle = np.linalg.qr(data.rows[:, :-1] / np.sqrt(variances)[:, None])
    rates = np.array([data.eigenvalues, np.ones(len(variances))]) / variances
    return np.linalg.solve(triangle.T, solution.basis.to_user.T).T, rows, rates
