"""Wang's three algorithms for the joint maximum over G and the slopes b.

G is the mixing distribution, and CNM is the constrained Newton method of `cnm`. Each
algorithm is a generator of iterates. `solve` stops it when the paper's conditions hold:
(6) the gradient in the slopes is 0, and (7) the gradient function is nowhere positive.
Testing (7) finds the peaks of the gradient function, which are sent back to the
generator for its next iteration.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from skmix._engines.mixture import cnm, finite, newton
from skmix._engines.mixture.arrays import MixtureArrays
from skmix._engines.mixture.bfgs import BFGS
from skmix._engines.mixture.peaks import Peaks, find_peaks
from skmix._engines.mixture.state import State
from skmix._engines.mixture.tuned import make_components
from skmix._utils.typing import Floats

Iterates: TypeAlias = Generator[State, Peaks, None]

_MAX_INNER = 100
# The search ends after this many iterations in a row that improve neither the
# likelihood nor its gradients.
_PATIENCE = 10


@dataclass(frozen=True)
class MixtureSettings:
    """How to search; ``limit`` is the most support points allowed."""

    algorithm: str
    tol: float
    max_iter: int
    limit: int | None = None
    only_finite: bool = False  # skip the search that has no limit on the points
    verbose: int = 0
    n_jobs: int | None = None  # over the starts
    row_effects: bool = True  # whether one effect for each row is intended


@dataclass(frozen=True)
class SearchEnd:
    """Where a search ended."""

    b: Floats
    support: Floats
    weights: Floats
    value: float
    n_iter: int
    converged: bool

    def state(self, arrays: MixtureArrays) -> State:
        """Rebuild the solver's state at this point."""
        return State(make_components(arrays, self.b), self.support, self.weights)


def _alternate(state: State, tol: float) -> Iterates:
    """CNM-AP (Algorithm 2): one iteration of CNM, then the best slopes for that G."""
    while True:
        search = BFGS(State.at, cnm.iterate(state, (yield state)))
        for _ in range(_MAX_INNER):
            if search.decrement < tol**2 or search.state.exact or not search.step():
                break
        state = search.state


def _profile(state: State, tol: float) -> Iterates:
    """CNM-PL (Algorithm 3): BFGS on the profile, each value a whole run of CNM."""

    def move(state: State, b: Floats) -> State:
        moved = state.at(b)
        return cnm.npmle(moved, tol / 10) if np.isfinite(moved.value) else moved

    yield state
    search = BFGS(move, move(state, state.b))
    while True:
        if not search.step():
            search = BFGS(move, move(search.state, search.state.b))
        yield search.state


def _modify_support(state: State, tol: float) -> Iterates:
    """CNM-MS (Algorithm 4): one iteration of CNM, then Newton's method in G and b."""
    while True:
        state = newton.maximize(cnm.iterate(state, (yield state)), tol)


ALGORITHMS: dict[str, Callable[[State, float], Iterates]] = {
    "cnm-ms": _modify_support,
    "cnm-pl": _profile,
    "cnm-ap": _alternate,
}


@np.errstate(all="ignore")
def solve(state: State, settings: MixtureSettings) -> SearchEnd:
    """Search from a start."""
    start, n_iter, converged, limit = state, 1, False, settings.limit
    if not settings.only_finite:
        state, n_iter, converged = _run(state, settings)
    if limit is not None and (settings.only_finite or len(state.support) > limit):
        # An exact fit has a dispersion of 0, which is no start for a smaller mixture.
        state = finite.maximize(start if state.exact else state, limit, settings.tol)
        model = newton.expand(state)
        free = model.free
        distance = newton.decrement(
            model.gradient[free], model.information[free][:, free]
        )
        converged = distance < settings.tol
    converged = converged and not state.exact
    return SearchEnd(
        state.b, state.support, state.weights, state.value, n_iter, converged
    )


def _run(state: State, settings: MixtureSettings) -> tuple[State, int, bool]:
    tol = settings.tol
    iterates = ALGORITHMS[settings.algorithm](state, tol)
    peaks, best, idle = find_peaks(next(iterates), tol), (-np.inf, np.inf), 0
    for n_iter in range(1, settings.max_iter + 1):
        state = iterates.send(peaks)
        if state.exact:
            break
        peaks, model = find_peaks(state, tol), newton.expand(state)
        distance = newton.decrement(model.slope_gradient, model.slope_information)
        if settings.verbose:
            print(
                f"iteration {n_iter:3d}  points {len(state.support):3d}  "
                f"log-likelihood {state.value:.6f}  "
                f"gradient function {peaks.supremum:.1e}"
            )
        # This distance is measured with G held fixed. The profile is flatter and its
        # maximum further away, so condition 6 is tested with a margin.
        error = max(peaks.supremum, 1e3 * distance)
        if error <= tol:
            return _tidy(state, settings), n_iter, True
        progress = state.value > best[0] + state.noise or error < best[1] / 2
        best, idle = (state.value, min(error, best[1])), 0 if progress else idle + 1
        if idle == _PATIENCE:
            break
    return state, n_iter, False


def _tidy(state: State, settings: MixtureSettings) -> State:
    """Merge each cluster of nearby support points, if condition 7 still holds."""
    if settings.algorithm == "cnm-ms":
        return state
    tidy = newton.maximize(newton.settle(state), settings.tol, slopes=False)
    return tidy if find_peaks(tidy, settings.tol).supremum <= settings.tol else state


def best_mixing(state: State, settings: MixtureSettings) -> State:
    """Maximise the likelihood over G, with the slopes held at those of the state."""
    tol, limit = settings.tol, settings.limit
    for _ in range(0 if settings.only_finite else _MAX_INNER):
        peaks = find_peaks(state, tol)
        if peaks.supremum <= tol:
            break
        better = newton.maximize(cnm.iterate(state, peaks), tol, slopes=False)
        stalled, state = better.value <= state.value, better
        if stalled:
            break
    if limit is not None and (settings.only_finite or len(state.support) > limit):
        state = finite.maximize(state, limit, tol, slopes=False)
    return state
