"""Finite differences with given steps, for functions whose scales are known.

For a user's function, whose scales and noise must be measured, see `differentiator`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmix._utils.typing import Floats, Mask


def derivative(function: Callable[[float], Any], step: float, order: int = 2) -> Any:
    """Differentiate at 0 by central differences of second or fourth order."""
    near = (function(step) - function(-step)) / (2 * step)
    return near if order == 2 else (4 * near - derivative(function, 2 * step)) / 3


def jacobian(
    function: Callable[[Floats], Any],
    x: Floats,
    steps: Floats,
    central: Mask | bool = False,
) -> Floats:
    """Return the derivative in each coordinate, as rows; 0 where the step is 0."""
    here = np.asarray(function(x), dtype=float)
    rows = np.zeros((len(x), *here.shape))
    for j in np.flatnonzero(steps):
        move, both = np.eye(len(x))[j] * steps[j], np.broadcast_to(central, len(x))[j]
        back = function(x - move) if both else here
        rows[j] = (function(x + move) - back) / (steps[j] * (1 + both))
    return rows
