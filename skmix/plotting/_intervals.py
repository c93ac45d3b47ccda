"""Plots of estimates with their uncertainty, for any estimator."""

import re
import warnings
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from skmix._estimators.base import MixedModel, fitted_model
from skmix._inference.intervals import ConfidenceIntervals
from skmix._inference.tables import locate_factor
from skmix._model.fitted import RandomEffects
from skmix._utils import drawing
from skmix._utils.arguments import check_integer, check_level, check_option, locate
from skmix._utils.drawing import GUIDE, PLAIN, Display, axes, display, legend, require
from skmix._utils.typing import Floats, Ints
from skmix.exceptions import IntervalWarning

_MAX_LABELS = 40
_VARIANCE = re.compile(r"(var|cov)\(.*\)|dispersion|df", re.S)
# The variances get an axis of their own if a shared one would be this many times as
# long as either they or the coefficients need.
_SQUASHED = 3.0
# A profile is drawn down to this multiple of the threshold's drop from the maximum.
_DEPTH = 1.8


def plot_intervals(
    intervals: ConfidenceIntervals, *, reference: float | None = 0.0, ax: Any = None
) -> Display:
    """Draw a forest plot. An arrow marks an unbounded end, and a cross a failed one.

    Where one axis would squash either the coefficients or the variances, the latter get
    an axis of their own along the top.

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
        With the artists ``"estimates"``, ``"intervals"`` and ``"ends"``, and for
        a second axis ``"variance estimates"``, ``"variance intervals"`` and
        ``"variance ends"``.

    Examples
    --------
    >>> from skmix import TwoVarianceLMM, datasets, plotting
    >>> X, y = datasets.load_sleepstudy(return_X_y=True, as_frame=True)
    >>> model = TwoVarianceLMM(group_column="subject").fit(X, y)
    >>> display = plotting.plot_intervals(model.conf_int())
    """
    require(intervals, ConfidenceIntervals, "the result of conf_int()")
    ax, rows = axes(ax), np.arange(len(intervals))
    spread = np.array([bool(_VARIANCE.fullmatch(name)) for name in intervals.names])
    sets = rows, rows[spread], rows[~spread]
    whole, *parts = (np.ptp(_limits(intervals, some, reference)) for some in sets)
    apart = spread.any() and not spread.all() and whole > _SQUASHED * min(parts)
    artists = _forest(ax, intervals, rows[~spread] if apart else rows, reference, "C0")
    if reference is not None:
        ax.axvline(reference, **GUIDE)
    method = {"rvm": "profile", "wald": "Wald"}.get(intervals.method, intervals.method)
    label = f"estimate and {100 * (1 - intervals.alpha):g}% {method} interval"
    ax.set_yticks(rows, intervals.names, **PLAIN)
    ax.set_xlabel(label, **PLAIN)
    if apart:
        top = ax.twiny()
        own = _forest(top, intervals, rows[spread], 0.0, "C1")
        artists |= {f"variance {name}": artist for name, artist in own.items()}
        top.vlines(0 * rows[spread], rows[spread] - 0.5, rows[spread] + 0.5, **GUIDE)
        for axis, color, kind in ((ax, "C0", "coefficients"), (top, "C1", "variances")):
            axis.autoscale_view()
            axis.set_xlabel(f"{kind}: {label}", color=color, **PLAIN)
            axis.tick_params(axis="x", colors=color)
        for row in rows[spread]:  # which also hides the other axis's reference line
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=1.5)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return display(ax, **artists)


def _limits(
    intervals: ConfidenceIntervals, rows: Ints, reference: float | None
) -> Floats:
    """Return the range that shows some rows, with room for their infinite ends."""
    shown = np.r_[np.asarray(intervals)[rows].ravel(), intervals.estimate[rows]]
    shown = np.r_[shown[np.isfinite(shown)], [] if reference is None else reference]
    if not len(shown):
        return np.array([-1.0, 1.0])
    margin = 0.08 * (np.ptp(shown) or 1)
    return np.array([shown.min() - margin, shown.max() + margin])


def _forest(
    ax: Any,
    intervals: ConfidenceIntervals,
    rows: Ints,
    reference: float | None,
    color: str,
) -> dict[str, Any]:
    ends, estimates = np.asarray(intervals)[rows], intervals.estimate[rows]
    drawn = np.clip(ends, *_limits(intervals, rows, reference))
    drawn = np.where(np.isnan(ends), estimates[:, None], drawn)
    bars = ax.hlines(rows, *drawn.T, color=color)
    (points,) = ax.plot(estimates, rows, "o", color=color)
    special = [ends == -np.inf, ends == np.inf, np.isnan(ends)]
    markers = np.select(special, [*"<>x"], "|")
    caps = []
    for marker in np.unique(markers):
        chosen = markers == marker
        style = {"color": "C3", "markersize": 11} if marker == "x" else {"color": color}
        caps += ax.plot(drawn[chosen], rows[np.nonzero(chosen)[0]], marker, **style)
    return {"estimates": points, "intervals": bars, "ends": caps}


def plot_profile(
    model: Any,
    parameter: str | int,
    *,
    alpha: float = 0.05,
    n_points: int = 12,
    ax: Any = None,
) -> Display:
    """Draw a parameter's profile log-likelihood, its threshold and Wald's parabola.

    The profile interval is where the curve lies above the threshold. The parabola is
    the approximation behind the Wald interval; for a variance, both use the log scale.

    Parameters
    ----------
    model : fitted estimator
        Any of skmix's estimators, with ``store_data=True``.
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
        curve = centre + error * z
        if fitted_model(model).parameters.positive[position]:
            curve = centre * np.exp(error * z / centre)
        artists["wald"] = ax.plot(curve, -(z**2) / 2, "--", color="C1")[0]
    artists["threshold"] = ax.axhline(-depth, **GUIDE)
    threshold = f"{100 * (1 - alpha):g}% threshold"
    labels = {"profile": "profile", "wald": "Wald", "threshold": threshold}
    legend(ax, list(artists.values()), map(labels.__getitem__, artists))
    artists["ends"] = ax.plot(found, np.full(len(found), -depth), "o", color="C0")[0]
    ax.set_xlabel(interval.names[0], **PLAIN)
    ax.set_ylabel("log-likelihood below its maximum")
    ax.set_ylim(-_DEPTH * depth, 0.1 * depth)
    return display(ax, **artists)


def _profile(model: Any, position: int, depth: float, n: int) -> tuple[Floats, Floats]:
    """Return points of the profile: the ends of intervals at increasing levels."""
    drops = depth * (np.arange(1, n + 1) / n) ** 2
    direct = hasattr(model, "profile_log_likelihood")
    points = []
    for drop in drops[[0, n // 2, -1]] if direct else drops:
        with warnings.catch_warnings():  # the curve can do without one of its points
            warnings.filterwarnings("ignore", ".* NaN end", IntervalWarning)
            interval = model.conf_int(chdtrc(1, 2 * drop), parameters=[position])
        found = np.asarray(interval)[interval.status == "found"]
        points += [(end, -drop) for end in found]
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
    """Draw a caterpillar plot: each group's effect, in ascending order.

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
        first = factor is None and fitted.terms
        position = 0 if first else locate_factor(fitted, factor)
        named = fitted.columns.factors[position]
        effects = fitted.terms[position].effects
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
        ax.set_yticks(rows, [*map(drawing.label_text, effects.groups[order])], **PLAIN)
    ax.set_xlabel(f"{name} and {100 * (1 - alpha):g}% interval", **PLAIN)
    ax.set_ylabel(group if few else f"rank of {group}", **PLAIN)
    return display(ax, estimates=points, intervals=bars)
