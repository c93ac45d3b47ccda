"""The trust region and its rules of acceptance (Fischer and Lewis, 2.2, 2.4, 2.8).

A straight step soon leaves a curved ridge, which is what keeps the paper's steps
short there. So before a step is refused, the nuisance parameters are *corrected*
by a few quasi-Newton steps, which need no Hessian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skmix._solvers.quadratic import Quadratic, box_step
from skmix._solvers.quasi_newton import bfgs_update
from skmix._solvers.rvm.subproblem import Subproblem
from skmix._solvers.rvm.surface import Surface
from skmix._utils.typing import Floats

_PRECISION = 0.5  # the paper's γ: the relative error allowed in the model
_SHRINK_STEP, _SHRINK_RADIUS = 1 / 2, 2 / 3  # the paper's β₀ and β₁
# The paper's ε_tol: a margin this small is near the target.
NEAR = 1e-3
# The paper's ε_step: the shortest step to try, in the trust region's units.
SHORTEST = 1e-5
_MAX_TRIALS = 80
# The gain predicted from the nuisance parameters widens the error allowed in the model.
# Only this much of that gain counts.
_LARGEST_PROMISE = 0.2
# The factor by which a step or a radius grows or shrinks between trials.
_GROWTH = 4.0
_MAX_CORRECTIONS = 8
# A point is on the ridge if the nuisance parameters are predicted to gain less.
_ON_RIDGE = 1e-5


class Trial(NamedTuple):
    """A point and its cost."""

    x: Floats
    cost: float

    def error(self, model: Quadratic) -> float:
        """Return how far the cost exceeds what a model predicts."""
        return self.cost - model.value - model.change(self.x - model.x)


@dataclass(frozen=True)
class Attempt:
    """The step that was accepted, if any, and the last one refused before it."""

    accepted: Trial | None
    refused: Trial | None = None


class TrustRegion:
    """Finds acceptable steps, and remembers how long the last ones were."""

    def __init__(self, surface: Surface, threshold: float, near: float = NEAR) -> None:
        self._surface, self._threshold, self._near = surface, threshold, near
        self._delta, self._radius, self._ascent_radius = 0.0, 1.0, 1.0
        self.overshoot = np.inf  # how far beyond the threshold a step may land

    def advance(self, sub: Subproblem, delta: float) -> Attempt:
        """Try the model's own step, then shorter ones until one is acceptable."""
        assert sub.index is not None
        model, unit = sub.model, float(sub.units[sub.index])
        usual, radius, refused = self._delta or unit, np.inf, None
        floor = max(self._threshold, model.value) + self._near
        for _ in range(_MAX_TRIALS):
            x = sub.point(delta, radius)
            expected = model.value + model.change(x - model.x)
            if expected > floor:
                delta *= _SHRINK_STEP  # there is no room to follow the ridge
                continue
            trial, length = self._visit(x), sub.length(x - model.x)
            if self._accepts(sub, trial, expected):
                better, good = trial, self._gradient_holds(sub, trial)
            else:
                better = self._correct(sub, trial)
                good = self._accepts(sub, better, expected)
            if good:
                self._delta, self._radius = abs(delta), length or self._radius
                return Attempt(better, refused if better is trial else None)
            refused = trial
            if max(length, abs(delta) / unit) < SHORTEST:
                break
            # Bisect on the log scale towards the last step, then shrink beyond it.
            delta *= min(_SHRINK_STEP, (usual / abs(delta or 1)) ** 0.5)
            radius = min(_SHRINK_RADIUS * length, (length * self._radius) ** 0.5)
        return Attempt(None, refused)

    def stride(self, sub: Subproblem, delta: float, room: float) -> Trial | None:
        """Go along a level profile by δ or more, for as long as it stays level."""
        allowed = (self._threshold + sub.model.value - sub.gain) / 2
        allowed = min(max(allowed, sub.model.value), self._threshold)
        best = None
        while True:
            trial = self._visit(sub.point(delta))
            if trial.cost > allowed:
                if best is None:
                    trial = self._correct(sub, trial)
                    best = trial if trial.cost <= self._threshold else None
                break
            best = trial
            if delta >= room:
                break
            delta = min(_GROWTH * delta, room)
        if best is not None:
            step = best.x - sub.model.x
            self._delta = abs(step[sub.index].item())
            self._radius = sub.length(step) or 1.0
        return best

    def ascend(self, sub: Subproblem, least: float) -> Attempt:
        """Raise the likelihood by the nuisance parameters, by more than ``least``."""
        model, refused = sub.model, None
        radius = max(_GROWTH * self._ascent_radius, 1)
        for _ in range(_MAX_TRIALS):
            x = sub.constrained(0, radius)
            promised, length = -model.change(x - model.x), sub.length(x - model.x)
            if not promised > least:
                break
            better = trial = self._visit(x)
            if model.value - trial.cost < promised / 4:
                better = self._correct(sub, trial)
            if model.value - better.cost > max(least, promised / 10):
                self._ascent_radius = length
                return Attempt(better, refused if better is trial else None)
            refused, radius = trial, length / _GROWTH
        return Attempt(None, refused)

    def _visit(self, x: Floats) -> Trial:
        return Trial(x, self._surface.value(x) if np.isfinite(x).all() else np.inf)

    def _accepts(self, sub: Subproblem, trial: Trial, expected: float) -> bool:
        """Apply the paper's rules 1, 3 and 4; `ascend` applies rule 2."""
        model = sub.model
        old, new = self._threshold - model.value, self._threshold - trial.cost
        delta, error = sub.sign * (trial.x - model.x)[sub.index], trial.cost - expected
        promise = _PRECISION * min(sub.gain, _LARGEST_PROMISE)
        if not np.isfinite(new) or np.array_equal(trial.x, model.x):
            return False
        if new >= 0 and (delta > 0 or old < 0):
            return True  # progress, however it came about
        if -new > max(self.overshoot, -old):
            return False
        if delta >= 0 and error <= 0:
            return True
        if old < 0 and -new >= max(-old, promise):
            return False
        return abs(error) <= max(_PRECISION * abs(old), promise, 4 * model.noise)

    def _gradient_holds(self, sub: Subproblem, trial: Trial) -> bool:
        """Apply rule 5, which checks the gradient just outside the threshold."""
        if not 0 < trial.cost - self._threshold < NEAR:
            return True
        model = sub.model
        expected = model.gradient + model.hessian @ (trial.x - model.x)
        error = sub.length((self._surface.gradient(trial.x) - expected) * sub.units**2)
        size = max(np.linalg.norm(g * sub.units) for g in (model.gradient, expected))
        return not error > _PRECISION * size

    def _correct(self, sub: Subproblem, trial: Trial) -> Trial:
        """Bring a trial back to the ridge, by BFGS from the model's Hessian."""
        model, box = sub.model, sub.constrained_bounds(trial.x)
        if not np.isfinite(trial.cost) or np.all(box[0] == box[1]):
            return trial
        radius = float(np.linalg.norm((trial.x - model.x) / sub.units))
        goal, hessian = max(self._threshold, model.value), model.hessian
        last: Quadratic | None = None
        for count in range(_MAX_CORRECTIONS):
            gradient = self._surface.gradient(trial.x)
            if last is not None:
                hessian = bfgs_update(
                    hessian, trial.x - last.x, gradient - last.gradient
                )
            last = Quadratic(trial.x, trial.cost, gradient, hessian, model.noise)
            if not last.finite:
                break
            # Give up early on a trial that is simply too far.
            needed = max((trial.cost - goal) / (_MAX_CORRECTIONS - count), _ON_RIDGE)
            for _ in range(5):
                x = box_step(last, sub.units, radius, *box, cautious=True)
                if not -last.change(x - trial.x) > needed:
                    return trial
                moved = self._visit(x)
                if moved.cost < trial.cost:
                    break
                radius = sub.length(x - trial.x) / _GROWTH
            else:
                break
            trial = moved
        return trial
