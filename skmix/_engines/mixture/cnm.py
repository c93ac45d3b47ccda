"""The constrained Newton method (CNM) for G at fixed slopes (Wang, Algorithm 1).

An iteration adds every peak of the gradient function to the support. Let S be the (m,
k) density ratios of `state`. The log-likelihood in the weights π is then close to Q(π)
= -|Sᵀπ - 2|²/2 plus a constant. (The paper prints Q without the square.) Dax's method
reduces the maximum of Q over the simplex to non-negative least squares: with P = Sᵀ -
2, minimise |Pπ|² + (Σπ - 1)², and normalise π to sum to 1.
"""

import numpy as np
from scipy.optimize import nnls

from skmix._engines.mixture.peaks import Peaks, find_peaks
from skmix._engines.mixture.state import State
from skmix._solvers.line_search import backtrack
from skmix._utils.linalg import triangular_factor
from skmix._utils.typing import Floats

ARMIJO = 1 / 3  # the paper's ν
_MAX_HALVINGS = 30
_MAX_ITER = 200
# A peak above this height (see `peaks`) means that some group has almost no density
# under G. Maximising Q can only double that density, and a step of EM does far better.
_LOW_DENSITY = 3.0
# Points closer than this many units are the same.
_SAME = 1e-9
# The limit on support points times groups, to bound the memory used.
_MAX_VALUES = 2e8


def npmle(state: State, tol: float) -> State:
    """Find the nonparametric MLE of G: run CNM to ``tol``, or until it stalls."""
    for _ in range(_MAX_ITER):
        peaks = find_peaks(state, tol)
        if peaks.supremum <= tol or (better := iterate(state, peaks)) is state:
            break
        state = better
    return state


def iterate(state: State, peaks: Peaks) -> State:
    """Add the peaks to the support, update the weights, and drop or merge points."""
    gaps = np.abs(peaks.points[:, None] - state.support)
    known = (gaps <= _SAME * state.arrays.response.unit) | np.isnan(gaps)
    new = peaks.points[~known.any(axis=1)]
    support = np.concatenate([state.support, new])
    if len(support) * len(state.log_f) > _MAX_VALUES:
        raise ValueError(
            f"The fit needs {len(support):,} support points for {len(state.log_f):,} "
            f"groups; the limit on their product is {_MAX_VALUES:.0e}. Give support as "
            "an array of fewer points."
        )
    logs = np.vstack([state.logs, state.components.values(new)])
    weights = np.concatenate([state.weights, np.zeros(len(new))])
    if peaks.heights.max() > _LOW_DENSITY:
        flat = State(state.components, support, weights + 1 / len(support), logs)
        fed = flat.posterior @ state.arrays.counts
        rescued = State(state.components, flat.support, fed, flat.logs)
        if rescued.value > state.value:
            state = rescued
            support, weights, logs = state.support, state.weights, state.logs
    better = _reweigh(state.relative(logs), state.arrays.counts, weights)
    if better is None:
        return state
    return collapse(State(state.components, support, better, logs))


def _reweigh(ratios: Floats, counts: Floats, weights: Floats) -> Floats | None:
    """Move towards the maximum of Q, as far as the Armijo rule allows."""
    direction = _dax(ratios, counts / counts.sum(), weights) - weights
    # The rounding error of the direction's sum would swamp a small gain.
    change = direction @ ratios - direction.sum()
    slope = counts @ change

    def attempt(length: float) -> Floats | None:
        enough = counts @ np.log1p(length * change) >= ARMIJO * length * slope
        return weights + length * direction if enough else None

    return backtrack(attempt, 1.0, 0.5**_MAX_HALVINGS) if slope > 0 else None


def _dax(ratios: Floats, shares: Floats, weights: Floats) -> Floats:
    """Return the weights that maximise Q."""
    matrix = ratios.T - 2
    if len(matrix) > 20 * len(ratios):
        matrix = triangular_factor(matrix, shares)
    else:
        matrix = matrix * np.sqrt(shares[:, None])
    matrix = np.vstack([matrix, np.ones(len(ratios))])
    norms, target = np.linalg.norm(matrix, axis=0), np.zeros(len(matrix))
    target[-1] = 1
    try:
        solution = nnls(matrix / norms, target, maxiter=50 * len(ratios))[0] / norms
    except (RuntimeError, np.linalg.LinAlgError):  # cycling: take a step of EM
        solution = weights * (ratios @ shares)
    return np.asarray(solution / solution.sum())


def collapse(state: State) -> State:
    """Merge neighbouring points, and move end points to infinity, unless ℓ falls."""
    if state.arrays.domain.points is not None:
        return state
    state = _send_to_infinity(state)
    while len(state.support) > 1:
        points, logs, gains = mergers(state)
        gains[np.diff(state.support) <= _SAME * state.arrays.response.unit] = np.inf
        padded = np.concatenate([[-np.inf], gains, [-np.inf]])
        best = (gains >= 0) & (gains > padded[:-2]) & (gains >= padded[2:])
        if not best.any():
            break
        merged = merge(state, np.flatnonzero(best), points, logs)
        if merged.value < state.value - state.noise:  # the gains did not add up
            merged = merge(state, np.array([gains.argmax()]), points, logs)
        state = merged
    return state


def mergers(state: State) -> tuple[Floats, Floats, Floats]:
    """For each pair of neighbours, return the merged point, its L and ℓ's change."""
    support, weights, posterior = state.support, state.weights, state.posterior
    both, moments = weights[:-1] + weights[1:], weights * support
    points = np.nan_to_num(
        (moments[:-1] + moments[1:]) / both, False, 0, np.inf, -np.inf
    )
    points = state.arrays.domain.nearest(points)
    logs = state.components.values(points)
    change = both[:, None] * state.relative(logs) - posterior[:-1] - posterior[1:]
    return points, logs, np.log1p(np.maximum(change, -1)) @ state.arrays.counts


def merge(state: State, pairs: np.ndarray, points: Floats, logs: Floats) -> State:
    """Merge some disjoint pairs of neighbours, each given by its left index."""
    support = state.support.copy()
    weights = state.weights.copy()
    rows = state.logs.copy()
    support[pairs], rows[pairs] = points[pairs], logs[pairs]
    weights[pairs] += weights[pairs + 1]
    weights[pairs + 1] = 0
    return State(state.components, support, weights, rows)


def _send_to_infinity(state: State) -> State:
    arrays = state.arrays
    for end, limit in ((0, arrays.domain.low), (-1, arrays.domain.high)):
        certain = arrays.separation_signs == np.sign(limit)
        if np.isinf(limit) and np.isfinite(state.support[end]) and certain.any():
            # Try only a point that already fits all the separated groups well.
            if state.logs[end, certain].min() < -0.1:
                continue
            support = state.support.copy()
            support[end] = limit
            moved = State(state.components, support, state.weights)
            state = moved if moved.value >= state.value else state
    return state
