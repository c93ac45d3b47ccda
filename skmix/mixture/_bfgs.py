"""BFGS in the slopes, with Wang's two-phase line search (section 4.4.1)."""

from collections.abc import Callable

import numpy as np

from skmix._typing import Floats
from skmix.mixture._cnm import ARMIJO
from skmix.mixture._newton import expand
from skmix.mixture._state import State
from skmix.optimize._quasi_newton import positive_definite

_SLOPE_TEST = 1 / 2  # the paper's ρ
_MAX_TRIALS = 30
# The first trial moves no slope by more units than this.
_REACH = 0.5


class BFGS:
    """An ascent of ``move(state, b).value``, whose gradient is ∂ℓ/∂b at the result.

    It starts from the information with G held, where the paper's identity would
    depend on the units.
    """

    def __init__(self, move: Callable[[State, Floats], State], state: State) -> None:
        self._move, self.state, model = move, state, expand(state)
        self._gradient = model.slope_gradient
        self._inverse = np.linalg.inv(positive_definite(model.slope_information))

    @property
    def decrement(self) -> float:
        """The squared distance to the maximum, as far as BFGS knows."""
        return float(self._gradient @ self._inverse @ self._gradient)

    def step(self) -> bool:
        """Take one iteration; tell whether it found a better point."""
        direction = self._inverse @ self._gradient
        if not direction.any():
            return False
        found = self._search(direction * min(1, _REACH / np.abs(direction).max()))
        if found is None:
            return False
        delta, gamma = found[0].b - self.state.b, self._gradient - found[1]
        self.state, self._gradient = found
        if (curvature := delta @ gamma) > 0:
            turn = np.eye(len(delta)) - np.outer(delta, gamma) / curvature
            self._inverse = turn @ self._inverse @ turn.T
            self._inverse += np.outer(delta, delta) / curvature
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
                # The new gradient is tested against the old; the paper repeats one.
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
