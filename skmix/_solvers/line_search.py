"""Backtracking along a line.

A solver has its own line search only where a paper prescribes one, where a step is cut
by bounds or by interpolation, or where each group has its own step length.
"""

from collections.abc import Callable
from typing import TypeVar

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
