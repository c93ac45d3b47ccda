"""Profile-likelihood intervals: a search for each end, restarted at any higher maximum.

A `Surface` gives the cost, which is the negative log-likelihood. An end lies where the
profiled cost reaches the threshold: its minimum plus ``Request.depth``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skmix._inference.intervals import ConfidenceIntervals, warn_of_failures
from skmix._inference.request import Request
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.rvm import end_search
from skmix._solvers.rvm.end_search import TOLERANCE, End, EndSearch, Goal
from skmix._solvers.rvm.extreme import ExtremeSearch
from skmix._solvers.rvm.region import NEAR, TrustRegion
from skmix._solvers.rvm.subproblem import Subproblem
from skmix._solvers.rvm.surface import Profile, Reparametrisation, Surface
from skmix._utils.messages import warn
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats
from skmix._utils.workers import Workers
from skmix.exceptions import IntervalWarning

_MAX_RESTARTS = 6
_POLISHING = 6
_RAY = (1.0, 1e6, 1e12)
_SIDES = (-1.0, 1.0)
_LOST = (
    "The search did not reach the threshold, nor show that it is never reached. The "
    "likelihood may be noisy, unbounded, or too ill-conditioned there."
)
_NOISY = (
    "The log-likelihood has noise of about {:.1g}, which is too much to place that "
    "end. Compute it with more digits."
)
_NO_MAXIMUM = (
    "The estimate is no maximum of the log-likelihood. Check the sign: a negative "
    "log-likelihood must be negated for profile_conf_int, or passed to minimize."
)


@dataclass(frozen=True)
class _Searches:
    """All that a worker needs to find any end."""

    profile: Profile
    function: Callable[[Floats], Floats] | None
    starts: list[Quadratic]
    scales: list[Floats]
    goal: Goal

    def quantity(self, position: int, x: Floats) -> float:
        """Return a parameter, or an element of the function, at a point."""
        values = self.profile.parameters(x)
        return float((self.function(values) if self.function else values)[position])


def profile_intervals(
    profile: Profile, request: Request, verbose: int = 0
) -> ConfidenceIntervals:
    """Find the ends that were asked for, starting again from any higher maximum."""
    positions, names = request.positions, request.labels(profile.names)
    tasks = [(k, side) for k in positions for side in _SIDES]
    fit = original = profile.maxima[0]
    rise = 0.0
    for _ in range(_MAX_RESTARTS):
        with single_threaded_blas():
            searches = _prepare(profile, request)
        best = searches.starts[0].x
        ends = _find_all(searches, tasks, names, request, verbose)
        with np.errstate(all="ignore"):
            rise = max(rise, profile.surface.fork().value(fit) - searches.goal.best)
            above = [end.x for end in ends if end.status == "higher"]
            open_ray = profile.surface.fork().open_ray
            finite = [
                end.x
                for end in ends
                if end.status == "found" or open_ray(end.x) is not None
            ]
            finer = None if above else profile.surface.refined(best, finite)
            maxima = [start.x for start in searches.starts]
            if finer:
                fit = maxima[0] = _maximize(finer, best)[0].x
                profile = replace(profile, surface=finer, maxima=maxima)
            elif above:
                profile = replace(profile, maxima=[*above, *maxima])
            else:
                break
    estimate = best if rise > searches.goal.near else original
    intervals = _assemble(searches, estimate, positions, names, ends, request.alpha)
    if rise > searches.goal.near:
        point = zip(profile.names, profile.parameters(best), strict=True)
        warn(
            f"Profiling found a point whose log-likelihood is {rise:.3g} above the "
            "fit, and the intervals are taken from that higher maximum: "
            f"{', '.join(f'{name} = {value:.6g}' for name, value in point)}."
            + f" {_NO_MAXIMUM}"
            * (rise > request.depth and not profile.surface.smooth),
            IntervalWarning,
        )
    noise = searches.goal.noise
    warn_of_failures(intervals, _NOISY.format(noise) if noise > TOLERANCE else _LOST)
    return intervals


def _find_all(
    searches: _Searches, tasks: list, names: list[str], request: Request, verbose: int
) -> list[End]:
    with Workers(searches, request.n_jobs) as workers:
        if not verbose:
            return workers.map(_find, tasks)
        ends = []
        for number, end in enumerate(workers.stream(_find, tasks)):
            label = f"{('lower', 'upper')[number % 2]} end of {names[number // 2]}"
            print(f"{number + 1} of {len(tasks)}  {label}: {end.status}")
            ends.append(end)
        return ends


@np.errstate(all="ignore")
def _prepare(profile: Profile, request: Request) -> _Searches:
    """Refine each maximum, and keep the distinct ones within the threshold."""
    surface = profile.surface.fork()
    peaks = [_maximize(surface, x) for x in profile.maxima]
    peaks.sort(key=lambda peak: peak[0].value)
    goals = [
        Goal(model.value, model.value + request.depth, surface.noise(model, scale))
        for model, scale in peaks
    ]
    # A point that is higher only by its own noise is no maximum.
    first = int(np.argmin([goal.best + goal.near for goal in goals]))
    peaks, goal = peaks[first:], goals[first]
    if _upside_down(surface, profile.maxima[0], *peaks[0], goal):
        raise ValueError(_NO_MAXIMUM)
    starts: list[Quadratic] = []
    scales = []
    for model, scale in peaks:
        new = all(np.any(np.abs(model.x - seen.x) > scale / 10) for seen in starts)
        if new and model.value < goal.threshold:
            starts.append(model)
            scales.append(scale)
    profile = replace(profile, surface=surface)
    return _Searches(profile, request.function, starts, scales, goal)


def _upside_down(
    surface: Surface, x: Floats, peak: Quadratic, scales: Floats, goal: Goal
) -> bool:
    """Tell whether the ascent from ``x`` suggests an objective of the wrong sign."""
    if goal.best == goal.threshold:  # diverged until rounding swallowed the depth
        return True
    value = surface.value(x)
    if surface.smooth or value < goal.best + goal.near:
        return False
    # An ascent that converged may just have begun at a dip between two maxima.
    if np.abs(peak.gradient * scales).max() < goal.near**0.5:
        return False
    moves = np.diag(surface.scales(surface.fork().expand(x, value)) / 4)
    around = surface.clip(x + np.vstack([moves, -moves]))
    return all(surface.value(y) < value + goal.near for y in around)


def _maximize(surface: Surface, x: Floats) -> tuple[Quadratic, Floats]:
    """Ascend from ``x`` to a local maximum; return its quadratic model and scales."""
    value = surface.value(x)
    model = surface.expand(x, value) if np.isfinite(value) else None
    if model is None or not model.finite:
        raise ValueError(
            "The log-likelihood or its derivatives are not finite at the estimate. If "
            "an optimizer diverged to that point, it is no maximum: check the sign of "
            "the objective."
        )
    scales, region = surface.scales(model), TrustRegion(surface, -np.inf)
    for iteration in range(end_search.MAX_ITER):
        # A maximum at infinity is approached ever more slowly.
        least = TOLERANCE / 100 if iteration < _POLISHING else NEAR / 10
        units = end_search.region_units(model, scales, x)
        sub = Subproblem.of(model, (surface.lower, surface.upper), units, None, 1)
        better = region.ascend(sub, max(least, 2 * model.noise)).accepted
        if better is None or not (moved := surface.expand(*better)).finite:
            break
        model = moved
    return model, scales if model.value > value - NEAR else surface.scales(model)


@np.errstate(all="ignore")
def _find(searches: _Searches, task: tuple[int, float]) -> End:
    """Search from each maximum, and return the widest end."""
    (position, sign), goal = task, searches.goal
    if not searches.function and searches.profile.unbounded[position, int(sign > 0)]:
        return End(searches.starts[0].x, "unbounded")
    if goal.drowned:
        return End(searches.starts[0].x, "failed")
    ends = [
        _search(searches, start, scales, position, sign)
        for start, scales in zip(searches.starts, searches.scales, strict=True)
    ]

    def width(end: End) -> tuple[bool, bool, float]:
        reach = sign * searches.quantity(position, end.x)
        return end.status == "higher", end.status == "unbounded", reach

    end, quantity = max(ends, key=width), partial(searches.quantity, position)
    for _ in range(_MAX_RESTARTS):
        if beyond := _beyond_the_box(searches, end, position, sign):
            return beyond
        if end.status != "found":
            return end
        # The other parameters may have a higher maximum here, which moves the end out.
        surface = searches.profile.surface.fork()
        x = surface.lowest_under_constraint(
            end.x, quantity, is_parameter=not searches.function
        )
        if x is None or not (cost := surface.value(x)) < goal.threshold - goal.near:
            return end
        if cost < goal.best - goal.near:
            return End(x, "higher")
        start = surface.expand(x, cost)
        further = _search(searches, start, surface.scales(start), position, sign)
        if further.status == "found" and width(further) <= width(end):
            return end
        end = further
    return End(end.x, "failed")


def _beyond_the_box(
    searches: _Searches, end: End, position: int, sign: float
) -> End | None:
    """Follow an end outwards, if it lies on a bound that stands for infinity."""
    is_open = searches.profile.surface.fork().open_ray(end.x)
    if is_open is None or end.status not in ("found", "bound"):
        return None
    here, far, further = (
        sign * searches.quantity(position, multiple * end.x) for multiple in _RAY
    )
    if not far > here:
        return None
    if not is_open:
        return End(end.x, "failed")
    if further - far < (far - here) / 2:  # the quantity has a limit, as a share has
        return End(_RAY[-1] * end.x, "bound")
    return End(end.x, "unbounded")


def _search(
    searches: _Searches, start: Quadratic, scales: Floats, position: int, sign: float
) -> End:
    profile, goal = searches.profile, searches.goal
    surface = profile.surface.fork()
    if searches.function or np.isnan(profile.directions[position]).any():

        def signed(x: Floats) -> float:
            return sign * searches.quantity(position, x)

        if searches.function or position not in profile.forms:
            return ExtremeSearch(surface, start, scales, goal, signed).run()
        form = sign * profile.forms[position]
        return ExtremeSearch(
            surface, start, scales, goal, lambda x: float(x @ form @ x), form
        ).run()
    direction = profile.directions[position]
    if not direction.any():
        return End(start.x, "bound")
    pivot = int(np.argmax(np.abs(direction) * scales))
    sign *= float(np.sign(direction[pivot]))
    if np.count_nonzero(direction) > 1:
        reparametrised = Reparametrisation(surface, pivot, direction)
        model = reparametrised.from_base(start)
        end = EndSearch(reparametrised, model, scales, goal, pivot, sign).run()
        return replace(end, x=reparametrised.to_base(end.x))
    end = EndSearch(surface, start, scales, goal, pivot, sign).run()
    if end.status == "bound":  # exactly, even if it was only approached
        x = end.x.copy()
        x[pivot] = (surface.upper if sign > 0 else surface.lower)[pivot]
        return End(x, "bound")
    return end


@np.errstate(all="ignore")
def _assemble(
    searches: _Searches,
    estimate: Floats,
    positions: list[int],
    names: list[str],
    ends: list[End],
    alpha: float,
) -> ConfidenceIntervals:
    profile, shape = searches.profile, (len(names), 2)
    words = ["failed" if end.status == "higher" else end.status for end in ends]
    status = np.array(words, dtype="U9").reshape(shape)
    reached = [searches.quantity(positions[i // 2], e.x) for i, e in enumerate(ends)]
    values = np.reshape(reached, shape)
    points = np.array([profile.parameters(end.x) for end in ends])
    points = points.reshape(*shape, len(profile.names))
    for row, position in enumerate(positions):
        positive = not searches.function and profile.positive[position]
        if positive and status[row, 0] in ("bound", "unbounded"):
            status[row, 0], values[row, 0], points[row, 0, position] = "bound", 0, 0
    values = np.where(status == "unbounded", [-np.inf, np.inf], values)
    values[status == "failed"] = points[status == "failed"] = np.nan
    return ConfidenceIntervals(
        names=names,
        estimate=np.array([searches.quantity(k, estimate) for k in positions]),
        lower=values[:, 0],
        upper=values[:, 1],
        status=status,
        points=points,
        alpha=alpha,
        method="rvm",
    )
