"""The studentized range Q = R / S, accurate far into its upper tail.

R is the range of k standard normal values, and ν S² is chi-squared on ν degrees of
freedom. With z the largest of the k values,

    W(w) = P(R > w) = k ∫ φ(z) Φ(z)^(k-1) [1 - (1 - Φ(z - w) / Φ(z))^(k-1)] dz,
    P(Q > q) = ∫ W(q exp(t)) f(t) dt,

where f, the density of t = log S, is proportional to exp(ν t - ν exp(2t) / 2). Neither
is taken as 1 less a probability, so a small tail keeps its digits. log W is tabulated
once for each k, and both integrals use the trapezoid rule about their peaks.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, logsumexp

from skmix._inference.contrasts import MANY_DF, critical_value
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats
from skmix.families._special import stirling_error

# W underflows before the last of these, and log W is nearly a parabola beyond 12.
_RANGES = np.r_[np.arange(600) / 50, np.arange(48, 241) / 4]
# The nodes in z, about w / 2.
_Z_STEP, _Z_REACH = 0.1, 9.0
# The nodes in t are the peak plus a width times sinh(u), for u in steps of _U_STEP,
# out to where f has fallen by a factor of exp(_DROP). The width is at most that over
# which W falls from 1 for a thousand means.
_U_STEP, _DROP, _WIDTH = 0.05, 30.0, 0.1
_BISECTIONS = 36
# The logarithm of a quantile is smooth in 1 / √ν. For more distinct ν than this,
# it is interpolated from so many.
_EXACT_QUANTILES = 40


def range_tail(q: Floats, n_means: int, df: Floats) -> Floats:
    """Return P(Q > q), for vectors q and ``df`` of one length."""
    return np.exp(np.minimum(_log_tail(q, n_means, np.minimum(df, MANY_DF)), 0))


def range_quantile(alpha: float, n_means: int, df: Floats) -> Floats:
    """Return the q with P(Q > q) = alpha, for each of some degrees of freedom."""

    def logs(roots: Floats) -> Floats:
        df, n_pairs = roots**-2, n_means * (n_means - 1) / 2
        # It lies between those of one pair and of Bonferroni's bound.
        low, high = (
            np.log(np.sqrt(2) * critical_value(df, alpha / n)) for n in (1, n_pairs)
        )
        return _bisect(
            lambda x: _log_tail(np.exp(x), n_means, df) - np.log(alpha), low, high
        )

    roots = np.minimum(df, MANY_DF) ** -0.5
    distinct, positions = np.unique(roots.round(12), return_inverse=True)
    if len(distinct) <= _EXACT_QUANTILES:
        return np.exp(logs(distinct))[positions]
    curve = Chebyshev.interpolate(logs, _EXACT_QUANTILES - 1, distinct[[0, -1]])
    return np.exp(curve(roots))


@np.errstate(divide="ignore", over="ignore")
def _log_tail(q: Floats, n_means: int, df: Floats) -> Floats:
    table, log_q = _log_range_tail(n_means), np.log(np.minimum(q, 1e300))

    def ranges(logs: Floats) -> Floats:
        return np.minimum(np.exp(logs), _RANGES[-1])

    def slope(t: Floats) -> Floats:
        w = ranges(log_q + t)
        return w * table(w, 1) - df * np.expm1(2 * t)

    # The peak for two means is near this, and more means move it towards 0.
    pair = -np.logaddexp(0, 2 * log_q - np.log(2 * df)) / 2
    peak = _bisect(slope, pair - 1, np.zeros(len(q)))
    width, reach = np.minimum((2 * df) ** -0.5, _WIDTH), np.sqrt(_DROP / df)
    left = np.arcsinh((reach + _DROP / df) / width).max(initial=0)
    right = np.arcsinh(reach / width).max(initial=0)
    u, sums = np.arange(-left, right + _U_STEP, _U_STEP), np.empty(len(q))
    for rows in row_chunks(len(q), len(u)):
        t = peak[rows, None] + width[rows, None] * np.sinh(u)
        logs = table(ranges(log_q[rows, None] + t))
        logs += df[rows, None] * (t - np.expm1(2 * t) / 2) + np.log(np.cosh(u))
        sums[rows] = logsumexp(logs, axis=1)
    return sums + np.log(_U_STEP * width * np.sqrt(df / np.pi)) - stirling_error(df / 2)


@lru_cache(maxsize=16)
@np.errstate(divide="ignore")
def _log_range_tail(n_means: int) -> CubicSpline:
    """Tabulate log W."""
    w, others = _RANGES[:, None], n_means - 1
    z = w / 2 + np.arange(-_Z_REACH, _Z_REACH, _Z_STEP)
    below = log_ndtr(z)
    far_below = np.exp(np.minimum(log_ndtr(z - w) - below, 0))
    logs = np.log(-np.expm1(others * np.log1p(-far_below))) + others * below - z**2 / 2
    constant = np.log(n_means * _Z_STEP / np.sqrt(2 * np.pi))
    return CubicSpline(_RANGES, logsumexp(logs, axis=1) + constant)


def _bisect(falling: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Return where each element of a function changes from positive to negative."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        beyond = falling(middle) > 0
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return (low + high) / 2
