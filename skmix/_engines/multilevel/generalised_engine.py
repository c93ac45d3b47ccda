"""Fitting a generalised linear mixed model with any number of grouping factors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.multilevel.identifiability import find_unidentified
from skmix._engines.multilevel.joint import JointPosterior, find_posteriors
from skmix._engines.multilevel.laplace import LaplaceEvaluation, LaplaceLikelihood
from skmix._engines.multilevel.laplace_error import LaplaceError, describe_moves
from skmix._engines.multilevel.layout import Layout
from skmix._engines.multilevel.local_search import Limits, LocalSearch, find_maxima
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
from skmix._engines.normal_effects.checks import has_infinite_variance
from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.node_search import QuadratureSettings
from skmix._engines.normal_effects.optimum import Optimum
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.problem import SearchProblem, has_residual
from skmix._engines.normal_effects.record import NormalEffectsFit, record_fields
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.rules import check_size, warn_unless_settled
from skmix._engines.normal_effects.structure import CovarianceStructure
from skmix._engines.resampling import Refit
from skmix._model.design import Design
from skmix._model.fitted import RandomEffects, Resampler
from skmix._solvers.quasi_newton import Point
from skmix._solvers.rvm.surface import Profile
from skmix._utils.messages import warn
from skmix._utils.typing import Floats
from skmix.exceptions import QuadratureWarning


@dataclass(frozen=True)
class GeneralisedSettings:
    """How to fit; ``n_points`` is None for the automatic choice."""

    n_points: int | None
    alpha: float
    limits: Limits
    judge: bool = True  # whether to estimate the approximation's error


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

    def profile(self, depth: float, *, coefficients: bool) -> Profile | None:
        """Return the likelihood to profile, or None if it has no maximum."""
        design = self.training_design("Profiling")
        if self.diagnostics.no_maximum:
            return None
        model, maxima = self.parametrisation(design)
        arrays, order = ScaledRows.for_fit(design, model), find_nesting(design)
        laplace = LaplaceLikelihood(arrays, _layout(design, model), model.structure)
        vectors = [model.structure.express(parts) for parts in maxima]
        surface: MultilevelSurface
        if order and self.n_points > 1:
            nested, automatic = self._nested(laplace, order), bool(self.enough_points)
            surface = NestedSurface(nested, vectors[0], automatic=automatic)
        else:
            surface = MultilevelSurface(laplace, vectors[0])
        return self.as_profile(model, surface, [*map(surface.locate, vectors)])

    def resampler(self) -> Resampler:
        """Return a function from a seed to the parameters of one bootstrap refit."""
        design = self.training_design("The bootstrap").expanded()
        limits = Limits(self.tol, self.max_iter)
        settings = GeneralisedSettings(self.n_points, self.alpha, limits, judge=False)
        fit = partial(fit_generalised, settings=settings, previous=self)
        return Refit(self, design, fit, self.diagnostics.unidentified)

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
        structure = CovarianceStructure.of(len(sds), "diag")
        layout = Layout(design.terms, [len(z) for z in columns])
        laplace = LaplaceLikelihood(arrays, layout, structure)
        parts = np.zeros(0), np.diag(sds), self.family_params
        return (
            laplace,
            structure.join(*parts),
            self._nested(laplace, order) if order else None,
        )


@dataclass(frozen=True)
class _Outcome:
    """The local maxima, best first, and the approximation that found them."""

    maxima: list[LocalMaximum]
    nested: NestedLikelihood | None
    n_points: int = 1
    enough_points: bool | None = None


def fit_generalised(
    design: Design, settings: GeneralisedSettings, previous: NormalEffectsFit | None
) -> GeneralisedFit:
    """Maximise the likelihood, starting also from a previous fit of the same model."""
    order = find_nesting(design)
    _check_points(design, order, settings.n_points)
    if order and has_infinite_variance(design):  # no node count would be enough
        settings, order = replace(settings, n_points=1), None
    diagnosis = Diagnosis(design.columns.parameter_names(design.family))
    model = Parametrisation.build(design, settings.alpha)
    model, warm, expected = without_idle_factors(design, model, diagnosis), None, 0
    if previous is not None and previous.can_start(diagnosis.names, design.family):
        warm = model.from_user(previous.parameters.values, *previous.roots)
        expected = previous.n_points
    with (layout := _layout(design, model)).blas_threads():
        problem = SearchProblem.of(
            ScaledRows.for_fit(design, model), model.structure, warm
        )
        laplace = LaplaceLikelihood(problem.arrays, layout, problem.structure)
        products = laplace.random.cross_products(design.weights)
        residual = has_residual(problem.given) and bool(design.weights.max() <= 1)
        unidentified = find_unidentified(
            laplace, products, design.weights, None, residual=residual
        )
        outcome = _search(laplace, problem, order, settings, expected)
        point, nested, error = outcome.maxima[0].search.point, outcome.nested, 0.0
        outer_points = nested.outer_points if nested else []
        if nested is not None and settings.judge and not outcome.enough_points:
            error = settle_nodes(nested, point.x, inner=True)[0].value - point.value
        scalings = [scaling.to_user for scaling in model.random]
        posteriors, joint = _find_posteriors(laplace, point, nested, scalings)
        found = replace(
            problem.conclude(
                outcome.maxima,
                posteriors,
                (unidentified.changes, unidentified.in_residual),
            ),
            n_points=outcome.n_points,
            enough_points=outcome.enough_points,
            quadrature_error=error,
        )
        fields = record_fields(design, model, found, diagnosis)
        sound = diagnosis.converged and not diagnosis.no_maximum
        if nested is None and settings.judge and sound and found.structure.blocks:
            assert isinstance(point, LaplaceEvaluation)
            estimate = LaplaceError.estimate(laplace, point)
            fields |= _judge(
                estimate,
                replace(model, structure=found.structure),
                found,
                problem,
                fields,
            )
    limits = settings.limits
    return GeneralisedFit(
        **fields,
        joint=joint,
        outer_points=outer_points,
        tol=limits.tol,
        max_iter=limits.max_iter,
    )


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
    settings: GeneralisedSettings,
    expected_points: int,
) -> _Outcome:
    """Maximise by nested quadrature if possible and wanted, or else by Laplace."""
    limits, searched = settings.limits, bool(problem.structure.blocks)
    limits = replace(limits, max_iter=0) if laplace.response.exact else limits
    local = LocalSearch(laplace, limits)
    point = local.approach(local.begin(problem.starts))
    nested = NestedLikelihood(laplace, order) if order and searched else None
    if nested is None or settings.n_points == 1:
        maxima = find_maxima(laplace, local.finish(point), limits)
        laplace.structure = maxima[0].structure
        return _Outcome(maxima, nested, enough_points=None if searched else True)
    nodes = QuadratureSettings(
        settings.n_points, limits.tol, limits.max_iter, limits.verbose, expected_points
    )
    starts = [*problem.starts[1:], laplace.split(point.x)]
    best, *_ = results = search_nested(nested, nodes, starts)
    maxima = [result.maximum for result in results]
    return _Outcome(
        maxima, best.likelihood, best.likelihood.n_points, best.enough_points
    )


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


def _judge(
    error: LaplaceError,
    model: Parametrisation,
    found: Optimum,
    problem: SearchProblem,
    fields: dict[str, Any],
) -> dict[str, Any]:
    """Return the fields that say how far Laplace's approximation can be trusted."""
    diagnostics, basis = fields["diagnostics"], problem.basis
    errors = model.jacobian(found.x) @ found.error_root
    errors[diagnostics.unidentified | diagnostics.unbounded.any(axis=1)] = 0
    searched = np.vstack(
        [basis.T @ found.error_root[: len(basis)], found.error_root[len(basis) :]]
    )
    factors = [term.factor for term in fields["design"].terms]
    finding = describe_moves(
        error.moves(searched, errors), factors, fields["parameters"].names
    )
    findings = (*diagnostics.findings, finding) if finding else diagnostics.findings
    complete = bool(np.isfinite(error.values).all())
    return {
        "quadrature_error": float(np.nansum(error.values)),
        "enough_points": False if finding else complete or None,
        "diagnostics": replace(diagnostics, findings=findings),
    }
