"""The arguments and the attributes that both quadrature estimators have."""

from dataclasses import replace
from typing import Any

from skmix._engines.multilevel.linear_engine import fit_linear
from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._engines.normal_effects.rules import check_size
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.quadrature.engine import fit_quadrature
from skmix._estimators.marquardt import MarquardtLevenberg, read_tolerances
from skmix._estimators.one_factor import OneFactorModel
from skmix._model.design import Design
from skmix._utils import arguments


class QuadratureModel(OneFactorModel[NormalEffectsFit]):
    """An estimator that integrates out the normal effects of one factor."""

    _takes_dask = True

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.check_option(
            self.covariance_type, "covariance_type", ["full", "diag"]
        )
        arguments.check_positive(self.alpha, "alpha", or_zero=True)
        if not isinstance(self.optimizer, MarquardtLevenberg | None):
            raise ValueError(
                "optimizer must be None or an instance of MarquardtLevenberg; "
                f"got {self.optimizer!r}."
            )
        read_points(self.n_quadrature_points)

    def _run(
        self, design: Design, previous: NormalEffectsFit | None
    ) -> NormalEffectsFit:
        """Hand a design to the engine that suits it."""
        n_points, optimizer = read_points(self.n_quadrature_points), self.optimizer
        if not (dimension := sum(design.term.blocks)):
            raise ValueError(
                "The model has no random effect: with random_intercept=False, list "
                "columns in random_slopes."
            )
        check_size(n_points or 1, dimension)
        linear = design.distribution.is_normal and optimizer is None
        local = not design.remote
        # Any number of nodes is exact for a linear model.
        nominal: dict[str, Any] = {
            "n_points": n_points or 1,
            "enough_points": None if n_points else True,
        }
        settings = Settings(
            tol=self.tol,
            max_iter=self.max_iter,
            verbose=self.verbose or getattr(optimizer, "verbose", 0),
            alpha=float(self.alpha),
            n_points=1 if linear and not local else n_points,
            n_jobs=self.n_jobs if local else None,
            row_effects=self.row_effects,
            marquardt=optimizer
            and (read_tolerances(optimizer), optimizer.n_jobs if local else None),
            observed=True,
        )
        if linear and local and design.term.grouped:
            return replace(fit_linear(design, settings, previous), **nominal)
        fitted = fit_quadrature(design, settings, previous)
        return replace(fitted, **nominal) if linear and not local else fitted

    def _attributes(self, fitted: NormalEffectsFit) -> dict[str, Any]:
        root = fitted.term.posterior.root
        return super()._attributes(fitted) | {
            "covariance_": root @ root.T,
            "random_modes_": fitted.modes[0],
            "n_quadrature_points_": fitted.n_points,
            "quadrature_converged_": fitted.enough_points,
            "separated_": fitted.diagnostics.separated,
        }


def read_points(points: Any) -> int | None:
    """Check ``n_quadrature_points``, and return None for the automatic choice."""
    if isinstance(points, str) and points == "auto":
        return None
    if not (arguments.is_integer(points) and points >= 1):
        raise ValueError(
            f"n_quadrature_points must be 'auto' or an integer >= 1; got {points!r}."
        )
    return int(points)
