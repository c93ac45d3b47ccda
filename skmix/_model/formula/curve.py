"""A nonlinear model's curve, read from the right side of its formula.

Its *tree* is plain data: a float, ``("parameter", name)``, ``("covariate", code)``, or
an operation's name followed by trees. A covariate is a largest part of the code that
uses no parameter, so it may hold anything that a formula may.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from numbers import Real
from typing import Any, Self

from skmix._model.formula.binding import bind
from skmix._model.formula.code import parse_code
from skmix._model.formula.evaluation import evaluate
from skmix._model.formula.source import Source
from skmix._model.formula.tokens import BACKTICKED, STRING
from skmix._model.formula.tree import Call, Column, Node, walk
from skmix._solvers.jets import Outer
from skmix._utils.messages import listing
from skmix._utils.typing import Floats

_UNARY = ["exp", "expm1", "log1p", "sqrt", "plogis", "qlogis", "pnorm", "qnorm"]
_UNARY += [
    a + f + h for a in ("", "a") for f in ("sin", "cos", "tan") for h in ("", "h")
]
# Every branch is ("choose", test, yes, no), which is yes where the test is positive.
_RULES: dict[str, Callable[..., Any]] = {
    **{s: lambda a, b, /, *, s=s: (s, a, b) for s in (*"+-*/^", "atan2")},
    **{name: lambda x, /, *, name=name: (name, x) for name in _UNARY},
    **dict.fromkeys(["I", "plus", "as.numeric"], lambda x: x),
    "minus": lambda x: ("-", 0.0, x),
    "log": lambda x, base=None: (
        ("log", x) if base is None else ("/", ("log", x), ("log", base))
    ),
    "log2": lambda x: _RULES["log"](x, 2.0),
    "log10": lambda x: _RULES["log"](x, 10.0),
    "exp2": lambda x: ("^", 2.0, x),
    "exp10": lambda x: ("^", 10.0, x),
    "abs": lambda x: ("choose", x, x, ("-", 0.0, x)),
    "pmax": lambda *x: reduce(lambda a, b: ("choose", ("-", a, b), a, b), x),
    "pmin": lambda *x: reduce(lambda a, b: ("choose", ("-", a, b), b, a), x),
    "ifelse": lambda test, yes, no: ("choose", _RULES["abs"](test), yes, no),
    ">": lambda a, b: ("choose", ("-", a, b), 1.0, 0.0),
    "<=": lambda a, b: ("choose", ("-", a, b), 0.0, 1.0),
    "<": lambda a, b: _RULES[">"](b, a),
    ">=": lambda a, b: _RULES["<="](b, a),
    "!": lambda a: _RULES["ifelse"](a, 0.0, 1.0),
    "&": lambda a, b: _RULES["ifelse"](("*", a, b), 1.0, 0.0),
    "|": lambda a, b: _RULES["ifelse"](a, 1.0, _RULES["ifelse"](b, 1.0, 0.0)),
}
_HOLE = "\0"
_FROM_NUMPY = {"power": "^", "maximum": "pmax", "minimum": "pmin", "where": "ifelse"}


@dataclass(frozen=True)
class Curve:
    """The mean, as a function of some parameters and then of some covariates."""

    tree: Any
    parameters: tuple[str, ...] = field(compare=False)  # in any order it is one curve
    covariates: tuple[str, ...]  # the code of each, which uses columns alone

    @classmethod
    def read(cls, code: str, parameters: tuple[str, ...], source: Source) -> Self:
        """Read the right side of a formula."""
        if both := [name for name in parameters if name in source.names]:
            raise ValueError(
                f"{listing(both)} names both a parameter and a column of X, so the "
                "curve could mean either. Rename the parameter, or drop the column."
            )
        node = bind(parse_code(code), {*source.names, *parameters})
        _refuse_random_terms(node)
        for name in sorted(_names(node) - {*parameters, *source.names}):
            raise ValueError(
                f"The curve uses '{name}', which is not in parameters, and "
                + source.lacks(name)
            )
        if unused := [name for name in parameters if name not in _names(node)]:
            raise ValueError(
                f"The curve does not use {listing(unused)}. Remove that from "
                "parameters and start."
            )
        reader = _Reader(parameters, source)
        return cls(reader.read(node, _HOLE), parameters, tuple(reader.covariates))

    def at(self, parameters: list[Floats], covariates: list[Floats]) -> Outer:
        """Return its derivatives in the parameters, for arrays that broadcast."""
        return _program(self.tree, self._leaves).at([*parameters, *covariates])

    @cached_property
    def _leaves(self) -> tuple[Any, ...]:
        return (
            *(("parameter", name) for name in self.parameters),
            *(("covariate", code) for code in self.covariates),
        )


@lru_cache(maxsize=32)
def _program(tree: Any, leaves: tuple[Any, ...]) -> Any:
    from skmix._model.formula.derivatives import Program

    return Program(tree, leaves)


def split_sides(formula: str) -> tuple[str, str]:
    """Return a formula's left side, which may be empty, and its curve."""
    for found in re.finditer(rf"{BACKTICKED}|{STRING}|~", formula, re.S):
        if found.group() == "~":
            return formula[: found.start()], formula[found.end() :]
    return "", formula


class _Reader:
    """Turns bound code into a tree.

    Inside an ``ifelse`` on columns, a covariate is 0 in the rows of the other branch,
    where it may have no value. The *guard* is the code that does so, around a hole.
    The tree divides by the guarded 1 and weighs each branch by it. That changes nothing
    in a row, and lets a marginal mean average over the test.
    """

    def __init__(self, parameters: tuple[str, ...], source: Source) -> None:
        self._parameters, self._source = {*parameters}, source
        self.covariates: dict[str, None] = {}

    def read(self, node: Node, guard: str) -> Any:
        if not (names := _names(node)):
            value = evaluate(node, self._source, {}, learning=True).value
            if not isinstance(value, Real):
                raise ValueError(f"The curve needs a number in place of {node.text}.")
            return float(value)
        # A logarithm stays in the curve, whose limit at a dose of 0 may be finite.
        logarithm = getattr(node, "function", "") in ("log", "log2", "log10")
        if not (names & self._parameters or logarithm):
            return self._within(self._covariate(node.text, guard), guard)
        if isinstance(node, Column):
            return "parameter", node.name
        assert isinstance(node, Call)
        function, arguments = node.function, node.arguments
        if function == "(" and arguments[0].text.startswith("np."):
            function = arguments[0].text[3:].replace("arc", "a")
            function, arguments = _FROM_NUMPY.get(function, function), arguments[1:]
        if function not in _RULES:
            raise ValueError(
                f"The curve's {node.text} has no derivative in "
                f"{listing(sorted(names & self._parameters))}. Parameters may stand in "
                "arithmetic, comparisons, ifelse(), pmin(), pmax(), abs() and smooth "
                "functions such as exp(), log() and plogis()."
            )
        try:
            if function == "ifelse":
                return self._branch(*arguments, **dict(node.keywords), guard=guard)
            keywords = {key: self.read(each, guard) for key, each in node.keywords}
            return _RULES[function](
                *(self.read(a, guard) for a in arguments), **keywords
            )
        except TypeError:
            raise ValueError(
                f"The curve's {node.text} has the wrong arguments."
            ) from None

    def _branch(self, test: Node, yes: Node, no: Node, *, guard: str) -> Any:
        if _names(test) & self._parameters or not _names(test):
            return _RULES["ifelse"](*(self.read(n, guard) for n in (test, yes, no)))
        parts = []
        for node, branches in ((yes, f"{_HOLE}, 0"), (no, f"0, {_HOLE}")):
            inner = guard.replace(_HOLE, f"ifelse({test.text}, {branches})")
            share = self._covariate("1", inner)
            weighed = "*", self._within(share, guard), self.read(node, inner)
            parts.append(("choose", share, weighed, 0.0))
        return "+", *parts

    def _within(self, tree: Any, guard: str) -> Any:
        return tree if guard == _HOLE else ("/", tree, self._covariate("1", guard))

    def _covariate(self, code: str, guard: str) -> Any:
        self.covariates[code := guard.replace(_HOLE, code)] = None
        return "covariate", code


def _names(node: Node) -> set[str]:
    return {each.name for each in walk(node) if isinstance(each, Column)}


def _refuse_random_terms(tree: Node) -> None:
    """Refuse (1 | g), which as code would be a logical or."""
    for node in walk(tree, stop_at=("ifelse", "I")):
        if not (isinstance(node, Call) and node.function == "|"):
            continue
        if getattr(node.arguments[1], "function", ":") in (":", "/"):  # g, g:h or g/h
            raise ValueError(
                f"The curve cannot hold the random term ({node.text}). Put it in "
                "a parameter's formula, as in parameters={'a': '1 + (1 | g)'}."
            )
