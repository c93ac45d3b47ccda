"""Which rows of X a formula uses.

A row of weight 0, or of 0 trials, is never looked at. One that lacks a value is left
out on request, and before anything is learned, so the fit is that of the other rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skmix._model import vectors
from skmix._model.formula.columns import counts_successes
from skmix._model.formula.expressions import Expression
from skmix._model.formula.source import Source
from skmix._model.formula.values import WrongKindError, read_numbers
from skmix._model.frame import Frame
from skmix._model.labels import find_missing
from skmix._model.reading import NO_RESPONSE, Input
from skmix._utils.typing import Mask


class NoRowsError(ValueError):
    """Every row was left out."""

    n_rows = 0  # of X


def choose_rows(
    frame: Frame,
    given: Input,
    needed: Sequence[Expression],
    *,
    response: Expression | None,
    trials: Expression | None,
    drop: bool,
    learning: bool,
) -> tuple[Source, int]:
    """Return the rows to use, and the number that were dropped for a missing value."""
    weights = vectors.read_weights(given.sample_weight, frame.n_rows)
    allows_unlabelled = drop and given.y is NO_RESPONSE
    source = Source(frame, None, weights, allows_unlabelled=allows_unlabelled)
    source = source.without(weights == 0)
    y = _columns_of(given.y, frame.n_rows, response)
    if response is not None and not set(response.columns) <= source.names.keys():
        response = None
    if len(y) == 2 and response is None:
        source = source.without(np.all([each[source.rows] == 0 for each in y], axis=0))
    for counts in (response if counts_successes(response) else None, trials):
        if counts is not None and set(counts.columns) <= source.names.keys():
            source = source.without(_all_zero(counts, source, learning))
            _require_rows(source, frame, "has 0 trials")
    _require_rows(source, frame, "has 0 trials")
    if not drop:
        return source, 0
    lacking = np.zeros(source.n_rows, dtype=bool)
    for expression in filter(None, [*needed, response]):
        lacking |= expression.lacking(source, learning=learning)
    for column in y:
        lacking |= find_missing(column[source.rows])
    source = source.without(lacking)
    _require_rows(source, frame, "lacks a value that the formula uses")
    return source, int(lacking.sum())


def _columns_of(y: Any, n_rows: int, response: Expression | None) -> list[np.ndarray]:
    """Return a given response as one vector, or two for successes and failures."""
    if y is None or y is NO_RESPONSE:
        return []
    both = counts_successes(response) and np.shape(y)[1:] == (2,)
    return [vectors.read_vector(v, n_rows) for v in (np.asarray(y).T if both else [y])]


def _all_zero(counts: Expression, source: Source, learning: bool) -> Mask:
    value, gaps, _ = counts.preview(source, learning=learning)
    try:
        zero = read_numbers(value) == 0
    except WrongKindError:  # which is reported when the counts are read
        zero = np.array(False)
    zero = zero.all(axis=1) if zero.ndim == 2 else zero
    return np.broadcast_to(zero & (gaps == 0), source.n_rows)


def _require_rows(source: Source, frame: Frame, cause: str) -> None:
    if not source.n_rows:
        error = NoRowsError(f"Every row of X {cause}, so nothing is left to use.")
        error.n_rows = frame.n_rows
        raise error
