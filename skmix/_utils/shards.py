"""Data split into parts that may live on other machines, and functions run on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

_Part = TypeVar("_Part", covariant=True)
_Result = TypeVar("_Result")


class Shards(ABC, Generic[_Part]):
    """Data in parts.

    `keep` and `gather` call ``function(part, *other_parts)`` for each part, where the
    other arguments are the matching parts of ``others``.
    """

    @abstractmethod
    def keep(
        self, function: Callable[..., _Result], *others: "Shards[Any]"
    ) -> "Shards[_Result]":
        """Return the results as shards, each stored where its part is."""

    @abstractmethod
    def gather(
        self, function: Callable[..., _Result], *others: "Shards[Any]"
    ) -> list[_Result]:
        """Return the results, in order."""

    @abstractmethod
    def combine(self, function: Callable[[list[Any]], _Result]) -> "Shards[_Result]":
        """Call a function on the list of all parts, and keep the result as one part."""

    def view(self, function: Callable[..., _Result]) -> "Shards[_Result]":
        """Like `keep`, but the results may be recomputed at each use and not stored."""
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
        """Call a function on a list of the one part, and hold the result."""
        return InMemory(function([self.part]))
