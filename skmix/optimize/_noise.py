"""The noise in a function, from its samples along a short line.

Over a short enough line a smooth function is a parabola, so its second divided
differences are equal. Their scatter is the noise, whatever its source: single
precision, cancellation, an inner solver, or values rounded by another program.
"""

from collections.abc import Callable

import numpy as np

from skmix._typing import Floats
from skmix.optimize._quadratic import EPS

# Maps positions on a line to a row of samples for each.
Line = Callable[[Floats], Floats]

# Uneven, because a rounded straight line is straight again at even spacing.
_POSITIONS = np.array([0, 0.127, 0.293, 0.411, 0.587, 0.697, 0.873, 1])
# With fewer distinct samples, the line is too short to show the rounding.
_DISTINCT = 5
_WIDENING = 4.0
# Rounded values stay the same over this share of a line along which they changed.
_TREAD = 1e-4
# At a minimum of exactly 0, a step must still span many floating-point numbers.
_ULPS = 100.0


def measure_noise(line: Line, center: Floats, length: float, reach: float) -> Floats:
    """Return a typical large error for each entry of ``center``, the sample at 0.

    The line has the given length, and grows up to ``reach`` while rounding hides
    the changes along it. The result is 0 where nothing can be told.
    """
    unknown, length = np.zeros(len(center)), min(length, reach)
    samples = np.vstack([center, line(length * _POSITIONS[1:])])
    if _n_distinct(samples) >= _DISTINCT:
        return _scatter(samples)
    end = samples[-1]
    while np.array_equal(end, center):
        if (length := _WIDENING * length) > reach:
            return unknown
        end = line(np.array([length]))[0]
    # A real plateau gives way to a slope, and not to another plateau.
    beside = line(length * (1 + _TREAD * np.array([-1, 1])))
    if not np.isfinite(end).all() or not (beside == end).all(axis=1).any():
        return unknown
    while (length := _WIDENING * length) <= reach:
        samples = np.vstack([center, line(length * _POSITIONS[1:])])
        if _n_distinct(samples) >= _DISTINCT:
            # The first change was at least one unit of the rounding.
            change = np.where(end == center, np.inf, np.abs(end - center))
            return np.minimum(_scatter(samples), change)
    return unknown


def rounding(
    x: Floats, value: float, gradient: Floats, hessian: Floats | None
) -> float:
    """Return the least error in a value: its own rounding, and that of x."""
    noise = EPS * (abs(value) + np.abs(x) @ np.abs(gradient))
    if hessian is not None:
        noise += (_ULPS * EPS * x) ** 2 @ np.abs(np.diag(hessian))
    return float(noise) if np.isfinite(noise) else EPS * abs(value)


def _n_distinct(samples: Floats) -> int:
    return len({row.tobytes() for row in samples})


def _scatter(samples: Floats) -> Floats:
    """Return the scatter of each column's second differences."""
    gaps = np.diff(_POSITIONS)[:, None]
    slopes = np.diff(samples, axis=0) / gaps
    second = np.diff(slopes, axis=0) / (gaps[1:] + gaps[:-1]) * 2 * gaps.mean() ** 2
    # The median passes over a single jump.
    noise = np.median(np.abs(second - np.median(second, axis=0)), axis=0)
    return np.where(np.isfinite(noise), noise, 0)
