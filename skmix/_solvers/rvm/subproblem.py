"""The profile of a quadratic model, and the step that it suggests.

This is sections 2.3 to 2.5 of Fischer and Lewis. The *margin* is the log-likelihood
minus the threshold that defines the interval. After a step δ forwards in the parameter
of interest, with the nuisance parameters at the model's maximum, the margin is

    aδ² + pδ + q        (their Eq. 14).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skmix._solvers.quadratic import EPS, Quadratic, box_step, principal_axes
from skmix._utils.typing import Floats, Mask

# With a unit diagonal, a pivot below this marks a row as linearly dependent.
_DEPENDENT = 1e-13
# And an eigenvalue below this has lost most of its digits.
_FRAGILE = 1e-9
# A slope below this, in log-likelihood over the parameter's unit, is rounding.
_LEVEL = 1e-9


class Parabola(NamedTuple):
    """The model's profile of the margin."""

    a: float
    p: float
    q: float

    def step(self, depth: float) -> float | None:
        """Choose δ, given the margin at the maximum; None if no choice makes sense."""
        if self.q < 0:
            return self._from_outside()
        if self.a == self.p == 0:
            return np.inf  # case 3: see how far the parameter can go
        return self._decreasing() if self.p < 0 or self.a < 0 else self._rising(depth)

    @property
    def _discriminant(self) -> float:
        return self.p * self.p - 4 * self.a * self.q

    def _decreasing(self) -> float:
        """Go to the first root ahead, or over a minimum that has none (Eqs. 15-17)."""
        if self._discriminant < 0:
            return -self.p / self.a
        root = self._discriminant**0.5
        if self.p < 0:
            return 2 * self.q / (root - self.p)
        return -(self.p + root) / (2 * self.a)

    def _rising(self, depth: float) -> float:
        """Aim for a higher threshold, since the true one is never met (Eq. 18)."""
        rise = max(1, (depth - self.q) / 2)
        return 2 * rise / (self.p + (self.p * self.p + 4 * self.a * rise) ** 0.5)

    def _from_outside(self) -> float | None:
        """Take the shortest way to the threshold, or else to the top (Eqs. 19-20)."""
        if self._discriminant < 0:
            return -self.p / (2 * self.a) or None
        root = float(np.copysign(self._discriminant**0.5, self.p or -1))
        return -2 * self.q / (self.p + root) if root else None


@dataclass(frozen=True)
class Subproblem:
    """A model with the nuisance parameters solved for, as functions of δ."""

    model: Quadratic
    box: tuple[Floats, Floats]
    units: Floats  # of the trust region
    index: int | None  # of the parameter of interest, if there is one
    sign: float  # its forward direction
    bounded: bool  # whether the model has a maximum in the nuisance parameters
    newton: Floats  # the step to it, with dependent parameters held
    tangent: Floats  # how that point moves with δ

    @classmethod
    def of(
        cls,
        model: Quadratic,
        box: tuple[Floats, Floats],
        units: Floats,
        index: int | None,
        sign: float,
    ) -> "Subproblem":
        """Solve for the nuisance parameters that no bound holds (Eq. 13)."""
        level = np.abs(model.gradient * units) < _LEVEL
        on_bound = (model.x <= box[0]) | (model.x >= box[1])
        model = replace(model, gradient=np.where(level & on_bound, 0, model.gradient))
        free, tangent = model.free(*box), np.zeros(len(units))
        if index is not None:
            free[index], tangent[index] = False, sign
        gradient, hessian = model.gradient, model.hessian
        kept, convex = _independent(hessian, np.abs(gradient * units), free)
        scale = np.diag(hessian)[kept] ** -0.5
        columns = np.column_stack([gradient, hessian @ tangent])
        right_sides = columns[kept] * scale[:, None]
        values, vectors = np.linalg.eigh(
            scale[:, None] * hessian[kept][:, kept] * scale
        )
        solved = (vectors / np.maximum(values, EPS)) @ (vectors.T @ right_sides)
        newton = np.zeros(len(units))
        newton[kept], tangent[kept] = -scale * solved.T
        # Eq. 12: the parameters left out must have no slope of their own.
        slopes = ((gradient + hessian @ newton) * units)[free & ~kept]
        bounded = convex and bool(np.all(np.abs(slopes) < _LEVEL))
        return cls(model, box, units, index, sign, bounded, newton, tangent)

    @property
    def gain(self) -> float:
        """The log-likelihood gain predicted from the nuisance parameters at δ = 0."""
        return -self.model.change(self.newton)

    @property
    def fragile(self) -> bool:
        """Whether rounding is about to hide the ridge in the nuisance parameters."""
        lower, upper = self.constrained_bounds(self.model.x)
        free = self.model.free(lower, upper) & (lower < upper)
        values = principal_axes(self.model.hessian[free][:, free])[1]
        return bool(values.min(initial=1) < _FRAGILE)

    def parabola(self, threshold: float) -> Parabola:
        """Return the model's profile of the margin, given the threshold on the cost."""
        model, tangent = self.model, self.tangent
        return Parabola(
            float(-0.5 * tangent @ model.hessian @ tangent),
            float(-tangent @ model.gradient),
            threshold - model.value + self.gain,
        )

    def length(self, step: Floats) -> float:
        """Return the length of a step's nuisance part, in the region's units."""
        scaled = step / self.units
        if self.index is not None:
            scaled[self.index] = 0
        return float(np.linalg.norm(scaled))

    def point(self, delta: float, radius: float = np.inf) -> Floats:
        """Step by δ, and to the model's best point within the radius (Eq. 9)."""
        step = self.newton + delta * self.tangent
        x, length = self.model.x + step, self.length(step)
        inside = np.clip(x, *self.box)
        if length <= radius and self.length(x - inside) == 0:
            return inside
        return self.constrained(delta, min(radius, length))

    def constrained(self, delta: float, radius: float) -> Floats:
        """Solve Eq. 9 over every nuisance parameter, whatever the curvature."""
        model = self.model
        if self.index is not None and delta:
            x = model.x.copy()
            x[self.index] += self.sign * delta
            x = np.clip(x, *self.box)
            moved = model.gradient + model.hessian @ (x - model.x)
            model = replace(model, x=x, gradient=moved)
        return box_step(model, self.units, radius, *self.constrained_bounds(model.x))

    def constrained_bounds(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the box with the parameter of interest fixed as in ``x``."""
        lower, upper = self.box[0].copy(), self.box[1].copy()
        if self.index is not None:
            lower[self.index] = upper[self.index] = x[self.index]
        return lower, upper


def _independent(hessian: Floats, slopes: Floats, free: Mask) -> tuple[Mask, bool]:
    """Select a positive definite block, taking the steepest parameters first.

    Also tell whether the Hessian of the free parameters is positive semidefinite.
    """
    order = np.flatnonzero(free)[np.argsort(-slopes[free], kind="stable")]
    diagonal = np.abs(np.diag(hessian))[order]
    scale = np.where(diagonal > 1e-200, diagonal, np.inf) ** -0.5
    remainder = scale[:, None] * hessian[order][:, order] * scale
    try:
        if np.all(np.diag(np.linalg.cholesky(remainder)) ** 2 > _DEPENDENT):
            return free, True
    except np.linalg.LinAlgError:
        pass
    kept = np.zeros(len(free), dtype=bool)
    for j, position in enumerate(order):
        if remainder[j, j] > _DEPENDENT:
            kept[position] = True
            remainder -= np.outer(remainder[j], remainder[j] / remainder[j, j])
    # A row of zeros on the diagonal is a saddle if anything else is left in it.
    flat = order[scale == 0]
    saddle = np.any(hessian[flat][:, order])
    return kept, bool(np.abs(remainder).max() < 10 * _DEPENDENT and not saddle)
