"""The rows of a model in the user's units: all that an engine is given."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skmix._model.columns import Columns
from skmix._model.labels import Groups
from skmix._model.moments import Moments
from skmix._utils.shards import InMemory, Shards
from skmix._utils.typing import Floats, Ints, Labels, Mask
from skmix.families import Family
from skmix.families._distribution import Distribution

_MAX_COPIES = 20_000_000


@dataclass(frozen=True)
class RandomTerm:
    """The effects of one grouping factor, or of the columns of a matrix Z."""

    factor: str | None  # the name of its column, if it has one
    labels: Labels  # (n_groups,), sorted
    codes: Ints  # (n_rows,), positions in labels
    grouped: bool  # False: each row is a group, labelled by its position in X
    intercept: bool
    slopes: Floats  # (n_rows, n_slopes)
    blocks: tuple[int, ...]  # the sizes of the runs of effects that may be correlated
    matrix: Any = None  # Z, dense or sparse, in place of the groups
    structures: tuple[str, ...] = ()  # each block's, unless all are unstructured

    def select(self, rows: Mask | Ints) -> Self:
        """Return some of the rows, dropping the groups that become empty."""
        labels, codes = Groups(self.labels, self.codes[rows]).present()
        matrix = None if self.matrix is None else self.matrix[rows]
        slopes = self.slopes[rows]
        return replace(self, labels=labels, codes=codes, slopes=slopes, matrix=matrix)

    def times(self, root: Floats) -> Floats:
        """Return ``[1, slopes] @ root``, with the 1 only for a random intercept."""
        return affine(self.slopes, root, self.intercept)


@dataclass(frozen=True)
class Design:
    """Rows of positive weight, in the user's order. They share no memory with X."""

    columns: Columns  # the names of the fixed terms, and how other rows are read
    family: Family
    y: Floats
    features: Floats  # (n_rows, n_features), without the intercept
    terms: tuple[RandomTerm, ...]
    offset: Floats
    weights: Floats  # frequencies
    trials: Floats | None = None  # the denominators of a proportion
    variances: Floats | None = None  # of Gaussian rows, known or up to a multiple
    residual_root: Floats | None = None  # the Cholesky factor, if those are correlated
    # If the rows are on a cluster, the arrays above are empty, and the term has all the
    # labels. The moments are those of y, the trials, the offset, the features and the
    # slopes. Anything else is computed from the shards.
    remote: "Shards[Design] | None" = None
    moments: Moments | None = None
    group_order: Ints | None = None  # where each label stands among the shards' groups
    kept: Mask | None = None  # which rows of X these are, if a formula left some out

    def __sizeof__(self) -> int:
        return self.features.nbytes + 8 * len(self.row_arrays()) * len(self.y)

    @cached_property
    def distribution(self) -> Distribution:
        """What is known of the family."""
        return Distribution.of(self.family)

    @property
    def shards(self) -> "Shards[Design]":
        """The rows, wherever they are, in parts that hold whole groups."""
        return self.remote or InMemory(self)

    @property
    def total_weight(self) -> float:
        """The number of rows, with their frequencies."""
        return self.moments.total if self.moments else float(self.weights.sum())

    @property
    def feature_columns(self) -> Floats | Moments:
        """The features, or their moments if the rows are elsewhere."""
        return (
            self.moments[3 : 3 + self.features.shape[1]]
            if self.moments
            else self.features
        )

    def slope_columns(self, term: RandomTerm, chosen: slice) -> Floats | Moments:
        """Return some of a term's slopes in the same way."""
        if self.moments:
            return self.moments[3 + self.features.shape[1] :][chosen]
        return term.slopes[:, chosen]

    @property
    def term(self) -> RandomTerm:
        """The random term, for an engine that takes only one."""
        (term,) = self.terms
        return term

    @property
    def row_weights(self) -> Floats:
        """The exponent of each row's density inside its group's integral."""
        return self.weights if self.term.grouped else np.ones(len(self.y))

    @property
    def group_weights(self) -> Floats:
        """The weight of each group's log-likelihood."""
        return np.ones(len(self.term.labels)) if self.term.grouped else self.weights

    @property
    def totals(self) -> Floats | float:
        """The trials, or 1 if there are none."""
        return 1.0 if self.trials is None else self.trials

    @property
    def replicated(self) -> bool:
        """Whether any group holds more than one observation."""
        return len(self.term.labels) < len(self.y) or bool(self.row_weights.max() > 1)

    def each_term(self) -> list[Self]:
        """Return the design with each of its random terms alone."""
        return [replace(self, terms=(term,)) for term in self.terms]

    def row_arrays(self) -> dict[str, Any]:
        """Return the fields that have a value for each row, apart from the terms."""
        names = "y", "features", "offset", "weights", "trials", "variances"
        arrays = {name: getattr(self, name) for name in names}
        return {name: array for name, array in arrays.items() if array is not None}

    def select(self, rows: Mask | Ints) -> Self:
        """Return some of the rows, which must be independent given the effects."""
        chosen = {name: array[rows] for name, array in self.row_arrays().items()}
        return replace(self, terms=tuple(t.select(rows) for t in self.terms), **chosen)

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
        design = self.select(np.repeat(np.arange(len(copies)), copies.astype(np.intp)))
        weights, own = np.ones(len(design.y)), np.arange(len(design.y))
        weights[np.cumsum(copies, dtype=np.intp) - 1] += self.weights - copies
        terms = [
            t if t.grouped else replace(t, codes=own, labels=own) for t in design.terms
        ]
        return replace(design, terms=tuple(terms), weights=weights)

    def thinned(self, rng: np.random.Generator) -> Self:
        """Keep each expanded row with the probability of its weight, as a whole row.

        A row of weight w < 1 carries w times a row's information. Redrawing it and
        keeping the weight w would give the bootstrap too little variance.
        """
        if self.weights.min() == 1:
            return self
        kept = rng.random(len(self.y)) < self.weights
        if not kept.any():
            raise ValueError("No row is left.")
        return replace(self.select(kept), weights=np.ones(kept.sum()))


def affine(columns: Floats, coefficients: Floats, intercept: bool) -> Floats:
    """Multiply some columns, after a column of ones if asked, without copying them."""
    product = columns @ coefficients[int(intercept) :]
    return product + coefficients[0] if intercept else product
