"""The record that a plot returns, and what all plots share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

# Columns may be named with dollars or underscores, which are not formulas.
PLAIN = {"parse_math": False, "usetex": False}
GUIDE = {"color": "0.45", "linewidth": 0.8, "zorder": 1}


@dataclass(frozen=True, eq=False, kw_only=True)
class Display:
    """A plot, for further styling.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes that were drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.
    artists_ : dict
        The artists, under the names that each function lists.
    """

    ax_: Any
    figure_: Any
    artists_: dict[str, Any]


Display.__module__ = "skmix.plotting"


def axes(ax: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or skmix's 'plot' extra."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def display(ax: Any, **artists: Any) -> Display:
    """Return the record of a plot."""
    return Display(ax_=ax, figure_=ax.figure, artists_=artists)


def legend(ax: Any, handles: list, labels: Iterable[str], **options: Any) -> Any:
    """Add a legend of plain labels, even those that begin with an underscore."""
    box = ax.legend(handles, ["-"] * len(handles), fontsize="small", **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN)
    return box


def label_text(label: Any) -> str:
    """Write a group's label, joining the parts of an interaction's."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def require(value: Any, kind: Any, what: str) -> None:
    """Refuse an argument of the wrong kind."""
    if not isinstance(value, kind):
        raise ValueError(f"This plot needs {what}; got {type(value).__name__}.")
