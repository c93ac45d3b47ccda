"""Where the searches begin. The profile in the slopes often has several maxima."""

import numpy as np

from skmix._engines.mixture.arrays import MixtureArrays
from skmix._engines.mixture.state import State
from skmix._engines.mixture.tuned import make_components
from skmix._utils.typing import Floats

_FIRST_POINTS = 10
# A start is too far out if it shifts the predictor by an SD of this many units, and of
# this many times the SD of the groups' modes.
_WILD = 10.0


def first_state(arrays: MixtureArrays, b: Floats, limit: int | None = None) -> State:
    """Spread equal weights over a grid, or over quantiles if points are few."""
    components = make_components(arrays, b)
    centres = components.modes[0]
    if limit is None:
        support = np.linspace(centres.min(), centres.max(), _FIRST_POINTS)
    else:
        size = min(limit, _FIRST_POINTS)
        levels, order = (np.arange(size) + 0.5) / size, np.argsort(centres)
        ranks = np.cumsum(arrays.counts[order]) / arrays.total
        support = centres[order[np.searchsorted(ranks, levels + 1e-9)]]
    support = np.unique(arrays.domain.nearest(support))
    return State(components, support, np.ones(len(support)))


def starting_slopes(
    arrays: MixtureArrays, first: Floats, n_starts: int
) -> list[Floats]:
    """Return the paper's start, the ordinary regression, and others on either side.

    A slope can absorb much of the variation of the intercepts, so their SD sets how far
    away the other starts lie. These also divide any dispersion by 2 to 16, because the
    regression's estimate includes the variation between groups.
    """
    p, response = len(arrays.fixed), arrays.response
    if n_starts == 1 or not len(first):
        return [first]
    mode_sd = _spread(arrays, first)
    rng, starts = np.random.default_rng(0), [first]
    for number in range(n_starts - 1):
        pair, side = divmod(number, 2)
        if side == 0:
            # Slopes within groups are steeper than the marginal ones: try those first.
            direction = (
                first[:p] if pair == 0 and first[:p].any() else rng.normal(size=p)
            )
            direction = direction / (np.linalg.norm(direction) or 1)
        distance = max(mode_sd, 0.5) * (0.4 + 1.2 * (pair * 0.618 % 1))
        dispersion = response.dispersion(first[p:]) / 2 ** (1 + number % 4)
        slopes = first[:p] + (1, -1)[side] * distance * direction
        starts.append(np.concatenate([slopes, response.with_dispersion(dispersion)]))
    return starts


def is_wild(arrays: MixtureArrays, b: Floats, first: Floats) -> bool:
    """Tell whether a start lies so far out that each group would need its own point.

    A search from there is very slow, and ends on a plateau.
    """
    p = len(arrays.fixed)
    shifts = (b - first)[:p] @ arrays.fixed / arrays.response.unit
    return bool(shifts.std() > _WILD and shifts.std() > _WILD * _spread(arrays, first))


def _spread(arrays: MixtureArrays, b: Floats) -> float:
    """Return the SD of the groups' modes, in the solver's units."""
    centres = make_components(arrays, b).modes[0]
    variance = np.cov(centres, aweights=arrays.counts, bias=True)
    return float(np.sqrt(variance)) / arrays.response.unit
