"""A report that prints as text and renders as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np

from skmix._utils.typing import Floats

_TEXT_WIDTH = 79


@dataclass(frozen=True)
class Table:
    """Named rows of numbers under a title; NaN shows as a dash."""

    title: str
    names: Sequence[str]
    columns: dict[str, Floats]

    def cells(self) -> list[list[str]]:
        """Return the header and the rows as text."""
        rows = zip(self.names, *self.columns.values(), strict=True)
        return [[self.title, *self.columns]] + [
            [str(name), *map(_number, values)] for name, *values in rows
        ]


@dataclass(frozen=True, repr=False)
class Summary:
    """The report of a fit. Print it, or let a notebook display it."""

    _title: str
    _facts: dict[str, str]
    _tables: Sequence[Table]
    _notes: Sequence[str] = ()

    def __repr__(self) -> str:
        width = max(map(len, self._facts))
        facts = [f"{key:<{width}}  {value}" for key, value in self._facts.items()]
        parts = ["\n".join([self._title, "=" * len(self._title), *facts])]
        parts += [aligned(table.cells()) for table in self._tables if len(table.names)]
        parts += [fill(note, _TEXT_WIDTH) for note in self._notes]
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        facts = "".join(_html_row(fact, "td") for fact in self._facts.items())
        parts = [f"<h4>{_html(self._title)}</h4>", f"<table>{facts}</table>"]
        for table in self._tables:
            header, *rows = table.cells()
            if rows:
                body = "".join(_html_row(row, "td") for row in rows)
                parts.append(
                    f"<table><thead>{_html_row(header, 'th')}</thead>"
                    f"<tbody>{body}</tbody></table>"
                )
        parts += [f"<p>{_html(note)}</p>" for note in self._notes]
        # The classes stop MathJax from reading a name with dollars as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def aligned(cells: Sequence[Sequence[str]]) -> str:
    """Lay out rows of text: the first column flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    )


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    if value == 0:
        return "0"
    if 1e3 <= abs(value) < 1e7:
        return f"{value:.1f}"
    return f"{value:#.4g}" if 1e-3 <= abs(value) < 1e3 else f"{value:.2e}"


def _html(text: str) -> str:
    return escape(text).replace("$", "&#36;")


def _html_row(cells: Sequence[str], tag: str) -> str:
    name, *values = map(_html, cells)
    rest = "".join(
        f'<{tag} style="text-align:right">{value}</{tag}>' for value in values
    )
    return f'<tr><th style="text-align:left">{name}</th>{rest}</tr>'
