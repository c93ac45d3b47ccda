"""The global maximum over the variance ratio ρ, by branch and bound.

The symbols f, D, Q, ν and e are those of `criterion`. Along any straight line in the
plane of the two variances, the determinant part of -2 log f is concave and the
logarithm of Q is convex. So between two points the first lies above its chord and the
second above its tangents, which bounds f with an error of second order.

Each interval uses a line e + κσs² = 1. The bound is loose where two large curvatures
cancel, so κ is chosen to keep them of the size of the information. If e is held, the
line is that of constant e, on which Q itself is convex.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from skmix._engines.two_variance.criterion import Criterion, Parts
from skmix._utils.typing import Floats

# The grid's step in log ρ. No term of f has a feature narrower than about 1 on that
# scale, so the grid finds the local maxima. The global one does not depend on it.
_GRID_STEP = 0.25
# Where ρ times the largest eigenvalue is below this, f is almost linear in ρ.
_SMALL_RATIO = 1e-3
# The number of pieces into which an interval is split.
_PIECES = 4
_MAX_POINTS = 100_000
# The relative error of a computed log f.
_NOISE = 4e-15
# The absolute error of log|XᵀV⁻¹X|, and the relative error of its slope.
_PIVOT_NOISE = 1e-11
# A criterion is flat if its range is within this many times its rounding error.
_FLAT = 100
# A slope in log ρ above this is neither rounding error nor that of a flat criterion.
_CLEAR_SLOPE = 1e-3


@dataclass(frozen=True)
class Maxima:
    """The local maxima, best first, and a bound on how far any point is above."""

    ratios: Floats
    values: Floats
    gap: float
    n_iter: int
    converged: bool  # the gap is as small as was asked, or as rounding allows
    flat: bool  # the criterion is constant, and the ratio is reported as 0


def find_maxima(
    criterion: Criterion, tol: float, max_iter: int, verbose: int = 0
) -> Maxima:
    """Split every interval that could hold a point ``tol`` above the best."""
    parts = criterion.parts(ratio_grid(criterion))
    peaks = _peaks(criterion, parts)
    parts = _insert(parts, criterion.parts(peaks))
    for n_iter in range(1, max_iter + 1):
        values, bounds = criterion.profile(parts), _upper_bounds(criterion, parts)
        sizes = abs(values.max()) + abs(parts.D[values.argmax()]) + criterion.df
        noise = _NOISE * sizes + _PIVOT_NOISE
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
    flat = not any(criterion.prior.c) and bool(np.ptp(values) < _FLAT * noise)
    if flat:
        peaks, tol = np.zeros(1), max(tol, 2 * _FLAT * noise)
    heights = criterion.profile(criterion.parts(peaks))
    if not flat and values.max() > heights.max() + noise:  # one that the grid missed
        peaks = _peaks(criterion, parts)
        heights = criterion.profile(criterion.parts(peaks))
    order = np.argsort(-heights, kind="stable")
    top = np.max(bounds, initial=values[-1] + _rise_beyond(criterion, parts))
    gap = np.inf if np.isnan(top) else float(max(top - heights.max(), 0) + noise)
    converged = bool(gap <= max(tol, 4 * noise))
    return Maxima(peaks[order], heights[order], gap, n_iter, converged, flat)


def ratio_grid(criterion: Criterion) -> Floats:
    """Return ratios that span every maximum, or else reach the largest ratio."""
    start = 1 / (criterion.data.eigenvalues[-1] or 1)
    low, high = _SMALL_RATIO * start, start
    while high < criterion.largest_ratio:
        if _falls_beyond(criterion, criterion.parts(np.array([high]))):
            break
        high *= 4
    high = min(high, criterion.largest_ratio)
    while scale := criterion.prior.d[1]:
        at = criterion.parts(np.array([low]))
        # At smaller ratios the prior favours a larger ρ still more, while ρD' only
        # shrinks, so no maximum lies there.
        if scale / (low * criterion.scale(at.Q)[0]) > low * at.D_slope[0]:
            break
        low /= 16
    grid = np.geomspace(low, high, int(np.log(high / low) / _GRID_STEP) + 2)
    return grid if scale else np.r_[0, grid]


def _falls_beyond(criterion: Criterion, parts: Parts) -> bool:
    """Tell whether f only falls beyond the last ratio.

    The slope of -2 log f in log ρ is ρD' + ρQ' / e. The first term rises with ρ. The
    second is at least -(Q - floor) / e, which also rises with ρ. So once the sum of
    these two is positive, the slope stays positive.
    """
    q_slope = (parts.Q - criterion.floor) / criterion.scale(parts.Q)
    return bool((parts.ratio * parts.D_slope - q_slope)[-1] > _CLEAR_SLOPE)


def _rise_beyond(criterion: Criterion, parts: Parts) -> float:
    """Bound how far f can rise after the last ratio."""
    if _falls_beyond(criterion, parts):
        return 0.0
    last, rise = Parts(*(part[-1:] for part in parts)), np.inf
    if criterion.held or criterion.floor:  # D only rises, and Q stops at its floor
        limit = last._replace(Q=np.array([criterion.floor]))
        rise = (criterion.profile(limit) - criterion.profile(last))[0]
    # The slope of -2 log f in log ρ is at least ρD' - ν = -Σ 1 / (1 + ρs), summed
    # over the degrees of freedom, whose integral is at most -log(1 - that sum).
    lacking = criterion.df - last.ratio[0] * last.D_slope[0]
    if criterion.held is None and criterion.residual_df == 0 and lacking < 1:
        rise = min(rise, -0.5 * np.log1p(-lacking))
    return float(max(rise, 0))


def _peaks(criterion: Criterion, parts: Parts) -> Floats:
    """Return each ratio at which the slope turns down, and any end that is a peak."""
    ratios, slopes = parts.ratio, criterion.slope(parts)
    # The slope is lost in rounding at very large ratios, and where it comes only from
    # directions that X spans. Such points are skipped.
    top = criterion.data.eigenvalues[-1]
    cancelled = criterion.restricted * criterion.p * top / (1 + ratios * top)
    noise = _FLAT * _NOISE * np.abs(parts.D_slope) + _PIVOT_NOISE * cancelled
    clear = np.flatnonzero(np.abs(slopes) > noise)
    if not len(clear):
        return ratios[:1]
    increasing = slopes[clear] > 0

    def slope(ratio: float) -> float:
        return float(criterion.slope(criterion.parts(np.array([ratio])))[0])

    solve = partial(brentq, slope, xtol=1e-300, rtol=1e-13, disp=False)
    turns = np.flatnonzero(increasing[:-1] & ~increasing[1:])
    peaks = [solve(ratios[clear[i]], ratios[clear[i + 1]]) for i in turns]
    first = [] if increasing[0] else [ratios[0]]
    last = [ratios[-1]] if increasing[-1] else []
    return np.array(first + peaks + last)


def _insert(parts: Parts, more: Parts) -> Parts:
    table = np.concatenate([parts, more], axis=1)
    return Parts(*table[:, np.unique(table[0], return_index=True)[1]])


def _upper_bounds(criterion: Criterion, parts: Parts) -> Floats:
    """Bound log f on each interval between neighbouring ratios."""
    cost = -2 * criterion.profile(parts)
    left, right = (
        Parts(*(part[side] for part in parts)) for side in (np.s_[:-1], np.s_[1:])
    )
    decreasing, increasing = (
        _slopes_with_free_scale(criterion, left, right)
        if criterion.held is None
        else (
            right.D - left.D + (right.ratio - left.ratio) * end.Q_slope / criterion.held
            for end in (left, right)
        )
    )
    inside = (decreasing < 0) & (increasing > 0)
    crossing = (cost[:-1] - cost[1:] + increasing) / np.where(
        inside, increasing - decreasing, 1
    )
    lowest = np.where(inside, cost[:-1] + decreasing * np.clip(crossing, 0, 1), np.inf)
    return -0.5 * np.minimum(lowest, np.minimum(cost[:-1], cost[1:]))


def _slopes_with_free_scale(
    criterion: Criterion, left: Parts, right: Parts
) -> list[Floats]:
    """Return the slopes of the two linear lower bounds on -2 log f in each interval.

    Each bound is the concave part's chord plus the convex part's tangent at one end.
    The slopes are per whole interval.
    """
    nu = criterion.df
    share = np.clip(right.ratio * right.D_slope / nu, 0, 1 - 1e-12)
    # Fractional weights can leave a negative multiple of log e, which is not concave.
    kappa = share / ((1 - share) * right.ratio) * (criterion.residual_df >= 0)
    stretch = [1 + kappa * end.ratio for end in (left, right)]
    width = (right.ratio - left.ratio) / (stretch[0] * stretch[1])
    chord = right.D - left.D - nu * np.log1p(kappa * width * stretch[1])
    return [
        chord + width * nu * (end.Q_slope / end.Q * factor + kappa) * factor
        for end, factor in zip((left, right), stretch, strict=True)
    ]
