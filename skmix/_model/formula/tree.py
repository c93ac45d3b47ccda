"""The tree of a piece of code. Every node keeps its own text, in a standard spelling.

An operator is a call of the function named by its symbol, as in R.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True)
class Constant:
    """A value that no column affects."""

    text: str
    value: Any


@dataclass(frozen=True)
class Column:
    """A name. Until `bind` has seen the columns, it may yet be a constant's."""

    text: str
    name: str


@dataclass(frozen=True)
class Call:
    """A function of the table, applied to other nodes."""

    text: str
    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()

    @property
    def children(self) -> tuple["Node", ...]:
        """The arguments, named or not."""
        return (*self.arguments, *(node for _, node in self.keywords))


Node: TypeAlias = Constant | Column | Call


def walk(node: Node, *, stop_at: tuple[str, ...] = ()) -> Iterator[Node]:
    """Yield a node and all below it, but none inside the functions ``stop_at``."""
    yield node
    if isinstance(node, Call) and node.function not in stop_at:
        for child in node.children:
            yield from walk(child, stop_at=stop_at)
