"""A search for further local maxima along the slopes of group-level features.

The slope of a feature that is constant within groups only shifts the groups' intercepts
against one another. The likelihood peaks wherever some of them coincide, so the profile
can have many narrow maxima, which a few starts would miss. A *walk* evaluates the
profile at even steps along one such slope. Maxima too narrow for its steps are left to
`Screen`.
"""

from dataclasses import replace

import numpy as np

from skmix._engines.mixture.algorithms import MixtureSettings, best_mixing
from skmix._engines.mixture.arrays import MixtureArrays
from skmix._engines.mixture.newton import expand
from skmix._engines.mixture.normal_groups import NormalGroups
from skmix._engines.mixture.parametrisation import MixtureParametrisation
from skmix._engines.mixture.screen import Screen
from skmix._engines.mixture.state import State
from skmix._utils.typing import Floats, Mask

_MAX_STEPS = 40
# A walk ends once the log-likelihood is this far below the best value it has seen.
_MAX_DROP = 10.0
# Only maxima within this much log-likelihood of the best are reported.
_SHALLOW = 4.0
# How many of the screen's maxima are evaluated with the exact likelihood.
_SCREENED = 8


def between_groups(arrays: MixtureArrays, features: Floats) -> Mask:
    """Tell which features vary between groups only; rows are sorted as in `arrays`."""
    levels = features[arrays.starts]
    constant = np.all(features == levels[arrays.codes], axis=0)
    return np.asarray(constant & (np.ptp(levels, axis=0) > 0))


@np.errstate(all="ignore")
def scan_for_maxima(
    model: MixtureParametrisation,
    state: State,
    features: Floats,
    settings: MixtureSettings,
) -> list[State]:
    """Return a point near each other high maximum along those slopes."""
    if state.exact:
        return []
    maxima = screen(state, settings).highest(_SCREENED, _SHALLOW, settings)
    between = between_groups(state.arrays, features) & ~model.slopes.aliased
    for position in np.flatnonzero(between):
        direction = np.zeros(len(state.b))
        slopes = model.slopes.from_user(np.eye(features.shape[1])[position])
        direction[: len(slopes)] = slopes
        maxima += _walks(state, direction / np.ptp(features[:, position]), settings)
    return _high(state, maxima)


@np.errstate(all="ignore")
def screen(state: State, settings: MixtureSettings) -> Screen:
    """Search the normal approximation of the profile over all the slopes."""
    groups = NormalGroups.build(state, np.eye(len(state.arrays.fixed)))
    return Screen.run(state, groups, settings)


def maxima_within(
    state: State, basis: Floats, settings: MixtureSettings
) -> list[State]:
    """Return a point near each other high maximum, moving the slopes in a subspace."""
    if state.exact or settings.limit == 1:
        return []
    groups = NormalGroups.build(state, basis)
    found = Screen.run(state, groups, settings).highest(_SCREENED, _SHALLOW, settings)
    for direction, levels in zip(groups.directions.T, groups.levels, strict=True):
        found += _walks(state, direction / np.ptp(levels), settings)
    return _high(state, found)


def _high(state: State, found: list[State]) -> list[State]:
    top = max(point.value for point in [state, *found])
    return [point for point in found if point.value > top - _SHALLOW]


def _walks(state: State, direction: Floats, settings: MixtureSettings) -> list[State]:
    """Walk both ways along a direction that shifts the groups over a range of 1."""
    # A move of this size takes every group past all the others.
    reach = 2 * np.ptp(state.components.modes[0])
    error = (direction @ expand(state).profile()[0] @ direction) ** -0.5
    step = direction * max(reach / _MAX_STEPS, min(reach / 8, error))
    rough = replace(settings, tol=1e-3)
    return _walk(state, step, rough) + _walk(state, -step, rough)


def _walk(state: State, step: Floats, settings: MixtureSettings) -> list[State]:
    maxima, best, increasing = [], state.value, False
    for _ in range(_MAX_STEPS if step.any() else 0):
        moved = state.at(state.b + step)
        if not np.isfinite(moved.value):
            break
        last, state = state, best_mixing(moved, settings)
        # The gradient can reveal a maximum between two steps that the values miss.
        climbs = expand(state).slope_gradient @ step > settings.tol
        if (increasing or state.value > last.value + settings.tol) and not climbs:
            maxima.append(
                max(last, state, key=lambda point: point.value) if increasing else state
            )
        increasing, best = bool(climbs), max(best, state.value)
        if state.value < best - _MAX_DROP:
            break
    return maxima + [state] * increasing
