"""The gradient function (Wang, Eq. 4) and all of its local maxima.

    d(θ) = Σᵢ cᵢ Sᵢ(θ) - K

is the derivative of the log-likelihood towards a point mass at θ. Group i has the
weight cᵢ and the density ratio Sᵢ of `state`, and K = Σᵢ cᵢ. The mixing distribution is
optimal if and only if d is nowhere positive. The search works on the *height* log(1 + d
/ K), which cannot overflow.
"""

from dataclasses import dataclass

import numpy as np

from skmix._engines.mixture.components import Components
from skmix._engines.mixture.state import State
from skmix._utils.typing import Floats

_GRID_POINTS = 100
# The grid has at least this many points to the width of any group's peak.
_PER_WIDTH = 4
# Further grid points on a side with separated groups, by their distance beyond the last
# mode. There d changes like exp(-distance), so they can thin out.
_TAIL = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 11, 15, np.inf])
_MAX_REFINEMENTS = 30
# A peak is refined until the next step would gain less than this share of its height,
# or of the tolerance.
_PRECISION = 1e-3
# The limit on groups times grid points: about a minute for each evaluation of d.
_MAX_WORK = 5e9


@dataclass(frozen=True)
class Peaks:
    """The local maxima of the gradient function."""

    points: Floats
    heights: Floats
    supremum: float  # of d itself


def heights(state: State, theta: Floats) -> Floats:
    """Return log(1 + d / K) at some points."""
    result, arrays = np.empty(len(theta)), state.arrays
    for part in state.components.chunks(len(theta)):
        logs = state.components.values(theta[part])
        logs -= state.log_f
        top = np.maximum(logs.max(axis=1), -1e300)
        logs -= top[:, None]
        result[part] = top + np.log(
            np.exp(logs, out=logs) @ arrays.counts / arrays.total
        )
    return result


def find_peaks(state: State, tol: float) -> Peaks:
    """Look at d on a grid, and refine all its peaks together."""
    domain, total = state.arrays.domain, state.arrays.total
    grid = domain.points
    if grid is None:
        grid = np.unique(np.concatenate([search_grid(state.components), state.support]))
    values = heights(state, grid)
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    points, values = grid[tops], values[tops]
    if domain.points is None:
        low = grid[np.maximum(tops - 1, 0)]
        high = grid[np.minimum(tops + 1, len(grid) - 1)]
        low, high = (np.where(np.isfinite(end), end, points) for end in (low, high))
        _refine(state, points, values, low, high, tol / total)
    return Peaks(points, values, float(total * np.expm1(min(values.max(), 600))))


def search_grid(components: Components) -> Floats:
    """Return points that resolve every group's density, wherever d can peak."""
    arrays, (centres, widths) = components.arrays, components.modes
    domain, unit = arrays.domain, arrays.response.unit
    margin = min(widths.min(), unit) / _PER_WIDTH
    low, high = np.clip(
        [centres.min() - margin, centres.max() + margin], domain.low, domain.high
    )
    parts = [np.linspace(low, high, _GRID_POINTS)]
    narrow = np.minimum(widths, 2 * unit) < _PER_WIDTH * (high - low) / _GRID_POINTS
    if narrow.any():
        # On lattices of powers of two, neighbouring groups share their points.
        levels = np.floor(np.log2(np.minimum(widths[narrow], 2 * unit) / _PER_WIDTH))
        for level in np.unique(levels):
            cells = np.unique(np.rint(centres[narrow][levels == level] / 2**level))
            reach = np.arange(-3 * _PER_WIDTH, 3 * _PER_WIDTH + 1)
            parts.append(2**level * np.unique(cells[:, None] + reach))
    if arrays.separation_signs.min() < 0:
        parts.append(low - _TAIL)
    if arrays.separation_signs.max() > 0:
        parts.append(high + _TAIL)
    grid = np.clip(np.concatenate(parts), domain.low, domain.high)
    if len(grid) * len(centres) > _MAX_WORK:
        raise ValueError(
            f"The {len(centres):,} groups determine their intercepts so precisely that "
            f"the search needs {len(grid):,} points; the limit on their product is "
            f"{_MAX_WORK:.0e}. Give support as an array of fewer points."
        )
    return grid


def _refine(
    state: State, points: Floats, values: Floats, low: Floats, high: Floats, tol: float
) -> None:
    """Move the peaks in place by Newton's method, each within its bracket."""
    active = np.flatnonzero(np.isfinite(points) & (low < high))
    theta = points[active]
    for _ in range(_MAX_REFINEMENTS):
        if not len(active):
            return
        value, slope, curvature = _expand(state, theta)
        better = value > values[active]
        points[active[better]], values[active[better]] = theta[better], value[better]
        low[active] = np.where(slope > 0, theta, low[active])
        high[active] = np.where(slope < 0, theta, high[active])
        below, above, step = low[active], high[active], -slope / curvature
        inside = (curvature < 0) & (below < theta + step) & (theta + step < above)
        step = np.where(inside, step, (below + above) / 2 - theta)
        going = np.abs(slope * step) > _PRECISION * np.maximum(np.abs(value), tol)
        active, theta = active[going], (theta + step)[going]


def _expand(state: State, theta: Floats) -> Floats:
    """Return the height and its first two derivatives."""
    result, components = np.empty((3, len(theta))), state.components
    shares = state.arrays.counts / state.arrays.total
    for part in components.chunks(len(theta)):
        logs = components.values(theta[part]) - state.log_f
        top = logs.max(axis=1)
        masses = np.exp(logs - top[:, None])
        first, second = components.slopes(theta[part, None])
        total, weighted_slopes = masses @ shares, masses * first
        slope = weighted_slopes @ shares / total
        curvature = (
            masses * second + weighted_slopes * first
        ) @ shares / total - slope**2
        result[:, part] = top + np.log(total), slope, curvature
    return result
