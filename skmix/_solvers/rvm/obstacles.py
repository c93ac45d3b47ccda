"""Jumps, kinks and other things that derivatives miss (Fischer and Lewis, 2.7).

The paper meets a jump by ever shorter steps, each with a new Hessian. Here a
sudden error in the model prompts a bisection, which finds the jump by values alone.
"""

from dataclasses import dataclass

import numpy as np

from skmix._solvers.line_search import bisect
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.rvm.region import Trial
from skmix._solvers.rvm.subproblem import Subproblem
from skmix._solvers.rvm.surface import Surface
from skmix._utils.typing import Floats, Mask

# How far to stay from a jump, in the trust region's units, so that finite differences
# do not cross it.
CLEARANCE = 1e-4
# Halving a step divides a smooth function's model error by about 8. A ratio of errors
# above this suggests a jump.
_SUDDEN = 64.0
_BISECTIONS = 40
# A jump is at least this high, and this many times the noise.
_LOWEST_JUMP, _NOISE_MULTIPLE = 1e-7, 100.0
# The moves that `probe` tries, in the trust region's units.
_PROBES = np.array([1e-3, -1e-3, 0.1, -0.1])
# The further values that it tries for a parameter with almost no curvature.
_N_FLAT_PROBES = 17


@dataclass(frozen=True)
class Jump:
    """Two points that all but touch, and differ in cost."""

    near: Trial
    far: Trial


def find_jump(
    surface: Surface, model: Quadratic, good: Trial, bad: Trial
) -> Jump | None:
    """Bisect between two points, if the model's error changes suddenly there."""
    low, high = good.error(model), bad.error(model)
    if not abs(high) > _SUDDEN * abs(low):
        return None
    least = max(_LOWEST_JUMP, _NOISE_MULTIPLE * model.noise)
    for _ in range(_BISECTIONS):
        x = (good.x + bad.x) / 2
        middle = Trial(x, surface.value(x))
        error = middle.error(model)
        if error < np.inf and abs(error - low) <= abs(high - error):
            good, low = middle, error
        else:
            bad, high = middle, error
        if abs(high - low) < least:
            return None
    return Jump(good, bad)


def jump_normal(surface: Surface, sub: Subproblem, jump: Jump, x: Floats) -> Floats:
    """Return n such that the jump is at n'(y - x) = 1, for an ``x`` just before it.

    The parameters that are responsible, the paper's set D, are those with n ≠ 0.
    """
    height = min(abs(jump.far.cost - jump.near.cost), 1) / 2
    normal, offset = np.zeros(len(x)), jump.near.error(sub.model)

    def before(y: Floats) -> bool:
        return abs(Trial(y, surface.value(y)).error(sub.model) - offset) < height

    for position, move in enumerate(np.diag(100 * CLEARANCE * sub.units)):
        for side in (move, -move):
            if not before(outer := surface.clip(x + side)):
                outer = bisect(before, x, outer, _BISECTIONS)[1]
                normal[position] = 1 / (outer - x)[position]
    return normal


def find_kinks(surface: Surface, sub: Subproblem) -> Mask:
    """Tell in which nuisance parameters the likelihood peaks at a corner."""
    model = sub.model
    lower, upper = sub.constrained_bounds(model.x)
    kinks = np.zeros(len(lower), dtype=bool)
    for position in np.flatnonzero((lower < model.x) & (model.x < upper)):
        move = np.eye(len(lower))[position] * 10 * CLEARANCE * sub.units
        sides = [np.clip(model.x + side, lower, upper) for side in (move, -move)]
        rises = [surface.value(x) - model.value for x in sides]
        smooth = abs(move @ model.hessian @ move) + _NOISE_MULTIPLE * model.noise
        kinks[position] = min(rises) >= 0 and np.inf > sum(rises) > 4 * smooth
    return kinks


def probe(
    surface: Surface, sub: Subproblem, origin: Floats, scales: Floats
) -> Trial | None:
    """Return the best of some moves of one nuisance parameter at a time.

    Derivatives cannot show the way off a kink, off a bound where the slope is 0, or
    back from so far out that the parameter has no effect.
    """
    model = sub.model
    lower, upper = sub.constrained_bounds(model.x)
    flat = np.abs(np.diag(model.hessian)) * sub.units**2 < 1e-2
    on_bound = (model.x <= lower) | (model.x >= upper)
    trials = []
    for j in np.flatnonzero((lower < upper) & (flat | on_bound | (not surface.smooth))):
        values = model.x[j] + _PROBES * sub.units[j]
        if flat[j]:
            ends = [model.x[j], origin[j] - scales[j], origin[j] + scales[j]]
            values = np.r_[values, np.linspace(min(ends), max(ends), _N_FLAT_PROBES)]
        for value in np.setdiff1d(np.clip(values, lower[j], upper[j]), model.x[j]):
            x = model.x.copy()
            x[j] = value
            trials.append(Trial(x, surface.value(x)))
    return min(trials, key=lambda trial: trial.cost, default=None)
