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

LOG_2PI = float(np.log(2 * np.pi))
# Beyond this, five terms of the asymptotic series are exact to rounding.
_SERIES_FROM = 20.0
_SERIES = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
# exp of this is infinite for every purpose, yet its square is still a number.
LARGEST_EXPONENT = 300.0


def capped(exponent: Any) -> Floats:
    """Clip an exponent, so that a far node with a weight of 0 adds 0 and not NaN."""
    return np.asarray(np.clip(exponent, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def stirling_error(x: Any) -> Floats:
    """Return δ(x)."""
    small, inverse = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - LOG_2PI / 2
    series = inverse * np.polyval(_SERIES[::-1], inverse**2)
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


_TABLE = _saturated_poisson(np.arange(1024.0))
