"""The search for a higher local maximum while one quantity is held fixed.

The end of a profile interval maximises the log-likelihood ℓ subject to q = c, for some
quantity q. That maximum may be only local. To look for a higher one, extra starts are
run on the augmented Lagrangian

    ℓ - λ (q - c) - K (q - c)² / 2,

with the penalty weight K (``stiffness``). The multiplier λ is chosen to make the
interval's end a stationary point. So a start that returns to the same maximum gains
nothing, and one that ends higher has found another.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.maxima import screen
from skmix._engines.normal_effects.objective import LogLikelihood
from skmix._solvers.differences import jacobian
from skmix._solvers.quasi_newton import Point, ascend
from skmix._utils.typing import Floats

# K is this multiple of λ². At the end of a 95% interval, a quadratic profile has a
# curvature of about λ² / 4, so the penalty is well above it.
_STIFFNESS = 4.0
# The step for differencing q, in the solver's units.
_STEP = 1e-7
# A smaller gain in log-likelihood would not visibly move the interval's end.
_WORTHWHILE = 2e-3
# Each start's effects are widened by this SD. On the boundary a variance has no
# gradient in Λ, and so could not move to the value at which it is held.
_ROOM = 0.03
# The limit on iterations from each singular start.
_FACE_ITER = 25


@dataclass
class _AugmentedLagrangian(LogLikelihood):
    """The augmented Lagrangian."""

    base: LogLikelihood
    quantity: Callable[[Parts], float]
    target: float
    multiplier: float
    stiffness: float
    slopes: Callable[[Parts], Parts] | None  # of the quantity, if they are known

    def __post_init__(self) -> None:
        self.structure, self.response = self.base.structure, self.base.response
        self.n_coefficients = self.base.n_coefficients

    def expand(self, x: Floats) -> tuple[float, Floats]:
        """Return q - c and its gradient."""
        if self.slopes is not None:
            slope = self.structure.gradient(
                self.slopes(parts := self.split(x)), parts[1]
            )
        else:
            steps = np.full(len(x), _STEP)
            slope = jacobian(lambda y: self.quantity(self.split(y)), x, steps)
        return self.quantity(self.split(x)) - self.target, slope

    def evaluate(self, x: Floats) -> Point:
        self.base.structure = self.structure
        point, (miss, slope) = self.base.evaluate(x), self.expand(x)
        force = self.multiplier + self.stiffness * miss
        value = point.value - miss * (self.multiplier + force) / 2
        if not np.isfinite(value + slope.sum()):
            return Point(x, -np.inf, 0 * x)
        return replace(point, value=value, gradient=point.gradient - force * slope)

    def rough_information(self, point: Point) -> Floats:
        slope, self.base.structure = self.expand(point.x)[1], self.structure
        penalty = self.stiffness * np.outer(slope, slope)
        return self.base.rough_information(point) + penalty

    def settle(self, point: Point) -> Point:
        return self.settle_covariance(point)


@dataclass(frozen=True)
class _Linear:
    """A quantity that is linear in the coefficients and in Σ, as a parameter is."""

    weights: Floats
    matrix: Floats

    @classmethod
    def measure(
        cls,
        quantity: Callable[[Parts], float],
        structure: Covariance,
        at: Parts,
    ) -> Self:
        p, unit = len(at[0]), np.eye(structure.dimension)

        def change(coefficients: Floats, line: Floats) -> float:
            origin = np.zeros(p), 0 * unit, at[2]
            return quantity((coefficients, line[:, None], at[2])) - quantity(origin)

        weights = np.array([change(row, 0 * unit[0]) for row in np.eye(p)])
        matrix = np.diag([change(np.zeros(p), line) for line in unit])
        for i, j in zip(*structure.entries, strict=True):
            if i != j:
                both = change(np.zeros(p), unit[i] + unit[j])
                matrix[i, j] = matrix[j, i] = (both - matrix[i, i] - matrix[j, j]) / 2
        return cls(weights, matrix)

    def value(self, parts: Parts) -> float:
        return float(
            self.weights @ parts[0] + np.vdot(self.matrix @ parts[1], parts[1])
        )

    def slopes(self, parts: Parts) -> Parts:
        return self.weights, 2 * self.matrix @ parts[1], 0 * parts[2]


def face_height(objective: LogLikelihood, starts: Iterable[Parts]) -> float:
    """Return the highest log-likelihood that the singular starts reach on their faces.

    The result is +inf if any search fails to converge, and -inf if no start is
    singular.
    """
    heights = [-np.inf]
    for start in starts:
        objective.structure = objective.structure.pivoted(start[1] @ start[1].T)
        x = objective.structure.express(start)
        if not np.diag(objective.split(x)[1])[objective.structure.searched].all():
            point = objective.evaluate(x)
            information = objective.rough_information(point)
            search = ascend(objective, point, information, tol=0.5, max_iter=_FACE_ITER)
            heights.append(search.point.value if search.converged else np.inf)
    return max(heights)


def higher_under_constraint(
    objective: LogLikelihood,
    end: Floats,
    quantity: Callable[[Parts], float],
    starts: Iterable[Parts],
    *,
    is_parameter: bool,
) -> Parts | None:
    """Return a point above ``end`` with about the same ``quantity``, or None."""
    parts, point = objective.split(end), objective.evaluate(end)
    slopes = None
    if is_parameter and not objective.structure.tied:
        linear = _Linear.measure(quantity, objective.structure, parts)
        if linear.weights.any() or linear.matrix.any():  # it is not the family's
            quantity, slopes = linear.value, linear.slopes
    constrained = _AugmentedLagrangian(
        objective, quantity, quantity(parts), 0.0, 0.0, slopes
    )
    slope = constrained.expand(end)[1]
    if not slope @ slope > 0:
        return None
    constrained.multiplier = float(slope @ point.gradient / (slope @ slope))
    constrained.stiffness = _STIFFNESS * constrained.multiplier**2
    room = _ROOM * np.eye(objective.structure.dimension)
    widened = ((b, np.hstack([root, room]), s) for b, root, s in starts)
    best = max(
        screen(constrained, widened), key=lambda found: found.value, default=None
    )
    if best is None or best.value < point.value + _WORTHWHILE:
        return None
    # One update of the multiplier takes the quantity back to its value.
    constrained.multiplier += constrained.stiffness * (
        quantity(best.parts) - constrained.target
    )
    return screen(constrained, [best.parts])[0].parts
