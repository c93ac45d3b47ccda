"""The derivatives that a problem lacks, by finite differences.

The *noise* is the numerical error in the objective f or in its given gradient, which
`noise` measures. The *signal* is the second difference that a step aims for, well above
that noise, and `stencil` tunes the steps to it. The *metric* is a positive definite
version of the last Hessian, from which the next steps are planned.

The costs are those of Philipps et al. For m parameters, a Hessian takes 2m values and
m(m - 1)/2 more for the mixed terms, or else 2m gradients.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from skmix._solvers.noise import COARSE, measure_noise, rounding
from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.stencil import BLIND_STEP, FIRST_STEP, SLACK, SLOPE_SIGNAL, Stencil
from skmix._utils.typing import Floats

Task = Callable[[Problem, Floats], Any]
Mapper = Callable[[Task, Sequence[Floats]], list]
Sampler = Callable[[Floats], Floats]

# The range of the signal, in multiples of the noise. Within this range it is the
# geometric mean of the noise and 1, the scale of a log-likelihood.
_WEAKEST, _STRONGEST = 1e3, 1e6
# The least multiple under heavy noise, where _WEAKEST would make a step span several
# standard errors.
_FAINTEST = 100.0
# The same range for a difference of gradients, which loses only one order.
_FAINTEST_SLOPE, _STRONGEST_SLOPE = 30.0, 1e5
# The noise is measured along this share of the step that gives the strongest signal.
_PROBE = 0.07
# Once coarse noise has been measured twice, its estimate falls by only this factor from
# one point to the next.
_FADING = 1.5
# With a given gradient and little noise, measuring the noise would dominate the cost,
# so it is done only once in this many points.
_PROBE_PERIOD = 5
_MAX_ROUNDS = 6
# A floor on the noise, to keep divisions by it finite.
_QUIETEST = 1e-200


class Accuracy(IntEnum):
    """How much trouble to take over a Hessian."""

    QUICK = 0  # mixed terms by forward differences
    CENTRAL = 1  # by central ones, at twice the cost
    CLOSE = 2  # and with the shortest steps that the noise allows


class Differentiator:
    """Builds quadratic models at successive points, learning the scales and noise."""

    def __init__(self, problem: Problem, mapper: Mapper | None = None) -> None:
        self.problem, self._mapper = problem, mapper
        self.accuracy = Accuracy.QUICK if problem.jac is None else Accuracy.CENTRAL
        if problem.jac is not None and problem.hess is not None:
            self.accuracy = Accuracy.CLOSE
        self._metric: Floats | None = None
        self._movable = problem.lower < problem.upper
        self._noise, self._rounding, self._size = 0.0, 0.0, 1.0
        self._fading = SLACK
        # The given gradient's noise, in units of the root of the curvature.
        self._gradient_noise = 0.0
        self._until_probe = 0

    def refine(self) -> bool:
        """Have the next model measure the noise, and tell if the last one did not."""
        skipped = 0 < self._until_probe < _PROBE_PERIOD
        self._until_probe = 0
        return skipped

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient alone, by the scales learnt so far."""
        movable, gradient = self._movable, np.zeros(len(x))
        if self.problem.jac is not None:
            gradient[movable] = self._map(Problem.gradient, [x])[0][movable]
            return gradient
        stencil = self._stencil(x, self._map(Problem.value, [x])[0])
        stencil.tune(partial(self._sample, Problem.value, x))
        try:
            gradient[movable] = np.linalg.solve(stencil.steps, stencil.differences()[0])
        except np.linalg.LinAlgError:
            gradient[movable] = np.nan
        return gradient

    def expand(self, x: Floats, value: float) -> Quadratic:
        """Return the model at ``x``, with zeros for the fixed parameters."""
        problem = self.problem
        movable = problem.lower < problem.upper
        if not np.array_equal(movable, self._movable):
            self._metric, self._movable = None, movable
        block = np.ix_(movable, movable)
        gradient, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
        if problem.jac is not None:
            gradient[movable] = self._map(Problem.gradient, [x])[0][movable]
        if problem.hess is not None:
            hessian[block] = self._map(Problem.hessian, [x])[0][block]
        self._fade_noise(x, value, gradient)
        with np.errstate(all="ignore"):
            if movable.any() and np.isfinite(gradient.sum() + hessian.sum()):
                if problem.jac is None:
                    given = None if problem.hess is None else hessian[block]
                    gradient[movable], measured = self._from_values(x, value, given)
                    hessian[block] = measured if given is None else given
                elif problem.hess is None:
                    hessian[block] = self._from_gradients(x, value, gradient[movable])
                elif self._probe_is_due():
                    step = self._short_step(x, hessian[block])
                    self._probe_values(x, value, step)
            self._noise = max(self._noise, rounding(x, value, gradient, hessian))
        return Quadratic(x, value, gradient, hessian, self._noise)

    def _fade_noise(self, x: Floats, value: float, gradient: Floats) -> None:
        """Lower the estimate of the noise, so that an overestimate dies away."""
        size = abs(value) or self._size
        remembered = self._noise * min(size / self._size, 1) / self._fading
        movable = self._movable
        least = rounding(x[movable], size, gradient[movable], self._metric)
        self._rounding, self._size = max(least, _QUIETEST), size
        self._noise = max(remembered, self._rounding)
        self._gradient_noise /= _FADING

    @property
    def _coarse(self) -> bool:
        return self._noise > COARSE * self._rounding

    @property
    def _scales(self) -> tuple[float, float]:
        """The second difference to aim for, and the noise in it."""
        if self.problem.jac is None:
            return self._signal(self._noise), self._noise
        noise = self._gradient_noise
        ceiling = _WEAKEST if self.accuracy == Accuracy.CLOSE else _STRONGEST_SLOPE
        # The cube root balances the noise against the error of a central difference.
        length = min(max(noise ** (1 / 3), _FAINTEST_SLOPE * noise), ceiling * noise)
        signal = max(length**2, self._signal(self._rounding))
        return signal, max(length * noise, self._rounding)

    def _signal(self, noise: float) -> float:
        close, weakest = self.accuracy == Accuracy.CLOSE, _WEAKEST * noise
        if noise > COARSE * self._rounding:
            large = noise**0.5 * (1 if close else SLACK)
            weakest = min(weakest, max(large, _FAINTEST * noise))
        return weakest if close else min(max(noise**0.5, weakest), _STRONGEST * noise)

    def _from_gradients(self, x: Floats, value: float, gradient: Floats) -> Floats:
        stencil, due = self._stencil(x, gradient), self._probe_is_due()
        for last in np.arange(_MAX_ROUNDS) == _MAX_ROUNDS - 1:
            stencil.tune(partial(self._sample, Problem.gradient, x))
            steps, (first, curvatures) = stencil.steps, stencil.differences()
            second = steps @ first.T
            second = (second + second.T) / 2
            # A smooth gradient is linear over so short a step, so curvature suggests
            # noise.
            due |= np.abs(steps @ curvatures.T).max() > np.abs(second).max() / _FAINTEST
            if due and self._probe_gradients(x, gradient, stencil) and not last:
                stencil = self._stencil(x, gradient)
            elif not stencil.rein_in(second):
                break
        if due:
            self._probe_values(x, value, steps.mean(axis=0))
        return self._to_axes(steps, steps @ gradient, second)[1]

    def _from_values(
        self, x: Floats, value: float, hessian: Floats | None
    ) -> tuple[Floats, Floats]:
        sample, here = partial(self._sample, Problem.value, x), x[self._movable]
        stencil = self._stencil(x, value)
        for last in np.arange(_MAX_ROUNDS) == _MAX_ROUNDS - 1:
            stencil.tune(sample)
            steps, (first, pure) = stencil.steps, stencil.differences()
            clearest = steps[np.argmax(np.abs(pure) + np.abs(first) / _STRONGEST)]
            if self._probe_values(x, value, clearest) and not last:
                stencil = self._stencil(x, value)
                continue
            if hessian is not None:
                second = steps @ hessian @ steps.T
                break
            second = self._mixed(sample, here, value, stencil) + np.diag(pure)
            if not stencil.rein_in(second):
                break
        return self._to_axes(steps, first, second)

    def _probe_is_due(self) -> bool:
        self._until_probe = max(self._until_probe - 1, 0)
        return self._until_probe == 0

    def _probe_values(self, x: Floats, value: float, step: Floats) -> bool:
        """Measure the noise in f, and tell if the steps are too short for it."""
        signal, expected = self._signal(self._noise), self._noise
        noise = float(self._probe(Problem.value, x, np.array([value]), step)[0])
        self._noise = max(noise, expected)
        found_again = self._coarse and noise > expected / SLACK
        self._fading = _FADING if found_again else SLACK
        quiet = not self._coarse and self._gradient_noise**2 < self._rounding
        self._until_probe = _PROBE_PERIOD if quiet and self.problem.jac else 0
        if self._coarse and self._signal(self._noise) > SLACK**0.5 * signal:
            return True
        return noise > SLACK**2 * expected

    def _probe_gradients(self, x: Floats, gradient: Floats, stencil: Stencil) -> bool:
        """Measure the noise in jac, and tell if the steps are too short for it."""
        steps, signal = stencil.steps, self._scales[0]
        noise = self._probe(Problem.gradient, x, gradient, steps.mean(axis=0))
        changes = np.abs(stencil.differences()[0]).max(axis=0)
        # Estimate the curvature from the gradient's change over the longest step,
        # taking that change to be at least the noise.
        curvature = np.maximum(changes, noise) / np.abs(steps).max(axis=0)
        scaled = np.nan_to_num(noise / np.sqrt(curvature), posinf=0).max()
        self._gradient_noise = max(float(scaled), self._gradient_noise)
        slack = SLACK**0.5 if scaled * _WEAKEST > signal**0.5 else SLACK**2
        return self._scales[0] > slack * signal

    def _probe(self, task: Task, x: Floats, center: Floats, step: Floats) -> Floats:
        """Measure the noise along a line that stays within the bounds."""
        here, movable = x[self._movable], self._movable
        lower, upper = self.problem.lower[movable], self.problem.upper[movable]
        ahead = np.where(step > 0, upper - here, here - lower)
        room = np.minimum(ahead, BLIND_STEP * np.maximum(np.abs(here), 1))
        reach = np.min(room / np.abs(step), where=step != 0, initial=1 / _QUIETEST)
        if not np.isfinite(step).all() or not step.any():
            return np.zeros(len(center))

        def line(positions: Floats) -> Floats:
            samples = self._sample(task, x, here + np.outer(positions, step))
            return samples.reshape(len(positions), -1)

        signal, noise = self._scales
        length = _PROBE * max(_STRONGEST * noise / signal, 1) ** 0.25
        return measure_noise(line, center, length, reach)

    def _short_step(self, x: Floats, hessian: Floats) -> Floats:
        """Return a step that gives about the signal, away from the nearer bounds."""
        movable, problem = self._movable, self.problem
        lengths = np.minimum(
            np.sqrt(self._signal(self._noise) / np.abs(np.diag(hessian))),
            FIRST_STEP * np.maximum(np.abs(x[movable]), 1),
        )
        upwards = (problem.upper - x >= x - problem.lower)[movable]
        return np.where(upwards, lengths, -lengths)

    def _mixed(
        self, sample: Sampler, x: Floats, value: float, stencil: Stencil
    ) -> Floats:
        """Return the mixed second differences, with a diagonal of zeros."""
        rows, columns = np.triu_indices(len(x), 1)
        moves = stencil.steps[rows] + stencil.steps[columns]
        central = ~(stencil.one_sided[rows] | stencil.one_sided[columns])
        central &= self.accuracy > Accuracy.QUICK
        corners = sample(x + np.vstack([moves, -moves[central]])) - value
        near, far = stencil.near - value, stencil.far - value
        both = np.full((2, len(rows)), np.nan)
        both[0] = corners[: len(rows)] - near[rows] - near[columns]
        both[1, central] = corners[len(rows) :] - (far[rows] + far[columns])[central]
        finite = np.isfinite(both)
        mixed = np.zeros((len(x), len(x)))
        mixed[rows, columns] = both.sum(0, where=finite) / np.maximum(finite.sum(0), 1)
        mixed[np.abs(mixed) < 4 * self._noise] = 0
        return mixed + mixed.T

    def _to_axes(
        self, steps: Floats, first: Floats, second: Floats
    ) -> tuple[Floats, Floats]:
        """Turn differences along the steps into derivatives, and learn the metric."""
        units, (signal, noise) = np.abs(steps).max(axis=0), self._scales
        try:
            inverse = np.linalg.inv(steps / units) / units[:, None]
            values, vectors = np.linalg.eigh(second)
        except np.linalg.LinAlgError:
            self._metric = None
            return first * np.nan, second * np.nan
        slope = np.clip(first / (SLOPE_SIGNAL * noise), -SLACK, SLACK)
        metric = (vectors * np.maximum(np.abs(values), signal / SLACK**2)) @ vectors.T
        metric = inverse @ (metric + signal * np.outer(slope, slope)) @ inverse.T
        usable = np.isfinite(metric).all() and np.diag(metric).min() > 0
        self._metric = metric if usable else None
        gradient, hessian = inverse @ first, inverse @ second @ inverse.T
        # Transforming back to the parameters' axes leaves rounding error on a parameter
        # without effect. Scaled to a unit diagonal, that would look like curvature.
        spread = np.linalg.norm(inverse, axis=1)
        error = noise * spread
        idle = np.all(np.abs(hessian) < np.outer(error, spread), axis=1)
        hessian[idle] = hessian[:, idle] = gradient[idle & (abs(gradient) < error)] = 0
        return gradient, hessian

    def _stencil(self, x: Floats, center: Any) -> Stencil:
        movable = self._movable
        box = self.problem.lower[movable], self.problem.upper[movable]
        return Stencil(x[movable], center, box, self._metric, *self._scales)

    def _sample(self, task: Task, x: Floats, moved: Floats) -> Floats:
        """Evaluate where the movable parameters of ``x`` take each row's values."""
        points = np.tile(x, (len(moved), 1))
        points[:, self._movable] = moved
        samples = np.array(self._map(task, list(self.problem.clip(points))))
        return samples if samples.ndim == 1 else samples[:, self._movable]

    def _map(self, task: Task, points: Sequence[Floats]) -> list:
        if self._mapper is None:
            return [task(self.problem, x) for x in points]
        return self._mapper(task, points)
