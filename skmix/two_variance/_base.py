"""What `TwoVarianceLMM` does behind its public methods."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from skmix import _arguments
from skmix._estimator.base import Description
from skmix._estimator.doubts import Doubts
from skmix._estimator.groups import match_groups
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling
from skmix._estimator.terms import Terms
from skmix._messages import warn
from skmix._threads import single_threaded_blas
from skmix._typing import Floats
from skmix.exceptions import GroupsWarning, IntervalWarning
from skmix.families import Gaussian
from skmix.intervals._bootstrap import Resampler
from skmix.intervals._profile import profile_intervals
from skmix.intervals._request import Request
from skmix.intervals._result import ConfidenceIntervals, combine
from skmix.intervals._wald import NormalApproximation
from skmix.two_variance._criterion import Criterion
from skmix.two_variance._diagnosis import add_search_doubts
from skmix.two_variance._effects import Effects, prior_variances
from skmix.two_variance._fit import fit_criterion, has_no_effect, is_unbounded
from skmix.two_variance._inference import HeldApproximation, Solution
from skmix.two_variance._model import Data, Model
from skmix.two_variance._reader import TwoVarianceReader, read_prior

# A known covariance is rarely good to more digits than would show a residual
# variance below this share of the whole.
_RESOLUTION = 1e-7
# A relative error in the eigenvalues costs the maximum about its square, so beyond
# this one no gap can be proven.
_ACCURACY = 1e-3
_UNBOUNDED_ML = (
    "X and Z together span all the rows but Z alone does not, as with a centred "
    "kinship matrix and an intercept. The ML likelihood then grows without limit as "
    "the residual variance goes to 0"
)


class TwoVarianceBase(TwoVarianceReader):
    """Fits a two-variance model, and reports on it."""

    criterion: str
    prior: Any
    residual_variance: float | None
    fit_intercept: bool

    def _check_arguments(self) -> None:
        super()._check_arguments()
        _arguments.check_flag(self.fit_intercept, "fit_intercept")
        _arguments.check_option(self.criterion, "criterion", ["reml", "ml"])
        if self.residual_variance is not None:
            _arguments.check_positive(self.residual_variance, "residual_variance")

    def _fit_data(self, data: Data) -> None:
        prior = read_prior(self.prior)
        model, columns = Model.build(data, intercept=bool(self.fit_intercept))
        rotated, directions = data.rotate(columns)
        del columns
        held = None if self.residual_variance is None else float(self.residual_variance)
        restricted = self.criterion == "reml"
        criterion = Criterion(
            rotated, restricted, prior, model.log_scale, model.rounding, held
        )
        no_residual = (
            rotated.counts[rotated.residual_row] == 0 < rotated.eigenvalues[-1]
        )
        if no_residual and is_unbounded(criterion):
            raise ValueError(
                "No degrees of freedom are left for the residual, so a prior on its "
                "variance needs a positive scale."
                if prior.c[0]
                else f"{_UNBOUNDED_ML}. Use criterion='reml'."
            )
        with single_threaded_blas():
            fit = fit_criterion(criterion, self.tol, self.max_iter, self.verbose)
        if max(data.structure.error, directions.relative_error(fit.ratio)) > _ACCURACY:
            fit = replace(fit, gap=np.inf, converged=False)
        self._model, self._fit = model, fit
        self._criterion = criterion if self.store_data else None
        self._method = "posterior mode" if any(prior.c) else self.criterion.upper()
        self._restricted = criterion.restricted
        self._design_marks, self._noise_marks = data.marks(held=fit.held)
        self._effects = Effects.find(
            directions, data.structure, data.n_effects, fit.ratio, fit.coefficients
        )
        self._publish_fit(data, criterion)

    def _publish_fit(self, data: Data, criterion: Criterion) -> None:
        model, fit, sample = self._model, self._fit, data.sample
        self.residual_variance_, self.random_variance_ = map(float, fit.variances)
        self.local_maxima_, self.optimality_gap_ = fit.maxima, fit.gap
        self.n_iter_ = fit.n_iter
        self.converged_ = fit.converged
        parts = criterion.plain(restricted=True).parts(np.array([fit.ratio]))
        self.effective_df_ = float(criterion.p + fit.ratio * parts.D_slope[0])
        spreads = [data.noise.variances, np.ones(len(sample.y))]
        if self._design != "groups" or data.structure.covariance is not None:
            spreads[1] = prior_variances(data.matrix, data.structure)
        self._typical_variance = float(np.average(spreads[1], weights=sample.weights))
        shares = fit.variances * [spread @ sample.weights for spread in spreads]
        self._share = float(shares[1] / shares.sum()) if shares.any() else np.nan
        related = data.structure.covariance is not None
        unresolved = related and not fit.held and self._share > 1 - _RESOLUTION
        self.singular_ = bool(unresolved or not fit.variances.all())

        values = model.parameters(fit.coefficients, fit.variances)
        intercept = int(model.scaling.intercept)
        self.intercept_ = float(values[0]) if intercept else 0.0
        self.coef_ = self._columns.spread(values[intercept:-2])
        fixed = model.to_user @ fit.coefficient_covariance @ model.to_user.T
        variances = fit.variance_covariance[::-1, ::-1]
        doubts = Doubts(self._parameter_names(self._columns.feature_names))
        doubts.no_error[-2:] = np.isnan(np.diag(variances)) | [False, unresolved]
        doubts.unbounded[-2, 1] = fit.kind == "flat" and has_no_effect(criterion)
        self._diagnose(doubts, data)
        positive = np.r_[np.zeros(model.n_shown, dtype=bool), True, not fit.held]
        likelihood = criterion.plain(restricted=criterion.restricted)
        effects = self._shown_effects(data, self._effects)
        self.random_effects_, self.random_effects_sd_ = effects[1:]
        self._publish(
            replace(sample, labels=effects[0]),
            doubts,
            values=values,
            covariance=linalg.block_diag(fixed, variances),
            positive=positive,
            log_likelihood=np.inf
            if fit.kind == "exact"
            else likelihood.value(*fit.variances),
            n_free=criterion.p + (not fit.held) + (fit.kind != "flat"),
        )

    def _shown_effects(
        self, data: Data, effects: Effects
    ) -> tuple[Any, Floats, Floats]:
        """Return the labels, means and SDs of the effects that some rows have."""
        structure, chosen = data.structure, np.arange(data.n_effects)
        labels = data.sample.labels if self._design == "groups" else chosen
        if self._design == "random_columns":
            labels = np.array(self._columns.names, dtype=object)[self._columns.random]
        if structure.levels is not None:
            chosen = match_groups(labels, structure.levels)
        means = effects.means + self._model.free_effects(self._fit.coefficients)
        sd = np.sqrt(self.random_variance_ * effects.variances)
        return labels, means[chosen, None], sd[chosen, None]

    def _diagnose(self, doubts: Doubts, data: Data) -> None:
        fit = self._fit
        doubts.add_aliased(self._model.scaling.aliased[: self._model.n_shown])
        related = data.structure.covariance is not None
        single = self._design == "groups" and not (data.sample.replicated or related)
        if self._design == "groups" and (fit.kind != "flat" or single):
            identified = fit.kind == "regular" or not single
            self._check_grouping(data.sample, doubts, identified=identified)
        elif fit.kind == "flat":
            message = (
                "The data cannot tell the two variances apart, so the fit is an "
                "ordinary regression with a random variance of 0. The fixed effects "
                "may already span the random ones, as when there is a single group."
            )
            doubts.warnings.append((message, GroupsWarning))
        add_search_doubts(doubts, fit)

    def _mean(self, features: Floats, Z: Any, *, with_effects: bool = True) -> Floats:
        design = self._model.design(features, Z)
        mean = design @ (self._model.shift + self._fit.coefficients)
        return (
            mean + Z @ self._effects.means if with_effects and Z is not None else mean
        )

    def _mean_variance(self, features: Floats, Z: Any) -> Floats:
        """Return the variance of a prediction's error, from both kinds of effect."""
        structure = self._structure
        design = self._model.design(features, Z)
        if Z is None:
            random = np.full(len(design), self._typical_variance)
        else:
            design -= Z @ self._effects.pull
            random = self._effects.row_variances(Z, structure)
            if self._design == "groups":
                random[Z.sum(axis=1) == 0] = self._typical_variance
        fixed = np.sum(design @ self._fit.coefficient_covariance * design, axis=1)
        return fixed + self.random_variance_ * random

    def _rotate_residuals(self, data: Data) -> tuple:
        mean = self._mean(data.sample.features, data.matrix, with_effects=False)
        return data.rotate((data.sample.y - mean)[:, None])

    def _solution(self, purpose: str) -> Solution:
        self._training_sample(purpose)
        assert self._criterion is not None
        # A saved criterion may lack its rounding.
        criterion = replace(self._criterion, rounding=self._model.rounding)
        return Solution(self._model, criterion, self._fit)

    def _normal_approximation(self) -> NormalApproximation:
        wald = super()._normal_approximation()
        return HeldApproximation(**vars(wald)) if self._fit.held else wald

    def _resampler(self) -> Resampler:
        return self._solution("The bootstrap").resample

    def _profile_intervals(self, request: Request) -> ConfidenceIntervals:
        solution, wald = self._solution("Profiling"), self._normal_approximation()
        if solution.fit.kind == "exact":  # there is no maximum to profile from
            return self._without_profile(request)
        fixed = wald.involving(request, self._model.n_shown)
        variances = [k for k in request.positions if k not in fixed]
        parts = []
        if variances or not fixed:
            part = replace(request, positions=variances)
            parts.append(
                profile_intervals(solution.variance_profile(wald), part, self.verbose)
            )
        if fixed:
            part, joint = replace(request, positions=fixed), solution.under_ml()
            if joint.fit.kind == "exact":
                warn(
                    f"{_UNBOUNDED_ML}, so the coefficients' intervals come from "
                    "generalised least squares at the fitted variances.",
                    IntervalWarning,
                )
                parts.append(wald.answer(part))
            else:
                parts.append(
                    profile_intervals(joint.joint_profile(wald), part, self.verbose)
                )
        order = [(variances + fixed).index(k) for k in request.positions]
        estimate = request.quantities(self.params_)
        found = replace(combine(parts, order), estimate=estimate, method="rvm")
        return solution.extend(found, request.quantities)

    @property
    def _fixed_scaling(self) -> Scaling:
        scaling, p = self._model.scaling, self._model.n_shown
        kept = ~scaling.aliased[:p]
        center = scaling.center[: p - scaling.intercept]
        return Scaling(scaling.intercept, center, scaling.transform[:p, : kept.sum()])

    def _mark_terms(self, sample: Sample) -> Terms:
        design, noise = self._design_marks, self._noise_marks
        setting = "" if noise is None else "noise {:.8g} {:.8g}".format(*noise)
        if self._fit.held:
            setting += f" held at {self.residual_variance_!r}"
        return Terms.build(
            sample,
            self._fixed_scaling,
            np.ones((len(sample.y), int(self._fit.kind != "flat"))),
            family=repr(Gaussian()),
            rank=len(self._fit.coefficients),
            criterion={"ML": "ml", "REML": "reml"}.get(self._method, "penalised"),
            setting=setting,
            **{} if design is None else {"grouping": design},
        )

    def _parameter_names(self, feature_names: list[str]) -> list[str]:
        intercept = ["intercept"] * self._model.scaling.intercept
        return [*intercept, *feature_names, "var(random)", "var(residual)"]

    def _describe(self, wald: NormalApproximation) -> Description:
        p, structure = self._model.n_shown, self._structure
        kinship = structure.levels is not None and structure.null_space is None
        share = (
            "ICC"
            if structure.covariance is None and self._design == "groups"
            else "Random share"
        )
        facts = {
            "Criterion": self._method,
            "Optimality gap": f"{self.optimality_gap_:.1g}",
            "Local maxima": f"{len(self.local_maxima_)}",
            "Effective df": f"{self.effective_df_:.2f}",
            "Heritability" if kinship else share: f"{self._share:.3f}",
        }
        tables = [
            wald.table("Fixed effects", range(p), tests=True),
            wald.table("Variances", range(p, p + 2 - self._fit.held), tests=False),
        ]
        notes = ["The intervals are Wald intervals, on the log scale for variances."]
        if self._fit.held:
            notes.append(
                f"The residual variance is held at {self.residual_variance_:g}."
            )
        if self._restricted:
            notes.append(
                "REML values compare only between fits with the same fixed effects."
            )
        if self.singular_:
            notes.append(
                "A variance is on its boundary of 0, and has no standard error."
            )
        return "Linear mixed model", facts, tables, notes
