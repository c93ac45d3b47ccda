"""From a formula's tokens to its terms, before any data are seen.

    formula   [atom] "~" group  |  group
    group     sum ["|" or "||" sum]  |  sum "|" label "|" sum
    sum       product, joined by + and -
    product   nesting, joined by * and /
    nesting   crossing, joined by %in%
    crossing  power, joined by :
    power     primary ["**" or "^" and a whole number]
    primary   atom | 0 | 1 | . | [structure] "(" group ")"

An atom is a column's name or a piece of code. A term is a set of atoms, and the empty
one is the intercept.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from skmix._model.formula.code import parse_code
from skmix._model.formula.tokens import (
    MAX_DEPTH,
    Token,
    syntax_error,
    tokenise,
    too_deep,
)
from skmix._model.formula.tree import Call, Column, Node
from skmix._model.formula.values import MAX_COLUMNS

# The pairs of terms that all of a formula's products may try.
_MAX_PAIRS = 300_000
_SPECIALS = ("offset", "trials", "precision")


class Atom(NamedTuple):
    """A column, or code in a normalised spelling."""

    text: str
    is_code: bool


Term: TypeAlias = tuple[Atom, ...]


class Bar(NamedTuple):
    """One random term."""

    effects: tuple[Term, ...]
    factor: Term
    structure: str
    label: str = ""  # terms of one factor that share it are correlated
    owner: int = 0  # its predictor, if there are several


@dataclass(frozen=True)
class Syntax:
    """All that a formula says. Terms are in order of degree, as in R."""

    response: Atom | None
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]
    specials: dict[str, list[Atom]]  # the code inside offset, trials and precision
    atoms: tuple[Atom, ...]  # all on the right side, even those removed with -
    has_dot: bool
    containers: dict[Term, Term]  # a, for the term a:b that was written b %in% a


@dataclass
class _Sum:
    """The value of an expression."""

    terms: dict[frozenset[Atom], Term]
    zero: bool = False  # whether it takes the intercept away
    bars: list[Bar] = field(default_factory=list)
    specials: list[tuple[str, Atom]] = field(default_factory=list)

    @classmethod
    def of(cls, terms: Iterable[Term]) -> "_Sum":
        distinct: dict[frozenset[Atom], Term] = {}
        for term in terms:
            distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        return cls(distinct)

    def with_intercept(self) -> tuple[Term, ...]:
        terms = [term for term in self.terms.values() if term]
        return ((),) * (not self.zero) + tuple(sorted(terms, key=len))


@lru_cache(maxsize=64)
def parse(formula: str, others: tuple[str, ...] = ()) -> Syntax:
    """Parse a formula in which the dot stands for some columns."""
    return _Parser(formula, others).formula()


class _Parser:
    """Recursive descent, which expands the terms as it goes."""

    def __init__(self, formula: str, others: tuple[str, ...]) -> None:
        self._text, self._tokens, self._others = formula, tokenise(formula), others
        self._at = self._depth = self._pairs = 0
        self._atoms: dict[Atom, None] = {}
        self._containers: dict[Term, Term] = {}

    def formula(self) -> Syntax:
        response, first = None, self._tokens[0]
        tilde = [
            k for k, token in enumerate(self._tokens) if token[:2] == ("operator", "~")
        ]
        if tilde and tilde[0]:
            if tilde[0] > 1 or first.kind not in ("name", "code"):
                raise self._error(
                    "The left side must be a column, or code that uses one",
                    self._tokens[int(tilde[0] > 1)],
                )
            response = _atom(self._node(first))
        self._at = tilde[0] + 1 if tilde else 0
        total = self._group()
        if self._next.kind != "end":
            raise self._unexpected()
        specials = {
            name: [atom for kind, atom in total.specials if kind == name]
            for name in _SPECIALS
        }
        for name in _SPECIALS[1:]:
            if len(specials[name]) > 1:
                raise ValueError(f"The formula may hold {name}() only once.")
        has_dot = any(token.kind == "dot" for token in self._tokens)
        fixed, bars = total.with_intercept(), tuple(total.bars)
        return Syntax(
            response=response,
            fixed=fixed,
            bars=bars,
            specials=specials,
            atoms=tuple(self._atoms),
            has_dot=has_dot,
            containers=self._containers,
        )

    def _group(self) -> _Sum:
        left = self._sum()
        return self._random(left, bar) if (bar := self._take("|", "||")) else left

    def _sum(self) -> _Sum:
        total, sign = _Sum({}), self._take("+", "-")
        while True:
            # As in R, signs may follow one another.
            negative, start = bool(sign and sign.text == "-"), self._next
            while sign := self._take("+", "-"):
                negative ^= sign.text == "-"
            part, intercept = self._product(), frozenset[Atom]()
            if negative:
                self._plain(part, start, "taken away", zero=True)
                for key in part.terms:
                    total.terms.pop(key, None)
                total.zero = intercept in part.terms or (total.zero and not part.zero)
            else:
                for key, term in part.terms.items():
                    total.terms.setdefault(key, term)
                total.zero = part.zero or (total.zero and intercept not in part.terms)
                total.bars += part.bars
                total.specials += part.specials
            self._count(len(total.terms) + len(total.bars), len(part.terms))
            if not (sign := self._take("+", "-")):
                return total

    def _product(self) -> _Sum:
        left = self._nesting()
        while operator := self._take("*", "/"):
            right = self._nesting()
            own = list(self._plain(left, operator, "multiplied").terms.values())
            if operator.text == "*":
                crossed = self._cross(left, right, operator).terms.values()
                left = _Sum.of([*own, *right.terms.values(), *crossed])
            else:
                whole = _Sum.of([tuple(atom for term in own for atom in term)])
                left = _Sum.of(
                    [*own, *self._cross(whole, right, operator).terms.values()]
                )
        return left

    def _nesting(self) -> _Sum:
        left = self._crossing()
        while operator := self._take("%in%"):
            outer = self._plain(self._crossing(), operator, "multiplied").terms.values()
            whole = _Sum.of([tuple(atom for term in outer for atom in term)])
            left = self._cross(whole, left, operator)
            self._containers |= dict.fromkeys(
                left.terms.values(), *whole.terms.values()
            )
        return left

    def _crossing(self) -> _Sum:
        left = self._power()
        while operator := self._take(":"):
            left = self._cross(left, self._power(), operator)
        return left

    def _power(self) -> _Sum:
        result = base = self._primary()
        if operator := self._take("**", "^"):
            token = self._advance()
            if not (
                token.kind == "number"
                and token.text.isdigit()
                and token.text.strip("0")
            ):
                raise self._error("A whole number of at least 1 must follow", operator)
            if len(base.terms) == 1 and not self._tokens[self._at - 3].kind == "dot":
                raise self._error(
                    f"Outside I(), {operator.text} crosses terms, which leaves a "
                    "single one as it is. For a power, write I(x^2)",
                    operator,
                )
            self._plain(base, operator, "multiplied")
            for _ in range(min(int(token.text.lstrip("0")[:9]), len(base.terms)) - 1):
                result = self._cross(result, base, operator)
        return result

    def _primary(self) -> _Sum:
        token = self._advance()
        if token.kind == "dot":
            self._count(len(self._others), len(self._others))
            return _Sum.of((Atom(name, False),) for name in self._others)
        if token.kind == "number":
            if token.text not in ("0", "1"):
                raise self._error(
                    "The only numbers in a formula are 0 and 1. Put arithmetic inside "
                    "I()",
                    token,
                )
            return _Sum.of([()]) if token.text == "1" else _Sum({}, zero=True)
        if token.kind in ("name", "code"):
            return self._leaf(token)
        if token.kind == "structure":
            bars = self._primary().bars
            if not bars or bars[0].structure != "us" or bars[0].label:
                raise self._error(f"{token.text}() takes one term such as x | g", token)
            return _Sum({}, bars=[bar._replace(structure=token.text) for bar in bars])
        if token.text != "(":
            raise self._error("A term is missing", token)
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise too_deep(self._text, token.position)
        inside_brackets = self._group()
        if self._next.kind == "end":
            raise self._error("This bracket is never closed", token)
        if not self._take(")"):
            raise self._unexpected()
        self._depth -= 1
        return inside_brackets

    def _leaf(self, token: Token) -> _Sum:
        node = self._node(token)
        name = node.function if isinstance(node, Call) else ""
        if name == "cbind":
            raise self._error("cbind() belongs on the left side", token)
        if isinstance(node, Call) and name in _SPECIALS:
            if len(node.arguments) != 1 or node.keywords:
                raise self._error(f"{name}() takes one argument", token)
            node = node.arguments[0]
        self._atoms[atom := _atom(node)] = None
        return (
            _Sum({}, specials=[(name, atom)])
            if name in _SPECIALS
            else _Sum.of([(atom,)])
        )

    def _random(self, left: _Sum, bar: Token) -> _Sum:
        effects = self._plain(left, bar, "a random effect", zero=True).with_intercept()
        if not effects:
            raise self._error("This random term has no effect", bar)
        label = ""
        in_brackets = self._depth > 0 and self._next.kind != "end"
        if in_brackets and self._tokens[self._at + 1][:2] == ("operator", "|"):
            if self._next.kind not in ("name", "number") or bar.text == "||":
                raise self._error("A label is one name, as in (1 | p | g)", self._next)
            label = self._advance().text
            self._advance()
        start = self._at
        factors = self._plain(self._sum(), bar, "a grouping factor").terms.values()
        dotted = any(token.kind == "dot" for token in self._tokens[start : self._at])
        if dotted or not (factors and all(factors)):
            raise self._error("The name of a grouping factor must follow", bar)
        return _Sum(
            {},
            bars=[
                Bar(effects, factor, "diag" if bar.text == "||" else "us", label)
                for factor in factors
            ],
        )

    def _cross(self, left: _Sum, right: _Sum, operator: Token) -> _Sum:
        for side in (left, right):
            self._plain(side, operator, "multiplied")
        self._count(0, sum(map(len, left.terms)) * len(right.terms))
        result = _Sum.of(
            a + b for a in left.terms.values() for b in right.terms.values()
        )
        self._count(len(result.terms), 0)
        return result

    def _plain(self, part: _Sum, token: Token, use: str, *, zero: bool = False) -> _Sum:
        """Require an expression of ordinary terms."""
        if part.bars or part.specials or (part.zero and not zero):
            what = "A random term" if part.bars else "0"
            what = f"{part.specials[0][0]}()" if part.specials else what
            raise self._error(f"{what} cannot be {use}; add it with +", token)
        return part

    def _count(self, n_terms: int, n_pairs: int) -> None:
        self._pairs += n_pairs
        if n_terms > MAX_COLUMNS or self._pairs > _MAX_PAIRS:
            raise ValueError(
                f"The formula expands to too many terms; the limit is {MAX_COLUMNS:,} "
                "columns. Use fewer columns or fewer interactions."
            )

    def _node(self, token: Token) -> Node:
        try:
            if token.kind == "name":
                return Column(token.text, token.text)
            return parse_code(token.text)
        except ValueError as error:
            raise self._error(str(error), token) from None

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _advance(self) -> Token:
        token = self._next
        self._at += token.kind != "end"
        return token

    def _take(self, *operators: str) -> Token | None:
        found = self._next.kind == "operator" and self._next.text in operators
        return self._advance() if found else None

    def _unexpected(self) -> ValueError:
        problems = dict.fromkeys(
            ["|", "||"], "A random term needs brackets and one bar, as in (1 | g)"
        ) | {")": "This bracket was never opened", "~": "A formula has only one ~"}
        other = (
            "An operator such as + is missing or misplaced. Put a name with spaces "
            "inside backticks"
        )
        is_operator = self._next.kind == "operator"
        return self._error(
            problems.get(self._next.text * is_operator, other), self._next
        )

    def _error(self, problem: str, token: Token) -> ValueError:
        return syntax_error(self._text, token.position, problem)


def _atom(node: Node) -> Atom:
    if isinstance(node, Column) and (node.text == node.name or node.text[0] == "`"):
        return Atom(node.name, False)
    return Atom(node.text, True)
