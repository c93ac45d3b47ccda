"""Telling a semidefinite matrix's small eigenvalues from its rounding errors.

Arithmetic moves an eigenvalue by about the machine epsilon times the largest. A matrix
may also have been saved with few digits, so that its entries are multiples of a *step*
h. That moves an eigenvalue by about h √m, for m non-zero entries in a row. A *jump* is
a large ratio between consecutive eigenvalues.
"""

import numpy as np
from scipy import linalg

from skmix._utils.typing import Floats

EPS = float(np.finfo(float).eps)
# An eigenvalue within this share of the largest cannot be told from 0...
_NULL = 32 * EPS
# ...and a matrix from less exact arithmetic may have negative ones down to this.
INDEFINITE = 1e-6
# Such arithmetic also leaves positive ones below this share. They are told from
# real ones by a jump that no penalty's spectrum has.
_INEXACT, _INEXACT_JUMP = 1e-11, 1e3
# In a matrix saved with few digits, a jump of this size separates the eigenvalues that
# are rounding error from the real ones.
_ROUNDED_JUMP = 10.0
# Steps relative to the mean diagonal. Above the first, the entries are taken as exact,
# like 0.5 in a pedigree. Above the second they are too, unless an eigenvalue is
# negative.
_COARSE_STEP, _FINE_STEP = 0.025, 2e-3
# A step is recognised only this many digits above the entries' floating-point error.
_SPARE_DIGITS = 1
_SAMPLE = 10_000  # about how many entries are examined to find the step
# Beyond this condition number, squaring a root leaves fewer than eight digits.
CONDITION = 1e8


def spectrum(matrix: Floats, original: Floats, name: str) -> tuple[Floats, Floats]:
    """Return the eigensystem of ``matrix``, with rounding-level eigenvalues set to 0.

    The matrix is overwritten. It is a rescaling of ``original``, which serves only for
    the error message.
    """
    values, vectors = linalg.eigh(
        matrix.T, overwrite_a=True, check_finite=False, driver="evd"
    )
    if values[0] < -INDEFINITE * values[-1]:
        raise _indefinite(original, name)
    # A negative eigenvalue shows the size of the errors, so positive ones of that size
    # are errors too.
    values[values <= max(_NULL * values[-1], -2 * values[0])] = 0
    return values, vectors


def check_semidefinite(matrix: Floats, name: str) -> None:
    """Require a semidefinite matrix, at a tenth of the cost of its spectrum."""
    if not _above(matrix, -INDEFINITE * np.linalg.norm(matrix) - np.finfo(float).tiny):
        raise _indefinite(matrix, name)


def rounding_step(matrix: Floats) -> float:
    """Return the step in which the entries were saved, or 0 if they look exact."""
    rows = np.arange(0, len(matrix), max(matrix.size // _SAMPLE, 1))
    entries = np.abs(matrix[rows])
    entries[np.arange(len(rows)), rows] = 0  # the diagonal may have been added to
    entries, diagonal = entries[entries > 0], np.abs(np.diag(matrix))
    if not len(entries) or not diagonal.any():
        return 0.0
    single = entries.max() < 1e38 and np.all(entries.astype(np.float32) == entries)
    error = float(np.finfo(np.float32).eps) if single else 4 * EPS
    leading, powers = (10 ** np.floor(np.log10(a)) for a in (diagonal.max(), entries))
    step = leading * _decimal_step(entries / leading, error)
    significant = _decimal_step(entries / powers, error)
    if significant * powers.max() > 2 * step:  # the larger entries have fewer decimals
        step = leading * significant
    step = max(step, error * diagonal.max() * single)
    return float(step) if step <= _COARSE_STEP * diagonal.mean() else 0.0


def _decimal_step(values: Floats, error: float) -> float:
    """Return the largest power of ten that divides values with a relative error."""
    for digits in range(int(-np.log10(error)) - _SPARE_DIGITS + 1):
        whole = values * 10.0**digits
        if np.all(np.abs(whole - whole.round()) <= error * whole):
            return 10.0**-digits
    return 0.0


def unrounded(matrix: Floats, step: float, name: str) -> tuple[Floats, Floats] | None:
    """Return the eigensystem with the eigenvalues due to few saved digits set to 0.

    The result is None if the matrix shows no such errors.
    """
    # Independent rounding errors change no one direction's variance by three steps.
    if not step or _above(matrix, 3 * step):
        return None
    values, vectors = linalg.eigh(matrix, check_finite=False, driver="evd")
    diagonal, negative = np.diag(matrix).mean(), max(-values[0], 0)
    exact = abs(values[0]) <= _NULL * values[-1]
    if exact or (not negative and step > _FINE_STEP * diagonal):
        return None
    # Similar rows have similar errors, which add up. The top eigenvalue measures how
    # similar the rows are.
    m = np.count_nonzero(matrix, axis=1).max()
    limit = step * min(m / 2, np.sqrt(m * values[-1] / abs(diagonal)))
    if negative > max(limit, INDEFINITE * values[-1]):
        raise _indefinite(matrix, name)
    values[values <= negative] = 0
    _zero_to_jump(values, 3 * max(negative, step), _ROUNDED_JUMP, negative)
    return values, vectors


def scaled_spectrum(matrix: Floats, name: str) -> tuple[Floats, Floats, Floats]:
    """Decompose with each effect in its own units, and return those units too."""
    diagonal = np.diag(matrix)
    top = diagonal.max() if diagonal.max() > 0 else 1.0
    units = np.sqrt(np.where(diagonal > _NULL * top, diagonal, top))
    return *spectrum(matrix / np.outer(units, units), matrix, name), units


def invert(matrix: Floats, step: float, name: str) -> tuple[Floats, Floats, float]:
    """Return a root of the pseudo-inverse, the null space, and their relative error."""
    if cleaned := unrounded(matrix, step, name):
        (values, vectors), units, noise = cleaned, np.ones(len(matrix)), step / 3
    else:
        values, vectors, units = scaled_spectrum(matrix, name)
        _zero_to_jump(values, _INEXACT * values[-1], _INEXACT_JUMP, 0.0)
        noise = EPS * values[-1] / 2
    kept = values > 0
    error = noise / values[kept].min(initial=np.inf)
    if error > EPS * CONDITION and (
        (steps := _differences(matrix, step if cleaned else 0.0)) is not None
    ):
        _, singular, right = np.linalg.svd(steps)
        error = EPS * singular[0] / singular[-1]
        return right[: len(steps)].T / singular, right[len(steps) :].T, float(error)
    vectors /= units[:, None]
    null_space = np.linalg.qr(vectors[:, ~kept])[0]
    root = vectors[:, kept] / np.sqrt(values[kept])
    return root - null_space @ (null_space.T @ root), null_space, float(error)


def _differences(matrix: Floats, step: float) -> Floats | None:
    """Return D if the matrix is DᵀD for D a multiple of an integer matrix.

    Elimination on integers is exact, so it finds a difference penalty's rank even when
    its least eigenvalues are far below rounding.
    """
    whole = np.round(matrix / np.abs(matrix[matrix != 0]).min())
    unit = np.vdot(matrix, whole) / np.vdot(whole, whole)
    if np.any(np.abs(matrix - unit * whole) > step + 4 * EPS * np.abs(matrix)):
        return None
    rows = []
    for k in range(len(whole)):
        if len(used := np.flatnonzero(whole[k])):
            row = whole[k] / np.sqrt(max(whole[k, k], 1))
            if whole[k, k] <= 0 or np.any(row % 1):
                return None
            whole[np.ix_(used, used)] -= np.outer(row[used], row[used])
            rows.append(row)
    return np.sqrt(unit) * np.array(rows)


def _zero_to_jump(values: Floats, reach: float, jump: float, noise: float) -> None:
    """Zero the ascending values up to the last jump that starts below ``reach``."""
    below = np.maximum(values[:-1], noise)
    jumps = np.flatnonzero((below <= reach) & (values[1:] > jump * below))
    values[: jumps.max(initial=-1) + 1] = 0


def _above(matrix: Floats, level: float) -> bool:
    """Tell whether every eigenvalue is above a level."""
    try:
        np.linalg.cholesky(matrix - level * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def _indefinite(matrix: Floats, name: str) -> ValueError:
    values = np.linalg.eigvalsh(matrix)
    return ValueError(
        f"{name} must be positive semidefinite, but it has an eigenvalue of "
        f"{values[0]:.3g} beside a largest of {values[-1]:.3g}, which is more than "
        "rounding explains. Check its entries, or set its negative eigenvalues to 0."
    )
