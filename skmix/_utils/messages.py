"""Wording and delivery of warnings."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MAX_LISTED = 10
_held: ContextVar[list | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside skmix."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skmix."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's calls of `warn`, so that a worker can send them back."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listing(names: Iterable[object]) -> str:
    """Quote and join names, cutting a long list short."""
    quoted = [f"'{name}'" for name in names]
    hidden = len(quoted) - _MAX_LISTED
    return ", ".join(quoted[:_MAX_LISTED]) + (f" and {hidden} more" * (hidden > 0))
