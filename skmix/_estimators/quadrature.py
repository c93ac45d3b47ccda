"""The arguments and the attributes that both quadrature estimators have."""

from dataclasses import replace
from typing import Any

from skmix._engines.multilevel.linear_engine import fit_linear
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._engines.normal_effects.rules import check_size
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.quadrature.engine import fit_quadrature
from skmix._estimators.marquardt import MarquardtLevenberg, read_tolerances
from skmix._model.design import Design
from skmix._utils import arguments


def check_arguments(estimator: Any) -> None:
    """Check the arguments that need no data."""
    arguments.check_option(
        estimator.covariance_type, "covariance_type", ["full", "diag"]
    )
    arguments.check_positive(estimator.alpha, "alpha", or_zero=True)
    if not isinstance(estimator.optimizer, MarquardtLevenberg | None):
        raise ValueError(
            "optimizer must be None or an instance of MarquardtLevenberg; "
            f"got {estimator.optimizer!r}."
        )
    read_points(estimator.n_quadrature_points)


def read_points(points: Any) -> int | None:
    """Check ``n_quadrature_points``, and return None for the automatic choice."""
    if isinstance(points, str) and points == "auto":
        return None
    if not (arguments.is_integer(points) and points >= 1):
        raise ValueError(
            f"n_quadrature_points must be 'auto' or an integer >= 1; got {points!r}."
        )
    return int(points)


def run(
    estimator: Any, design: Design, previous: NormalEffectsFit | None
) -> NormalEffectsFit:
    """Hand a design to the engine that suits it."""
    n_points, optimizer = (
        read_points(estimator.n_quadrature_points),
        estimator.optimizer,
    )
    if not (dimension := sum(design.term.blocks)):
        raise ValueError(
            "The model has no random effect: with random_intercept=False, list "
            "columns in random_slopes."
        )
    check_size(n_points or 1, dimension)
    linear, local = (
        design.distribution.is_normal and optimizer is None,
        not design.remote,
    )
    # Any number of nodes is exact for a linear model.
    nominal: dict[str, Any] = {
        "n_points": n_points or 1,
        "enough_points": None if n_points else True,
    }
    settings = Settings(
        tol=estimator.tol,
        max_iter=estimator.max_iter,
        verbose=estimator.verbose or getattr(optimizer, "verbose", 0),
        alpha=float(estimator.alpha),
        n_points=1 if linear and not local else n_points,
        n_jobs=estimator.n_jobs if local else None,
        row_effects=estimator.row_effects,
        marquardt=optimizer
        and (read_tolerances(optimizer), optimizer.n_jobs if local else None),
        observed=True,
    )
    if linear and local and design.term.grouped:
        return replace(fit_linear(design, settings, previous), **nominal)
    fitted = fit_quadrature(design, settings, previous)
    return replace(fitted, **nominal) if linear and not local else fitted


def attributes(fitted: NormalEffectsFit) -> dict[str, Any]:
    """Return the fitted attributes that quadrature adds."""
    posterior = fitted.term.posterior
    return {
        "covariance_": posterior.root @ posterior.root.T,
        "random_modes_": fitted.modes[0],
        "n_quadrature_points_": fitted.n_points,
        "quadrature_converged_": fitted.enough_points,
        "separated_": fitted.diagnostics.separated,
    }
