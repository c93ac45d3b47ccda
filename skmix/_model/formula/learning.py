"""From a formula's text and the training rows to its `FormulaColumns`."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmix._model.formula.columns import FormulaColumns, Grouping
from skmix._model.formula.expressions import Expression
from skmix._model.formula.grammar import Atom, Bar, Syntax, parse
from skmix._model.formula.source import Source
from skmix._model.formula.terms import Term, code_terms
from skmix._model.formula.values import MAX_COLUMNS, MAX_VALUES, Basis, Categorical
from skmix._model.formula.variables import Variable, first_value
from skmix._model.structures import STRUCTURES

MAX_EFFECTS = 50


@dataclass(frozen=True)
class Outline:
    """A formula whose names are matched with the columns, before it learns."""

    formula: str
    syntax: Syntax
    variables: dict[Atom, Expression]
    labels: dict[Atom, Expression]  # of the grouping factors
    response: Expression | None
    offsets: tuple[Expression, ...]
    trials: Expression | None
    precision: Expression | None
    names: frozenset[str] = frozenset()  # of the data's columns

    @classmethod
    def of(cls, formula: str, source: Source) -> Self:
        """Parse a formula, whose dot stands for the columns that have no other role."""
        syntax = _expand(formula, source)
        terms = [*syntax.fixed, *(term for bar in syntax.bars for term in bar.effects)]
        variables = {a: Expression.of(a, source) for term in terms for a in term}
        if syntax.response in variables:
            raise ValueError(
                f"The response '{syntax.response.text}' is also on the formula's right "
                "side, where it would predict itself. Remove it from the right side."
            )
        specials = {
            name: tuple(Expression.of(atom, source) for atom in atoms)
            for name, atoms in syntax.specials.items()
        }
        return cls(
            formula=formula,
            syntax=syntax,
            variables=variables,
            labels={
                a: Expression.of(a, source) for bar in syntax.bars for a in bar.factor
            },
            response=syntax.response and Expression.of(syntax.response, source),
            offsets=specials["offset"],
            trials=next(iter(specials["trials"]), None),
            precision=next(iter(specials["precision"]), None),
            names=frozenset(source.names),
        )

    @property
    def right_side(self) -> list[Expression]:
        """All that the right side reads."""
        singles = filter(None, (self.trials, self.precision))
        return [
            *self.variables.values(),
            *self.labels.values(),
            *self.offsets,
            *singles,
        ]

    def learn(
        self, source: Source, named: bool
    ) -> tuple[FormulaColumns, dict[int, np.ndarray]]:
        """Learn levels, transforms and codings; return the variables' values too."""
        variables, found = self.learn_variables(source)
        coder = Coder(variables, self, source.n_rows)
        by_factor: dict[frozenset[Atom], list[Bar]] = {}
        for bar in self.syntax.bars:
            by_factor.setdefault(frozenset(bar.factor), []).append(bar)
        columns = replace(
            self.without_terms(source, named),
            variables=coder.variables,
            fixed=coder.code(self.syntax.fixed),
            groupings=tuple(coder.grouping(bars)[0] for bars in by_factor.values()),
        )
        return columns, self.values(found, source)

    def learn_variables(
        self, source: Source
    ) -> tuple[dict[Atom, Variable], dict[Atom, Any]]:
        """Return the variables, and what their code gave."""
        found = {a: first_value(each, source) for a, each in self.variables.items()}
        # Each column is built only after this, and after the terms have been counted.
        least = {
            a.text: _width(found[a]) - 1 for term in self.syntax.fixed for a in term
        }
        _check_columns(least, source.n_rows, "at least ")
        variables = {
            a: Variable.of(self.variables[a], v, source) for a, v in found.items()
        }
        return variables, found

    def values(self, found: dict[Atom, Any], source: Source) -> dict[int, np.ndarray]:
        """Build the values of those variables, by position."""
        return {
            k: value.codes
            if isinstance(value, Categorical)
            else self.variables[atom].as_numbers(value, source)
            for k, (atom, value) in enumerate(found.items())
        }

    def without_terms(self, source: Source, named: bool) -> FormulaColumns:
        """Return columns that can read the response alone."""
        return FormulaColumns(
            **self.shared_fields(source, named),
            intercept=() in self.syntax.fixed,
            variables=(),
            fixed=(),
            groupings=(),
        )

    def shared_fields(self, source: Source, named: bool) -> dict[str, Any]:
        """Return the fields of its columns that need no coding."""
        names = "formula", "response", "offsets", "trials", "precision"
        own = {name: getattr(self, name) for name in names}
        return own | {"names": list(source.names), "named": named}


def _expand(formula: str, source: Source) -> Syntax:
    syntax = parse(formula)
    for atom in syntax.atoms:
        source.require(Expression.of(atom, source).columns)
    if not syntax.has_dot:
        return syntax
    atoms = [syntax.response] if syntax.response else []
    atoms += [atom for bar in syntax.bars for atom in bar.factor]
    atoms += [atom for special in syntax.specials.values() for atom in special]
    taken = {name for atom in atoms for name in Expression.of(atom, source).columns}
    return parse(formula, tuple(name for name in source.names if name not in taken))


def _width(value: Any) -> int:
    if isinstance(value, Categorical):
        return len(value.labels)
    return len(value.keys) if isinstance(value, Basis) else 1


def _check_columns(widths: dict[str, int], n_rows: int, roughly: str = "") -> None:
    limit, total = min(MAX_COLUMNS, MAX_VALUES // n_rows), sum(widths.values())
    if total > limit:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The formula has {roughly}{total:,} columns, {widths[widest]:,} of them "
            f"from '{widest}'; the limit is {limit:,}. Use fewer interactions, or "
            "make a factor with many levels a random effect, as in (1 | g)."
        )


class Coder:
    """Codes terms over the learned variables, within the limits.

    Given a ``constant``, each intercept becomes a term of that variable.
    """

    def __init__(
        self,
        variables: dict[Atom, Variable],
        outline: Outline,
        n_rows: int,
        constant: Atom | None = None,
    ) -> None:
        self.positions = {atom: k for k, atom in enumerate(variables)}
        self.variables = tuple(variables.values())
        self._outline, self._n_rows, self._constant = outline, n_rows, constant

    def code(self, terms: tuple[tuple[Atom, ...], ...]) -> tuple[Term, ...]:
        """Choose the columns of some terms."""
        # Among factors, b %in% a spans a too, and reads best with a's own columns.
        outer = [
            self._outline.syntax.containers[term]
            for term in terms
            if term in self._outline.syntax.containers
            and all(self.variables[self.positions[a]].is_factor for a in term)
        ]
        distinct = {frozenset(term): term for term in (*terms, *outer)}
        ordered = sorted(distinct.values(), key=len)
        positions = [tuple(map(self.positions.__getitem__, term)) for term in ordered]
        coded = code_terms(positions, self.variables)
        widths = {t.name(self.variables): t.width(self.variables) for t in coded}
        _check_columns(widths, self._n_rows)
        if self._constant and () in terms:
            k = self.positions[self._constant]
            return Term((k,), (((k, False),),)), *coded
        return coded

    def grouping(self, bars: list[Bar]) -> tuple[Grouping, tuple[int, ...]]:
        """Join one factor's random terms; also return each slope's owner."""
        name, bars = ":".join(atom.text for atom in bars[0].factor), _in_order(bars)
        for label, count in Counter(bar.label for bar in bars).items():
            if label and count == 1 and label in self._outline.names:
                raise ValueError(
                    f"Between two bars, '{label}' is a label that joins random terms, "
                    "and no other term has it. For a factor nested in that column, "
                    f"write (1 | {label}/{name})."
                )
        slopes: list[Term] = []
        blocks: list[int] = []
        structures, effects, owners = [], [], []
        for bar, before in zip(bars, [None, *bars], strict=False):
            terms = self.code(bar.effects)
            intercept = () in bar.effects and not self._constant
            size = intercept + sum(term.width(self.variables) for term in terms)
            if before and bar.label and bar.label == before.label:
                blocks[-1] += size
            else:
                own = STRUCTURES[bar.structure].blocks(size) if size else ()
                blocks += own
                structures += [bar.structure if d > 1 else "us" for d in own]
            if not 0 < sum(blocks) <= MAX_EFFECTS:
                raise ValueError(
                    f"The factor '{name}' has {sum(blocks):,} random effects for each "
                    f"group; the limit is 1 to {MAX_EFFECTS}. For a categorical slope "
                    f"with many levels, use an interaction, as in (1 | {name}:x)."
                )
            slopes += terms
            owners += [bar.owner] * len(terms)
            names = [n for term in terms for n in term.column_names(self.variables)]
            effects += [(bar.owner, each) for each in ["1"] * intercept + names]
        (_, effect), count = Counter(effects).most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"The factor '{name}' has the random effect "
                f"'{'intercept' if effect == '1' else effect}' twice. Each random term "
                f"includes an intercept unless you remove it, as in (0 + x | {name})."
            )
        grouping = Grouping(
            name,
            tuple(self._outline.labels[atom] for atom in bars[0].factor),
            () in bars[0].effects and not self._constant,
            tuple(slopes),
            tuple(blocks),
            tuple(structures) * (set(structures) != {"us"}),
        )
        return grouping, tuple(owners)


def _in_order(bars: list[Bar]) -> list[Bar]:
    """Sort by predictor with intercepts first, but keep a label's terms together."""
    runs: dict[Any, list[Bar]] = {}
    ordered = sorted(bars, key=lambda bar: (bar.owner, () not in bar.effects))
    for k, bar in enumerate(ordered):
        runs.setdefault(bar.label or k, []).append(bar)
    by_owner = sorted(runs.values(), key=lambda run: (run[0].owner, run[-1].owner))
    return [bar for run in by_owner for bar in run]
