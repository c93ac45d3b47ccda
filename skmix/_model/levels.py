"""The levels of an ordinal response: their order, and each row's rank."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skmix._model.labels import find_labels, read_categories, read_groups
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Labels
from skmix.families._ordinal import Ordinal

# Time and memory grow with the number of thresholds.
_MAX_LEVELS = 100
# Fractions are taken as a measurement if they have more distinct values than this.
_MAX_FRACTIONS = 25


def declared_order(column: Any) -> Labels | None:
    """Return the categories of an ordered categorical, used or not."""
    if type(column).__name__ == "Categorical":  # pandas' array, without a series
        return np.asarray(column.categories) if column.ordered else None
    series = nw.from_native(column, allow_series=True, pass_through=True)
    ordered = isinstance(series, nw.Series) and nw.is_ordered_categorical(series)
    return read_categories(series) if ordered else None


def learn_levels(
    y: Labels, weights: Floats, order: Any, link: str
) -> tuple[Labels, Ordinal]:
    """Return the levels in their order, and the family for those that have rows."""
    labels, codes = read_groups(y, "y")
    levels = _plain(labels if order is None else _read_order(order))
    if order is None and levels.dtype.kind not in "biuf":
        raise ValueError(
            f"The order of y's levels, {listing(levels)}, is not known. List them from "
            "the lowest in levels=, or make y an ordered categorical."
        )
    measured = order is None and len(levels) > _MAX_FRACTIONS and (levels % 1).any()
    if measured or len(labels) > _MAX_LEVELS:
        raise ValueError(
            f"Unknown label type: continuous. y holds {len(labels):,} values, which "
            "are too many for levels. Merge some, or use MixedEffectsRegressor."
        )
    ranks = find_labels(labels, levels)
    if ranks.min() < 0:
        raise ValueError(
            f"y holds {listing(labels[ranks < 0])}, but the levels are "
            f"{listing(levels)}."
        )
    if len(labels) < 2:
        raise ValueError(
            f"y holds only one class, '{labels[0]}', among the rows of positive "
            "weight. A fit needs rows of at least two levels."
        )
    counts = np.bincount(ranks[codes], weights, len(levels))
    return levels, Ordinal.of(link, [*map(str, levels)], counts)


def rank(y: Labels, levels: Labels, family: Ordinal) -> Floats:
    """Return each row's position among the levels that had training rows."""
    labels, codes = read_groups(y, "y")
    present = levels[family.among(levels)]
    if (ranks := find_labels(labels, present)).min() < 0:
        raise ValueError(
            f"y holds '{labels[ranks.argmin()]}', which is not one of the levels seen "
            f"at fit: {listing(present)}. Its probability is 0."
        )
    return ranks[codes].astype(np.float64)


def _read_order(order: Any) -> Labels:
    if isinstance(order, str | set | dict) or not np.iterable(order):
        raise ValueError(f"levels must list y's levels in order; got {order!r}.")
    levels = np.fromiter(order, object)
    if len(read_groups(levels, "levels").labels) < len(levels):
        raise ValueError(f"levels lists a level twice: {listing(levels)}.")
    return levels


def _plain(labels: Labels) -> Labels:
    """Return numbers as numbers, since scikit-learn takes objects only for text."""
    if labels.dtype.kind != "O" or all(isinstance(each, str) for each in labels):
        return labels
    if any(isinstance(each, str) for each in labels):
        raise ValueError("y's levels mix strings and numbers; use one type.")
    return np.array(labels.tolist())
