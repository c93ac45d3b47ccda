"""Long steps along a narrow, curved valley, where Newton's steps creep.

A straight step soon climbs the valley's wall. So each step here repeats the last
one, and is then corrected by Newton steps across the valley, as in numerical
continuation. These need a gradient each, but no new Hessian.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from skmix._solvers.marquardt.certificate import Curvature
from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import SINGULAR
from skmix._utils.typing import Floats

_MAX_STEPS, _MAX_CORRECTIONS = 8, 2


def follow_valley(
    curvature: Curvature,
    found: tuple[Floats, float],
    problem: Problem,
    evaluate: Callable[[Floats], float],
    gradient: Callable[[Floats], Floats],
) -> tuple[Floats, float]:
    """Go on from a step's end, doubling the step while the value falls."""
    (x, value), model, free = found, curvature.model, curvature.free
    step, units = x - model.x, curvature.units
    # The directions across the valley, scaled to unit curvature.
    across = units[:, None] * null_space((step[free] / units)[None])
    values, vectors = np.linalg.eigh(across.T @ model.hessian[free][:, free] @ across)
    root = np.zeros((len(x), len(values)))
    root[free] = across @ vectors / np.sqrt(np.maximum(np.abs(values), SINGULAR))
    for _ in range(_MAX_STEPS):
        trial = problem.clip(x + step)
        lower = evaluate(trial)
        for _ in range(_MAX_CORRECTIONS if lower < np.inf else 0):
            newton = root @ (gradient(trial) @ root)
            corrected = problem.clip(trial - np.nan_to_num(newton, posinf=0, neginf=0))
            if not (closer := evaluate(corrected)) < lower:
                break
            trial, lower = corrected, closer
        if not lower < value - model.noise:
            break
        x, value, step = trial, lower, 2 * (trial - x)
    return x, value
