"""The Marquardt-Levenberg iteration and its stopping rules (Philipps et al., 2.2).

A point may be the minimum when three things are small: the last step, the last change
in value, and the relative distance to the minimum, RDM = g'H⁻¹g / m, for the gradient g
and the Hessian H in m parameters. The step is measured in standard errors, so that no
rule depends on the parameters' units. `certificate` then decides what kind of point it
is. An *edge* is the boundary of the region where the objective is finite.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from skmix._solvers.differentiator import Accuracy, Differentiator, Mapper, Task
from skmix._solvers.marquardt.certificate import (
    Curvature,
    Verdict,
    escape,
    examine,
    scan,
)
from skmix._solvers.marquardt.edge import EdgeSearch, is_pressed
from skmix._solvers.marquardt.stepping import Stepper
from skmix._solvers.marquardt.valley import follow_valley
from skmix._solvers.noise import LOUDEST, is_coarse
from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import Quadratic
from skmix._utils.typing import Floats, Mask

_MAX_RETRIES = 25
# If the decrement falls this far after the three criteria first hold, and the point
# is still no strict minimum, it never will be.
_HOPELESS = 1e-10
# An edge is suspected after this many line searches that met a non-finite value.
_BLOCKED = 2
# The edge is left behind after this many steps in a row that it did not limit.
_FREE_STEPS = 6
# After this many iterations progress counts as slow, and `follow_valley` extends each
# step.
_CREEPING = 25
# A formula such as (y**p - 1) / p loses digits where p is below the first number,
# and has nearly all of them at the second.
_NEAR_ZERO, _CLEAR_OF_ZERO = 1e-6, 1e-3
# Those lost digits can make a value too low by this much. A move away from 0 is
# therefore accepted unless the value rises by more.
_LUCK = 2.0
# A distant point must be lower by this many times the noise to count as better.
_CLEAR_GAIN = 1e3


class Status(IntEnum):
    """Why a descent ended."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    SINGULAR = 2
    STALLED = 3
    NOT_FINITE = 4
    STOPPED = 99  # as in SciPy


@dataclass(frozen=True)
class Tolerances:
    """The paper's three thresholds, and the limit on iterations."""

    params: float = 1e-4
    objective: float = 1e-4
    rdm: float = 1e-4
    max_iter: int = 500


@dataclass(frozen=True)
class Iterate:
    """A point of the path, with the three criteria there."""

    x: Floats
    value: float
    params_change: float
    objective_change: float
    rdm: float


@dataclass(frozen=True)
class Outcome:
    """Where a descent ended, and how it got there."""

    status: Status
    path: list[Iterate]
    calls: Counter[str]
    curvature: Curvature | None  # None if no start was finite
    verdict: Verdict | None  # None unless the three criteria held
    edge: Mask | None = None  # the parameters that the edge of a support holds


class Descent:
    """One run from one start. ``watch`` sees the path grow, and may stop it."""

    def __init__(
        self,
        problem: Problem,
        tolerances: Tolerances,
        mapper: Mapper | None = None,
        watch: Callable[[list[Iterate]], bool] | None = None,
    ) -> None:
        self._problem, self._tolerances = problem, tolerances
        self._mapper, self._watch = mapper, watch
        self._calls: Counter[str] = Counter()
        self._path: list[Iterate] = []
        self._cleared = self._scanned = self._met_infinity = False
        self._forget()

    def _forget(self) -> None:
        """Drop the scales and the noise that were learnt elsewhere."""
        self._differentiator = Differentiator(self._problem, self._map)
        self._stepper = Stepper(self._problem, self._value)
        self._first_decrement, self._n_blocked = 0.0, 0

    @np.errstate(all="ignore")
    def run(self, x: Floats, seed: int = 0) -> Outcome:
        """Iterate until a minimum is certified, or cannot be."""
        model = self._start(x, seed)
        if model is None:
            path = [Iterate(x, np.nan, np.nan, np.nan, np.inf)]
            return Outcome(Status.NOT_FINITE, path, self._calls, None, None)
        stuck = False
        while True:
            curvature, verdict = self._inspect(model)
            status, better = self._judge(curvature, verdict, stuck)
            if status != Status.CONVERGED and better is None:
                better = self._clear_of_zero(curvature.model, status)
                status = None if better else status
            if status == Status.CONVERGED:
                curvature = self._finish(curvature)
            if (status := self._interruption(status)) is not None:
                return Outcome(status, self._path, self._calls, curvature, verdict)
            moved = self._advance(curvature, better)
            if moved is None and self._differentiator.refine():
                moved = self._expand(curvature.model.x, curvature.model.value)
            model, stuck = moved or curvature.model, moved is None
            if self._meets_edge(curvature.model, stuck):
                slid = self._slide(model)
                if isinstance(slid, Outcome):
                    return slid
                if slid.value < model.value - _CLEAR_GAIN * model.noise:
                    model, stuck = slid, False

    def _judge(
        self, curvature: Curvature, verdict: Verdict | None, stuck: bool
    ) -> tuple[Status | None, tuple[Floats, float] | None]:
        """Return the status if the search ends here, or else any lower point seen."""
        model, problem = curvature.model, self._problem
        if verdict is None:
            if not stuck or self._scanned:
                return Status.STALLED if stuck else None, None
            # The derivatives give no descent here, so search once by values alone.
            self._scanned = True
            axes = np.eye(len(model.x))[problem.lower < problem.upper]
            gain = max(_CLEAR_GAIN * model.noise, self._tolerances.objective)
            better = self._look_back(model)
            better = better or scan(model, axes, gain, problem, self._sample)
            if better is not None:
                self._forget()
            return None if better else Status.STALLED, better
        flat = verdict.flat.any()
        if flat and not stuck and not self._hopeless(curvature):
            return None, None
        self._first_decrement = 0.0
        better = escape(curvature, verdict.flat, problem, self._sample)
        return None if better else Status.SINGULAR if flat else Status.CONVERGED, better

    def _look_back(self, model: Quadratic) -> tuple[Floats, float] | None:
        """Search the last long step for a minimum that it overshot onto a plateau."""
        higher = [point for point in self._path if point.value > model.value + 1]
        if not higher:
            return None
        points = model.x + np.outer(np.arange(1, 8) / 8, higher[-1].x - model.x)
        values = self._sample(points := self._problem.clip(points))
        best = values.argmin()
        lower = values[best] < model.value - _CLEAR_GAIN * model.noise
        return (points[best], float(values[best])) if lower else None

    def _interruption(self, status: Status | None = None) -> Status | None:
        """Show the path to ``watch``, and return any reason to end it here."""
        if self._watch is not None and self._watch(self._path):
            return Status.STOPPED
        if status is None and len(self._path) > self._tolerances.max_iter:
            return Status.ITERATION_LIMIT
        return status

    def _meets_edge(self, model: Quadratic, stuck: bool) -> bool:
        """Tell whether the edge of a support is what holds the search back."""
        outside = self._stepper.outside
        self._n_blocked += outside is not None
        met, self._met_infinity = self._met_infinity, False
        if stuck:
            return met
        if outside is None or self._n_blocked < _BLOCKED:
            return False
        self._n_blocked = 0
        return is_pressed(self._value, model, outside)

    def _slide(self, model: Quadratic) -> Outcome | Quadratic:
        """Follow an edge to its best point, or until it no longer limits the steps."""
        problem, status, n_free = self._problem, None, 0
        edge = EdgeSearch(problem, self._value, self._map, model, self._path[0].x)
        while status is None:
            if not edge.advance():
                status = Status.STALLED
            n_free = 0 if edge.held.any() else n_free + 1
            if n_free >= (_FREE_STEPS if status is None else 1):
                return self._expand(edge.model.x, edge.model.value) or model
            curvature = Curvature.of(edge.model, problem)
            self._path.append(replace(self._iterate(curvature), rdm=np.inf))
            status = self._interruption(status)
        held = edge.held if status == Status.STALLED else None
        return Outcome(status, self._path, self._calls, curvature, None, held)

    def _clear_of_zero(
        self, model: Quadratic, status: Status | None
    ) -> tuple[Floats, float] | None:
        """Move parameters away from 0, once, if lost digits may explain a failure."""
        tiny = (model.x != 0) & (np.abs(model.x) < _NEAR_ZERO)
        start = self._path[0].x
        if status is None or (status == Status.SINGULAR and not is_coarse(model)):
            tiny &= (start != 0) & (np.abs(start) < _NEAR_ZERO)
        if status is None and len(self._path) < _CREEPING / 2:
            return None
        x = self._problem.clip(model.x + tiny * np.sign(model.x) * _CLEAR_OF_ZERO)
        if self._cleared or np.array_equal(x, model.x):
            return None
        self._cleared = True
        if not (value := self._value(x)) < model.value + _LUCK:
            return None
        self._forget()
        return x, value

    def _start(self, x0: Floats, seed: int) -> Quadratic | None:
        """Return the model at the start, or failing that at a point nearby."""
        problem, x = self._problem, x0
        rng = np.random.default_rng(seed)
        for reach in np.geomspace(0.01, 30, _MAX_RETRIES + 1):
            if model := self._expand(x, self._value(x)):
                return model
            sizes = np.where(x0, np.abs(x0), 1) * reach
            x = rng.uniform(problem.clip(x0 - sizes), problem.clip(x0 + sizes))
        return None

    def _inspect(self, model: Quadratic) -> tuple[Curvature, Verdict | None]:
        """Record a point, and examine it if it meets the criteria.

        The check needs a Hessian by central differences. If its result is unclear, it
        is repeated with shorter difference steps.
        """
        differentiator = self._differentiator
        while True:
            curvature, verdict = Curvature.of(model, self._problem), None
            iterate = self._iterate(curvature)
            settled = not self._meets_criteria(iterate, curvature)
            if not settled and differentiator.accuracy > Accuracy.QUICK:
                verdict = examine(curvature, self._problem, self._sample)
                settled = verdict.exact or differentiator.accuracy == Accuracy.CLOSE
            if settled:
                self._path.append(iterate)
                return curvature, verdict
            differentiator.accuracy = Accuracy(differentiator.accuracy + 1)
            model = self._expand(model.x, model.value) or model

    def _iterate(self, curvature: Curvature) -> Iterate:
        model, changes = curvature.model, (np.nan, np.nan)
        if self._path:
            last = self._path[-1]
            # In units of each parameter's standard error given the others.
            squares = (model.x - last.x) ** 2 @ np.abs(np.diag(model.hessian))
            changes = (float(squares), abs(model.value - last.value))
        return Iterate(model.x, model.value, *changes, curvature.rdm)

    def _meets_criteria(self, iterate: Iterate, curvature: Curvature) -> bool:
        """Apply the three rules, leaving a singular Hessian to the certificate."""
        tolerances, noise = self._tolerances, curvature.model.noise
        floor = noise if noise < LOUDEST else 0.0
        rdm = tolerances.rdm * max(len(curvature.values), 1)
        # A gradient still guides steps whose gain is lost in the noise, so the
        # noise excuses a large RDM only once no step helps.
        stuck = iterate.params_change == 0
        return (
            iterate.params_change < max(tolerances.params, floor)
            and iterate.objective_change < max(tolerances.objective, 4 * floor)
            and curvature.decrement < max(rdm, 4 * floor * stuck)
        )

    def _hopeless(self, curvature: Curvature) -> bool:
        self._first_decrement = max(self._first_decrement, curvature.decrement)
        return curvature.decrement <= _HOPELESS * self._first_decrement

    def _advance(
        self, curvature: Curvature, better: tuple[Floats, float] | None
    ) -> Quadratic | None:
        """Move to a lower point that has derivatives, if there is one."""
        model, differentiator = curvature.model, self._differentiator
        if curvature.decrement < 2 * self._tolerances.objective:
            # The next point may be the last, so compute its Hessian accurately at once.
            differentiator.accuracy = max(differentiator.accuracy, Accuracy.CENTRAL)
            differentiator.refine()
        for _ in range(_MAX_RETRIES):
            better = better or self._step(curvature)
            if better is None:
                return self._polish(curvature)
            if moved := self._expand(*better):
                return moved
            self._stepper.retreat(better[0] - model.x)
            better = None
        return None

    def _step(self, curvature: Curvature) -> tuple[Floats, float] | None:
        found = self._stepper.step(curvature.model)
        if found is None or len(self._path) <= _CREEPING:
            return found
        gradient = self._differentiator.gradient
        return follow_valley(curvature, found, self._problem, self._value, gradient)

    def _finish(self, curvature: Curvature) -> Curvature:
        """Take a last Newton step with the existing Hessian, if it lowers the value."""
        model = curvature.model
        x, value = self._newton(curvature)
        if not value < model.value:
            return curvature
        self._path[-1] = replace(self._path[-1], x=x, value=value)
        return replace(curvature, model=model.moved(x, value))

    def _newton(self, curvature: Curvature) -> tuple[Floats, float]:
        model = curvature.model
        x = self._problem.clip(model.x - curvature.inverse @ model.gradient)
        return x, self._value(x)

    def _polish(self, curvature: Curvature) -> Quadratic | None:
        """Take a Newton step whose gain is lost in the noise, if it cuts the RDM."""
        model = curvature.model
        if not self._tolerances.rdm <= curvature.rdm < np.inf:
            return None
        x, value = self._newton(curvature)
        level = value <= model.value + 4 * model.noise
        moved = self._expand(x, value) if level else None
        closer = moved and Curvature.of(moved, self._problem).rdm < curvature.rdm / 4
        return moved if closer else None

    def _expand(self, x: Floats, value: float) -> Quadratic | None:
        model = self._differentiator.expand(x, value) if np.isfinite(value) else None
        return model if model and model.finite else None

    def _value(self, x: Floats) -> float:
        return self._map(Problem.value, [x])[0]

    def _sample(self, points: Floats) -> Floats:
        return np.array(self._map(Problem.value, list(points)))

    def _map(self, task: Task, points: Sequence[Floats]) -> list:
        self._calls[task.__name__] += len(points)
        if self._mapper is None:
            results = [task(self._problem, x) for x in points]
        else:
            results = self._mapper(task, points)
        self._met_infinity |= not np.isfinite(results).all()
        return results
