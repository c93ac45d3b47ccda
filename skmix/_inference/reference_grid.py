"""The grid over which marginal means are taken (Searle et al.).

Its axes are the model's factors, computed ones too, and its numeric columns at their
means. Each term is evaluated on the grid of its own axes, so the whole grid is never
built. Levels weigh equally, and those of a nested factor equally within their nest.
"""

from collections.abc import Callable, Iterable, Mapping
from math import prod
from typing import Any

import numpy as np

from skmix._model.formula.code import parse_code
from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.expressions import Expression
from skmix._model.formula.source import Source
from skmix._model.formula.terms import Term, build_matrix
from skmix._model.formula.training_summary import MAX_CELLS, Nest, inputs
from skmix._model.formula.tree import Call
from skmix._model.frame import Frame
from skmix._model.labels import find_labels
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Ints, Labels, Mask

# From the grid's rows as a source, and each axis's position in every row.
_Evaluate = Callable[[Source, dict[str, Ints]], Floats]


class ReferenceGrid:
    """Each combination of some axes' values, with all others averaged out."""

    def __init__(self, columns: FormulaColumns, of: Any, by: Any, at: Any) -> None:
        assert columns.moments is not None
        if not isinstance(at, Mapping | None):
            raise ValueError(f"at must be a dict from columns to values; got {at!r}.")
        self._columns, self._moments = columns, columns.moments
        self.values = dict(columns.moments.typical)
        self._axes = self._factor_axes()
        self.values |= {
            name: columns.variables[k].labels
            for k, name in self._axes.items()
            if name not in self.values
        }
        given = dict(zip(self._read(at or [], "at"), (at or {}).values(), strict=True))
        self.of, self.by = (
            [name if name in given else self._with_levels(name) for name in names]
            for names in (self._read(of, "of"), self._read(by, "by"))
        )
        if len({*self.of, *self.by}) < len(self.of) + len(self.by):
            raise ValueError(
                "of and by must not name a column twice. Remove the repeat."
            )
        for name, values in given.items():
            several = np.iterable(values) and not isinstance(values, str)
            self.values[name] = np.fromiter(values if several else [values], object)
            if not len(self.values[name]):
                raise ValueError(f"at gives no value for '{name}'.")
        self._kept = [*self.of, *self.by][::-1]  # the first of `of` changes fastest
        self._chosen = {*self._kept, *given}
        self._axes = {
            k: n for k, n in self._axes.items() if not self._follows_inputs(k)
        }
        self._nests = [
            nest
            for nest in self._moments.nests
            if {*nest.variables} <= self._axes.keys()
        ]

    def cells(self) -> dict[str, Labels]:
        """Return the values of the axes ``of`` and ``by``, cell by cell."""
        positions = self._combinations(self._kept)
        return {n: self.values[n][positions[n]] for n in reversed(self._kept)}

    def exists(self) -> Mask:
        """Tell which cells the nesting of the factors allows."""
        weights = self._weights(self._with_nests(self._kept))
        return np.asarray(weights.reshape(self._size(self._kept), -1).any(axis=1))

    def design(self) -> Floats:
        """Return each cell's average row of the fixed design."""
        parts = [np.ones((self._size(self._kept), int(self._columns.intercept)))]
        for term in self._columns.fixed:
            parts.append(self._average_terms((term,), lambda matrix: matrix))
        return np.hstack(parts)

    def offset(self) -> Floats | float:
        """Return each cell's average offset."""
        offsets = self._columns.offsets, self._moments.offsets
        return sum(map(self._average_offset, *offsets), 0.0)

    def slopes(self, position: int) -> Floats:
        """Return each cell's average of the columns of one factor's random slopes."""
        terms = self._columns.groupings[position].slopes
        return self._average_terms(terms, lambda matrix: matrix)

    def effect_variance(self, covariances: list[Floats]) -> Floats | float:
        """Return the average variance that the random effects give each cell."""
        total: Floats | float = 0.0
        for grouping, covariance in zip(
            self._columns.groupings, covariances, strict=True
        ):

            def variance(slopes: Floats, covariance: Floats = covariance) -> Floats:
                z = np.hstack(
                    [np.ones((len(slopes), len(covariance) - slopes.shape[1])), slopes]
                )
                return np.sum(z @ covariance * z, axis=1, keepdims=True)

            total = total + self._average_terms(grouping.slopes, variance)[:, 0]
        return total

    def _factor_axes(self) -> dict[int, str]:
        """Name each factor's axis: its column, if the two have the same levels."""
        axes = {}
        for k, variable in enumerate(self._columns.variables):
            names = list(inputs(variable.expression))
            alike = len(names) == 1 and len(self.values[names[0]]) == len(
                variable.labels
            )
            if variable.is_factor:
                plain = variable.expression.code is None
                axes[k] = names[0] if plain or alike else variable.name
        return axes

    def _follows_inputs(self, k: int) -> bool:
        """Tell whether a computed factor's level is set by other axes of the grid."""
        variables = self._columns.variables
        names = inputs(variables[k].expression)
        if self._axes[k] in names or self._axes[k] in self._chosen:
            return False
        fixed = {j: variables[j] for t in self._columns.fixed for j in t.variables}
        numbers = {
            n for v in fixed.values() if not v.is_factor for n in inputs(v.expression)
        }
        return (
            not self._chosen.isdisjoint(names)
            or (
                k in fixed and any(len(self.values[n]) == 1 for n in numbers & {*names})
            )
            or names.keys() <= {*self._axes.values()}
            or variables[k].contrasts is None  # hashed levels, perhaps mostly empty
        )

    def _with_levels(self, name: str) -> str:
        """Return the axis to show for a name. A number with two values shows both."""
        users = [
            k
            for k, v in enumerate(self._columns.variables)
            if name in inputs(v.expression)
        ]
        if name in self._moments.pairs:
            self.values[name] = self._moments.pairs[name]
        elif len(self.values[name]) == 1 and len(users) == 1:
            return self._axes.get(users[0], name)
        return name

    def _average_offset(self, offset: Expression, mean: float) -> Floats | float:
        if self._chosen.isdisjoint(names := inputs(offset)):
            return mean
        _require_independent_rows([offset])
        return self._average(names, lambda rows, _: offset.numbers(rows).T)[:, 0]

    def _average_terms(
        self, terms: tuple[Term, ...], function: Callable[[Floats], Floats]
    ) -> Floats:
        variables = self._columns.variables
        used = {k for term in terms for k in term.variables}
        direct = {
            k for k in used if self._axes.get(k) not in (None, *self._moments.typical)
        }
        computed = [variables[k].expression for k in used - direct]
        _require_independent_rows(computed)

        def evaluate(source: Source, positions: dict[str, Ints]) -> Floats:
            values = {k: variables[k].read(source) for k in used - direct}
            for k in direct:
                codes = self._levels(k)[positions[self._axes[k]]]
                values[k] = 1.0 * codes[None] if variables[k].logical else codes
            return function(build_matrix(terms, variables, values, source.n_rows))

        names = [name for expression in computed for name in inputs(expression)]
        return self._average([*names, *(self._axes[k] for k in direct)], evaluate)

    def _average(self, names: Iterable[str], evaluate: _Evaluate) -> Floats:
        """Evaluate on the grid of some axes, and return each cell's average."""
        import pandas as pd
        from scipy import sparse

        own = self._with_nests(names)
        weights = self._weights(own).ravel()
        rows = np.flatnonzero(weights)
        positions = {n: at[rows] for n, at in self._combinations(own).items()}
        columns = {name: self.values[name][at] for name, at in positions.items()}
        frame = pd.DataFrame(columns or {"": np.zeros(1)}).infer_objects()
        try:
            values = evaluate(
                Source(Frame(frame, ""), computed=self._calls()), positions
            )
        except ValueError as error:
            raise ValueError(
                f"The formula cannot be evaluated at the values of {listing(own)} that "
                f"the means use. Choose other values with at=. {error}"
            ) from None
        sizes = [len(self.values[name]) for name in self._kept]
        shape = [
            size if n in own else 1 for n, size in zip(self._kept, sizes, strict=True)
        ]
        cells = rows // (len(weights) // prod(shape))
        shares = weights[rows] / np.bincount(cells, weights[rows])[cells]
        averaging = sparse.csr_array(
            (shares, (cells, np.arange(len(rows)))), shape=(prod(shape), len(rows))
        )
        means = (averaging @ values).reshape(*shape, values.shape[1])
        return np.broadcast_to(means, (*sizes, values.shape[1])).reshape(
            prod(sizes), -1
        )

    def _with_nests(self, names: Iterable[str]) -> list[str]:
        """Add the axes that nesting ties to some; those that are kept come first."""
        wanted = set(names)
        for nest in self._nests * len(self._nests):
            if not wanted.isdisjoint(tied := self._names(nest)):
                wanted.update(tied)
        return [n for n in self._kept if n in wanted] + sorted(wanted - {*self._kept})

    def _weights(self, names: list[str]) -> Floats:
        """Return the weight of each combination of some axes, up to a factor."""
        self._size(names)
        weights = np.ones([len(self.values[name]) for name in names])
        for nest in self._nests:
            if {*(tied := self._names(nest))} <= {*names}:
                shares = nest.shares([self._levels(k) for k in nest.variables])
                every = [*range(len(names))]
                operands: Any = weights, every, shares, [*map(names.index, tied)], every
                weights = np.einsum(*operands)
        if not weights.any():
            raise ValueError(
                f"at gives levels of {listing(names)} that never occur together."
            )
        return weights

    def _names(self, nest: Nest) -> list[str]:
        return [self._axes[k] for k in nest.variables]

    def _levels(self, k: int) -> Ints:
        """Return the position of each value on a factor's axis among its levels."""
        name, variable = self._axes[k], self._columns.variables[k]
        if variable.logical or name not in self._moments.typical:
            known = variable.labels
        else:
            known = self._moments.typical[name]
        if (positions := find_labels(self.values[name], known)).min() < 0:
            raise ValueError(
                f"at gives '{name}' {listing(self.values[name][positions < 0])}, which "
                f"the fit did not see; its levels are {listing(known)}."
            )
        return positions

    def _calls(self) -> set[str]:
        """Return the axes that are calls, such as within(x, g)."""
        expressions = [
            *(v.expression for v in self._columns.variables),
            *self._columns.offsets,
        ]
        found = (item for each in expressions for item in inputs(each).items())
        return {name for name, node in found if isinstance(node, Call)}

    def _size(self, names: list[str]) -> int:
        if (size := prod(len(self.values[name]) for name in names)) > MAX_CELLS:
            raise ValueError(
                f"The values of {listing(names)} have more than {MAX_CELLS:,} "
                "combinations. Choose fewer values with at=."
            )
        return size

    def _combinations(self, names: list[str]) -> dict[str, Ints]:
        size, shape = self._size(names), [len(self.values[name]) for name in names]
        return dict(
            zip(names, np.indices(shape).reshape(len(names), size), strict=True)
        )

    def _read(self, given: Any, argument: str) -> list[str]:
        """Return the axes that an argument names; in of, log(dose) stands for dose."""
        single = isinstance(given, str) or not np.iterable(given)
        names = [given] * (given is not None) if single else [*given]
        if not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"{argument} must name columns by strings, one or a flat list of them; "
                f"got {names!r}."
            )
        names = [n if n in self.values else _spelled(n) for n in names]
        for v in self._columns.variables:
            own = [*inputs(v.expression)]
            if v.name not in names or v.name in self.values or len(own) != 1:
                continue
            same = v.levels is not None and [*v.levels] == [*self.values[own[0]]]
            if argument == "at" and not same:
                raise ValueError(
                    f"at cannot set {v.name}, which is computed from '{own[0]}'. Give "
                    f"values of '{own[0]}', in its own units: at={{'{own[0]}': ...}}."
                )
            names = [own[0] if name == v.name else name for name in names]
        if unknown := [name for name in names if name not in self.values]:
            raise ValueError(
                f"{argument} must name columns that the formula's terms use, which are "
                f"{listing(self.values) or 'none'}; got {listing(unknown)}."
            )
        return names


def _spelled(name: str) -> str:
    try:
        return parse_code(name).text
    except ValueError:
        return name


def _require_independent_rows(expressions: list[Expression]) -> None:
    if tied := [each.name for each in expressions if each.checksums]:
        raise ValueError(
            f"Each row of {tied[0]} depends on the other rows, so it cannot be "
            "evaluated for a marginal mean. Use mean(), scale() or within(), or "
            "compute it as a column."
        )
