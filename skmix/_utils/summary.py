"""A report that prints as text and renders as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np

from skmix._utils.typing import Floats

_TEXT_WIDTH = 79
# A smaller p-value may have underflowed to 0, so this bound stands for it.
_LEAST_PVALUE = 1e-300
_TABLE, _CELL = "border-collapse:collapse;margin:0 0 1em", "padding:0.15em 0.7em"
# A translucent tint shows on light and dark pages alike.
_WARNING = "padding:0.5em 0.8em;border-left:4px solid #d55e00;background:#d55e0026"


@dataclass(frozen=True)
class Table:
    """Named rows of numbers under a title; NaN shows as a dash."""

    title: str
    names: Sequence[str]
    columns: dict[str, Floats]

    def cells(self) -> list[list[str]]:
        """Return the header and the rows as text."""
        texts = (
            map(_pvalue if header.startswith("P>") else _number, values)
            for header, values in self.columns.items()
        )
        rows = zip(map(str, self.names), *texts, strict=True)
        return [[self.title, *self.columns], *map(list, rows)]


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
        parts += map(wrapped, self._notes)
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        facts = "".join(_html_row(fact, "td", "left") for fact in self._facts.items())
        # Warnings come first, where they cannot be scrolled past.
        warnings = [note for note in self._notes if note.startswith("Warning:")]
        parts = [f"<h4>{_html(self._title)}</h4>"]
        parts += [
            f'<p role="alert" style="{_WARNING}"><strong>Warning:</strong>'
            f"{_html(note.removeprefix('Warning:'))}</p>"
            for note in warnings
        ]
        parts.append(f'<table style="{_TABLE}">{facts}</table>')
        for table in self._tables:
            header, *rows = table.cells()
            if rows:
                body = "".join(_html_row(row, "td") for row in rows)
                parts.append(
                    f'<table style="{_TABLE}"><thead style="border-bottom:1px solid">'
                    f"{_html_row(header, 'th')}</thead><tbody>{body}</tbody></table>"
                )
        parts += [
            f"<p>{_html(note)}</p>" for note in self._notes if note not in warnings
        ]
        # The classes stop MathJax from reading a name with dollars as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def above_zero(pvalues: Floats | float) -> Floats:
    """Replace each p-value that is too small to compute by an upper bound."""
    return np.maximum(np.asarray(pvalues), _LEAST_PVALUE)


def wrapped(text: str) -> str:
    """Break a paragraph into lines."""
    return fill(text, _TEXT_WIDTH)


def aligned(cells: Sequence[Sequence[str]]) -> str:
    """Lay out rows of text: the first column flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    )


def _pvalue(value: float) -> str:
    return f"<{_LEAST_PVALUE:g}" if value <= _LEAST_PVALUE else _number(value)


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


def _html_row(cells: Sequence[str], tag: str, side: str = "right") -> str:
    name, *values = map(_html, cells)
    rest = "".join(
        f'<{tag} style="{_CELL};text-align:{side}">{value}</{tag}>' for value in values
    )
    return f'<tr><th style="{_CELL};text-align:left">{name}</th>{rest}</tr>'
