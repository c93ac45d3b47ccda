"""A formula's variables: expressions that enter a design matrix, with their codings.

Values are numbers of shape (k, n_rows), or for a categorical variable each row's level.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skmix._model.formula.expressions import Expression
from skmix._model.formula.functions.contrasts import treatment
from skmix._model.formula.source import Source, as_decimals
from skmix._model.formula.values import MAX_COLUMNS, Basis, Categorical
from skmix._model.labels import Groups, find_labels, warn_of_near_misses
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Ints, Labels


@dataclass(frozen=True)
class Variable:
    """An expression, and the columns that stand for it."""

    expression: Expression
    levels: Labels | None
    full: list[str]  # the names of its columns, or of an indicator for each level
    # If those columns span the intercept: the contrasts to use when it is present.
    contrasts: Floats | None = None  # (len(full), len(reduced))
    reduced: list[str] | None = None
    logical: bool = False  # a factor of two levels, whose values are the 1 or 0 of true
    shares: Floats | None = None  # of the training rows, for each level

    @classmethod
    def of(cls, expression: Expression, value: Any, source: Source) -> Self:
        """Learn the levels and the coding from its `first_value`."""
        name = expression.name
        if isinstance(value, Categorical):
            return cls._of_levels(expression, value, source.weights)
        if isinstance(value, bool) or (
            np.ndim(value) == 1 and np.asarray(value).dtype == bool
        ):
            full = [f"{name}[False]", f"{name}[True]"]
            return cls(expression, None, full, np.eye(2)[:, 1:], [name], logical=True)
        if not isinstance(value, Basis):
            keys = range(value.shape[1]) if getattr(value, "ndim", 0) == 2 else None
            names = [name] if keys is None else [f"{name}[{key}]" for key in keys]
            return cls(expression, None, names)
        full = [f"{name}[{key}]" for key in value.keys]
        if not value.spans_intercept:
            return cls(expression, None, full)
        return cls(expression, None, full, np.eye(len(full))[:, 1:], full[1:])

    @property
    def name(self) -> str:
        """As the formula has it."""
        return self.expression.name

    @property
    def is_factor(self) -> bool:
        """Whether tests and marginal means treat its values as levels."""
        return self.levels is not None or self.logical

    @property
    def labels(self) -> Labels:
        """The levels of a factor."""
        return np.array([False, True]) if self.levels is None else self.levels

    def codes(self, values: np.ndarray) -> Ints:
        """Return the values of a factor as positions among its levels."""
        return values[0].astype(np.intp) if self.logical else values

    def read(self, source: Source, *, average_unknown: bool = False) -> np.ndarray:
        """Return the values of other rows. A level that the fit did not see is -1."""
        if self.levels is not None:
            return self._match(self.expression.groups(source), average_unknown)
        values = self.expression.numbers(source)
        if len(values) != len(self.full) - self.logical:
            raise self.expression.failure("its number of columns changed since fit")
        return values

    def encode(self, values: np.ndarray, reduced: bool) -> Floats:
        """Return its columns, (k, n_rows)."""
        if self.logical:
            return values if reduced else np.vstack([1 - values, values])
        if self.levels is None:
            return self.coding(reduced).T @ values if reduced else values
        coding = self.coding(reduced)
        if values.min() < 0:
            coding = np.vstack([coding, self.shares @ coding])
        return coding.T.take(values, axis=1)

    def coding(self, reduced: bool) -> Floats:
        """Return the matrix that turns the full columns into those that are used."""
        reduced &= self.contrasts is not None
        return np.asarray(self.contrasts) if reduced else np.eye(len(self.full))

    def column_names(self, reduced: bool) -> list[str]:
        """Return the names of its columns."""
        return self.reduced if reduced and self.reduced is not None else self.full

    @classmethod
    def _of_levels(
        cls, expression: Expression, value: Categorical, weights: Floats
    ) -> Self:
        name, levels = expression.name, value.labels
        contrasts = reduced = None
        if value.spans_intercept:
            coding = value.contrasts if len(levels) > 1 else None
            with expression.reporting():
                contrasts, keys = (coding or treatment()).columns(levels)
            reduced = [f"{name}[{key}]" for key in keys]
        full = [f"{name}[{level}]" for level in levels]
        shares = np.bincount(value.codes, weights, len(levels)) / weights.sum()
        return cls(expression, levels, full, contrasts, reduced, shares=shares)

    def _match(self, groups: Groups, average_unknown: bool) -> Ints:
        positions = find_labels(groups.labels, self.labels)
        if positions.min() < 0 and groups.labels.dtype.kind == "f":
            with np.errstate(over="ignore"):  # an older fit kept a float32's own bits
                narrow = groups.labels.astype(np.float32)
            old = (positions < 0) & (as_decimals(narrow) == groups.labels)
            positions[old] = find_labels(narrow[old], self.labels)
        if positions.min() >= 0:
            return positions[groups.codes]
        unknown = groups.labels[positions < 0]
        if average_unknown and self.shares is not None:
            warn_of_near_misses(groups.labels, positions, self.labels, "level")
            return positions[groups.codes]
        column = next(iter(self.expression.columns), self.name)
        refit = " and refit" if self.shares is None else ""
        raise ValueError(
            f"'{self.name}' holds {listing(unknown)}, which the fit did not see; its "
            f"levels are {listing(self.labels)}. A fixed effect has no value for a new "
            f"level. If new ones will come, use (1 | {column}), or set "
            f"handle_unknown='average'{refit}."
        )


def first_value(expression: Expression, source: Source) -> Any:
    """Learn an expression from the training rows, and return its value there."""
    name = expression.name
    if expression.code is not None:
        value = expression.evaluate(source, learning=True)
    elif source.is_categorical(name):
        value = Categorical(*source.levels(name))
    else:
        numbers = source.numbers(name)
        value = numbers > 0 if source.is_logical(name) else numbers
    if not isinstance(value, Categorical):
        return value
    value = value if value.keeps_unused else value.present()
    if len(value.labels) > MAX_COLUMNS:
        raise ValueError(
            f"'{name}' has {len(value.labels):,} levels, each of which would be a "
            f"column; the limit is {MAX_COLUMNS:,} columns. Make it a random effect, "
            f"as in (1 | {next(iter(expression.columns), name)}), or leave it out."
        )
    return value
