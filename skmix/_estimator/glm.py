"""The logistic regression that starts a search, and the test for separation.

With signs s = 2y - 1, the data are *separated* if some direction v has margins
``s * (X @ v) >= 0`` with at least one positive; the likelihood then rises along v
for ever. Newton's method settles the question either way:

- If a step raises no margin by 1 or more, the linearised residuals after it are
  positive weights under which the signed rows sum to zero. By Stiemke's lemma
  no such v exists.
- Otherwise it goes on until the separated rows are fitted to rounding error, and
  v is the part of the coefficients that the other rows do not determine.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from skmix._linalg import triangular_factor, weighted_gram
from skmix._typing import Floats, Mask

_MAX_ITER = 100
# A step that raises no margin by this much proves that the maximum is finite.
_PROOF_OF_OVERLAP = 0.9
# Rows beyond this margin are suspected of being separated, and once every row that
# is still moving has passed twice that, further steps tell nothing new.
_SUSPECT_MARGIN = 10.0
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Separation:
    """The rows that a direction of the coefficients predicts perfectly."""

    rows: Mask  # (n_rows,)
    direction: Floats  # (p,), with a positive margin on those rows and 0 on others
    undetermined: Floats  # (p, k): an orthonormal basis of what other rows ignore
    determined: Floats  # (p, p - k): its complement


def start_logistic(
    design: Floats, offset: Floats, y: Floats, weights: Floats, penalty: Floats
) -> tuple[Floats, Separation | None]:
    """Return rough coefficients of the logistic regression, and any separation."""
    signs = 2 * y - 1
    coefficients = np.zeros(design.shape[1])
    if not len(coefficients):
        return coefficients, None
    if offset.any():
        # Start with as much of the offset cancelled as the (orthonormal) design can.
        coefficients -= (weights * offset) @ design / weights.sum()
    margins = signs * (offset + design @ coefficients)
    for _ in range(_MAX_ITER):
        misfit = expit(-margins)
        gradient = (weights * signs * misfit) @ design - penalty @ coefficients
        information = weighted_gram(design, weights * misfit * (1 - misfit)) + penalty
        step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
        change = signs * (design @ step)
        moving = np.abs(change) >= _PROOF_OF_OVERLAP
        if not moving.any() and margins.max() < 2 * _SUSPECT_MARGIN:
            return coefficients + step, None
        if margins[np.abs(change) > 1e-3].min(initial=np.inf) > 2 * _SUSPECT_MARGIN:
            break
        length = _step_length(margins, change, weights, coefficients, step, penalty)
        coefficients, margins = coefficients + length * step, margins + length * change
    if penalty.any():
        return coefficients, None
    return coefficients, _find_separation(design, signs, weights, coefficients, margins)


def _step_length(
    margins: Floats,
    change: Floats,
    weights: Floats,
    coefficients: Floats,
    step: Floats,
    penalty: Floats,
) -> float:
    """Halve the step until the objective is sure to rise."""

    def objective(length: float) -> float:
        moved = coefficients + length * step
        fit = weights @ log_expit(margins + length * change)
        return float(fit - 0.5 * moved @ penalty @ moved)

    # Newton's quadratic overstates the curvature of a row that moves away from 0,
    # and understates that of any other by less than e**|change|.
    risk = np.abs(change[margins * change < 0]).max(initial=0)
    length, current = 1.0, objective(0) if risk > 1 else 0.0
    while length * risk > 1 and objective(length) < current:
        length /= 2
    return length


def _find_separation(
    design: Floats,
    signs: Floats,
    weights: Floats,
    coefficients: Floats,
    margins: Floats,
) -> Separation | None:
    suspects = margins > _SUSPECT_MARGIN
    while suspects.any():
        others = triangular_factor(design, weights * ~suspects / weights.sum())
        _, singular_values, basis = np.linalg.svd(others)
        rank = np.count_nonzero(singular_values > _RANK_TOLERANCE)
        direction = (basis[rank:] @ coefficients) @ basis[rank:]
        gains = signs * (design @ direction)
        separated = gains > _RANK_TOLERANCE * np.linalg.norm(coefficients)
        if separated[suspects].all():
            return Separation(suspects, direction, basis[rank:].T, basis[:rank].T)
        suspects = suspects & separated
    return None
