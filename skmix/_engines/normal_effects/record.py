"""A fitted model whose factors have normal effects, whichever engine fitted it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.gibbs import draw_predictor
from skmix._engines.normal_effects.optimum import Optimum
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.profiling import ProfileSurface
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.resampling import OrdinalRefit, Refit
from skmix._engines.response import Response, shows_effects
from skmix._model.design import Design
from skmix._model.fitted import (
    Description,
    FittedModel,
    FittedTerm,
    FixedEffects,
    Resampler,
)
from skmix._model.predictor import Predictor
from skmix._model.signature import Signature
from skmix._solvers.rvm.surface import Profile
from skmix._utils.linalg import square_root
from skmix._utils.typing import Floats, Ints, Mask

# A change in the log-likelihood that is worth a note.
_NOTABLE = 0.01


@dataclass(frozen=True, kw_only=True)
class NormalEffectsFit(FittedModel[Posterior]):
    """What the quadrature and the multilevel engine have in common."""

    # The blocks of the solver's effects that may be correlated. The order within a
    # block sets the orientation of the quadrature nodes. An effect whose variance is
    # held at 0 is in no block.
    blocks: tuple[tuple[int, ...], ...]
    aliased_effects: Mask
    n_points: int
    enough_points: bool | None  # None if that was not judged
    quadrature_error: float  # what more nodes would add to the log-likelihood
    other_maxima: list[Floats]  # the parameters at each lower local maximum
    mean_variance: float  # of zᵀu, averaged over the training rows
    scale: float  # of the predictor: 1, or the residual SD without effects
    least_dispersion: float  # added to a dispersion that may be 0
    alpha: float
    tol: float
    max_iter: int
    settle_nodes: bool = False  # whether to choose the node count anew when scoring

    @property
    def approximation(self) -> tuple[int, float]:
        """The node count, and what more nodes would add to the log-likelihood."""
        return self.n_points, self.quadrature_error

    @property
    def method(self) -> str:
        """How the effects were integrated out."""
        if self.distribution.is_normal or not self.blocks:
            return "exact"
        return "laplace" if self.n_points == 1 else "quadrature"

    @property
    def criterion(self) -> str:
        """What was maximised."""
        return "penalised" if self.alpha else "ml"

    @property
    def effect_variance(self) -> float:
        """The variance that the random effects give a training row, on average."""
        return self.mean_variance

    @property
    def modes(self) -> list[Floats]:
        """Each term's most likely effects."""
        return [term.posterior.modes @ term.posterior.root.T for term in self.terms]

    @property
    def roots(self) -> list[Floats]:
        """A square root of each term's Σ."""
        return [term.posterior.root for term in self.terms]

    @property
    def response(self) -> Response:
        """Units in which to evaluate the fit on any rows."""
        return Response.of(self.distribution, self.scale, self.least_dispersion)

    @property
    def family_params(self) -> Floats:
        """The family's parameters in those units."""
        return self.response.from_user(self.family_values)

    @property
    def settings(self) -> Settings:
        """How to refit it."""
        return Settings(
            tol=self.tol,
            max_iter=self.max_iter,
            alpha=self.alpha,
            n_points=self.n_points,
        )

    @abstractmethod
    def refit(self, design: Design) -> "NormalEffectsFit":
        """Fit the same model to other rows, starting also from this fit."""

    @abstractmethod
    def surface(
        self, design: Design, model: Parametrisation, fit: Parts
    ) -> ProfileSurface:
        """Return the training rows' likelihood, set up for profiles."""

    def resampler(self) -> Resampler:
        """Return a function from a seed to the parameters of one bootstrap refit."""
        design = self.training_design("The bootstrap").expanded()
        kind = OrdinalRefit if self.ordinal else Refit
        return kind(self, design, self.refit, self.diagnostics.unidentified)

    def start_for(self, design: Design, model: Parametrisation) -> Parts | None:
        """Return this fit as a start for another, if that has the same parameters."""
        names = design.columns.parameter_names(design.family)
        if not self.can_start(names, design.family):
            return None
        return model.from_user(self.parameters.values, *self.roots)

    def configured(self, attributes: dict[str, Any]) -> Self:
        """Also copy the estimator's node count, and its limits for refits."""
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
        """Return the distribution of each row's linear predictor.

        If ``uncertain``, its variance includes the sampling error of the coefficients.
        """
        mean, variance = self.fixed.predictor(design), np.zeros(len(design.y))
        if uncertain:
            errors = self.fixed.times(design.features, self.fixed.error_root)
        places = list(map(FittedTerm.positions, self.terms, design.terms))
        for fitted, term, positions in zip(
            self.terms, design.terms, places, strict=True
        ):
            posterior, seen = fitted.posterior, positions >= 0
            loadings = term.times(posterior.root)
            if effects in ("posterior", "marginal"):
                variance += np.sum(loadings**2, axis=1) * ~seen
            loadings, positions = loadings[seen], positions[seen]
            centres = posterior.modes if effects == "mode" else posterior.means
            mean[seen] += np.sum(loadings * centres[positions], axis=1)
            if uncertain:
                # The estimated effect of a group seen in training moves with β, which
                # cancels part of β's error.
                moves = posterior.mode_derivatives[positions]
                errors[seen] += np.einsum("na,nar->nr", loadings, moves)
        # Under the identity link, the mean prediction does not need this variance.
        if effects == "posterior" and (uncertain or not self.distribution.is_normal):
            variance += self.seen_variance(design, places)
        if uncertain:
            variance += np.sum(errors**2, axis=1)
            variance[self.unlimited(design)] = np.inf
        return Predictor.normal(mean, np.sqrt(np.maximum(variance, 0)))

    def seen_variance(self, design: Design, places: list[Ints]) -> Floats:
        """Return the posterior variance of each row's effects, for groups seen in fit.

        ``places`` holds, for each term, each row's training group, or -1 for a new one.
        """
        variance = np.zeros(len(design.y))
        for fitted, term, positions in zip(
            self.terms, design.terms, places, strict=True
        ):
            seen, posterior = positions >= 0, fitted.posterior
            loadings = term.times(posterior.root)[seen]
            covariances = posterior.covariances[positions[seen]]
            variance[seen] += np.einsum("na,nab,nb->n", loadings, covariances, loadings)
        return variance

    def simulate(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw new effects, and then new responses."""
        eta = self.fixed.predictor(design)
        for term, root in zip(design.terms, self.roots, strict=True):
            effects = rng.standard_normal((len(term.labels), root.shape[1]))
            eta += np.sum(term.times(root) * effects[term.codes], axis=1)
        distribution = self.response.at(self.family_params)
        if design.variances is None:
            return distribution.sample(eta, design.totals, rng)
        return np.asarray(
            rng.normal(eta, np.sqrt(distribution.dispersion * design.variances))
        )

    def draw_predictor(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw the effects given some rows, and return those rows' predictor."""
        means = [effects.mean for effects in self.effects_of(design)]
        distribution, offset = (
            self.response.at(self.family_params),
            self.fixed.predictor(design),
        )
        return draw_predictor(design, offset, self.roots, means, distribution, rng)

    def sign(self, design: Design) -> Signature:
        """Return what a likelihood-ratio test must know, given the training rows."""
        effects = np.flatnonzero(~self.aliased_effects)
        block_of = np.full(len(self.aliased_effects), -1)
        for k, block in enumerate(self.blocks):
            block_of[effects[list(block)]] = k
        stops = np.cumsum([sum(term.blocks) for term in design.terms], dtype=int)
        return Signature.of_terms(
            design,
            self.fixed.intercept,
            self.fixed.aliased,
            np.split(block_of, stops)[:-1],
            criterion=self.criterion,
        )

    def describe(self) -> Description:
        """Return the engine's part of a summary."""
        distribution, classes = self.distribution, self.columns.classes
        facts = (
            {"Family": repr(self.family)}
            if not self.columns.event or distribution.link.name != "logit"
            else {}
        )
        if distribution.is_normal:
            facts["Criterion"] = "REML" if self.criterion == "reml" else "ML"
        elif self.terms:
            remarks = {True: " (settled)", False: " (NOT settled)", None: ""}
            remark = remarks[self.enough_points]
            remark += " (Laplace)" * (self.method == "laplace")
            facts["Quadrature points"] = f"{self.n_points}{remark}"
        if self.alpha:
            facts["Penalty (alpha)"] = f"{self.alpha:g}"
        # With random slopes the variance differs between rows, and is averaged.
        if self.terms and (classes is not None or distribution.is_normal):
            own = distribution.link_variance(0.5) or 0.0
            if averages := self.averages or (self.design and self.average(self.design)):
                own *= averages.row_variance
            name = "ICC" if distribution.is_normal else "ICC (latent scale)"
            facts[name] = f"{self.mean_variance / (self.mean_variance + own):.3f}"
        if event := self.columns.event:
            facts["Event"] = event
        ratios = distribution.link.ratios
        kind = "Linear" if distribution.is_normal else "Generalised linear"
        kind = "Logistic" if classes is not None and ratios else kind
        blocks = {
            "fixed": "Fixed effects",
            "random": "Random effects",
            "family": "Response",
        }
        if self.ordinal:
            kind, blocks["family"] = "Ordinal", "Thresholds"
            ratios = ratios and f"{ratios} of a higher level"
        title = f"{kind}{' mixed' * bool(self.terms)} model"
        return Description(title, facts, blocks, self._notes(ratios), ratios)

    def build_model(self, design: Design) -> Parametrisation:
        """Scale the training rows."""
        return Parametrisation.build(design, self.alpha)

    def parametrisation(
        self, design: Design, *, unidentified: bool = True
    ) -> tuple[Parametrisation, list[Parts]]:
        """Return the training rows' parametrisation, and the maxima, highest first.

        The fit holds at 0 any variance that is confounded with the dispersion. With
        ``unidentified`` those variances become free again, to be profiled.
        """
        model = self.build_model(design)
        blocks = self.blocks + tuple(
            block
            for alone, span in zip(design.each_term(), model.spans, strict=True)
            if unidentified
            and model.response.has_dispersion
            and not shows_effects(alone)
            for block in model.structure.blocks
            if span.start <= block[0] < span.stop
        )
        structure = replace(model.structure, blocks=blocks)
        maxima = [model.from_user(self.parameters.values, *self.roots)]
        for values in self.other_maxima:
            other = replace(self, parameters=replace(self.parameters, values=values))
            maxima.append(model.from_user(values, *map(square_root, other.covariances)))
        return replace(model, structure=structure), maxima

    def profile(self, depth: float, *, coefficients: bool) -> Profile | None:
        """Return the likelihood to profile, or None if it has no maximum."""
        design = self.training_design("Profiling")
        if self.diagnostics.no_maximum:
            return None
        model, (fit, *others) = self.parametrisation(design)
        surface = self.surface(design, model, fit)
        maxima = [surface.fit, *map(model.structure.express, others)]
        return Profile(
            surface,
            [*map(surface.locate, maxima)],
            self.parameters.names,
            model.parameters,
            model.directions(len(surface.fit)),
            self.parameters.positive,
            self.diagnostics.unbounded,
            forms=model.forms(len(surface.fit)),
        )

    def _notes(self, ratios: str | None) -> list[str]:
        notes = []
        if ratios and self.terms:
            notes.append(f"{ratios} compare rows with the same random effects.")
        if self.criterion == "reml":
            notes.append(
                "REML values compare only between fits with the same fixed effects."
            )
        if self.enough_points is None and abs(self.quadrature_error) > _NOTABLE:
            notes.append(
                "More quadrature points would change the log-likelihood at these "
                f"estimates by {self.quadrature_error:+.2g}. For enough points, use "
                "n_quadrature_points='auto'."
            )
        named = (
            self.distribution.is_normal and self.diagnostics.singular
        )  # by the summary
        for name, value in self.distribution.values.items():
            if (value in (0, np.inf) or (name, value) == ("power", 2)) and not named:
                notes.append(f"The {name} is on its boundary of {value:g}.")
        return notes


def record_fields(
    design: Design,
    model: Parametrisation,
    found: Optimum,
    diagnosis: Diagnosis,
    settings: Settings,
) -> dict[str, Any]:
    """Return the fields of a `NormalEffectsFit`, given an optimum that was checked."""
    model = replace(model, structure=found.structure)
    to_user = model.fixed.to_user
    values = model.parameters(found.x)
    errors = model.jacobian(found.x) @ found.error_root
    free = found.separation.undetermined if found.separation else to_user.T[:, :0]
    error_root = square_root((fixed := found.error_root[: to_user.shape[1]]) @ fixed.T)
    terms = []
    for alone, scaling, posterior in zip(
        design.each_term(), model.random, found.posteriors, strict=True
    ):
        posterior = replace(
            posterior,
            root=scaling.to_user @ posterior.root,
            mode_derivatives=posterior.mode_derivatives @ error_root,
        )
        effects = posterior.effects(alone.term.labels)
        terms.append(FittedTerm.of(alone, effects, posterior))
    singular = model.aliased_effects.any() or not np.diag(found.cholesky).all()
    return diagnosis.conclude(
        design,
        values,
        errors @ errors.T,
        model.positive,
        blocks=model.sizes,
        singular=bool(singular),
        n_iter=max(found.n_iter, 1),
    ) | {
        "fixed": FixedEffects(
            model.fixed.intercept,
            model.blocks["fixed"].to_user(found.coefficients),
            model.fixed.aliased,
            to_user @ error_root,
            to_user @ free,
            (small_sample := found.small_sample)
            and replace(small_sample, root=to_user @ small_sample.root),
        ),
        "terms": tuple(terms),
        "log_likelihood": found.log_likelihood,
        "n_free": len(found.x) - len(found.unidentified[0]),
        "blocks": found.structure.blocks,
        "aliased_effects": model.aliased_effects,
        "n_points": found.n_points,
        "enough_points": found.enough_points,
        "quadrature_error": found.quadrature_error,
        "other_maxima": [model.parameters(x) for _, x in found.other_maxima],
        "mean_variance": found.mean_variance,
        "scale": model.response.unit,
        "least_dispersion": model.response.floor,
        "alpha": model.alpha,
        "tol": settings.tol,
        "max_iter": settings.max_iter,
    }
