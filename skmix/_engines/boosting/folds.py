"""Which rows each learner is trained without."""

import numpy as np

from skmix._engines.boosting.descent import Folds
from skmix._model.design import Design, RandomTerm
from skmix._model.features import Table
from skmix._utils.typing import Floats, Ints, Mask

# The folds for up to so many rows. Many rows leave each learner enough with fewer.
_COUNTS = {50_000: 5, 300_000: 3, np.inf: 2}
# A factor makes the folds only if no group has more than this share of the rows.
_LARGEST_SHARE = 0.25
# With this many groups the folds are alike, so a finer factor is no better.
_ENOUGH_GROUPS = 20
# Copies of a row stay together, unless so few rows differ that all have chance twins.
_FEW_DISTINCT = 100
# A feature describes groups if less than this share of its variance lies within them,
# as with the age of adults at yearly visits.
_WITHIN = 0.2


def describe_groups(
    table: Table, is_text: Mask, term: RandomTerm, weights: Floats
) -> tuple[Table, Ints]:
    """Return each group's mean features, and those that vary little within groups."""
    sizes, total = np.bincount(term.codes, weights), weights.sum()
    bins, numbers = np.zeros((2, len(is_text), len(sizes)))
    chosen = []
    for k, x in enumerate(table.bins):
        bins[k] = np.bincount(term.codes, weights * x) / sizes
        within = weights @ (x - bins[k, term.codes]) ** 2 / max(total - len(sizes), 1)
        variance = weights @ (x - weights @ x / total) ** 2 / total
        if np.ptp(x) and within < (1e-12 if is_text[k] else _WITHIN) * variance:
            numbers[k] = np.bincount(term.codes, weights * table.numbers[k]) / sizes
            chosen.append(k)
    # The nudge keeps rounding from deciding a mean that lies between two bins.
    return Table((bins + 0.501).astype(np.uint8), numbers), np.array(chosen, np.intp)


def choose_folds(
    design: Design, table: Table, constant: list[Ints], rng: np.random.Generator
) -> tuple[Folds, Ints]:
    """Return folds of whole groups, and the features that trees on rows may use.

    Trees can tell a group by features that are constant in it, and only holding it out
    shows that this is useless. So the factor is one with such features, and the
    coarsest, whose groups keep any nested ones whole.
    """
    weights, usable = design.weights, np.ptp(table.bins, axis=1) > 0
    choices = []
    for term, own in zip(design.terms, constant, strict=True):
        sizes = np.bincount(term.codes, weights)
        if sizes.max() <= _LARGEST_SHARE * sizes.sum():
            few = len(sizes) < _ENOUGH_GROUPS
            choices.append(
                ((few, not len(own), -len(sizes) if few else len(sizes)), term.codes)
            )
    if choices:
        units = min(choices, key=lambda choice: choice[0])[1]
    else:
        rows = np.vstack([table.bins, design.y, *(term.codes for term in design.terms)])
        units = np.unique(rows, axis=1, return_inverse=True)[1].ravel()
        if units.max() < min(_FEW_DISTINCT, len(units) - _FEW_DISTINCT):
            units = np.arange(len(units))
    sizes = np.bincount(units, weights)
    count = min(next(k for n, k in _COUNTS.items() if weights.sum() <= n), len(sizes))
    return Folds(units, deal(sizes, count, rng), count), np.flatnonzero(usable)


def deal(sizes: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Give units their folds at random, so that each fold gets some of every size."""
    order = np.lexsort((rng.random(len(sizes)), -sizes.astype(np.float32)))
    return np.argsort(order) % count
