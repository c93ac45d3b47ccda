"""Arithmetic, comparisons and logic, with R's meaning."""

import operator
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from skmix._model.formula.calling import Context, Gaps
from skmix._model.formula.functions.factors import interaction, rank_levels, spelled
from skmix._model.formula.functions.opaque import (
    ConstantArray,
    from_python,
    run,
    to_python,
)
from skmix._model.formula.values import (
    Basis,
    Categorical,
    Exact,
    Items,
    Levels,
    Number,
    WrongKindError,
    as_labels,
    describe,
    find_levels,
    read_exact,
    read_levels,
    read_number,
)
from skmix._utils.typing import Floats, Mask

# Whole numbers below this size are computed exactly, and larger ones as floats.
_LARGEST_WHOLE = 2.0**62
_MAX_ITEMS = 100_000


def arithmetic(symbol: str, operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Return an operator under which whole numbers stay whole, and never wrap."""

    def apply(context: Context, left: Any, right: Any) -> Any:
        joins_text = symbol == "+" and _is_text(left) and _is_text(right)
        if joins_text or _is_foreign(left) or _is_foreign(right):
            return _in_python(context, operation, left, right)
        a, b = _numbers(symbol, left, right)
        real = operation(a.astype(np.float64), b.astype(np.float64))
        whole = a.dtype.kind == b.dtype.kind == "i" and symbol != "/"
        whole = whole and not (symbol in ("^", "<<", ">>") and np.any(b < 0))
        small = whole and np.all(np.abs(real) < _LARGEST_WHOLE)
        return operation(a, b) if small else real

    return apply


def minus(context: Context, x: Any) -> Any:
    """Change the sign."""
    if _is_foreign(x):
        return _in_python(context, operator.neg, x)
    return -_numbers("-", x, 0)[0]


def comparison(symbol: str, operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Return a comparison of numbers, of text, or of levels in their order at fit."""

    def apply(context: Context, left: Any, right: Any) -> Any:
        sides = left, right
        if any(map(_is_foreign, sides)):
            return _in_python(context, operation, *sides)
        if not any(isinstance(side, Categorical | str) for side in sides):
            return operation(*_numbers(symbol, *sides))
        first, second = (_as_levels(symbol, side, context.n_rows) for side in sides)
        if symbol in ("==", "!="):
            among = find_levels(first.labels, second.labels)
            return operation(among[first.codes], second.codes)
        for side in sides:
            if isinstance(side, Categorical) and not side.is_text:
                order = context.recall("levels", side.labels)
                return operation(
                    *(rank_levels(context, s, order) for s in (first, second))
                )
        if not all(map(_is_text, sides)):
            raise ValueError(f"{symbol} cannot compare text with numbers")
        return operation(
            *(side.labels.astype(str)[side.codes] for side in (first, second))
        )

    return apply


def is_in(x: Levels, table: Items) -> Mask:
    """Tell whether each row's value is among some constants."""
    return np.asarray(find_levels(x.labels, as_labels(table)) >= 0)[x.codes]


def logic(symbol: str) -> Callable[..., Any]:
    """Return & or |. A side that settles the result needs no value on the other."""
    decisive, bits = (
        symbol == "|",
        bitwise(operator.or_ if symbol == "|" else operator.and_),
    )

    def apply(context: Context, left: Any, right: Any) -> Any:
        a, b = _numbers(symbol, left, right)
        for constant, other in ((left, right), (right, left)):
            # R would give the same for every row, so this can only be Python's.
            if type(constant) is int:
                return bits(left, right)
            if type(constant) is bool and not _is_logical(other):
                raise ValueError(
                    f"a side of {symbol} is the same in every row, since a comparison "
                    f"is made first. Use brackets, as in (k {symbol} 1) == 0"
                )
        gaps = context.gaps_of
        settled = ((a != 0) == decisive) & (gaps["left"] == 0)
        settled = settled | ((b != 0) == decisive) & (gaps["right"] == 0)
        context.gaps = _where(settled, 0, context.gaps)
        return settled == decisive

    return apply


def negation(x: Exact) -> Mask:
    """Return R's !, for which any number but 0 is true."""
    return np.asarray(x == 0)


def inversion(context: Context, x: Exact) -> Mask:
    """Return Python's ~, for truth values."""
    if np.any((x != 0) & (x != 1) & (context.gaps == 0)):
        raise ValueError("~ needs values that are true or false, or 0 or 1")
    return negation(x)


def bitwise(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return an operation on the bits of whole numbers, or on truth values."""

    def apply(*values: Any) -> Any:
        if all(map(_is_logical, values)):
            return run(operation, *map(np.asarray, values))
        numbers = [np.nan_to_num(_numbers("it", value, 0)[0]) for value in values]
        if any(np.any(each % 1) for each in numbers):
            raise ValueError("an operation on bits needs whole numbers")
        bits = run(operation, *(each.astype(np.int64) for each in numbers))
        return bits != 0 if any(map(_is_logical, values)) else bits

    return apply


def if_else(context: Context, test: Exact, yes: Any, no: Any) -> Any:
    """Choose row by row. Only the branch that is chosen needs a value."""
    chosen, gaps, branches = test != 0, context.gaps_of, (yes, no)
    if chosen.ndim > 1:
        raise ValueError("the test of ifelse() must be one column")
    context.gaps = gaps["test"] | _where(chosen, gaps["yes"], gaps["no"])
    if not any(isinstance(branch, Categorical | str) for branch in branches):
        if all(map(_is_logical, branches)):
            return np.where(chosen, yes, no)
        a, b = _numbers("ifelse()", yes, no)
        return np.where(
            chosen[:, None] if max(a.ndim, b.ndim) > chosen.ndim > 0 else chosen, a, b
        )
    if not any(map(_is_text, branches)):
        raise ValueError(
            "ifelse() cannot choose between categories. Put each inside as.character() "
            "or as.numeric()"
        )
    texts = (spelled(_as_levels("ifelse()", b, context.n_rows)) for b in branches)
    labels = np.where(chosen, *(each.labels[each.codes] for each in texts))
    return replace(read_levels(labels), is_text=True)


def is_missing(context: Context, x: Any) -> Mask:
    """Tell whether each row lacks a value."""
    lacking, context.gaps = context.gaps != 0, 0
    return np.broadcast_to(lacking, context.n_rows).copy()


def colon(context: Context, left: Any, right: Any) -> Any:
    """Return the numbers from one to another, or the interaction of two columns."""
    try:
        if not any(isinstance(side, Real) for side in (left, right)):
            return interaction(
                read_levels(left), read_levels(right), sep=":", lex_order=True
            )
        return sequence(read_number(left), read_number(right))
    except WrongKindError:
        raise ValueError(": must stand between two numbers or two columns") from None


def sequence(
    from_: Number,
    to: Number,
    by: Number | None = None,
    length_out: Number | None = None,
) -> list[float]:
    """Return evenly spaced numbers, with both ends."""
    if length_out is None:
        by = (1 if to >= from_ else -1) if by is None else by
        length_out = np.floor(np.divide(to - from_, by) + 1e-10) + 1
    elif by is None:
        by = (to - from_) / max(length_out - 1, 1)
    else:
        raise ValueError("seq() takes either by or length.out")
    if not 1 <= length_out <= _MAX_ITEMS:
        raise ValueError(f"a sequence must have from 1 to {_MAX_ITEMS:,} numbers")
    return whole_if_exact(from_ + by * np.arange(int(length_out))).tolist()


def whole_if_exact(x: Floats) -> Any:
    """Return floats as integers if nothing is lost, so that levels read 2, not 2.0."""
    exact = np.all((np.abs(x) < _LARGEST_WHOLE) & (x == np.rint(x)))
    return x.astype(np.int64) if exact else x


def _numbers(symbol: str, left: Any, right: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return two operands as arrays that broadcast row by row."""
    arrays = []
    for side in (left, right):
        try:
            arrays.append(read_exact(side))
        except WrongKindError:
            given = f", not {describe(side)}".removesuffix(", not not")
            raise ValueError(f"{symbol} needs numbers{given}") from None
    a, b = arrays
    if {a.ndim, b.ndim} == {1, 2}:
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
    if (
        a.ndim
        and b.ndim
        and any(
            m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=False)
        )
    ):
        raise ValueError(f"the sides of {symbol} have different sizes")
    return a, b


def _as_levels(symbol: str, side: Any, n_rows: int) -> Categorical:
    if isinstance(side, str | Real):
        return Categorical(as_labels([side]), np.zeros(n_rows, np.intp))
    try:
        return read_levels(side)
    except WrongKindError:
        raise ValueError(
            f"{symbol} needs one value or one column on each side. For a list, use %in%"
        ) from None


def _in_python(context: Context, operation: Callable[..., Any], *sides: Any) -> Any:
    return from_python(run(operation, *map(to_python, sides)), context.n_rows)


def _is_foreign(value: Any) -> bool:
    """Tell whether only Python knows what to do with a value, as with dates."""
    ours = np.ndarray | Real | str | list | tuple | Categorical | Basis
    return isinstance(value, ConstantArray) or not isinstance(value, ours)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, Categorical) and value.is_text)


def _is_logical(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def _where(chosen: Mask, first: Gaps, second: Gaps) -> Gaps:
    if not (np.any(first) or np.any(second)):
        return 0
    return np.where(chosen if chosen.ndim < 2 else chosen.all(axis=1), first, second)
