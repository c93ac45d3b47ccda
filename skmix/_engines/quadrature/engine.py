"""From a design to a model fitted by quadrature, and what such a fit can do."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skmix._engines.covariance.structure import CovarianceStructure
from skmix._engines.diagnosis import Diagnosis
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.quadrature.checks import check_optimum
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.optimum import find_optimum
from skmix._engines.quadrature.parametrisation import (
    QuadratureParametrisation,
    parameter_names,
)
from skmix._engines.quadrature.posterior import Posterior, find_posterior
from skmix._engines.quadrature.rule import node_counts
from skmix._engines.quadrature.search import SETTLED, QuadratureSettings
from skmix._engines.quadrature.surface import QuadratureSurface
from skmix._engines.resampling import Refit
from skmix._engines.response import Response, shows_effects
from skmix._model.columns import Columns
from skmix._model.design import Design
from skmix._model.fitted import (
    Description,
    FittedModel,
    FittedTerm,
    FixedEffects,
    RandomEffects,
    Resampler,
)
from skmix._model.predictor import Predictor
from skmix._model.signature import Signature
from skmix._solvers.quasi_newton import Point
from skmix._solvers.rvm.surface import Profile
from skmix._utils.linalg import square_root
from skmix._utils.messages import warn
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats, Mask
from skmix.exceptions import QuadratureWarning

# For each row of new data: the change in log-likelihood at which nodes stop being
# added, and one worth a warning.
_SETTLED_ROW, _UNSETTLED_ROW = 1e-7, 1e-4
_LOGISTIC_VARIANCE = np.pi**2 / 3


@dataclass(frozen=True, kw_only=True)
class QuadratureFit(FittedModel[Posterior]):
    """A generalised linear mixed model with normal effects for one factor."""

    # The effects that may be correlated, in the order that sets the nodes' orientation.
    # There is no block if the data cannot show an effect.
    blocks: tuple[tuple[int, ...], ...]
    aliased_effects: Mask
    n_points: int
    enough_points: bool | None  # None if that was not judged
    quadrature_error: float  # of the log-likelihood, against more nodes
    other_maxima: list[Floats]  # the parameters at lower ones
    mean_variance: float  # that the effects give a training row
    scale: float  # of the predictor: 1, or the residual SD without effects
    least_dispersion: float  # added to a dispersion that may be 0
    alpha: float
    tol: float
    max_iter: int
    settle_nodes: bool = False  # whether other rows get as many nodes as they need

    @property
    def approximation(self) -> tuple[int, float]:
        """The nodes behind the log-likelihood, and what more of them would add."""
        return self.n_points, self.quadrature_error

    def configured(self, attributes: dict[str, Any]) -> Self:
        """Also take over the nodes, and the limits that hold for refits."""
        return replace(
            super().configured(attributes),
            n_points=attributes["n_quadrature_points_"],
            settle_nodes="_settle_nodes" in attributes,
            tol=attributes["tol"],
            max_iter=attributes["max_iter"],
        )

    def predictor(
        self, design: Design, effects: str, *, uncertain: bool = False
    ) -> Predictor:
        """Return the law of each row's predictor, and if asked add the fit's error."""
        posterior, positions = self.term.posterior, self.term.positions(design.term)
        mean, loadings = self.fixed.predictor(design), design.term.times(posterior.root)
        variance = np.sum(loadings**2, axis=1) * (effects in ("posterior", "marginal"))
        seen = positions >= 0
        loadings, positions = loadings[seen], positions[seen]
        centres = posterior.modes if effects == "mode" else posterior.means
        mean[seen] += np.sum(loadings * centres[positions], axis=1)
        if effects == "posterior":
            covariances = posterior.covariances[positions]
            variance[seen] = np.einsum("na,nab,nb->n", loadings, covariances, loadings)
        if uncertain:
            errors = self.fixed.times(design.features, self.fixed.error_root)
            # A seen group's effect makes up for part of any error in the coefficients.
            moves = posterior.mode_derivatives[positions]
            errors[seen] += np.einsum("na,nar->nr", loadings, moves)
            variance += np.sum(errors**2, axis=1)
            variance[self.unlimited(design)] = np.inf
        return Predictor.normal(mean, np.sqrt(np.maximum(variance, 0)))

    @single_threaded_blas()
    def log_likelihood_of(self, design: Design) -> float:
        """Return the log-likelihood with the model's own nodes, or with enough."""
        if not (self.settle_nodes and self.blocks) or self.family._normal:
            return self._evaluate(design, self.n_points)[1].value
        (likelihood, point), changes = self._evaluate(design, 1), [np.inf]
        counts = node_counts(likelihood.structure.dimension)
        for likelihood.n_points in counts[1:]:
            coarse, point = point, likelihood.evaluate(point.x)
            changes.append(abs(point.value - coarse.value) / design.weights.sum())
            if changes[-1] < _SETTLED_ROW and changes[-2] < _UNSETTLED_ROW:
                break
        if changes[-1] > _UNSETTLED_ROW:
            warn(
                f"The log-likelihood had not settled at {likelihood.n_points} "
                f"quadrature points: it still moved by {changes[-1]:.2g} for each row.",
                QuadratureWarning,
            )
        return point.value

    @single_threaded_blas()
    def effects_of(self, design: Design) -> RandomEffects:
        """Return each group's effects given its rows."""
        likelihood, point = self._evaluate(design, self.n_points)
        if not np.isfinite(point.value):
            raise ValueError("The fitted model gives these rows no finite likelihood.")
        posterior = find_posterior(likelihood, point)[0]
        return replace(posterior, root=self.term.posterior.root).effects(
            design.term.labels
        )

    def simulate(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw new effects, and then new responses."""
        term, root = design.term, self.term.posterior.root
        effects = rng.standard_normal((len(term.labels), root.shape[1]))[term.codes]
        eta = self.fixed.predictor(design) + np.sum(term.times(root) * effects, axis=1)
        dispersion = self.dispersion + self.least_dispersion
        return np.asarray(
            self.family.sample(eta, design.totals, dispersion, rng), float
        )

    def profile(self, depth: float, *, coefficients: bool) -> Profile | None:
        """Return the likelihood to profile, or None if it has no maximum."""
        design, values = self.training_design("Profiling"), self.parameters.values
        if self.diagnostics.no_maximum:
            return None
        model = QuadratureParametrisation.build(design, self.alpha)
        # Effects that the dispersion could not be told from are profiled from 0.
        if self.blocks or not model.response.size:
            model = replace(
                model, structure=replace(model.structure, blocks=self.blocks)
            )
        maxima = [
            model.structure.join(*model.from_user(values, self.term.posterior.root))
        ]
        for other in self.other_maxima:
            lower = np.zeros((len(self.aliased_effects),) * 2)
            lower[model.entries] = other[model.entry_positions]
            root = square_root(lower + np.tril(lower, -1).T)
            maxima.append(model.structure.express(model.from_user(other, root)))
        arrays = model.arrays(design)
        likelihood = Likelihood(arrays, model.structure, self.n_points)
        surface = QuadratureSurface(
            likelihood, arrays, maxima[0], automatic=bool(self.enough_points)
        )
        maxima = [surface.locate(x) for x in maxima]
        known = self.parameters.positive, self.diagnostics.unbounded
        directions = model.directions(len(maxima[0]))
        return Profile(
            surface, maxima, self.parameters.names, model.parameters, directions, *known
        )

    def resampler(self) -> Resampler:
        """Return a function from a seed to the parameters of one bootstrap refit."""
        design = self.training_design("The bootstrap").expanded()
        settings = QuadratureSettings(self.n_points, self.tol, self.max_iter)
        fit = partial(
            fit_quadrature, alpha=self.alpha, settings=settings, previous=self
        )
        return Refit(self, design, fit, self.diagnostics.unidentified)

    def sign(self, design: Design) -> Signature:
        """Return what a likelihood-ratio test must know, given the training rows."""
        kept = ~self.aliased_effects & bool(self.blocks)
        return Signature.of(
            design,
            self.fixed.intercept,
            self.fixed.aliased,
            design.term.times(np.eye(len(kept))[:, kept]),
            n_covariances=sum(len(b) * (len(b) - 1) // 2 for b in self.blocks),
            criterion="penalised" if self.alpha else "ml",
        )

    def parameter_names(self, columns: Columns) -> list[str]:
        """Return the parameters' names for columns of some names."""
        return parameter_names(columns, self.family.has_dispersion)

    def describe(self) -> Description:
        """Return the engine's part of a summary."""
        family, classes = self.family, self.columns.classes
        remarks = {True: " (settled)", False: " (NOT settled)", None: ""}
        remark = " (exact)" if family._normal else remarks[self.enough_points]
        if self.n_points == 1 and self.blocks and not family._normal:
            remark += " (Laplace)"
        facts = {"Family": repr(family)} if classes is None else {}
        facts["Quadrature points"] = f"{self.n_points}{remark}"
        if self.alpha:
            facts["Penalty (alpha)"] = f"{self.alpha:g}"
        # With random slopes the variance differs between rows, and is averaged.
        variance = self.mean_variance
        if classes is not None:
            share = variance / (variance + _LOGISTIC_VARIANCE)
            facts["ICC (latent scale)"] = f"{share:.3f}"
            facts["Event"] = f"y = {classes[1]}"
        elif family._normal:
            facts["ICC"] = f"{variance / (variance + self.dispersion):.3f}"
        ratios = {"logit": "Odds ratios", "log": "Ratios of means"}.get(family._link)
        notes = ["The intervals are Wald intervals, on the log scale for variances."]
        notes += [f"{ratios} compare rows with the same random effects."] * bool(ratios)
        if self.enough_points is None and abs(self.quadrature_error) > SETTLED:
            notes.append(
                "More quadrature points would change the log-likelihood at these "
                f"estimates by {self.quadrature_error:+.2g}. For enough points, use "
                "n_quadrature_points='auto'."
            )
        if self.diagnostics.singular:
            notes.append(
                "The covariance of the random effects is singular: a variance is 0, or "
                "effects are perfectly correlated. Estimates on that boundary have no "
                "standard error."
            )
        notes += ["The dispersion is on its boundary of 0."] * (self.dispersion == 0)
        title = f"{'Generalised linear' if classes is None else 'Logistic'} mixed model"
        blocks = {
            "fixed": "Fixed effects",
            "random": "Random effects",
            "dispersion": "Response",
        }
        return Description(title, facts, blocks, notes, ratios)

    def _evaluate(self, design: Design, n_points: int) -> tuple[Likelihood, Point]:
        """Integrate over the effects of any rows, with the fixed part as an offset."""
        response = Response(self.family, self.scale, floor=self.least_dispersion)
        root = self.term.posterior.root
        # A plain intercept keeps its column of ones, for the tuned kernels.
        plain = design.term.intercept and len(root) == 1
        factor = root if plain else np.eye(root.shape[1])
        random = design.term.times(np.ones((1, 1)) if plain else root)
        arrays = QuadratureArrays.of(
            design, response, random, self.fixed.predictor(design)
        )
        structure = CovarianceStructure.of(len(factor), "diag")
        likelihood = Likelihood(arrays, structure, n_points)
        x = structure.join(
            np.zeros(0), factor, response.dispersion_param(self.dispersion)
        )
        return likelihood, likelihood.evaluate(x)


def fit_quadrature(
    design: Design,
    alpha: float,
    settings: QuadratureSettings,
    previous: QuadratureFit | None,
) -> QuadratureFit:
    """Maximise the likelihood, starting also from a previous fit of the same model."""
    model = QuadratureParametrisation.build(design, alpha)
    identified = shows_effects(design)
    model = model if identified else model.without_effects()
    diagnosis = Diagnosis(parameter_names(design.columns, design.family.has_dispersion))
    diagnosis.check_grouping(
        design, identified=identified, intended=settings.row_effects
    )
    start = None
    if previous is not None and previous.can_start(diagnosis.names, design.family):
        start = model.from_user(
            previous.parameters.values, previous.term.posterior.root
        )
        settings = replace(settings, expected_points=previous.n_points)
    arrays = model.arrays(design)
    found = find_optimum(arrays, model.structure, settings, start)
    model = replace(model, structure=found.structure)
    check_optimum(diagnosis, design, model, found)

    to_user, p = model.fixed.to_user, len(model.fixed.transform)
    values = model.parameters(found.x)
    errors = model.jacobian(found.x) @ found.error_root
    positive = (
        np.r_[np.zeros(p), np.equal(*model.entries), np.ones(model.response.size)] > 0
    )
    free = to_user @ (
        found.separation.undetermined
        if found.separation
        else np.eye(to_user.shape[1], 0)
    )
    error_root = square_root((fixed := found.error_root[: to_user.shape[1]]) @ fixed.T)
    root, moves = model.random.to_user @ found.factor, found.posterior.mode_derivatives
    posterior = replace(found.posterior, root=root, mode_derivatives=moves @ error_root)
    variances = np.sum((arrays.random @ found.factor) ** 2, axis=1)
    singular = model.random.aliased.any() or not np.diag(found.factor).all()
    effects = posterior.effects(design.term.labels)
    return QuadratureFit(
        **diagnosis.conclude(
            design,
            values,
            errors @ errors.T,
            positive,
            n_fixed=p,
            has_dispersion=design.family.has_dispersion,
            singular=bool(singular),
            n_iter=max(found.n_iter, 1),
        ),
        fixed=FixedEffects(
            model.fixed.intercept,
            values[:p],
            model.fixed.aliased,
            to_user @ error_root,
            free,
        ),
        terms=(FittedTerm.of(design, effects, posterior),),
        log_likelihood=found.log_likelihood,
        n_free=len(found.x),
        blocks=found.structure.blocks,
        aliased_effects=model.random.aliased,
        n_points=found.n_points,
        enough_points=found.enough_points,
        quadrature_error=found.quadrature_error,
        other_maxima=[model.parameters(x) for _, x in found.other_maxima],
        mean_variance=float(np.average(variances, weights=design.weights)),
        scale=model.response.unit,
        least_dispersion=model.response.floor,
        alpha=alpha,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )
