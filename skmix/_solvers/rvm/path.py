"""The evidence that an end is infinite (Fischer and Lewis, 2.6).

The paper's test is one admissible step of 10¹⁰. On a curved ridge no straight step
of that length is admissible, and rounding ends the ridge long before. So an end
also counts as infinite when the ridge has been followed as far as rounding allows,
the parameter is still advancing, and the profile is settling on a level above the
threshold. A profile that falls ever faster is followed on, however far out it is.
"""

from typing import NamedTuple

import numpy as np

from skmix._utils.typing import Floats

# Distances, in the parameters' scales, at which an end may be declared infinite. The
# first is the paper's δ₀ᵐᵃˣ, the second is for a ridge that rounding is about to hide,
# and the third is for a search that has stalled.
FARTHEST, VERY_FAR, _FAR = 1e10, 1e6, 1e2
# This far out, floating-point numbers are too sparse to stay on any ridge.
_LOST = 1e13
# The profile is compared at three distances, each this many times the last.
_STRETCH = 4.0
# A search has stalled after this many points that get no further out.
_STALL = 12


class _Visit(NamedTuple):
    distance: float  # the largest move of any parameter from the start, in scales
    progress: float  # the move of the parameter of interest, in scales
    margin: float
    error: float  # of the margin


class Path:
    """The admissible points that a search has passed, each further than the last."""

    def __init__(self, origin: Floats, scales: Floats, index: int) -> None:
        self._origin, self._scales, self._index = origin, scales, index
        self._visits: list[_Visit] = []
        self._latest: _Visit | None = None  # the furthest in the parameter itself
        self._outward = 0.0
        self._idle = 0  # visits since the distance last grew by a tenth

    def add(self, x: Floats, margin: float, error: float) -> None:
        """Record a point with the profile's margin there."""
        moves = np.abs(x - self._origin) / self._scales
        visit = _Visit(moves.max(), moves[self._index], margin, error)
        if self._latest is None or visit.progress >= self._latest.progress:
            self._latest = visit
        growing = not self._visits or visit.distance > 1.1 * self._visits[-1].distance
        self._idle = 0 if growing else self._idle + 1
        if growing:
            self._visits.append(visit)
            # Compare the move with the start's own size. From a start far out on a
            # ridge, the way back in is long and level too, and is no sign of infinity.
            far = moves.argmax()
            self._outward = abs(x[far] - self._origin[far]) / abs(self._origin[far])

    def endless(self, *, stalled: bool = False, fragile: bool = False) -> bool:
        """Tell whether the profile stays above the threshold for ever.

        A ``stalled`` search can get no further. A ``fragile`` one will soon lose the
        ridge in rounding. Either needs less distance as evidence.
        """
        if self._latest is None:
            return False
        last = self._visits[-1]
        if self._latest.progress >= FARTHEST:
            return self._settling(self._latest)
        stalled |= self._idle > _STALL
        distance, outward = (_FAR, 2) if stalled else (VERY_FAR, 10)
        if not (stalled or fragile or last.distance >= _LOST):
            return False
        if last.distance < distance or self._outward < outward:
            return False
        middle = self._before(last)
        visits = self._before(middle), middle, last
        distances, progress, *_ = np.transpose(visits)
        paces = np.diff(progress) / np.diff(np.log1p(distances))
        advancing = paces[1] > 0.7 * np.nan_to_num(paces[0])
        return bool(advancing) and self._settling(last) and self._settling(self._latest)

    def fall(self, x: Floats) -> float:
        """Return how steeply the profile falls to an end at ``x``.

        This is the least slope of a chord from an earlier point, times the end's
        distance.
        """
        end = abs(x - self._origin)[self._index] / self._scales[self._index]
        earlier = [m for m in self._visits[1:] if m.progress < end]
        falls = [(m.margin + m.error) / (1 - m.progress / end) for m in earlier]
        return min(falls, default=np.inf)

    def _settling(self, last: _Visit) -> bool:
        """Tell whether the margin falls ever more slowly, and not down to 0."""
        middle = self._before(last)
        first = self._before(middle)
        older, newer = first.margin - middle.margin, middle.margin - last.margin
        level = newer < max(last.error, middle.error)
        # The fall from the maximum itself says nothing of how the tail goes on.
        slowing = newer < 0.6 * abs(older) and first is not self._visits[0]
        return (level or slowing) and 3 * newer < last.margin

    def _before(self, visit: _Visit) -> _Visit:
        earlier = [m for m in self._visits if m.distance <= visit.distance / _STRETCH]
        return earlier[-1] if earlier else self._visits[0]
