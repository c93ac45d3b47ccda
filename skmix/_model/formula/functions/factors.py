"""Functions that make levels, or change their labels and their order."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from skmix._model.formula.calling import Context
from skmix._model.formula.functions.contrasts import (
    Coding,
    based,
    polynomial,
    read_coding,
)
from skmix._model.formula.values import (
    Basis,
    Categorical,
    Count,
    Flag,
    Items,
    Levels,
    NumberColumn,
    Points,
    Word,
    as_labels,
    as_text,
    check_width,
    find_levels,
    read_levels,
    read_list,
)
from skmix._model.labels import Groups, combine, read_groups, reorder
from skmix._utils.messages import listing, warn
from skmix._utils.typing import Floats, Ints, Labels


def categorical(
    context: Context,
    data: Levels,
    contrasts: Any = None,
    *,
    base: Count | None = None,
    levels: Items | None = None,
    spans_intercept: Flag = True,
) -> Categorical:
    """Take values as levels, with a coding."""
    coding = data.contrasts if contrasts is None else read_coding(contrasts)
    coding = coding if base is None else based(coding, base)
    data = data if levels is None else _arranged(context, data, levels)
    return replace(
        data, is_text=False, contrasts=coding, spans_intercept=spans_intercept
    )


def factor(
    context: Context,
    x: Levels,
    levels: Items | None = None,
    labels: Items | None = None,
    *,
    ordered: Flag = False,
) -> Categorical:
    """Take values as levels, in a given order and under given labels."""
    x = x.present() if levels is None else _arranged(context, x, levels)
    if labels is not None:
        order = context.recall("levels", x.labels)
        if len(labels) == 1 < len(order):
            labels = [f"{labels[0]}{k + 1}" for k in range(len(order))]
        if len(labels) != len(order):
            raise ValueError(f"it has {len(order):,} levels but {len(labels):,} labels")
        x = _arranged(context, x, [*order])
        # A new level stands for itself, but must not pass for one of the labels.
        new = x.labels[len(order) :]
        taken = find_levels(new, as_labels(labels)) >= 0
        new = as_labels([*map(as_text, new)]) if isinstance(labels[0], str) else new
        new[taken] = [f"{level} (no label)" for level in new[taken]]
        x = Categorical(x.labels, x.codes).relabelled(as_labels([*labels, *new]))
    coding: Coding | None = polynomial() if ordered else x.contrasts
    return replace(x, is_text=False, contrasts=coding, spans_intercept=True)


def ordered(
    context: Context,
    x: Levels,
    levels: Items | None = None,
    labels: Items | None = None,
) -> Categorical:
    """Take values as levels with polynomial contrasts."""
    return factor(context, x, levels, labels, ordered=True)


def relevel(context: Context, x: Levels, ref: Items) -> Categorical:
    """Put a level first. A number that is no level counts from 1, as in R."""
    if len(ref) != 1:
        raise ValueError("ref must be a single level")
    first = int(find_levels(as_labels(ref), x.labels)[0])
    if first < 0 and context.learning:
        named = all(isinstance(label, str) for label in x.labels)
        if not (named and type(ref[0]) is int and 1 <= ref[0] <= len(x.labels)):
            raise ValueError(
                f"the reference {ref[0]!r} is not among {listing(x.labels)}"
            )
        first = ref[0] - 1
    place = ref[0] if type(ref[0]) in (int, float) else 0
    if context.learning and place != first + 1 and place in range(1, len(x.labels) + 1):
        level, other = as_text(x.labels[first]), as_text(x.labels[int(place) - 1])
        warn(
            f"{context.text} puts the level {level} first, where R counts and takes "
            f"the level {other}. Say which in quotes: ref='{level}' or ref='{other}'.",
            UserWarning,
        )
    order = np.argsort(np.arange(len(x.labels)) != first, kind="stable")
    labels, codes = reorder(Groups(x.labels, x.codes), order)
    return replace(x, labels=labels, codes=codes, is_text=False)


def spelled(x: Levels) -> Categorical:
    """Return the labels as text."""
    labels, ranks = read_groups(as_labels([*map(as_text, x.labels)]), "it")
    return Categorical(labels, ranks[x.codes], is_text=True)


def interaction(
    first: Levels,
    *others: Levels,
    drop: Flag = True,
    sep: Word = ".",
    lex_order: Flag = False,
) -> Categorical:
    """Return the combinations that occur, in which the first changes fastest."""
    parts = [first, *others]
    numbered = [Groups(np.arange(len(part.labels)), part.codes) for part in parts]
    codes = combine(numbered if lex_order else numbered[::-1]).codes
    rows = np.unique(codes, return_index=True)[1]
    texts = (map(as_text, part.labels[part.codes[rows]]) for part in parts)
    labels = [*map(sep.join, zip(*texts, strict=True))]
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"two combinations have one label. Choose a sep other than {sep!r}"
        )
    return Categorical(as_labels(labels), np.unique(codes, return_inverse=True)[1])


def paste(context: Context, *values: Any, sep: Word = " ") -> Categorical:
    """Join each row's values as text."""
    columns = [
        [as_text(value)] * context.n_rows
        if np.isscalar(value)
        else (text := spelled(read_levels(value))).labels[text.codes]
        for value in values
    ]
    joined = as_labels([*map(sep.join, zip(*columns, strict=True))])
    return Categorical(*read_groups(joined, "it"), is_text=True)


def dummy(context: Context, f: Levels, levelstokeep: Items | None = None) -> Any:
    """Return indicators of some levels, by default all but the first, as numbers."""
    if levelstokeep is None:
        order = context.recall("levels", f.present().labels)
        kept, codes = order[1:], rank_levels(context, f, order) - 1
    else:
        kept = as_labels(levelstokeep)
        codes = find_levels(f.labels, kept)[f.codes]
        if context.learning and (absent := find_levels(kept, f.labels) < 0).any():
            raise ValueError(
                f"{listing(kept[absent])} is not among {listing(f.labels)}"
            )
    if len(kept) == 1:
        return 1.0 * (codes == 0)
    check_width(len(kept), context.n_rows)
    return Basis(list(kept), lambda: 1.0 * (codes[:, None] == np.arange(len(kept))))


def hashed(
    context: Context,
    data: Levels,
    levels: Count,
    contrasts: Any = None,
    *,
    spans_intercept: Flag = False,
) -> Categorical:
    """Spread values over a fixed number of levels, by the MD5 hash of their text."""
    check_width(levels, context.n_rows)
    if not levels:
        raise ValueError("levels must be at least 1")
    texts = (str(label).encode() for label in data.labels)
    digests = (hashlib.md5(text, usedforsecurity=False).hexdigest() for text in texts)
    buckets = np.array([int(digest, 16) % levels for digest in digests])
    return Categorical(
        np.arange(levels),
        buckets[data.codes],
        contrasts=None if contrasts is None else read_coding(contrasts),
        spans_intercept=spans_intercept,
        keeps_unused=True,
    )


def cut(
    context: Context,
    x: NumberColumn,
    breaks: Points,
    labels: Any = None,
    include_lowest: Flag = False,
    right: Flag = True,
    dig_lab: Count = 3,
    ordered_result: Flag = False,
) -> Any:
    """Return the interval that each value is in: between breaks, or of equal widths."""
    live = context.weights > 0
    ends = context.learned(lambda: {"breaks": _breaks(x[live], breaks)})["breaks"]
    found = np.searchsorted(ends, x, side="left" if right else "right") - 1
    codes = np.clip(found, 0, len(ends) - 2)
    closed = include_lowest & (x == ends[0 if right else -1])
    if n_beyond := np.count_nonzero((found != codes) & ~closed & live):
        problem = (
            f"{n_beyond:,} of {len(x):,} rows lie outside the breaks of cut(), "
            f"{ends[0]:g} to {ends[-1]:g}"
        )
        if context.learning:
            raise ValueError(f"{problem}. Widen them, or give include.lowest=TRUE")
        warn(f"{problem}, and get the nearest interval.", UserWarning)
    if labels is False:
        return codes + 1
    names = _interval_names(ends, dig_lab, right=right, closed=include_lowest)
    wanted = names if labels is None else read_list(labels)
    if len(wanted) != len(names):
        raise ValueError(f"it has {len(names):,} intervals but {len(wanted):,} labels")
    coding = polynomial() if ordered_result else None
    intervals = Categorical(as_labels(names), codes, contrasts=coding)
    return intervals.relabelled(as_labels(wanted))


def rank_levels(context: Context, x: Categorical, order: Labels) -> Ints:
    """Return each row's position among some levels, which must hold its own."""
    positions = find_levels(x.labels, order)[x.codes]
    if (unknown := (positions < 0) & (context.gaps == 0)).any():
        raise ValueError(
            f"{listing(x.labels[np.unique(x.codes[unknown])])} is not among the levels "
            f"{listing(order)}"
        )
    return np.maximum(positions, 0)


def _arranged(context: Context, x: Categorical, levels: list[Any]) -> Categorical:
    """Put the levels in a given order. After the fit, any others follow them."""
    x, given = x.present(), as_labels([*dict.fromkeys(levels)])
    positions = find_levels(x.labels, given)
    others = x.labels[positions < 0]
    if len(others) and context.learning:
        raise ValueError(f"its levels lack {listing(others)}")
    positions[positions < 0] = len(given) + np.arange(len(others))
    labels = as_labels([*given, *others])
    labels[positions] = as_labels([*x.labels])  # as the data spell them
    return replace(x, labels=labels, codes=positions[x.codes])


def _breaks(x: Floats, breaks: Floats) -> Floats:
    if len(breaks) != 1:
        if len(ends := np.unique(breaks)) < max(len(breaks), 2):
            raise ValueError("the breaks must be two or more distinct numbers")
        return ends
    if not breaks[0] >= 2:
        raise ValueError("breaks must be at least 2 intervals, or a list of their ends")
    check_width(breaks[0])
    if not 0 < (width := np.ptp(x)) < np.inf:
        raise ValueError("cut() needs finite values that differ")
    ends = np.linspace(x.min(), x.max(), int(breaks[0]) + 1)
    ends[[0, -1]] += np.array([-width, width]) / 1000  # as in R, to hold both extremes
    return ends


def _interval_names(
    ends: Floats, digits: int, *, right: bool, closed: bool
) -> list[str]:
    for precision in range(min(digits, 17), 18):
        texts = [f"{end:.{precision}g}".replace("inf", "Inf") for end in ends]
        if len(set(texts)) == len(texts):
            break
    last = len(ends) - 2
    return [
        ("(" if right and not (closed and k == 0) else "[")
        + f"{texts[k]},{texts[k + 1]}"
        + ("]" if right or (closed and k == last) else ")")
        for k in range(last + 1)
    ]
