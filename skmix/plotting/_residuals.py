"""Plots of residuals."""

from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from skmix._estimators.base import MixedModel, fitted_model, read_rows
from skmix._inference.residuals import quantile_residuals
from skmix._model.reading import Input
from skmix._utils.arguments import read_generator
from skmix._utils.drawing import GUIDE, Display, axes, display, require

# A quantile residual is drawn as a normal score, and no further out than this.
_FARTHEST = 8.0
# Means that differ by this factor get a logarithmic axis, under the log link.
_WIDE = 10.0
_BINS = 10


def plot_residuals(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    random_state: Any = 0,
    ax: Any = None,
    **given: Any,
) -> Display:
    """Draw quantile residuals against the fitted means, and as a normal Q-Q plot.

    The residuals are shown as normal scores. If the model is right, the left panel
    shows a level band whose three quartiles follow the horizontal lines. In the
    quantile-quantile (Q-Q) plot on the right, the points then follow the diagonal. The
    fitted means include the random effects that were drawn for the residuals.

    Parameters
    ----------
    model : fitted estimator
        Any of skmix's estimators.
    X, y
        As for its ``residuals``.
    random_state : int, RandomState instance, Generator or None, default=0
        Seeds the residuals.
    ax : pair of matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure. A single one is divided in two.
    **given
        Any further arguments of its ``residuals``, such as ``groups``.

    Returns
    -------
    Display
        With the artists ``"residuals"``, ``"quartiles"``, ``"quantiles"`` and the
        pointwise 95% ``"band"``. Its ``ax_`` is the left panel.

    Examples
    --------
    >>> from skmix import MixedEffectsRegressor, datasets, plotting
    >>> sleep = datasets.load_sleepstudy(as_frame=True).frame
    >>> model = MixedEffectsRegressor("reaction ~ days + (days | subject)").fit(sleep)
    >>> display = plotting.plot_residuals(model, sleep)
    """
    require(model, MixedModel, "one of skmix's estimators")
    design, rng = read_rows(model, X, Input(y, **given)), read_generator(random_state)
    places, means = quantile_residuals(fitted_model(model), design, rng)
    scores, n = np.clip(ndtri(places), -_FARTHEST, _FARTHEST), len(places)
    left, right = _two_axes(ax)
    size = 4 if n < 500 else 2
    dots = {"color": "C0", "markersize": size, "alpha": 0.6, "markeredgewidth": 0}
    artists = {"residuals": left.plot(means, scores, "o", **dots)[0]}
    bins = np.array_split(np.argsort(means), int(np.clip(n // 40, 1, _BINS)))
    quartiles = [np.quantile(scores[rows], [0.25, 0.5, 0.75]) for rows in bins]
    centres = [np.median(means[rows]) for rows in bins]
    artists["quartiles"] = left.plot(centres, quartiles, color="C1", marker=".")
    for level in ndtri([0.25, 0.5, 0.75]):
        left.axhline(level, **GUIDE)
    if means.min() > 0 and fitted_model(model).distribution.link.name == "log":
        left.set_xscale("log" if means.max() > _WIDE * means.min() else "linear")
    left.set(xlabel="fitted mean", ylabel="quantile residual, as a normal score")

    ranks = np.arange(1, n + 1)
    expected = ndtri((ranks - 0.375) / (n + 0.25))
    grid = np.linspace(expected[0], expected[-1], 200)
    some = np.unique(np.searchsorted(expected, grid))
    band = ndtri(betaincinv(ranks[some], n + 1 - ranks[some], [[0.025], [0.975]]))
    shade = {"color": "0.87", "linewidth": 0}
    artists["band"] = right.fill_between(expected[some], *band, **shade)
    right.axline((0, 0), slope=1, **GUIDE)
    artists["quantiles"] = right.plot(expected, np.sort(scores), "o", **dots)[0]
    right.set(xlabel="normal quantile", ylabel="sorted residual")
    return display(left, **artists)


def _two_axes(ax: Any) -> Any:
    if np.iterable(ax):
        return list(ax)
    if ax is None:
        (ax := axes(None)).figure.set_size_inches(9, 4)
    space = 0.05 if ax.figure.get_layout_engine() else 0.3
    pair = ax.get_subplotspec().subgridspec(1, 2, wspace=space)
    ax.set_subplotspec(pair[0])
    return ax, ax.figure.add_subplot(pair[1])
