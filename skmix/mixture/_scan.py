"""A walk along the slope of each feature that is constant within groups.

Such a slope only shifts groups against one another. The likelihood peaks wherever
that lines some of them up, so its profile can have many narrow maxima, which a few
starts would miss. Those too narrow for the walk's steps are left to `Screen`.
"""

from dataclasses import replace

import numpy as np

from skmix._typing import Floats, Mask
from skmix.mixture._algorithms import Settings, best_mixing
from skmix.mixture._design import Design
from skmix.mixture._model import Model
from skmix.mixture._newton import expand
from skmix.mixture._normal_groups import NormalGroups
from skmix.mixture._screen import Screen
from skmix.mixture._state import State

_MAX_STEPS = 40
# A walk ends this far below the best point, and reports hills less deep than the next.
_ABYSS = 10.0
_HILL = 4.0
# How many of the screen's maxima the likelihood itself judges.
_SCREENED = 8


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
    hills = screen(state, settings).highest(_SCREENED, _HILL, settings)
    between = between_groups(state.design, features) & ~model.slopes.aliased
    for position in np.flatnonzero(between):
        direction = np.zeros(len(state.b))
        slopes = model.slopes.from_user(np.eye(features.shape[1])[position])
        direction[: len(slopes)] = slopes
        hills += _walks(state, direction / np.ptp(features[:, position]), settings)
    return _high(state, hills)


@np.errstate(all="ignore")
def screen(state: State, settings: Settings) -> Screen:
    """Screen the profile in all the slopes."""
    groups = NormalGroups.build(state, np.eye(len(state.design.fixed)))
    return Screen.run(state, groups, settings)


def maxima_within(state: State, basis: Floats, settings: Settings) -> list[State]:
    """Return a point near each other high maximum, moving the slopes in a subspace."""
    if state.exact or settings.limit == 1:
        return []
    groups = NormalGroups.build(state, basis)
    found = Screen.run(state, groups, settings).highest(_SCREENED, _HILL, settings)
    for direction, levels in zip(groups.directions.T, groups.levels, strict=True):
        found += _walks(state, direction / np.ptp(levels), settings)
    return _high(state, found)


def _high(state: State, found: list[State]) -> list[State]:
    top = max(point.value for point in [state, *found])
    return [point for point in found if point.value > top - _HILL]


def _walks(state: State, direction: Floats, settings: Settings) -> list[State]:
    """Walk both ways along a direction that shifts the groups over a range of 1."""
    # A move of this size takes every group past all the others.
    reach = 2 * np.ptp(state.components.modes[0])
    error = (direction @ expand(state).profile()[0] @ direction) ** -0.5
    step = direction * max(reach / _MAX_STEPS, min(reach / 8, error))
    rough = replace(settings, tol=1e-3)
    return _walk(state, step, rough) + _walk(state, -step, rough)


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
