"""The columns of X that a formula uses, found by name and read when first needed."""

from collections.abc import Collection, Hashable
from difflib import get_close_matches
from functools import cached_property
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skmix._model.formula.values import Categorical
from skmix._model.frame import TEXT, TIMES, Frame
from skmix._model.labels import (
    Groups,
    find_labels,
    find_missing,
    holds_times,
    is_missing,
    read_categories,
    read_groups,
    read_levels,
)
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Ints, Mask

_AS_LEVELS = "The formula needs numbers in this column, so convert it to numbers."
_NARROW = np.float16, np.float32
_EXACT_POWERS = np.array([float(10**k) for k in range(23)])


class Source:
    """Some rows of a frame, with their weights.

    ``computed`` lists the calls whose values the frame holds, each under its text.
    With ``allows_unlabelled``, a row that lacks a group's label is a new group.
    """

    def __init__(
        self,
        frame: Frame,
        rows: Ints | None = None,
        weights: Floats | None = None,
        *,
        computed: Collection[str] = (),
        allows_unlabelled: bool = False,
    ) -> None:
        self._frame, self._rows = frame, rows
        self.computed, self.allows_unlabelled = computed, allows_unlabelled
        self.names = {name: position for position, name in enumerate(frame.names)}
        self.n_rows = frame.n_rows if rows is None else len(rows)
        self.weights = np.ones(self.n_rows) if weights is None else weights
        self._widen = as_decimals
        self._columns: dict[str, Any] = {}
        self._lacking: dict[str, Mask] = {}
        self._numbers: dict[str, Floats] = {}
        self._groups: dict[str, Groups] = {}

    @property
    def rows(self) -> Ints | slice:
        """The positions in X of these rows."""
        return slice(None) if self._rows is None else self._rows

    def subset(self, positions: Ints) -> "Source":
        """Return some of these rows."""
        return Source(
            self._frame,
            positions if self._rows is None else self._rows[positions],
            self.weights[positions],
            allows_unlabelled=self.allows_unlabelled,
        )

    def as_stored(self) -> "Source":
        """Return these rows, with narrow floats read as they are, not as decimals."""
        source = self.subset(np.arange(self.n_rows))
        source._widen = lambda values: values
        return source

    def without(self, unwanted: Mask) -> "Source":
        """Return the other rows."""
        return self.subset(np.flatnonzero(~unwanted)) if unwanted.any() else self

    def require(self, names: Collection[str]) -> None:
        """Refuse a column that X lacks, naming the nearest one."""
        for name in names:
            if name not in self.names:
                raise ValueError(f"The formula uses '{name}', but {self.lacks(name)}")

    def lacks(self, name: str) -> str:
        """Say that a column is not there, and what may have been meant."""
        if not self._frame.named:
            return (
                "X has no column names, so its columns are x0 to "
                f"x{len(self.names) - 1}. Pass a data frame; a pipeline keeps one with "
                ".set_output(transform='pandas')."
            )
        folded = {known.casefold(): known for known in self.names}
        near = [folded[key] for key in get_close_matches(name.casefold(), folded, 1)]
        near = [known for known in self.names if known.endswith(f"__{name}")] or near
        if near:
            return f"X has no such column. Did you mean '{near[0]}'?"
        return f"X has no such column. It has {listing(self.names)}."

    def column(self, name: str) -> Any:
        """Return a column as it is, in a series or an array."""
        if name not in self._columns:
            self.require([name])
            self._frame.require_distinct([name])
            column = self._frame.column(self.names[name])
            self._columns[name] = column if self._rows is None else column[self._rows]
        return self._columns[name]

    def native(self, names: list[str]) -> Any:
        """Return some columns in the kind of frame or array that X is."""
        self.require(names)
        return self._frame.native([self.names[name] for name in names], self._rows)

    def lacking(self, name: str) -> Mask:
        """Tell which rows of a column hold no value."""
        if name in self._frame.cells.text:
            return np.zeros(self.n_rows, dtype=bool)
        if name in self._plain:
            return np.isnan(self._plain[name][0])
        if name not in self._lacking:
            self._lacking[name] = find_missing(self.column(name))
        return self._lacking[name]

    def refuse_missing(self, name: str, rows: Mask) -> None:
        """Raise the error for the rows of a column that lack a value, if any do."""
        if rows.any():
            raise ValueError(
                f"Column '{name}' of X contains NaN (a missing value) "
                f"{self._where(rows)}. Impute the values, or leave out such rows with "
                "missing='drop'."
            )

    def is_logical(self, name: str) -> bool:
        """Tell whether a column holds truth values."""
        return isinstance(np.asarray(self.column(name)[:1])[0], bool | np.bool_)

    def is_categorical(self, name: str) -> bool:
        """Tell whether a column holds levels: a categorical, text or other objects."""
        column = self.column(name)
        if isinstance(column, nw.Series):
            if column.dtype in TEXT or column.dtype.is_numeric():
                return column.dtype in TEXT
            column = column.to_numpy()
        return holds_levels(column, f"Column '{name}'")

    def numbers(self, name: str) -> Floats:
        """Return a column of finite numbers."""
        if (plain := self._plain.get(name)) and plain[1]:
            return plain[0]
        if name not in self._numbers:
            values = self.floats(name)
            self.refuse_missing(name, np.isnan(values))
            self._numbers[name] = self.finite(values, f"Column '{name}' of X")
        return self._numbers[name]

    def groups(self, name: str) -> Groups:
        """Return a column's sorted labels and codes."""
        if self.n_rows and (text := self._frame.cells.text.get(name)) is not None:
            return Groups(np.array([text], object), np.zeros(self.n_rows, np.intp))
        if name not in self._groups:
            column = self.column(name)
            try:
                self._groups[name] = read_groups(column, f"Column '{name}' of X")
            except ValueError:
                self.refuse_missing(name, self.lacking(name))
                raise
        return self._groups[name]

    def levels(self, name: str) -> Groups:
        """Return the labels and codes in the column's own order, if it has one."""
        return read_levels(self.column(name), self.groups(name))

    def filled(self, name: str) -> Any:
        """Return a column as code sees it. Where it has no value, any stands in."""
        if not (lacking := self.lacking(name)).any():
            return self._value(name)
        if lacking.all():
            return np.zeros(self.n_rows)
        rows = np.where(lacking, lacking.argmin(), np.arange(self.n_rows))
        return self.subset(rows)._value(name)

    def _value(self, name: str) -> Any:
        column = self.column(name)
        is_series = isinstance(column, nw.Series)
        if self.is_categorical(name):
            labels, codes = self.groups(name)
            if (declared := read_categories(column)) is not None:
                labels, codes = declared, find_labels(labels, declared)[codes]
            is_text = not (is_series and column.dtype in TEXT[1:])
            return Categorical(self._widen(labels), codes, is_text=is_text)
        values = column.to_numpy() if is_series else column
        if (is_series and column.dtype in TIMES) or holds_times(values):
            import pandas as pd

            labels, codes = self.groups(name)
            return pd.Series(labels[codes]).infer_objects()
        values = np.array(values.tolist()) if values.dtype.kind == "O" else values
        if values.dtype.kind == "b" or (
            values.dtype.kind == "u" and values.max() >= 2**63
        ):
            return values
        if values.dtype.kind in "iu":
            return values.astype(np.int64)
        return self.floats(name)

    def floats(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing."""
        if name in self._plain:
            return self._plain[name][0]
        values = self._frame.as_numbers(column := self.column(name), name, _AS_LEVELS)
        stored = column.to_numpy() if isinstance(column, nw.Series) else column
        stored = np.array(stored.tolist()) if stored.dtype.kind == "O" else stored
        return self._widen(stored).astype(float) if stored.dtype in _NARROW else values

    @cached_property
    def _plain(self) -> dict[str, tuple[Floats, bool]]:
        """The numeric columns of a few rows, each with whether it is finite."""
        cells = self._frame.cells
        values = cells.numbers[:, self.rows].copy() if cells.names else cells.numbers
        if any(cells.narrow):
            narrow = values[cells.narrow].astype(np.float32)
            values[cells.narrow] = self._widen(narrow.ravel()).reshape(narrow.shape)
        finite = np.asarray(np.isfinite(values).all(axis=1)).tolist()
        pairs = zip(values, finite, strict=True)
        return dict(zip(cells.names, pairs, strict=True))

    def finite(self, values: Floats, what: str) -> Floats:
        """Refuse values that are missing or infinite; rows run along the last axis."""
        if not np.isfinite(values).all():
            wrong = ~np.isfinite(np.atleast_2d(values)).all(axis=0)
            found = "NaN" if np.isnan(values).any() else "infinity"
            raise ValueError(
                f"{what} contains {found} {self._where(wrong)}. Drop such rows, or "
                "correct the values."
            )
        return values

    def _where(self, rows: Mask) -> str:
        return (
            f"in {np.count_nonzero(rows):,} of {len(rows):,} rows, first in row "
            f"{self.row(int(rows.argmax()))}"
        )

    def row(self, position: int) -> int:
        """Return the position in X of one of these rows."""
        return position if self._rows is None else int(self._rows[position])


def as_decimals(values: np.ndarray) -> np.ndarray:
    """Widen narrow floats to the decimals that they print as. Whole ones stay exact."""
    if values.dtype not in _NARROW:
        return values
    wide, kind = values.astype(np.float64), np.finfo(values.dtype)
    rows = np.flatnonzero(np.isfinite(wide) & (wide != np.rint(wide)))
    places = kind.precision - 1 - np.floor(np.log10(np.abs(wide[rows]))).astype(int)
    for more in range(4):  # float32 needs from 6 to 9 digits
        unit = _EXACT_POWERS.take(places + more, mode="clip")
        near = np.rint(wide[rows] * unit) / unit
        found = (near.astype(values.dtype) == values[rows]) & (abs(near) > kind.tiny)
        wide[rows[found]] = near[found]
        rows, places = rows[~found], places[~found]
    wide[rows] = values[rows].astype(str)  # too slow for any but the tiniest
    return wide


def holds_levels(values: np.ndarray, what: str) -> bool:
    """Tell whether an array holds text, or objects other than numbers and times."""
    if values.dtype.kind != "O":
        return values.dtype.kind in "UST"
    examples = dict(zip(map(type, values), values, strict=True))
    others = [
        value
        for value in examples.values()
        if not (isinstance(value, Number | np.bool_) or is_missing(value))
    ]
    if not others or holds_times(np.fromiter(others, object)):
        return False
    fractions = (v for v in values if isinstance(v, float) and 0 < v % 1 < 1)
    if str in examples and float in examples and (fraction := next(fractions, None)):
        raise ValueError(
            f"{what} mixes numbers such as {fraction:g} with text such as "
            f"{examples[str]!r}. Make it one or the other."
        )
    return all(isinstance(value, Hashable) for value in others)
