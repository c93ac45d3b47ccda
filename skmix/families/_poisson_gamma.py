"""The sums over j in a Poisson number j of gamma amounts, each of shape α.

If the Poisson mean is m, then y times the density at the mean y of the total is exp S:

    S = log(α) / 2 - log 2π + log Σ exp(-δ(j) - δ(jα) - (1 + α) B(j, m)),

with δ as in `_special`, and B = j log(j / m) - j + m. This is Dunn and Smyth's series,
in a form that has no large terms. The terms are a bell of SD √(m / (1 + α)) around m. A
wide bell is summed in strides, which is as exact, so any m takes a few dozen terms.

S is analytic within π of the real line of x = (1 + α) log m. So for each α it is summed
at only a few points of each unit interval of x, and rows interpolate between those.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammainc

from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats
from skmix.families._special import (
    LOG_2PI,
    capped,
    log1p_gap,
    stirling_error,
    stirling_slope,
)

# Terms below exp(-_DEPTH) of the largest are left out.
_DEPTH = 32.0
# With this many terms to an SD, a sum in strides has an error of exp(-33).
_TERMS_PER_SD = 1.3
# Below this α, the bell is so wide that its mean is lost to rounding. The slope in
# log m is then a gamma density's, to within α.
_NO_SHAPE = 1e-9
# About the most terms that the density needs.
_MOST_TERMS = 64
# Chebyshev's points on a unit interval, for an error near 1e-13.
_POINTS = np.polynomial.chebyshev.chebpts1(12) / 2
# Tables start and end at multiples of this, so that similar rows share one.
_PAGE = 8
# A table of up to this many intervals is worth making however few rows there are.
_SMALL_TABLE = 64


def saturated(log_m: Floats, alpha: float, part: int) -> Floats:
    """Return S, its derivative in log m, or that in α, for a ``part`` of 0, 1 or 2."""
    x = (1 + alpha) * capped(log_m)
    cells = np.rint(x)
    low, high = cells.min(initial=np.inf) // _PAGE, cells.max(initial=-np.inf) // _PAGE
    if not (high - low + 1) * _PAGE <= max(_SMALL_TABLE, x.size / len(_POINTS)):
        return _series(np.ravel(log_m), alpha)[part].reshape(x.shape)
    start = int(low) * _PAGE
    table = _table(alpha, start, int(high + 1) * _PAGE)[part]
    index, offset = (cells - start).astype(np.intp), x - cells
    result = table[0].take(index)
    for coefficients in table[1:]:
        result *= offset
        result += coefficients.take(index)
    return result


def cdf(y: Floats, mean_count: Floats, alpha: float) -> Floats:
    """Return P(total <= y), for amounts of scale 1."""
    y, m = np.broadcast_arrays(y, mean_count)
    stride = _stride(m, alpha)
    first, n_terms = _window(m, 0.0, stride)
    total = np.array(np.exp(-m))
    for k in range(int(np.nanmax(n_terms, initial=0))):
        rows = (k < n_terms) & (y > 0)
        j, deviance = _term(m[rows], first[rows] + k * stride[rows])
        weight = np.exp(-deviance - stirling_error(j)) / np.sqrt(2 * np.pi * j)
        total[rows] += stride[rows] * weight * gammainc(j * alpha, y[rows])
    return np.minimum(total, 1)


@lru_cache(maxsize=32)
def _table(alpha: float, start: int, stop: int) -> Floats:
    """Return each part's polynomials, (3, terms, intervals), highest power first."""
    x = np.arange(start, stop) + _POINTS[:, None]
    values = _series(x.ravel() / (1 + alpha), alpha).reshape(3, *x.shape)
    return np.linalg.solve(np.vander(_POINTS), values)


def _series(log_m: Floats, alpha: float) -> Floats:
    """Return the three parts by summation, (3, n)."""
    parts = np.empty((3, len(log_m)))
    for rows in row_chunks(len(log_m), _MOST_TERMS):
        m = np.exp(capped(log_m[rows]))
        stride = _stride(m, alpha)
        first, n_terms = _window(m, alpha, stride)
        gaps = first + np.arange(np.nanmax(n_terms, initial=1))[:, None] * stride
        j, deviance = _term(m, gaps)
        logs = -stirling_error(j) - stirling_error(j * alpha) - (1 + alpha) * deviance
        weights = np.exp(logs - (top := logs.max(axis=0)))
        weights /= (total := weights.sum(axis=0))
        in_alpha = stirling_slope(j * alpha) / (j * alpha**2) + deviance
        parts[:, rows] = (
            np.log(total * stride * alpha**0.5) + top - LOG_2PI,
            (1 + alpha) * np.sum(weights * gaps, axis=0),
            0.5 / alpha - np.sum(weights * in_alpha, axis=0),
        )
        if alpha < _NO_SHAPE:
            parts[1, rows] = 0.5 - stirling_slope(m * alpha) / (m * alpha)
    return parts


def _stride(m: Floats, alpha: float) -> Floats:
    # A narrow bell is skewed, and needs a stride less.
    return np.maximum(np.floor(np.sqrt(m / (1 + alpha)) / _TERMS_PER_SD - 1), 1)


def _window(m: Floats, alpha: float, stride: Floats) -> tuple[Floats, Floats]:
    """Return the first j - m that matters, and the count, by Bernstein's inequality."""
    reach = np.sqrt(2 * _DEPTH * m / (1 + alpha)) + 1
    first = np.maximum(np.rint(m) - m - np.ceil(reach), 1 - m)
    last = np.maximum(reach + 2 * _DEPTH / 3 / (1 + alpha), first)
    return first, np.floor((last - first) / stride) + 2


def _term(m: Floats, gap: Floats) -> tuple[Any, Floats]:
    """Return j and B, given j - m, which has digits that a huge j lacks."""
    j = m + gap
    return j, j * log1p_gap(gap / m)
