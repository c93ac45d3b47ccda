"""Calling a function of the table: its arguments, its memory, and rows without values.

A function is plain Python whose annotations say what it takes (see `values`). If its
first parameter is a `Context`, it can learn at fit and see which rows lack a value.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, get_args, get_origin

from skmix._model.formula.source import Source
from skmix._model.formula.values import WrongKindError, describe
from skmix._utils.typing import Floats

# Why a row has no value. Its gap is a sum of these, and a gap of 0 may stand for all.
MISSING, UNDEFINED = 1, 2

Gaps: TypeAlias = Any  # an array of them, or 0
States: TypeAlias = dict[str, dict[str, Any]]


class Result(NamedTuple):
    """The value of a node. In a row with a gap, that value is arbitrary."""

    value: Any
    gaps: Gaps = 0
    text: str = ""  # the node's


class Context:
    """What one call may know besides its arguments."""

    def __init__(
        self, text: str, states: States, source: Source, *, learning: bool
    ) -> None:
        self.text, self.learning, self.n_rows = text, learning, source.n_rows
        self.allows_unlabelled = source.allows_unlabelled
        self._states, self._weights = states, source.weights
        self.gaps_of: dict[str, Gaps] = {}  # by parameter
        self.gaps: Gaps = 0  # of the result: any argument's, unless the function says

    @property
    def weights(self) -> Floats:
        """The rows' frequencies, with 0 for a row without a value."""
        return self._weights * (self.gaps == 0)

    def learned(self, learn: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Return plain values that were computed from the training rows."""
        if self.learning:
            if not self.weights.any():
                raise ValueError(f"no row has a value to learn {self.text} from")
            self._states[self.text] = learn()
        elif self.text not in self._states:
            raise ValueError(f"the fit had no such column to learn {self.text} from")
        return self._states[self.text]

    def recall(self, key: str, now: Any) -> Any:
        """Return what ``now`` was at fit, or ``now`` itself if the fit did not say."""
        if self.learning:
            self._states.setdefault(self.text, {})[key] = now
        return self._states.get(self.text, {}).get(key, now)


@dataclass(frozen=True)
class Function:
    """An entry of the table.

    A row's value depends on that row alone, or on it and on what was learned at fit.
    Of an opaque function, which runs Python's own objects, that is not known.
    """

    apply: Callable[..., Any]
    kind: Literal["row", "learned", "opaque"]

    def __call__(
        self,
        name: str,
        context: Context,
        arguments: list[Result],
        keywords: dict[str, Result],
    ) -> Any:
        """Match the arguments to the parameters, read each, and apply the function."""
        context.gaps = reduce(
            or_, (r.gaps for r in [*arguments, *keywords.values()]), 0
        )
        try:
            named = self._by_parameter(name, keywords)
            bound = self._signature.bind(*arguments, **named)
        except TypeError:
            raise ValueError(f"{name}() takes {self._usage()}") from None
        for key, given in bound.arguments.items():
            parameter = self._signature.parameters[key]
            if parameter.kind is parameter.VAR_KEYWORD:
                bound.arguments[key] = {k: each.value for k, each in given.items()}
            elif parameter.kind is parameter.VAR_POSITIONAL:
                bound.arguments[key] = [_read(name, parameter, each) for each in given]
            else:
                context.gaps_of[key] = given.gaps
                bound.arguments[key] = _read(name, parameter, given)
        return self.apply(*[context] * self._takes_context, *bound.args, **bound.kwargs)

    @cached_property
    def _takes_context(self) -> bool:
        return "context" in inspect.signature(self.apply).parameters

    @cached_property
    def _signature(self) -> inspect.Signature:
        parameters = [*inspect.signature(self.apply).parameters.values()]
        return inspect.Signature(parameters[self._takes_context :])

    def _by_parameter(
        self, name: str, keywords: dict[str, Result]
    ) -> dict[str, Result]:
        """Read R's Boundary.knots as boundary_knots, and complete an abbreviation."""
        parameters = self._signature.parameters.values()
        if any(p.kind is p.VAR_KEYWORD for p in parameters):
            return keywords
        known = [p.name for p in parameters if p.kind is not p.VAR_POSITIONAL]
        named = {}
        for key, result in keywords.items():
            plain = key.replace(".", "_").lower()
            matches = [k for k in known if k.rstrip("_") == plain]
            matches = matches or [k for k in known if k.startswith(plain)]
            if len(matches) != 1:
                raise ValueError(
                    f"{name}() has no argument '{key}'; it takes {self._usage()}"
                )
            if matches[0] in named:
                raise ValueError(f"{name}() is given '{key}' twice")
            named[matches[0]] = result
        return named

    def _usage(self) -> str:
        parameters = self._signature.parameters.values()
        optional = [p.name.rstrip("_") for p in parameters if p.default is not p.empty]
        needed = ", ".join(
            "one or more values" if p.kind is p.VAR_POSITIONAL else p.name.rstrip("_")
            for p in parameters
            if p.default is p.empty
        )
        parts = [needed, "optionally " * bool(optional) + ", ".join(optional)]
        return ", and ".join(filter(None, parts)) or "no arguments"


def _read(name: str, parameter: inspect.Parameter, given: Result) -> Any:
    """Convert an argument to the kind that its parameter is annotated with."""
    kinds = [
        parameter.annotation,
        *get_args(parameter.annotation),
    ]  # as in Count | None
    kind = next((each for each in kinds if get_origin(each) is Annotated), None)
    if kind is None or given.value is parameter.default is None:
        return given.value
    try:
        return get_args(kind)[1](given.value)
    except WrongKindError as wanted:
        role = f"each side of {name}"
        if name[0].isalpha():
            role = f"the argument {parameter.name.rstrip('_')} of {name}()"
        raise ValueError(
            f"{role} must be {wanted}, but {given.text} is {describe(given.value)}"
        ) from None
