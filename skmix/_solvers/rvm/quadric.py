"""The interval's end for a quadratic form q = xᵀAx, such as an entry of ΛΛᵀ.

Λ is a factor of a covariance matrix. q replaces the coordinate that moves it most, the
*pivot*, which is recovered as a root of a quadratic. The ordinary search then applies,
with exact derivatives and no penalty. If the pivot ceases to move q on the way, another
is chosen. None serves where a variance reaches 0, so such an end is looked for
directly, where Ax = 0.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from skmix._solvers.quadratic import Quadratic
from skmix._solvers.rvm.end_search import End, EndSearch, Goal
from skmix._solvers.rvm.surface import Surface
from skmix._utils.typing import Floats

# The pivot is replaced when q's slope in it is below this share of the steepest.
_FLAT = 0.2
# How many pivots to try, and the iterations allowed for each.
_MAX_PIVOTS, _PATIENCE = 3, 20
_ROUNDING = 1e-12  # of an eigenvalue of A, as a share of the largest


class _FoldError(Exception):
    """Stops a search at a point where its coordinate no longer serves."""

    def __init__(self, x: Floats) -> None:
        self.x = x


class _Substituted(Surface):
    """The cost with q in the place of one coordinate, on one branch of its root."""

    def __init__(self, base: Surface, form: Floats, x: Floats, scales: Floats) -> None:
        self._base, self._form, self._scales = base, form, scales
        slopes = 2 * form @ x
        self.pivot = k = int(np.argmax(np.abs(slopes) * scales))
        self._branch, self.scales_here = np.sign(slopes[k]), scales.copy()
        self.scales_here[k] *= abs(slopes[k])
        self.lower, self.upper = base.lower.copy(), base.upper.copy()
        self.lower[k], self.upper[k] = -np.inf, np.inf

    def to_base(self, y: Floats) -> Floats:
        """Return a point in the coordinates of the base; NaN if there is none."""
        k, x = self.pivot, y.copy()
        x[k] = 0
        a, b, c = self._form[k, k], self._form[k] @ x, x @ self._form @ x - y[k]
        root = self._branch * np.sqrt(b * b - a * c)
        x[k] = -c / (b + root) if b * root > 0 else (root - b) / a
        return x

    def from_base(self, model: Quadratic) -> Quadratic:
        """Return a model of the base in these coordinates."""
        k, x, jacobian = self.pivot, model.x, self._jacobian(model.x)
        gradient, y = model.gradient @ jacobian, x.copy()
        y[k] = x @ self._form @ x
        hessian = jacobian.T @ (model.hessian - 2 * gradient[k] * self._form) @ jacobian
        return replace(model, x=y, gradient=gradient, hessian=hessian)

    def value(self, y: Floats) -> float:
        x = self.to_base(y)
        inside = np.all((self._base.lower <= x) & (x <= self._base.upper))
        return self._base.value(x) if inside else np.inf

    def gradient(self, y: Floats) -> Floats:
        x = self.to_base(y)
        return self._base.gradient(x) @ self._jacobian(x)

    def expand(self, y: Floats, value: float) -> Quadratic:
        x = self.to_base(y)
        slopes = np.abs(self._form @ x) * self._scales
        if slopes[self.pivot] < _FLAT * slopes.max() or not slopes.any():
            raise _FoldError(x)
        return replace(self.from_base(self._base.expand(x, value)), x=y)

    def _jacobian(self, x: Floats) -> Floats:
        k, slopes, jacobian = self.pivot, 2 * self._form @ x, np.eye(len(x))
        jacobian[k] = -slopes / slopes[k]
        jacobian[k, k] = 1 / slopes[k]
        return jacobian


def quadric_end(
    surface: Surface, start: Quadratic, scales: Floats, goal: Goal, form: Floats
) -> End | None:
    """Return the admissible point with the largest q, or None if none was settled."""
    end = _threshold_end(surface, start, scales, goal, form)
    return end or _zero_end(surface, start, scales, goal, form)


def _zero_end(
    surface: Surface, start: Quadratic, scales: Floats, goal: Goal, form: Floats
) -> End | None:
    """Return an admissible point with q = 0, if q is nowhere above 0."""
    scaled = scales[:, None] * form * scales
    if np.linalg.eigvalsh(scaled)[-1] > _ROUNDING * np.abs(scaled).max():
        return None
    basis = null_space(scaled, _ROUNDING)

    def point(z: Floats) -> Floats:
        return surface.clip(scales * (basis @ z))

    def cost(z: Floats) -> tuple[float, Floats]:
        value = surface.value(x := point(z))
        if value <= goal.threshold or not np.isfinite(value):
            return value, 0 * z  # a level point stops the search
        return value, surface.gradient(x) * scales @ basis

    found = minimize(cost, start.x / scales @ basis, jac=True, method="L-BFGS-B")
    x = point(found.x)
    return End(x, "bound") if surface.value(x) <= goal.threshold else None


def _threshold_end(
    surface: Surface, start: Quadratic, scales: Floats, goal: Goal, form: Floats
) -> End | None:
    """Maximise q; return None unless it meets the threshold or a higher maximum."""
    for _ in range(_MAX_PIVOTS):
        if not (start.finite and np.any(form @ start.x)):
            return None
        changed = _Substituted(surface, form, start.x, scales)
        model, units = changed.from_base(start), changed.scales_here
        try:
            search = EndSearch(changed, model, units, goal, changed.pivot, 1.0)
            end = search.run(_PATIENCE)
        except _FoldError as fold:
            start = surface.expand(fold.x, surface.value(fold.x))
            if start.value > goal.threshold:
                return None
            continue
        settled = end.status in ("found", "higher")
        return replace(end, x=changed.to_base(end.x)) if settled else None
    return None
