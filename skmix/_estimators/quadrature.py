"""The arguments and the attributes that both quadrature estimators have."""

from typing import Any

from skmix._engines.quadrature.engine import QuadratureFit, fit_quadrature
from skmix._engines.quadrature.rule import check_size
from skmix._engines.quadrature.search import QuadratureSettings
from skmix._estimators.marquardt import MarquardtLevenberg, read_tolerances
from skmix._model.design import Design
from skmix._utils import arguments
from skmix._utils.threads import single_threaded_blas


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
    points = estimator.n_quadrature_points
    automatic = isinstance(points, str) and points == "auto"
    if not (automatic or (arguments.is_integer(points) and points >= 1)):
        raise ValueError(
            f"n_quadrature_points must be 'auto' or an integer >= 1; got {points!r}."
        )


@single_threaded_blas()
def run(
    estimator: Any, design: Design, previous: QuadratureFit | None
) -> QuadratureFit:
    """Hand a design to the engine."""
    points, optimizer = estimator.n_quadrature_points, estimator.optimizer
    n_points = None if points == "auto" else int(points)
    if not (dimension := len(design.columns.effect_names)):
        raise ValueError(
            "The model has no random effect: with random_intercept=False, list "
            "columns in random_slopes."
        )
    check_size(n_points or 1, dimension)
    settings = QuadratureSettings(
        n_points,
        estimator.tol,
        estimator.max_iter,
        verbose=estimator.verbose or getattr(optimizer, "verbose", 0),
        n_jobs=estimator.n_jobs,
        row_effects=estimator.row_effects,
        marquardt=optimizer and (read_tolerances(optimizer), optimizer.n_jobs),
    )
    return fit_quadrature(design, float(estimator.alpha), settings, previous)


def attributes(fitted: QuadratureFit) -> dict[str, Any]:
    """Return the fitted attributes that quadrature adds."""
    posterior = fitted.term.posterior
    return {
        "covariance_": posterior.root @ posterior.root.T,
        "random_modes_": posterior.modes @ posterior.root.T,
        "n_quadrature_points_": fitted.n_points,
        "quadrature_converged_": fitted.enough_points,
        "separated_": fitted.diagnostics.separated,
    }
