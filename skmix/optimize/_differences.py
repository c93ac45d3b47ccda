"""The derivatives that a problem lacks, by finite differences.

The steps are those of `_stencil`, for a signal well above the noise in f, which is
itself measured. The counts are those of Philipps et al.: for m parameters, 2m
values and m(m - 1)/2 more for the mixed terms, or else 2m gradients.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from skmix._typing import Floats
from skmix.optimize._problem import Problem
from skmix.optimize._quadratic import EPS, Quadratic
from skmix.optimize._stencil import SLACK, SLOPE_SIGNAL, Stencil

Task = Callable[[Problem, Floats], Any]
Mapper = Callable[[Task, Sequence[Floats]], list]
Sampler = Callable[[Floats], Floats]

# The signal as a multiple of the noise. Within this range it is the geometric mean
# of the noise and 1, the scale of a log-likelihood.
_WEAKEST, _STRONGEST = 1e3, 1e6
# The noise shows in values this close together, relative to a step.
_PROBE = 0.01 * np.arange(1, 8)
_MAX_ROUNDS = 6
# At a minimum of exactly 0, a step must still span many floating-point numbers.
_ULPS = 100.0
_QUIETEST = 1e-200


class Care(IntEnum):
    """How much trouble to take over a Hessian."""

    QUICK = 0  # mixed terms by forward differences
    CENTRAL = 1  # by central ones, at twice the cost
    CLOSE = 2  # and with the shortest steps that the noise allows


class Differentiator:
    """Expands a problem at one point after another, learning its scales."""

    def __init__(self, problem: Problem, mapper: Mapper | None = None) -> None:
        self.problem, self._mapper = problem, mapper
        self.care = Care.QUICK if problem.jac is None else Care.CENTRAL
        if problem.jac is not None and problem.hess is not None:
            self.care = Care.CLOSE
        self._metric: Floats | None = None
        self._movable = problem.lower < problem.upper
        self._noise, self._size = 0.0, 1.0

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
        self._guess_noise(x, value, gradient)
        with np.errstate(all="ignore"):
            if movable.any() and np.isfinite(gradient.sum() + hessian.sum()):
                if problem.jac is None:
                    given = None if problem.hess is None else hessian[block]
                    gradient[movable], measured = self._from_values(x, value, given)
                    hessian[block] = measured if given is None else given
                elif problem.hess is None:
                    hessian[block] = self._from_gradients(x, gradient[movable])
            self._noise = max(self._noise, _rounding(x, value, gradient, hessian))
        return Quadratic(x, value, gradient, hessian, self._noise)

    def _guess_noise(self, x: Floats, value: float, gradient: Floats) -> None:
        """Expect less noise than last time, so that an overestimate dies away."""
        size = abs(value) or self._size
        remembered = self._noise * min(size / self._size, 1) / SLACK
        movable = self._movable
        rounding = _rounding(x[movable], size, gradient[movable], self._metric)
        self._noise, self._size = max(remembered, rounding, _QUIETEST), size

    @property
    def _signal(self) -> float:
        noise = self._noise
        ceiling = _WEAKEST if self.care == Care.CLOSE else _STRONGEST
        return min(max(noise**0.5, _WEAKEST * noise), ceiling * noise)

    def _from_gradients(self, x: Floats, gradient: Floats) -> Floats:
        stencil = self._stencil(x, gradient)
        for _ in range(_MAX_ROUNDS):
            stencil.tune(partial(self._sample, Problem.gradient, x))
            second = stencil.steps @ stencil.differences()[0].T
            second = (second + second.T) / 2
            if not stencil.rein_in(second):
                break
        return self._to_axes(stencil.steps, stencil.steps @ gradient, second)[1]

    def _from_values(
        self, x: Floats, value: float, hessian: Floats | None
    ) -> tuple[Floats, Floats]:
        sample, here = partial(self._sample, Problem.value, x), x[self._movable]
        stencil = self._stencil(x, value)
        for last in np.arange(_MAX_ROUNDS) == _MAX_ROUNDS - 1:
            stencil.tune(sample)
            steps, (first, pure) = stencil.steps, stencil.differences()
            clearest = steps[np.argmax(np.abs(pure) + np.abs(first) / _STRONGEST)]
            noise = _measure_noise(sample, here, value, clearest)
            noisier = noise > SLACK**2 * self._noise
            self._noise = max(noise, self._noise)
            if noisier and not last:
                stencil = self._stencil(x, value)
                continue
            if hessian is not None:
                second = steps @ hessian @ steps.T
                break
            second = self._mixed(sample, here, value, stencil) + np.diag(pure)
            if not stencil.rein_in(second):
                break
        return self._to_axes(steps, first, second)

    def _mixed(
        self, sample: Sampler, x: Floats, value: float, stencil: Stencil
    ) -> Floats:
        """Return the mixed second differences, with a diagonal of zeros."""
        rows, columns = np.triu_indices(len(x), 1)
        moves = stencil.steps[rows] + stencil.steps[columns]
        central = ~(stencil.one_sided[rows] | stencil.one_sided[columns])
        central &= self.care > Care.QUICK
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
        units, signal = np.abs(steps).max(axis=0), self._signal
        try:
            inverse = np.linalg.inv(steps / units) / units[:, None]
            values, vectors = np.linalg.eigh(second)
        except np.linalg.LinAlgError:
            self._metric = None
            return first * np.nan, second * np.nan
        slope = np.clip(first / (SLOPE_SIGNAL * self._noise), -SLACK, SLACK)
        metric = (vectors * np.maximum(np.abs(values), signal / SLACK**2)) @ vectors.T
        metric = inverse @ (metric + signal * np.outer(slope, slope)) @ inverse.T
        usable = np.isfinite(metric).all() and np.diag(metric).min() > 0
        self._metric = metric if usable else None
        gradient, hessian = inverse @ first, inverse @ second @ inverse.T
        # Turning the steps back leaves rounding error on a parameter without effect,
        # which would pass for curvature once scaled to a unit diagonal.
        spread = np.linalg.norm(inverse, axis=1)
        error = self._noise * spread
        idle = np.all(np.abs(hessian) < np.outer(error, spread), axis=1)
        hessian[idle] = hessian[:, idle] = gradient[idle & (abs(gradient) < error)] = 0
        return gradient, hessian

    def _stencil(self, x: Floats, center: Any) -> Stencil:
        movable = self._movable
        box = self.problem.lower[movable], self.problem.upper[movable]
        scales = self._metric, self._signal, self._noise
        return Stencil(x[movable], center, box, *scales)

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


def _measure_noise(sample: Sampler, x: Floats, value: float, step: Floats) -> float:
    """Return the scatter of second differences between close points of a line."""
    values = np.r_[value, sample(x + np.outer(_PROBE, step))]
    if len(set(values)) < len(values) / 2:  # coarsely rounded: look further
        values = np.r_[value, sample(x + np.outer(_PROBE / _PROBE[-1], step))]
    gaps = np.abs(np.diff(values))
    quantum = 0 if gaps.all() or not gaps.any() else gaps[gaps != 0].min()
    second = np.diff(values, 2)
    # The median passes over a single jump.
    noise = max(np.median(np.abs(second - np.median(second))), quantum / 2)
    return float(noise) if np.isfinite(noise) else 0.0


def _rounding(
    x: Floats, value: float, gradient: Floats, hessian: Floats | None
) -> float:
    """Return the least error in a value: its own rounding, and that of x."""
    noise = EPS * (abs(value) + np.abs(x) @ np.abs(gradient))
    if hessian is not None:
        noise += (_ULPS * EPS * x) ** 2 @ np.abs(np.diag(hessian))
    return float(noise) if np.isfinite(noise) else EPS * abs(value)
