"""Fitting a generalised linear mixed model with any number of grouping factors."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.multilevel.identifiability import find_unidentified
from skmix._engines.multilevel.joint import JointPosterior, find_posteriors
from skmix._engines.multilevel.laplace import LaplaceEvaluation, LaplaceLikelihood
from skmix._engines.multilevel.laplace_error import LaplaceError
from skmix._engines.multilevel.layout import Layout
from skmix._engines.multilevel.local_search import LocalSearch, find_maxima
from skmix._engines.multilevel.nested_likelihood import NestedLikelihood, find_nesting
from skmix._engines.multilevel.nested_search import (
    NestedSurface,
    search_nested,
    settle_nodes,
)
from skmix._engines.multilevel.record import (
    MultilevelFit,
    MultilevelSurface,
    without_idle_factors,
)
from skmix._engines.normal_effects.checks import check_optimum, has_infinite_variance
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.problem import SearchProblem, has_residual
from skmix._engines.normal_effects.record import NormalEffectsFit, record_fields
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.rules import check_size, warn_unless_settled
from skmix._engines.normal_effects.settings import Settings
from skmix._model.design import Design
from skmix._model.fitted import RandomEffects
from skmix._solvers.quasi_newton import Point
from skmix._utils.messages import warn
from skmix._utils.typing import Floats
from skmix.exceptions import QuadratureWarning


@dataclass(frozen=True, kw_only=True)
class GeneralisedFit(MultilevelFit):
    """A model of any family, by Laplace's approximation or by nested quadrature."""

    # The node counts of the outer factors, outermost first; empty unless they nest.
    outer_points: list[int]

    def log_likelihood_of(self, design: Design) -> float:
        """Return the log-likelihood, by quadrature if it is wanted and possible."""
        laplace, x, nested = self._likelihoods(design)
        wants_nodes = self.settle_nodes or self.n_points > 1
        if nested is not None and wants_nodes:
            point, change = settle_nodes(nested, x, inner=self.settle_nodes)
            warn_unless_settled(change, nested.n_points)
            return point.value
        if self.blocks and wants_nodes:
            warn(
                "This log-likelihood is Laplace's approximation, since quadrature "
                "needs nested intercepts. Compare it only with other Laplace "
                "approximations, or score the predictions.",
                QuadratureWarning,
            )
        return laplace.evaluate(x).value

    def effects_of(self, design: Design) -> list[RandomEffects]:
        """Return each term's effects given some rows."""
        laplace, x, nested = self._likelihoods(design)
        if nested is not None:
            settle_nodes(nested, x, inner=True)
        found, _ = _find_posteriors(laplace, laplace.evaluate(x), nested, self.roots)
        return [
            replace(posterior, root=root).effects(term.labels)
            for posterior, root, term in zip(
                found, self.roots, design.terms, strict=True
            )
        ]

    def surface(
        self, design: Design, model: Parametrisation, fit: Parts
    ) -> MultilevelSurface:
        """Return the training rows' likelihood, set up for profiles."""
        rows, x = ScaledRows.for_fit(design, model), model.structure.express(fit)
        laplace = LaplaceLikelihood(rows, _layout(design, model), model.structure)
        if self.n_points > 1 and (order := find_nesting(design)):
            nested = self._nested(laplace, order)
            return NestedSurface(nested, x, automatic=bool(self.enough_points))
        return MultilevelSurface(laplace, x)

    def refit(self, design: Design) -> "GeneralisedFit":
        """Fit the same model to other rows, starting also from this fit."""
        return fit_generalised(design, self.settings, self)

    def _nested(self, laplace: LaplaceLikelihood, order: list[int]) -> NestedLikelihood:
        nested = NestedLikelihood(laplace, order)
        nested.n_points, nested.outer_points = self.n_points, self.outer_points
        return nested

    def _likelihoods(
        self, design: Design
    ) -> tuple[LaplaceLikelihood, Floats, NestedLikelihood | None]:
        """Return some rows' Laplace likelihood, its vector, and any nested likelihood.

        The fixed effects enter as an offset.
        """
        order = find_nesting(design) if self.outer_points else None
        columns = self.standardised_columns(design)
        sds = np.ones(sum(map(len, columns)))
        if order:
            columns = [np.full((1, len(design.y)), self.scale)] * len(order)
            sds = np.concatenate(self.roots)[:, 0] / self.scale
        random = np.vstack([np.empty((0, len(design.y))), *columns]).T
        arrays = ScaledRows.of(
            design, self.response, random, self.fixed.predictor(design)
        )
        structure = Covariance.of(len(sds), "diag")
        layout = Layout(design.terms, [len(z) for z in columns])
        laplace = LaplaceLikelihood(arrays, layout, structure)
        parts = np.zeros(0), np.diag(sds), self.family_params
        return (
            laplace,
            structure.join(*parts),
            self._nested(laplace, order) if order else None,
        )


def fit_generalised(
    design: Design, settings: Settings, previous: NormalEffectsFit | None
) -> GeneralisedFit:
    """Maximise the likelihood, starting also from a previous fit of the same model."""
    # Choose the approximation, and scale the model.
    order = find_nesting(design)
    _check_points(design, order, settings.n_points)
    if order and has_infinite_variance(design):  # no node count would be enough
        settings, order = replace(settings, n_points=1), None
    diagnosis = Diagnosis(design.columns.parameter_names(design.family))
    model = Parametrisation.build(design, settings.alpha)
    model = replace(model, response=model.response.with_drift())
    model = without_idle_factors(design, model, diagnosis)
    warm = previous.start_for(design, model) if previous else None
    if previous and warm:
        settings = replace(settings, expected_points=previous.n_points)
    with (layout := _layout(design, model)).blas_threads():
        # Start from the regression, and find what the design leaves undetermined.
        rows = ScaledRows.for_fit(design, model)
        problem = SearchProblem.of(rows, model.structure, warm)
        laplace = LaplaceLikelihood(problem.arrays, layout, problem.structure)
        products = laplace.random.cross_products(design.weights)
        residual = has_residual(rows) and bool(design.weights.max() <= 1)
        flat = find_unidentified(
            laplace, products, design.weights, None, residual=residual
        )
        # Search, and find the effects at the highest maximum.
        maxima, nested, enough = _search(laplace, problem, order, settings)
        point, error = maxima[0].search.point, 0.0
        n_points, outer = (nested.n_points, nested.outer_points) if nested else (1, [])
        if nested and settings.one_factor and not enough:
            error = settle_nodes(nested, point.x, inner=True)[0].value - point.value
        scalings = [scaling.to_user for scaling in model.random]
        posteriors, joint = _find_posteriors(laplace, point, nested, scalings)
        found = problem.conclude(maxima, posteriors, (flat.changes, flat.in_residual))
        found = replace(
            found, n_points=n_points, enough_points=enough, quadrature_error=error
        )
        # Say how far the result can be trusted.
        check_optimum(diagnosis, design, model, found)
        sound = diagnosis.converged and not diagnosis.no_maximum
        if sound and found.structure.blocks and not nested and settings.one_factor:
            assert isinstance(point, LaplaceEvaluation)
            estimate = LaplaceError.estimate(laplace, point, settings.one_factor)
            found = estimate.judge(diagnosis, design, model, found, problem.basis)
    fields = record_fields(design, model, found, diagnosis, settings)
    return GeneralisedFit(**fields, joint=joint, outer_points=outer)


def _layout(design: Design, model: Parametrisation) -> Layout:
    return Layout(design.terms, [span.stop - span.start for span in model.spans])


def _check_points(
    design: Design, order: list[int] | None, n_points: int | None
) -> None:
    if order:
        check_size(n_points or 1, 1)
    elif len(design.terms) > 1 and n_points is not None and n_points > 1:
        raise ValueError(
            f"n_quadrature_points={n_points} needs one factor, or the intercepts of "
            "two or three nested ones. This model has only Laplace's approximation: "
            "use n_quadrature_points='auto' or 1."
        )


def _search(
    laplace: LaplaceLikelihood,
    problem: SearchProblem,
    order: list[int] | None,
    settings: Settings,
) -> tuple[list[LocalMaximum], NestedLikelihood | None, bool | None]:
    """Maximise by nested quadrature if possible and wanted, or else by Laplace.

    Return the maxima, best first; any nested likelihood; and if its nodes sufficed.
    """
    searched = bool(problem.structure.blocks)
    settings = replace(settings, max_iter=0) if laplace.response.exact else settings
    local = LocalSearch(laplace, settings)
    point = local.approach(local.begin(problem.starts))
    nested = NestedLikelihood(laplace, order) if order and searched else None
    if nested is None or settings.n_points == 1:
        maxima = find_maxima(laplace, local.finish(point), settings)
        laplace.structure = maxima[0].structure
        return maxima, nested, None if searched else True
    starts = [*problem.starts[1:], laplace.split(point.x)]
    best, *_ = results = search_nested(nested, settings, starts)
    return [result.maximum for result in results], best.likelihood, best.enough_points


def _find_posteriors(
    laplace: LaplaceLikelihood,
    point: Point,
    nested: NestedLikelihood | None,
    scalings: list[Floats],
) -> tuple[list[Posterior], JointPosterior | None]:
    """Return each factor's posterior, and the joint one if there are several."""
    if not isinstance(point, LaplaceEvaluation):
        point = laplace.evaluate(point.x)
    if not isinstance(point, LaplaceEvaluation):
        raise ValueError("The fitted model gives these rows no finite likelihood.")
    system, roots = point.system, laplace.roots(laplace.split(point.x)[1])
    found = find_posteriors(
        system, point.inverse, roots, point.scores, point.regression[0]
    )
    if nested is not None and nested.n_points > 1:
        return nested.posteriors(point.x, found, scalings)
    if len(found) < 2:
        return found, None
    return found, JointPosterior.of(system, point.inverse, 1.0, scalings)
