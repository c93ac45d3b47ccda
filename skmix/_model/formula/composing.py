"""From the formulas of several predictors to their `CompositeColumns`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skmix._model.effect_shape import EffectShape
from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.composite import CompositeColumns
from skmix._model.formula.curve import Curve
from skmix._model.formula.expressions import Expression
from skmix._model.formula.grammar import Atom, Bar
from skmix._model.formula.learning import Coder, Outline
from skmix._model.formula.source import Source
from skmix._model.formula.terms import Term
from skmix._model.formula.variables import Variable
from skmix._utils.typing import Labels
from skmix.families import Binomial, Family

_CONSTANT = Atom("", True)  # which no formula can write
# Without random effects and with them, when a row's cost grows with the cube of these.
_MAX_CLASSES = (100, 15)


@dataclass(frozen=True)
class Extensions:
    """What an estimator's arguments add to its formula."""

    further: Mapping[str, str] = field(default_factory=dict)  # "zero" and "dispersion"
    shape: EffectShape | None = None
    # For a nonlinear model: each parameter's formula, and the curve's code. The main
    # formula then gives only the left side.
    parameters: Mapping[str, str] = field(default_factory=dict)
    curve: str | None = None

    def __bool__(self) -> bool:
        return bool(self.further or self.shape or self.curve)


@dataclass(frozen=True)
class CompositeOutline:
    """The outlines of a formula and of its further predictors, before they learn."""

    main: Outline
    parts: dict[str, Outline]
    n_main: int
    curve: Curve | None
    shape: EffectShape | None
    known: dict[Atom, Expression]  # the offsets and the covariates

    @classmethod
    def of(cls, main: Outline, extensions: Extensions, source: Source) -> Self:
        """Parse the further formulas. ``~ .`` repeats the main one's terms."""
        parts, curve = {"": main}, None
        if extensions.curve:
            parts = {}
            curve = Curve.read(extensions.curve, (*extensions.parameters,), source)
        n_main = len(extensions.parameters) or 1
        for name, formula in {**extensions.parameters, **extensions.further}.items():
            repeats = formula.replace(" ", "") == "~." and not curve
            parts[name] = (
                _repeated(main, formula)
                if repeats
                else _outline_of(name, formula, main, source)
            )
        atoms = [a for k, p in parts.items() if k for a in p.syntax.specials["offset"]]
        atoms += _covariates(curve)
        known = {atom: Expression.of(atom, source) for atom in atoms}
        for expression in known.values():
            source.require(expression.columns)
        _refuse_response("The curve", [known[a] for a in _covariates(curve)], main)
        return cls(main, parts, n_main, curve, extensions.shape, known)

    @property
    def right_side(self) -> list[Expression]:
        """All that the right sides read."""
        each = (self.main, *self.parts.values())
        return [*(e for part in each for e in part.right_side), *self.known.values()]

    def for_classes(self, classes: Labels, family: Family) -> Self:
        """Give each class but the first a predictor, with correlated effects."""
        syntax = self.main.syntax
        if family != Binomial():
            raise ValueError(
                f"y holds {len(classes)} classes, which need link='logit'. For ordered "
                "levels, use MixedEffectsOrdinalClassifier."
            )
        if len(classes) > (limit := _MAX_CLASSES[bool(syntax.bars)]):
            raise ValueError(
                f"y holds {len(classes):,} classes; the limit is {limit}. Merge some, "
                "or for ordered levels use MixedEffectsOrdinalClassifier."
            )
        if self.main.offsets:
            raise ValueError(
                "An offset has no meaning for more than two classes, since it would "
                "favour all of them alike."
            )
        if any(bar.structure != "us" for bar in syntax.bars):
            raise ValueError(
                "With more than two classes each effect is correlated across them, so "
                "write separate terms in place of || or a structure, as in (1 | g) + "
                "(0 + x | g)."
            )
        bars = [
            bar._replace(label=bar.label or f" {k}")
            for k, bar in enumerate(syntax.bars)
        ]
        linked = replace(self.main, syntax=replace(syntax, bars=tuple(bars)))
        parts = dict.fromkeys(map(str, classes[1:]), linked)
        return replace(self, parts=parts, n_main=len(parts))

    def learn(
        self, source: Source, named: bool
    ) -> tuple[FormulaColumns, dict[int, np.ndarray]]:
        """Learn all predictors' variables at once; return their values too."""
        parts, main = list(self.parts.values()), self.main
        whole = replace(
            main,
            variables={a: e for p in parts for a, e in p.variables.items()}
            | self.known,
            labels={a: e for p in parts for a, e in p.labels.items()},
            syntax=replace(
                main.syntax,
                fixed=tuple(term for p in parts for term in p.syntax.fixed),
                containers={
                    k: v for p in parts for k, v in p.syntax.containers.items()
                },
            ),
        )
        variables, found = whole.learn_variables(source)
        variables[_CONSTANT] = Variable(Expression("1", "1", []), None, ["1"])
        coder = Coder(variables, whole, source.n_rows, constant=_CONSTANT)
        fixed = [
            (k, t) for k, p in enumerate(parts) for t in coder.code(p.syntax.fixed)
        ]
        atoms = [
            (k, atom)
            for k, (name, part) in enumerate(self.parts.items())
            for atom in part.syntax.specials["offset"] * bool(name)
        ]
        atoms += enumerate(_covariates(self.curve), start=len(parts))
        known = [(k, _known_term(coder, atom)) for k, atom in atoms]
        by_factor: dict[frozenset[Atom], list[Bar]] = {}
        for k, part in enumerate(parts):
            for bar in part.syntax.bars:
                by_factor.setdefault(frozenset(bar.factor), []).append(
                    bar._replace(owner=k)
                )
        if self.shape and len(by_factor) != 1:
            raise ValueError(
                "effect_distribution is for a model with one grouping factor, but this "
                f"has {len(by_factor)}."
            )
        groupings = [coder.grouping(bars) for bars in by_factor.values()]
        columns = CompositeColumns(
            **main.shared_fields(source, named),
            intercept=False,
            variables=coder.variables,
            fixed=tuple(term for _, term in fixed + known),
            groupings=tuple(grouping for grouping, _ in groupings),
            predictors=tuple(self.parts),
            n_main=self.n_main,
            formulas=tuple(part.formula for part in parts),
            term_owners=tuple(k for k, _ in fixed + known),
            n_known=len(known),
            slope_owners=tuple(owners for _, owners in groupings),
            curve=self.curve,
            shape=self.shape,
        )
        return columns, whole.values(found, source)


def _covariates(curve: Curve | None) -> list[Atom]:
    return [Atom(code, True) for code in curve.covariates] if curve else []


def _repeated(main: Outline, formula: str) -> Outline:
    specials: dict[str, list[Atom]] = {kind: [] for kind in main.syntax.specials}
    syntax = replace(main.syntax, specials=specials)
    return replace(main, formula=formula, syntax=syntax, offsets=())


def _outline_of(name: str, formula: str, main: Outline, source: Source) -> Outline:
    part = Outline.of(formula, source)
    if part.response or part.trials or part.precision or part.syntax.has_dot:
        raise ValueError(
            f"The formula of '{name}', {formula!r}, must list its terms, with no left "
            "side, dot, trials() or precision(), as in '~ x + (1 | g)'."
        )
    _refuse_response(f"The formula of '{name}'", part.right_side, main)
    return part


def _refuse_response(owner: str, read: list[Expression], main: Outline) -> None:
    used = {column for each in read for column in each.columns}
    if main.response and main.response.code is None and main.response.name in used:
        raise ValueError(
            f"{owner} uses the response '{main.response.name}', which would then "
            "predict itself."
        )


def _known_term(coder: Coder, atom: Atom) -> Term:
    k = coder.positions[atom]
    variable = coder.variables[k]
    if variable.levels is not None or len(variable.full) > 1 + variable.logical:
        raise variable.expression.failure("it must give one number for each row")
    return Term((k,), (((k, variable.logical),),))
