"""One view of X, be it an array, a sparse matrix or a data frame."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from skmix._estimator.groups import is_missing, read_labels
from skmix._linalg import row_chunks
from skmix._typing import Floats, Labels

_NOT_NUMBERS = (nw.String, nw.Categorical, nw.Enum, nw.Date, nw.Datetime, nw.Duration)


class Table:
    """The columns of X, each converted only when its role is known.

    Converting X as a whole would refuse text labels and round large integer ones.
    Building a table sets, or with ``reset=False`` checks, the estimator's
    ``n_features_in_`` and ``feature_names_in_``.
    """

    def __init__(self, estimator: BaseEstimator, X: Any, *, reset: bool) -> None:
        self._data: Any = nw.from_native(X, eager_only=True, pass_through=True)
        if not isinstance(self._data, nw.DataFrame) or 0 in self._data.shape:
            X = self._data = _as_array(X, estimator)
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        self._keys = getattr(self._data, "columns", [])
        self.n_rows, n_columns = self._data.shape
        self.names: list[str] = list(self._keys)
        if not (self.names and all(isinstance(key, str) for key in self.names)):
            self.names = [f"x{i}" for i in range(n_columns)]

    def labels(self, position: int) -> Labels:
        """Return a column as group labels."""
        source = f"The group column '{self.names[position]}'"
        return read_labels(self._column(position), source)

    def numbers(self, positions: Sequence[int]) -> Floats:
        """Return a finite copy of some columns, shape ``(n_rows, len(positions))``."""
        data = self._data
        values = np.empty((self.n_rows, len(positions)), order="F")
        if isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
            for rows in row_chunks(*values.shape):
                values[rows] = data[rows, list(positions)]
        else:
            for column, position in enumerate(positions):
                values[:, column] = self._as_numbers(position)
        finite = np.isfinite(values)
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            found = "NaN" if np.isnan(values[row, column]) else "infinity"
            raise ValueError(
                f"Column '{self.names[positions[column]]}' of X contains {found}, "
                f"first in row {row}. Drop such rows or impute the values."
            )
        return values

    def _column(self, position: int) -> Any:
        if isinstance(self._data, np.ndarray):
            return self._data[:, position]
        return self._data.get_column(self._keys[position])

    def _as_numbers(self, position: int) -> Floats:
        column = self._column(position)
        if isinstance(column, nw.Series):
            if column.dtype in _NOT_NUMBERS:
                raise self._not_numbers(position, f"it has type {column.dtype}")
            column = column.to_numpy()
        if column.dtype.kind in "cMm":
            raise self._not_numbers(position, f"it has type {column.dtype}")
        try:
            return column.astype(np.float64)
        except ValueError as error:
            raise self._not_numbers(position, str(error)) from None
        except TypeError as error:
            if any(map(is_missing, column)):
                return np.where([is_missing(value) for value in column], np.nan, 0.0)
            raise _NotANumberError(
                *self._not_numbers(position, str(error)).args
            ) from None

    def _not_numbers(self, position: int, reason: str) -> ValueError:
        return ValueError(
            f"Column '{self.names[position]}' of X is not numeric ({reason}). Encode "
            "it, for example with OneHotEncoder, or name it as group_column if it "
            "holds the groups."
        )


class _NotANumberError(ValueError, TypeError):
    """Bad input, which scikit-learn's checks expect as a TypeError."""


def _as_array(X: Any, estimator: BaseEstimator) -> np.ndarray:
    if sparse.issparse(X):
        X = X.toarray()
    elif isinstance(X, list | tuple):
        X = np.array(X, dtype=object)
    return check_array(
        X, dtype=None, ensure_all_finite=False, estimator=estimator, input_name="X"
    )
