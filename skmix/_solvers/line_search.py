"""Backtracking and bisection along a line.

A solver has its own line search only where a paper prescribes one, where a step is cut
by bounds or by interpolation, or where each group has its own step length.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from skmix._utils.typing import Floats

_Found = TypeVar("_Found")


def backtrack(
    attempt: Callable[[float], _Found | None],
    length: float,
    shortest: float,
    shrink: float = 2.0,
) -> _Found | None:
    """Shorten a step until ``attempt`` returns something other than None."""
    while length > shortest:
        if (found := attempt(length)) is not None:
            return found
        length /= shrink
    return None


def bisect(
    holds: Callable[[Floats], bool], inner: Floats, outer: Floats, n_halvings: int
) -> tuple[Floats, Floats]:
    """Close in on where a condition that holds at ``inner`` stops holding."""
    for _ in range(n_halvings):
        middle = (inner + outer) / 2
        if np.array_equal(middle, inner) or np.array_equal(middle, outer):
            break
        inner, outer = (middle, outer) if holds(middle) else (inner, middle)
    return inner, outer
