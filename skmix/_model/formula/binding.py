"""Deciding what each name in a tree stands for, given the names of the columns."""

from collections.abc import Collection
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from skmix._model.formula.code import attributes
from skmix._model.formula.functions import CODINGS, CONSTANTS, FUNCTIONS
from skmix._model.formula.tree import Call, Column, Constant, Node

_PACKAGES = ("splines::", "stats::", "base::", "lme4::", "MASS::")


def bind(node: Node, names: Collection[str]) -> Node:
    """Return a tree in which every `Column` is one, though ``names`` may lack it."""
    if isinstance(node, Constant):
        return node
    if isinstance(node, Column):
        return _name(node, names)
    function = next(
        (
            node.function.removeprefix(p)
            for p in _PACKAGES
            if node.function.startswith(p)
        ),
        node.function,
    )
    arguments = tuple(bind(each, names) for each in _with_coding(node))
    keywords = tuple((key, bind(each, names)) for key, each in node.keywords)
    if len(dict(keywords)) < len(keywords):
        raise ValueError(f"The formula's {node.text} names an argument twice.")
    if function == "ave":
        return _as_group_mean(Call(node.text, function, arguments, node.keywords))
    if function not in FUNCTIONS:
        arguments, function = (_callee(function, names), *arguments), "("
    return _as_test_of_missing(Call(node.text, function, arguments, keywords))


def _name(node: Column, names: Collection[str]) -> Node:
    """Read a name, in which a dot may be a letter, as in R, or Python's."""
    if node.name in names or node.text != node.name:
        return node
    if node.name in CONSTANTS:
        return Constant(node.text, CONSTANTS[node.name])
    parts = node.name.split(".")
    if parts[0] == "np":
        return _from_numpy(node.text, parts[1:])
    for size in range(len(parts) - 1, 0, -1):
        if (name := ".".join(parts[:size])) in names:
            return attributes(Column(name, name), name, parts[size:])
    return node


def _callee(name: str, names: Collection[str]) -> Node:
    """Return what is called under a name that the table lacks."""
    owner, dot, method = name.rpartition(".")
    if callable(CONSTANTS.get(name)):
        return Constant(name, CONSTANTS[name])
    if name.startswith("np."):
        return _from_numpy(name, name.split(".")[1:])
    if dot and owner and owner not in ("as", "is", "contr"):
        return attributes(_name(Column(owner, owner), names), owner, [method])
    near = get_close_matches(name, [k for k in FUNCTIONS if k[0].isalpha()], 1, 0.75)
    raise ValueError(
        f"The formula calls {name}(), which it does not know. "
        + "".join(f"Did you mean {known}()? " for known in near)
        + "It sees the functions that the manual lists, and NumPy's, as in np.hypot. "
        "Compute anything else as a column."
    )


def _from_numpy(text: str, path: list[str]) -> Constant:
    value = np
    for name in path:
        if name.startswith("_") or not hasattr(value, name):
            raise ValueError(f"The formula uses {text}, which NumPy does not have.")
        value = getattr(value, name)
    return Constant(text, value)


def _with_coding(node: Call) -> tuple[Node, ...]:
    """Read R's short forms C(a, sum) and C(a, "contr.sum")."""
    if node.function != "C" or len(node.arguments) != 2:
        return node.arguments
    data, coding = node.arguments
    name = "contr." + coding.text.strip("'").removeprefix("contr.")
    return (
        (data, Constant(coding.text, CONSTANTS[name]))
        if name in CODINGS
        else node.arguments
    )


def _as_group_mean(call: Call) -> Call:
    """Read R's ave(x, g, h) as between(x, interaction(g, h))."""
    options = [(key, each.text) for key, each in call.keywords]
    if not call.arguments or options not in ([], [("FUN", "mean")]):
        raise ValueError(
            f"The formula's {call.text} must be a mean within groups, as in ave(x, g). "
            "Compute anything else as a column."
        )
    x, *groups = call.arguments
    if len(groups) > 1:
        groups = [Call(f"the groups of {call.text}", "interaction", tuple(groups))]
    return Call(call.text, "between" if groups else "mean", (x, *groups))


def _as_test_of_missing(call: Call) -> Call:
    """Read pandas' and NumPy's ways with missing values as the table's own."""
    if call.function != "(" or call.keywords:
        return call
    callee, *given = call.arguments
    name = callee.text.rpartition(".")[2]
    if isinstance(callee, Call) and callee.function == ".":
        given.insert(0, callee.arguments[0])
    if not given:
        return call
    test = Call(f"is.na({given[0].text})", "is.na", (given[0],))
    if len(given) == 1 and name in ("isna", "isnull", "isnan"):
        return replace(test, text=call.text)
    if len(given) == 1 and name in ("notna", "notnull"):
        return Call(call.text, "!", (test,))
    if len(given) == 2 and name == "fillna":
        return Call(call.text, "ifelse", (test, given[1], given[0]))
    return call
