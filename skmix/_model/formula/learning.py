"""From a formula's text and the training rows to its `FormulaColumns`."""

from collections import Counter

import numpy as np

from skmix._model.formula.columns import FormulaColumns, Grouping, Moments
from skmix._model.formula.grammar import MAX_COLUMNS, Atom, Bar, Syntax, parse
from skmix._model.formula.source import Source
from skmix._model.formula.terms import Term, code_terms
from skmix._model.formula.variables import Expression, Variable
from skmix._model.labels import holds_times
from skmix._utils.linalg import centered_root
from skmix._utils.typing import Floats, Labels

MAX_EFFECTS = 50
# The values that a design matrix may hold, which take 8 bytes each.
_MAX_VALUES = 2_000_000_000


def learn_formula(
    formula: str, source: Source, weights: Floats, named: bool
) -> tuple[FormulaColumns, dict[int, np.ndarray]]:
    """Learn the levels, transforms and codings; return the variables' values too."""
    syntax = _expand(formula, source)
    terms = [*syntax.fixed, *(term for bar in syntax.bars for term in bar.effects)]
    atoms = list(dict.fromkeys(atom for term in terms for atom in term))
    if syntax.response in atoms:
        raise ValueError(
            f"The response '{syntax.response.text}' is also on the formula's right "
            "side, where it would predict itself. Remove it from the right side."
        )
    learned = [Variable.learn(atom, source, weights) for atom in atoms]
    coder = _Coder(atoms, tuple(variable for variable, _ in learned), source)
    by_factor: dict[frozenset[Atom], list[Bar]] = {}
    for bar in syntax.bars:
        by_factor.setdefault(frozenset(bar.factor), []).append(bar)
    specials = {
        name: tuple(Expression.of(atom, source) for atom in atoms)
        for name, atoms in syntax.specials.items()
    }
    columns = FormulaColumns(
        names=list(source.names),
        named=named,
        intercept=() in syntax.fixed,
        formula=formula,
        variables=coder.variables,
        fixed=coder.code(syntax.fixed),
        groupings=tuple(map(coder.grouping, by_factor.values())),
        response=syntax.response and Expression.of(syntax.response, source),
        offsets=specials["offset"],
        trials=next(iter(specials["trials"]), None),
        precision=next(iter(specials["precision"]), None),
    )
    return columns, {k: values for k, (_, values) in enumerate(learned)}


def find_moments(
    columns: FormulaColumns, source: Source, features: Floats, weights: Floats
) -> Moments:
    """Summarise the training rows."""
    shares, typical = weights / weights.sum(), {}
    for variable in columns.variables:
        names = variable.expression.columns
        # A number is a factor if its values are a variable's levels, as in C(dose).
        if variable.levels is not None and len(names) == 1:
            if not variable.expression.is_code:
                typical[names[0]] = variable.levels
            elif len(source.groups(names[0]).labels) == len(variable.levels):
                typical[names[0]] = _in_order_of_levels(variable, source)
    for expression in [*(v.expression for v in columns.variables), *columns.offsets]:
        for name in set(expression.columns) - typical.keys():
            typical[name] = _typical(source, name, shares)
    offsets = np.array([shares @ each.numbers(source)[0] for each in columns.offsets])
    with np.errstate(over="ignore", invalid="ignore"):
        means, root = centered_root(features, shares)
    return Moments(dict(sorted(typical.items())), offsets, means, root)


def _in_order_of_levels(variable: Variable, source: Source) -> Labels:
    labels, codes = source.groups(variable.expression.columns[0])
    order = np.empty(len(labels), dtype=np.intp)
    order[codes] = variable.match(variable.expression.groups(source))
    return labels[np.argsort(order)]


def _typical(source: Source, name: str, shares: Floats) -> Labels:
    """Return a column's levels, its truth values, its mean, or its middle date."""
    if source.is_categorical(name):
        return source.levels(name).labels
    if source.is_logical(name):
        return source.groups(name).labels
    if holds_times(np.asarray(source.column(name)[:1])):
        labels, codes = source.groups(name)
        return labels[[np.searchsorted(np.cumsum(np.bincount(codes, shares)), 0.5)]]
    return np.array([shares @ source.numbers(name)])


def _expand(formula: str, source: Source) -> Syntax:
    """Parse a formula, whose dot stands for the columns that have no other role."""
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


class _Coder:
    """Codes terms over the learned variables, within the limits."""

    def __init__(
        self, atoms: list[Atom], variables: tuple[Variable, ...], source: Source
    ) -> None:
        self._positions = {atom: k for k, atom in enumerate(atoms)}
        self.variables, self._source = variables, source

    def code(self, terms: tuple[tuple[Atom, ...], ...]) -> tuple[Term, ...]:
        positions = [tuple(map(self._positions.__getitem__, term)) for term in terms]
        coded = code_terms(positions, self.variables)
        widths = [term.width(self.variables) for term in coded]
        limit = min(MAX_COLUMNS, _MAX_VALUES // self._source.n_rows)
        if sum(widths) > limit:
            widest = coded[widths.index(max(widths))].name(self.variables)
            raise ValueError(
                f"The formula has {sum(widths):,} columns, {max(widths):,} of them "
                f"from '{widest}'; the limit is {limit:,}. Use fewer interactions, or "
                "make a factor with many levels a random effect, as in (1 | g)."
            )
        return coded

    def grouping(self, bars: list[Bar]) -> Grouping:
        """Join one factor's random terms, putting the one with an intercept first."""
        name = ":".join(atom.text for atom in bars[0].factor)
        bars = sorted(bars, key=lambda bar: () not in bar.effects)
        slopes: list[Term] = []
        blocks, effects = [], []
        for bar in bars:
            terms, intercept = self.code(bar.effects), () in bar.effects
            size = intercept + sum(term.width(self.variables) for term in terms)
            blocks += [1] * size if bar.diagonal or not size else [size]
            if not 0 < sum(blocks) <= MAX_EFFECTS:
                raise ValueError(
                    f"The factor '{name}' has {sum(blocks):,} random effects for each "
                    f"group; the limit is 1 to {MAX_EFFECTS}. For a categorical slope "
                    f"with many levels, use an interaction, as in (1 | {name}:x)."
                )
            slopes += terms
            effects += ["1"] * intercept
            effects += [n for term in terms for n in term.column_names(self.variables)]
        effect, count = Counter(effects).most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"The factor '{name}' has the random effect "
                f"'{'intercept' if effect == '1' else effect}' twice. Each random term "
                f"includes an intercept unless you remove it, as in (0 + x | {name})."
            )
        labels = tuple(Expression.of(atom, self._source) for atom in bars[0].factor)
        return Grouping(
            name, labels, () in bars[0].effects, tuple(slopes), tuple(blocks)
        )
