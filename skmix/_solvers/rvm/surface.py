"""A negative log-likelihood, or *cost*, as a search for an interval's end sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skmix._solvers.differentiator import Accuracy, Differentiator
from skmix._solvers.noise import measure_noise
from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import Quadratic
from skmix._utils.typing import Floats, Mask

# A parameter's scale is how far it goes, alone, for the cost to change by this much:
# its standard error given the others, if the cost is quadratic.
_SCALE_CHANGE = 0.5
_SCALE_ROUNDS = 40
# The first and the greatest length, in scales, of the line along which noise is sought.
_NOISE_LINE = 1e-3, 20.0


class Surface(ABC):
    """A cost over a box. It may remember its last point, to start from there."""

    lower: Floats
    upper: Floats
    smooth = True  # known to have no jumps and no kinks

    @abstractmethod
    def value(self, x: Floats) -> float:
        """Return the cost, or +inf where there is none."""

    @abstractmethod
    def gradient(self, x: Floats) -> Floats:
        """Return the gradient at a point of finite cost; NaN if it cannot be had."""

    @abstractmethod
    def expand(self, x: Floats, value: float) -> Quadratic:
        """Return the quadratic model at a point of finite cost."""

    def clip(self, x: Floats) -> Floats:
        """Return the nearest point of the box."""
        return np.clip(x, self.lower, self.upper)

    def fork(self) -> Self:
        """Return a copy whose use leaves this one as it is."""
        return copy(self)

    def refined(self, best: Floats, ends: Sequence[Floats]) -> "Surface | None":
        """Return a more exact surface, if this one is too coarse at some ends."""
        return None

    def lowest_under_constraint(
        self, x: Floats, quantity: Callable[[Floats], float], is_parameter: bool = False
    ) -> Floats | None:
        """Search from other starts for a lower cost with ``quantity`` as at ``x``.

        A search for an end follows one local maximum of the likelihood in the other
        parameters. A surface that can have several returns a point at a better one, or
        None. ``is_parameter`` says that the quantity is one of the model's parameters.
        """
        return None

    def open_ray(self, x: Floats) -> bool | None:
        """Tell whether the cost stays as low along the ray from 0 through ``x``.

        The answer is None unless ``x`` is on a bound that stands for infinity.
        """
        return None

    def noise(self, model: Quadratic, scales: Floats) -> float:
        """Return the error to expect in a cost near a maximum."""
        return model.noise

    def scales(self, model: Quadratic) -> Floats:
        """Return each parameter's conditional standard error, capped at 1."""
        return 1 / np.sqrt(np.maximum(np.abs(np.diag(model.hessian)), 1))


class FunctionSurface(Surface):
    """A user's function, with finite differences for the derivatives it lacks."""

    smooth = False

    def __init__(self, problem: Problem) -> None:
        self.lower, self.upper = problem.lower, problem.upper
        self._problem, self._differentiator = problem, Differentiator(problem)
        accuracy = max(self._differentiator.accuracy, Accuracy.CENTRAL)
        self._differentiator.accuracy = accuracy

    def value(self, x: Floats) -> float:
        """Return the cost, or +inf where there is none."""
        return self._problem.value(x)

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient at a point of finite cost."""
        return self._differentiator.gradient(x)

    def expand(self, x: Floats, value: float) -> Quadratic:
        """Return the quadratic model at a point of finite cost."""
        return self._differentiator.expand(x, value)

    def fork(self) -> Self:
        """Return a copy that tunes its own steps."""
        other = copy(self)
        other._differentiator = copy(self._differentiator)
        return other

    def scales(self, model: Quadratic) -> Floats:
        """Measure each scale by values, since nothing is known of the units."""
        rates = np.abs(np.diag(model.hessian)) ** 0.5 + np.abs(model.gradient)
        return np.array(
            [self.scale(model.x, model.value, j, rate) for j, rate in enumerate(rates)]
        )

    def noise(self, model: Quadratic, scales: Floats) -> float:
        """Also measure the noise over whole scales, where coarse rounding shows."""
        if self.smooth:
            return model.noise
        x = model.x
        move = np.where(self.upper - x >= x - self.lower, scales, -scales)

        def line(positions: Floats) -> Floats:
            points = self._problem.clip(x + np.outer(positions, move))
            return np.array([[self.value(point)] for point in points])

        coarse = measure_noise(line, np.array([model.value]), *_NOISE_LINE)
        return max(model.noise, coarse.item())

    def scale(self, x: Floats, value: float, position: int, rate: float = 0) -> float:
        """Measure one scale, given any guess at its inverse."""
        axis, size = np.eye(len(x))[position], abs(x[position]) or 1.0
        distance, short, long = 1 / rate if rate else size, 0.0, np.inf
        for _ in range(_SCALE_ROUNDS):
            sides = (self._problem.clip(x + s * distance * axis) for s in (1, -1))
            changes = [abs(self.value(y) - value) for y in sides if np.any(y != x)]
            # Beside an edge of the support, only the other side can tell.
            finite = [change for change in changes if change < np.inf]
            change = max(finite or changes, default=0)
            if _SCALE_CHANGE / 4 < change < 4 * _SCALE_CHANGE or long < 1.1 * short:
                return distance
            if change < _SCALE_CHANGE:
                short = distance
            else:
                long = distance
            if short and long < np.inf:
                distance = (short * long) ** 0.5
            else:
                distance = 8 * short or min(long / 8, (long * size) ** 0.5)
        return min(size, self.upper[position] - self.lower[position]) or 1.0


class Reparametrisation(Surface):
    """A surface with one coordinate replaced by a linear combination of them all."""

    def __init__(self, base: Surface, pivot: int, combination: Floats) -> None:
        self.base, self.smooth = base, base.smooth
        self.lower, self.upper = base.lower.copy(), base.upper.copy()
        self.lower[pivot], self.upper[pivot] = -np.inf, np.inf
        self._from_base = np.eye(len(combination))
        self._from_base[pivot] = combination / combination[pivot]
        self._to_base = 2 * np.eye(len(combination)) - self._from_base

    def to_base(self, y: Floats) -> Floats:
        """Return a point in the coordinates of the base."""
        return self._to_base @ y

    def from_base(self, model: Quadratic) -> Quadratic:
        """Return a model of the base in these coordinates."""
        hessian = self._to_base.T @ model.hessian @ self._to_base
        x, gradient = self._from_base @ model.x, model.gradient @ self._to_base
        return replace(model, x=x, gradient=gradient, hessian=hessian)

    def value(self, y: Floats) -> float:
        """Return the cost, which is +inf outside the box of the base."""
        x = self.to_base(y)
        inside = np.all((self.base.lower <= x) & (x <= self.base.upper))
        return self.base.value(x) if inside else np.inf

    def gradient(self, y: Floats) -> Floats:
        """Return the gradient at a point of finite cost."""
        return self.base.gradient(self.to_base(y)) @ self._to_base

    def expand(self, y: Floats, value: float) -> Quadratic:
        """Return the quadratic model at a point of finite cost."""
        return replace(self.from_base(self.base.expand(self.to_base(y), value)), x=y)


@dataclass(frozen=True)
class Profile:
    """A surface, its maxima, and how the user's parameters depend on it."""

    surface: Surface
    maxima: list[Floats]  # the fit first
    names: Sequence[str]
    parameters: Callable[[Floats], Floats]
    # Parameter k rises with directions[k] @ x alone. A row of NaN says that it is a
    # more general function, and a row of zeros that it is fixed.
    directions: Floats  # (n_params, size)
    positive: Mask  # the parameters that cannot be negative
    unbounded: Mask  # (n_params, 2): the sides known to be infinite
    # For each parameter that is xᵀAx and has no direction, that A.
    forms: Mapping[int, Floats] = field(default_factory=dict, kw_only=True)
