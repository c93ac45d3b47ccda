"""Wording and delivery of warnings."""

import inspect
import warnings
from collections.abc import Iterable

_MAX_LISTED = 10


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside skmix."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skmix."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[object]) -> str:
    """Quote and join names, cutting a long list short."""
    quoted = [f"'{name}'" for name in names]
    hidden = len(quoted) - _MAX_LISTED
    return ", ".join(quoted[:_MAX_LISTED]) + (f" and {hidden} more" * (hidden > 0))
