"""The noise in a function, from its samples along a short line.

Over a short enough line a smooth function is a parabola, so its second divided
differences are equal. Their scatter is the noise, whatever its source: single
precision, cancellation, an inner solver, or values rounded by another program.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from skmix._solvers.quadratic import EPS, Quadratic
from skmix._utils.typing import Floats

# Where the line is sampled. The spacing is uneven, because rounded values of a linear
# function at even spacing can be exactly linear again.
_POSITIONS = np.array([0, 0.127, 0.293, 0.411, 0.587, 0.697, 0.873, 1])
# With fewer distinct samples, the line is too short to show the rounding.
_DISTINCT = 5
# The factor by which such a line is lengthened.
_WIDENING = 4.0
# Rounding makes a function a staircase. A change of value counts as a stair only if the
# new value persists over this share of the line.
_TREAD = 1e-4
# Noise is coarse if it is this many times the rounding of double precision.
COARSE = 1e3
# The largest noise that the convergence tests allow for, in log-likelihood units.
LOUDEST = 0.1
# At a minimum of exactly 0, a step must still span many floating-point numbers.
_ULPS = 100.0


def measure_noise(
    line: Callable[[Floats], Floats], center: Floats, length: float, reach: float
) -> Floats:
    """Return a typical large error for each entry of ``center``, the sample at 0.

    ``line`` maps positions to a row of samples for each. It has the given length,
    and grows up to ``reach`` while rounding hides the changes along it. The result
    is 0 where nothing can be told.
    """
    rows = {0.0: center}

    def column(entry: int, positions: Floats) -> Floats:
        if new := [position for position in positions if position not in rows]:
            rows.update(zip(new, line(np.array(new)), strict=True))
        return np.array([rows[position][entry] for position in positions])

    lines = (partial(column, entry) for entry in range(len(center)))
    return np.array([_measure(one, min(length, reach), reach) for one in lines])


def _measure(line: Callable[[Floats], Floats], length: float, reach: float) -> float:
    samples = line(length * _POSITIONS)
    if not np.isfinite(samples).all():  # beside the edge of a support
        return 0.0
    if len(set(samples)) >= _DISTINCT:
        return _scatter(samples)
    center, end = samples[[0, -1]]
    while end == center:
        if not 0 < (length := _WIDENING * length) <= reach:
            return 0.0
        end = line(np.array([length]))[0]
    # Rounding leads to another flat stretch; a true plateau leads to a slope.
    if not np.isfinite(end) or end not in line(length * (1 - _TREAD * np.r_[1, -1])):
        return 0.0
    while length < reach:
        length = min(_WIDENING * length, reach)
        samples = line(length * _POSITIONS)
        if len(set(samples)) >= _DISTINCT:
            # The first change was at least one unit of the rounding.
            return min(_scatter(samples), abs(end - center))
    return 0.0


def is_coarse(model: Quadratic) -> bool:
    """Tell whether a model's noise is far more than double precision explains."""
    least = rounding(model.x, model.value, model.gradient, model.hessian)
    return model.noise > COARSE * least


def rounding(
    x: Floats, value: float, gradient: Floats, hessian: Floats | None
) -> float:
    """Return the least error in a value: its own rounding, and that of x."""
    noise = EPS * (abs(value) + np.abs(x) @ np.abs(gradient))
    if hessian is not None:
        noise += (_ULPS * EPS * x) ** 2 @ np.abs(np.diag(hessian))
    return float(noise) if np.isfinite(noise) else EPS * abs(value)


def _scatter(samples: Floats) -> float:
    """Return the scatter of the second differences."""
    gaps = np.diff(_POSITIONS)
    slopes = np.diff(samples) / gaps
    second = np.diff(slopes) / (gaps[1:] + gaps[:-1]) * 2 * gaps.mean() ** 2
    # The median passes over a single jump.
    noise = np.median(np.abs(second - np.median(second)))
    return float(noise) if np.isfinite(noise) else 0.0
