"""The global maximum over the variance ratio, by branch and bound.

Along any straight line in the plane of the two variances, the determinant part of
-2 log f is concave and the logarithm of Q is convex. So between two points the
first lies above its chord and the second above its tangents, which bounds f with
an error of second order. The line e + κσs² = 1 is chosen for each interval so that
the two curvatures cancel least: they are then of the size of the information.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from skmix._typing import Floats
from skmix.two_variance._criterion import Criterion, Parts

# On the log scale no term has a feature narrower than about 1, and this grid lists
# the local maxima. The global one does not depend on it.
_GRID_STEP = 0.25
# Times the largest eigenvalue, f is all but straight below this ratio.
_SMALL_RATIO = 1e-3
_PIECES = 4
_MAX_POINTS = 100_000
# The relative error of a computed log f.
_NOISE = 4e-15


@dataclass(frozen=True)
class Maxima:
    """The local maxima, best first, and a bound on how far any point is above."""

    ratios: Floats
    values: Floats
    gap: float
    n_iter: int


def is_flat(criterion: Criterion) -> bool:
    """Tell whether the criterion is the same at every ratio."""
    if any(criterion.prior.c):
        return False
    top = criterion.data.eigenvalues[-1] or 1
    values = criterion.profile(criterion.parts(np.array([0, 0.1, 3, 100]) / top))
    return bool(np.ptp(values) < 1e-9 + 100 * _NOISE * criterion.freedom)


def find_maxima(
    criterion: Criterion, tol: float, max_iter: int, verbose: int = 0
) -> Maxima:
    """Split every interval that could hold a point ``tol`` above the best."""
    parts = criterion.parts(_grid(criterion))
    peaks = _peaks(criterion, parts)
    parts = _insert(parts, criterion.parts(peaks))
    for n_iter in range(1, max_iter + 1):
        values, bounds = criterion.profile(parts), _upper_bounds(criterion, parts)
        noise = _NOISE * (np.abs(values.max()) + criterion.freedom)
        active = np.flatnonzero(bounds > values.max() + max(tol / 2, noise))
        if verbose:
            print(
                f"iteration {n_iter:3d}  best {values.max():.6f}  "
                f"gap {bounds.max() - values.max():.2e}  intervals {len(active)}"
            )
        if not len(active) or n_iter == max_iter or len(values) > _MAX_POINTS:
            break
        low, high = parts.ratio[active, None], parts.ratio[active + 1, None]
        cuts = low + (high - low) * np.arange(1, _PIECES) / _PIECES
        parts = _insert(parts, criterion.parts(cuts.ravel()))
    heights = criterion.profile(criterion.parts(peaks))
    if values.max() > heights.max() + noise:  # one that the grid missed
        peaks = _peaks(criterion, parts)
        heights = criterion.profile(criterion.parts(peaks))
    order = np.argsort(-heights, kind="stable")
    gap = max(bounds.max() - heights.max(), 0) + noise
    return Maxima(peaks[order], heights[order], float(gap), n_iter)


def _grid(criterion: Criterion) -> Floats:
    """Return ratios that span every maximum, since f only falls beyond them.

    The slope of -2 log f in log ρ is ρD', which rises with ρ, less ν times a
    weighted mean of shares between 0 and 1. The part of Q that cannot shrink has
    share 0, and the part from the prior on σs² has share 1.
    """
    nu, start = criterion.freedom, 1 / (criterion.data.eigenvalues[-1] or 1)
    low, high = _SMALL_RATIO * start, start
    while high < criterion.largest_ratio:
        at = criterion.parts(np.array([high]))
        if high * at.D_slope[0] > nu * (1 - criterion.floor / at.Q[0]):
            break
        high *= 4
    high = min(high, criterion.largest_ratio)
    while scale := criterion.prior.d[1]:
        at = criterion.parts(np.array([low]))
        if nu * scale / (low * at.Q[0]) > low * at.D_slope[0]:
            break
        low /= 16
    grid = np.geomspace(low, high, int(np.log(high / low) / _GRID_STEP) + 2)
    return grid if scale else np.r_[0, grid]


def _peaks(criterion: Criterion, parts: Parts) -> Floats:
    """Return each ratio at which the slope turns down, and any end that is a peak."""
    ratios, slopes = parts.ratio, criterion.slope(parts)
    # Towards infinity the slope is lost in rounding, and keeps its last clear sign.
    unclear = np.abs(slopes) < 100 * _NOISE * np.abs(parts.D_slope)
    clear = np.flatnonzero(~unclear | (ratios == 0))
    rising = slopes[clear] > 0

    def slope(ratio: float) -> float:
        return float(criterion.slope(criterion.parts(np.array([ratio])))[0])

    peaks = [
        brentq(
            slope,
            ratios[clear[i]],
            ratios[clear[i + 1]],
            xtol=1e-300,
            rtol=1e-13,
            disp=False,
        )
        for i in np.flatnonzero(rising[:-1] & ~rising[1:])
    ]
    return np.array(
        [ratios[0]] * int(not rising[0]) + peaks + [ratios[-1]] * int(rising[-1])
    )


def _insert(parts: Parts, more: Parts) -> Parts:
    table = np.concatenate([parts, more], axis=1)
    return Parts(*table[:, np.unique(table[0], return_index=True)[1]])


def _upper_bounds(criterion: Criterion, parts: Parts) -> Floats:
    """Bound log f on each interval between neighbouring ratios."""
    nu, cost = criterion.freedom, -2 * criterion.profile(parts)
    left, right = (
        Parts(*(part[side] for part in parts)) for side in (np.s_[:-1], np.s_[1:])
    )
    share = np.clip(right.ratio * right.D_slope / nu, 0, 1 - 1e-12)
    # Fractional weights can leave a negative multiple of log e, which is not concave.
    kappa = share / ((1 - share) * right.ratio) * (criterion.residual_freedom >= 0)
    stretch = [1 + kappa * end.ratio for end in (left, right)]
    width = (right.ratio - left.ratio) / (stretch[0] * stretch[1])
    chord = right.D - left.D - nu * np.log1p(kappa * width * stretch[1])
    falling, rising = (
        chord + width * nu * (end.Q_slope / end.Q * factor + kappa) * factor
        for end, factor in zip((left, right), stretch, strict=True)
    )
    inside = (falling < 0) & (rising > 0)
    crossing = (cost[:-1] - cost[1:] + rising) / np.where(inside, rising - falling, 1)
    lowest = np.where(inside, cost[:-1] + falling * np.clip(crossing, 0, 1), np.inf)
    return -0.5 * np.minimum(lowest, np.minimum(cost[:-1], cost[1:]))
