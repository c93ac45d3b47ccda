"""What the quadrature estimators share, whatever their response."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skmix import _arguments
from skmix._estimator.base import MixedModel
from skmix._estimator.doubts import Doubts
from skmix._estimator.sample import Sample
from skmix._families import Binomial, Family
from skmix._summary import Table
from skmix._threads import single_threaded_blas
from skmix._typing import Floats
from skmix.intervals._profile import Profile, profile_intervals
from skmix.intervals._request import Request
from skmix.intervals._result import ConfidenceIntervals
from skmix.intervals._wald import NormalApproximation
from skmix.optimize._marquardt import MarquardtLevenberg
from skmix.quadrature._diagnosis import diagnose
from skmix.quadrature._fit import Fit, fit_design
from skmix.quadrature._likelihood import Likelihood
from skmix.quadrature._model import Model
from skmix.quadrature._rule import check_size
from skmix.quadrature._search import SETTLED, Settings
from skmix.quadrature._surface import QuadratureSurface, directions, user_parameters


class QuadratureMixedModel(MixedModel):
    """A generalised linear mixed model with normal random effects."""

    random_slopes: Any
    random_intercept: bool
    covariance_type: str
    n_quadrature_points: Any
    alpha: float
    optimizer: MarquardtLevenberg | None
    fit_intercept: bool
    warm_start: bool

    def _check_arguments(self) -> None:
        super()._check_arguments()
        for flag in ("random_intercept", "fit_intercept", "warm_start"):
            _arguments.check_flag(getattr(self, flag), flag)
        _arguments.check_option(
            self.covariance_type, "covariance_type", ["full", "diag"]
        )
        _arguments.check_positive(self.alpha, "alpha", or_zero=True)
        if not isinstance(self.optimizer, MarquardtLevenberg | None):
            raise ValueError(
                "optimizer must be None or an instance of MarquardtLevenberg; "
                f"got {self.optimizer!r}."
            )
        points = self.n_quadrature_points
        if not (_is_auto(points) or (_arguments.is_integer(points) and points >= 1)):
            raise ValueError(
                "n_quadrature_points must be 'auto' or an integer >= 1; "
                f"got {points!r}."
            )

    def _fit_sample(self, sample: Sample, family: Family) -> None:
        model = self._specify(sample)
        coefficient_names, effect_names, entry_names = model.names(
            self._columns.feature_names
        )
        doubts = Doubts(coefficient_names + entry_names)
        self._check_grouping(sample, doubts, identified=model.kind != "none")

        points = self.n_quadrature_points
        settings = Settings(
            None if _is_auto(points) else int(points),
            self.tol,
            self.max_iter,
            self.verbose or getattr(self.optimizer, "verbose", 0),
            optimizer=self.optimizer,
        )
        start = None
        if self._can_start_warm(doubts.names):
            start = model.from_user(self.params_, self.covariance_)
            settings = replace(settings, expected_points=self.n_quadrature_points_)
        design = model.design(sample, family)
        fit = fit_design(design, model.structure, settings, start, self.n_jobs)
        model = replace(model, kind=fit.structure.kind)

        self._infinite_variance = diagnose(doubts, model, design, fit, effect_names)
        self.separated_ = self._infinite_variance or fit.separation is not None
        self._publish_fit(model, fit)
        variances = np.sum((design.random @ fit.factor) ** 2, axis=1)
        self._mean_variance = float(np.average(variances, weights=sample.weights))
        jacobian = model.jacobian(fit.factor)
        self._publish(
            sample,
            doubts,
            values=model.parameters(fit.coefficients, fit.factor),
            covariance=jacobian @ fit.covariance @ jacobian.T,
            positive=np.r_[
                np.zeros(len(coefficient_names), bool), np.equal(*model.entries)
            ],
            log_likelihood=fit.log_likelihood,
            n_free=len(fit.covariance),
        )

    def _specify(self, sample: Sample) -> Model:
        slopes = self._columns.among_features(self.random_slopes, "random_slopes")
        dimension = len(slopes) + int(self.random_intercept)
        if dimension == 0:
            raise ValueError(
                "The model has no random effect: with random_intercept=False, list "
                "columns in random_slopes."
            )
        if not _is_auto(self.n_quadrature_points):
            check_size(self.n_quadrature_points, dimension)
        return Model.build(
            sample,
            slopes,
            fit_intercept=bool(self.fit_intercept),
            random_intercept=bool(self.random_intercept),
            diagonal=self.covariance_type == "diag",
            identified=sample.replicated,
            alpha=float(self.alpha),
        )

    def _can_start_warm(self, names: list[str]) -> bool:
        same_model = getattr(self, "param_names_", None) == names
        return self.warm_start and same_model and not self.separated_

    def _publish_fit(self, model: Model, fit: Fit) -> None:
        self._model, self._posterior = model, fit.posterior
        self._coefficients, self._factor = fit.coefficients, fit.factor
        to_user, posterior = model.random.to_user, fit.posterior
        self.covariance_ = model.covariance(fit.factor)
        self.random_effects_ = posterior.means @ to_user.T
        self.random_modes_ = posterior.modes @ to_user.T
        variances = np.einsum("ia,gab,ib->gi", to_user, posterior.covariances, to_user)
        self.random_effects_sd_ = np.sqrt(np.maximum(variances, 0))
        self.n_quadrature_points_ = fit.n_points
        self._quadrature_error = fit.quadrature_error
        self.quadrature_converged_ = fit.enough_points
        self.singular_ = bool(
            model.random.aliased.any() or not np.diag(fit.factor).all()
        )
        self.converged_ = fit.converged
        self.n_iter_ = max(fit.n_iter, 1)

    def _parameter_names(self, feature_names: list[str]) -> list[str]:
        coefficients, _, entries = self._model.names(feature_names)
        return coefficients + entries

    def _profile_intervals(self, request: Request) -> ConfidenceIntervals:
        sample, model = self._training_sample("Profiling"), self._model
        if self._infinite_variance:
            # There is no maximum to profile from, and Wald's statuses say so.
            return replace(self._normal_approximation().answer(request), method="rvm")
        surface = QuadratureSurface(
            Likelihood(
                model.design(sample, Binomial()),
                model.structure,
                self.n_quadrature_points_,
            ),
            automatic=bool(self.quadrature_converged_),
        )
        profile = Profile(
            surface,
            [surface.locate(self._coefficients, self._factor)],
            self.param_names_,
            partial(user_parameters, model),
            directions(model),
            self._positive,
            self._unbounded,
        )
        return profile_intervals(profile, request, self.verbose)

    def _resampler(self):
        raise NotImplementedError

    def _fixed_effects(self) -> tuple[float, Floats]:
        """Return the intercept, and one coefficient for each column of X."""
        fixed = self._model.fixed
        values = self.params_[: len(fixed.transform)]
        intercept = float(values[0]) if fixed.intercept else 0.0
        return intercept, self._columns.spread(values[int(fixed.intercept) :])

    def _predictor(self, X: Any, groups: Any, effects: str) -> tuple[Floats, Floats]:
        """Return the mean and SD of each row's linear predictor."""
        rows, positions = self._read_rows_to_predict(X, groups, effects)
        mean = self._model.fixed.apply(rows.features) @ self._coefficients
        if rows.offset is not None:
            mean += rows.offset
        random = self._model.random_design(rows.features)
        variance = np.zeros(len(mean))
        if effects in ("posterior", "marginal"):
            variance = np.sum((random @ self._factor) ** 2, axis=1)
        seen = positions >= 0
        random, positions, posterior = random[seen], positions[seen], self._posterior
        centres = posterior.modes if effects == "mode" else posterior.means
        mean[seen] += np.sum(random * centres[positions], axis=1)
        if effects == "posterior":
            covariances = posterior.covariances[positions]
            variance[seen] = np.einsum("na,nab,nb->n", random, covariances, random)
        return mean, np.sqrt(np.maximum(variance, 0))

    def _log_likelihood(self, sample: Sample, family: Family) -> float:
        model = replace(self._model, alpha=0.0)
        with single_threaded_blas():
            design = model.design(sample, family)
            likelihood = Likelihood(design, model.structure, self.n_quadrature_points_)
            x = likelihood.join(self._coefficients, self._factor)
            return likelihood.evaluate(x).value

    def _describe_quadrature(
        self, wald: NormalApproximation
    ) -> tuple[dict[str, str], list[Table], list[str]]:
        """Return the summary's facts, tables and notes that need no family."""
        points = self.n_quadrature_points_
        remark = {True: " (settled)", False: " (NOT settled)", None: ""}
        facts = {
            "Quadrature points": f"{points}{remark[self.quadrature_converged_]}"
            + " (Laplace)" * (points == 1 and self._model.kind != "none")
        }
        if self._model.alpha:
            facts["Penalty (alpha)"] = f"{self._model.alpha:g}"
        p = len(self._model.fixed.transform)
        tables = [
            wald.table("Fixed effects", range(p), tests=True),
            wald.table("Random effects", range(p, len(self.params_)), tests=False),
        ]
        notes = ["The intervals are Wald intervals, on the log scale for variances."]
        if self.quadrature_converged_ is None and abs(self._quadrature_error) > SETTLED:
            notes.append(
                "More quadrature points would change the log-likelihood at these "
                f"estimates by {self._quadrature_error:+.2g}. For enough points, use "
                "n_quadrature_points='auto'."
            )
        if self.singular_:
            notes.append(
                "The covariance of the random effects is singular: a variance is 0, or "
                "effects are perfectly correlated. Estimates on that boundary have no "
                "standard error."
            )
        return facts, tables, notes


def _is_auto(n_points: Any) -> bool:
    return isinstance(n_points, str) and n_points == "auto"
