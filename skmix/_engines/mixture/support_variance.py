"""How precisely the data determine each support point.

The maximum-likelihood mixing distribution is discrete even if the true one is not, so
an interval that took its points as exact would be too short. Spreading point j out with
a variance v changes group i's log-likelihood by about v wᵢⱼ (L'' + L'²) / 2, where w is
the posterior probability and L the group's log density. The sum of squares of that
score is the information in v. A point's *support variance* is the standard error of v
divided by two: a variance too small for the data to detect.
"""

import numpy as np

from skmix._engines.mixture.state import State
from skmix._utils.typing import Floats

# The finite places tried for an infinite point, as distances beyond the last mode.
_DISTANCES = np.arange(-2, 12, 0.25)
# An infinite point could lie anywhere beyond the place at which the log-likelihood is
# lower by _COST. It is represented by a normal of SD _TAIL_SD, centred one SD further
# out.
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
