"""The log odds of E[expit(η + sZ)] for a standard normal Z, accurate in the tails.

The smaller of the two probabilities is the one computed, so η <= 0. The identity
E[expit(η + sZ)] = exp(η + s²/2) E[expit(-η - s² + sZ)] then brings η into
[-s²/2, 0]. There the trapezoid rule converges geometrically, at a rate set by the
poles of the logistic function, where Gauss-Hermite fails for large s. Each row's
rule depends on that row alone.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp

from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats

# The step, in units of the narrower of the two densities, for an error near 1e-11.
_STEP = 0.7
# How many SDs the rule covers; the normal tail beyond is below 1e-13.
_NORMAL_REACH = 7.5
# Rows in the same band of s share a rule over Z. Above the last band, the rule runs
# over the logistic variable instead.
_SD_BANDS = (1.0, 2.0, 4.0, 8.0)


def averaged_log_odds(eta: Floats, sd: Floats) -> Floats:
    """Return logit E[expit(eta + sd * Z)], element by element."""
    low = -np.abs(eta)
    reflect = low < -(sd**2) / 2
    center = np.where(reflect, -low - sd**2, low)
    # After reflecting, the centre may be positive: take the complement once more.
    log_smaller = _log_average(-np.abs(center), sd)
    log_average = np.where(center > 0, np.log1p(-np.exp(log_smaller)), log_smaller)
    log_average += np.where(reflect, low + sd**2 / 2, 0)
    log_odds = np.minimum(log_average - np.log1p(-np.exp(log_average)), 0)
    return np.where(sd == 0, eta, -np.sign(eta) * log_odds)


def _log_average(center: Floats, sd: Floats) -> Floats:
    """Return log E[expit(center + sd * Z)].

    The expectation has a small absolute error, and a small relative one too when
    center >= -sd**2 / 2.
    """
    result = np.empty(len(center))
    bands = np.searchsorted(_SD_BANDS, sd)
    for band in np.unique(bands):
        members = np.flatnonzero(bands == band)
        for chunk in row_chunks(len(members), 128):
            rows = members[chunk]
            if band < len(_SD_BANDS):
                result[rows] = _over_normal(center[rows], sd[rows], _SD_BANDS[band])
            else:
                result[rows] = _over_logistic(center[rows], sd[rows])
    return result


def _over_normal(center: Floats, sd: Floats, largest_sd: float) -> Floats:
    step = _STEP / largest_sd
    z = np.arange(-_NORMAL_REACH, _NORMAL_REACH + largest_sd / 2 + step, step)
    weights = step * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    inverse = 1 + np.exp(np.multiply.outer(-z, sd) - np.maximum(center, -500))
    return np.log(weights @ (1 / inverse))


def _over_logistic(center: Floats, sd: Floats) -> Floats:
    t = np.arange(-56, 30, _STEP)[:, None]
    log_weights = np.log(_STEP) - t - 2 * np.log1p(np.exp(-t))
    return logsumexp(log_ndtr((center - t) / sd) + log_weights, axis=0)
