"""What a likelihood-ratio test must know of a fit, without its rows.

A column is known by a few weighted moments, its *mark*, which neither the order of
the rows nor writing weights out as copies can change. Marks can tie, so a
`Fingerprint` confirms what they suggest.
"""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np

from skmix._estimator.fingerprint import Fingerprint
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling
from skmix._estimator.state import record
from skmix._linalg import row_chunks
from skmix._typing import Floats


@record("terms")
@dataclass(frozen=True)
class Terms:
    """The data and the terms of a model."""

    family: str
    response: Floats  # the total weight, and the marks of y and the trials
    fixed: Floats  # (p, 3): the marks of the columns that were kept
    offset: Floats  # (3,)
    rank: int  # the free coefficients
    grouping: Floats  # marks of the groups, or of another random design
    effects: Floats  # (d, 3): the marks of the columns with random coefficients
    n_covariances: int = 0
    criterion: str = "ml"  # or "reml", or "penalised"
    setting: str = ""  # anything else that both models must share
    # Of the fixed columns, the offset and the effects. Some saved models have none.
    fingerprint: Fingerprint | None = None

    @classmethod
    def build(
        cls, sample: Sample, fixed: Scaling, effects: Floats, **others: Any
    ) -> Self:
        """Mark a sample, given its fixed effects and the columns of its random ones."""
        trials = np.broadcast_to(sample.totals, len(sample.y))
        known = marks(sample, np.column_stack([sample.y, trials, sample.offset]))
        columns = marks(sample, sample.features)
        if fixed.intercept:
            columns = np.vstack([[1, 0, 0], columns])
        sums = [
            np.bincount(sample.codes, sample.row_weights * values) ** 2
            for values in (1, sample.y)
        ]
        defaults = {
            "response": np.r_[sample.weights.sum(), known[:2].ravel()],
            "fixed": columns[~fixed.aliased],
            "offset": known[2],
            "rank": fixed.transform.shape[1],
            "grouping": np.array(sums) @ sample.group_weights,
            "effects": marks(sample, effects),
            "fingerprint": Fingerprint.of(
                sample, [*kept_columns(sample, fixed), sample.offset, *effects.T]
            ),
        }
        return cls(**defaults | others)


def marks(sample: Sample, columns: Floats) -> Floats:
    """Return each column's mean, its SD, and its covariance with y over y's SD."""
    shares = sample.weights / sample.weights.sum()
    y = sample.y - shares @ sample.y
    y *= shares / (np.sqrt(shares @ y**2) or 1)
    means, sums = shares @ columns, np.zeros((2, columns.shape[1]))
    for rows in row_chunks(*columns.shape):
        centered = columns[rows] - means
        sums += shares[rows] @ centered**2, y[rows] @ centered
    return np.column_stack([means, np.sqrt(sums[0]), sums[1]])


def same(first: Floats, second: Floats) -> bool:
    """Tell whether two marks agree up to rounding."""
    if first.shape != second.shape:
        return False
    return bool(np.all(np.abs(first - second) <= 1e-10 * np.abs(first).max(initial=0)))


def kept_columns(sample: Sample, fixed: Scaling) -> list[Floats]:
    """Return the intercept and the features, without those that were dropped."""
    columns = [np.ones(len(sample.y))] * fixed.intercept + [*sample.features.T]
    return list(compress(columns, ~fixed.aliased))


def match(
    small: Terms, large: Terms, *, fixed: bool, random: bool = False
) -> list[int] | None:
    """Find the smaller model's columns among the larger's; None if one is missing.

    The columns are the ``fixed`` ones with the offset, and the ``random`` ones with
    the groups. The result has their positions in the larger model's fingerprint.
    """
    wanted, candidates, start = [], [], (0, 0)
    for role, chosen in (("fixed", fixed), ("offset", fixed), ("effects", random)):
        some, others = (np.atleast_2d(getattr(terms, role)) for terms in (small, large))
        for j, mark in enumerate(some if chosen else []):
            wanted.append(start[0] + j)
            candidates.append(
                [start[1] + k for k, other in enumerate(others) if same(mark, other)]
            )
        start = start[0] + len(some), start[1] + len(others)
    ours, theirs = small.fingerprint, large.fingerprint
    matches: list[list[int]] = [[]]
    for count, options in enumerate(candidates, start=1):
        matches = [[*found, k] for found in matches for k in options if k not in found]
        if ours is None or theirs is None:
            del matches[1:]
        else:
            agrees = partial(ours.agrees, wanted[:count], theirs, by_group=random)
            matches = list(filter(agrees, matches))
    return next(iter(matches), None)
