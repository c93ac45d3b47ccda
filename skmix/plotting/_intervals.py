"""Plots of estimates with their uncertainty, for any estimator."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from skmix._estimators.base import MixedModel, fitted_model
from skmix._inference.intervals import ConfidenceIntervals
from skmix._inference.tables import locate_factor
from skmix._model.fitted import RandomEffects
from skmix._utils.arguments import check_integer, check_level, check_option, locate
from skmix._utils.drawing import (
    GUIDE,
    PLAIN,
    Display,
    axes,
    display,
    label_text,
    legend,
    require,
)
from skmix._utils.typing import Floats

_MAX_LABELS = 40
# A profile is drawn out to this multiple of the threshold's depth.
_DEPTH = 1.8


def plot_intervals(
    intervals: ConfidenceIntervals, *, reference: float | None = 0.0, ax: Any = None
) -> Display:
    """Draw a forest plot. An arrow marks an unbounded end, and a cross a failed one.

    Parameters
    ----------
    intervals : ConfidenceIntervals
        The result of ``conf_int``.
    reference : float or None, default=0.0
        Where to draw a vertical line.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    Display
        With the artists ``"estimates"``, ``"intervals"`` and ``"ends"``.

    Examples
    --------
    >>> from skmix import TwoVarianceLMM, datasets, plotting
    >>> X, y = datasets.load_sleepstudy(return_X_y=True, as_frame=True)
    >>> model = TwoVarianceLMM(group_column="subject").fit(X, y)
    >>> display = plotting.plot_intervals(model.conf_int())
    """
    require(intervals, ConfidenceIntervals, "the result of conf_int()")
    ax, ends, rows = axes(ax), np.asarray(intervals), np.arange(len(intervals))
    shown = np.r_[
        ends.ravel(), intervals.estimate, [] if reference is None else reference
    ]
    shown = shown[np.isfinite(shown)]
    margin = 0.08 * (np.ptp(shown) or 1) if len(shown) else 1
    limits = (shown.min() - margin, shown.max() + margin) if len(shown) else (-1, 1)
    drawn = np.where(
        np.isnan(ends), intervals.estimate[:, None], np.clip(ends, *limits)
    )
    bars = ax.hlines(rows, *drawn.T, color="C0")
    (points,) = ax.plot(intervals.estimate, rows, "o", color="C0")
    markers = np.select(
        [ends == -np.inf, ends == np.inf, np.isnan(ends)], [*"<>x"], "|"
    )
    caps = []
    for marker in np.unique(markers):
        chosen = markers == marker
        style = {"color": "C3", "markersize": 11} if marker == "x" else {"color": "C0"}
        caps += ax.plot(drawn[chosen], np.nonzero(chosen)[0], marker, **style)
    if reference is not None:
        ax.axvline(reference, **GUIDE)
    method = {"rvm": "profile", "wald": "Wald"}.get(intervals.method, intervals.method)
    ax.set_yticks(rows, intervals.names, **PLAIN)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(
        f"estimate and {100 * (1 - intervals.alpha):g}% {method} interval", **PLAIN
    )
    return display(ax, estimates=points, intervals=bars, ends=caps)


def plot_profile(
    model: Any,
    parameter: str | int,
    *,
    alpha: float = 0.05,
    n_points: int = 12,
    ax: Any = None,
) -> Display:
    """Draw a parameter's profile log-likelihood, its threshold and Wald's parabola.

    Parameters
    ----------
    model : fitted estimator
        Any of skmix's, with ``store_data=True``.
    parameter : str or int
        A name from ``param_names_``, or a position in it.
    alpha : float, default=0.05
        One minus the confidence level of the threshold.
    n_points : int, default=12
        The number of levels at which to find the profile on each side.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    Display
        With the artists ``"profile"``, ``"threshold"``, ``"ends"`` and, if the
        parameter has a standard error, ``"wald"``.

    Examples
    --------
    >>> from skmix import TwoVarianceLMM, datasets, plotting
    >>> X, y = datasets.load_sleepstudy(return_X_y=True, as_frame=True)
    >>> model = TwoVarianceLMM(group_column="subject").fit(X, y)
    >>> display = plotting.plot_profile(model, "var(random)")
    """
    require(model, MixedModel, "one of skmix's estimators")
    check_integer(n_points, "n_points", 2)
    interval = model.conf_int(alpha, parameters=[parameter])
    position = locate(parameter, model.param_names_, "parameter")
    depth = chdtri(1, alpha) / 2
    values, heights = _profile(model, position, _DEPTH * depth, n_points)
    if len(values) < 2:
        raise ValueError(f"The profile of '{interval.names[0]}' is flat on both sides.")
    ax, found = axes(ax), np.asarray(interval)[interval.status == "found"]
    artists = {"profile": ax.plot(values, heights, color="C0")[0]}
    if np.isfinite(error := model.standard_errors_[position]):
        z = np.linspace(-1, 1, 101) * np.sqrt(2 * _DEPTH * depth)
        centre = model.params_[position]
        artists["wald"] = ax.plot(centre + error * z, -(z**2) / 2, "--", color="C1")[0]
    artists["threshold"] = ax.axhline(-depth, **GUIDE)
    labels = {
        "profile": "profile",
        "wald": "Wald",
        "threshold": f"{100 * (1 - alpha):g}% threshold",
    }
    legend(ax, list(artists.values()), map(labels.__getitem__, artists))
    artists["ends"] = ax.plot(found, np.full(len(found), -depth), "o", color="C0")[0]
    ax.set_xlabel(interval.names[0], **PLAIN)
    ax.set(
        ylabel="log-likelihood below its maximum", ylim=(-_DEPTH * depth, 0.1 * depth)
    )
    return display(ax, **artists)


def _profile(model: Any, position: int, depth: float, n: int) -> tuple[Floats, Floats]:
    """Return points of the profile: the ends of intervals at rising levels."""
    drops = depth * (np.arange(1, n + 1) / n) ** 2
    direct = hasattr(model, "profile_log_likelihood")
    points = []
    for drop in drops[[0, n // 2, -1]] if direct else drops:
        interval = model.conf_int(chdtrc(1, 2 * drop), parameters=[position])
        points += [
            (end, -drop) for end in np.asarray(interval)[interval.status == "found"]
        ]
    if not fitted_model(model).diagnostics.unbounded[position].any():
        points.append((interval.estimate[0], 0.0))
    values, heights = np.reshape(sorted(points), (-1, 2)).T
    if direct and len(values):  # a mixture's profile has maxima between the ends
        values = np.linspace(values[0], values[-1], 8 * n)
        heights = model.profile_log_likelihood(position, values) - model.log_likelihood_
    return values, heights


def plot_random_effects(
    effects: Any,
    *,
    factor: str | None = None,
    effect: int | str = 0,
    alpha: float = 0.05,
    ax: Any = None,
) -> Display:
    """Draw a caterpillar plot: each group's effect, in rising order.

    Parameters
    ----------
    effects : fitted estimator or RandomEffects
        Any of skmix's estimators, or the result of ``estimate_random_effects``.
    factor : str, default=None
        The grouping factor of a formula; by default the first.
    effect : int or str, default=0
        The column of ``random_effects_`` to draw, or for an estimator its name.
    alpha : float, default=0.05
        One minus the level of the normal intervals.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    Display
        With the artists ``"estimates"`` and ``"intervals"``.

    Examples
    --------
    >>> from skmix import TwoVarianceLMM, datasets, plotting
    >>> X, y = datasets.load_sleepstudy(return_X_y=True, as_frame=True)
    >>> model = TwoVarianceLMM(group_column="subject").fit(X, y)
    >>> display = plotting.plot_random_effects(model)
    """
    check_level(alpha)
    group, name = "group", "group effect"
    if isinstance(effects, dict) and effects:
        group = next(iter(effects)) if factor is None else factor
        check_option(group, "factor", list(effects))
        effects = effects[group]
    require(effects, (MixedModel, RandomEffects), "an estimator or its RandomEffects")
    if isinstance(effects, MixedModel):
        fitted = fitted_model(effects)
        position = (
            0 if factor is None and fitted.terms else locate_factor(fitted, factor)
        )
        named, effects = (
            fitted.columns.factors[position],
            fitted.terms[position].effects,
        )
        if isinstance(effect, str) or named.name:
            effect = locate(effect, named.effects, "effect")
            group, name = named.name or group, f"effect on {named.effects[effect]}"
    check_integer(effect, "effect", 0)
    if int(effect) >= effects.mean.shape[1]:
        raise ValueError(f"effect must be below {effects.mean.shape[1]}; got {effect}.")
    order = np.argsort(effects.mean[:, effect], kind="stable")
    mean = effects.mean[order, effect]
    reach = -ndtri(alpha / 2) * effects.sd[order, effect]
    ax, rows, few = axes(ax), np.arange(len(order)), len(order) <= _MAX_LABELS
    style = {"linewidth": 1.5 if few else 0.6, "alpha": 0.6}
    bars = ax.hlines(rows, mean - reach, mean + reach, color="C0", **style)
    (points,) = ax.plot(mean, rows, "o", color="C0", markersize=5 if few else 1.5)
    ax.axvline(0, **GUIDE)
    if few:
        ax.set_yticks(rows, [*map(label_text, effects.groups[order])], **PLAIN)
    ax.set_xlabel(f"{name} and {100 * (1 - alpha):g}% interval", **PLAIN)
    ax.set_ylabel(group if few else f"rank of {group}", **PLAIN)
    return display(ax, estimates=points, intervals=bars)
