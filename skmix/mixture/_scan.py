"""A walk along the slope of each feature that is constant within groups.

Such a slope only shifts groups against one another. The likelihood peaks wherever
that lines some of them up, so its profile can have many narrow maxima, which a few
starts would miss.
"""

from dataclasses import replace

import numpy as np

from skmix._typing import Floats, Mask
from skmix.mixture._algorithms import Settings, best_mixing
from skmix.mixture._design import Design
from skmix.mixture._model import Model
from skmix.mixture._newton import expand
from skmix.mixture._state import State

_MAX_STEPS = 40
# A walk ends this far below the best point, and reports hills less deep than the next.
_ABYSS = 10.0
_HILL = 4.0


def between_groups(design: Design, features: Floats) -> Mask:
    """Tell which features vary between groups only; the rows are in design order."""
    levels = features[design.starts]
    constant = np.all(features == levels[design.codes], axis=0)
    return np.asarray(constant & (np.ptp(levels, axis=0) > 0))


@np.errstate(all="ignore")
def find_hills(
    model: Model, state: State, features: Floats, settings: Settings
) -> list[State]:
    """Return a point near each other high maximum along those slopes."""
    if state.exact:
        return []
    rough, hills = replace(settings, tol=1e-3), []
    between = between_groups(state.design, features) & ~model.slopes.aliased
    for position in np.flatnonzero(between):
        direction = np.zeros(len(state.b))
        slopes = model.slopes.from_user(np.eye(features.shape[1])[position])
        direction[: len(slopes)] = slopes
        # A slope of this size takes every group past all the others.
        reach = 2 * np.ptp(state.components.modes[0]) / np.ptp(features[:, position])
        error = (direction @ expand(state).profile()[0] @ direction) ** -0.5
        step = direction * max(reach / _MAX_STEPS, min(reach / 8, error))
        hills += _walk(state, step, rough) + _walk(state, -step, rough)
    top = max(hill.value for hill in [state, *hills])
    return [hill for hill in hills if hill.value > top - _HILL]


def _walk(state: State, step: Floats, settings: Settings) -> list[State]:
    hills, best, rising = [], state.value, False
    for _ in range(_MAX_STEPS if step.any() else 0):
        moved = state.at(state.b + step)
        if not np.isfinite(moved.value):
            break
        last, state = state, best_mixing(moved, settings)
        # The slope shows a hill between two steps that the values would not.
        climbs = expand(state).slope_gradient @ step > settings.tol
        if (rising or state.value > last.value + settings.tol) and not climbs:
            hills.append(
                max(last, state, key=lambda point: point.value) if rising else state
            )
        rising, best = bool(climbs), max(best, state.value)
        if state.value < best - _ABYSS:
            break
    return hills + [state] * rising
