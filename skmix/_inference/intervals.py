"""The record that every interval method returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from skmix._utils.arguments import locate
from skmix._utils.messages import listing, warn
from skmix._utils.public import public
from skmix._utils.summary import aligned, wrapped
from skmix._utils.typing import Floats
from skmix.exceptions import IntervalWarning


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConfidenceIntervals:
    """Confidence intervals for k quantities, with a status for each end.

    ``np.asarray(ci)`` has shape ``(k, 2)``, and ``ci[name]`` or ``ci[position]``
    is the pair ``(lower, upper)``.

    Attributes
    ----------
    names : list of str
        The quantities.
    estimate, lower, upper : ndarray of shape (k,)
        Their estimates and the ends of their intervals.
    status : ndarray of str, shape (k, 2)
        What each end is:

        - ``"found"``: an ordinary, finite end.
        - ``"bound"``: the edge of the parameter space, such as a variance of 0.
        - ``"unbounded"``: infinite; the data do not limit this side.
        - ``"jump"``: at a discontinuity of the likelihood.
        - ``"failed"``: NaN, announced by an ``IntervalWarning``.
    points : ndarray of shape (k, 2, n_params)
        All parameters at each end; NaN where the end failed.
    alpha : float
        One minus the confidence level.
    method : str
        The method that found the ends.
    n_failed : int
        The bootstrap refits that failed and were left out; 0 for other methods.
    note : str
        What is printed under the table, such as that some intervals are too short.

    Examples
    --------
    >>> from skmix import AGHQLogisticMixedModel
    >>> from skmix.datasets import load_toenail
    >>> X, y = load_toenail(return_X_y=True, as_frame=True)
    >>> model = AGHQLogisticMixedModel(group_column="patient").fit(X, y)
    >>> ci = model.conf_int(method="wald")
    >>> [round(end, 2) for end in ci["month"]]
    [-0.48, -0.3]
    """

    names: list[str]
    estimate: Floats
    lower: Floats
    upper: Floats
    status: NDArray[np.str_]
    points: Floats
    alpha: float
    method: str
    n_failed: int = 0
    note: str = ""

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, key: str | int) -> tuple[float, float]:
        try:
            position = locate(key, self.names, "The key")
        except ValueError as error:
            kind = KeyError if isinstance(key, str) else IndexError
            raise kind(*error.args) from None
        return float(self.lower[position]), float(self.upper[position])

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        if copy is False:
            raise ValueError("The ends cannot be viewed as one array without a copy.")
        return np.asarray(np.column_stack([self.lower, self.upper]), dtype=dtype)

    def __repr__(self) -> str:
        title = f"{100 * (1 - self.alpha):g}% {self.method}"
        columns = self._columns()
        rows = [
            [name, *(v if isinstance(v, str) else f"{v:.5g}" for v in values)]
            for name, *values in zip(self.names, *columns.values(), strict=True)
        ]
        table = aligned([[title, *columns], *rows])
        return f"{table}\n\n{wrapped(self.note)}" if self.note else table

    def to_frame(self) -> Any:
        """Return the intervals as a pandas DataFrame, indexed by name.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``lower``, ``upper``, ``lower_status`` and
            ``upper_status``.
        """
        import pandas as pd

        return pd.DataFrame(self._columns(), index=self.names)

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            "estimate": self.estimate,
            "lower": self.lower,
            "upper": self.upper,
            "lower_status": self.status[:, 0],
            "upper_status": self.status[:, 1],
        }


def combine(parts: list[ConfidenceIntervals], order: list[int]) -> ConfidenceIntervals:
    """Join some intervals end to end, and take their rows in a given order."""
    names = [name for part in parts for name in part.names]
    arrays: dict[str, Any] = {
        field: np.concatenate([getattr(part, field) for part in parts])[order]
        for field in ("estimate", "lower", "upper", "status", "points")
    }
    return replace(parts[0], names=[names[row] for row in order], **arrays)


def warn_of_failures(intervals: ConfidenceIntervals, reason: str) -> None:
    """Name the quantities with a failed end, if there are any."""
    failed = np.flatnonzero((intervals.status == "failed").any(axis=1))
    if len(failed):
        names = listing(intervals.names[position] for position in failed)
        warn(f"The interval has a NaN end for {names}. {reason}", IntervalWarning)
