"""The checked arguments of a call for confidence intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from skmix._utils.arguments import check_level, check_n_jobs, locate_all
from skmix._utils.typing import Floats


@dataclass(frozen=True)
class Request:
    """Intervals for some ``positions`` of the parameters, or of ``function``."""

    alpha: float
    positions: list[int]
    function: "_Function | None"
    n_jobs: int | None

    @property
    def depth(self) -> float:
        """How far the log-likelihood at a profile's end lies below the maximum."""
        return float(ndtri(self.alpha / 2) ** 2 / 2)

    def labels(self, names: Sequence[str]) -> list[str]:
        """Name the quantities that were asked for, given the parameters' names."""
        names = self.function.names if self.function else names
        return [names[position] for position in self.positions]

    def quantities(self, parameters: Floats) -> Floats:
        """Return the quantities that were asked for, at some parameters."""
        values = self.function(parameters) if self.function else parameters
        return values[self.positions]

    @classmethod
    def read(
        cls,
        names: Sequence[str],
        estimate: Floats,
        alpha: Any,
        parameters: Any,
        function: Any,
        n_jobs: Any,
    ) -> Self:
        """Check the user's arguments."""
        check_level(alpha)
        check_n_jobs(n_jobs)
        if function is not None:
            if parameters is not None:
                raise ValueError("Give either parameters or function, not both.")
            if not callable(function):
                raise ValueError(f"function must be callable; got {function!r}.")
            size = len(_evaluate(function, estimate))
            return cls(float(alpha), [*range(size)], _Function(function, size), n_jobs)
        keys = range(len(names)) if parameters is None else parameters
        return cls(float(alpha), locate_all(keys, names, "parameters"), None, n_jobs)


@dataclass(frozen=True)
class _Function:
    """A user's function, checked to return ``size`` numbers at every call."""

    function: Callable[[Floats], Any]
    size: int

    @property
    def names(self) -> list[str]:
        if self.size == 1:
            return ["function"]
        return [f"function[{position}]" for position in range(self.size)]

    def __call__(self, parameters: Floats) -> Floats:
        values = _evaluate(self.function, parameters)
        if len(values) != self.size:
            raise ValueError(
                f"function must always return as many numbers; got {self.size} at the "
                f"estimate and {len(values)} elsewhere."
            )
        return values


@np.errstate(all="ignore")  # callers handle values that are not finite
def _evaluate(function: Callable[[Floats], Any], parameters: Floats) -> Floats:
    answer = function(parameters.copy())
    values = np.array(answer, dtype=float, ndmin=1)
    if answer is None or not 0 < values.size == max(values.shape):
        found = "None" if answer is None else f"shape {values.shape}"
        raise ValueError(f"function must return a number or a vector; got {found}.")
    return values.ravel()
