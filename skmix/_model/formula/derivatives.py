"""A curve's derivatives, from SymPy, as steps of NumPy. Import this only when needed.

Each operation of the curve gets a symbol, and so does each derivative of one. SymPy
differentiates one operation at a time, and the chain rule joins the results. So equal
subexpressions are computed once, and third derivatives stay small.
"""

import operator
from collections.abc import Callable
from functools import reduce
from threading import Lock
from typing import Any

import numpy as np
import sympy
from scipy import special

from skmix._solvers.jets import Key, Outer

_LOW_POWER = 9
# Its second argument where its first is positive, and else its third.
_choose = sympy.Function("choose")


def _accurate(numeric: Callable, slope: Callable) -> Any:
    """Return a function that would lose its digits if SymPy's own spelled it out."""
    methods = {"fdiff": lambda self, argindex=1: slope(*self.args), "numeric": numeric}
    return type(f"accurate_{numeric.__name__}", (sympy.Function,), methods)


def _normal(x: Any) -> Any:
    return sympy.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


_plogis: Any = _accurate(special.expit, lambda x: _plogis(x) * _plogis(-x))
_qnorm: Any = _accurate(special.ndtri, lambda p: 1 / _normal(_qnorm(p)))
# Any other operation has the same name in SymPy.
_OPERATIONS: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "choose": _choose,
    "expm1": _accurate(np.expm1, sympy.exp),
    "log1p": _accurate(np.log1p, lambda x: 1 / (1 + x)),
    "plogis": _plogis,
    "qlogis": _accurate(special.logit, lambda p: 1 / (p * (1 - p))),
    "pnorm": _accurate(special.ndtr, _normal),
    "qnorm": _qnorm,
}


def _product(*factors: Any) -> Any:
    return reduce(operator.mul, factors)


def _absorbing_product(*factors: Any) -> Any:
    """Let a factor of 0 prevail over infinite ones, as in the limit of xʰ log x."""
    zero = reduce(operator.or_, (factor == 0 for factor in factors))
    return np.where(zero, 0.0, _product(*factors))


_NUMERIC: dict[Any, Callable] = {
    sympy.Add: lambda *terms: reduce(operator.add, terms),
    sympy.Mul: _product,
    sympy.Pow: operator.pow,
    _choose: lambda test, yes, no: np.where(
        test > 0, yes, np.where(test <= 0, no, np.nan)
    ),
}


class Program:
    """The steps that give a curve and its derivatives. It grows as more are asked for.

    ``inputs`` are the leaves of the tree, with the parameters first.
    """

    def __init__(self, tree: Any, inputs: tuple[Any, ...]) -> None:
        self._inputs = [sympy.Dummy() for _ in inputs]
        self._leaves = dict(zip(inputs, self._inputs, strict=True))
        self._symbols: dict[Any, Any] = {}
        self._definitions: dict[Any, Any] = {}
        self._slopes: dict[tuple[Any, int], Any] = {}
        # A step is a function and the positions of its arguments among the results.
        self._steps: list[tuple[Any, tuple[int, ...]]] = [(None, ())] * len(inputs)
        self._positions = {symbol: k for k, symbol in enumerate(self._inputs)}
        self._plans: dict[Key, list[int]] = {}
        self._lock, self._curve = Lock(), self._build(tree)

    def at(self, inputs: list[Any]) -> Outer:
        """Return the derivatives at some values, which share their steps."""
        plain, absorbing = dict(enumerate(inputs)), dict(enumerate(inputs))

        @np.errstate(all="ignore")
        def derivative(key: Key) -> Any:
            if not (plan := self._plan(key)):
                return None
            found = self._run(plan, plain, _product)
            if key and np.isnan(found).any():
                limits = self._run(plan, absorbing, _absorbing_product)
                value = self._run(self._plan(()), plain, _product)
                found = np.where(np.isfinite(value), limits, np.nan)
            return found

        return derivative

    def _run(self, plan: list[int], results: dict[int, Any], product: Callable) -> Any:
        for k in plan:
            if k not in results:
                function, arguments = self._steps[k]
                function = product if function is _product else function
                results[k] = function(*map(results.__getitem__, arguments))
        return results[plan[-1]]

    def _plan(self, key: Key) -> list[int]:
        """Return the steps that a derivative needs, in order; none if it is 0."""
        with self._lock:  # blocks of groups may run in threads
            if key not in self._plans:
                found = reduce(self._slope, key, self._curve)
                needed = set() if key and found == 0 else {self._position(found)}
                for k in reversed(range(len(self._steps))):
                    needed.update(self._steps[k][1] * (k in needed))
                self._plans[key] = sorted(needed)
            return self._plans[key]

    def _build(self, tree: Any) -> Any:
        if isinstance(tree, float):
            return sympy.Integer(int(tree)) if tree.is_integer() else sympy.Float(tree)
        if tree in self._leaves:
            return self._leaves[tree]
        name, *arguments = tree
        operation = _OPERATIONS.get(name) or getattr(sympy, name)
        return self._named(operation(*map(self._build, arguments)))

    def _named(self, expression: Any) -> Any:
        if expression.is_Atom:
            return expression
        if expression not in self._symbols:
            self._symbols[expression] = symbol = sympy.Dummy()
            self._definitions[symbol] = expression
        return self._symbols[expression]

    def _slope(self, symbol: Any, k: int) -> Any:
        """Differentiate a symbol in a parameter."""
        if (own := self._definitions.get(symbol)) is None:
            return sympy.Integer(int(symbol == self._inputs[k]))
        if (symbol, k) not in self._slopes:
            if own.func == _choose:
                yes, no = (self._slope(branch, k) for branch in own.args[1:])
                found = yes if yes == no == 0 else _choose(own.args[0], yes, no)
            else:
                inner = (
                    (x, self._slope(x, k)) for x in sympy.ordered(own.free_symbols)
                )
                terms = (self._named(own.diff(x)) * dx for x, dx in inner if dx != 0)
                found = sympy.Add(*terms)
            self._slopes[symbol, k] = self._named(found)
        return self._slopes[symbol, k]

    def _position(self, expression: Any) -> int:
        """Return the step that computes an expression, adding it if it is new."""
        own = self._definitions.get(expression, expression)
        if own not in self._positions:
            if own.is_Atom:
                value = np.float64(own if own.is_extended_real else np.nan)
                step: Any = lambda: value, ()
            elif own.is_Pow and own.exp.is_Integer and 1 < abs(own.exp) < _LOW_POWER:
                # Products are many times faster than a general power.
                unit = own.base ** sympy.sign(own.exp)
                step = _product, (self._position(own / unit), self._position(unit))
            else:
                function = _NUMERIC.get(own.func) or getattr(own.func, "numeric", None)
                arguments = tuple(map(self._position, own.args))
                step = function or getattr(np, own.func.__name__), arguments
            self._positions[own] = len(self._steps)
            self._steps.append(step)
        return self._positions[own]
