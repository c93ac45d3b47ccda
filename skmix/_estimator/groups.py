"""Group labels: reading, numbering and matching them, exactly and of any type."""

import datetime
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skmix._messages import warn
from skmix._typing import Ints, Labels
from skmix.exceptions import GroupsWarning

# Integer labels are numbered through a table, without sorting, if their range is
# at most this many times their count.
_MAX_SPARSITY = 4


def read_labels(values: Any, source: str) -> Labels:
    """Return one label a row, from a column or a sequence, with none missing."""
    series = nw.from_native(
        values, eager_only=True, allow_series=True, pass_through=True
    )
    if isinstance(series, nw.Series):
        if series.null_count():
            raise _missing(source)
        labels = series.to_numpy()
    elif hasattr(values, "__array__"):
        labels = np.asarray(values)
    elif isinstance(values, str) or not np.iterable(values):
        raise ValueError(
            f"{source} must hold one label for each row; got {values!r}. To name a "
            "column of X, use group_column."
        )
    else:
        # Left to itself NumPy would turn tuples into rows, and 1 beside "a" into "1".
        labels = np.fromiter(values, dtype=object)
    if labels.ndim == 2 and labels.size == len(labels):
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(
            f"{source} must hold one label for each row; got shape {labels.shape}. "
            "There is one grouping factor: combine several into one label."
        )
    _check_labels(labels, source)
    return labels


def number_groups(labels: Labels) -> tuple[Labels, Ints]:
    """Return the sorted distinct labels, and each row's position among them."""
    if labels.dtype.kind in "OUST":
        return _number_objects(labels)
    if labels.dtype.kind in "if":
        low, high = labels.min().item(), labels.max().item()
        if high - low <= _MAX_SPARSITY * len(labels) and abs(low) < 2**52:
            whole = labels.astype(np.intp)
            if np.array_equal(whole, labels):
                whole -= int(low)
                present = np.bincount(whole) > 0
                distinct = (np.flatnonzero(present) + int(low)).astype(labels.dtype)
                return distinct, (np.cumsum(present) - 1)[whole]
    return np.unique(labels, return_inverse=True)


def match_groups(labels: Labels, known: Labels) -> Ints:
    """Return each label's position in the sorted ``known``, or -1 if it is new."""
    if labels.dtype.kind == known.dtype.kind and known.dtype.kind in "iufMm":
        positions = np.minimum(np.searchsorted(known, labels), len(known) - 1)
        return np.where(known[positions] == labels, positions, -1)
    # Python compares 7 with 7.0 exactly, where NumPy would round large integers.
    distinct, codes = number_groups(labels)
    index = {key: position for position, key in enumerate(_keys(known))}
    keys = _keys(distinct)
    kinds, known_kinds = set(map(_kind, keys)), set(map(_kind, index))
    if not kinds & known_kinds:
        warn(
            f"The group labels are {min(kinds)} here but were {min(known_kinds)} at "
            "fit, so every row counts as an unseen group. Convert the labels to the "
            "type used at fit.",
            GroupsWarning,
        )
    return np.array([index.get(key, -1) for key in keys], dtype=np.intp)[codes]


def same_partition(first: Labels, second: Labels) -> bool:
    """Tell whether two labellings put the same rows together."""
    (labels, codes), (others, other_codes) = map(number_groups, (first, second))
    pairs = np.unique(codes * len(others) + other_codes)
    return len(labels) == len(others) == len(pairs)


def _missing(source: str) -> ValueError:
    return ValueError(
        f"{source} has missing labels (None, NaN or infinity). Drop those rows, or "
        "give them labels of their own."
    )


def _check_labels(labels: Labels, source: str) -> None:
    if labels.dtype.kind in "fMm":
        if not np.isfinite(labels).all():
            raise _missing(source)
    elif labels.dtype.kind == "O":
        try:
            distinct = set(labels.tolist())
        except TypeError as error:
            raise ValueError(f"{source} must hold hashable labels: {error}.") from None
        if any(map(is_missing, distinct)):
            raise _missing(source)
    if labels.dtype.kind == "f" and len(labels):
        bits = np.finfo(labels.dtype).nmant + 1
        if np.abs(labels).max() > 2**bits:
            warn(
                f"{source} holds {labels.dtype} labels above 2**{bits}, where distinct "
                "integers round to one number and their groups merge. Keep the labels "
                "as integers or strings, for example in a data frame.",
                GroupsWarning,
            )


def is_missing(value: Any) -> bool:
    """Tell whether an object is None, NaN, NaT, pandas' NA, or infinite."""
    if isinstance(value, float | np.floating):
        return not np.isfinite(value)
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value
        return True


def _number_objects(labels: Labels) -> tuple[Labels, Ints]:
    values = labels.tolist()
    distinct = list(dict.fromkeys(values))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=lambda label: (_kind(label), repr(label)))
    index = {label: position for position, label in enumerate(distinct)}
    codes = np.fromiter(map(index.__getitem__, values), np.intp, len(values))
    return np.fromiter(distinct, object).astype(labels.dtype), codes


def _keys(labels: Labels) -> list[Any]:
    """Return labels as objects that hash alike when they mean the same."""
    return [
        _key(label)
        for label in (labels if labels.dtype.kind in "Mm" else labels.tolist())
    ]


def _key(label: Any) -> Any:
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        label = label.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(label, datetime.date | np.datetime64):
        return np.datetime64(label).astype("M8[ns]")
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return np.timedelta64(label, "ns")
    return label


def _kind(label: Any) -> str:
    if isinstance(label, np.datetime64 | np.timedelta64):
        return "times"
    if isinstance(label, Number | np.bool_):
        return "numbers"
    return "strings" if isinstance(label, str) else f"of type {type(label).__name__}"
