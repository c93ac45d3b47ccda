"""Awkward nested designs, and their likelihood on a dense grid.

The grid shares nothing with adaptive quadrature. Each innermost group's likelihood is
tabulated against the sum of its effects, on one evenly spaced grid. Integrating out a
level's effect is then a convolution with a normal density.
"""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d
from scipy.special import gammaln, logsumexp

from skmix import MixedEffectsClassifier, MixedEffectsRegressor


def simulate(seed, family="binary", n_levels=2):
    """Return few, unequal groups, whose outermost effect has an SD from 2 to 5."""
    rng = np.random.default_rng([seed, n_levels])
    while True:
        frame = _draw(rng, family, n_levels)
        if family != "binary" or _overlaps(frame):
            return frame


def _overlaps(frame):
    """Tell whether x fails to order the outcomes within groups, in either direction.

    If it does order them, the likelihood may have no finite maximum.
    """
    ranges = frame.groupby([frame.columns[-1], "y"]).x.agg(["min", "max"]).unstack()
    low, high = (ranges[end].reindex(columns=[0, 1]) for end in ("min", "max"))
    return (low[0] < high[1]).any() and (low[1] < high[0]).any()


def _draw(rng, family, n_levels):
    codes = [np.arange(rng.integers(6, 25))]
    for most in [*rng.choice([3, 6] if n_levels == 2 else [3], n_levels - 1), None]:
        sizes = rng.integers(1, 1 + (most or rng.choice([3, 8, 15])), len(codes[-1]))
        codes = [*(np.repeat(level, sizes) for level in codes), np.arange(sizes.sum())]
    levels = dict(zip("abc", codes[:-1], strict=False))
    sds = [rng.uniform(2, 5), *rng.choice([0, 0.5, 1.5], n_levels - 1)]
    x = rng.normal(size=len(codes[-1]))
    eta = rng.uniform(-2, 0) + 0.5 * x
    for sd, level in zip(sds, levels.values(), strict=True):
        eta += sd * rng.normal(size=level[-1] + 1)[level]
    if family == "binary":
        y = 1 * (rng.logistic(eta) > 0)
    else:  # the largest mean is 50, so that many groups hold only zeros
        y = rng.poisson(50 * np.exp(eta - eta.max()))
    return pd.DataFrame({"y": y, "x": x, **levels})


def make_model(frame, family):
    formula = "y ~ x" + "".join(f" + (1 | {name})" for name in frame.columns[2:])
    if family == "binary":
        return MixedEffectsClassifier(formula)
    return MixedEffectsRegressor(formula, family=family)


def log_likelihood(frame, family, params, grid):
    """Integrate, given the intercept, the slope and the variances, outermost first."""
    y, x, *levels = frame.to_numpy().T[:, :, None]
    eta = params[0] + params[1] * x + grid
    if family == "binary":
        logs = y * eta - np.logaddexp(0, eta)
    else:
        logs = y * eta - np.exp(np.minimum(eta, 50)) - gammaln(y + 1)
    rows, step = np.arange(len(frame)), grid[1] - grid[0]
    for level, variance in zip(levels[::-1], params[:1:-1], strict=True):
        firsts = np.flatnonzero(np.diff(level[rows, 0], prepend=-1))
        logs, rows = np.add.reduceat(logs, firsts), rows[firsts]
        if level is levels[0]:
            prior = -(grid**2) / (2 * variance)
            return np.sum(logsumexp(logs + prior, axis=1) - logsumexp(prior))
        if variance:
            reach = int(9 * variance**0.5 / step)
            kernel = np.exp(
                -((np.arange(-reach, reach + 1) * step) ** 2) / 2 / variance
            )
            top = logs.max(axis=1, keepdims=True)
            heights = np.exp(np.maximum(logs - top, -600))
            logs = top + np.log(
                convolve1d(heights, kernel / kernel.sum(), mode="nearest")
            )


def compare(model, frame, family):
    """Return a fit's largest relative error in a standard error, and its distance.

    The distance is to the grid's maximum, in standard errors. A variance that is
    estimated as 0 is held there.
    """
    params = model.params_.copy()
    free, sds = np.flatnonzero(params), np.sqrt(params[2:])
    # The trapezoid rule is exact to 1e-8 with one point for each SD of the integrand.
    totals = frame.groupby("a").y.agg("size" if family == "binary" else "sum")
    step = 0.7 * min(0.3, totals.max() ** -0.5, *sds[sds > 0])
    reach = int((8 * np.linalg.norm(sds) + 1) / step)
    grid = step * np.arange(-reach, reach + 1)
    widths = np.r_[1e-3, 1e-3, 2e-3 * params[2:]]
    moves = np.diag(widths)[free]
    if not params[2]:  # the outermost prior is then a spike at 0
        params[2] = 1e-300

    def at(move):
        return log_likelihood(frame, family, params + move, grid)

    centre, information = at(0), np.empty((len(free),) * 2)
    up, down = (np.array([at(sign * move) for move in moves]) for sign in (1, -1))
    bends = 2 * centre - up - down
    for j, k in combinations_with_replacement(range(len(free)), 2):
        if j == k:
            information[j, j] = bends[j]
        else:
            both = 2 * centre - at(moves[j] + moves[k]) - at(-moves[j] - moves[k])
            information[j, k] = information[k, j] = (both - bends[j] - bends[k]) / 2
    covariance, gradient = np.linalg.inv(information), (up - down) / 2
    errors = np.sqrt(np.diag(covariance)) * widths[free]
    return (
        np.abs(model.standard_errors_[free] / errors - 1).max(),
        np.sqrt(gradient @ covariance @ gradient),
    )
