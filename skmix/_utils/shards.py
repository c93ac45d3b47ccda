"""Data cut into parts that stay where they are, and functions that go to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

_Part = TypeVar("_Part", covariant=True)
_Result = TypeVar("_Result")


class Shards(ABC, Generic[_Part]):
    """Each method calls a function with a part, and with that of any other shards."""

    @abstractmethod
    def keep(
        self, function: Callable[..., _Result], *others: "Shards[Any]"
    ) -> "Shards[_Result]":
        """Leave the results beside the parts."""

    @abstractmethod
    def gather(
        self, function: Callable[..., _Result], *others: "Shards[Any]"
    ) -> list[_Result]:
        """Return the results, in order."""

    @abstractmethod
    def combine(self, function: Callable[[list[Any]], _Result]) -> "Shards[_Result]":
        """Bring all parts to one place, and leave a function of their list there."""

    def view(self, function: Callable[..., _Result]) -> "Shards[_Result]":
        """Stand for results that are cheaper to compute anew than to keep."""
        return self.keep(function)


@dataclass(frozen=True)
class InMemory(Shards[_Part]):
    """All the data as one part, in this process."""

    part: _Part

    def keep(
        self, function: Callable[..., _Result], *others: Shards[Any]
    ) -> Shards[_Result]:
        """Hold the result."""
        return InMemory(*self.gather(function, *others))

    def gather(self, function: Callable[..., _Result], *others: Any) -> list[_Result]:
        """Return the one result."""
        return [function(self.part, *(other.part for other in others))]

    def combine(self, function: Callable[[list[Any]], _Result]) -> Shards[_Result]:
        """Hold a function of the list of the one part."""
        return InMemory(function([self.part]))
