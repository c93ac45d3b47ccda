"""A formula with all that it learned from the training rows."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skmix._model.columns import Columns, Factor
from skmix._model.formula.expressions import Expression
from skmix._model.formula.terms import Term
from skmix._model.formula.training_summary import TrainingSummary
from skmix._model.formula.variables import Variable
from skmix._utils.typing import Floats, Labels, Mask
from skmix.families import Family
from skmix.families._distribution import Distribution

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Grouping:
    """The random terms of one factor."""

    name: str
    labels: tuple[Expression, ...]  # several for an interaction
    intercept: bool
    slopes: tuple[Term, ...]
    blocks: tuple[int, ...]
    structures: tuple[str, ...]  # each block's, unless all are unstructured


@dataclass(frozen=True, kw_only=True)
class FormulaColumns(Columns):
    """Roles given by a formula."""

    formula: str
    variables: tuple[Variable, ...]
    fixed: tuple[Term, ...]
    groupings: tuple[Grouping, ...]
    response: Expression | None
    offsets: tuple[Expression, ...]
    trials: Expression | None
    precision: Expression | None
    moments: TrainingSummary | None = None

    @cached_property
    def coefficient_names(self) -> list[str]:
        """The names of the fixed effects."""
        return ["intercept"] * self.intercept + self._column_names(self.fixed)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The random effects, in the formula's order."""
        return tuple(
            Factor(
                g.name,
                ["intercept"] * g.intercept + self._column_names(g.slopes),
                g.blocks,
                g.structures,
            )
            for g in self.groupings
        )

    @property
    def response_name(self) -> str | None:
        """The left side, if there is one."""
        return self.response.name if self.response else None

    @property
    def counts_successes(self) -> bool:
        """Whether the left side holds successes and failures."""
        return counts_successes(self.response)

    def parameter_names(self, family: Family) -> list[str]:
        """Name the coefficients, each factor's entries of Σ, and the family's own."""
        names = super().parameter_names(family)
        normal = Distribution.of(family).is_normal
        return [*names[:-1], "var(residual)"] if normal else names

    def parts(self, predictor: Any) -> list[tuple[str, "FormulaColumns", Any]]:
        """Return the predictors that ``predictor=`` picks, to test their terms.

        Each has a prefix for its terms' names, and the positions of its coefficients.
        """
        return [("", self, slice(None))]

    def fixed_levels(self) -> list[tuple[str, Labels]]:
        """Return each categorical variable's name and levels."""
        return [(v.name, v.levels) for v in self.variables if v.levels is not None]

    def cure_for_aliasing(self) -> str:
        """Say what to do about a fixed effect that was dropped."""
        crossed = any(
            sum(self.variables[k].is_factor for k in term.variables) > 1
            for term in self.fixed
        )
        if crossed:
            return (
                "In an interaction, the usual cause is a combination of levels that "
                "no row has; marginal means that would need it are NaN."
            )
        return "Remove its term from the formula."

    def condensed(self) -> tuple[Floats, Floats]:
        """Return a root of the fixed columns' cross-products, and their lengths.

        The root's columns are scaled to length 1. If there is an intercept, the columns
        are centred and do not include it.
        """
        assert self.moments is not None
        rows = self.moments.root
        rows = rows if self.intercept else np.vstack([self.moments.means, rows])
        lengths = np.linalg.norm(rows, axis=0)
        lengths[lengths == 0] = 1
        return rows / lengths, lengths

    def aliases(self, dropped: Mask) -> Floats:
        """Return a null vector of the design matrix for each dropped coefficient."""
        assert self.moments is not None
        (rows, lengths), dropped = self.condensed(), dropped[int(self.intercept) :]
        changes = np.eye(len(lengths))[:, dropped]
        changes[~dropped] = -np.linalg.lstsq(rows[:, ~dropped], rows[:, dropped])[0]
        # A centred constant column is only rounding error, so ignore its regression.
        constant = lengths[dropped] < _ROUNDING * np.abs(self.moments.means[dropped])
        changes[~dropped] *= ~constant
        changes = (
            np.where(np.abs(changes) > _ROUNDING**0.5, changes, 0) / lengths[:, None]
        )
        if not self.intercept:
            return changes
        parts = self.moments.means[:, None] * changes
        level = parts.sum(axis=0)
        level[np.abs(level) < _ROUNDING**0.5 * np.abs(parts).sum(axis=0)] = 0
        return np.vstack([-level, changes])

    def renamed(self, names: Any) -> Self:
        """Return a copy for display, with other names for the columns."""
        new = dict(zip(self.names, self._read_names(names), strict=True))
        known = "|".join(map(re.escape, sorted(new, key=len, reverse=True)))

        def rename(text: str) -> str:
            return re.sub(rf"(?<![\w.[])({known})(?![\w(])", lambda m: new[m[1]], text)

        variables = tuple(
            replace(
                v,
                full=[*map(rename, v.full)],
                reduced=v.reduced and [*map(rename, v.reduced)],
            )
            for v in self.variables
        )
        groupings = tuple(replace(g, name=rename(g.name)) for g in self.groupings)
        return replace(
            self, formula=rename(self.formula), variables=variables, groupings=groupings
        )

    def _column_names(self, terms: tuple[Term, ...]) -> list[str]:
        names = (name for term in terms for name in term.column_names(self.variables))
        return [f"`{name}`" if name == "intercept" else name for name in names]


def counts_successes(response: Expression | None) -> bool:
    """Tell whether a left side holds successes and failures."""
    return response is not None and getattr(response.tree, "function", "") == "cbind"
