"""A formula's variables: a column or a piece of code, with all that was learned of it.

Values are numbers of shape (k, n_rows), or for a categorical variable each row's level.
"""

import inspect
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skmix._model.formula.code import read_code
from skmix._model.formula.grammar import MAX_COLUMNS, Atom
from skmix._model.formula.source import Source, holds_levels
from skmix._model.formula.transforms import LEARNING, Categorical, functions, with_state
from skmix._model.labels import (
    Groups,
    find_labels,
    holds_times,
    read_groups,
    read_levels,
)
from skmix._utils.messages import listing, warn
from skmix._utils.typing import Floats, Labels

_TAKES_LEVELS = ("C", "factor", "relevel", "hashed")
_ROW_WISE = {*_TAKES_LEVELS, *LEARNING, "I", "log", "exp", "sqrt", "log1p"}


@dataclass(frozen=True)
class Expression:
    """A column or a piece of code, which can be evaluated on any rows."""

    name: str
    is_code: bool
    columns: list[str]
    states: dict[str, dict]  # of the transforms that learn

    @classmethod
    def of(cls, atom: Atom, source: Source) -> Self:
        """Find the columns of an atom, which need not be there."""
        columns = [atom.text]
        if atom.is_code:
            columns = read_code(atom.text).columns(source.names, functions())
        return cls(atom.text, atom.is_code, columns, {})

    def evaluate(self, source: Source, weights: Floats | None = None) -> Any:
        """Run the code; with ``weights``, its transforms learn their states."""
        code = read_code(self.name)
        exact = code.has_logic or code.function in _TAKES_LEVELS
        columns = {name: source.series(name, exact=exact) for name in self.columns}
        return self.run(columns, weights)

    def run(self, columns: dict[str, Any], weights: Floats | None = None) -> Any:
        """Run the code on some series."""
        try:
            with np.errstate(all="ignore"):
                wrap = partial(with_state, self.states, weights)
                return read_code(self.name).evaluate(columns, functions(), wrap)
        except Warning:  # one that the user has turned into an error
            raise
        except Exception as error:
            raise self.failure(f"{type(error).__name__}: {error}") from error

    def numbers(self, source: Source, weights: Floats | None = None) -> Floats:
        """Return its value as finite numbers, (k, n_rows)."""
        if not self.is_code:
            return source.numbers(self.name)[None]
        return self.as_numbers(self.evaluate(source, weights), source)

    def groups(self, source: Source, weights: Floats | None = None) -> Groups:
        """Return its value as sorted labels and codes."""
        if not self.is_code:
            return source.groups(self.name)
        return self.as_groups(self.evaluate(source, weights), source)

    def as_numbers(self, value: Any, source: Source) -> Floats:
        """Check the result of the code."""
        array = self.as_array(value)
        if holds_times(array.ravel()):
            raise self.failure(
                "it gives dates or durations. Turn them into elapsed time, as .dt.days "
                "does"
            )
        try:
            if array.dtype.kind == "c":
                raise TypeError
            array = np.atleast_2d(array.astype(np.float64).T)
        except (TypeError, ValueError, OverflowError):
            raise self.failure("it does not give real numbers") from None
        if array.shape == (1, 1):
            array = np.repeat(array, source.n_rows, axis=1)
        if array.ndim > 2 or array.shape[1] != source.n_rows:
            raise self.failure("it does not give one value for each row")
        return source.finite(array, f"The formula's {self.name}")

    def as_groups(self, value: Any, source: Source) -> Groups:
        """Check the result of the code."""
        values = value.values if isinstance(value, Categorical) else _unwrapped(value)
        if self.as_array(values).shape != (source.n_rows,):
            raise self.failure("it does not give one label for each row")
        return read_groups(values, f"The formula's {self.name}")

    def as_array(self, value: Any) -> np.ndarray:
        """Return the result of the code with its rows along the first axis."""
        value = _unwrapped(value)
        try:
            if isinstance(value, dict):
                return np.column_stack(list(value.values()))
            return np.asarray(value)
        except (TypeError, ValueError):
            raise self.failure("it does not give one value for each row") from None

    def failure(self, cause: str) -> ValueError:
        """Return the error for code that cannot be used."""
        return ValueError(
            f"The formula's {self.name} cannot be used: {cause.rstrip('.')}."
        )


@dataclass(frozen=True)
class Variable:
    """An expression that enters a design matrix, with its coding."""

    expression: Expression
    levels: Labels | None
    full: list[str]  # the names of its columns, or of an indicator for each level
    # If those columns span the intercept: the contrasts to use when it is present.
    contrasts: Floats | None = None  # (len(full), len(reduced))
    reduced: list[str] | None = None
    # A checksum of the training values, if a row's value depends on the other rows.
    checksum: float | None = None
    logical: bool = False  # it is true or false, in one column of 1 or 0

    @classmethod
    def learn(
        cls, atom: Atom, source: Source, weights: Floats
    ) -> tuple[Self, np.ndarray]:
        """Learn the levels and the transforms; return the values too."""
        expression, name = Expression.of(atom, source), atom.text
        if not atom.is_code:
            if source.is_categorical(name):
                return cls._of_levels(
                    expression, source.levels(name), Categorical(None)
                )
            values, logical = expression.numbers(source), source.is_logical(name)
            return cls(expression, None, [name], logical=logical), values
        value = expression.evaluate(source, weights)
        if not isinstance(value, Categorical):
            array = expression.as_array(value)
            ordered = getattr(getattr(value, "dtype", None), "name", "") == "category"
            if ordered or (array.ndim == 1 and holds_levels(array, name)):
                value = Categorical(value)
        if isinstance(value, Categorical):
            groups = read_levels(value.values, expression.as_groups(value, source))
            variable, values = cls._of_levels(expression, groups, value)
        else:
            values = expression.as_numbers(value, source)
            variable = cls._of_numbers(expression, value, len(values))
        if variable._depends_on_others(source, values):
            variable = replace(variable, checksum=_checksum(values))
        return variable, values

    @property
    def name(self) -> str:
        """As the formula has it."""
        return self.expression.name

    @property
    def is_factor(self) -> bool:
        """Whether tests and marginal means treat its values as levels."""
        return self.levels is not None or self.logical

    def read(self, source: Source) -> np.ndarray:
        """Return the values of other rows."""
        if self.levels is None:
            values = self.expression.numbers(source)
            if len(values) != len(self.full):
                raise self.expression.failure("its number of columns changed since fit")
        else:
            values = self.match(self.expression.groups(source))
        if self.checksum is not None and not np.isclose(
            _checksum(values), self.checksum
        ):
            warn(
                f"Each row of {self.name} depends on the other rows, so these do not "
                "get the values that they would have had at fit. Use center() or "
                "scale(), which remember the fit, or compute it as a column.",
                UserWarning,
            )
        return values

    def encode(self, values: np.ndarray, reduced: bool) -> Floats:
        """Return its columns, (k, n_rows)."""
        if self.levels is None:
            return (
                values
                if self.contrasts is None or not reduced
                else self.contrasts.T @ values
            )
        return self.coding(reduced).T.take(values, axis=1)

    def coding(self, reduced: bool) -> Floats:
        """Return the matrix that turns the full columns into those that are used."""
        reduced &= self.contrasts is not None
        return np.asarray(self.contrasts) if reduced else np.eye(len(self.full))

    def column_names(self, reduced: bool) -> list[str]:
        """Return the names of its columns."""
        return self.reduced if reduced and self.reduced is not None else self.full

    @classmethod
    def _of_numbers(cls, expression: Expression, value: Any, width: int) -> Self:
        name, inner = expression.name, _unwrapped(value)
        metadata = getattr(value, "__formulaic_metadata__", None)
        keys = (
            list(inner)
            if isinstance(inner, dict)
            else getattr(metadata, "column_names", None)
        )
        if keys is None and np.ndim(inner) < 2:
            first = np.asarray(inner).flat[0]
            logical = isinstance(first, bool | np.bool_)
            return cls(expression, None, [name], logical=logical)
        full = [f"{name}[{key}]" for key in keys or range(width)]
        if len(full) != width:
            raise expression.failure("it does not give one value for each row")
        if not getattr(metadata, "spans_intercept", False):
            return cls(expression, None, full)
        return cls(expression, None, full, np.eye(width)[:, 1:], full[1:])

    @classmethod
    def _of_levels(
        cls, expression: Expression, groups: Groups, wanted: Categorical
    ) -> tuple[Self, np.ndarray]:
        try:
            name, levels = expression.name, _order_levels(expression, groups, wanted)
        except TypeError:
            raise expression.failure("each level must be a single value") from None
        if len(levels) > MAX_COLUMNS:
            raise ValueError(
                f"'{name}' has {len(levels):,} levels, each of which would be a "
                f"column; the limit is {MAX_COLUMNS:,} columns. Make it a random "
                "effect, as in (1 | "
                f"{expression.columns[0] if expression.columns else name}), or leave "
                "it out."
            )
        variable = cls(expression, levels, [f"{name}[{level}]" for level in levels])
        if wanted.spans_intercept:
            contrasts, reduced = _contrasts(expression, levels, wanted.contrasts)
            variable = replace(variable, contrasts=contrasts, reduced=reduced)
        return variable, find_labels(groups.labels, levels)[groups.codes]

    def match(self, groups: Groups) -> np.ndarray:
        """Return each row's position among the levels."""
        assert self.levels is not None
        positions = find_labels(groups.labels, self.levels)
        if positions.min() < 0:
            column = next(iter(self.expression.columns), self.name)
            raise ValueError(
                f"'{self.name}' holds {listing(groups.labels[positions < 0])}, which "
                f"the fit did not see; its levels are {listing(self.levels)}. A fixed "
                "effect has no value for a new level. If new ones will come, use (1 | "
                f"{column})."
            )
        return positions[groups.codes]

    def _depends_on_others(self, source: Source, values: np.ndarray) -> bool:
        """Tell whether the first or the last row alone would get another value."""
        code = read_code(self.name)
        if code.is_row_wise(_ROW_WISE):
            return False
        for row in (0, source.n_rows - 1):
            try:
                if not np.allclose(
                    self.read(source.one_row(row)), values[..., [row]], 1e-9, 0
                ):
                    return True
            except ValueError:
                return True
        return False


def _order_levels(
    expression: Expression, groups: Groups, wanted: Categorical
) -> Labels:
    """Return the levels in the order asked for, without those that no row has."""
    found = groups.labels
    if wanted.levels is not None:
        given = np.fromiter(wanted.levels, object)
        positions = find_labels(found, given)
        if positions.min() < 0:
            raise expression.failure(f"its levels lack {listing(found[positions < 0])}")
        found = given if wanted.keeps_unused else found[np.argsort(positions)]
    if wanted.reference is not None:
        first = find_labels(np.fromiter([wanted.reference], object), found)[0]
        if first < 0:
            raise expression.failure(
                f"the reference {wanted.reference!r} is not among {listing(found)}"
            )
        found = found[np.argsort(np.arange(len(found)) != first, kind="stable")]
    return found


def _contrasts(
    expression: Expression, levels: Labels, given: Any
) -> tuple[Floats, list[str]]:
    """Return the coding to use with an intercept, and the names of its columns."""
    name = expression.name
    if given is None or len(levels) == 1:
        return np.eye(len(levels))[:, 1:], [
            f"{name}[T.{level}]" for level in levels[1:]
        ]
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        coding = given() if inspect.isclass(given) else given
        coding = coding if isinstance(coding, Contrasts) else CustomContrasts(coding)
        matrix = coding.get_coding_matrix(levels.tolist(), reduced_rank=True)
        pattern = coding.get_factor_format(levels.tolist(), reduced_rank=True)
        names = [pattern.format(name=name, field=field) for field in matrix.columns]
        return np.array(matrix, dtype=float), names
    except Exception as error:
        raise expression.failure(f"its contrasts fail ({error})") from error


def _unwrapped(value: Any) -> Any:
    """Return the values inside formulaic's wrapper."""
    return value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value


def _checksum(values: np.ndarray) -> float:
    """Return a number that the order of the rows does not change."""
    return float(np.sum(np.arcsinh(values + 0.5)))
