"""The checked arguments of a call for confidence intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from skmix._arguments import check_level, check_n_jobs, locate_all
from skmix._typing import Floats

FUNCTION_NAME = "function"


@dataclass(frozen=True)
class Request:
    """Intervals for the parameters at ``positions``, or else for ``function``."""

    alpha: float
    positions: list[int]
    function: Callable[[Floats], float] | None
    n_jobs: int | None

    @property
    def depth(self) -> float:
        """How far the log-likelihood at a profile's end lies below the maximum."""
        return float(ndtri(self.alpha / 2) ** 2 / 2)

    @classmethod
    def read(
        cls,
        names: Sequence[str],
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
            return cls(float(alpha), [], _ScalarFunction(function), n_jobs)
        keys = range(len(names)) if parameters is None else parameters
        return cls(float(alpha), locate_all(keys, names, "parameters"), None, n_jobs)


@dataclass(frozen=True)
class _ScalarFunction:
    """A user's function, kept from changing its argument and held to one number."""

    function: Callable[[Floats], Any]

    def __call__(self, parameters: Floats) -> float:
        value = np.asarray(self.function(parameters.copy()), dtype=float)
        if value.size != 1:
            raise ValueError(
                f"function must return one number; got shape {value.shape}."
            )
        return value.item()
