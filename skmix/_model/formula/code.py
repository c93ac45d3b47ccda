"""From the text of a piece of code to its tree, with R's precedence.

From the loosest to the tightest:

    a if test else b
    |  ||  or
    &  &&  and
    !  not
    ==  !=  <  <=  >  >=  in
    <<  >>
    +  -
    *  /  //  %  @
    %%  %/%  %in%
    :
    +a  -a  ~a
    ^  **
    a(b)  a[b]  a[, b]  a.b

Python's operators stand where Python has them. A node's text is spelled as Python
prints code, since that names the coefficients.
"""

import ast
import re
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeVar

from skmix._model.formula.tokens import BACKTICKED, STRING, unquote
from skmix._model.formula.tree import Call, Column, Constant, Node

_Item = TypeVar("_Item")

_MAX_NODES = 120
_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SHIFT, _SUM = range(7)
_PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER, _ATOM = range(7, 13)
_BINARY = {
    symbol: level
    for level, symbols in {
        _OR: "| || or",
        _AND: "& && and",
        _COMPARISON: "== != < <= > >= in",
        _SHIFT: "<< >>",
        _SUM: "+ -",
        _PRODUCT: "* / // % @",
        _SPECIAL: "%% %/% %in%",
        _RANGE: ":",
        _POWER: "^ **",
    }.items()
    for symbol in symbols.split()
}
_SYNONYMS = {"||": "|", "or": "|", "&&": "&", "and": "&", "not": "!", "in": "%in%"}
_SYNONYMS |= {"%": "%%", "//": "%/%", "**": "^"}
_LETTER = r"(?:[\w.]|[^\s\x00-\x7f])"
_TOKEN = re.compile(
    rf"""\s*(?:
    (?P<literal>[rRuU]?(?:{STRING})|0[xX][\da-fA-F_]+
        |(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?L?)
    |(?P<name>{BACKTICKED}|(?:\w+::)?{_LETTER}+)
    |(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||<<|>>|[=!<>]=|\S))""",
    re.S | re.X,
)
_NOT_PLAIN = "A formula takes only plain expressions. Compute this as a column"


class _Token(NamedTuple):
    kind: str | None
    text: str


class _Piece(NamedTuple):
    """A node, with how tightly its outermost operator binds."""

    node: Node
    level: int = _ATOM
    bracketed: bool = False

    def inside(self, level: int) -> str:
        """Return its text as an operand that must bind at least so tightly."""
        # Python needs brackets around a comparison beside & or |, so those stay.
        kept = self.bracketed and level <= _NOT <= self.level <= _COMPARISON
        text = self.node.text
        return f"({text})" if self.level < level or kept else text


@lru_cache(maxsize=1024)
def parse_code(text: str) -> Node:
    """Return the tree of an expression in R's or in Python's spelling."""
    return _Parser(text).whole()


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str) -> None:
        found = _TOKEN.finditer(text.rstrip())
        self._tokens = [_Token(m.lastgroup, m.group().lstrip()) for m in found]
        self._tokens += [_Token("end", "")] * 2
        self._at = self._n_nodes = 0
        self._slicing = False  # whether a colon is Python's, as in [a:b] and {a: b}

    def whole(self) -> Node:
        node = self._expression().node
        self._expect("")
        return node

    def _expression(self) -> _Piece:
        first = self._binary(_OR)
        if not self._take("if"):
            return first
        self._count()
        test = self._binary(_OR).node
        self._expect("else")
        other = self._expression().node
        text = f"{first.node.text} if {test.text} else {other.text}"
        return _Piece(Call(text, "ifelse", (test, first.node, other)), _CHOICE)

    def _binary(self, loosest: int) -> _Piece:
        left = self._unary()
        while (level := _BINARY.get(symbol := self._next.text, -1)) >= loosest:
            if symbol == ":" and self._slicing:
                break
            if level == left.level == _COMPARISON and not left.bracketed:
                raise ValueError("Join two comparisons with &, as in 1 < x & x < 3")
            self._advance()
            self._count()
            from_right = level == _POWER
            right = self._binary(level + (not from_right))
            symbol = "**" if from_right else symbol
            text = (":" if symbol == ":" else f" {symbol} ").join(
                [
                    left.inside(level + (level in (_POWER, _COMPARISON))),
                    right.inside(level + (not from_right)),
                ]
            )
            function = _SYNONYMS.get(symbol, symbol)
            left = _Piece(Call(text, function, (left.node, right.node)), level)
        return left

    def _unary(self) -> _Piece:
        symbol, after = self._next.text, self._tokens[self._at + 1]
        is_not = symbol == "not" and (after.text == "(" or after.kind == "name")
        if not (is_not or symbol in ("+", "-", "~", "!")):
            return self._postfix()
        self._advance()
        self._count()
        level = _NOT if is_not or symbol == "!" else _SIGN
        operand = self._binary(level)
        text = symbol + " " * is_not + operand.inside(level)
        function = _SYNONYMS.get(
            symbol, {"+": "plus", "-": "minus"}.get(symbol, symbol)
        )
        return _Piece(Call(text, function, (operand.node,)), level)

    def _postfix(self) -> _Piece:
        piece = self._primary()
        while True:
            node, owner = piece.node, piece.inside(_ATOM)
            if self._take("("):
                node = self._call(node, owner)
            elif [t.text for t in self._tokens[self._at : self._at + 2]] == ["[", ","]:
                self._at += 2
                indices = [p.node for p in self._items("]", self._expression)]
                node = Call(f"{owner}[, {_joined(indices)}]", "[,j]", (node, *indices))
            elif self._take("["):
                indices = self._items("]", self._index, slicing=True)
                text = f"{owner}[{_joined(indices)}]"
                node = Call(text, "[", (node, *indices))
            elif self._next.kind == "name" and self._next.text[0] == ".":
                node = attributes(node, owner, self._advance().text[1:].split("."))
            else:
                return piece
            self._count()
            piece = _Piece(node)

    def _primary(self) -> _Piece:
        kind, text = self._advance()
        if kind == "literal":
            return _Piece(_literal(text))
        if kind == "name":
            self._count()
            return _Piece(Column(text, unquote(text) if text[0] == "`" else text))
        if text == "(":
            pieces = self._items(")", self._expression)
            if len(pieces) == 1 and self._tokens[self._at - 2].text != ",":
                return pieces[0]._replace(bracketed=True)
            nodes = tuple(piece.node for piece in pieces)
            text = f"({_joined(nodes)}{',' * (len(nodes) == 1)})"
            return _Piece(Call(text, "(,)", nodes))
        if text == "[":
            nodes = tuple(piece.node for piece in self._items("]", self._expression))
            return _Piece(Call(f"[{_joined(nodes)}]", "[,]", nodes))
        if text == "{":
            entries = self._items("}", self._entry, slicing=True)
            text = ", ".join(": ".join(node.text for node in e) for e in entries)
            function = "[,]" if set(map(len, entries)) == {1} else "{:}"
            return _Piece(Call(f"{{{text}}}", function, sum(entries, ())))
        raise _misplaced(text)

    def _call(self, callee: Node, owner: str) -> Node:
        given = self._items(")", self._argument)
        arguments = tuple(node for key, node in given if not key)
        keywords = tuple((key, node) for key, node in given if key)
        inside = ", ".join(f"{key}=" * bool(key) + node.text for key, node in given)
        text = f"{owner}({inside})"
        if not (isinstance(callee, Column) and callee.text == callee.name):
            return Call(text, "(", (callee, *arguments), keywords)
        if callee.name == "Q" and [*map(type, arguments)] == [Constant]:
            return Column(text, str(ast.literal_eval(arguments[0].text)))
        return Call(text, callee.name, arguments, keywords)

    def _argument(self) -> tuple[str, Node]:
        key = ""
        if self._next.kind == "name" and self._tokens[self._at + 1].text == "=":
            key, _ = self._advance().text, self._advance()
        return key, self._expression().node

    def _entry(self) -> tuple[Node, ...]:
        key = self._expression().node
        return (key, self._expression().node) if self._take(":") else (key,)

    def _index(self) -> Node:
        ends: list[Node] = []
        while not ends or self._take(":"):
            empty = self._next.text in (":", ",", "]")
            ends.append(Constant("", None) if empty else self._expression().node)
        if len(ends) == 1 and not ends[0].text:
            raise _misplaced(self._next.text)
        text = ":".join(end.text for end in ends)
        return ends[0] if len(ends) == 1 else Call(text, "[:]", tuple(ends))

    def _items(
        self, closer: str, read: Callable[[], _Item], *, slicing: bool = False
    ) -> list[_Item]:
        """Read what stands between commas, up to a closing bracket."""
        outside, self._slicing, items = self._slicing, slicing, []
        while not self._take(closer):
            items.append(read())
            if self._next.text != closer:
                self._expect(",")
        self._slicing = outside
        return items

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _advance(self) -> _Token:
        token = self._next
        self._at += token.kind != "end"
        return token

    def _take(self, text: str) -> bool:
        if found := self._next.text == text:
            self._advance()
        return found

    def _expect(self, text: str) -> None:
        if not self._take(text):
            raise _misplaced(self._next.text)

    def _count(self) -> None:
        self._n_nodes += 1
        if self._n_nodes > _MAX_NODES:
            raise ValueError(
                f"This expression is too long; the limit is {_MAX_NODES} names and "
                "operations. Compute it as a column"
            )


def attributes(node: Node, text: str, names: list[str]) -> Node:
    """Return the node for ``text.name.name``."""
    for name in names:
        if not name.isidentifier() or name.startswith("_"):
            raise ValueError(_NOT_PLAIN)
        text = f"{text}.{name}"
        node = Call(text, ".", (node, Constant(name, name)))
    return node


def _literal(text: str) -> Constant:
    try:
        with warnings.catch_warnings(action="ignore"):
            value = ast.literal_eval(re.sub(r"^0+(?=\d)|(?<=\d)L$", "", text))
        return Constant(ast.unparse(ast.Constant(value)), value)
    except (SyntaxError, ValueError):
        raise ValueError(f"{text[:40]} is neither a number nor a string") from None


def _joined(nodes: "list[Node] | tuple[Node, ...]") -> str:
    return ", ".join(node.text for node in nodes)


def _misplaced(text: str) -> ValueError:
    if text in ("for", "*", "**"):
        return ValueError(_NOT_PLAIN)
    if not text:
        return ValueError("This code ends too early")
    return ValueError(
        f"{text[:40]!r} is out of place in this code. Put a column with an unusual "
        "name inside backticks"
    )
