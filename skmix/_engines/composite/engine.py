"""Fitting a model with several predictors, and using the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np

from skmix._engines.composite.laplace import CompositeLaplace
from skmix._engines.composite.linear import UnequalVariances
from skmix._engines.composite.objective import CERTAIN_SD
from skmix._engines.composite.prediction import draw_inputs, joint_predictor
from skmix._engines.composite.quadrature import CompositeQuadrature
from skmix._engines.composite.quantiles import effect_quantiles
from skmix._engines.composite.rows import (
    CompositeParametrisation,
    CompositeRows,
    columns_of,
    response_of,
    row_distribution,
)
from skmix._engines.composite.search import Directions, Objective, conclude, find_maxima
from skmix._engines.composite.starting_values import (
    Starts,
    find_starts,
    past_separation,
)
from skmix._engines.diagnosis import RUNNING_OFF, Diagnosis
from skmix._engines.multilevel.layout import Layout
from skmix._engines.multilevel.record import (
    QuasiNewtonSurface,
    without_idle_factors,
)
from skmix._engines.multilevel.restricted import RestrictableFit
from skmix._engines.normal_effects.checks import check_optimum
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.node_search import settle_points
from skmix._engines.normal_effects.objective import require_finite
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.record import NormalEffectsFit, record_fields
from skmix._engines.normal_effects.rules import check_size, node_counts
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.response import Response
from skmix._model.composite import conditional
from skmix._model.composite_predictor import CompositePredictor
from skmix._model.design import Design
from skmix._model.fitted import Averages, Description, RandomEffects
from skmix._model.formula.composite import CompositeColumns
from skmix._model.signature import Signature
from skmix._solvers.quasi_newton import Point
from skmix._utils.linalg import block_diagonal
from skmix._utils.messages import listing
from skmix._utils.threads import single_threaded_blas, thread_map
from skmix._utils.typing import Floats, Mask
from skmix.families._distribution import Distribution

# The most nodes for each group that a profile takes beyond those of the fit.
_PROFILE_NODES = 400
# The likelihood gives no weight to effects at which a curve has no valid mean. So a
# simulation draws those again, up to this many times.
_REDRAWS = 100

Integral: TypeAlias = CompositeQuadrature | CompositeLaplace


@dataclass(frozen=True, kw_only=True)
class CompositeFit(RestrictableFit):
    """A model with extra zeros, a dispersion formula, classes, a curve or a copula."""

    columns: CompositeColumns
    units: Floats  # of each predictor
    # The mean over the training rows, if the dispersion has a predictor.
    typical_dispersion: float | None
    vanished: Mask  # the predictors that are at their limit of -inf
    quantiles: Floats | None  # of each group's effects, if those are not normal

    @cached_property
    def distribution(self) -> Distribution:
        """The family at the estimates of its parameters."""
        found = row_distribution(self.columns, self.family)
        names = (parameter.name for parameter in found.parameters)
        values = dict(zip(names, self.family_values.tolist(), strict=True))
        if self.typical_dispersion is not None:
            values["dispersion"] = self.typical_dispersion
        return found.at(values)

    @property
    def response(self) -> Response:
        """Units in which to evaluate the fit on any rows."""
        unit = (self.dispersion or 1.0) if self.distribution.has_squared_scale else 1.0
        return response_of(
            self.columns, self.family, Response(self.distribution, dispersion_unit=unit)
        )

    def predictor(
        self, design: Design, effects: str, *, uncertain: bool = False
    ) -> CompositePredictor:
        """Return the joint distribution of each row's inputs."""
        return joint_predictor(
            self, design, effects, self.quantiles, uncertain=uncertain
        )

    @single_threaded_blas()
    def log_likelihood_of(self, design: Design) -> float:
        """Return the log-likelihood, with more nodes if ``settle_nodes`` is set."""
        settle = self.settle_nodes and bool(self.blocks) and len(design.terms) == 1
        likelihood, point = (replace(self, n_points=1) if settle else self)._evaluate(
            design
        )
        if settle:
            point = settle_points(likelihood, point, design.weights.sum())
        return point.value

    @single_threaded_blas()
    def effects_of(self, design: Design) -> list[RandomEffects]:
        """Return each term's effects given some rows."""
        likelihood, point = self._evaluate(design)
        if not np.isfinite(point.value):
            raise ValueError("The fitted model gives these rows no finite likelihood.")
        found = zip(
            likelihood.posteriors(point)[0], self.roots, design.terms, strict=True
        )
        return [
            replace(own, root=root).effects(term.labels) for own, root, term in found
        ]

    def simulate(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw new effects, and then new responses."""
        pairs = [*zip(design.terms, self.roots, strict=True)]
        effects = [np.zeros((len(term.labels), len(root))) for term, root in pairs]
        rows = np.ones(len(design.y), dtype=bool)
        for again in range(_REDRAWS):
            for own, (term, root) in zip(effects, pairs, strict=True):
                groups = np.unique(term.codes[rows]) if again else np.arange(len(own))
                own[groups] = rng.standard_normal((len(groups), root.shape[1])) @ root.T
            inputs = self.inputs(design, effects)
            given = conditional(self.columns, self.distribution, inputs)
            if not (rows := np.isnan(y := given.sample(design.totals, rng))).any():
                return y
        raise ValueError(
            f"The fitted curve gives no valid mean in {rows.sum():,} of these rows, so "
            "they cannot be simulated."
        )

    def inputs(self, design: Design, effects: list[Floats]) -> Floats:
        """Return the rows' inputs, given each group's normal effects."""
        columns = self.columns
        values = columns.inputs(design.features, design.offset, self.fixed.coefficients)
        for term, owners, own in zip(
            design.terms, columns.effect_owners, effects, strict=True
        ):
            if columns.shape:
                own = columns.shape.values(own, np.linalg.norm(self.roots[0], axis=1))
            np.add.at(values, owners, (term.slopes * own[term.codes]).T)
        return values

    def draw_predictor(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw the effects given some rows, and return those rows' inputs."""
        likelihood, point = self._evaluate(design)
        return draw_inputs(self, design, likelihood, point, rng)

    def fit_again(self, design: Design, settings: Settings) -> "CompositeFit":
        """Fit the same model with some settings, starting from this fit."""
        usable = not (self.diagnostics.separated or self.vanished.any())
        starts = Starts(self.response, self.units, [])
        return fit_composite(
            design,
            self.settings,
            self,
            starts if usable or self.columns.curve else None,
        )

    def can_start(self, names: list[str], family: Any) -> bool:
        """Tell whether a search for such parameters may begin at this fit."""
        if self.columns.curve:
            return names == self.parameters.names and repr(family) == repr(self.family)
        return super().can_start(names, family) and not self.vanished.any()

    def build_model(self, design: Design) -> Parametrisation:
        """Scale the training rows."""
        return CompositeParametrisation.of(
            design, self.response, self.units, self.alpha
        )

    def surface(
        self, design: Design, model: Parametrisation, fit: Parts
    ) -> QuasiNewtonSurface:
        """Return the training rows' likelihood, set up for profiles."""
        rows, kept = CompositeRows.for_fit(design, model), ~self.aliased_effects
        likelihood: Objective = _likelihood(design, rows, model.structure, kept)
        if self.distribution.is_normal and not self.alpha:
            assert isinstance(model, CompositeParametrisation)
            likelihood = UnequalVariances(design, model, restricted=self.restricted)
        likelihood.n_points, x = self.n_points, model.structure.express(fit)
        if self.enough_points and isinstance(likelihood, CompositeQuadrature):
            # The variances at an interval's end are wider, and need more nodes.
            counts = node_counts(model.structure.dimension, _PROFILE_NODES)
            likelihood.n_points = min(
                [k for k in counts if k > self.n_points] or [self.n_points]
            )
        if np.isfinite((point := likelihood.evaluate(x)).value):
            likelihood.explore(point)
        return QuasiNewtonSurface(likelihood, x, [], 0.0)

    def sign(self, design: Design) -> Signature:
        """Return what a likelihood-ratio test must know, given the training rows."""
        features = design.features[:, : len(self.fixed.coefficients)]
        signature = super().sign(replace(design, features=features))
        own = self.columns.owners[: features.shape[1]] < self.columns.n_main
        return replace(signature, rank=int(np.sum(own & ~self.fixed.aliased)))

    def average(self, design: Design) -> Averages:
        """Summarise the training rows, for the main predictor."""
        own = self.fixed.coefficients * (
            self.columns.owners[: len(self.fixed.aliased)] == 0
        )
        features = design.features[:, : len(own)]
        plain = replace(self, fixed=replace(self.fixed, coefficients=own))
        return NormalEffectsFit.average(plain, replace(design, features=features))

    def describe(self) -> Description:
        """Return the engine's part of a summary."""
        columns, plain = self.columns, super().describe()
        facts = {k: v for k, v in plain.facts.items() if not k.startswith("ICC")}
        notes, title, ratios = list(plain.notes), plain.title, plain.ratios
        labels = {"zero": "Extra zeros", "dispersion": "Dispersion"}
        for k, (name, formula) in enumerate(
            zip(columns.predictors, columns.formulas, strict=True)
        ):
            if k >= columns.n_main or columns.curve:
                facts[labels[name] if k >= columns.n_main else name] = formula
            if self.vanished[k]:
                what = "chance of an extra zero" if name == "zero" else name
                notes.append(
                    f"The {what} is on its boundary of 0, so the fit is that of the "
                    f"model without it, and '{name}' has no standard errors."
                )
        if columns.shape:
            facts["Effects"] = f"{columns.shape.name}, centred and scaled"
        if ratios and columns.place("zero"):
            ratios += ", but for extra zeros"
        mixed = " mixed" * bool(self.terms)
        if columns.is_multinomial:
            assert columns.classes is not None
            facts.pop("Family", None)
            facts["Against the class"], title = (
                str(columns.classes[0]),
                f"Multinomial{mixed} model",
            )
        if columns.curve:
            title, ratios = f"Nonlinear{mixed} model", None
            notes = [note for note in notes if "compare rows with the same" not in note]
        return replace(plain, title=title, facts=facts, notes=notes, ratios=ratios)

    def rows_of(self, design: Design) -> CompositeRows:
        """Return any rows at the fitted coefficients, with each effect in its unit."""
        kept, coefficients = ~self.aliased_effects, self.fixed.coefficients
        to_effects = np.diag(self._effect_units)[:, kept]
        return CompositeRows.at(
            design, self.response, self.units, coefficients, to_effects, kept
        )

    @property
    def _effect_units(self) -> Floats:
        return self.units[
            np.concatenate([np.zeros(0, np.intp), *self.columns.effect_owners])
        ]

    def _evaluate(self, design: Design) -> tuple[Integral, Point]:
        """Integrate over the effects of any rows, at the fitted parameters."""
        rows, kept = self.rows_of(design), ~self.aliased_effects
        cholesky = (block_diagonal(self.roots) / self._effect_units[:, None])[kept]
        likelihood = _likelihood(
            design, rows, _Given(len(cholesky), (), {}, cholesky), kept
        )
        likelihood.n_points = self.n_points
        point = likelihood.evaluate(self.family_params)
        if np.isfinite(point.value) and likelihood.explore(point)[0]:
            point = likelihood.evaluate(point.x)
        return likelihood, point


@dataclass(frozen=True)
class _Given(Covariance):
    """A Λ that is given, of any form, and so has no coordinates."""

    root_given: Any = None

    def cholesky(self, values: Floats) -> Floats:
        return np.array(self.root_given)


def _likelihood(
    design: Design,
    rows: CompositeRows,
    structure: Covariance,
    kept: Mask,
    mapper: Callable = map,
) -> Integral:
    """Return the likelihood for the effects that are ``kept``."""
    if len(design.terms) == 1:
        return CompositeQuadrature(rows, structure, mapper)
    stops = np.cumsum([sum(term.blocks) for term in design.terms], dtype=int)
    sizes = [int(own.sum()) for own in np.split(kept, stops)[:-1]]
    return CompositeLaplace(rows, Layout(design.terms, sizes), structure)


@single_threaded_blas()
def fit_composite(
    design: Design,
    settings: Settings,
    previous: NormalEffectsFit | None,
    starts: Starts | None = None,
) -> CompositeFit:
    """Maximise the likelihood, starting also from a previous fit of the same model."""
    columns, alone = columns_of(design), len(design.terms) == 1
    if not row_distribution(columns, design.family).is_normal:
        _check_points(design, settings.n_points)
    if columns.is_multinomial and columns.shape:
        raise ValueError(
            "effect_distribution is for two classes. With more, the fit would depend "
            "on which class is first."
        )
    for k, name in enumerate(columns.predictors):
        if k >= columns.n_main and k not in (*columns.term_owners, *columns.active):
            raise ValueError(
                f"The formula of '{name}' has no term. Use None, or '~ 1'."
            )
    diagnosis = Diagnosis(columns.parameter_names(design.family))
    starts = starts or find_starts(design, settings)
    model = CompositeParametrisation.of(
        design, starts.response, starts.units, settings.alpha
    )
    model = cast(
        CompositeParametrisation, without_idle_factors(design, model, diagnosis)
    )
    rows = CompositeRows.for_fit(design, model)
    each = starts.parts(rows, model.structure)
    if columns.is_multinomial and not settings.alpha:
        model, each = past_separation(model, rows, each)
    if isinstance(previous, CompositeFit) and (
        warm := previous.start_for(design, model)
    ):
        each, settings = (
            [*each, warm],
            replace(settings, expected_points=previous.n_points),
        )
    searched, linear = (
        bool(model.structure.blocks),
        model.response.distribution.is_normal,
    )
    settings = (
        settings if alone and searched and not linear else replace(settings, n_points=1)
    )
    # A refit's one start is near its maximum, and needs no others.
    groups = np.full(model.structure.dimension, np.inf)
    for term, span in zip(design.terms, model.spans * bool(starts.each), strict=False):
        groups[span] = len(term.labels) / (span.stop - span.start)
    with thread_map(settings.n_jobs) as mapper:
        kept = ~model.aliased_effects
        integral = _likelihood(design, rows, model.structure, kept, mapper)
        likelihood: Objective = integral
        if linear and not settings.alpha:
            likelihood = UnequalVariances(design, model, restricted=settings.restricted)
        results, missed = find_maxima(likelihood, each, settings, groups)
        best, point = results[0], results[0].maximum.search.point
        directions = Directions.of(best.likelihood, best.maximum)
        found = conclude(results, directions)
        if isinstance(best.likelihood, UnequalVariances):
            found, integral.structure = (
                best.likelihood.with_errors(found, point),
                found.structure,
            )
            point = require_finite(integral.evaluate(point.x), "where the search ended")
        else:
            integral = best.likelihood
        posteriors, error, joint = integral.posteriors(point)
    if linear:  # whose predictions take the variances as known
        posteriors = [
            replace(each, mode_derivatives=each.mode_derivatives * (rows.owners == 0))
            for each in posteriors
        ]
    found = replace(
        found,
        posteriors=posteriors,
        quadrature_error=error,
        enough_points=linear or not searched or best.enough_points,
    )
    vanished = np.isin(np.arange(len(starts.units)), rows.owners[directions.vanished])
    _report_limits(diagnosis, design, vanished, missed)
    if best.likelihood.sd_of_log_odds(point.x) > CERTAIN_SD:
        diagnosis.add_separating_effects(RUNNING_OFF)
    check_optimum(diagnosis, design, model, found)
    fields = record_fields(design, model, found, diagnosis, settings)
    fit = CompositeFit(
        **fields,
        joint=joint and joint([scaling.to_user for scaling in model.random]),
        units=starts.units,
        typical_dispersion=_typical_dispersion(design, fields["fixed"].coefficients),
        vanished=vanished,
        quantiles=effect_quantiles(integral, point, model.to_effects)
        if columns.shape
        else None,
        restricted=settings.restricted and linear,
    )
    parts = zip(design.terms, fit.roots, strict=True)
    variances = sum(
        (np.sum(t.times(root) ** 2, axis=1) for t, root in parts), 0 * design.y
    )
    return replace(
        fit, mean_variance=float(np.average(variances, weights=design.weights))
    )


def _check_points(design: Design, n_points: int | None) -> None:
    if len(design.terms) == 1:
        check_size(n_points or 1, sum(design.term.blocks))
    elif design.terms and (n_points or 1) > 1:
        raise ValueError(
            f"n_quadrature_points={n_points} needs one grouping factor. With several, "
            "this model has only Laplace's approximation: use n_quadrature_points="
            "'auto' or 1."
        )


def _report_limits(
    diagnosis: Diagnosis, design: Design, vanished: Mask, missed: Mask
) -> None:
    """Record the predictors that have vanished, and the groups with a second mode."""
    columns = columns_of(design)
    for k in np.flatnonzero(vanished).tolist():
        own = columns.positions(k)
        diagnosis.no_error[own] = diagnosis.unbounded[own, 0] = True
        diagnosis.unbounded[own[1:]] = True
    if missed.any():
        diagnosis.add(
            "quadrature",
            f"The effects of {missed.sum():,} of the groups of '{design.term.factor}' "
            "have a second mode, which the nodes may miss: "
            f"{listing(design.term.labels[missed])}"
            ". The likelihood is then too low. Try more quadrature points.",
        )


def _typical_dispersion(design: Design, coefficients: Floats) -> float | None:
    columns = columns_of(design)
    if (k := columns.place("dispersion")) is None:
        return None
    logs = columns.inputs(design.features, design.offset, coefficients)[k]
    return float(np.average(np.exp(logs), weights=design.weights))
