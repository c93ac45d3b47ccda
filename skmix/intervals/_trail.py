"""The evidence that an end is infinite (Fischer and Lewis, 2.6).

The paper's test is one admissible step of 10¹⁰. On a curved ridge no straight step
of that length is admissible, and rounding ends the ridge long before. So an end
also counts as infinite when the ridge has been followed very far, the parameter is
still advancing, and the profile is settling on a level above the threshold.
"""

from typing import NamedTuple

import numpy as np

from skmix._typing import Floats

# Distances are in the parameters' own scales. The first is the paper's δ₀ᵐᵃˣ, the
# second is for a curved ridge, and the third for one that cannot be followed on.
FARTHEST, _VERY_FAR, _FAR = 1e10, 1e6, 1e2
# The profile is compared at three distances, each this many times the last.
_STRETCH = 4.0


class _Mark(NamedTuple):
    distance: float
    progress: float
    margin: float


class Trail:
    """The admissible points that a search has passed, each further than the last."""

    def __init__(self, origin: Floats, scales: Floats, index: int) -> None:
        self._origin, self._scales, self._index = origin, scales, index
        self._marks: list[_Mark] = []
        self._outward = 0.0
        self.idle = 0  # visits since the distance last grew by a tenth

    def add(self, x: Floats, margin: float) -> None:
        """Record a point with the profile's margin there."""
        moves = np.abs(x - self._origin) / self._scales
        mark = _Mark(moves.max(), moves[self._index], margin)
        growing = not self._marks or mark.distance > 1.1 * self._marks[-1].distance
        self.idle = 0 if growing else self.idle + 1
        if growing:
            self._marks.append(mark)
            # A fit that is itself far out on a ridge has a long, level way back in.
            far = moves.argmax()
            self._outward = abs(x[far] - self._origin[far]) / abs(self._origin[far])

    def endless(self, *, stalled: bool) -> bool:
        """Tell whether the profile stays above the threshold for ever."""
        if not self._marks:
            return False
        last = self._marks[-1]
        distance, outward = (_FAR, 2) if stalled else (_VERY_FAR, 10)
        if last.distance < distance or self._outward < outward:
            return False
        middle = self._before(last)
        first = self._before(middle)
        older, newer = first.margin - middle.margin, middle.margin - last.margin
        settling = newer < 0.6 * abs(older) or newer < 1e-3 * last.margin
        spans = np.log1p([first.distance, middle.distance, last.distance])
        paces = np.diff([first.progress, middle.progress, last.progress]) / np.diff(
            spans
        )
        advancing = paces[1] > 0.7 * np.nan_to_num(paces[0])
        return bool(settling and 3 * newer < last.margin and advancing)

    def _before(self, mark: _Mark) -> _Mark:
        earlier = [m for m in self._marks if m.distance <= mark.distance / _STRETCH]
        return earlier[-1] if earlier else self._marks[0]
