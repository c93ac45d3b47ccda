"""Public classes go by their public path, so that pickles survive a move."""

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)


def public(cls: _Class) -> _Class:
    """Name a class as ``skmix.<name>`` in pickles and in its repr."""
    cls.__module__ = "skmix"
    return cls
