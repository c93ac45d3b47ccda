"""Completing a numpydoc docstring from text that several of them share."""

import inspect
import re
from collections.abc import Callable
from itertools import groupby
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])

_SECTIONS = ("Parameters", "Returns", "Raises", "Attributes", "References", "Examples")
_TITLE = re.compile(rf"^({'|'.join(_SECTIONS)})\n-+\n", re.M)
# An entry is its names, and then any type and the indented lines that describe it.
_ENTRY = re.compile(r"^(\S.*?)((?: : .*)?(?:\n+ .*)+)", re.M)
_STARS = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def documented(*shared: str) -> Callable[[_Documented], _Documented]:
    """Add what a docstring lacks from some shared texts, the most specific first.

    It gains an entry for each argument in the signature, all the shared attributes and
    opening paragraphs, and any other section. What it says itself takes precedence.
    """

    def complete(target: _Documented) -> _Documented:
        if target.__doc__ is None:  # under python -OO
            return target
        texts = [_split(text) for text in (target.__doc__, *shared)]
        sections = {title: body for text in texts[::-1] for title, body in text.items()}
        sections["Parameters"] = _parameters(target, texts)
        sections["Attributes"] = _attributes(texts)
        parts = [text[""] for text in texts if text[""]] + [
            f"{title}\n{'-' * len(title)}\n{sections[title]}"
            for title in _SECTIONS
            if sections.get(title)
        ]
        target.__doc__ = "\n\n".join(parts) + "\n"
        return target

    return complete


def _split(text: str) -> dict[str, str]:
    """Return the sections by title, with the opening paragraphs under no title."""
    parts = ["", *map(str.strip, _TITLE.split(inspect.cleandoc(text)))]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def _parameters(target: Callable[..., Any], texts: list[dict[str, str]]) -> str:
    """Describe the arguments in order. Neighbours may share one description."""
    entries = {
        name: rest
        for text in texts[::-1]
        for names, rest in _ENTRY.findall(text.get("Parameters", ""))
        for name in names.split(", ")
    }
    names = [
        _STARS.get(argument.kind.name, "") + name
        for name, argument in inspect.signature(target).parameters.items()
        if name != "self"
    ]
    runs = groupby(names, entries.__getitem__)
    return "\n".join(", ".join(run) + rest for rest, run in runs)


def _attributes(texts: list[dict[str, str]]) -> str:
    """List the specific attributes first. An override keeps the shared one's place."""
    entries: dict[str, str] = {}
    for text in texts:
        for names, rest in _ENTRY.findall(text.get("Attributes", "")):
            first = names.partition(",")[0]
            entries[first] = entries.pop(first, names + rest)
    return "\n".join(entries.values())
