"""A column or a piece of code in a formula, with what it learned at fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skmix._model.formula.binding import bind
from skmix._model.formula.calling import MISSING, Result, States
from skmix._model.formula.code import parse_code
from skmix._model.formula.evaluation import evaluate, is_opaque
from skmix._model.formula.grammar import Atom
from skmix._model.formula.source import Source
from skmix._model.formula.tree import Column, Node, walk
from skmix._model.formula.values import (
    Categorical,
    WrongKindError,
    find_levels,
    is_series,
    read_levels,
    read_numbers,
)
from skmix._model.labels import Groups, hash_labels, holds_times, read_groups
from skmix._utils.messages import held_warnings, warn
from skmix._utils.typing import Floats, Ints, Mask

# The functions that may give a row a value though an argument lacks one.
_FILL_GAPS = {"is.na", "ifelse", "&", "|", "between", "within"}
# The sizes of the random subsets on which opaque code is tried, beside two halves.
_SUBSET_SIZES = (1, 1, 1, 2, 3, 10, 50)
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Expression:
    """It can be evaluated on any rows."""

    name: str
    code: str | None  # None for a column
    columns: list[str]
    states: States = field(default_factory=dict)  # by the text of each call that learns
    # Sums that identify the training rows, if a row's value depends on the others.
    checksums: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, atom: Atom, source: Source) -> Self:
        """Find the columns of an atom, which need not be there."""
        if not atom.is_code:
            return cls(atom.text, None, [atom.text])
        nodes = walk(bind(parse_code(atom.text), source.names))
        names = (node.name for node in nodes if isinstance(node, Column))
        return cls(atom.text, atom.text, list(dict.fromkeys(names)))

    @cached_property
    def tree(self) -> Node:
        """Its code, in which the names mean what they did at fit."""
        if self.code is None:
            return Column(self.name, self.name)
        return bind(parse_code(self.code), self.columns)

    def calls(self, *functions: str) -> bool:
        """Tell whether it calls any of some functions."""
        return any(getattr(n, "function", None) in functions for n in walk(self.tree))

    def part(self, node: Node) -> Self:
        """Return a node of its tree as an expression."""
        return replace(self, name=node.text, code=node.text, checksums=[])

    def evaluate(self, source: Source, *, learning: bool = False) -> Any:
        """Return the value of its code, which every row must have."""
        value = self._complete(self._run(source, self.states, learning), source)
        if learning and any(map(is_opaque, walk(self.tree))):
            tied = self._depends_on_other_rows(value, source)
            self.checksums[:] = self._checksums(value, source) if tied else []
        elif self.checksums:
            found = self._checksums(value, source)[: len(self.checksums)]
            if not np.allclose(found, self.checksums, rtol=_ROUNDING):
                warn(
                    f"Each row of {self.name} depends on the other rows, so these do "
                    "not get the values that they would have had at fit. Use mean(), "
                    "scale() or within(), which remember the fit, or compute it as a "
                    "column.",
                    UserWarning,
                )
        return value

    def preview(self, source: Source, *, learning: bool) -> Result:
        """Return its value with its gaps, but remember nothing and warn of nothing."""
        with held_warnings():
            return self._run(source, {} if learning else self.states, learning)

    def lacking(self, source: Source, *, learning: bool) -> Mask:
        """Tell which rows have no value because the data lack one."""
        if self.code is None:
            return source.lacking(self.name).copy()
        rows = np.zeros(source.n_rows, dtype=bool)
        for name in self.columns:
            rows |= source.lacking(name)
        keys = (key for n in walk(self.tree) for key, _ in getattr(n, "keywords", ()))
        fills = self.calls(*_FILL_GAPS) or any(key.startswith("na") for key in keys)
        if fills and rows.any() and not (learning and rows.all()):
            rows &= (self.preview(source, learning=learning).gaps & MISSING) > 0
        return rows

    def numbers(self, source: Source, *, learning: bool = False) -> Floats:
        """Return its value as finite numbers, (k, n_rows)."""
        if self.code is None:
            return source.numbers(self.name)[None]
        return self.as_numbers(self.evaluate(source, learning=learning), source)

    def groups(self, source: Source, *, learning: bool = False) -> Groups:
        """Return its value as sorted labels and codes."""
        if self.code is None:
            return source.groups(self.name)
        return self.as_groups(self.evaluate(source, learning=learning))

    def as_numbers(self, value: Any, source: Source) -> Floats:
        """Check the value of its code, and return it as (k, n_rows)."""
        if holds_times(
            np.ravel(value) if np.isscalar(value) or is_series(value) else np.zeros(0)
        ):
            raise self.failure(
                "it gives dates or durations. Turn them into elapsed time, as .dt.days "
                "does"
            )
        if isinstance(value, list | tuple) or is_series(value):
            raise self.failure("it does not give one value for each row")
        try:
            array = read_numbers(value)
        except WrongKindError:
            raise self.failure("it does not give real numbers") from None
        if not array.ndim:
            if not np.isfinite(array):
                raise self.failure(f"it is {array} in every row")
            array = np.full(source.n_rows, array)
        if array.ndim > 2 or len(array) != source.n_rows:
            raise self.failure("it does not give one value for each row")
        return source.finite(np.atleast_2d(array.T), f"The formula's {self.name}")

    def as_groups(self, value: Any) -> Groups:
        """Check the value of its code, and return it as sorted labels and codes."""
        try:
            with self.reporting():
                levels = read_levels(value).present()
        except WrongKindError:
            raise self.failure("it does not give one label for each row") from None
        labels, ranks = read_groups(levels.labels, f"The formula's {self.name}")
        return Groups(labels, ranks[levels.codes])

    def failure(self, cause: str) -> ValueError:
        """Return the error for code that cannot be used."""
        return ValueError(
            f"The formula's {self.name} cannot be used: {cause.rstrip('.')}."
        )

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Put its name before the cause of an error."""
        try:
            yield
        except TypeError:  # a column's own error, which is a ValueError too
            raise
        except ValueError as error:
            raise self.failure(str(error)) from error.__cause__

    def _run(self, source: Source, states: States, learning: bool) -> Result:
        source.require(() if source.computed else self.columns)
        with self.reporting():
            return evaluate(self.tree, source, states, learning=learning)

    def _complete(self, result: Result, source: Source) -> Any:
        """Refuse rows without a value, naming the column if one is the cause."""
        if np.any(result.gaps):
            missing = np.asarray(result.gaps & MISSING) > 0
            for name in self.columns if missing.any() else ():
                source.refuse_missing(name, missing & source.lacking(name))
            source.finite(
                np.where(result.gaps, np.nan, 0), f"The formula's {self.name}"
            )
        return result.value

    def _depends_on_other_rows(self, value: Any, source: Source) -> bool:
        """Tell whether any of many subsets of the rows get other values alone."""
        whole = self._by_row(value, source)
        for rows in self._subsets(whole, source):
            subset = source.subset(rows)
            try:
                alone = self._by_row(self.preview(subset, learning=False).value, subset)
            except ValueError:
                return True
            if isinstance(whole, Groups) and isinstance(alone, Groups):
                found = find_levels(alone.labels, whole.labels)[alone.codes]
                same = np.array_equal(found, whole.codes[rows])
            elif isinstance(whole, Groups) or isinstance(alone, Groups):
                same = False
            else:
                expected = whole[:, rows]
                same = alone.shape == expected.shape and np.allclose(
                    alone, expected, _ROUNDING, 0
                )
            if not same:
                return True
        return False

    def _subsets(self, whole: Floats | Groups, source: Source) -> Iterator[Ints]:
        """Yield the ends and the extremes alone, then shuffled random subsets."""
        vectors = [whole.codes if isinstance(whole, Groups) else whole[0]]
        vectors += [read_levels(source.filled(name)).codes for name in self.columns]
        singles = {0, source.n_rows - 1}
        singles |= {int(find(v)) for v in vectors for find in (np.argmin, np.argmax)}
        yield from (np.array([row]) for row in sorted(singles))
        rng = np.random.default_rng(0)
        for size in _SUBSET_SIZES:
            yield rng.choice(source.n_rows, min(size, source.n_rows), replace=False)
        yield from filter(len, np.array_split(rng.permutation(source.n_rows), 2))

    def _by_row(self, value: Any, source: Source) -> Floats | Groups:
        if isinstance(value, Categorical) or (
            is_series(value) and len(value) == source.n_rows
        ):
            return self.as_groups(value)
        return self.as_numbers(value, source)

    def _checksums(self, value: Any, source: Source) -> list[float]:
        """Return the values' sum, and a sum that ties each to its row's inputs."""
        found = self._by_row(value, source)
        terms = np.arcsinh(
            0.5 + (found.codes[None] if isinstance(found, Groups) else found)
        )
        keys = np.ones(source.n_rows)
        for name in self.columns:
            levels = read_levels(source.filled(name))
            keys += (hash_labels(levels.labels) / 2.0**64)[levels.codes]
        return [float(terms.sum()), float(keys @ (1 + terms.sum(axis=0)))]
