"""A dense search for the narrow maxima that informative groups give the profile.

Large counts or small variances determine each group's intercept precisely. The profile
is then a broad trend, which falls as the slopes spread the intercepts out, plus many
peaks, each where some intercepts coincide. The approximation of `NormalGroups` is cheap
enough to evaluate at all of them. The best few are then evaluated with the exact
likelihood.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import Self

import numpy as np
from scipy.special import ndtri
from scipy.stats.qmc import Halton

from skmix._engines.mixture import newton
from skmix._engines.mixture.algorithms import MixtureSettings, best_mixing
from skmix._engines.mixture.normal_groups import Candidate, NormalGroups
from skmix._engines.mixture.state import State
from skmix._engines.mixture.tuned import make_components
from skmix._utils.typing import Floats

# The candidates lie this far apart, in widths of a peak; closer ones are the same.
_SPACING = 0.5
# A region of a smaller radius, in those widths, holds a single peak.
_ONE_PEAK = 1.5
# If the SD of the groups' modes exceeds this many widths, a high peak can lie far from
# the top of the trend.
_DISTINCT = 3.0
# Trials times groups times support points: about half a second's work.
_WORK = 3e7
_FEWEST_TRIALS, _MOST_TRIALS = 40, 10_000
# For each round after the first: the steps of EM, and how far below the best a
# candidate may be and still take part.
_ROUNDS = ((4, np.inf), (20, 20.0))
# The error in log-likelihood that is allowed for in the approximation at a maximum.
_ERROR = 1.5


@dataclass(frozen=True)
class Screen:
    """The distinct maxima of the normal approximation around a state, best first."""

    state: State
    directions: Floats
    candidates: list[Candidate]

    @classmethod
    def run(cls, state: State, groups: NormalGroups, settings: MixtureSettings) -> Self:
        """Evaluate many moves of the slopes, then refine the best in rounds of EM."""
        # The approximation has no limit on its support points, so it does not apply to
        # a fit that has reached its limit.
        limited = len(state.support) >= (settings.limit or np.inf)
        moves = None if limited or state.exact else _first_moves(groups)
        candidates = [] if moves is None else groups.climb(moves, 0)
        for n_steps, depth in _ROUNDS if candidates else ():
            kept = _distinct(_within(candidates, depth))[
                : max(len(candidates) // 6, 12)
            ]
            candidates = groups.climb(
                np.array([candidate.move for candidate in kept]), n_steps
            )
        return cls(state, groups.directions, _distinct(candidates))

    def highest(
        self, count: int, depth: float, settings: MixtureSettings
    ) -> list[State]:
        """Return the best G at the highest few maxima, other than the state's own."""
        return [
            self._settle(candidate, settings)
            for candidate in _within(self.candidates, depth)[:count]
            if np.linalg.norm(candidate.move) > _SPACING
        ]

    def outermost(
        self, axes: Floats, depth: float, settings: MixtureSettings
    ) -> list[State]:
        """Return the furthest maxima along each axis within ``depth`` of the state."""
        candidates, found = _within(self.candidates, depth + _ERROR), {}
        for axis in [*axes, *-axes] if candidates else []:
            reach = np.array(
                [axis @ self.directions @ candidate.move for candidate in candidates]
            )
            for k in np.argsort(-reach)[: np.count_nonzero(reach > 0)]:
                if k not in found:
                    start = self._settle(candidates[k], settings)
                    found[k] = newton.maximize(start, settings.tol)
                if found[k].value > self.state.value - depth:
                    break
        return [top for top in found.values() if top.value > self.state.value - depth]

    def _settle(self, candidate: Candidate, settings: MixtureSettings) -> State:
        b = self.state.b + self.directions @ candidate.move
        support, codes = np.unique(candidate.support, return_inverse=True)
        components = make_components(self.state.arrays, b)
        start = State(components, support, np.bincount(codes, candidate.weights))
        if not np.isfinite(start.value):
            return self.state
        return best_mixing(start, replace(settings, tol=1e-3))


def _within(candidates: list[Candidate], depth: float) -> list[Candidate]:
    return [
        candidate
        for candidate in candidates
        if candidate.value > candidates[0].value - depth
    ]


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """Keep the first candidate in each cell of a lattice."""
    if not candidates:
        return candidates
    return [
        candidates[k] for k in _first_in_cells(np.array([t.move for t in candidates]))
    ]


def _first_in_cells(moves: Floats) -> np.ndarray:
    return np.sort(np.unique(np.rint(moves / _SPACING), axis=0, return_index=True)[1])


def _first_moves(groups: NormalGroups) -> Floats | None:
    """Return moves that cover the region of high peaks; None if it has only one."""
    d, k = groups.levels.shape
    if not 0 < d < k:
        return None
    center, radii, mode_sd = _region(groups)
    if radii.max() < _ONE_PEAK and mode_sd < _DISTINCT:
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
    elif mode_sd >= _DISTINCT:
        moves.append(_crossings(groups, max(budget // 20, _FEWEST_TRIALS // 2)))
    together = np.vstack(moves)
    return together[_first_in_cells(together)]


def _region(groups: NormalGroups) -> tuple[Floats, Floats, float]:
    """Return the centre and radii of an ellipsoid that should hold the high peaks.

    Also return the least SD that any move gives the modes, in widths. The trend is that
    of a normal G: -k log SD for k groups.
    """
    k, modes = len(groups.modes), groups.modes - groups.modes.mean()
    centered = groups.levels - groups.levels.mean(axis=1, keepdims=True)
    slopes = centered @ modes / (k * groups.width**2)
    mode_sd = float(np.hypot(np.std(modes - slopes @ centered) / groups.width, 1))
    # Each support point adds its own chance variation to the peaks' heights.
    depth = 8 + 1.5 * np.sqrt(groups.n_points)
    trend = 2 * depth / (mode_sd**2 * np.expm1(min(2 * depth / k, 3)))
    precisions = trend + groups.curvature
    center = (trend * slopes + groups.gradient) / precisions
    return center, np.sqrt(2 * depth / precisions), mode_sd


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
