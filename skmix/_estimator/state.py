"""The pickled form of an estimator.

A pickle holds the estimator's arguments and fitted attributes, with each private
record flattened to ``{"record": tag, field: value, ...}``, and a format number.
It therefore names no private class, and the source is free to move.

To change a record's tag or fields, raise `FORMAT` and add the migration.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

FORMAT = 1

# Entry n rewrites a flattened state of format n as format n + 1.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_FORMAT_KEY = "_skmix_format"
_TAGS: dict[type, str] = {}
_Class = TypeVar("_Class", bound=type)


def record(tag: str) -> Callable[[_Class], _Class]:
    """Allow a dataclass in an estimator's state, under a tag that never changes."""

    def register(cls: _Class) -> _Class:
        _TAGS[cls] = tag
        return cls

    return register


def dump_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Flatten an estimator's ``__dict__``."""
    state = {name: _flatten(value) for name, value in attributes.items()}
    return state | {_FORMAT_KEY: FORMAT}


def load_state(state: dict[str, Any]) -> dict[str, Any]:
    """Rebuild an estimator's ``__dict__`` from a state of any earlier format."""
    state = dict(state)
    version = state.pop(_FORMAT_KEY)
    if version > FORMAT:
        raise ValueError(
            f"This model was saved in format {version}, and this release of skmix "
            f"reads formats up to {FORMAT}. Upgrade skmix to open it."
        )
    for older in range(version, FORMAT):
        state = _MIGRATIONS[older](state)
    return {name: _rebuild(value) for name, value in state.items()}


def _flatten(value: Any) -> Any:
    if type(value) not in _TAGS:
        return value
    flat = {field.name: _flatten(getattr(value, field.name)) for field in fields(value)}
    return {"record": _TAGS[type(value)], **flat}


def _rebuild(value: Any) -> Any:
    if not (isinstance(value, dict) and "record" in value):
        return value
    cls = next(cls for cls, tag in _TAGS.items() if tag == value["record"])
    return cls(
        **{key: _rebuild(item) for key, item in value.items() if key != "record"}
    )
