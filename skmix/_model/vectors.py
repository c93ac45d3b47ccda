"""Reading the vectors that go with the rows: the response, and the weights."""

from collections.abc import Sized
from typing import Any

import numpy as np
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_array, column_or_1d

from skmix._model.labels import holds_times, is_missing
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Ints, Labels


def read_vector(y: Any, n_rows: int, name: str = "y") -> Labels:
    """Return y as a vector with one value a row."""
    if y is None:
        raise ValueError("skmix requires y to be passed, but the target y is None.")
    if isinstance(y, list | tuple) and any(isinstance(value, str) for value in y):
        # NumPy would write a NaN among strings as "nan".
        y = np.array(y, dtype=object)
    values = np.asarray(y)
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        values = column_or_1d(values, warn=True)
    check_length(values, n_rows, name)
    return values


def read_target(
    y: Any, n_rows: int, name: str = "y", rows: Ints | slice = slice(None)
) -> Labels:
    """Return some rows of that vector, of which none may be missing."""
    values = read_vector(y, n_rows, name)[rows]
    if values.dtype.kind == "O":
        missing = np.fromiter(map(is_missing, values), bool, len(values))
    else:
        missing = ~np.isfinite(values if values.dtype.kind in "fMm" else [0])
    if np.any(missing):
        raise ValueError(
            f"Input {name} contains NaN, None or "
            f"infinity{' (NaT)' * holds_times(values)}, first in row "
            f"{np.arange(n_rows)[rows][np.argmax(missing)]}. Drop such rows."
        )
    return values


def read_numbers(
    y: Any, n_rows: int, name: str = "y", rows: Ints | slice = slice(None)
) -> Floats:
    """Return a copy of some rows of a numeric response."""
    values = read_target(y, n_rows, name, rows)
    if holds_times(values):
        raise ValueError(
            f"{name} holds dates or durations, which have no unit as numbers. Choose "
            f"one, as in {name} / np.timedelta64(1, 's')."
        )
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None


def find_classes(y: Labels, *, many: bool = False) -> Labels:
    """Return the sorted classes of a response, which has two unless ``many``."""
    try:
        classes = np.unique(y)
    except TypeError:
        raise ValueError("y mixes strings and numbers; use one type.") from None
    if classes.dtype.kind == "O" and not isinstance(classes[0], str):
        if len(classes) != 2:
            raise ValueError(
                "Unknown label type for y: give it two classes"
                + ", or hold more as text or as an array of integers" * many
                + "."
            )
        classes = np.array(classes.tolist())
    if len(classes) == 2 and classes.dtype.kind in "biu":
        return classes
    kind = type_of_target(classes[:20], input_name="y")
    advice = (
        "For counts of successes, give a row of ones and a row of zeros, with the "
        "counts as sample_weight."
    )
    if kind == "continuous":
        raise ValueError(
            f"Unknown label type: continuous. y must hold classes. {advice}"
        )
    if len(classes) > 2 and not many:
        raise ValueError(
            f"Only binary classification is supported. y holds {len(classes)} classes: "
            f"{listing(classes)}. {advice}"
        )
    if len(classes) < 2:
        raise ValueError(
            f"y holds only one class, '{classes[0]}', among the rows of positive "
            "weight. A fit needs rows of both outcomes."
        )
    return classes


def encode_classes(y: Labels, classes: Labels, weights: Floats) -> Floats:
    """Return the position of each row's class."""
    positions = np.zeros(len(y))
    for k, label in enumerate(classes[1:], start=1):
        positions[y == label] = k
    unknown = (positions == 0) & (y != classes[0]) & (weights > 0)
    if unknown.any():
        raise ValueError(
            f"y holds '{y[unknown][0]}', which is not one of the classes seen at fit: "
            f"{listing(classes)}."
        )
    return positions


def read_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return a checked copy of the frequency weights."""
    if sample_weight is None:
        return np.ones(n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        sample_weight,
        ensure_2d=False,
        dtype=np.float64,
        copy=True,
        input_name="sample_weight",
    )
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must be 1D; got shape {weights.shape}.")
    check_length(weights, n_rows, "sample_weight")
    if weights.min() < 0:
        raise ValueError(
            "sample_weight holds frequencies, which must be >= 0, but row "
            f"{weights.argmin()} is negative."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; nothing is left to use.")
    return weights


def check_length(values: Sized, n_rows: int, name: str) -> None:
    """Require one value for each row of X."""
    if len(values) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows but {name} "
            f"has {len(values)}. Give one value for each row."
        )
