"""The scaled arrays on which a mixture likelihood is built."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skmix._engines.response import Response
from skmix._utils.typing import Floats, Ints


@dataclass(frozen=True)
class Domain:
    """Where support points may lie: an interval, or a finite set within it."""

    low: float = -np.inf
    high: float = np.inf
    points: Floats | None = None

    @classmethod
    def read(cls, support: Any) -> Self:
        """Check an estimator's ``support``."""
        if support is None:
            return cls()
        try:
            values = np.array(support, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if isinstance(support, tuple):
            if values.shape == (2,) and values[0] < values[1]:
                return cls(*values.tolist())
        elif values.ndim == 1 and len(values) and np.isfinite(values).all():
            return cls(float(values.min()), float(values.max()), np.unique(values))
        raise ValueError(
            "support must be None, a tuple (low, high) with low < high, or a list or "
            f"array of the finite points allowed; got {support!r}."
        )

    @property
    def free(self) -> bool:
        """Whether the support points may lie anywhere on the real line."""
        return self.low == -np.inf and self.high == np.inf

    def nearest(self, theta: Floats) -> Floats:
        """Return the allowed point nearest to each value."""
        theta = np.clip(theta, self.low, self.high)
        if self.points is None:
            return theta
        halfway = (self.points[:-1] + self.points[1:]) / 2
        return self.points[np.searchsorted(halfway, theta)]


@dataclass(frozen=True)
class MixtureArrays:
    """Rows sorted by group, with the predictor ``offset + β @ fixed + θ``."""

    response: Response
    domain: Domain
    fixed: Floats  # (p, n_rows)
    offset: Floats  # (n_rows,)
    y: Floats  # (n_rows,)
    trials: Any  # (n_rows,), or 1; for a Gaussian y, any known variances
    weights: Floats  # (n_rows,), the weight of each row's log density
    codes: Ints  # (n_rows,), ascending; no group is empty
    counts: Floats  # (k,), the weight of each group's log-likelihood

    @cached_property
    def total(self) -> float:
        """The weighted number of groups, K."""
        return float(self.counts.sum())

    @cached_property
    def starts(self) -> Ints:
        """Each group's first row."""
        return np.flatnonzero(np.diff(self.codes, prepend=-1))

    @cached_property
    def sizes(self) -> Floats:
        """Each group's weighted number of rows."""
        return self.sum(self.weights)

    @cached_property
    def separation_signs(self) -> Floats:
        """Per group, ±1 if its probability tends to 1 as θ goes to ±inf, or else 0."""
        rows = self.response.distribution.separation_signs(self.y, self.trials)
        return np.trunc(self.sum(rows) / self.sum(np.ones(len(rows))))

    @cached_property
    def cache(self) -> dict[str, Any]:
        """Storage for a family's sums that do not depend on the parameters."""
        return {}

    def sum(self, values: Floats) -> Floats:
        """Add up each group's rows along the last axis."""
        if len(self.counts) == len(self.y):
            return values
        return np.add.reduceat(values, self.starts, axis=-1)

    def select(self, groups: np.ndarray) -> Self:
        """Return the arrays of the groups that a mask selects."""
        rows = groups[self.codes]
        return type(self)(
            self.response,
            self.domain,
            self.fixed[:, rows],
            self.offset[rows],
            self.y[rows],
            self.trials[rows] if np.ndim(self.trials) else self.trials,
            self.weights[rows],
            (np.cumsum(groups) - 1)[self.codes[rows]],
            self.counts[groups],
        )
