"""The Python code in a formula: its spelling, the columns that it reads, and its value.

Only the formula's own text is ever compiled. A column enters as a value under a name
made here, so nothing in its name or its data can run.
"""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from skmix._model.formula.tokens import BACKTICKED, STRING, unquote

_REWRITTEN = re.compile(rf"{STRING}|{BACKTICKED}|\^|\bas\.factor\b", re.S)
_QUOTED, _AS_FACTOR = "_skmix_quoted_", "_skmix_as_factor"
_MAX_NODES = 120
_UNSUPPORTED = (
    ast.Lambda,
    ast.comprehension,
    ast.NamedExpr,
    ast.Await,
    ast.Yield,
    ast.YieldFrom,
    ast.JoinedStr,
)
# A larger exponent is made a float, since an exact integer power could take hours.
_LARGEST_POWER = 64


@dataclass(frozen=True)
class Code:
    """One expression."""

    text: str  # normalised by ast.unparse
    tree: ast.expr
    quoted: dict[str, str]  # the column behind each name that replaced backticks

    @property
    def column(self) -> str | None:
        """The column, if the expression is nothing but one."""
        if isinstance(self.tree, ast.Name):
            return self.quoted.get(self.tree.id, self.tree.id)
        return None

    @property
    def function(self) -> str | None:
        """The name of the outermost call."""
        call = self.tree
        name = _dotted(call.func) if isinstance(call, ast.Call) else None
        return "factor" if name == _AS_FACTOR else name

    @property
    def has_logic(self) -> bool:
        """Whether it has an operator that needs booleans or whole numbers."""
        logic = ast.BitAnd, ast.BitOr, ast.Invert
        return any(isinstance(node, logic) for node in ast.walk(self.tree))

    def is_row_wise(self, functions: Collection[str]) -> bool:
        """Tell whether it has only operators, and calls of some functions."""
        return not any(
            isinstance(node, ast.Attribute | ast.Subscript)
            or (isinstance(node, ast.Call) and _dotted(node.func) not in functions)
            for node in ast.walk(self.tree)
        )

    def columns(self, names: Collection[str], functions: Collection[str]) -> list[str]:
        """Return the columns that it reads, even any that ``names`` lacks."""
        binder = _Binder(self, names, functions)
        binder.visit(deepcopy(self.tree))
        return list(binder.columns)

    def evaluate(
        self,
        columns: Mapping[str, Any],
        functions: Mapping[str, Any],
        wrap: Callable[[str, Any], Any],
    ) -> Any:
        """Return its value. Each function that is called passes through ``wrap``."""
        binder = _Binder(self, columns, functions)
        tree = ast.Expression(binder.visit(deepcopy(self.tree)))
        scope: dict[str, Any] = {
            "__builtins__": {"__import__": __import__},
            **functions,
        }
        scope |= {alias: columns[name] for name, alias in binder.columns.items()}
        for k, (alias, name) in enumerate(binder.calls.items()):
            scope[alias] = wrap(f"{name} {k}", functions[name])
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        return eval(compiled, scope)


@lru_cache(maxsize=1024)
def read_code(text: str) -> Code:
    """Parse an expression that may hold backticks, and ^ for a power."""
    spelling = {_AS_FACTOR: "as.factor"}

    def rewrite(found: re.Match) -> str:
        piece = found.group()
        if piece[0] != "`":
            return {"^": "**", "as.factor": _AS_FACTOR}.get(piece, piece)
        spelling[alias := f"{_QUOTED}{len(spelling)}_"] = piece
        return f" {alias} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(f"({_REWRITTEN.sub(rewrite, text)})", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"This is not valid Python ({getattr(error, 'msg', error)}). Put a column "
            "with an unusual name inside backticks"
        ) from None
    _check_plain(tree)
    usual = re.sub(
        r"_skmix_\w+", lambda m: spelling.get(m.group(), m.group()), ast.unparse(tree)
    )
    quoted = {k: unquote(piece) for k, piece in spelling.items() if k != _AS_FACTOR}
    return Code(usual, tree, quoted)


def _check_plain(tree: ast.expr) -> None:
    nodes = [node for node in ast.walk(tree) if not isinstance(node, ast.Constant)]
    if sum(isinstance(node, ast.expr) for node in nodes) > _MAX_NODES:
        raise ValueError(
            f"This expression is too long; the limit is {_MAX_NODES} names and "
            "operations. Compute it as a column"
        )
    for node in nodes:
        private = isinstance(node, ast.Attribute) and node.attr.startswith("_")
        if private or isinstance(node, _UNSUPPORTED):
            raise ValueError(
                "A formula takes only plain expressions. Compute this as a column"
            )


class _Binder(ast.NodeTransformer):
    """Gives each column, and each call of a known function, a name of its own."""

    def __init__(
        self, code: Code, names: Collection[str], functions: Collection[str]
    ) -> None:
        self._quoted, self._names, self._functions = code.quoted, names, functions
        self.columns: dict[str, str] = {}
        self.calls: dict[str, str] = {}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        known = node.id in self._functions and node.id not in self._names
        return node if known else self._column(self._quoted.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name is not None and name in self._names:  # such as Sepal.Length
            return self._column(name)
        if name is not None and name.partition(".")[0] in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = "factor" if node.func.id == _AS_FACTOR else node.func.id
        if name == "Q" and [type(argument) for argument in node.args] == [ast.Constant]:
            return self._column(str(ast.literal_eval(node.args[0])))
        if name not in self._functions:
            raise ValueError(
                f"The formula calls {self._quoted.get(name, name)}(), which it does "
                "not know. It sees np, formulaic's transforms, and factor, relevel, "
                "sqrt, log1p and ns. Compute anything else as a column."
            )
        self.calls[alias := f"_skmix_call_{len(self.calls)}"] = name
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(ast.Name(alias, ast.Load()), arguments, keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        exponent = getattr(node.right, "value", None)
        small = isinstance(exponent, int) and exponent <= _LARGEST_POWER
        if isinstance(node.op, ast.Pow) and not (
            small and not isinstance(node.left, ast.BinOp)
        ):
            node.right = ast.BinOp(node.right, ast.Mult(), ast.Constant(1.0))
        return node

    def _column(self, name: str) -> ast.expr:
        alias = self.columns.setdefault(name, f"_skmix_column_{len(self.columns)}")
        return ast.Name(alias, ast.Load())


def _dotted(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None
