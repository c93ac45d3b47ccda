"""One view of X, be it an array, a sparse matrix or a data frame."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from skmix._model.labels import Groups, holds_times, is_missing, read_groups
from skmix._utils.arguments import is_integer, locate, locate_all
from skmix._utils.linalg import row_chunks
from skmix._utils.messages import listing, warn
from skmix._utils.typing import Floats, Ints

TEXT = (nw.String, nw.Categorical, nw.Enum)
TIMES = (nw.Date, nw.Datetime, nw.Duration)
_ENCODE = (
    "Encode it, for example with OneHotEncoder, or name it as group_column if it holds "
    "the groups."
)
_ELAPSED = (
    "Turn dates into elapsed time and durations into numbers of some unit, such as "
    "(dates - dates.min()).dt.days."
)
_MAX_LISTED, _FEW_ROWS = 5, 32
_NUMBERS = {float, int, bool}


class Cells(NamedTuple):
    """Those columns of a few rows that need no conversion of their own."""

    names: list[str]  # of the numeric ones
    numbers: Floats  # (len(names), n_rows)
    narrow: list[bool]  # whether each is stored as float32
    text: dict[str, str]  # if there is one row


class Frame:
    """The columns of X, each converted only when its role is known.

    Converting X as a whole would refuse text labels and round large integer ones.
    """

    def __init__(self, X: Any, estimator: str) -> None:
        self._estimator = estimator  # its name, for messages
        if is_dask_frame(X):
            raise ValueError(
                f"X is a Dask data frame, but this call of {estimator} needs its rows "
                "in memory. Call rows = rows.compute() once on the whole frame, and "
                "take X, y and any weights from that: X.compute() and y.compute() "
                "may give the rows in different orders. Only "
                "AGHQLogisticMixedModel and AGHQMixedRegressor fit, predict and score "
                "on a cluster."
            )
        X, given_keys = _with_distinct_names(X)
        self._repeated = {key for key, n in Counter(given_keys).items() if n > 1}
        self._data: Any = nw.from_native(X, pass_through=True)
        if isinstance(self._data, nw.LazyFrame) and not hasattr(X, "__array__"):
            raise ValueError(
                f"X is a lazy frame, but {estimator} needs its rows in memory. Call "
                "X.collect() first."
            )
        self._keys = list(getattr(self._data, "columns", []))
        if not isinstance(self._data, nw.DataFrame) or 0 in self._data.shape:
            self._data = _as_array(X, estimator)
        self.n_rows, n_columns = self._data.shape
        given_keys = given_keys or self._keys
        strings = {isinstance(key, str) for key in given_keys}
        if len(strings) > 1:
            raise TypeError(
                "Feature names are only supported if all input features have string "
                "names, but X has other names too. Use X.columns.astype(str)."
            )
        self.named = any(strings)
        self.names = given_keys if self.named else [f"x{i}" for i in range(n_columns)]

    def require_distinct(self, names: Sequence[str]) -> None:
        """Refuse to use a name that several columns have."""
        if repeated := self._repeated.intersection(names):
            raise ValueError(
                f"X has several columns named {listing(sorted(repeated))}. Give each "
                "column a unique name."
            )

    def expect(self, names: list[str], named: bool) -> None:
        """Require the columns of the fit, with scikit-learn's own messages.

        scikit-learn's check does not see the names of every kind of data frame.
        """
        if named != self.named:
            has = "has" if self.named else "does not have valid"
            fitted = f"{self._estimator} was fitted with{'out' * self.named}"
            warn(f"X {has} feature names, but {fitted} feature names", UserWarning)
        elif named and names != self.names:
            lines = [
                "The feature names should match those that were passed during fit."
            ]
            for title, odd in [
                ("unseen at fit time", set(self.names) - set(names)),
                ("seen at fit time, yet now missing", set(names) - set(self.names)),
            ]:
                listed = sorted(odd)[:_MAX_LISTED] + ["..."] * (len(odd) > _MAX_LISTED)
                lines += [f"Feature names {title}:"] * bool(odd)
                lines += [f"- {name}" for name in listed]
            order = ["Feature names must be in the same order as they were in fit."]
            raise ValueError("\n".join(lines + order * (len(lines) == 1)) + "\n")
        if len(names) != len(self.names):
            raise ValueError(
                f"X has {len(self.names)} features, but {self._estimator} is expecting "
                f"{len(names)} features as input."
            )
        self.names = names

    def find_by_name(self, names: list[str], named: bool) -> None:
        """Require exactly the fit's columns, unless they can be found by name."""
        by_name = self.named and (named or set(self.names) <= set(names))
        if not by_name:
            self.expect(names, named)

    def locate(self, key: Any, argument: str) -> int:
        """Return the position of the column that an argument names."""
        self._check_key(key, argument)
        return locate(key, self.names, argument)

    def locate_all(self, keys: Any, argument: str) -> list[int]:
        """Return the positions for a list of columns, a slice, a single one or None."""
        if keys is None or isinstance(keys, slice):
            return list(range(len(self.names))[keys or slice(0)])
        keys = [keys] if isinstance(keys, str) or not np.iterable(keys) else list(keys)
        known = set(self.names)
        for key in keys:
            if not (isinstance(key, str) and key in known):
                self._check_key(key, argument)
        return locate_all(keys, self.names, argument)

    def groups(self, position: int) -> Groups:
        """Return a column as group labels."""
        source = f"The group column '{self.names[position]}'"
        return read_groups(self.column(position), source)

    def numbers(self, positions: Sequence[int]) -> Floats:
        """Return a finite copy of some columns, shape ``(n_rows, len(positions))``."""
        data = self._data
        values = np.empty((self.n_rows, len(positions)), order="F")
        if isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
            for rows in row_chunks(*values.shape):
                values[rows] = data[rows, list(positions)]
        else:
            for column, position in enumerate(positions):
                values[:, column] = self.as_numbers(
                    self.column(position), self.names[position]
                )
        finite = np.isfinite(values)
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            found = "NaN" if np.isnan(values[row, column]) else "infinity"
            raise ValueError(
                f"Column '{self.names[positions[column]]}' of X contains {found}, "
                f"first in row {row}. Drop such rows or impute the values."
            )
        return values

    def _check_key(self, key: Any, argument: str) -> None:
        """Explain a column name that a pipeline lost, or that is read as a position."""
        if is_integer(key) and not self.named and key in self._keys:
            if (position := self._keys.index(key)) != key:
                message = (
                    f"{argument}={key} is read as a position, but the column named "
                    f"{key} is at position {position}. To give columns by name, make "
                    "the names strings: X.columns = X.columns.astype(str)."
                )
                if key >= len(self._keys):
                    raise ValueError(message)
                warn(message, UserWarning)
        elif isinstance(key, str) and key not in self.names:
            prefixed = any(name.endswith(f"__{key}") for name in self.names)
            if prefixed or not self.named:
                state = "has prefixed" if self.named else "has no"
                raise ValueError(
                    f"{argument} must be one of the columns of X, but X {state} column "
                    f"names, and so no {key!r}. A ColumnTransformer keeps the names "
                    "with verbose_feature_names_out=False and "
                    ".set_output(transform='pandas')."
                )

    def column(self, position: int) -> Any:
        """Return a column as it is, in a series or an array."""
        if isinstance(self._data, np.ndarray):
            return self._data[:, position]
        return self._data.get_column(self._keys[position])

    @cached_property
    def cells(self) -> "Cells":
        """The plain numbers and text of a few rows, read at once.

        A frame's library takes far longer to hand over a column than to convert it.
        """
        data, types = self._data, None
        if self.n_rows > _FEW_ROWS or self._repeated:
            return Cells([], np.zeros((0, self.n_rows)), [], {})
        if isinstance(data, np.ndarray):
            columns = data.T.tolist() if data.dtype.kind in "biufO" else []
        elif data.implementation.is_pandas():
            columns = data.to_native().to_numpy(dtype=object).T.tolist()
            types = data.to_native().dtypes.tolist()
        elif data.implementation.is_polars():
            columns, types = (
                list(zip(*data.rows(), strict=True)),
                data.to_native().dtypes,
            )
        else:
            columns = []
        stored: dict[Any, Any] = {}
        plain, narrow, text = [], [], {}
        for k, values in enumerate(columns):
            if self.n_rows == 1 and type(values[0]) is str:
                text[self.names[k]] = values[0]
            elif _NUMBERS.issuperset(map(type, values)):
                if (kind := types[k] if types else None) not in stored:
                    first = self.column(k)
                    coded = isinstance(first, nw.Series) and first.dtype in TEXT
                    stored[kind] = None if coded else np.asarray(first).dtype.char
                if (char := stored[kind]) and char not in "eg":
                    plain.append(k)
                    narrow.append(char == "f")
        numbers = np.array([columns[k] for k in plain], float).reshape(-1, self.n_rows)
        return Cells([self.names[k] for k in plain], numbers, narrow, text)

    def native(self, positions: list[int], rows: Ints | None) -> Any:
        """Return some columns of some or all rows, as the kind of object that X is."""
        data = self._data[:, positions]
        data = data if rows is None else data[rows]
        return data if isinstance(data, np.ndarray) else data.to_native()

    @staticmethod
    def as_numbers(column: Any, name: str, if_text: str = _ENCODE) -> Floats:
        """Return a copy of a column as floats, with NaN where it is missing."""
        start = f"Column '{name}' of X is not numeric"
        if isinstance(column, nw.Series):
            if column.dtype in TEXT + TIMES:
                cure = _ELAPSED if column.dtype in TIMES else if_text
                raise ValueError(f"{start} (it has type {column.dtype}). {cure}")
            column = column.to_numpy()
        if holds_times(column):
            raise ValueError(f"{start} (it holds dates or durations). {_ELAPSED}")
        if column.dtype.kind == "c":
            raise ValueError(
                f"{start} (it has type {column.dtype}). Complex data not supported."
            )
        try:
            return column.astype(np.float64)
        except (TypeError, ValueError) as error:
            if isinstance(error, TypeError) and any(map(is_missing, column)):
                return np.where([is_missing(value) for value in column], np.nan, 0.0)
            raise _NotANumberError(f"{start} ({error}). {if_text}") from None


def is_dask_frame(X: Any) -> bool:
    """Tell whether X is a Dask data frame, without importing Dask."""
    return bool(nw.dependencies.is_dask_dataframe(X))


def _with_distinct_names(X: Any) -> tuple[Any, list[Any]]:
    """Return X with numbered columns, and their names, if a name is repeated."""
    is_pandas = nw.dependencies.is_pandas_like_dataframe(X)
    keys = list(
        X.columns.to_numpy().tolist() if is_pandas else getattr(X, "column_names", [])
    )
    if len(set(keys)) == len(keys):
        return X, []
    numbers = list(map(str, range(len(keys))))
    return X.set_axis(numbers, axis=1) if is_pandas else X.rename_columns(numbers), keys


class _NotANumberError(ValueError, TypeError):
    """Bad input, which scikit-learn's checks expect as a TypeError."""


def _as_array(X: Any, estimator: str) -> np.ndarray:
    if sparse.issparse(X):
        X = X.toarray()
    elif isinstance(X, list | tuple):
        X = np.array(X, dtype=object)
    return check_array(
        X, dtype=None, ensure_all_finite=False, estimator=estimator, input_name="X"
    )
