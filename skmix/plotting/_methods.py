"""Plots that show how one method reached its answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from skmix._estimators.base import fitted_model
from skmix._estimators.formula import FormulaModel
from skmix._estimators.glmm import AGHQMixedRegressor
from skmix._estimators.logistic import AGHQLogisticMixedModel
from skmix._estimators.mixture import SemiparametricMixtureRegressor
from skmix._inference.likelihood_surface import LikelihoodSurface
from skmix._inference.optimizer_result import MarquardtLevenbergResult
from skmix._utils.drawing import GUIDE, Display, axes, display, legend, require


def plot_quadrature(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    points: Sequence[int] = (1, 3, 5, 7, 11, 17, 25),
    ax: Any = None,
    **fit_params: Any,
) -> Display:
    """Refit with several numbers of quadrature points, and draw how estimates settle.

    Each line is an estimate's distance, in standard errors, from its value with the
    most points.

    Parameters
    ----------
    model : estimator with ``n_quadrature_points``
        The model to clone; it need not be fitted, and is not changed.
    X, y
        The data to fit.
    points : list of int, default=(1, 3, 5, 7, 11, 17, 25)
        The values of ``n_quadrature_points``.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.
    **fit_params
        Passed to ``fit``.

    Returns
    -------
    Display
        With the artist ``"lines"``, one for each parameter that has a standard error.

    Examples
    --------
    >>> from skmix import AGHQLogisticMixedModel, datasets, plotting
    >>> X, y = datasets.load_toenail(return_X_y=True, as_frame=True)
    >>> model = AGHQLogisticMixedModel(group_column="patient")
    >>> display = plotting.plot_quadrature(model, X, y)
    """
    require(
        model,
        AGHQLogisticMixedModel | AGHQMixedRegressor | FormulaModel,
        "one of the quadrature estimators, or one with a formula",
    )
    counts, fits = sorted(points), []
    for k in counts:
        try:
            refit = clone(model).set_params(n_quadrature_points=k)
            fits.append(refit.fit(X, y, **fit_params))
        except ValueError as error:
            message = f"The refit with n_quadrature_points={k} failed. {error}"
            raise ValueError(message) from None
    last, ax = fits[-1], axes(ax)
    known = np.flatnonzero(np.isfinite(last.standard_errors_))
    moves = np.array([fit.params_ - last.params_ for fit in fits])[:, known]
    lines = ax.plot(counts, moves / last.standard_errors_[known], "o-", markersize=4)
    ax.axhline(0, **GUIDE)
    legend(ax, lines, [last.param_names_[k] for k in known])
    ax.set(xlabel="quadrature points", xticks=counts)
    ax.set_ylabel(f"standard errors from the fit at {counts[-1]} points")
    return display(ax, lines=lines)


def plot_surface(surface: LikelihoodSurface, *, ax: Any = None) -> Display:
    """Draw the criterion over the two variances, with its local maxima.

    Parameters
    ----------
    surface : LikelihoodSurface
        The result of ``TwoVarianceLMM.likelihood_surface``. A smaller ``tol`` gives a
        smoother picture.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    Display
        With the artists ``"mesh"``, ``"colorbar"``, ``"best"`` and ``"others"``.

    Examples
    --------
    >>> from skmix import TwoVarianceLMM, datasets, plotting
    >>> X, y = datasets.load_sleepstudy(return_X_y=True, as_frame=True)
    >>> model = TwoVarianceLMM(group_column="subject").fit(X, y)
    >>> display = plotting.plot_surface(model.likelihood_surface())
    """
    require(surface, LikelihoodSurface, "the result of likelihood_surface()")
    return surface.plot(ax)


def plot_mixing_distribution(model: Any, *, ax: Any = None) -> Display:
    """Draw a mixture's weights, above its gradient function.

    The weights are the best for the fitted slopes if that function is nowhere above 0.
    A support point at infinity is drawn as an arrow at the edge.

    Parameters
    ----------
    model : SemiparametricMixtureRegressor
        A fitted model. With ``store_data=False`` the gradient function is left out.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    Display
        With the artists ``"weights"``, ``"points"`` and ``"gradient"``. The last is
        on a twin of the axes.

    Examples
    --------
    >>> from skmix import SemiparametricMixtureRegressor, datasets, plotting
    >>> X, y = datasets.make_neyman_scott(random_state=0)
    >>> model = SemiparametricMixtureRegressor(group_column=0).fit(X, y)
    >>> display = plotting.plot_mixing_distribution(model)
    """
    require(model, SemiparametricMixtureRegressor, "a SemiparametricMixtureRegressor")
    fitted, ax = fitted_model(model), axes(ax)
    far = fitted.at_infinity
    support = fitted.mixture.support
    weights = fitted.mixture.weights
    finite = support if far.all() else support[~far]
    margin = 0.2 * np.ptp(finite) or fitted.scale
    limits = finite[0] - margin, finite[-1] + margin
    places = np.clip(support, *limits)
    markers = np.select([places > support, places < support], [*"<>"], "o")
    artists = {"weights": ax.vlines(places, 0, weights, color="C0"), "points": []}
    for marker in np.unique(markers):
        chosen = markers == marker
        artists["points"] += ax.plot(
            places[chosen], weights[chosen], marker, color="C0"
        )
    top = 1.1 * weights.max()
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="intercept", ylim=(0, top))
    ax.set_ylabel("weight", color="C0", loc="top")
    if fitted.design is not None:
        grid = np.union1d(np.linspace(*limits, 600), finite)
        values, twin = fitted.gradient_function(grid), ax.twinx()
        (artists["gradient"],) = twin.plot(grid, values, color="C1")
        between = values[(grid >= finite[0]) & (grid <= finite[-1])]
        # The function plunges outside the support, which would flatten the rest.
        reach = 1.3 * (np.abs(between if len(finite) > 1 else values).max() or 1)
        reach = max(reach, 1.1 * values.max())
        twin.set_ylim(-reach, reach)
        twin.set_ylabel("gradient function", color="C1", loc="bottom")
        ax.set(yticks=[t for t in ax.get_yticks() if 0 <= t <= top], ylim=(-top, top))
    return display(ax, **artists)


def plot_trace(result: MarquardtLevenbergResult, *, ax: Any = None) -> Display:
    """Draw the optimizer's three stopping criteria at each iteration.

    Parameters
    ----------
    result : MarquardtLevenbergResult
        The result of ``minimize`` or ``maximize``.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default in a new figure.

    Returns
    -------
    Display
        With the artists ``"params_change"``, ``"objective_change"`` and ``"rdm"``. The
        last is the relative distance to the optimum. A line has a gap where its value
        is 0 or infinite, as that distance is where the Hessian is not definite.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from skmix import MarquardtLevenberg, plotting
    >>> display = plotting.plot_trace(MarquardtLevenberg().minimize(rosen, [-1.2, 1]))
    """
    require(result, MarquardtLevenbergResult, "the result of MarquardtLevenberg")
    ax, artists = axes(ax), {}
    labels = {
        "params_change": "change in the parameters",
        "objective_change": "change in the objective",
        "rdm": "relative distance to the optimum",
    }
    for key in labels:
        values = np.array([step[key] for step in result.history], dtype=float)
        values[~((values > 0) & (values < np.inf))] = np.nan
        (artists[key],) = ax.plot(values, "o-", markersize=4)
    if any(np.isfinite(line.get_ydata()).any() for line in artists.values()):
        ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="iteration", ylabel="stopping criterion")
    legend(ax, list(artists.values()), labels.values())
    return display(ax, **artists)
