"""Cutting a formula into tokens.

The left side, a call, text in braces and a comparison in brackets are each one token
of code.
"""

import re
from typing import Any, Literal, NamedTuple

from skmix._model.structures import STRUCTURES

MAX_LENGTH, MAX_DEPTH = 100_000, 40

BACKTICKED = r"`(?:[^`\\]|\\.)*`"
STRING = r"'(?:[^'\\]|\\.)*'" + r'|"(?:[^"\\]|\\.)*"'
_TOKEN = re.compile(
    rf"(?P<operator>\*\*|\|\||%in%|[~+\-*/:^|()])|(?P<name>{BACKTICKED})"
    r"|(?:\w+::)?[\w.]+",
    re.S,
)
_IN_CODE = re.compile(rf"{BACKTICKED}|{STRING}|[][(){{}}`'\"]", re.S)
_BRACKET_OR_OPERATOR = re.compile(
    rf"{BACKTICKED}|{STRING}|(?P<code>[<>!&]|==|%%|%/%)|[][(){{}}|]", re.S
)
_ATTRIBUTE, _BLANKS = re.compile(r"\.\w+"), re.compile(r"\s*")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SHOWN = 35


class Token(NamedTuple):
    """A piece of a formula, and where it starts."""

    kind: Literal["operator", "name", "number", "dot", "code", "structure", "end"]
    text: str
    position: int


def tokenise(formula: str) -> list[Token]:
    """Return the tokens, the last of which is the end."""
    if len(formula) > MAX_LENGTH:
        raise ValueError(
            f"The formula has {len(formula):,} characters; the limit is "
            f"{MAX_LENGTH:,}. Use '.' for all other columns."
        )
    tokens, stop = _left_side(formula)
    while (start := _skip(_BLANKS, formula, stop)) < len(formula):
        if formula[start] == "{" or _opens_code(formula, start):
            stop = _skip_brackets(formula, start)
            tokens.append(Token("code", formula[start + 1 : stop - 1], start))
            continue
        if not (found := _TOKEN.match(formula, start)):
            quote = formula[start] == "`"
            problem = (
                "This backtick is never closed"
                if quote
                else (
                    f"{formula[start]!r} has no meaning here. Put arithmetic inside "
                    "I(), and a column's name inside backticks"
                )
            )
            raise syntax_error(formula, start, problem)
        text, stop = found.group(), found.end()
        if found["operator"]:
            tokens.append(Token("operator", text, start))
        elif found["name"]:
            tokens.append(Token("name", unquote(text), start))
        elif text == "." or re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", text):
            tokens.append(Token("dot" if text == "." else "number", text, start))
        elif formula[(bracket := _skip(_BLANKS, formula, stop)) :][:1] in ("(", "["):
            # Before a bar stands a structure, or in "x (1 | g)" a term that lacks a +.
            barred = "|" in formula[bracket : _skip_brackets(formula, bracket)]
            if barred and (text in STRUCTURES or bracket > stop):
                kind: Any = "structure" if text in STRUCTURES else "name"
                tokens.append(Token(kind, text, start))
                continue
            stop = bracket
            while formula[stop : stop + 1] in ("(", "["):
                stop = _skip_brackets(formula, stop)
                while (after := _skip(_ATTRIBUTE, formula, stop)) > stop:
                    stop = after
            tokens.append(Token("code", formula[start:stop], start))
        else:
            tokens.append(Token("name", text, start))
    return [*tokens, Token("end", "", len(formula))]


def unquote(text: str) -> str:
    """Return the name inside backticks, where a backslash may escape one."""
    return re.sub(r"\\([`\\])", r"\1", text[1:-1])


def syntax_error(formula: str, position: int, problem: str) -> ValueError:
    """Return an error that points at a place in the formula."""
    start = max(position - _SHOWN, 0)
    before = "..." * (start > 0) + formula[start:position]
    after = formula[position : position + _SHOWN]
    after += "..." * (position + _SHOWN < len(formula))
    line = re.sub(r"\s", " ", before + after)
    return ValueError(
        f"{problem}. In the formula, at character {position + 1}:\n"
        f"    {line}\n    {' ' * len(before)}^"
    )


def _left_side(formula: str) -> tuple[list[Token], int]:
    """Return the token for a left side that is code, and where the rest starts."""
    depth = 0
    for found in re.finditer(rf"{BACKTICKED}|{STRING}|[][(){{}}~]", formula, re.S):
        text = found.group()
        depth += (text in _CLOSERS) - (text in _CLOSERS.values())
        if depth > MAX_DEPTH:
            raise too_deep(formula, found.start())
        if text == "~" and not depth:
            left = formula[: found.start()].strip()
            if re.fullmatch(r"[\w.]*|\{.*\}", left, re.S):
                break
            return [Token("code", left, 0)], found.start()
    return [], 0


def _opens_code(formula: str, start: int) -> bool:
    """Tell whether a bracket holds an operator that only code has, and no bar."""
    depth, is_code = 0, False
    for found in (
        _BRACKET_OR_OPERATOR.finditer(formula, start) if formula[start] == "(" else ()
    ):
        text = found.group()
        depth += (text in _CLOSERS) - (text in _CLOSERS.values())
        if not depth or (depth == 1 and text == "|") or depth > MAX_DEPTH:
            return is_code and not depth
        is_code |= depth == 1 and bool(found["code"])
    return False


def _skip(pattern: re.Pattern, formula: str, start: int) -> int:
    found = pattern.match(formula, start)
    return found.end() if found else start


def _skip_brackets(formula: str, start: int) -> int:
    """Return the position after the bracket that closes the one at ``start``."""
    opened: list[int] = []
    for found in _IN_CODE.finditer(formula, start):
        text, position = found.group(), found.start()
        if text in _CLOSERS:
            opened.append(position)
            if len(opened) > MAX_DEPTH:
                raise too_deep(formula, position)
        elif text in "`'\"":
            raise syntax_error(formula, position, "This quotation is never closed")
        elif len(text) == 1:
            if text != _CLOSERS[formula[opened.pop()]]:
                raise syntax_error(
                    formula, position, "This bracket closes another kind of bracket"
                )
            if not opened:
                return found.end()
    raise syntax_error(formula, opened[-1], "This bracket is never closed")


def too_deep(formula: str, position: int) -> ValueError:
    """Return the error for too many brackets inside one another."""
    problem = f"The brackets are nested too deeply; the limit is {MAX_DEPTH}"
    return syntax_error(formula, position, problem)
