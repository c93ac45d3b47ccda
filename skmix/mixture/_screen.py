"""A dense search for the narrow maxima that informative groups give the profile.

Large counts or small variances fix each group's intercept closely. The profile is
then a broad trend, which falls as the slopes spread the intercepts out, under a great
many peaks, each where some intercepts coincide. `NormalGroups` is cheap enough to be
tried at all of them, and the likelihood itself then judges the best few.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import Self

import numpy as np
from scipy.special import ndtri
from scipy.stats.qmc import Halton

from skmix._typing import Floats
from skmix.mixture import _newton
from skmix.mixture._algorithms import Settings, best_mixing
from skmix.mixture._normal_groups import NormalGroups, Trial
from skmix.mixture._state import State
from skmix.mixture._tuned import make_components

# The trials lie this far apart, in widths of a peak; closer ones are the same.
_SPACING = 0.5
# A region of a smaller radius, in those widths, holds a single peak.
_ONE_PEAK = 1.5
# Groups whose modes spread over more widths than this can line up far from the trend.
_DISTINCT = 3.0
# Trials times groups times support points: about half a second's work.
_WORK = 3e7
_FEWEST_TRIALS, _MOST_TRIALS = 40, 10_000
# The steps of EM in each later round, and how far below the best a trial may enter it.
_ROUNDS = ((4, np.inf), (20, 20.0))
# The most that the likeness is trusted to misjudge a maximum by, in log units.
_ERROR = 1.5


@dataclass(frozen=True)
class Screen:
    """The distinct maxima of the likeness around a state, best first."""

    state: State
    directions: Floats
    trials: list[Trial]

    @classmethod
    def run(cls, state: State, groups: NormalGroups, settings: Settings) -> Self:
        """Try many moves, and climb further from ever fewer of them."""
        # The likeness has no limit on its points, and says nothing of a fit that has.
        limited = len(state.support) >= (settings.limit or np.inf)
        moves = None if limited or state.exact else _first_moves(groups)
        trials = [] if moves is None else groups.climb(moves, 0)
        for n_steps, depth in _ROUNDS if trials else ():
            kept = _distinct(_within(trials, depth))[: max(len(trials) // 6, 12)]
            trials = groups.climb(np.array([trial.move for trial in kept]), n_steps)
        return cls(state, groups.directions, _distinct(trials))

    def highest(self, count: int, depth: float, settings: Settings) -> list[State]:
        """Return the best G at the highest few maxima, other than the state's own."""
        return [
            self._settle(trial, settings)
            for trial in _within(self.trials, depth)[:count]
            if np.linalg.norm(trial.move) > _SPACING
        ]

    def outermost(self, axes: Floats, depth: float, settings: Settings) -> list[State]:
        """Return the furthest maxima along each axis that are less than so deep."""
        trials, found = _within(self.trials, depth + _ERROR), {}
        for axis in [*axes, *-axes] if trials else []:
            reach = np.array([axis @ self.directions @ trial.move for trial in trials])
            for k in np.argsort(-reach)[: np.count_nonzero(reach > 0)]:
                if k not in found:
                    start = self._settle(trials[k], settings)
                    found[k] = _newton.maximize(start, settings.tol)
                if found[k].value > self.state.value - depth:
                    break
        return [top for top in found.values() if top.value > self.state.value - depth]

    def _settle(self, trial: Trial, settings: Settings) -> State:
        b = self.state.b + self.directions @ trial.move
        support, codes = np.unique(trial.support, return_inverse=True)
        components = make_components(self.state.design, b)
        start = State(components, support, np.bincount(codes, trial.weights))
        if not np.isfinite(start.value):
            return self.state
        return best_mixing(start, replace(settings, tol=1e-3))


def _within(trials: list[Trial], depth: float) -> list[Trial]:
    return [trial for trial in trials if trial.value > trials[0].value - depth]


def _distinct(trials: list[Trial]) -> list[Trial]:
    """Keep the first trial in each cell of a lattice."""
    if not trials:
        return trials
    return [trials[k] for k in _first_in_cells(np.array([t.move for t in trials]))]


def _first_in_cells(moves: Floats) -> np.ndarray:
    return np.sort(np.unique(np.rint(moves / _SPACING), axis=0, return_index=True)[1])


def _first_moves(groups: NormalGroups) -> Floats | None:
    """Cover the region where a peak could beat the trend; None if it has one peak."""
    d, k = groups.levels.shape
    if not 0 < d < k:
        return None
    center, radii, spread = _region(groups)
    if radii.max() < _ONE_PEAK and spread < _DISTINCT:
        return None
    budget = int(np.clip(_WORK / (k * groups.n_points), _FEWEST_TRIALS, _MOST_TRIALS))
    cells = np.prod(np.minimum(1 + 2 * radii / _SPACING, budget))
    uniform = Halton(d + 1, seed=0).random(int(min(2 * cells, budget)))
    rays = ndtri(uniform[:, 1:])
    rays *= uniform[:, :1] ** (1 / d) / np.linalg.norm(rays, axis=1, keepdims=True)
    moves = [np.zeros((1, d)), center + radii * rays]
    if 2 * groups.n_points > k:  # most groups stand alone, so any coincidence counts
        crossings = _crossings(groups, 4 * budget)
        distances = np.linalg.norm((crossings - center) / radii, axis=1)
        moves.append(crossings[np.argsort(distances)[:budget]])
    elif spread >= _DISTINCT:
        moves.append(_crossings(groups, max(budget // 20, _FEWEST_TRIALS // 2)))
    together = np.vstack(moves)
    return together[_first_in_cells(together)]


def _region(groups: NormalGroups) -> tuple[Floats, Floats, float]:
    """Return an ellipsoid's centre and radii, and the modes' least SD in widths.

    The trend is that of a normal G: -k log SD, for the SD of the modes.
    """
    k, modes = len(groups.modes), groups.modes - groups.modes.mean()
    centered = groups.levels - groups.levels.mean(axis=1, keepdims=True)
    slopes = centered @ modes / (k * groups.width**2)
    spread = float(np.hypot(np.std(modes - slopes @ centered) / groups.width, 1))
    # Each support point adds its own chance variation to the peaks' heights.
    depth = 8 + 1.5 * np.sqrt(groups.n_points)
    trend = 2 * depth / (spread**2 * np.expm1(min(2 * depth / k, 3)))
    precisions = trend + groups.curvature
    center = (trend * slopes + groups.gradient) / precisions
    return center, np.sqrt(2 * depth / precisions), spread


def _crossings(groups: NormalGroups, count: int) -> Floats:
    """Return moves at which d + 1 modes coincide: all of them, or a random few."""
    d, k = groups.levels.shape
    if comb(k, d + 1) <= count:
        sets = np.array(list(combinations(range(k), d + 1)))
    else:
        sets = np.random.default_rng(0).integers(k, size=(count, d + 1))
    levels = np.diff(groups.levels.T[sets], axis=1) / groups.width
    gaps = np.diff(groups.modes[sets], axis=1) / groups.width
    regular = np.abs(np.linalg.det(levels)) > 1e-6
    return np.linalg.solve(levels[regular], gaps[regular, :, None])[..., 0]
