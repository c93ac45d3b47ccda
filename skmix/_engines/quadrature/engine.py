"""Fitting a model with one grouping factor by quadrature, and using the fit."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.normal_effects.checks import check_optimum
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.node_search import settle_points
from skmix._engines.normal_effects.optimum import Optimum
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.problem import SearchProblem, has_residual
from skmix._engines.normal_effects.record import NormalEffectsFit, record_fields
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.quadrature.identifiability import unidentified_directions
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.maxima import find_maxima
from skmix._engines.quadrature.posterior import find_posterior
from skmix._engines.quadrature.profiling import QuadratureSurface
from skmix._engines.quadrature.small_sample import satterthwaite
from skmix._engines.response import shows_effects
from skmix._model.design import Design
from skmix._model.fitted import (
    RandomEffects,
)
from skmix._solvers.quasi_newton import Point
from skmix._utils.threads import single_threaded_blas, thread_map


@dataclass(frozen=True, kw_only=True)
class QuadratureFit(NormalEffectsFit):
    """A generalised linear mixed model with normal effects for one factor."""

    @single_threaded_blas()
    def log_likelihood_of(self, design: Design) -> float:
        """Return the log-likelihood, with more nodes if ``settle_nodes`` is set."""
        if not (self.settle_nodes and self.blocks) or self.distribution.is_normal:
            return self._evaluate(design, self.n_points)[1].value
        return settle_points(*self._evaluate(design, 1), design.weights.sum()).value

    @single_threaded_blas()
    def effects_of(self, design: Design) -> list[RandomEffects]:
        """Return each group's effects given its rows."""
        likelihood, point = self._evaluate(design, self.n_points)
        if not np.isfinite(point.value):
            raise ValueError("The fitted model gives these rows no finite likelihood.")
        posterior = find_posterior(likelihood, point)[0]
        posterior = replace(posterior, root=self.term.posterior.root)
        return [posterior.effects(design.term.labels)]

    def surface(
        self, design: Design, model: Parametrisation, fit: Parts
    ) -> QuadratureSurface:
        """Return the training rows' likelihood, set up for profiles."""
        rows, x = ScaledRows.for_fit(design, model), model.structure.join(*fit)
        likelihood = Likelihood(rows, model.structure, self.n_points)
        return QuadratureSurface(
            likelihood, rows, x, automatic=bool(self.enough_points)
        )

    def refit(self, design: Design) -> "QuadratureFit":
        """Fit the same model to other rows, starting also from this fit."""
        return fit_quadrature(design, self.settings, self)

    def _evaluate(self, design: Design, n_points: int) -> tuple[Likelihood, Point]:
        """Integrate over the effects of any rows, with the fixed part as an offset."""
        root = self.term.posterior.root
        # A plain intercept keeps its column of ones, for the tuned kernels.
        plain = design.term.intercept and len(root) == 1
        cholesky = root if plain else np.eye(root.shape[1])
        random = design.term.times(np.ones((1, 1)) if plain else root)
        arrays = ScaledRows.of(
            design, self.response, random, self.fixed.predictor(design)
        )
        structure = Covariance.of(len(cholesky), "diag")
        likelihood = Likelihood(arrays, structure, n_points)
        x = structure.join(np.zeros(0), cholesky, self.family_params)
        return likelihood, likelihood.evaluate(x)


@single_threaded_blas()
def fit_quadrature(
    design: Design, settings: Settings, previous: NormalEffectsFit | None
) -> QuadratureFit:
    """Maximise the likelihood, starting also from a previous fit of the same model."""
    model, identified = (
        Parametrisation.build(design, settings.alpha),
        shows_effects(design),
    )
    model = replace(model, response=model.response.with_drift())
    if not identified:
        model = model.without(model.structure.searched)
    diagnosis = Diagnosis(design.columns.parameter_names(design.family))
    diagnosis.check_grouping(
        design, identified=identified, intended=settings.row_effects
    )
    start = previous.start_for(design, model) if previous else None
    if previous and start:
        settings = replace(settings, expected_points=previous.n_points)
    arrays = ScaledRows.for_fit(design, model)
    found = _find_optimum(arrays, model.structure, settings, start)
    if design.group_order is not None:
        found = replace(
            found, posteriors=[found.posteriors[0].take(design.group_order)]
        )
    check_optimum(diagnosis, design, model, found)
    return QuadratureFit(**record_fields(design, model, found, diagnosis, settings))


def _find_optimum(
    arrays: ScaledRows,
    structure: Covariance,
    settings: Settings,
    warm_start: Parts | None,
) -> Optimum:
    """Maximise the likelihood, from the GLM or from a better warm start."""
    problem = SearchProblem.of(arrays, structure, warm_start)
    if arrays.response.exact:
        settings = replace(settings, max_iter=0, marquardt=None)
    if not problem.structure.blocks:
        settings = replace(settings, n_points=1)
    with thread_map(settings.n_jobs) as mapper:
        likelihood = Likelihood(problem.arrays, problem.structure, 1, mapper)
        best, *_ = results = find_maxima(
            likelihood, settings, problem.starts, problem.initial
        )
        posterior, error = find_posterior(best.likelihood, best.maximum.search.point)
    rows = arrays.shards.view(lambda a: (a.random, a.codes, a.row_weights))
    unidentified = unidentified_directions(
        best.maximum.structure, rows, residual=has_residual(arrays)
    )
    found = replace(
        problem.conclude(
            [result.maximum for result in results], [posterior], unidentified
        ),
        n_points=best.likelihood.n_points,
        enough_points=best.enough_points,
        quadrature_error=error,
    )
    if (
        arrays.remote
        and arrays.response.distribution.is_normal
        and not arrays.response.exact
    ):
        point = best.maximum.search.point
        small_sample = satterthwaite(best.likelihood, point, found.error_root)
        return replace(found, small_sample=small_sample)
    return found
