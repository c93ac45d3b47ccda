"""The grid of column values over which marginal means are taken (Searle et al.).

Each term is evaluated on the grid of its own columns, so the whole grid is never built.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.source import Source
from skmix._model.formula.terms import Term, build_matrix
from skmix._model.formula.variables import Expression
from skmix._model.frame import Frame
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Labels

_MAX_CELLS = 1_000_000


class ReferenceGrid:
    """Each combination of some columns' values, with all others averaged out."""

    def __init__(self, columns: FormulaColumns, of: Any, by: Any, at: Any) -> None:
        assert columns.moments is not None
        self._columns, self.values = columns, dict(columns.moments.typical)
        self.of, self.by = self._read(of, "of"), self._read(by, "by")
        if len({*self.of, *self.by}) < len(self.of) + len(self.by):
            raise ValueError(
                "of and by must not name a column twice. Remove the repeat."
            )
        if not isinstance(at, Mapping | None):
            raise ValueError(f"at must be a dict from columns to values; got {at!r}.")
        for name, given in zip(
            self._read(at or [], "at"), (at or {}).values(), strict=True
        ):
            several = np.iterable(given) and not isinstance(given, str)
            self.values[name] = np.fromiter(given if several else [given], object)
            if not len(self.values[name]):
                raise ValueError(f"at gives no value for '{name}'.")
        self._kept = [*self.of, *self.by][::-1]  # the first of `of` changes fastest
        self._chosen = {*self._kept, *self._read(at or [], "at")}

    def cells(self) -> dict[str, Labels]:
        """Return the values of the columns ``of`` and ``by``, cell by cell."""
        cells = self._combinations(self._kept)
        return {name: cells[name] for name in reversed(self._kept)}

    def design(self) -> Floats:
        """Return each cell's average row of the fixed design."""
        size = int(np.prod([len(self.values[name]) for name in self._kept]))
        parts = [np.ones((size, int(self._columns.intercept)))]
        for term in self._columns.fixed:
            parts.append(self._average_terms((term,), lambda matrix: matrix))
        return np.hstack(parts)

    def offset(self) -> Floats | float:
        """Return each cell's average offset."""
        assert self._columns.moments is not None
        offsets = self._columns.offsets, self._columns.moments.offsets
        return sum(map(self._average_offset, *offsets), 0.0)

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

    def _average_offset(self, offset: Expression, mean: float) -> Floats | float:
        if self._chosen.isdisjoint(offset.columns):
            return mean
        return self._average(offset.columns, lambda rows: offset.numbers(rows).T)[:, 0]

    def _average_terms(
        self, terms: tuple[Term, ...], function: Callable[[Floats], Floats]
    ) -> Floats:
        variables = self._columns.variables
        used = {k for term in terms for k in term.variables}

        def evaluate(source: Source) -> Floats:
            if tied := [variables[k].name for k in used if variables[k].checksum]:
                raise ValueError(
                    f"Each row of {tied[0]} depends on the other rows, so it cannot be "
                    "evaluated for a marginal mean. Use center() or scale(), or "
                    "compute it as a column."
                )
            values = {k: variables[k].read(source) for k in used}
            return function(build_matrix(terms, variables, values, source.n_rows))

        return self._average(
            (n for k in used for n in variables[k].expression.columns), evaluate
        )

    def _average(
        self, names: Iterable[str], evaluate: Callable[[Source], Floats]
    ) -> Floats:
        """Evaluate on the grid of some columns, and return each cell's average."""
        import pandas as pd

        wanted = set(names)
        own = [name for name in self._kept if name in wanted] + sorted(
            wanted - {*self._kept}
        )
        frame = pd.DataFrame(
            self._combinations(own) or {"": np.zeros(1)}
        ).infer_objects()
        try:
            values = evaluate(Source(Frame(frame, "")))
        except ValueError as error:
            raise ValueError(
                f"The formula cannot be evaluated at the values of {listing(own)} that "
                f"the means use. Choose other values with at=. {error}"
            ) from None
        sizes = [len(self.values[name]) for name in self._kept]
        shape = [
            size if name in wanted else 1
            for name, size in zip(self._kept, sizes, strict=True)
        ]
        n_averaged = len(values) // int(np.prod(shape))
        means = values.reshape(*shape, n_averaged, values.shape[1]).mean(axis=-2)
        return np.broadcast_to(means, (*sizes, means.shape[-1])).reshape(
            int(np.prod(sizes)), -1
        )

    def _combinations(self, names: list[str]) -> dict[str, Labels]:
        sizes = [len(self.values[name]) for name in names]
        if np.prod(sizes, dtype=float) > _MAX_CELLS:
            raise ValueError(
                f"The values of {listing(names)} have more than {_MAX_CELLS:,} "
                "combinations. Choose fewer values with at=."
            )
        positions = np.indices(sizes).reshape(len(sizes), int(np.prod(sizes)))
        return {n: self.values[n][at] for n, at in zip(names, positions, strict=True)}

    def _read(self, given: Any, argument: str) -> list[str]:
        """Return the columns that an argument names; C(dose) stands for dose."""
        single = isinstance(given, str) or not np.iterable(given)
        wrapped = {
            v.name: v.expression.columns[0]
            for v in self._columns.variables
            if len(v.expression.columns) == 1 and v.name not in self.values
        }
        names = [
            wrapped.get(n, n)
            for n in ([given] * (given is not None) if single else given)
        ]
        if unknown := [name for name in names if name not in self.values]:
            raise ValueError(
                f"{argument} must name columns that the formula's terms use, which are "
                f"{listing(self.values) or 'none'}; got {listing(unknown)}."
            )
        return names
