"""From a design to a fitted two-variance model, and what such a fit can do."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.two_variance.checks import check_bounded, check_optimum
from skmix._engines.two_variance.criterion import Criterion, Prior
from skmix._engines.two_variance.effects import Effects, prior_variances
from skmix._engines.two_variance.inference import Solution
from skmix._engines.two_variance.matrices import KnownCovariance
from skmix._engines.two_variance.optimum import fit_criterion
from skmix._engines.two_variance.problem import FixedBasis, LinearProblem
from skmix._model.columns import Columns
from skmix._model.design import Design
from skmix._model.fitted import (
    Averages,
    Description,
    FittedModel,
    FittedTerm,
    FixedEffects,
    RandomEffects,
    Resampler,
)
from skmix._model.labels import match_labels
from skmix._model.predictor import Predictor
from skmix._model.roles import ColumnRoles
from skmix._model.signature import Signature
from skmix._solvers.rvm.surface import Profile
from skmix._utils.linalg import square_root
from skmix._utils.messages import warn
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats
from skmix.exceptions import GroupsWarning
from skmix.families import Gaussian

# A known covariance matrix is rarely accurate enough to tell a residual variance below
# this share of the total from 0.
_RESOLUTION = 1e-7
# A relative error in the eigenvalues moves the maximum value by about its square. With
# a larger error than this, the fit is not claimed to be proven.
_ACCURACY = 1e-3


@dataclass(frozen=True)
class TwoVarianceSettings:
    """The criterion, and how closely to prove its maximum."""

    restricted: bool
    prior: Prior
    held: float | None  # σe², if it is known
    tol: float
    max_iter: int
    verbose: int
    row_effects: bool


@dataclass(frozen=True, kw_only=True)
class TwoVarianceFit(FittedModel[Effects]):
    """A linear mixed model whose two covariances are known up to their scales.

    A singular precision matrix leaves the random effects unpenalised along its null
    space. Each such *free* direction is estimated as a fixed effect, whose column
    follows those of the features.
    """

    known: KnownCovariance
    free: Floats | None  # (q, k): those directions
    restricted: bool
    has_prior: bool
    held: bool
    identified: bool  # whether the data tell the two variances apart
    ratio: float  # σs² / σe², finite even if the latter is 0
    maxima: Floats  # (m, 3): residual variance, random variance, criterion
    gap: float  # a bound on how far the criterion can exceed its value at the fit
    effective_df: float
    typical_variance: float  # of a training row's random part, over σs²
    share: float  # of the random part in the training rows' variance
    rounding: float  # a sum of squared residuals below this is 0
    matrix_signature: dict[str, Any]  # of Z, Σs and Σe, which are not kept
    solution: Solution | None  # the training rows, rotated

    @property
    def profiles_apart(self) -> bool:
        """True: the variances are profiled with the coefficients at their best."""
        return True

    @property
    def criterion(self) -> str:
        """What was maximised."""
        return "penalised" if self.has_prior else "reml" if self.restricted else "ml"

    @property
    def effect_variance(self) -> float:
        """The variance that the random effects give a training row, on average."""
        return float(self.maxima[0, 1] * self.typical_variance)

    def average(self, design: Design) -> Averages:
        """Summarise the training rows, counting the free directions as fixed."""
        averages = super().average(design)
        if self.free is None or not (self.free.size and self.fixed.intercept):
            return averages
        solution = self.solved("")  # whose columns are orthonormal
        slopes = (solution.basis.shift + solution.coefficients)[1:]
        return replace(averages, fixed_variance=float(slopes @ slopes))

    def uses_groups(self, effects: str) -> bool:
        """Tell whether a kind of prediction depends on the rows' groups."""
        free = self.free is not None and self.free.size > 0
        return super().uses_groups(effects) or (effects == "marginal" and free)

    def predictor(
        self, design: Design, effects: str, *, uncertain: bool = False
    ) -> Predictor:
        """Return each predictor's distribution; ``uncertain`` adds estimation error."""
        Z = self._matrix_to_predict(design) if self.uses_groups(effects) else None
        posterior, features = self.term.posterior, self._features(design, Z)
        mean = self.fixed.times(features, self.fixed.coefficients) + design.offset
        if Z is not None and effects != "marginal":
            mean += Z @ posterior.means
        if not uncertain:  # under the identity link, variance moves no mean
            return Predictor.normal(mean, np.zeros(len(mean)))
        errors = self.fixed.times(features, self.fixed.error_root)
        random = np.full(len(mean), self.typical_variance)
        if not design.term.intercept:
            random = design.term.slopes[:, 0] ** 2
        if Z is not None:
            errors += Z @ posterior.mean_derivatives
            seen = Z.sum(axis=1) != 0 if self._by_groups else slice(None)
            random[seen] = posterior.row_variances(Z, self.known)[seen]
        return Predictor.normal(
            mean, np.sqrt(np.sum(errors**2, axis=1) + self.maxima[0, 1] * random)
        )

    def log_likelihood_of(self, design: Design) -> float:
        """Return the full likelihood, whatever the criterion."""
        problem = self._problem(design)
        rotated = problem.rotate((design.y - self._mean(problem))[:, None])[0]
        criterion = Criterion(
            rotated, False, Prior(), 0.0, self.rounding, self.dispersion or None
        )
        return criterion.value(*self.maxima[0, :2])

    def effects_of(self, design: Design) -> list[RandomEffects]:
        """Return each group's effect given its rows."""
        if self._by_groups and not design.term.grouped:
            # A repeated row is another group, not more of the same one.
            design = replace(design, weights=np.ones(len(design.y)))
        problem = self._problem(design)
        effects = self._shrink(problem, design.y - self._mean(problem))
        variance, coefficients = self.maxima[0, 1], self.fixed.coefficients
        return [effects.shown(problem, variance, self.free, coefficients)]

    def simulate(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw new effects, and then new responses."""
        problem = self._problem(design)
        parts = self._draw(problem, rng)
        return self._mean(problem) + np.sqrt(self.maxima[0, :2]) @ parts

    def draw_predictor(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw the predictor given y: simulate, then add the BLUP of y - draw."""
        problem = self._problem(design)
        noise, random = np.sqrt(self.maxima[0, :2, None]) * self._draw(problem, rng)
        eta = self._mean(problem) + random
        return (
            eta + problem.matrix @ self._shrink(problem, design.y - eta - noise).means
        )

    def profile(self, depth: float, *, coefficients: bool) -> Profile | None:
        """Profile the variances under the criterion, and the coefficients under ML."""
        solution = self.solved("Profiling")
        if self.diagnostics.no_maximum:
            return None
        build = solution.joint_profile if coefficients else solution.variance_profile
        parameters = self.parameters
        return build(parameters.names, parameters.positive, self.diagnostics.unbounded)

    def resampler(self) -> Resampler:
        """Return a function from a seed to the parameters of one bootstrap refit."""
        return self.solved("The bootstrap").resample

    def solved(self, purpose: str) -> Solution:
        """Return the rotated training rows, or explain why they are not there."""
        self.training_design(purpose)
        assert self.solution is not None
        return self.solution

    def without_rows(self) -> Self:
        """Return the fit as ``store_data=False`` keeps it."""
        return replace(super().without_rows(), solution=None)

    def sign(self, design: Design) -> Signature:
        """Return the signature that a likelihood-ratio test compares between models."""
        effects = design.term.times(np.ones((1, int(self.identified))))
        return Signature.of(
            design,
            self.fixed.intercept,
            self.fixed.aliased,
            effects,
            criterion=self.criterion,
            **self.matrix_signature,
        )

    def parameter_names(self, columns: Columns) -> list[str]:
        """Return the parameters' names, given those of the columns."""
        return _parameter_names(columns)

    def unrestricted(self) -> tuple[float, bool]:
        """Return the maximum under ML in place of REML, and whether it was reached."""
        if not self.restricted:
            return super().unrestricted()
        return self.solved("A refit by ML").unrestricted()

    def describe(self) -> Description:
        """Return the engine's part of a summary."""
        independent = self.known.covariance is None and self._by_groups
        share = "ICC" if independent else "Random share"
        if self.known.levels is not None and self.known.null_space is None:
            share = "Heritability"
        criterion = "REML" if self.restricted else "ML"
        facts = {
            "Criterion": "posterior mode" if self.has_prior else criterion,
            "Optimality gap": f"{self.gap:.1g}",
            "Local maxima": f"{len(self.maxima)}",
            "Effective df": f"{self.effective_df:.2f}",
            share: f"{self.share:.3f}",
        }
        notes = []
        if self.held:
            notes += [f"The residual variance is held at {self.dispersion:g}."]
        if self.restricted:
            notes += [
                "REML values compare only between fits with the same fixed effects."
            ]
        blocks = {"fixed": "Fixed effects", "random": "Variances"}
        blocks |= {} if self.held else {"family": "Variances"}
        if not isinstance(self.columns, ColumnRoles):  # as for any other formula
            facts = {"Family": repr(self.family), "Criterion": criterion}
            facts["ICC"] = f"{self.share:.3f}"
            blocks |= {"random": "Random effects", "family": "Response"}
        return Description("Linear mixed model", facts, blocks, notes)

    @property
    def _by_groups(self) -> bool:
        columns = self.columns
        if not isinstance(columns, ColumnRoles):
            return True
        return not (columns.random or "Z" in columns.given)

    def _shrink(self, problem: LinearProblem, residuals: Floats) -> Effects:
        directions = problem.rotate(residuals[:, None])[1]
        return Effects.find(
            directions, problem, self.ratio, np.zeros(0), np.zeros((0, 0))
        )

    def _draw(self, problem: LinearProblem, rng: np.random.Generator) -> Floats:
        """Return the rows' noise and their random part, each for a variance of 1."""
        root = None if self.known.covariance is None else self.known.root()
        effects = rng.standard_normal(
            problem.n_effects if root is None else root.shape[1]
        )
        random = problem.matrix @ (effects if root is None else root @ effects)
        draws, noise = rng.standard_normal(len(random)), problem.noise
        draws = (
            draws * np.sqrt(noise.variances)
            if noise.factor is None
            else noise.factor @ draws
        )
        return np.array([draws, random])

    def _features(self, design: Design, Z: Any) -> Floats:
        """Return the features, then the free effects' columns (0 without Z)."""
        if self.free is None:
            return design.features
        none = np.zeros((len(design.y), self.free.shape[1]))
        return np.column_stack([design.features, none if Z is None else Z @ self.free])

    def _mean(self, problem: LinearProblem) -> Floats:
        Z = None if self.free is None else problem.matrix
        features = self._features(problem.design, Z)
        return (
            self.fixed.times(features, self.fixed.coefficients) + problem.design.offset
        )

    def _given_matrix(self, design: Design) -> Any:
        Z, width = design.term.matrix, len(self.term.posterior.means)
        if Z is not None and Z.shape[1] != width:
            raise ValueError(f"Z has {Z.shape[1]} columns, but had {width} at fit.")
        return Z

    def _problem(self, design: Design) -> LinearProblem:
        if self._given_matrix(design) is None and not self._by_groups:
            raise ValueError("The model was fitted with Z=, so this needs Z too.")
        return LinearProblem.build(design, self.known)

    def _matrix_to_predict(self, design: Design) -> Any:
        """Return Z, which has a row of zeros for an unseen group."""
        term, levels = design.term, self.known.levels
        if self._by_groups:
            if levels is not None and term.grouped:  # Σs covers unseen groups too
                positions = match_labels(term.labels, levels)[term.codes]
            else:
                positions = self.term.positions(term)
            seen = np.flatnonzero(positions >= 0)
            shape = (len(positions), len(self.term.posterior.means))
            entries = term.times(np.ones(1))[seen]
            return sparse.csr_array((entries, (seen, positions[seen])), shape)
        if term.matrix is None:
            warn(
                "The model was fitted with Z= but got none here, so the random effects "
                "are left out. Scorers and cross_val_predict do not pass Z on: put its "
                "columns in X and name them with random_columns=.",
                GroupsWarning,
            )
        return self._given_matrix(design)


def fit_two_variances(
    design: Design, known: KnownCovariance, settings: TwoVarianceSettings
) -> TwoVarianceFit:
    """Find the global maximum."""
    problem = LinearProblem.build(design, known)
    basis, columns = FixedBasis.build(problem)
    rotated, directions = problem.rotate(columns)
    del columns
    constants = basis.scaling.log_scale, basis.rounding, settings.held
    criterion = Criterion(rotated, settings.restricted, settings.prior, *constants)
    check_bounded(criterion)
    with single_threaded_blas():
        found = fit_criterion(
            criterion, settings.tol, settings.max_iter, settings.verbose
        )
    if max(known.error, directions.relative_error(found.ratio)) > _ACCURACY:
        found = replace(found, gap=np.inf, converged=False)

    typical = [np.average(problem.noise.variances, weights=design.weights), 1.0]
    if (
        design.term.matrix is not None
        or known.covariance is not None
        or not design.term.intercept
    ):
        typical[1] = np.average(
            prior_variances(problem.matrix, known), weights=design.weights
        )
    shares, held = found.variances * typical, settings.held is not None
    share = float(shares[1] / shares.sum()) if shares.any() else np.nan
    unresolved = known.covariance is not None and not held and share > 1 - _RESOLUTION
    variances = found.variance_covariance[::-1, ::-1]
    diagnosis = Diagnosis(_parameter_names(design.columns))
    diagnosis.no_error[-2:] = np.isnan(np.diag(variances)) | [False, unresolved]
    diagnosis.add_aliased(design, basis.scaling.aliased[: basis.n_shown])
    check_optimum(diagnosis, problem, criterion, found, intended=settings.row_effects)

    root, to_user = square_root(found.coefficient_covariance), basis.scaling.to_user
    coefficients = to_user @ (basis.shift + found.coefficients)
    errors = basis.to_user @ root
    effects = Effects.find(directions, problem, found.ratio, found.coefficients, root)
    shown = effects.shown(problem, found.variances[1], basis.free, coefficients)
    slope = criterion.plain(restricted=True).parts(np.array([found.ratio])).D_slope[0]
    likelihood = criterion.plain(restricted=criterion.restricted)
    exact = found.kind == "exact"
    rows = replace(
        design, terms=(replace(design.term, matrix=None),), residual_root=None
    )
    return TwoVarianceFit(
        **diagnosis.conclude(
            rows,
            basis.parameters(found.coefficients, found.variances),
            linalg.block_diag(errors @ errors.T, variances),
            np.r_[np.zeros(basis.n_shown, dtype=bool), True, not held],
            blocks={"fixed": basis.n_shown, "random": 1, "family": 1},
            singular=bool(unresolved or not found.variances.all()),
            n_iter=found.n_iter,
        ),
        fixed=FixedEffects(
            basis.scaling.intercept,
            coefficients,
            basis.scaling.aliased,
            to_user @ root,
            to_user[:, :0],
        ),
        terms=(FittedTerm.of(design, shown, effects),),
        log_likelihood=np.inf if exact else likelihood.value(*found.variances),
        n_free=criterion.p + (not held) + (found.kind != "flat"),
        known=known,
        free=basis.free,
        restricted=settings.restricted,
        has_prior=any(settings.prior.c),
        held=held,
        identified=found.kind != "flat",
        ratio=found.ratio,
        maxima=found.maxima,
        gap=found.gap,
        effective_df=float(criterion.p + found.ratio * slope),
        typical_variance=float(typical[1]),
        share=share,
        rounding=basis.rounding,
        matrix_signature=problem.signature(settings.held),
        solution=Solution(basis, criterion, found.maxima[:, :2], found.coefficients),
    )


def _parameter_names(columns: Columns) -> list[str]:
    if isinstance(columns, ColumnRoles):
        return [*columns.coefficient_names, "var(random)", "var(residual)"]
    return columns.parameter_names(Gaussian())
