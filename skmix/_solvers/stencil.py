"""The steps of a finite difference, planned from curvature and tuned by trial.

Philipps et al. step along each axis by max(1e-7, 1e-4 |θ|), which depends on the
units and the origin of θ. Here a step b is tuned until the second difference

    f(x + b) - 2 f(x) + f(x - b)

is about a given *signal*. The steps run along the principal axes of the last
Hessian, so that a narrow valley is resolved as well as a round bowl.

No point outside the bounds is evaluated. Near one, and beside a region where f is
not finite, a difference is one-sided.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmix._solvers.quadratic import EPS, SINGULAR, principal_axes
from skmix._utils.typing import Floats, Mask

# A step is good enough if it is too long by less than the first factor, or too
# short by less than the second.
SLACK, _SHORTFALL = 10.0, 3.0
# A signal above the first number is a good part of a standard error, where neither
# a longer nor a shorter step is harmless. The second then replaces both factors.
_LARGE_SIGNAL, _TIGHT_SLACK = 1e-3, 2.0
# Where f is nearly linear, a step stops growing once its first difference is this many
# times the noise.
SLOPE_SIGNAL = 3e10
# The step before any curvature is known, relative to |x|, as in Philipps et al.
FIRST_STEP = 1e-4
_MAX_ROUNDS = 16
_SHORTEST_STEP = 1e4 * EPS  # relative to |x|
# Relative to max(|x|, 1): how far to go while f shows no change, and once it does.
BLIND_STEP, _LONGEST_STEP = 0.5, 1e8


class Stencil:
    """m steps from a point of m movable parameters, and the samples at their ends.

    A sample is a value or a gradient, as ``center`` is. A step b should give a
    second difference of about b' metric b.
    """

    def __init__(
        self,
        x: Floats,
        center: Any,
        box: tuple[Floats, Floats],
        metric: Floats | None,
        signal: float,
        noise: float,
    ) -> None:
        self._x, self._center = x, center
        self._signal, self._noise = signal, noise
        self._above, self._below = box[1] - x, x - box[0]
        # A one-sided step is sampled at b and 2b, in place of b and -b.
        self._planned, self.one_sided = self._plan(metric)
        relative = np.abs(self._planned) / np.maximum(np.abs(x), 1)
        self._unit = 1 / relative.max(axis=1)
        self._lengths = np.minimum(BLIND_STEP * self._unit, 1)
        self._ceilings = _LONGEST_STEP * self._unit
        self._pending = np.ones(len(x), dtype=bool)
        self.steps = np.empty_like(self._planned)  # a step in each row
        self.near, self.far = np.empty((2, len(x), *np.shape(center)))

    def differences(self) -> tuple[Floats, Floats]:
        """Return the first and second differences of the samples along each step."""
        near, far = (self.near - self._center).T, (self.far - self._center).T
        first = np.where(self.one_sided, 2 * near - far / 2, (near - far) / 2)
        return first.T, np.where(self.one_sided, far - 2 * near, far + near).T

    def tune(self, sample: Callable[[Floats], Floats]) -> None:
        """Lengthen and shorten the steps until each gives a clear signal."""
        too_short, too_long = np.zeros(len(self._x)), np.full(len(self._x), np.inf)
        tight = _LARGE_SIGNAL < self._signal < SLACK**4 * self._noise
        slack, shortfall = (_TIGHT_SLACK,) * 2 if tight else (SLACK, _SHORTFALL)
        for _ in range(_MAX_ROUNDS):
            longest = np.minimum(self._room(), self._ceilings)
            lengths = self._lengths = np.minimum(self._lengths, longest)
            near, far = self._sample(sample)
            turn = (near != far) & ~self.one_sided
            self._planned[turn & far] *= -1
            self.one_sided |= turn

            ideal, silent = self._ideal()
            wanted = np.where(turn, 1, np.where(near & far, ideal, 1e-2))
            blind = np.where(silent, BLIND_STEP * self._unit, np.inf)
            longest = np.minimum(longest, blind)
            grow = (wanted > shortfall) & (lengths < longest / 2)
            shrink = wanted < 1 / slack
            shrink &= np.any(np.abs(self.steps) > _SHORTEST_STEP * np.abs(self._x), 1)
            too_short[grow], too_long[shrink] = lengths[grow], lengths[shrink]
            change = (grow | shrink) & (too_long > 1.5 * too_short)
            proposed = lengths * np.clip(wanted, 1e-3, 1e2)
            inside = (proposed > too_short) & (proposed < too_long)
            proposed = np.where(inside, proposed, np.sqrt(too_short * too_long))
            self._lengths = np.where(change, np.minimum(proposed, longest), lengths)
            self._pending = change | turn
            if not self._pending.any():
                break

    def rein_in(self, second: Floats) -> bool:
        """Shorten any steps with little curvature but large mixed terms.

        Return whether there were any.
        """
        excess = np.abs(second).max(axis=1) / (SLACK**2 * self._signal)
        flat = np.abs(np.diag(second)) < self._signal / SLACK**2
        self._pending = flat & (excess > SLACK)
        self._ceilings[self._pending] = (self._lengths / excess)[self._pending]
        return bool(self._pending.any())

    def _sample(self, sample: Callable[[Floats], Floats]) -> tuple[Mask, Mask]:
        """Evaluate the pending steps, and tell on which sides each step is finite."""
        x, pending = self._x, self._pending
        # Each step must be exactly what the floating-point sum makes of it.
        steps = ((x + self._lengths[:, None] * self._planned) - x)[pending]
        others = np.where(self.one_sided[pending, None], 2, -1) * steps
        samples = sample(x + np.vstack([steps, others]))
        self.steps[pending] = steps
        self.near[pending], self.far[pending] = np.split(samples, 2)
        finite = np.isfinite([self.near, self.far]).reshape(2, len(x), -1)
        return finite[0].all(axis=1), finite[1].all(axis=1)

    def _ideal(self) -> tuple[Floats, Mask]:
        """Return the factor by which each step should grow, and which show nothing."""
        first, second = self.differences()
        if np.ndim(self._center):
            first, second = self.steps @ self._center, np.sum(first * self.steps, 1)
        first, second, noise = np.abs(first), np.abs(second), self._noise
        ideal = np.minimum(np.sqrt(self._signal / second), SLOPE_SIGNAL * noise / first)
        return ideal, np.maximum(first, second) <= SLACK * noise

    def _plan(self, metric: Floats | None) -> tuple[Floats, Mask]:
        """Return steps along the principal axes; near a bound, along a coordinate."""
        room = np.minimum(self._above, self._below)
        if metric is None:
            steps = np.diag(FIRST_STEP * np.where(self._x, np.abs(self._x), 1))
        else:
            steps = self._principal_steps(metric, np.ones(len(room), dtype=bool))
        cramped = 2 * np.abs(steps).max(axis=0) > room
        if metric is not None and cramped.any():
            steps = self._principal_steps(metric, ~cramped)
        one_sided = cramped & (2 * np.diag(steps) > room)
        steps[one_sided & (self._below > self._above)] *= -1
        return steps, one_sided

    def _principal_steps(self, metric: Floats, turned: Mask) -> Floats:
        steps = np.diag(np.diag(metric) ** -0.5)
        units, values, vectors = principal_axes(metric[turned][:, turned])
        axes = units[:, None] * vectors / np.sqrt(np.maximum(values, SINGULAR))
        steps[np.ix_(turned, turned)] = axes.T
        return steps * np.sqrt(self._signal)

    def _room(self) -> Floats:
        """Return the largest multiple of each step that keeps all sums in bounds."""
        steps, above, below = self._planned, self._above, self._below
        ahead = np.where(steps > 0, above, below)
        room = np.where(self.one_sided[:, None], ahead, np.minimum(above, below)) / 2
        return np.where(steps == 0, np.inf, room / np.abs(steps)).min(axis=1)
