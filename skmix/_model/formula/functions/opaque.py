"""Python that the table does not cover: NumPy's functions, methods, and indexing.

Such code sees a column as a pandas series. Nothing is ever compiled, so nothing in a
column's name or data can run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmix._model.formula.calling import MISSING, Gaps
from skmix._model.formula.source import holds_levels
from skmix._model.formula.values import Basis, Categorical, is_series
from skmix._model.labels import holds_times, read_groups, read_levels


class ConstantArray(list):
    """An array from opaque code without a value for each row. NumPy's rules apply."""


def to_python(value: Any, gaps: Gaps = 0, *, exact: bool = True) -> Any:
    """Return a value as opaque code sees it; unless ``exact``, integers are floats."""
    import pandas as pd

    if isinstance(value, Categorical):
        if value.is_text:
            return pd.Series(value.labels[value.codes], dtype=object)
        return pd.Series(pd.Categorical.from_codes(value.codes, value.labels, True))
    if isinstance(value, ConstantArray):
        return np.array(value)
    if isinstance(value, Basis):
        return value.matrix.view(_Columns).named(value.keys)
    if type(value) is not np.ndarray or value.ndim != 1:
        return value
    if np.any(missing := gaps & MISSING):
        return pd.Series(np.where(missing, np.nan, value))
    as_float = not exact and value.dtype.kind in "iuO"
    return pd.Series(value.astype(np.float64) if as_float else value, copy=True)


def from_python(value: Any, n_rows: int | None) -> Any:
    """Invert `to_python`. ``n_rows`` is None for code that reads no column."""
    if not getattr(value, "shape", ()):
        is_number = (
            isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "Mm"
        )
        return value.item() if is_number else value
    array = np.asarray(value)
    if array.shape[:1] != (n_rows,):
        return value if is_series(value) else ConstantArray(array.tolist())
    if array.ndim == 1 and holds_times(array):
        return value if is_series(value) else to_python(array)
    declared = getattr(getattr(value, "dtype", None), "name", "") == "category"
    if declared or (array.ndim == 1 and holds_levels(array, "it")):
        groups = read_levels(value, read_groups(value, "it"))
        return Categorical(*groups, is_text=not declared)
    return np.array(array.tolist()) if array.dtype.kind == "O" else array


def run(operation: Callable[..., Any], /, *values: Any, **keywords: Any) -> Any:
    """Apply one of Python's operations, and report whatever it raises."""
    try:
        return operation(*values, **keywords)
    except Warning:  # one that the user has turned into an error
        raise
    except Exception as error:
        raise ValueError(f"{type(error).__name__}: {error}") from error


def call(function: Any, /, *values: Any, **keywords: Any) -> Any:
    """Call a function or a method."""
    # NumPy would write the result into a further argument.
    if isinstance(function, np.ufunc) and len(values) != function.nin:
        wanted = f"{function.nin} argument{'s' * (function.nin > 1)}"
        raise ValueError(f"np.{function.__name__}() takes {wanted}")
    return run(function, *values, **keywords)


def attribute(owner: Any, name: str) -> Any:
    """Return an attribute, or a method."""
    return run(getattr, owner, name)


def index(owner: Any, *indices: Any) -> Any:
    """Return an item, a slice, or a column of a basis by its number."""
    key = indices[0] if len(indices) == 1 else indices
    if isinstance(owner, _Columns) and isinstance(key, int) and key in owner.keys:
        key = slice(None), owner.keys.index(key)
    return run(lambda: owner[key])


def lag(x: Any, k: int = 1) -> Any:
    """Return the values of k rows earlier."""
    return run(lambda: x.shift(k))


class _Columns(np.ndarray):
    """The matrix of a `Basis`, with its keys."""

    keys: Any = ()

    def named(self, keys: Any) -> "_Columns":
        self.keys = keys
        return self
