"""BFGS in the slopes, with Wang's two-phase line search (section 4.4.1)."""

from collections.abc import Callable

import numpy as np

from skmix._engines.mixture.cnm import ARMIJO
from skmix._engines.mixture.newton import expand
from skmix._engines.mixture.state import State
from skmix._solvers.quasi_newton import bfgs_update, positive_definite
from skmix._utils.typing import Floats

# The paper's ρ: a step must cut the directional derivative to this share.
_SLOPE_TEST = 1 / 2
_MAX_TRIALS = 30
# The first trial moves no slope by more units than this.
_REACH = 0.5


class BFGS:
    """An ascent of ``move(state, b).value``, whose gradient is ∂ℓ/∂b at the result.

    The first Hessian estimate is the information in b with G held fixed. The paper
    starts from the identity matrix, which would make the steps depend on the units.
    """

    def __init__(self, move: Callable[[State, Floats], State], state: State) -> None:
        self._move, self.state, model = move, state, expand(state)
        self._gradient = model.slope_gradient
        self._information = positive_definite(model.slope_information)

    @property
    def decrement(self) -> float:
        """The estimated squared distance to the maximum, in standard errors."""
        return float(
            self._gradient @ np.linalg.solve(self._information, self._gradient)
        )

    def step(self) -> bool:
        """Take one iteration; tell whether it found a better point."""
        direction = np.linalg.solve(self._information, self._gradient)
        if not direction.any():
            return False
        found = self._search(direction * min(1, _REACH / np.abs(direction).max()))
        if found is None:
            return False
        delta, gamma = found[0].b - self.state.b, self._gradient - found[1]
        self.state, self._gradient = found
        self._information = bfgs_update(self._information, delta, gamma)
        return True

    def _search(self, direction: Floats) -> tuple[State, Floats] | None:
        """Bracket a maximum along a line, then bisect to an acceptable point."""
        start, slope = self.state, direction @ self._gradient
        low, high, length, best = 0.0, np.inf, 1.0, None
        for _ in range(_MAX_TRIALS):
            trial = self._move(start, start.b + length * direction)
            needed = start.value + ARMIJO * length * slope - start.noise
            if trial.value < max(
                needed, best[0].value - start.noise if best else needed
            ):
                high = length
            else:
                best = trial, expand(trial).slope_gradient
                # Compare the new gradient with the old. As printed, the paper's test
                # has the same gradient on both sides.
                rate = direction @ best[1]
                if abs(rate) <= _SLOPE_TEST * slope or trial.exact:
                    break
                if rate < 0:
                    high = length
                elif np.isinf(high):
                    low, length = length, length + 2 * (length - low)
                    continue
                else:
                    low = length
            length = (low + high) / 2
        return best
