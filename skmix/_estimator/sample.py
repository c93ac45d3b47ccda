"""Rows with their responses, weights and groups: what a likelihood is built on."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_array

from skmix._estimator.columns import Rows, check_length
from skmix._estimator.groups import number_groups
from skmix._estimator.state import record
from skmix._typing import Floats, Ints, Labels, Mask

_MAX_COPIES = 20_000_000


@record("sample")
@dataclass(frozen=True)
class Sample:
    """The rows of positive weight, in the user's units and order."""

    features: Floats  # (n_rows, n_features)
    offset: Floats  # (n_rows,)
    y: Floats  # (n_rows,)
    weights: Floats  # (n_rows,)
    trials: Floats | None  # (n_rows,), for a binomial proportion
    codes: Ints  # (n_rows,), positions in labels
    labels: Labels  # (n_groups,), sorted
    grouped: bool  # False: each row is a group, labelled by its position in X
    variances: Floats | None = None  # (n_rows,), if a Gaussian y's are known

    @classmethod
    def build(cls, rows: Rows, y: Floats, weights: Floats) -> Self:
        """Delete the rows of weight 0 and number the groups of the others."""
        keep = slice(None) if weights.all() else weights > 0
        labels = np.arange(len(y)) if rows.labels is None else rows.labels
        offset = np.zeros(len(y)) if rows.offset is None else rows.offset
        distinct, codes = number_groups(labels[keep])
        return cls(
            features=rows.features[keep],
            offset=offset[keep],
            y=y[keep],
            weights=weights[keep],
            trials=None if rows.trials is None else rows.trials[keep],
            codes=codes,
            labels=distinct,
            grouped=rows.labels is not None,
            variances=None if rows.variances is None else rows.variances[keep],
        )

    @property
    def row_weights(self) -> Floats:
        """The power of each row's density inside its group's integral."""
        return self.weights if self.grouped else np.ones(len(self.y))

    @property
    def group_weights(self) -> Floats:
        """The multiple of each group's log-likelihood."""
        return np.ones(len(self.labels)) if self.grouped else self.weights

    @property
    def totals(self) -> Floats | float:
        """The trials as a family takes them."""
        return 1.0 if self.trials is None else self.trials

    def select(self, rows: Mask | Ints) -> Self:
        """Return some of the rows, with the groups that they leave."""
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return replace(
            self,
            features=self.features[rows],
            offset=self.offset[rows],
            y=self.y[rows],
            weights=self.weights[rows],
            trials=None if self.trials is None else self.trials[rows],
            codes=codes,
            labels=self.labels[present],
            variances=None if self.variances is None else self.variances[rows],
        )

    def expanded(self) -> Self:
        """Write out the copies that the weights stand for, so each can be redrawn.

        The last copy of a row keeps any fraction of its weight.
        """
        copies = np.ceil(self.weights)
        if copies.max() == 1:
            return self
        if copies.sum() > _MAX_COPIES:
            raise ValueError(
                f"The bootstrap draws a response for each of the {copies.sum():,.0f} "
                f"rows that sample_weight stands for; the limit is {_MAX_COPIES:,}. "
                "Use method='rvm'."
            )
        rows = np.repeat(np.arange(len(copies)), copies.astype(np.intp))
        weights = np.ones(len(rows))
        weights[np.cumsum(copies, dtype=np.intp) - 1] += self.weights - copies
        sample, own = replace(self.select(rows), weights=weights), np.arange(len(rows))
        return sample if self.grouped else replace(sample, codes=own, labels=own)

    def thinned(self, rng: np.random.Generator) -> Self:
        """Keep each expanded row with the probability of its weight, as a whole row.

        A fraction of a row carries that fraction of a row's information, which a
        whole row's noise under a small weight would not reproduce.
        """
        if self.weights.min() == 1:
            return self
        kept = rng.random(len(self.y)) < self.weights
        if not kept.any():
            raise ValueError("No row is left.")
        return replace(self.select(kept), weights=np.ones(kept.sum()))

    @property
    def replicated(self) -> bool:
        """Whether any group holds more than one observation."""
        return len(self.labels) < len(self.y) or bool(self.row_weights.max() > 1)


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
            f"sample_weight holds frequencies, but row {weights.argmin()} is negative."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; nothing is left to use.")
    return weights
