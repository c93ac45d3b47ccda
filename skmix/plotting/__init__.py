"""Pictures of fits. They need the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns a `Display`. None
calls ``show``.
"""

from skmix._utils.drawing import Display
from skmix.plotting._diagnostics import plot_groups, plot_means
from skmix.plotting._intervals import plot_intervals, plot_profile, plot_random_effects
from skmix.plotting._methods import (
    plot_mixing_distribution,
    plot_quadrature,
    plot_surface,
    plot_trace,
)
from skmix.plotting._residuals import plot_residuals

__all__ = [
    "Display",
    "plot_groups",
    "plot_intervals",
    "plot_means",
    "plot_mixing_distribution",
    "plot_profile",
    "plot_quadrature",
    "plot_random_effects",
    "plot_residuals",
    "plot_surface",
    "plot_trace",
]
Display.__module__ = __name__
