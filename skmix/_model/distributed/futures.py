"""Shards that are futures of a Dask client.

Each future keeps the recipe that made it, so Dask rebuilds what a lost worker held.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from skmix._utils.messages import warn
from skmix._utils.scratch import reusing_memory
from skmix._utils.shards import Shards

_Part = TypeVar("_Part", covariant=True)
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class OnWorkers(Shards[_Part]):
    """Parts on the workers. Each task applies the ``views`` to its part first."""

    client: Any
    futures: list[Any]
    views: tuple[Callable, ...] = ()

    def keep(
        self, function: Callable[..., _Result], *others: Any
    ) -> "OnWorkers[_Result]":
        """Start a task for each part."""
        inputs = [self, *others]
        task = partial(_apply, function, [each.views for each in inputs])
        arguments = (each.futures for each in inputs)
        # Dask keeps its record of how long a task takes by this name.
        name = getattr(getattr(function, "func", function), "__name__", "task")
        key = f"skmix_{name.strip('<_>')}"
        return OnWorkers(
            self.client, self.client.map(task, *arguments, key=key, pure=False)
        )

    def gather(self, function: Callable[..., _Result], *others: Any) -> list[_Result]:
        """Start a task for each part, and wait for the results."""
        return list(self.client.gather(self.keep(function, *others).futures))

    def combine(self, function: Callable[[list[Any]], _Result]) -> "OnWorkers[_Result]":
        """Start one task that takes all parts."""
        parts = self.keep(_same) if self.views else self
        future = self.client.submit(function, parts.futures, pure=False)
        return OnWorkers(self.client, [future])

    def view(self, function: Callable[..., _Result]) -> "OnWorkers[_Result]":
        """Have each later task apply a function first."""
        return OnWorkers(self.client, self.futures, (*self.views, function))


def find_client() -> Any:
    """Return the user's client, or say that there is none and return None."""
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        warn(
            "X is a Dask data frame, but there is no distributed.Client, so all its "
            "rows are brought into memory. To leave them on a cluster, make a Client "
            "first; to do without one, compute the whole frame and take X and y "
            "from that.",
            UserWarning,
        )
        return None


def _same(part: _Result) -> _Result:
    return part


@reusing_memory()
def _apply(
    function: Callable[..., _Result], views: list[tuple], *parts: Any
) -> _Result:
    arguments = []
    for part, functions in zip(parts, views, strict=True):
        for view in functions:
            part = view(part)
        arguments.append(part)
    return function(*arguments)
