"""Fitting a linear mixed model with any number of grouping factors."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.multilevel.identifiability import Unidentified, find_unidentified
from skmix._engines.multilevel.joint import JointPosterior, find_posteriors
from skmix._engines.multilevel.linear import (
    LinearEvaluation,
    LinearLikelihood,
    LinearRows,
)
from skmix._engines.multilevel.local_search import LocalSearch, find_maxima
from skmix._engines.multilevel.record import (
    MultilevelSurface,
    without_idle_factors,
    without_spanned_effects,
)
from skmix._engines.multilevel.restricted import RestrictableFit
from skmix._engines.multilevel.small_sample import sensitivities
from skmix._engines.normal_effects.checks import check_optimum
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.optimum import Optimum, invert_information
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.record import NormalEffectsFit, record_fields
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.response import Response
from skmix._model.design import Design
from skmix._model.fitted import RandomEffects, SmallSample
from skmix._solvers.quasi_newton import Search
from skmix._utils.linalg import block_diagonal

# If the residual variance falls below this share of its value without random effects,
# the model is tested for an exact fit.
_VANISHING = 1e-8
# When an exact fit is applied to given rows, its residual variance is raised to this
# share of the random effects' variance, so that the system can be solved.
_LEAST_SHARE = 1e-13


@dataclass(frozen=True, kw_only=True)
class LinearFit(RestrictableFit):
    """A linear mixed model with any number of factors."""

    def log_likelihood_of(self, design: Design) -> float:
        """Return the unrestricted log-likelihood of some rows, even for a REML fit."""
        return self._evaluate(design).value

    def effects_of(self, design: Design) -> list[RandomEffects]:
        """Return each term's effects given some rows."""
        point = self._evaluate(design)
        identities = [np.eye(root.shape[1]) for root in self.roots]
        found = find_posteriors(
            point.system, point.inverse, identities, point.scores, point.mixed[:-1]
        )
        return [
            replace(posterior, root=root).effects(term.labels)
            for posterior, root, term in zip(
                found, self.roots, design.terms, strict=True
            )
        ]

    def surface(
        self, design: Design, model: Parametrisation, fit: Parts
    ) -> MultilevelSurface:
        """Return the training rows' criterion, set up for profiles."""
        likelihood = LinearLikelihood.for_fit(
            design, model, restricted=self.restricted, profiled=False
        )
        return MultilevelSurface(likelihood, model.structure.express(fit))

    def fit_again(self, design: Design, settings: Settings) -> "LinearFit":
        """Fit the same model with some settings, starting also from this fit."""
        return fit_linear(design, settings, self)

    def _evaluate(self, design: Design) -> LinearEvaluation:
        """Integrate over the effects of any rows, with the fixed part as an offset."""
        random, none = self.standardised_columns(design), np.zeros(0)
        residuals = design.y - self.fixed.predictor(design)
        rows = LinearRows.build(design, random, residuals[None], none)
        structure = Covariance.of(sum(map(len, random)), "diag")
        response = Response.of(self.distribution, self.scale)
        likelihood = LinearLikelihood(
            rows, structure, response, np.eye(0), restricted=False
        )
        dispersion = self.dispersion + self.least_dispersion
        if self.diagnostics.no_maximum:
            dispersion = max(dispersion, _LEAST_SHARE * self.mean_variance)
        parts = none, np.eye(structure.dimension), response.with_dispersion(dispersion)
        point = likelihood.evaluate(structure.join(*parts))
        if not isinstance(point, LinearEvaluation):
            raise ValueError("The fitted model gives these rows no finite likelihood.")
        return point


def fit_linear(
    design: Design, settings: Settings, previous: NormalEffectsFit | None = None
) -> LinearFit:
    """Maximise the criterion, starting also from a previous fit of the same model."""
    diagnosis = Diagnosis(design.columns.parameter_names(design.family))
    model = Parametrisation.build(design, settings.alpha)
    model = without_idle_factors(design, model, diagnosis)
    if model.response.exact:
        model = model.without(model.structure.searched)
    likelihood = LinearLikelihood.for_fit(design, model, restricted=settings.restricted)
    rows = likelihood.rows
    if likelihood.df <= 0 and not model.response.exact:
        raise ValueError(
            "sample_weight holds frequencies, and they add up to only "
            f"{rows.n_rows:.3g} rows for {len(rows.shift)} coefficients. Rescale them."
        )
    fixed = rows.columns[:-1], rows.mixed[:-1], rows.gram[:-1, :-1]
    unidentified = find_unidentified(
        likelihood,
        rows.products,
        rows.weights,
        None if settings.alpha else fixed,
        residual=bool(design.weights.max() <= 1),
    )
    model = without_spanned_effects(design, model, diagnosis, unidentified.effects)
    likelihood.structure, likelihood.response = model.structure, model.response
    starts = [_even_start(model)]
    if previous and (warm := previous.start_for(design, model)):
        starts.append((np.zeros(0), *warm[1:]))
    with likelihood.layout.blas_threads():
        maxima, exact = _search(likelihood, starts, settings)
        found, joint = _conclude(likelihood, maxima, model, unidentified, settings)
    if exact:
        tiny = model.response.with_dispersion(model.response.rounding / 4)
        found = replace(found, family_params=tiny, log_likelihood=np.inf)
    # The cross-products include the precisions, but this mean uses frequencies alone.
    if design.variances is not None:
        pairs = zip(likelihood.roots(found.cholesky), rows.random.columns, strict=True)
        squares = sum(np.sum((root.T @ z) ** 2 @ design.weights) for root, z in pairs)
        found = replace(found, mean_variance=float(squares / rows.n_rows))
    check_optimum(diagnosis, design, model, found)
    fields = record_fields(design, model, found, diagnosis, settings)
    return LinearFit(**fields, joint=joint, restricted=settings.restricted)


def _even_start(model: Parametrisation) -> Parts:
    """Share the residuals' variance evenly between the effects and the rows."""
    response, d = model.response, model.structure.dimension
    share = 0.5 if model.structure.blocks else 1.0
    cholesky = np.eye(d) * np.sqrt((1 - share) / max(d, 1))
    return (
        np.zeros(0),
        cholesky,
        response.starting_param(share * response.dispersion_unit),
    )


def _search(
    likelihood: LinearLikelihood, starts: list[Parts], settings: Settings
) -> tuple[list[LocalMaximum], bool]:
    """Return the local maxima, best first, and whether the model reproduces y."""
    response, local = likelihood.response, LocalSearch(likelihood, settings)
    point, exact = local.begin(starts), response.exact
    if not exact:
        point = local.approach(point, _VANISHING * response.dispersion_unit)
        assert isinstance(point, LinearEvaluation)
        tiny = point.scale < _VANISHING * response.dispersion_unit
        exact = tiny and likelihood.reproduces(point)
    if exact:
        search = Search(point, np.eye(len(point.x)), np.inf, local.n_iter, False)
        return [LocalMaximum.of(likelihood, search)], True
    first = local.finish(local.approach(point) if tiny else point)
    return find_maxima(likelihood, first, settings), False


def _conclude(
    likelihood: LinearLikelihood,
    maxima: list[LocalMaximum],
    model: Parametrisation,
    unidentified: Unidentified,
    settings: Settings,
) -> tuple[Optimum, JointPosterior | None]:
    """Add the coefficients, the errors and the effects to the highest maximum."""
    best, *others = maxima
    search, (_, cholesky, family_params) = best.search, best.parts
    point, likelihood.structure = search.point, best.structure
    assert isinstance(point, LinearEvaluation)
    errors, flat = invert_information(
        best, np.eye(0), ridge=bool(len(unidentified.changes))
    )
    moves, slopes = sensitivities(likelihood, point)
    error_root = block_diagonal([point.error_root, errors])
    p, system = len(point.error_root), point.system
    if settings.observed:
        error_root[:p, p:] = point.error_root @ moves.T @ errors
    inverse = point.inverse
    grams = [own.sum(axis=2) for own in point.products.diagonal(likelihood.layout)]
    roots, joint = likelihood.roots(cholesky), None
    if len(roots) > 1:
        scalings = [scaling.to_user for scaling in model.random]
        joint = JointPosterior.of(system, inverse, point.scale, scalings)
    penalty = point.coefficients @ likelihood.penalty @ point.coefficients / 2
    found = Optimum(
        structure=best.structure,
        coefficients=point.coefficients,
        cholesky=cholesky,
        family_params=family_params,
        error_root=error_root,
        flat=np.vstack([np.zeros((p, flat.shape[1])), flat]),
        unidentified=(unidentified.changes, unidentified.in_residual),
        posteriors=find_posteriors(
            system, inverse, roots, point.scores, point.mixed[:-1]
        ),
        mean_variance=float(
            np.vdot(block_diagonal(grams), cholesky @ cholesky.T)
            / likelihood.rows.weights.sum()
        ),
        log_likelihood=point.value + float(penalty),
        n_iter=search.n_iter,
        decrement=search.decrement,
        converged=search.converged,
        other_maxima=[
            (
                best.value - other.value,
                best.structure.express(_with_coefficients(other)),
            )
            for other in others
        ],
        small_sample=SmallSample(point.error_root, np.tensordot(errors.T, slopes, 1)),
    )
    return found, joint


def _with_coefficients(found: LocalMaximum) -> Parts:
    assert isinstance(found.search.point, LinearEvaluation)
    return found.search.point.coefficients, *found.parts[1:]
