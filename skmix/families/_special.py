"""Special functions that keep their digits when counts run into the millions.

Densities are written as a saturated part, which does not depend on the mean, minus
half a deviance. Neither is then a small difference of large terms. The saturated parts
need the error of Stirling's formula,

    δ(x) = log Γ(x) - (x - 1/2) log x + x - log(2π)/2.
"""

from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from skmix._utils.typing import Floats
from skmix.families._base import Triple

LOG_2PI = float(np.log(2 * np.pi))
# Beyond this, five terms of the asymptotic series are exact to rounding.
_SERIES_FROM = 20.0
_SERIES = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
# From _SHIFT on, eight terms give x^k times the kth derivative of δ to about 1e-12.
_SHIFT, _POWERS = 8, np.arange(1, 17, 2)
_SLOPE_SERIES = np.cumprod([-_POWERS, -_POWERS - 1, -_POWERS - 2], axis=0) * np.append(
    _SERIES, [-691 / 360360, 1 / 156, -3617 / 122400]
)
# This many values at a time keep the terms of that series in cache.
_CHUNK = 4096
_GAP_SERIES = 1 / np.arange(2.0, 10)
# exp of this is infinite for every purpose, yet its square is still a number.
LARGEST_EXPONENT = 300.0


def capped(exponent: Any) -> Floats:
    """Clip an exponent, so that a far node with a weight of 0 adds 0 and not NaN."""
    return np.asarray(np.clip(exponent, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def stirling_error(x: Any) -> Floats:
    """Return δ(x)."""
    small, inverse = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - LOG_2PI / 2
    series = inverse * _horner(_SERIES, inverse**2)
    return np.where(x < _SERIES_FROM, direct, series)


def stirling_slope(x: Any) -> Floats:
    """Return x² δ'(x), which tends to -1/12."""
    small, inverse = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    direct = small**2 * (digamma(small) - np.log(small)) + small / 2
    series = -np.polyval((_SERIES * [1, 3, 5, 7, 9])[::-1], inverse**2)
    return np.where(x < _SERIES_FROM, direct, series)


def saturated_poisson(y: Any) -> Floats:
    """Return log P(Y = y) for a Poisson variable of mean y."""
    y = np.asarray(y, dtype=float)
    # Small whole counts repeat, so a table is cheaper than the formula.
    if y.size > len(_TABLE) and y.max() < len(_TABLE):
        whole = y.astype(np.intp)
        if np.array_equal(whole, y):
            return _TABLE[whole]
    return _saturated_poisson(y)


def _saturated_poisson(y: Floats) -> Floats:
    positive = np.where(y > 0, y, 1)
    return (y > 0) * (-(LOG_2PI + np.log(positive)) / 2 - stirling_error(positive))


def stirling_slopes(x: Any) -> Triple:
    """Return the first three derivatives of δ in log x.

    SciPy's polygamma functions take several times as long.
    """
    flat = np.ravel(x)
    slopes = np.empty((3, len(flat)))
    for start in range(0, len(flat), _CHUNK):
        some = slice(start, start + _CHUNK)
        slopes[:, some] = _stirling_slopes(flat[some])
    first, second, third = slopes.reshape(3, *np.shape(x))
    return first, second, third


def _stirling_slopes(x: Floats) -> Triple:
    small = np.flatnonzero(x < _SHIFT)
    shifted, x = x.astype(float), x[small]
    shifted[small] += _SHIFT
    powers = np.empty((len(_POWERS), len(shifted)))
    square = np.divide(1, shifted, out=powers[0]) ** 2
    for k in range(1, len(powers)):
        np.multiply(powers[k - 1], square, out=powers[k])
    a, b, c = _SLOPE_SERIES @ powers
    if len(small):
        # Γ(x + 1) = x Γ(x) brings the derivatives down from x + _SHIFT.
        ratio, terms = x / (x + _SHIFT), x / (x + np.arange(1.0, _SHIFT)[:, None])
        squares, gap = terms * terms, _SHIFT * ratio
        cubes, square = np.einsum("jn,jn->n", squares, terms), ratio * ratio
        a[small] = ratio * (a[small] - 0.5) - x * np.log(ratio) - terms.sum(0) - 0.5
        b[small] = square * (b[small] + 0.5) - gap + squares.sum(0) + 0.5
        c[small] = square * ratio * (c[small] - 1) + gap * (1 + ratio) - 2 * cubes - 1
    return a, a + b, a + 3 * b + c


def log1p_gap(x: Any) -> Floats:
    """Return log(1 + x) - x / (1 + x), which is near x² / 2 for a small x."""
    share = x / (1 + x)
    series = share**2 * _horner(_GAP_SERIES, share)
    return np.where(np.abs(share) < 0.01, series, np.log1p(x) - share)


def log_rising(a: Any, y: Any) -> Floats:
    """Return G(a, y) = log Γ(a + y) - log Γ(a) - y log a, which is 0 at a = ∞."""
    errors = stirling_error(a + y) - stirling_error(a)
    return (a + y) * log1p_gap(y / a) - np.log1p(y / a) / 2 + errors


def rising_slopes(a: Any, y: Any) -> Triple:
    """Return the first three derivatives of G in log a."""
    share, rest = y / (a + y), a / (a + y)
    gap, both = a * log1p_gap(y / a), share * rest
    top = compose(stirling_slopes(a + y), (rest, both, both * (share - rest)))
    bottom = stirling_slopes(a)
    return (
        gap + (0.5 - y) * share + (top[0] - bottom[0]),
        gap - both / 2 + (top[1] - bottom[1]),
        gap + both * ((rest - share) / 2 - y) + (top[2] - bottom[2]),
    )


def compose(outer: Triple, inner: Triple) -> Triple:
    """Return three derivatives of a function of a function, by the chain rule."""
    (first, second, third), (a, b, c) = outer, inner
    square = a * a
    return (
        first * a,
        second * square + first * b,
        third * square * a + 3 * second * a * b + first * c,
    )


def above_zero(dispersion: Any) -> Any:
    """Return a dispersion that is safe to divide by, and 0 for every purpose if 0."""
    return np.maximum(dispersion, 1e-100)


def _horner(coefficients: Floats, x: Any) -> Floats:
    """Evaluate a polynomial, lowest power first, without NumPy's temporary arrays."""
    result = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        result += coefficient
        result *= x
    return result + coefficients[0]


_TABLE = _saturated_poisson(np.arange(1024.0))
