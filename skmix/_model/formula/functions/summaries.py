"""Functions that learn a few numbers from the training rows, with their weights."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmix._model.formula.calling import MISSING, Context
from skmix._model.formula.functions.opaque import run
from skmix._model.formula.values import (
    Flag,
    Levels,
    Number,
    NumberColumn,
    Numbers,
    Points,
    WrongKindError,
    describe,
    is_series,
    read_exact,
    read_points,
)
from skmix._model.labels import match_labels, read_groups
from skmix._utils.typing import Floats

# Weights that are not whole stand for at least this many rows in a quantile.
_SAMPLE = 100_000
_MAX_ITEMS = 100_000


def weighted_quantiles(x: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Return R's default quantiles of the rows that the weights stand for."""
    if np.any(weights % 1):
        weights = np.ceil(weights / weights.sum() * max(_SAMPLE, 10 * len(x)))
    order = np.argsort(x)
    counts = np.cumsum(weights[order])
    place = (counts[-1] - 1) * probabilities
    low, high = (
        x[order[np.searchsorted(counts, rank, side="right")]]
        for rank in (np.floor(place), np.ceil(place))
    )
    return low + (high - low) * (place % 1)


def spread(x: Floats, weights: Floats, center: Any, ddof: float = 1) -> Any:
    """Return the root mean square about a centre."""
    df = weights.sum() - ddof
    return np.sqrt(weights @ (x - center) ** 2 / (df if df > 0 else weights.sum()))


def statistic(compute: Callable[[Floats, Floats], Any]) -> Callable[..., Any]:
    """Return a function that remembers a statistic of values and their weights."""

    def apply(context: Context, x: NumberColumn, *, na_rm: Flag = False) -> Any:
        return _remembered(context, x, compute, na_rm=na_rm)

    return apply


mean = statistic(lambda x, w: np.average(x, weights=w))
median = statistic(lambda x, w: weighted_quantiles(x, w, np.array(0.5)))
sd = statistic(lambda x, w: spread(x, w, np.average(x, weights=w)))
variance = statistic(lambda x, w: spread(x, w, np.average(x, weights=w)) ** 2)


def quantile(
    context: Context, x: NumberColumn, probs: Points | None = None, na_rm: Flag = False
) -> Any:
    """Return quantiles, by default the extremes and the quartiles."""
    levels = np.linspace(0, 1, 5) if probs is None else probs.squeeze()
    if np.any((levels < 0) | (levels > 1)):
        raise ValueError("the probs of quantile() must lie between 0 and 1")
    return _remembered(
        context, x, lambda x, w: weighted_quantiles(x, w, levels), na_rm=na_rm
    )


def extreme(choose: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function for the least or the greatest of all its values."""

    def apply(context: Context, x: Any, *others: Any, na_rm: Flag = False) -> Any:
        def of(value: Any) -> Any:
            try:
                values = value if is_series(value) else read_exact(value)
            except WrongKindError:
                raise ValueError(
                    f"an extreme needs numbers, not {describe(value)}"
                ) from None
            by_row = is_series(value) or isinstance(value, np.ndarray)
            return run(choose, values[context.weights > 0] if by_row else values)

        def learn() -> dict[str, Any]:
            found = run(choose, [of(value) for value in (x, *others)])
            return {"value": found.item() if isinstance(found, np.number) else found}

        value = context.learned(learn)["value"]
        context.gaps = 0 if na_rm else context.gaps
        return value

    return apply


def value_range(context: Context, x: Any, *others: Any, na_rm: Flag = False) -> Any:
    """Return a column's extremes, as in R, or Python's range of whole numbers."""
    if isinstance(x, np.ndarray) and not others:
        return _remembered(context, x, lambda x, _: [x.min(), x.max()], na_rm=na_rm)
    numbers = run(range, x, *others)
    if numbers[_MAX_ITEMS:]:
        raise ValueError(f"a range may have at most {_MAX_ITEMS:,} numbers")
    return list(numbers)


def scale(
    context: Context,
    x: Numbers,
    center: Any = True,
    scale: Any = True,
    ddof: Number = 1,
) -> Floats:
    """Subtract the mean and divide by the SD, or by the numbers that are given."""
    if not x.ndim or len(x) != context.n_rows:
        raise ValueError("only columns can be centred or scaled")

    def learn() -> dict[str, Any]:
        live = context.weights > 0
        values, weights = x[live], context.weights[live]
        middle = _given(center, x, np.average(values, axis=0, weights=weights))
        width = spread(values, weights, 0 if middle is None else middle, ddof)
        return {"center": middle, "scale": _given(scale, x, width)}

    state = context.learned(learn)
    x = x if state["center"] is None else x - state["center"]
    if state["scale"] is not None and not np.all(state["scale"]):
        raise ValueError("its values do not vary, so they cannot be scaled")
    return x if state["scale"] is None else x / state["scale"]


def center(context: Context, x: Numbers) -> Floats:
    """Subtract the mean."""
    return scale(context, x, scale=False)


def standardize(
    context: Context,
    x: Numbers,
    center: Any = True,
    rescale: Any = True,
    ddof: Number = 0,
) -> Floats:
    """Scale as patsy does, with n and not n - 1 in the variance."""
    return scale(context, x, center, rescale, ddof)


def between(context: Context, x: NumberColumn, g: Levels) -> Floats:
    """Return each group's mean at fit. A new group has the mean of its rows here."""
    g, weights = g.present(), context.weights
    labels, ranks = read_groups(g.labels, "it")
    codes = ranks[g.codes]
    totals = np.bincount(codes, weights)
    means = np.bincount(codes, np.where(weights > 0, weights * x, 0)) / totals
    state = context.learned(
        lambda: {"labels": labels[totals > 0], "means": means[totals > 0]}
    )
    if totals.any():
        used = np.flatnonzero(totals)
        known = match_labels(labels[used], state["labels"])
        means[used[known >= 0]] = state["means"][known[known >= 0]]
    if not context.allows_unlabelled:
        return means[codes]
    # A row without a label is a new group of its own.
    context.gaps = context.gaps_of["x"]
    return np.where(context.gaps_of["g"] & MISSING, x, means[codes])


def within(context: Context, x: NumberColumn, g: Levels) -> Floats:
    """Return each row's distance from its group's mean."""
    return x - between(context, x, g)


def _remembered(
    context: Context,
    x: Floats,
    compute: Callable[[Floats, Floats], Any],
    *,
    na_rm: bool,
) -> Any:
    def learn() -> dict[str, Any]:
        live = context.weights > 0
        return {"value": np.asarray(compute(x[live], context.weights[live])).tolist()}

    value = context.learned(learn)["value"]
    context.gaps = 0 if na_rm else context.gaps
    return value


def _given(argument: Any, x: Floats, learned: Any) -> Any:
    """Read TRUE as what was learned, FALSE as nothing, or a number for each column."""
    if isinstance(argument, bool):
        return learned if argument else None
    try:
        if (numbers := read_points(argument)).size in (1, x[0].size):
            return numbers
    except WrongKindError:
        pass
    raise ValueError(
        "center and scale must each be TRUE, FALSE or a number. To centre within "
        "groups, write within(x, g)"
    )
