"""Whether a Dask collection has the same order of rows each time it is computed.

A shuffle through the disk or between workers, as in a merge or a sort, gathers rows in
the order in which they happen to arrive. Two columns of its result then match row by
row only if they come from one run of it. Dask has no public way to ask for such
shuffles, so they are known by the name of the task that waits for all the rows. Nor has
it one to ask for the frames that a frame was made from, so those are read from its
expression. No other module relies on either.
"""

import warnings
from typing import Any

import numpy as np

_BARRIERS = ("barrier", "shuffle-barrier")

CURE = (
    "Call rows = rows.persist() on the whole frame to fix its order, and take X and "
    "everything else from that."
)


def count_shuffles(values: Any) -> int:
    """Count the shuffles behind anything, that leave the order of rows to chance."""
    if not hasattr(values, "__dask_graph__"):
        return 0
    from dask.utils import key_split

    return sum(key_split(key) in _BARRIERS for key in values.__dask_graph__() or ())


def unpaired(name: str) -> ValueError:
    """Return the error for an argument that may not be in the order of X."""
    return ValueError(
        f"The rows of {name} cannot be paired with those of X. After a shuffle, merge "
        "or sort, Dask gives rows in another order each time it computes them. "
        f"{CURE} Or pass X and {name} as a Dask frame and a Dask series, both from the "
        "same shuffled frame."
    )


def require_fixed_order(arguments: dict[str, Any]) -> None:
    """Refuse any argument that is shuffled, and will be computed apart from X."""
    for name, values in arguments.items():
        if count_shuffles(values):
            raise unpaired(name)


def series_behind(values: Any, X: Any) -> Any:
    """Turn a shuffled ``rows.y.values`` into ``rows.y``, if X comes from ``rows`` too.

    The array has a shuffle of its own, but the series can share that of X. Dask names
    an array after all that went into it, so equal names mean the same computation.
    Anything else is returned as it is.
    """
    if not (hasattr(values, "chunks") and count_shuffles(values)):
        return values
    n_shuffles = count_shuffles(X)
    for step in X.expr.walk():
        rows = type(X)(step)
        if step.ndim == 2 and count_shuffles(rows) == n_shuffles:
            for name, dtype in rows.dtypes.items():
                # Any type of pandas' own, such as text, becomes one of NumPy's.
                possible = dtype == values.dtype or not isinstance(dtype, np.dtype)
                if possible and _array_name(rows[name]) == values.name:
                    return rows[name]
    return values


def _array_name(series: Any) -> str:
    with warnings.catch_warnings(action="ignore"):  # of a conversion that never runs
        return str(series.values.name)
