"""The quadratic model m(s) = f + g's + s'Hs/2, and its minimum in a trust region.

In units where the region is a ball of radius r, the minimum is at

    s = -(H + λI)⁻¹ g,

for the least λ >= 0 that makes H + λI positive definite and |s| <= r. So a radius
is a way to choose Marquardt's inflation of the diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np

from skmix._utils.typing import Floats, Mask

EPS = float(np.finfo(float).eps)
# With a unit diagonal, an eigenvalue below this is lost in rounding.
SINGULAR = 64 * EPS
# A step may exceed the radius by this share, since the radius is only a guide.
_RADIUS_TOLERANCE = 1e-3
# A cautious step follows negative curvature if that gains this many times more.
_SADDLE_GAIN = 100.0


@dataclass(frozen=True)
class Quadratic:
    """A function's value and derivatives at ``x``."""

    x: Floats
    value: float
    gradient: Floats
    hessian: Floats
    noise: float  # the rounding error to expect in a value

    @property
    def finite(self) -> bool:
        """Whether the derivatives could be had."""
        return bool(np.isfinite(self.gradient.sum() + self.hessian.sum()))

    def change(self, step: Floats) -> float:
        """Return the change in value that the model predicts."""
        return float(step @ (self.gradient + 0.5 * self.hessian @ step))

    def moved(self, x: Floats, value: float) -> "Quadratic":
        """Return the same derivatives as seen from a point nearby."""
        gradient = self.gradient + self.hessian @ (x - self.x)
        return replace(self, x=x, value=value, gradient=gradient)

    def free(self, lower: Floats, upper: Floats) -> Mask:
        """Tell which parameters are not held at a bound by the gradient."""
        low, high = self.x <= lower, self.x >= upper
        return ~(low & (high | (self.gradient > 0)) | high & (self.gradient < 0))


def principal_axes(hessian: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the units that give a unit diagonal, and the eigensystem in them."""
    diagonal = np.abs(np.diag(hessian))
    units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return units, *np.linalg.eigh(units[:, None] * hessian * units)


def trust_step(
    gradient: Floats,
    hessian: Floats,
    radius: float,
    noise: float,
    *,
    cautious: bool = False,
) -> Floats:
    """Minimise the model within a ball.

    Under negative curvature that minimum is always on the ball's surface, and often in
    another basin. The step follows such curvature only for a gain above ``noise``. A
    ``cautious`` step takes twice the inflation that makes H definite, and follows the
    curvature only where the gradient offers far less.
    """
    values, vectors = np.linalg.eigh(hessian)
    descent = -gradient @ vectors
    floor = max(EPS * np.abs(values).max(), np.finfo(float).tiny ** 0.25)
    shifted = values - min(values[0], 0) * (1 + cautious) + floor
    damping = 0.0
    for _ in range(100):
        step = descent / (shifted + damping)
        length = np.linalg.norm(step)
        if length <= radius * (1 + _RADIUS_TOLERANCE):
            break
        # Newton's method on 1 / |s|, which is nearly linear, rises to the root.
        slope = np.sum((step / length) ** 2 / (shifted + damping))
        damping += (length / radius - 1) / slope
    worthwhile = noise + cautious * _SADDLE_GAIN * (descent @ step)
    if values[0] < -64 * floor and -0.5 * values[0] * radius**2 > worthwhile:
        # At a saddle the gradient may be orthogonal to the direction of negative
        # curvature, so spend the rest of the radius along it.
        spare = max(radius**2 - step[1:] @ step[1:], step[0] ** 2)
        sign = descent[0] or vectors[np.abs(vectors[:, 0]).argmax(), 0]
        step[0] = np.copysign(np.sqrt(spare), sign)
    return vectors @ step


def box_step(
    model: Quadratic,
    units: Floats,
    radius: float,
    lower: Floats,
    upper: Floats,
    *,
    cautious: bool = False,
) -> Floats:
    """Return a point of the box that lowers the model, about ``radius`` units away.

    Each parameter that meets a bound stays there while the others go on.
    """
    x, free = model.x, model.free(lower, upper)
    while free.any():
        scale = units[free]
        held = np.where(free, 0, x - model.x)
        gradient = scale * (model.gradient + model.hessian @ held)[free]
        hessian = scale[:, None] * model.hessian[free][:, free] * scale
        target = x.copy()
        target[free] = model.x[free] + scale * trust_step(
            gradient, hessian, radius, model.noise, cautious=cautious
        )
        edge = np.clip(target, lower, upper)
        beyond = edge != target
        if not beyond.any():
            return target
        shares = (edge - x)[beyond] / (target - x)[beyond]
        first = np.flatnonzero(beyond)[shares.argmin()]
        x = np.clip(x + shares.min() * (target - x), lower, upper)
        x[first], free[first] = edge[first], False
    return x
