"""Mixtures with a limit on their support points (Wang, section 4.5).

The likelihood is no longer concave in G, so beside a local maximum the search tries
exchanges: add a peak of the gradient function, and merge two neighbours.
"""

import numpy as np

from skmix._engines.mixture import cnm, newton
from skmix._engines.mixture.peaks import Peaks, find_peaks
from skmix._engines.mixture.state import State

_MAX_EXCHANGES = 100
# How many of the highest peaks, and of the cheapest mergers, to follow to a maximum.
_CANDIDATES = 3
# At the limit on points, an exchange must gain this much log-likelihood, so that the
# search does not go on for gains of rounding size.
_WORTHWHILE = 1e-7


def maximize(state: State, limit: int, tol: float, *, slopes: bool = True) -> State:
    """Return a local maximum of at most ``limit`` points that no exchange improves."""
    state = _reduce(state, limit, tol, slopes)
    for _ in range(_MAX_EXCHANGES):
        if state.exact or (limit == 1 and state.arrays.domain.points is None):
            break
        peaks = find_peaks(state, tol)
        if peaks.supremum <= tol:
            break
        trials = [
            _reduce(cnm.iterate(state, _only(peaks, j)), limit, tol, slopes)
            for j in np.argsort(-peaks.heights)[:_CANDIDATES]
            if peaks.heights[j] * state.arrays.total > tol
        ]
        best = max(trials, key=lambda trial: trial.value, default=state)
        room = len(state.support) < limit
        if best.value <= state.value + (0 if room else _WORTHWHILE):
            break
        state = best
    return state


def _only(peaks: Peaks, j: int) -> Peaks:
    return Peaks(peaks.points[[j]], peaks.heights[[j]], peaks.supremum)


def _reduce(state: State, limit: int, tol: float, slopes: bool) -> State:
    """Merge the cheapest neighbours down to the limit, and maximise."""
    while len(state.support) > limit:
        points, logs, gains = cnm.mergers(state)
        last = len(state.support) == limit + 1
        pairs = np.argsort(-gains)[: _CANDIDATES if last else 1]
        trials = [cnm.merge(state, pair[None], points, logs) for pair in pairs]
        trials = [t if np.isfinite(t.value) else _made_finite(t) for t in trials]
        if last:
            trials = [newton.maximize(t, tol, slopes=slopes) for t in trials]
            return max(trials, key=lambda trial: trial.value)
        state = trials[0]
    return newton.maximize(state, tol, slopes=slopes)


def _made_finite(state: State) -> State:
    """Clip the support to the groups' modes, after a merger that made ℓ infinite."""
    centres = state.components.modes[0]
    support = np.clip(state.support, centres.min(), centres.max())
    return State(state.components, state.arrays.domain.nearest(support), state.weights)
