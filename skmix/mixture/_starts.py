"""Where the searches begin. The profile in the slopes often has several maxima."""

import numpy as np

from skmix._typing import Floats
from skmix.mixture._design import Design
from skmix.mixture._state import State
from skmix.mixture._tuned import make_components

_FIRST_POINTS = 10
# Slopes that spread the groups this many times wider than others do are of no use.
_WILD = 10.0


def first_state(design: Design, b: Floats, limit: int | None = None) -> State:
    """Spread equal weights over a grid, or over quantiles if points are few."""
    components = make_components(design, b)
    centres = components.modes[0]
    if limit is None:
        support = np.linspace(centres.min(), centres.max(), _FIRST_POINTS)
    else:
        size = min(limit, _FIRST_POINTS)
        levels, order = (np.arange(size) + 0.5) / size, np.argsort(centres)
        ranks = np.cumsum(design.counts[order]) / design.total
        support = centres[order[np.searchsorted(ranks, levels + 1e-9)]]
    support = np.unique(design.domain.nearest(support))
    return State(components, support, np.ones(len(support)))


def starting_slopes(design: Design, first: Floats, n_starts: int) -> list[Floats]:
    """Return the paper's start, the ordinary regression, and others on either side.

    A slope can stand in for much of the intercepts' spread, so that spread sets how
    far the others lie. Each also halves any dispersion, which at the first start
    holds the variation between groups too.
    """
    p, response = len(design.fixed), design.response
    if n_starts == 1 or not len(first):
        return [first]
    spread = _spread(design, first)
    rng, starts = np.random.default_rng(0), [first]
    for number in range(n_starts - 1):
        pair, side = divmod(number, 2)
        if side == 0:
            # Slopes within groups are steeper than the marginal ones: try those first.
            direction = (
                first[:p] if pair == 0 and first[:p].any() else rng.normal(size=p)
            )
            direction = direction / (np.linalg.norm(direction) or 1)
        distance = max(spread, 0.5) * (0.4 + 1.2 * (pair * 0.618 % 1))
        dispersion = response.dispersion(first[p:]) / 2 ** (1 + number % 4)
        slopes = first[:p] + (1, -1)[side] * distance * direction
        starts.append(np.concatenate([slopes, response.spread(dispersion)]))
    return starts


def is_wild(design: Design, b: Floats, first: Floats) -> bool:
    """Tell whether a start lies so far out that each group would need its own point.

    A search from there is very slow, and ends on a plateau.
    """
    p = len(design.fixed)
    shifts = (b - first)[:p] @ design.fixed / design.response.unit
    return bool(shifts.std() > _WILD and shifts.std() > _WILD * _spread(design, first))


def _spread(design: Design, b: Floats) -> float:
    """Return the SD of the groups' modes, in the solver's units."""
    centres = make_components(design, b).modes[0]
    variance = np.cov(centres, aweights=design.counts, bias=True)
    return float(np.sqrt(variance)) / design.response.unit
