"""The values of code, and the kinds of argument that a function may ask for.

What differs from row to row is an array with the rows along its first axis, a
`Categorical` or a `Basis`; dates stay in a pandas series. A constant is a scalar or a
list, so that it can never be mistaken for a column.

A kind of argument is a type annotated with the function that reads it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Annotated, Any, Self, TypeAlias

import numpy as np

from skmix._model.labels import Groups, find_labels, holds_times, read_groups
from skmix._utils.typing import Floats, Ints, Labels

MAX_COLUMNS = 5_000
# The values that a design matrix may hold, which take 8 bytes each.
MAX_VALUES = 2_000_000_000


@dataclass(frozen=True)
class Categorical:
    """Each row's level. Only the order that the levels had at fit means anything."""

    labels: Labels  # perhaps with some that no row has
    codes: Ints
    is_text: bool = False  # the labels are merely sorted, as with R's character type
    contrasts: Any = None
    spans_intercept: bool = True
    keeps_unused: bool = False

    def present(self) -> Self:
        """Drop the levels that no row has."""
        labels, codes = Groups(self.labels, self.codes).present()
        return replace(self, labels=labels, codes=codes)

    def relabelled(self, labels: Labels) -> Self:
        """Give each level another label; those that get the same one merge."""
        merged: dict[Any, int] = {}
        codes = [merged.setdefault(label, len(merged)) for label in labels.tolist()]
        distinct = labels[np.unique(codes, return_index=True)[1]]
        return replace(self, labels=distinct, codes=np.take(codes, self.codes))


@dataclass(frozen=True)
class Basis:
    """Named columns, which are built only once their number has been allowed."""

    keys: Sequence[Any]
    build: Callable[[], Floats]
    spans_intercept: bool = False

    @cached_property
    def matrix(self) -> Floats:
        """The columns, (n_rows, len(keys))."""
        with np.errstate(all="ignore"):
            return self.build()


class WrongKindError(Exception):
    """An argument is not of the kind that the message names."""


def check_width(width: float, n_rows: int = 1) -> None:
    """Refuse a number of columns before they are built."""
    limit = min(MAX_COLUMNS, MAX_VALUES // n_rows)
    if not width <= limit:
        raise ValueError(f"it asks for {width:,.0f} columns; the limit is {limit:,}")


def is_series(value: Any) -> bool:
    """Tell whether a value is a pandas series, without importing pandas."""
    return hasattr(value, "iloc") and hasattr(value, "dtype")


def describe(value: Any) -> str:
    """Say what kind of value this is."""
    if isinstance(value, Categorical):
        return "a column of text" if value.is_text else "a categorical column"
    if is_series(value) and holds_times(np.asarray(value)):
        return "a column of dates or durations"
    if isinstance(value, Basis | np.ndarray):
        return "a column" if getattr(value, "ndim", 2) == 1 else "several columns"
    if isinstance(value, list | tuple):
        return f"a list of {len(value):,}"
    return "text" if isinstance(value, str) else "not"


def as_text(label: Any) -> str:
    """Write a label as R does, so that 2 and 2.0 are alike."""
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    if isinstance(label, float | np.floating):
        return str(int(label)) if label % 1 == 0 else f"{label:.15g}"
    return str(label)


def as_labels(values: Sequence[Any]) -> Labels:
    """Return an array that keeps each value's own type."""
    return np.fromiter(values, object)


def find_levels(labels: Labels, known: Labels) -> Ints:
    """Return each label's position in ``known``, or -1. As in R, '1' matches 1."""
    positions = find_labels(labels, known)
    if positions.min(initial=0) >= 0:
        return positions
    texts = (as_labels([*map(as_text, each)]) for each in (labels, known))
    return np.where(positions < 0, find_labels(*texts), positions)


def read_exact(value: Any) -> np.ndarray:
    """Return numbers, in int64 if they are whole or truth values, or else float64."""
    value = value.matrix if isinstance(value, Basis) else value
    if not isinstance(value, np.ndarray | Real | np.bool_ | list | tuple):
        raise WrongKindError("numbers")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise WrongKindError("numbers")
        whole = np.can_cast(array.dtype, np.int64)
        return array.astype(np.int64 if whole else np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise WrongKindError("numbers") from None


def read_numbers(value: Any) -> Floats:
    """Return numbers in float64."""
    return read_exact(value).astype(np.float64, copy=False)


def read_column(value: Any) -> Floats:
    """Return one number for each row."""
    if isinstance(value, list | tuple) or (array := read_numbers(value)).ndim != 1:
        raise WrongKindError("one column of numbers")
    return array


def read_levels(value: Any) -> Categorical:
    """Return a column as levels, which are sorted unless it has an order of its own."""
    if isinstance(value, Categorical):
        return value
    if not (is_series(value) or isinstance(value, np.ndarray)) or value.ndim != 1:
        raise WrongKindError("one column")
    if not is_series(value) and value.dtype.kind == "f":
        # A row without a value is refused or dropped later, so any level will do.
        known = ~np.isnan(value)
        value = np.where(known, value, value[known.argmax()] if known.any() else 0)
    return Categorical(*read_groups(value, "it"))


def read_flag(value: Any) -> bool:
    """Return one truth value."""
    if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
        raise WrongKindError("TRUE or FALSE")
    return bool(value)


def read_number(value: Any) -> float:
    """Return one number."""
    if np.ndim(value) or np.isnan(number := float(read_numbers(value))):
        raise WrongKindError("a single number")
    return number


def read_count(value: Any) -> int:
    """Return one whole number of at least 0."""
    if not (isinstance(value, Real) and not value < 0 and value % 1 == 0):
        raise WrongKindError("a whole number of at least 0")
    return int(float(value))


def read_list(value: Any) -> list[Any]:
    """Return a constant as a list of single values."""
    if isinstance(value, Categorical | Basis | dict):
        raise WrongKindError("a list, such as c(1, 2)")
    items = list(value) if np.iterable(value) and type(value) is not str else [value]
    if any(isinstance(item, list | dict | np.ndarray | Categorical) for item in items):
        raise WrongKindError("a list of single values")
    return items


def read_points(value: Any) -> Floats:
    """Return a constant as a vector of numbers."""
    if np.isnan(points := read_numbers(read_list(value))).any():
        raise WrongKindError("a list of numbers")
    return points


def read_word(value: Any) -> str:
    """Return one string."""
    if not isinstance(value, str):
        raise WrongKindError("text in quotes")
    return value


Exact: TypeAlias = Annotated[np.ndarray, read_exact]
Numbers: TypeAlias = Annotated[Floats, read_numbers]
NumberColumn: TypeAlias = Annotated[Floats, read_column]
Levels: TypeAlias = Annotated[Categorical, read_levels]
Flag: TypeAlias = Annotated[bool, read_flag]
Number: TypeAlias = Annotated[float, read_number]
Count: TypeAlias = Annotated[int, read_count]
Items: TypeAlias = Annotated[list[Any], read_list]
Points: TypeAlias = Annotated[Floats, read_points]
Word: TypeAlias = Annotated[str, read_word]
