"""The columns that a learner sees, which may hold text, dates and missing values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from skmix._model.formula.source import Source
from skmix._model.labels import find_labels, holds_times, warn_of_near_misses
from skmix._utils.typing import Floats, Ints, Labels, Mask

# More bins than these rows for each would only slow the search for a split.
_ROWS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 32, 64, 256


class Table(NamedTuple):
    """Some rows' features, each in two forms of shape (n_features, n_rows)."""

    bins: np.ndarray  # of bytes
    numbers: Floats  # standardised, and 0 for text or a missing value

    def take(self, rows: Ints) -> "Table":
        """Return some of the rows."""
        return Table(self.bins.take(rows, axis=1), self.numbers.take(rows, axis=1))


@dataclass(frozen=True)
class Features:
    """How to read them. The last bin is for a missing value, or for unknown text."""

    names: list[str]
    kinds: list[str]  # "number", "time" or "text"
    marks: list[Labels]  # the edges between the bins, or the text of each
    scales: Floats  # (4, n_features, 1): the lowest, highest, mean and SD
    n_bins: int

    @classmethod
    def learn(cls, source: Source, names: list[str]) -> Self:
        """Cut each column into bins of about equal weight."""
        weights, marks, scales = source.weights, [], np.zeros((4, len(names), 1))
        wanted = 8 * int(weights.sum() // (8 * _ROWS_PER_BIN))
        n_bins = min(max(wanted, _FEWEST_BINS), _MOST_BINS)
        kinds, scales[3] = [_kind(source, name) for name in names], 1
        for k, (name, kind) in enumerate(zip(names, kinds, strict=True)):
            if kind == "text":
                present = source.without(source.lacking(name))
                marks.append(_commonest(present, name, n_bins - 1))
                continue
            x = _numbers(source, name, kind)
            finite = np.isfinite(x)
            values, codes = np.unique(x[finite], return_inverse=True)
            shares = np.bincount(codes, weights[finite]) / weights[finite].sum()
            marks.append(_edges(values, shares, n_bins - 1))
            if len(values) > 1:
                scales[:, k, 0] = _scale(values, shares)
        return cls(names, kinds, marks, scales, n_bins)

    @cached_property
    def is_text(self) -> Mask:
        """Which features have bins without an order."""
        return np.array([kind == "text" for kind in self.kinds], dtype=bool)

    def numbers(self, source: Source, k: int) -> Floats:
        """Return a feature that is not text, with NaN where it is missing."""
        return _numbers(source, self.names[k], self.kinds[k])

    def read(self, source: Source) -> Table:
        """Return the features of any rows."""
        numbers = np.full((len(self.names), source.n_rows), np.nan)
        bins = np.empty(numbers.shape, dtype=np.uint8)
        for k, name in enumerate(self.names):
            if self.kinds[k] == "text":
                bins[k] = _text_bins(source, name, self.marks[k]) % self.n_bins
            else:
                numbers[k] = self.numbers(source, k)
                bins[k] = self.marks[k].searchsorted(numbers[k])
        lacking, (low, high, mean, sd) = np.isnan(numbers), self.scales
        bins[lacking & ~self.is_text[:, None]] = self.n_bins - 1
        np.clip(numbers, low, high, out=numbers)
        numbers -= mean
        numbers /= sd
        numbers[lacking] = 0
        return Table(bins, numbers)


def _kind(source: Source, name: str) -> str:
    if source.is_categorical(name):
        return "text"
    column = source.column(name)[np.flatnonzero(~source.lacking(name))[:1]]
    return "time" if holds_times(np.asarray(column)) else "number"


def _numbers(source: Source, name: str, kind: str) -> Floats:
    """Return a column as floats, with NaN where it is missing."""
    if kind == "number":
        return source.floats(name)
    import pandas as pd

    times: Any = pd.Series(np.asarray(source.column(name))).infer_objects()
    if times.isna().all():
        return np.full(len(times), np.nan)
    if not holds_times(times.to_numpy()):
        raise ValueError(f"Column '{name}' of X held dates or durations at fit.")
    if times.dtype.kind != "m":
        times = pd.to_datetime(times, utc=True) - pd.to_datetime(0, unit="s", utc=True)
    return np.asarray(times.dt.total_seconds(), dtype=float)


def _edges(values: Floats, shares: Floats, n_bins: int) -> Floats:
    """Return midpoints between sorted values, which leave equal shares between them."""
    below = np.arange(len(values) - 1)
    if len(values) > n_bins:
        # The nudge keeps rounding from deciding which side of an edge a value is on.
        levels = np.arange(1, n_bins) / n_bins - 1e-9
        below = np.unique(np.searchsorted(np.cumsum(shares), levels).clip(0, below[-1]))
    return values[below] / 2 + values[below + 1] / 2


def _scale(values: Floats, shares: Floats) -> tuple[float, ...]:
    """Return limits that cut off wild values, and the mean and SD within them."""
    low, high = values[np.searchsorted(np.cumsum(shares), [0.01 - 1e-9, 0.99 - 1e-9])]
    reach = (high - low) / 2 or np.inf
    values = np.clip(values, low - reach, high + reach)
    mean, span = shares @ values, values[-1] - values[0]
    sd = span * np.sqrt(shares @ ((values - mean) / span) ** 2)
    return values[0], values[-1], float(mean), sd


def _commonest(source: Source, name: str, count: int) -> Labels:
    if not source.n_rows:
        return np.zeros(0, dtype=object)
    labels, codes = source.groups(name)
    order = np.argsort(-np.bincount(codes, source.weights), kind="stable")
    return labels[np.sort(order[:count])]


def _text_bins(source: Source, name: str, known: Labels) -> Ints:
    bins, lacking = np.full(source.n_rows, -1), source.lacking(name)
    if len(known) and not lacking.all():
        labels, codes = source.without(lacking).groups(name)
        positions = find_labels(labels, known)
        if positions.max() < 0:
            warn_of_near_misses(labels, positions, known, "level")
        bins[~lacking] = positions[codes]
    return bins
