"""The value of a tree on some rows.

Numbers are float64, or int64 while that is exact. A row that lacks a value carries a
gap through the tree, as NA does in R, so no function has to know of it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from skmix._model.formula.calling import MISSING, UNDEFINED, Context, Result, States
from skmix._model.formula.functions import FUNCTIONS
from skmix._model.formula.functions.opaque import from_python, to_python
from skmix._model.formula.source import Source
from skmix._model.formula.tree import Call, Column, Constant, Node, walk
from skmix._model.formula.values import (
    Basis,
    Categorical,
    WrongKindError,
    describe,
    is_series,
    read_levels,
)
from skmix._model.labels import holds_times

_TAKES_LEVELS = ("C", "factor", "as.factor", "relevel", "hashed")
_NEEDS_INTEGERS = ("&", "|", "~", "bitwAnd", "bitwOr", "bitwNot")
# The functions that may take a list beside a column. R would recycle it in the others.
_TAKES_LISTS = ("%in%", "C", "relevel", "hashed", "[,]", "[,j]", "(,)", "{:}")


def evaluate(tree: Node, source: Source, states: States, *, learning: bool) -> Result:
    """Return a bound tree's value. If ``learning``, fill ``states`` from these rows."""
    with np.errstate(all="ignore"):
        return _Evaluator(tree, source, states, learning).native(tree)


def is_opaque(node: Node) -> bool:
    """Tell whether a node runs Python that may look at other rows."""
    if not (isinstance(node, Call) and FUNCTIONS[node.function].kind == "opaque"):
        return False
    callee = getattr(node.arguments[0], "value", None) if node.arguments else None
    return not (
        node.function == "(" and isinstance(callee, np.ufunc) and not callee.signature
    )


class _Evaluator:
    def __init__(
        self, tree: Node, source: Source, states: States, learning: bool
    ) -> None:
        self._source, self._states, self._learning = source, states, learning
        # Opaque code gets floats, which cannot wrap, unless it makes levels or bits.
        called = [node.function for node in walk(tree) if isinstance(node, Call)]
        self._exact = getattr(tree, "function", "") in _TAKES_LEVELS or any(
            function in _NEEDS_INTEGERS for function in called
        )

    def native(self, node: Node) -> Result:
        """Return a node's value in our own types."""
        if isinstance(node, Constant):
            return Result(node.value, 0, node.text)
        if isinstance(node, Column):
            return self._column(node)
        if node.text in self._source.computed:
            return Result(self._source.numbers(node.text), 0, node.text)
        value, gaps, _ = self._call(node)
        if FUNCTIONS[node.function].kind == "opaque":
            by_row = any(isinstance(each, Column) for each in walk(node))
            value = from_python(value, self._source.n_rows if by_row else None)
        if type(value) is np.ndarray and value.dtype.kind == "f":
            undefined = np.isnan(value).reshape(len(value), -1).any(axis=1)
            gaps = gaps | UNDEFINED * undefined if undefined.any() else gaps
        return Result(value, gaps, node.text)

    def _python(self, node: Node) -> Result:
        """Return a node's value for opaque code, which sees NaN for itself."""
        if isinstance(node, Call) and FUNCTIONS[node.function].kind == "opaque":
            return self._call(node)
        value, gaps, text = self.native(node)
        if isinstance(node, Column) and not self._exact and _kind(value) == "logical":
            value = value.astype(np.float64)
        return Result(to_python(value, gaps, exact=self._exact), gaps & MISSING, text)

    def _call(self, node: Call) -> Result:
        function, context = FUNCTIONS[node.function], self._context(node)
        read = self._python if function.kind == "opaque" else self.native
        arguments = [read(each) for each in node.arguments]
        keywords = {key: read(each) for key, each in node.keywords}
        given = [result.value for result in (*arguments, *keywords.values())]
        by_row = any(isinstance(v, np.ndarray | Categorical | Basis) for v in given)
        elementwise = function.kind == "row" and node.function not in _TAKES_LISTS
        if elementwise and by_row and any(type(v) in (list, tuple) for v in given):
            raise ValueError(
                f"{node.text} pairs a column with a list. To test for several values, "
                "use %in%"
            )
        try:
            value = function(node.function, context, arguments, keywords)
        except WrongKindError as wanted:
            kinds = " and ".join(map(describe, given)).replace("not", "a constant")
            raise ValueError(f"{node.text} needs {wanted}, but got {kinds}") from None
        is_number = type(value) is np.ndarray or isinstance(value, np.number | np.bool_)
        if function.kind != "opaque" and is_number and not (by_row and value.ndim):
            by_row = any(map(is_series, given)) or node.function == "is.na"
            value = value if by_row and value.ndim else value.tolist()
        return Result(value, context.gaps, node.text)

    def _column(self, node: Column) -> Result:
        """Read a column as the kind that it was at fit, whatever its dtype now."""
        lacking = self._source.lacking(node.name)
        value = self._source.filled(node.name)
        kind = self._context(node).recall("kind", _kind(value))
        if kind != _kind(value):
            value = _converted(value, kind)
        return Result(value, MISSING * lacking if lacking.any() else 0, node.text)

    def _context(self, node: Node) -> Context:
        return Context(node.text, self._states, self._source, learning=self._learning)


def _kind(value: Any) -> str:
    if isinstance(value, Categorical):
        return "text" if value.is_text else "categories"
    if is_series(value):
        return "times"
    return {"b": "logical", "f": "real"}.get(value.dtype.kind, "whole")


def _converted(value: Any, kind: str) -> Any:
    """Return a column as another kind, if that loses nothing."""
    if kind in ("text", "categories"):
        return replace(read_levels(value), is_text=kind == "text")
    if isinstance(value, Categorical):
        labels = np.array(value.labels.tolist())
        if kind == "times" and holds_times(value.labels):
            return to_python(value.labels[value.codes]).infer_objects()
        if labels.dtype.kind not in "biuf" or labels.ndim != 1:
            return value
        value = labels[value.codes]
    if is_series(value) or kind == "times":
        return value
    wanted = {"logical": np.bool_, "whole": np.int64, "real": np.float64}[kind]
    cast = value.astype(wanted) if value.dtype.kind != "O" else value
    return cast if kind == "real" or np.array_equal(cast, value) else value
