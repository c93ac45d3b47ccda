"""The Marquardt-Levenberg iteration and its stopping rules (Philipps et al., 2.2).

A point may be the minimum when the last step, the last change in value and the
relative distance to the minimum, RDM = g'H⁻¹g / m, are all small. The step is
measured in standard errors, so that no rule depends on the parameters' units.
`_certificate` then decides what kind of point it is.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from skmix._typing import Floats
from skmix.optimize._certificate import Curvature, Verdict, escape, examine
from skmix.optimize._differences import Care, Differentiator, Mapper, Task
from skmix.optimize._problem import Problem
from skmix.optimize._quadratic import Quadratic
from skmix.optimize._stepping import Stepper

_MAX_RETRIES = 25
# If the decrement falls this far after the three criteria first hold, and the point
# is still no strict minimum, it never will be.
_HOPELESS = 1e-10
# Noise up to this size, small for a log-likelihood, may stand in for a tolerance.
_LOUDEST = 0.1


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
        self._differentiator = Differentiator(problem, self._map)
        self._stepper = Stepper(problem, self._value)
        self._calls: Counter[str] = Counter()
        self._path: list[Iterate] = []
        self._first_decrement = 0.0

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
            model, status, better = curvature.model, None, None
            if verdict is None:
                status = Status.STALLED if stuck else None
            elif not verdict.flat.any() or stuck or self._hopeless(curvature):
                better = escape(curvature, verdict.flat, self._problem, self._sample)
                if better is None:
                    status = Status.SINGULAR if verdict.flat.any() else Status.CONVERGED
                self._first_decrement = 0.0
            if status is None and len(self._path) > self._tolerances.max_iter:
                status = Status.ITERATION_LIMIT
            if status == Status.CONVERGED:
                curvature = self._finish(curvature)
            if self._watch is not None and self._watch(self._path):
                status = Status.STOPPED
            if status is not None:
                return Outcome(status, self._path, self._calls, curvature, verdict)
            moved = self._advance(curvature, better)
            if moved is None and self._differentiator.doubt():
                moved = self._expand(model.x, model.value)
            model, stuck = moved or model, moved is None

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

        A verdict needs a central Hessian, and a doubt earns one with shorter steps.
        """
        differentiator = self._differentiator
        while True:
            curvature, verdict = Curvature.of(model, self._problem), None
            iterate = self._iterate(curvature)
            settled = not self._meets_criteria(iterate, curvature)
            if not settled and differentiator.care > Care.QUICK:
                verdict = examine(curvature, self._problem, self._sample)
                settled = verdict.exact or differentiator.care == Care.CLOSE
            if settled:
                self._path.append(iterate)
                return curvature, verdict
            differentiator.care = Care(differentiator.care + 1)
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
        floor = noise if noise < _LOUDEST else 0.0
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
            # The next point may be the last: spare it a second Hessian.
            differentiator.care = max(differentiator.care, Care.CENTRAL)
            differentiator.doubt()
        for _ in range(_MAX_RETRIES):
            better = better or self._stepper.step(model)
            if better is None:
                return self._polish(curvature)
            if moved := self._expand(*better):
                return moved
            self._stepper.retreat(better[0] - model.x)
            better = None
        return None

    def _finish(self, curvature: Curvature) -> Curvature:
        """Add the Newton step that is already paid for, if it gains anything."""
        model = curvature.model
        x, value = self._newton(curvature)
        if not value < model.value:
            return curvature
        self._path[-1] = replace(self._path[-1], x=x, value=value)
        gradient = model.gradient + model.hessian @ (x - model.x)
        moved = replace(model, x=x, value=value, gradient=gradient)
        return replace(curvature, model=moved)

    def _newton(self, curvature: Curvature) -> tuple[Floats, float]:
        model = curvature.model
        x = self._problem.clip(model.x - curvature.inverse @ model.gradient)
        return x, self._value(x)

    def _polish(self, curvature: Curvature) -> Quadratic | None:
        """Take a Newton step too small for values to judge, if RDM needs it."""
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
            return [task(self._problem, x) for x in points]
        return self._mapper(task, points)
