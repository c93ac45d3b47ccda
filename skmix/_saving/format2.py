"""The converter from format 2 to format 3, on plain containers.

Format 2 ran a formula's code as Python, with formulaic's transforms. A model must go
on predicting what it was fitted to, so its code is respelled to keep that meaning,
while its names stay.
"""

import ast
import re
from math import prod
from typing import Any, TypeAlias

import numpy as np

from skmix._model.formula.code import parse_code
from skmix._model.formula.tokens import BACKTICKED, STRING
from skmix._utils.messages import warn

State: TypeAlias = dict[str, Any]

_BITS = {ast.BitAnd: "bitwAnd", ast.BitOr: "bitwOr", ast.Invert: "bitwNot"}


def convert(state: State) -> State:
    """Rewrite an estimator's state."""
    return state | {"_fit_record": _convert(state.get("_fit_record"))}


def _convert(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_convert, value))
    if not (isinstance(value, dict) and isinstance(value.get("record"), str)):
        return value
    record = {name: _convert(field) for name, field in value.items()}
    return _CONVERTERS.get(record["record"], dict)(record)


def _expression(record: State) -> State:
    code, states = None, {}
    if record["is_code"]:
        respelling = _Respelling(record["name"], record["states"])
        code, states = respelling.code, respelling.states
    return record | {"code": code, "states": states, "checksums": []}


def _variable(record: State) -> State:
    if record["checksum"] is not None:
        record["expression"]["checksums"] = [record["checksum"]]
    if record["logical"]:
        (name,) = record["reduced"] = record["full"]
        record["full"] = [f"{name}[False]", f"{name}[True]"]
        record["contrasts"] = np.eye(2)[:, 1:]
    return record | {"shares": None}


def _formula(record: State) -> State:
    variables, moments = record["variables"], record["moments"]
    # A truth value was always one column, which is now its contrast.
    for term in (
        *record["fixed"],
        *(t for g in record["groupings"] for t in g["slopes"]),
    ):
        term["parts"] = tuple(
            tuple((k, reduced or variables[k]["logical"]) for k, reduced in part)
            for part in term["parts"]
        )
    moments |= {"typical": dict(moments["typical"]), "pairs": {}, "nests": ()}
    position = 0
    for part in (part for term in record["fixed"] for part in term["parts"]):
        first = variables[part[0][0]]
        plain = (
            first["expression"]["code"] is first["levels"] is first["reduced"] is None
        )
        if len(part) == 1 and plain:
            _describe_column(record, first["expression"]["name"], position)
        position += prod(len(variables[k]["reduced" if r else "full"]) for k, r in part)
    return record | {"n_dropped": 0, "levels": None}


def _describe_column(record: State, name: str, position: int) -> None:
    """Recover what is now kept of a numeric column from its mean and its variance."""
    moments = record["moments"]
    mean, variance = (
        moments["means"][position],
        np.sum(moments["root"][:, position] ** 2),
    )
    if variance > 0 and np.isclose(variance, mean * (1 - mean), rtol=1e-10, atol=0):
        moments["pairs"][name] = np.array([0, 1])
    fixed = (record["variables"][k] for t in record["fixed"] for k in t["variables"])
    coded = (v["expression"]["columns"] for v in fixed if v["levels"] is not None)
    if len(moments["typical"][name]) > 1 and [name] not in coded:
        moments["typical"][name] = np.array([mean])


def _parameters(record: State) -> State:
    fixed, random, own = record["blocks"].values()
    return record | {"blocks": {"fixed": fixed, "random": random, "family": own}}


_CONVERTERS: dict[str, Any] = {
    "expression": _expression,
    "variable": _variable,
    "formula": _formula,
    "grouping": lambda record: record | {"structures": ()},
    "random term": lambda record: record | {"structures": ()},
    "columns": lambda record: record | {"n_dropped": 0},
    "parameters": _parameters,
}


class _Respelling(ast.NodeTransformer):
    """Python's code in today's spelling, with its states under today's keys."""

    def __init__(self, text: str, states: dict[str, State]) -> None:
        self._old, self._n_calls = states, 0
        self._hidden: list[str] = []
        self.states: dict[str, State] = {}
        plain = re.sub(
            rf"{STRING}|{BACKTICKED}|\bas\.factor\b", self._hide, text, flags=re.S
        )
        self.code = self._text(self.visit(ast.parse(plain, mode="eval").body))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = _BITS.get(type(node.op))
        compares = isinstance(node.left, ast.Compare) and isinstance(
            node.right, ast.Compare
        )
        return node if name is None or compares else _call(name, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        name = _BITS.get(type(node.op))
        return node if name is None else _call(name, node.operand)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", "Q")
        # A state was filed under its call's place among those of plain names.
        state = self._old.get(f"{name} {self._n_calls}")
        self._n_calls += name != "Q"
        self.generic_visit(node)
        if name == "exp10":  # formulaic's raises its argument to the tenth power
            return ast.BinOp(node.args[0], ast.Pow(), ast.Constant(10.0))
        if name == "round":  # NumPy's, which differs from R's at a half
            return _call("np.round", *node.args, *(k.value for k in node.keywords))
        if name in ("min", "max"):  # of the batch, since nothing was learned
            several = len(node.args) > 1
            return _call(f"np.{name}", ast.List(node.args) if several else node.args[0])
        if state and name == "poly":
            state = {
                new: np.array([state[old][k] for k in sorted(state[old])])
                for new, old in (("alpha", "alpha"), ("norms", "norms2"))
            }
        if state and state.get("cyclic") and len(state["knots"]) < 4:
            warn(
                f"{self._text(node)} has too few knots for the basis that it was "
                "fitted with, which was not smooth. Refit this model.",
                UserWarning,
            )
        if state:
            self.states[self._text(node)] = state
        return node

    def _hide(self, found: re.Match) -> str:
        if found.group()[0] in "'\"":
            return str(found.group())
        self._hidden.append(found.group())
        return f"_hidden_{len(self._hidden) - 1}_"

    def _text(self, node: ast.AST) -> str:
        text = re.sub(
            r"_hidden_(\d+)_", lambda m: self._hidden[int(m[1])], ast.unparse(node)
        )
        return parse_code(text).text


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), [])
