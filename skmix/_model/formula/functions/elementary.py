"""Functions of one row's numbers, and the making of constants."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from skmix._model.formula.calling import Context
from skmix._model.formula.functions.factors import rank_levels, spelled
from skmix._model.formula.functions.operators import whole_if_exact
from skmix._model.formula.values import (
    Basis,
    Categorical,
    Exact,
    Number,
    Numbers,
    Points,
    WrongKindError,
    describe,
    read_numbers,
)
from skmix._utils.messages import listing
from skmix._utils.typing import Floats


def real(function: Callable[[Floats], Floats]) -> Callable[..., Floats]:
    """Return a function of one argument, which is read as floats."""

    def apply(x: Numbers) -> Floats:
        return function(x)

    return apply


def exact(function: Callable[[Any], Any]) -> Callable[..., Any]:
    """Return a function of one argument, under which whole numbers stay whole."""

    def apply(x: Exact) -> Any:
        return function(x)

    return apply


def rounding(function: Callable[[Floats], Floats]) -> Callable[..., Any]:
    """Return a function that gives whole numbers."""
    return exact(lambda x: x if x.dtype.kind == "i" else whole_if_exact(function(x)))


def extreme(function: np.ufunc) -> Callable[..., Any]:
    """Return the least or the greatest of several values in each row."""

    def apply(x: Exact, *others: Exact) -> Any:
        if len({each.shape for each in (x, *others)} - {()}) > 1:
            raise ValueError("its arguments have different sizes")
        return reduce(function, others, x)

    return apply


def identity(x: Any) -> Any:
    """Return the argument."""
    return x


def logarithm(x: Numbers, base: Numbers | None = None) -> Floats:
    """Return the logarithm, by default the natural one."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def angle(y: Numbers, x: Numbers) -> Floats:
    """Return the angle of the point (x, y)."""
    return np.arctan2(y, x)


def round_to(x: Exact, digits: Number = 0, *, ndigits: Number = 0) -> Any:
    """Round to some decimals as R does: to the nearer float, or else the even digit."""
    places = int(np.clip(digits or ndigits, -300, 300))
    if x.dtype.kind == "i" or not places:
        return np.round(x, places)
    unit = 10.0**places
    below, above = np.floor(x * unit), np.ceil(x * unit)
    down, up = x - below / unit, above / unit - x
    nearest = np.where((down < up) | ((down == up) & (below % 2 == 0)), below, above)
    return np.where(np.isfinite(nearest), nearest / unit, x)


def as_numeric(context: Context, x: Any) -> Any:
    """Return numbers. As in R, text is read, and categories are numbered from 1."""
    if not isinstance(x, Categorical):
        try:
            return read_numbers(x)
        except WrongKindError:
            raise ValueError(
                f"as.numeric() cannot take {describe(x)}. Turn dates into elapsed "
                "time, as .dt.days does"
            ) from None
    if not x.is_text:
        return rank_levels(context, x, context.recall("levels", x.labels)) + 1.0
    try:
        return np.where(_used(context, x), x.labels, 0).astype(np.float64)[x.codes]
    except (TypeError, ValueError):
        raise ValueError(
            f"the text {listing(x.labels)} is not all numbers. To number the levels, "
            "write as.numeric(factor(x))"
        ) from None


def as_integer(context: Context, x: Any) -> Any:
    """Return `as_numeric` without its fractions."""
    return whole_if_exact(np.trunc(as_numeric(context, x)))


def as_vector(x: Any) -> Any:
    """Return one column without its attributes: a factor's labels, or plain numbers."""
    if isinstance(x, Basis) or getattr(x, "ndim", 0) == 2:
        if (x := read_numbers(x)).shape[1] != 1:
            raise ValueError("several columns do not make one. Pick one with [, 1]")
        return x[:, 0]
    return spelled(x) if isinstance(x, Categorical) else x


def pick_columns(x: Numbers, j: Points) -> Floats:
    """Return R's x[, j], which counts from 1."""
    x = x.reshape(len(x) if x.ndim else 1, -1)
    if not (len(j) and np.isin(j, np.arange(x.shape[1]) + 1).all()):
        raise ValueError(f"its columns are numbered from 1 to {x.shape[1]}")
    return x[:, j.astype(int).squeeze() - 1]


def concatenate(*values: Any) -> Any:
    """Join constants into one list. A lone column stays one."""
    if len(values) == 1 and isinstance(
        x := values[0], np.ndarray | Categorical | Basis
    ):
        return x if isinstance(x, Categorical) else as_vector(x)
    if any(isinstance(value, np.ndarray | Categorical | Basis) for value in values):
        raise ValueError("c() joins constants, not columns")
    lists = (v if isinstance(v, list | tuple) else [v] for v in values)
    return [item for each in lists for item in each]


def bind_columns(first: Any, *others: Any, **named: Any) -> Any:
    """Return columns side by side, or lists as the columns of a constant matrix."""
    values = first, *others, *named.values()
    try:
        matrix = np.column_stack(np.broadcast_arrays(*map(read_numbers, values)))
    except (WrongKindError, ValueError):
        raise ValueError("cbind() needs numbers, of one length") from None
    return matrix.tolist() if isinstance(first, list) else matrix


def _used(context: Context, x: Categorical) -> Any:
    return np.bincount(x.codes, context.weights, len(x.labels)) > 0
