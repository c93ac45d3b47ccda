"""The table of all that code in a formula may call, and of its constants."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from skmix._model.formula.calling import Function
from skmix._model.formula.functions import (
    contrasts,
    elementary,
    factors,
    opaque,
    operators,
    splines,
    summaries,
)

_Entries = dict[str, Callable[..., Any]]

_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "%%": operator.mod,
    "%/%": operator.floordiv,
    "<<": lambda a, b: a * 2**b,
    ">>": lambda a, b: a // 2**b,
}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_TRIGONOMETRIC = "sin cos tan sinh cosh tanh"
_AS_IN_NUMPY = "sqrt exp exp2 expm1 log2 log10 log1p " + _TRIGONOMETRIC
_REAL: _Entries = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _TRIGONOMETRIC.split()},
    "exp10": special.exp10,
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
}
# Each of these may also be named without brackets.
CODINGS: _Entries = {
    "contr.treatment": contrasts.treatment,
    "Treatment": contrasts.patsy_treatment,
    "contr.SAS": contrasts.sas,
    "contr.sum": contrasts.sum_to_zero,
    "contr.helmert": contrasts.helmert,
    "contr.sdif": contrasts.differences,
    "contr.diff": contrasts.differences,
    "contr.poly": contrasts.polynomial,
}
CODINGS |= {
    name: CODINGS[f"contr.{name.lower()}"]
    for name in ("Sum", "Helmert", "Diff", "Poly")
}

_ROW_BY_ROW: _Entries = {
    **{s: operators.arithmetic(s, f) for s, f in _ARITHMETIC.items()},
    **{s: operators.comparison(s, f) for s, f in _COMPARISONS.items()},
    **{name: elementary.real(function) for name, function in _REAL.items()},
    **CODINGS,
    "contr.custom": contrasts.custom,
    "plus": elementary.exact(np.positive),
    "minus": operators.minus,
    "&": operators.logic("&"),
    "|": operators.logic("|"),
    "!": operators.negation,
    "~": operators.inversion,
    "bitwAnd": operators.bitwise(operator.and_),
    "bitwOr": operators.bitwise(operator.or_),
    "bitwNot": operators.bitwise(operator.invert),
    "%in%": operators.is_in,
    ":": operators.colon,
    "seq": operators.sequence,
    "ifelse": operators.if_else,
    "is.na": operators.is_missing,
    "I": elementary.identity,
    "log": elementary.logarithm,
    "atan2": elementary.angle,
    "abs": elementary.exact(np.abs),
    "sign": elementary.exact(np.sign),
    "floor": elementary.rounding(np.floor),
    "ceiling": elementary.rounding(np.ceil),
    "trunc": elementary.rounding(np.trunc),
    "round": elementary.round_to,
    "pmin": elementary.extreme(np.minimum),
    "pmax": elementary.extreme(np.maximum),
    "as.logical": elementary.exact(lambda x: x != 0),
    "as.character": factors.spelled,
    "as.vector": elementary.as_vector,
    "[,j]": elementary.pick_columns,
    "c": elementary.concatenate,
    "cbind": elementary.bind_columns,
    "C": factors.categorical,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "paste": factors.paste,
    "paste0": partial(factors.paste, sep=""),
    "hashed": factors.hashed,
    # Python's lists, tuples, dicts and slices
    "[,]": lambda *items: list(items),
    "(,)": lambda *items: items,
    "{:}": lambda *items: opaque.run(dict, zip(items[::2], items[1::2], strict=True)),
    "[:]": lambda *ends: opaque.run(slice, *ends),
}
_LEARNED: _Entries = {
    "mean": summaries.mean,
    "median": summaries.median,
    "sd": summaries.sd,
    "var": summaries.variance,
    "min": summaries.extreme(np.min),
    "max": summaries.extreme(np.max),
    "range": summaries.value_range,
    "quantile": summaries.quantile,
    "scale": summaries.scale,
    "center": summaries.center,
    "standardize": summaries.standardize,
    "between": summaries.between,
    "within": summaries.within,
    "as.numeric": elementary.as_numeric,
    "as.double": elementary.as_numeric,
    "as.integer": elementary.as_integer,
    "factor": factors.factor,
    "as.factor": factors.factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "dummy": factors.dummy,
    "cut": factors.cut,
    "poly": splines.polynomials,
    "bs": splines.b_spline,
    "ns": splines.natural_spline,
    "cr": splines.cardinal_spline,
    "cs": splines.cardinal_spline,
    "cc": partial(splines.cardinal_spline, cyclic=True),
}
_OPAQUE: _Entries = {
    "(": opaque.call,
    ".": opaque.attribute,
    "[": opaque.index,
    "@": partial(opaque.run, operator.matmul),
    "lag": opaque.lag,
}

FUNCTIONS: dict[str, Function] = (
    {name: Function(apply, "row") for name, apply in _ROW_BY_ROW.items()}
    | {name: Function(apply, "learned") for name, apply in _LEARNED.items()}
    | {name: Function(apply, "opaque") for name, apply in _OPAQUE.items()}
)

# A column of the same name comes first.
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["TRUE", "T", "True"], True),
    **dict.fromkeys(["FALSE", "F", "False"], False),
    **dict.fromkeys(["NULL", "None"]),
    "pi": np.pi,
    "Inf": np.inf,
    **{name: coding() for name, coding in CODINGS.items()},
    **{kind.__name__: kind for kind in (bool, dict, float, int, list, str)},
    **{function.__name__: function for function in (len, sum)},
}
