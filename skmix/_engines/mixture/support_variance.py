"""How sharply the data fix each support point.

The most likely G is discrete even if the true one is not, so an interval that took
its points literally would be too short. Giving point j a variance v changes group
i's log-likelihood by about v wᵢⱼ (L'' + L'²) / 2, with w the posterior probability.
The sum of squares of that score in v says how large a v the data would not notice.
"""

import numpy as np

from skmix._engines.mixture.state import State
from skmix._utils.typing import Floats

# The places tried for an infinite point, by their distance beyond every group's peak.
_DISTANCES = np.arange(-2, 12, 0.25)
# Such a point could lie anywhere beyond the place that costs this much. A normal of
# the given SD, centred one SD further out, stands for that.
_COST = 0.5
_TAIL_SD = 2.0


def support_variances(state: State) -> tuple[Floats, Floats]:
    """Return a finite place for each point, and a variance around it."""
    arrays = state.arrays
    places = state.support.copy()
    finite = np.isfinite(state.support)
    if arrays.domain.points is not None:
        return places, np.zeros(len(places))
    first, second = state.components.slopes(np.where(finite, places, 0)[:, None])
    scores = state.posterior * (second + first**2)
    variances = np.minimum((scores**2 @ arrays.counts) ** -0.5, arrays.response.unit**2)
    for j in np.flatnonzero(~finite):
        side = np.sign(places[j])
        trials = side * (np.max(side * state.components.modes[0]) + _DISTANCES)
        ratios = state.relative(state.components.values(trials))
        change = state.weights[j] * ratios - state.posterior[j]
        cheap = np.log1p(np.maximum(change, -1)) @ arrays.counts > -_COST
        variances[j] = _TAIL_SD**2
        places[j] = trials[np.argmax(cheap) if cheap.any() else -1] + side * _TAIL_SD
    return places, np.nan_to_num(variances)
