"""What `SemiparametricMixtureRegressor` does behind its public methods."""

from dataclasses import replace
from typing import Any

import numpy as np

from skmix import _arguments
from skmix._estimator.base import Description
from skmix._estimator.columns import Rows
from skmix._estimator.doubts import Doubts, moved_by
from skmix._estimator.effects import RandomEffects
from skmix._estimator.predictive import Predictor
from skmix._estimator.regressor import FamilyRegressor
from skmix._estimator.response import shows_effects
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling
from skmix._estimator.searched import SearchedModel
from skmix._estimator.terms import Terms
from skmix._summary import Table
from skmix._typing import Floats, Ints
from skmix.exceptions import GroupsWarning
from skmix.families import Family
from skmix.intervals._bootstrap import Resampler
from skmix.intervals._profile import Profile, profile_intervals
from skmix.intervals._request import Request
from skmix.intervals._result import ConfidenceIntervals
from skmix.intervals._wald import NormalApproximation
from skmix.mixture._algorithms import ALGORITHMS, Settings
from skmix.mixture._design import Domain
from skmix.mixture._diagnosis import add_plateaus, diagnose
from skmix.mixture._fit import Fit, fit_sample
from skmix.mixture._inference import ProfileSurface, Refit, simulate
from skmix.mixture._known_variances import fingerprint
from skmix.mixture._model import Mixture, Model
from skmix.mixture._peaks import find_peaks
from skmix.mixture._scan import find_hills, screen
from skmix.mixture._search import absorbs_dispersion
from skmix.mixture._state import State


class MixtureBase(SearchedModel, FamilyRegressor):
    """Fits a mixture, predicts from it, and reports on it."""

    algorithm: str
    max_components: int | None
    support: Any
    n_init: int
    _mixture: Mixture

    def _check_arguments(self) -> None:
        super()._check_arguments()
        _arguments.check_option(self.algorithm, "algorithm", list(ALGORITHMS))
        _arguments.check_integer(self.n_init, "n_init", 1)
        if self.max_components is not None:
            _arguments.check_integer(self.max_components, "max_components", 1)

    def _fit_sample(self, sample: Sample, family: Family) -> None:
        model = Model.build(sample, family, Domain.read(self.support))
        doubts = Doubts(self._columns.feature_names + model.response.names)
        settings = self._plan(sample, model, doubts)
        warm = self._mixture if self._can_start_warm(doubts.names, family) else None
        n_starts = self.n_init - (warm is not None)
        fit = fit_sample(model, sample, settings, n_starts, warm, self.n_jobs)
        self._model, self._mixture = model, fit.mixture
        self._limit, self._only_finite = settings.limit, settings.only_finite
        self._scanned = n_starts > 1 or settings.limit == 1
        self._algorithm, state = self.algorithm, self._state(sample)

        no_maximum = diagnose(doubts, model, fit, settings)
        if fit.separation is not None and model.domain.free and not np.ptp(sample.y):
            # The intercept alone makes every row certain, whatever the slopes.
            doubts.no_error[:] = doubts.unbounded[: sample.features.shape[1]] = True
        self._plateaus = np.full(len(doubts.names), np.inf)
        if not no_maximum:
            features = model.sorted_features(sample)
            self._plateaus = add_plateaus(doubts, state, features, settings)
        self._flag(doubts, family, no_maximum=no_maximum)
        self._publish_fit(fit, state)
        m, p = len(self.support_), sample.features.shape[1]
        self._publish(
            sample,
            doubts,
            values=fit.mixture.params,
            covariance=fit.covariance[m:, m:],
            positive=np.arange(len(doubts.names)) >= p,
            log_likelihood=state.value,
            n_free=len(state.b) + 2 * m - 1,
        )

    def _plan(self, sample: Sample, model: Model, doubts: Doubts) -> Settings:
        """Decide how many points the rows can support, and warn of the groups."""
        response, limit = model.response, self.max_components
        # A free dispersion lets each single row have a spike of its own.
        free = bool(response.size) and not response.may_vanish
        spikes = free and not sample.replicated
        if spikes:
            identified = limit is not None or model.domain.points is not None
        else:
            identified = shows_effects(response.family, sample)
        self._check_grouping(sample, doubts, identified=identified)
        repeats = sample.row_weights.sum() - len(sample.labels)
        if free and limit is None and 0 < repeats < min(5, len(sample.labels) / 5):
            message = (
                f"Only {repeats:g} rows repeat a group, so the dispersion is barely "
                "told apart from the mixing distribution, and may be far too small. "
                "Set max_components."
            )
            doubts.warnings.append((message, GroupsWarning))
        limit = limit if identified else 1
        only_finite = limit == 1 or (spikes and model.domain.points is None)
        return Settings(
            self.algorithm, self.tol, self.max_iter, limit, only_finite, self.verbose
        )

    @np.errstate(all="ignore")
    def _publish_fit(self, fit: Fit, state: State) -> None:
        self.support_, self.weights_ = fit.mixture.support, fit.mixture.weights
        self.support_at_infinity_ = fit.at_infinity
        self.max_gradient_ = find_peaks(state, self.tol).supremum
        self.singular_, self.n_iter_ = len(self.support_) == 1, fit.n_iter
        self._posterior = np.ascontiguousarray(state.posterior.T)
        self.random_effects_, self.random_effects_sd_ = self._moments(self._posterior)
        self._maxima = [fit.mixture.params] + [params for _, params in fit.maxima[1:]]
        self._center, self._covariance = fit.center, fit.covariance
        self._moves, self._blurs = fit.moves, fit.blurs
        rank = self._model.scaling.transform.shape[1]
        self._undetermined = (
            fit.separation.undetermined if fit.separation else np.zeros((rank, 0))
        )

    @property
    def _median(self) -> float:
        below = np.cumsum(self.weights_)
        return float(self.support_[np.searchsorted(below, 0.5 - 1e-9)])

    def _moments(self, posterior: Floats) -> tuple[Floats, Floats]:
        effects = self.support_ - self._median
        mean = posterior @ effects[:, None]
        variance = np.sum(posterior * (effects - mean) ** 2, axis=1, keepdims=True)
        return mean, np.sqrt(variance)

    def _fixed_effects(self) -> tuple[float, Floats]:
        return self._median, self._columns.spread(self.params_[: len(self._center)])

    @np.errstate(all="ignore")
    def _state(self, sample: Sample) -> State:
        return self._model.state(self._model.design(sample), self._mixture)

    @property
    def _settings(self) -> Settings:
        """How to search again near the fit; any algorithm has the same maximum."""
        return Settings(
            "cnm-ms", self.tol, self.max_iter, self._limit, self._only_finite
        )

    def _probabilities(self, positions: Ints) -> Floats:
        seen = positions[:, None] >= 0
        return np.where(seen, self._posterior[positions], self.weights_)

    def _predictor(self, rows: Rows, positions: Ints, effects: str) -> Predictor:
        eta = rows.features @ self.params_[: len(self._center)]
        eta += 0 if rows.offset is None else rows.offset
        weights = self._probabilities(positions)
        if effects in ("posterior", "marginal"):
            return Predictor(weights, eta[:, None] + self.support_, 0 * weights)
        likeliest = self.support_[weights.argmax(axis=1)]
        eta += np.where(positions >= 0, likeliest, self.intercept_)
        return Predictor.normal(eta, np.zeros(len(eta)))

    def _uncertain_predictor(self, rows: Rows, positions: Ints) -> Predictor:
        m, p, covariance = len(self.support_), len(self._center), self._covariance
        centered, slopes = rows.features - self._center, slice(m, m + p)
        variance = 2 * centered @ covariance[slopes, :m] + np.diag(covariance)[:m]
        variance += self._blurs
        variance += np.sum(centered @ covariance[slopes, slopes] * centered, 1)[:, None]
        design = self._model.scaling.apply(rows.features)
        variance[moved_by(design, self._undetermined, 1e-7) | self._no_maximum] = np.inf
        known = self._predictor(rows, positions, "posterior")
        sds = np.sqrt(np.maximum(variance, 0))
        return Predictor(known.weights, known.means + self._moves, sds)

    def _log_likelihood(self, sample: Sample) -> float:
        return self._state(sample).value

    def _group_effects(self, sample: Sample) -> RandomEffects:
        mean, sd = self._moments(self._state(sample).posterior.T)
        return RandomEffects(groups=sample.labels, mean=mean, sd=sd)

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Floats:
        return simulate(self._model.response.family, self._mixture, sample, rng)

    def _resampler(self) -> Resampler:
        sample = self._training_sample("The bootstrap").expanded()
        undetermined = np.isnan(self.standard_errors_) & ~self._unbounded.any(axis=1)
        if self._model.response.may_vanish and self.params_[-1] == 0:
            undetermined[-1] = absorbs_dispersion(self._model, sample, self._settings)
        return Refit(self._model, self._mixture, sample, self._settings, undetermined)

    def _profile(self, purpose: str) -> Profile:
        state, model = self._state(self._training_sample(purpose)), self._model
        return Profile(
            ProfileSurface(state, self._settings),
            [model.vector(params) for params in self._maxima],
            self.param_names_,
            model.parameters,
            model.jacobian(np.ones(len(state.b))),
            self._positive,
            self._unbounded,
        )

    def _profile_intervals(self, request: Request) -> ConfidenceIntervals:
        profile = self._profile("Profiling")
        if self._no_maximum or not len(profile.maxima[0]):  # nothing to profile from
            return self._without_profile(request)
        endless = self._plateaus < request.depth
        profile = replace(profile, unbounded=self._unbounded | endless[:, None])
        if not self.separated_:
            others = self._other_maxima(profile.directions, request.depth)
            profile = replace(profile, maxima=profile.maxima + others)
        return profile_intervals(profile, request, self.verbose)

    @np.errstate(all="ignore")
    def _other_maxima(self, axes: Floats, depth: float) -> list[Floats]:
        """Find the maxima that an interval must span, and the fit had no need of."""
        sample, settings = self._training_sample("Profiling"), self._settings
        state = self._state(sample)
        found = screen(state, settings).outermost(axes, depth, settings)
        if not self._scanned:
            features = self._model.sorted_features(sample)
            found += find_hills(self._model, state, features, settings)
        return [maximum.b for maximum in found]

    @property
    def _fixed_scaling(self) -> Scaling:
        return self._model.scaling

    def _mark_terms(self, sample: Sample) -> Terms:
        domain = self._model.domain
        points = None if domain.points is None else domain.points.tolist()
        setting = f"mixture of {self._limit} in {domain.low, domain.high, points}"
        ordinary = self._limit == 1 and domain.free  # one free point is an intercept
        return Terms.build(
            sample,
            self._model.scaling,
            np.ones((len(sample.y), int(not ordinary))),
            family=repr(self._family),
            setting=("" if ordinary else setting) + fingerprint(sample),
        )

    def _parameter_names(self, feature_names: list[str]) -> list[str]:
        return feature_names + self._model.response.names

    def _describe(self, wald: NormalApproximation) -> Description:
        p, m = len(self._center), len(self.support_)
        known = self._columns.variance is not None
        facts = {
            "Family": repr(self._family) + ", with known variances" * known,
            "Algorithm": self._algorithm.upper(),
            "Support points": f"{m}",
            "Gradient function": f"at most {max(self.max_gradient_, 0):.1g}",
        }
        names = [
            f"point {j}" + " (infinite)" * bool(infinite)
            for j, infinite in enumerate(self.support_at_infinity_, start=1)
        ]
        mixing = {"intercept": self.support_, "weight": self.weights_}
        tables = [
            wald.table("Slopes", range(p), tests=True),
            wald.table("Response", range(p, len(self.params_)), tests=False),
            Table("Mixing distribution", names, mixing),
        ]
        notes = [
            "The intervals are Wald intervals, which hold the number of points fixed "
            "and are often too narrow. conf_int() profiles over all mixing "
            "distributions."
        ]
        if self.support_at_infinity_.any():
            notes.append("An infinite point is shown where the likelihood is level.")
        return "Semiparametric mixture model", facts, tables, notes
