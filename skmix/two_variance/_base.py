"""What `TwoVarianceLMM` does behind its public methods."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skmix import _arguments
from skmix._estimator.base import Description, MixedModel
from skmix._estimator.columns import Rows
from skmix._estimator.doubts import Doubts
from skmix._estimator.groups import match_groups
from skmix._estimator.sample import Sample, read_weights
from skmix._estimator.scaling import Scaling
from skmix._estimator.targets import read_numbers
from skmix._estimator.terms import Terms
from skmix._messages import warn
from skmix._threads import single_threaded_blas
from skmix._typing import Floats
from skmix.exceptions import GroupsWarning, IntervalWarning, MultipleMaximaWarning
from skmix.families import Gaussian
from skmix.intervals._bootstrap import Resampler
from skmix.intervals._profile import profile_intervals
from skmix.intervals._request import Request
from skmix.intervals._result import ConfidenceIntervals, combine
from skmix.intervals._wald import NormalApproximation
from skmix.two_variance._criterion import Criterion, Prior
from skmix.two_variance._effects import Effects, prior_variances
from skmix.two_variance._fit import fit_criterion, is_unbounded
from skmix.two_variance._inference import Solution
from skmix.two_variance._matrices import Noise, Structure, read_design
from skmix.two_variance._model import Data, Model

# Lavine and Hodges's M: a maximum less far below the best is a rival.
_RIVAL = 7.0
# A known covariance is rarely good to more digits than would show a residual
# variance below this share of the whole.
_RESOLUTION = 1e-7
_UNBOUNDED_ML = (
    "X and Z together span all the rows but Z alone does not, as with a centred "
    "kinship matrix and an intercept. The ML likelihood then grows without limit as "
    "the residual variance goes to 0"
)


class TwoVarianceBase(MixedModel):
    """Reads the data of a two-variance model, fits it, and reports on it."""

    random_columns: Any
    random_covariance: Any
    random_precision: Any
    criterion: str
    prior: Any
    fit_intercept: bool

    def _check_arguments(self) -> None:
        super()._check_arguments()
        _arguments.check_flag(self.fit_intercept, "fit_intercept")
        _arguments.check_option(self.criterion, "criterion", ["reml", "ml"])

    def _read_training_data(
        self, X: Any, y: Any, groups: Any, weights: Any, Z: Any, residual: Any
    ) -> Data:
        rows = self._read_training_rows(X, groups)
        given = {
            "groups": rows.labels is not None or self.row_effects,
            "random_columns": rows.random is not None,
            "Z": Z is not None,
        }
        if given["groups"] and self.group_column is None and sum(given.values()) > 1:
            # Routing sends groups that were meant for a splitter.
            rows, given["groups"] = replace(rows, labels=None), self.row_effects
        kinds = [kind for kind in given if given[kind]]
        if len(kinds) > 1:
            raise ValueError(f"There is one random design; got {' and '.join(kinds)}.")
        self._design = kinds[0] if kinds else "groups"
        self._has_noise = residual is not None
        grouped = self._design == "groups"
        self._structure = Structure.read(
            self.random_covariance, self.random_precision, grouped=grouped
        )
        if self._structure.levels is not None and rows.labels is None:
            raise ValueError(
                "random_covariance and random_precision need groups, random_columns or "
                "Z, to say which row has which effect. For one effect a row, pass the "
                "row numbers as groups."
            )
        return self._gather(rows, y, weights, Z, residual)

    def _read_data(
        self,
        X: Any,
        y: Any,
        groups: Any,
        weights: Any,
        Z: Any,
        residual: Any,
        *,
        blank: bool = False,
    ) -> Data:
        """Read rows for a fitted model; ``blank`` puts zeros for the response."""
        rows = self._read_rows(X, groups, needs_groups=True)
        y = np.zeros(len(rows.features)) if blank else y
        if self._design == "Z" and Z is None:
            raise ValueError("The model was fitted with Z=, so this needs Z too.")
        if self._structure.levels is not None and rows.labels is None:
            raise ValueError("The model's groups are related, so this needs groups.")
        self._expect_noise(residual)
        return self._gather(rows, y, weights, self._check_design(Z, rows), residual)

    def _expect_noise(self, residual: Any) -> None:
        if residual is None and self._has_noise:
            warn(
                "The model was fitted with residual_covariance= but got none here, so "
                "it is taken as the identity. Scorers do not pass it on.",
                UserWarning,
            )

    def _gather(self, rows: Rows, y: Any, weights: Any, Z: Any, residual: Any) -> Data:
        n = len(rows.features)
        response, weights = read_numbers(y, n), read_weights(weights, n)
        Z = rows.random if Z is None else read_design(Z, n)
        if Z is not None and not weights.all():
            Z = Z[weights > 0]
        sample = Sample.build(rows, response, weights)
        return Data.build(sample, Z, self._structure, Noise.read(residual, weights))

    def _check_design(self, Z: Any, rows: Rows) -> Any:
        if Z is None:
            return None
        if self._design != "Z":
            raise ValueError("The model was fitted without Z=, so it takes none here.")
        Z = read_design(Z, len(rows.features))
        if Z.shape[1] != len(self.groups_):
            raise ValueError(
                f"Z has {Z.shape[1]} columns, but had {len(self.groups_)} at fit."
            )
        return Z

    def _fit_data(self, data: Data) -> None:
        prior = _read_prior(self.prior)
        model, columns = Model.build(data, intercept=bool(self.fit_intercept))
        rotated, directions = data.rotate(columns)
        del columns
        criterion = Criterion(rotated, self.criterion == "reml", prior, model.log_scale)
        no_residual = (
            rotated.counts[rotated.residual_row] == 0 < rotated.eigenvalues[-1]
        )
        if no_residual and is_unbounded(criterion, model.rounding):
            raise ValueError(
                "No degrees of freedom are left for the residual, so a prior on its "
                "variance needs a positive scale."
                if prior.c[0]
                else f"{_UNBOUNDED_ML}. Use criterion='reml'."
            )
        with single_threaded_blas():
            fit = fit_criterion(
                criterion, model.rounding, self.tol, self.max_iter, self.verbose
            )
        self._model, self._fit = model, fit
        self._criterion = criterion if self.store_data else None
        self._method = "posterior mode" if any(prior.c) else self.criterion.upper()
        self._restricted = criterion.restricted
        self._design_marks, self._noise_marks = data.marks()
        self._effects = Effects.find(
            directions, data.structure, data.n_effects, fit.ratio, fit.coefficients
        )
        self._publish_fit(data, criterion)

    def _publish_fit(self, data: Data, criterion: Criterion) -> None:
        model, fit, sample = self._model, self._fit, data.sample
        self.residual_variance_, self.random_variance_ = map(float, fit.variances)
        self.local_maxima_, self.optimality_gap_ = fit.maxima, fit.gap
        self.n_iter_ = fit.n_iter
        self.converged_ = fit.kind != "exact" and fit.gap <= max(self.tol, 1e-6)
        parts = criterion.plain(restricted=True).parts(np.array([fit.ratio]))
        self.effective_df_ = float(criterion.p + fit.ratio * parts.D_slope[0])
        spreads = [data.noise.variances, np.ones(len(sample.y))]
        if self._design != "groups" or data.structure.covariance is not None:
            spreads[1] = prior_variances(data.matrix, data.structure)
        self._typical_variance = float(np.average(spreads[1], weights=sample.weights))
        shares = fit.variances * [spread @ sample.weights for spread in spreads]
        self._share = float(shares[1] / shares.sum()) if shares.any() else np.nan
        unresolved = (
            data.structure.covariance is not None and self._share > 1 - _RESOLUTION
        )
        self.singular_ = bool(unresolved or not fit.variances.all())

        values = model.parameters(fit.coefficients, fit.variances)
        intercept = int(model.scaling.intercept)
        self.intercept_ = float(values[0]) if intercept else 0.0
        self.coef_ = self._columns.spread(values[intercept:-2])
        fixed = model.to_user @ fit.coefficient_covariance @ model.to_user.T
        variances = fit.variance_covariance[::-1, ::-1]
        doubts = Doubts(self._parameter_names(self._columns.feature_names))
        doubts.no_error[-2:] = np.isnan(np.diag(variances)) | [False, unresolved]
        self._diagnose(doubts, data)
        likelihood = criterion.plain(restricted=criterion.restricted)
        effects = self._shown_effects(data, self._effects)
        self.random_effects_, self.random_effects_sd_ = effects[1:]
        self._publish(
            replace(sample, labels=effects[0]),
            doubts,
            values=values,
            covariance=linalg.block_diag(fixed, variances),
            positive=np.arange(len(values)) >= model.n_shown,
            log_likelihood=np.inf
            if fit.kind == "exact"
            else likelihood.value(*fit.variances),
            n_free=criterion.p + 1 + (fit.kind != "flat"),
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
        if fit.kind == "exact":
            message = (
                "The model reproduces y exactly, so the likelihood has no maximum. The "
                "residual variance is 0, and the standard errors mean little."
            )
            doubts.warnings.append((message, ConvergenceWarning))
        elif not self.converged_:
            message = (
                f"The search stopped after {fit.n_iter} iterations, when a point up to "
                f"{fit.gap:.2g} above the fit was not yet ruled out. Increase max_iter."
            )
            doubts.warnings.append((message, ConvergenceWarning))
        if (
            len(fit.maxima) > 1
            and (drop := fit.maxima[0, 2] - fit.maxima[1, 2]) < _RIVAL
        ):
            message = (
                f"The fit is the global maximum, but another is only {drop:.3g} lower, "
                f"at a residual variance of {fit.maxima[1, 0]:.4g} and a random "
                f"variance of {fit.maxima[1, 1]:.4g}. See likelihood_surface()."
            )
            doubts.warnings.append((message, MultipleMaximaWarning))

    def _read_to_predict(
        self, X: Any, groups: Any, effects: str, Z: Any
    ) -> tuple[Rows, Any]:
        """Return the rows and their Z, which has zeros for an unseen group."""
        check_is_fitted(self)
        free = self._model.free
        if free is not None and free.size and effects == "marginal":
            effects = "posterior"  # Z is needed for the effects that count as fixed
        rows, positions = self._read_rows_to_predict(X, groups, effects)
        Z, levels = self._check_design(Z, rows), self._structure.levels
        if effects in ("marginal", "zero"):
            return rows, None
        if self._design == "Z" and Z is None:
            warn(
                "The model was fitted with Z= but got none here, so the random effects "
                "are left out. Scorers and cross_val_predict do not pass Z on: put its "
                "columns in X and name them with random_columns=.",
                GroupsWarning,
            )
        if self._design != "groups":
            return rows, rows.random if Z is None else Z
        if levels is not None and rows.labels is not None:
            positions = match_groups(rows.labels, levels)
        seen = np.flatnonzero(positions >= 0)
        shape = len(positions), len(self._effects.means)
        return rows, sparse.csr_array(
            (np.ones(len(seen)), (seen, positions[seen])), shape
        )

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
        return Solution(self._model, self._criterion, self._fit)

    def _resampler(self) -> Resampler:
        return self._solution("The bootstrap").resample

    def _profile_intervals(self, request: Request) -> ConfidenceIntervals:
        solution, wald = self._solution("Profiling"), self._normal_approximation()
        if solution.fit.kind == "exact":  # there is no maximum to profile from
            return replace(wald.answer(request), method="rvm")
        fixed = [k for k in request.positions if k < self._model.n_shown]
        variances = [k for k in request.positions if k >= self._model.n_shown]
        needs_fixed = bool(fixed) or wald.depends_on(
            request.function, self._model.n_shown
        )
        parts = []
        if variances or not needs_fixed:
            part = replace(request, positions=variances)
            parts.append(
                profile_intervals(solution.variance_profile(wald), part, self.verbose)
            )
        if needs_fixed:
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
        order = [(variances + fixed).index(k) for k in request.positions] or [0]
        estimate = (
            [request.function(self.params_)]
            if request.function
            else self.params_[request.positions]
        )
        return replace(combine(parts, order), estimate=np.array(estimate), method="rvm")

    @property
    def _fixed_scaling(self) -> Scaling:
        scaling, p = self._model.scaling, self._model.n_shown
        kept = ~scaling.aliased[:p]
        center = scaling.center[: p - scaling.intercept]
        return Scaling(scaling.intercept, center, scaling.transform[:p, : kept.sum()])

    def _mark_terms(self, sample: Sample) -> Terms:
        design, noise = self._design_marks, self._noise_marks
        return Terms.build(
            sample,
            self._fixed_scaling,
            np.ones((len(sample.y), int(self._fit.kind != "flat"))),
            family=repr(Gaussian()),
            rank=len(self._fit.coefficients),
            criterion={"ML": "ml", "REML": "reml"}.get(self._method, "penalised"),
            setting="" if noise is None else "noise " + "{:.8g} {:.8g}".format(*noise),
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
            wald.table("Variances", [p, p + 1], tests=False),
        ]
        notes = ["The intervals are Wald intervals, on the log scale for variances."]
        if self._restricted:
            notes.append(
                "REML values compare only between fits with the same fixed effects."
            )
        if self.singular_:
            notes.append(
                "A variance is on its boundary of 0, and has no standard error."
            )
        return "Linear mixed model", facts, tables, notes


def _read_prior(prior: Any) -> Prior:
    if prior is None:
        return Prior()
    try:
        shapes, scales = np.array(prior, dtype=float).reshape(2, 2).T
    except (TypeError, ValueError):
        raise ValueError(
            f"prior must be ((shape_e, scale_e), (shape_s, scale_s)); got {prior!r}."
        ) from None
    if not (np.isfinite([shapes, scales]).all() and min(*shapes, *scales) >= 0):
        raise ValueError(f"prior must hold finite numbers >= 0; got {prior!r}.")
    if not scales[1]:
        raise ValueError(
            "prior needs a positive scale for the random variance: without one, the "
            "posterior grows without limit as that variance goes to 0."
        )
    c, d = (2 * shapes + 2).tolist(), (2 * scales).tolist()
    return Prior((c[0], c[1]), (d[0], d[1]))
