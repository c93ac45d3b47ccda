"""What the quadrature estimators share, whatever their response."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skmix import _arguments
from skmix._estimator.columns import Rows
from skmix._estimator.doubts import Doubts, moved_by
from skmix._estimator.effects import RandomEffects
from skmix._estimator.predictive import Predictor
from skmix._estimator.response import shows_effects
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling
from skmix._estimator.searched import SearchedModel
from skmix._estimator.terms import Terms
from skmix._summary import Table
from skmix._threads import single_threaded_blas
from skmix._typing import Floats, Ints
from skmix.families import Family, Gaussian
from skmix.intervals._bootstrap import Resampler
from skmix.intervals._profile import Profile, profile_intervals
from skmix.intervals._request import Request
from skmix.intervals._result import ConfidenceIntervals
from skmix.intervals._wald import NormalApproximation
from skmix.optimize._marquardt import MarquardtLevenberg
from skmix.quadrature._diagnosis import diagnose
from skmix.quadrature._fit import Fit, fit_design
from skmix.quadrature._inference import Refit, converged_value, evaluate
from skmix.quadrature._model import Model
from skmix.quadrature._posterior import Posterior, find_posterior
from skmix.quadrature._rule import check_size
from skmix.quadrature._search import SETTLED, Settings
from skmix.quadrature._surface import QuadratureSurface, directions


class QuadratureMixedModel(SearchedModel):
    """A generalised linear mixed model with normal random effects."""

    random_slopes: Any
    random_intercept: bool
    covariance_type: str
    n_quadrature_points: Any
    alpha: float
    optimizer: MarquardtLevenberg | None
    fit_intercept: bool
    _read_sample: Callable[..., Sample]

    def _check_arguments(self) -> None:
        super()._check_arguments()
        for flag in ("random_intercept", "fit_intercept"):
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
        model = self._specify(sample, family)
        coefficient_names, effect_names, other_names = model.names(
            self._columns.feature_names
        )
        doubts = Doubts(coefficient_names + other_names)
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
        if self._can_start_warm(doubts.names, family):
            start = model.from_user(self.params_, self.covariance_)
            settings = replace(settings, expected_points=self.n_quadrature_points_)
        design = model.design(sample)
        fit = fit_design(design, model.structure, settings, start, self.n_jobs)
        others = tuple(x for _, x in fit.other_maxima)
        model = replace(model.ended_at(fit.structure), other_maxima=others)

        no_maximum = diagnose(doubts, model, design, fit, effect_names)
        self._flag(doubts, family, no_maximum=no_maximum)
        self._publish_fit(model, fit)
        variances = np.sum((design.random @ fit.factor) ** 2, axis=1)
        self._mean_variance = float(np.average(variances, weights=sample.weights))
        jacobian = model.jacobian(fit.x)
        self._publish(
            sample,
            doubts,
            values=model.parameters(fit.x),
            covariance=jacobian @ fit.covariance @ jacobian.T,
            positive=np.r_[
                np.zeros(len(coefficient_names), bool),
                np.equal(*model.entries),
                np.ones(model.response.size, bool),
            ],
            log_likelihood=fit.log_likelihood,
            n_free=len(fit.covariance),
        )

    def _specify(self, sample: Sample, family: Family) -> Model:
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
            family,
            slopes,
            fit_intercept=bool(self.fit_intercept),
            random_intercept=bool(self.random_intercept),
            diagonal=self.covariance_type == "diag",
            identified=shows_effects(family, sample),
            alpha=float(self.alpha),
        )

    def _publish_fit(self, model: Model, fit: Fit) -> None:
        self._model, self._posterior = model, fit.posterior
        self._x, p = fit.x, len(fit.coefficients)
        self._coefficient_covariance = fit.covariance[:p, :p]
        self._undetermined = (
            np.zeros((p, 0)) if fit.separation is None else fit.separation.undetermined
        )
        self.covariance_ = model.covariance(fit.factor)
        self.random_effects_, self.random_effects_sd_ = self._moments(fit.posterior)
        self.random_modes_ = fit.posterior.modes @ model.random.to_user.T
        self.n_quadrature_points_ = fit.n_points
        self._quadrature_error = fit.quadrature_error
        self.quadrature_converged_ = fit.enough_points
        self.singular_ = bool(
            model.random.aliased.any() or not np.diag(fit.factor).all()
        )
        self.n_iter_ = max(fit.n_iter, 1)

    def _moments(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """Return the effects' means and SDs in the user's units."""
        to_user = self._model.random.to_user
        variances = np.einsum("ia,gab,ib->gi", to_user, posterior.covariances, to_user)
        return posterior.means @ to_user.T, np.sqrt(np.maximum(variances, 0))

    def _parameter_names(self, feature_names: list[str]) -> list[str]:
        coefficients, _, entries = self._model.names(feature_names)
        return coefficients + entries

    @property
    def _fixed_scaling(self) -> Scaling:
        return self._model.fixed

    def _mark_terms(self, sample: Sample) -> Terms:
        model = self._model
        ones = np.ones((len(sample.y), int(model.random.intercept)))
        kept = ~model.random.aliased & (model.kind != "none")
        effects = np.hstack([ones, sample.features[:, model.slopes]])[:, kept]
        return Terms.build(
            sample,
            model.fixed,
            effects,
            family=repr(model.response.family),
            n_covariances=len(model.structure.entries[0]) - effects.shape[1],
            criterion="penalised" if model.alpha else "ml",
        )

    def _profile_intervals(self, request: Request) -> ConfidenceIntervals:
        sample, model = self._training_sample("Profiling"), self._model
        if self._no_maximum:
            return self._without_profile(request)
        x = self._x
        if model.kind == "none" and model.response.size:
            model, x = model.with_effects(x)
        surface = QuadratureSurface.around(
            model.design(sample),
            model.structure,
            x,
            self.n_quadrature_points_,
            automatic=bool(self.quadrature_converged_),
        )
        profile = Profile(
            surface,
            [surface.locate(top) for top in (x, *model.other_maxima)],
            self.param_names_,
            model.parameters,
            directions(model),
            self._positive,
            self._unbounded,
        )
        return profile_intervals(profile, request, self.verbose)

    def _resampler(self) -> Resampler:
        sample = self._training_sample("The bootstrap").expanded()
        settings = Settings(self.n_quadrature_points_, self.tol, self.max_iter)
        return Refit(self._model, self._x, sample, settings)

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Floats:
        return self._model.simulate(self._x, sample, rng)

    def _fixed_effects(self) -> tuple[float, Floats]:
        """Return the intercept, and one coefficient for each column of X."""
        fixed = self._model.fixed
        values = self.params_[: len(fixed.transform)]
        intercept = float(values[0]) if fixed.intercept else 0.0
        return intercept, self._columns.spread(values[int(fixed.intercept) :])

    def _predictor(self, rows: Rows, positions: Ints, effects: str) -> Predictor:
        """Return the law of each row's predictor, with the parameters known."""
        model, posterior = self._model, self._posterior
        coefficients, factor, _ = model.split(self._x)
        fixed = model.fixed.apply(rows.features)
        mean = model.predictor(coefficients, fixed, rows.offset)
        random = model.random_design(rows.features)
        variance = np.zeros(len(mean))
        if effects in ("posterior", "marginal"):
            variance = np.sum((random @ factor) ** 2, axis=1)
        seen = positions >= 0
        random, positions = random[seen], positions[seen]
        centres = posterior.modes if effects == "mode" else posterior.means
        mean[seen] += np.sum(random * centres[positions], axis=1)
        if effects == "posterior":
            covariances = posterior.covariances[positions]
            variance[seen] = np.einsum("na,nab,nb->n", random, covariances, random)
        return Predictor.normal(mean, np.sqrt(np.maximum(variance, 0)))

    def _uncertain_predictor(self, rows: Rows, positions: Ints) -> Predictor:
        """Return the posterior law, widened by the error of the fixed effects."""
        known, seen = self._predictor(rows, positions, "posterior"), positions >= 0
        design = self._model.fixed.apply(rows.features)
        unlimited = moved_by(design, self._undetermined, 1e-7) | self._no_maximum
        # A seen group's effect takes up part of any error in the coefficients.
        random = self._model.random_design(rows.features[seen])
        pulls = self._posterior.pulls[positions[seen]]
        design[seen] += np.einsum("na,nap->np", random, pulls)
        variance = np.sum(design @ self._coefficient_covariance * design, axis=1)
        variance[unlimited] = np.inf
        return replace(known, sds=np.sqrt(known.sds**2 + variance[:, None]))

    @single_threaded_blas()
    def _log_likelihood(self, sample: Sample) -> float:
        """Return the marginal log-likelihood, with the model's own nodes."""
        return evaluate(self._model, self._x, sample, self.n_quadrature_points_)[
            1
        ].value

    @single_threaded_blas()
    def _converged_log_likelihood(self, X: Any, y: Any, **metadata: Any) -> float:
        sample = self._read_sample(X, y, **metadata)
        return converged_value(self._model, self._x, sample)

    @single_threaded_blas()
    def _group_effects(self, sample: Sample) -> RandomEffects:
        """Return each group's effects given its rows."""
        at = evaluate(self._model, self._x, sample, self.n_quadrature_points_)
        if not np.isfinite(at[1].value):
            raise ValueError("The fitted model gives these rows no finite likelihood.")
        mean, sd = self._moments(find_posterior(*at)[0])
        return RandomEffects(groups=sample.labels, mean=mean, sd=sd)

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
        if self._model.response.family == Gaussian():
            facts["Quadrature points"] = f"{points} (exact)"
        if self._model.alpha:
            facts["Penalty (alpha)"] = f"{self._model.alpha:g}"
        p = len(self._model.fixed.transform)
        entries = range(len(self.params_))[self._model.entry_positions]
        tables = [
            wald.table("Fixed effects", range(p), tests=True),
            wald.table("Random effects", entries, tests=False),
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

    @np.errstate(over="ignore")
    def _ratios(self, title: str, fixed: Table) -> Table:
        """Return the features' rows of the fixed effects, exponentiated."""
        features = slice(int(self._model.fixed.intercept), None)
        shown = "estimate", "2.5%", "97.5%"
        columns = {name: np.exp(fixed.columns[name][features]) for name in shown}
        return Table(title, fixed.names[features], columns)


def _is_auto(n_points: Any) -> bool:
    return isinstance(n_points, str) and n_points == "auto"
