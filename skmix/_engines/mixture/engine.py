"""From a design to a fitted mixture, and what such a fit can do."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.mixture.algorithms import MixtureSettings
from skmix._engines.mixture.arrays import Domain
from skmix._engines.mixture.checks import check_optimum, find_plateaus, limit_support
from skmix._engines.mixture.known_variances import fingerprint, row_constants
from skmix._engines.mixture.multistart import absorbs_dispersion
from skmix._engines.mixture.optimum import find_optimum
from skmix._engines.mixture.parametrisation import Mixture, MixtureParametrisation
from skmix._engines.mixture.peaks import find_peaks, heights
from skmix._engines.mixture.profiling import ProfileSurface, trace
from skmix._engines.mixture.scan import scan_for_maxima, screen
from skmix._engines.mixture.state import State
from skmix._engines.resampling import Refit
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
from skmix._solvers.rvm.surface import Profile
from skmix._utils.summary import Table
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats, Labels, Mask


@dataclass(frozen=True, kw_only=True)
class MixtureFit(FittedModel[Floats]):
    """Slopes, and a discrete distribution of the intercepts.

    The posterior is each group's probability of each support point. The fixed intercept
    is 0, because the support points include it. The points and the slopes have one
    joint covariance matrix.
    """

    mixture: Mixture
    at_infinity: Mask  # the infinite points, which are stored as large numbers
    domain: Domain
    max_gradient: float
    center: Floats  # of the features, where the points' covariance is taken
    joint_covariance: Floats  # of the points, then the parameters
    support_moves: Floats  # from each infinite point to a finite stand-in; else 0
    support_variances: Floats  # see `support_variance`
    other_maxima: list[Floats]  # the parameters at the lower local maxima
    plateaus: Floats  # see `find_plateaus`
    scanned: bool  # whether the fit looked along the slopes for further maxima
    scale: float  # of the predictor: 1, or the residual SD without effects
    settings: MixtureSettings

    def configured(self, attributes: dict[str, Any]) -> Self:
        """Also take the mixture, ``tol`` and ``max_iter`` from the attributes."""
        limits = {name: attributes[name] for name in ("tol", "max_iter")}
        parts = {
            name: attributes[f"{name}_"] for name in ("support", "weights", "params")
        }
        return replace(
            super().configured(attributes),
            mixture=replace(self.mixture, **parts),
            settings=replace(self.settings, **limits),
        )

    @property
    def effect_variance(self) -> float:
        """The variance of the intercepts, which a point at infinity makes infinite."""
        support, weights = self.mixture.support, self.mixture.weights
        return (
            np.inf
            if self.at_infinity.any()
            else float(weights @ (support - weights @ support) ** 2)
        )

    def probabilities(self, design: Design) -> Floats:
        """Return the probability that each row's group has each support point."""
        positions = self.term.positions(design.term)
        seen = positions[:, None] >= 0
        return np.where(seen, self.term.posterior[positions], self.mixture.weights)

    def predictor(
        self, design: Design, effects: str, *, uncertain: bool = False
    ) -> Predictor:
        """Return each predictor's distribution; ``uncertain`` adds estimation error."""
        eta, support = self.fixed.predictor(design), self.mixture.support
        if effects in ("mode", "zero"):
            positions = self.term.positions(design.term)
            likeliest = support[self.term.posterior[positions].argmax(axis=1)]
            eta += np.where(positions >= 0, likeliest, self.mixture.median)
            return Predictor.normal(eta, np.zeros(len(eta)))
        weights, means = self.probabilities(design), eta[:, None] + support
        if not uncertain:
            return Predictor(weights, means, 0 * weights)
        m, covariance = len(support), self.joint_covariance
        centered, slopes = design.features - self.center, slice(m, m + len(self.center))
        variance = 2 * centered @ covariance[slopes, :m] + np.diag(covariance)[:m]
        variance += self.support_variances
        variance += np.sum(centered @ covariance[slopes, slopes] * centered, 1)[:, None]
        variance[self.unlimited(design)] = np.inf
        return Predictor(
            weights, means + self.support_moves, np.sqrt(np.maximum(variance, 0))
        )

    def log_likelihood_of(self, design: Design) -> float:
        """Return the marginal log-likelihood."""
        return self._state_of(design).value

    def effects_of(self, design: Design) -> list[RandomEffects]:
        """Return each group's effect given its rows."""
        posterior = self._state_of(design).posterior.T
        return [_effects(self.mixture, design.term.labels, posterior)]

    def simulate(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw new intercepts, and then new responses."""
        term, mixture = design.term, self.mixture
        points = rng.choice(mixture.support, len(term.labels), p=mixture.weights)
        eta = self.fixed.predictor(design) + points[term.codes]
        plain = MixtureParametrisation.plain(design, self.scale).response.distribution
        return plain.at({"dispersion": self.dispersion}).sample(
            eta, row_constants(design), rng
        )

    def draw_predictor(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw the intercepts given some rows, and return those rows' predictor."""
        totals = np.cumsum(self._state_of(design).posterior, axis=0)[:-1]
        chosen = np.sum(totals < rng.random(totals.shape[1]), axis=0)
        return (
            self.fixed.predictor(design)
            + self.mixture.support[chosen[design.term.codes]]
        )

    @np.errstate(all="ignore")
    def gradient_function(self, points: Floats) -> Floats:
        """Return the log-likelihood's derivative towards a point mass at each point."""
        state = self._state_of(self.training_design("The gradient function"))
        return state.arrays.total * np.expm1(heights(state, points))

    @np.errstate(all="ignore")
    def profile(self, depth: float, *, coefficients: bool) -> Profile | None:
        """Return the profile, with the local maxima within ``depth`` of the fit."""
        model, state, profile = self.plain_profile()
        if self.diagnostics.no_maximum or not len(state.b):
            return None
        found, settings = [], self._nearby
        if not self.diagnostics.separated:
            found = screen(state, settings).outermost(
                profile.directions, depth, settings
            )
            if not self.scanned:
                features = model.sorted_features(self.training_design("Profiling"))
                found += scan_for_maxima(model, state, features, settings)
        unbounded = profile.unbounded | (self.plateaus < depth)[:, None]
        return replace(
            profile, maxima=profile.maxima + [m.b for m in found], unbounded=unbounded
        )

    @np.errstate(all="ignore")
    def plain_profile(self) -> tuple[MixtureParametrisation, State, Profile]:
        """Rebuild the state at the fit, and a profile with only the known maxima."""
        design = self.training_design("Profiling")
        model = MixtureParametrisation.build(design, self.domain)
        state = model.state(model.arrays(design), self.mixture)
        profile = Profile(
            ProfileSurface(state, self._nearby),
            [
                model.vector(params)
                for params in (self.mixture.params, *self.other_maxima)
            ],
            self.parameters.names,
            model.parameters,
            model.jacobian(np.ones(len(state.b))),
            self.parameters.positive,
            self.diagnostics.unbounded,
        )
        return model, state, profile

    @single_threaded_blas()
    def profile_at(self, position: int, values: Floats) -> Floats:
        """Return the profile log-likelihood of one parameter at some values."""
        model, _, profile = self.plain_profile()
        direction, response = profile.directions[position], model.response
        if not direction.any():  # other columns make up for an aliased one
            return np.full(len(values), self.log_likelihood)
        if self.parameters.positive[position]:
            if np.any(values < 0 if response.may_vanish else values <= 0):
                raise ValueError("values must be positive for the dispersion.")
            values = np.ravel([*map(response.with_dispersion, values)])
            direction = np.sign(direction)
        return trace(profile.surface, profile.maxima, direction, values)

    def resampler(self) -> Resampler:
        """Return a function from a seed to the parameters of one bootstrap refit."""
        design = self.training_design("The bootstrap").expanded()
        no_error = np.isnan(np.diag(self.parameters.covariance))
        unidentified = no_error & ~self.diagnostics.unbounded.any(axis=1)
        if self.dispersion == 0:
            unidentified[-1] = absorbs_dispersion(design, self.domain, self.settings)
        fit = partial(
            fit_mixture,
            domain=self.domain,
            settings=self._nearby,
            n_init=0,
            previous=self,
        )
        return Refit(self, design, fit, unidentified)

    def sign(self, design: Design) -> Signature:
        """Return the signature that a likelihood-ratio test compares between models."""
        domain, limit = self.domain, self.settings.limit
        points = None if domain.points is None else domain.points.tolist()
        setting = f"mixture of {limit} in {domain.low, domain.high, points}"
        mixed = not (limit == 1 and domain.free)  # one free point is an intercept
        effects = np.ones((len(design.y), int(mixed)))
        return Signature.of(
            design,
            self.fixed.intercept,
            self.fixed.aliased,
            effects,
            setting=setting * mixed + fingerprint(design),
        )

    def parameter_names(self, columns: Columns) -> list[str]:
        """Return the parameters' names, given those of the columns."""
        return (
            columns.coefficient_names
            + ["dispersion"] * self.parameters.blocks["family"]
        )

    def describe(self) -> Description:
        """Return the engine's part of a summary."""
        known = self.distribution.is_normal and not self.parameters.blocks["family"]
        facts = {
            "Family": repr(self.family) + ", with known variances" * known,
            "Algorithm": self.settings.algorithm.upper(),
            "Support points": f"{len(self.at_infinity)}",
            "Gradient function": f"at most {max(self.max_gradient, 0):.1g}",
        }
        names = [
            f"point {j}" + " (infinite)" * bool(far)
            for j, far in enumerate(self.at_infinity, 1)
        ]
        mixing = {"intercept": self.mixture.support, "weight": self.mixture.weights}
        notes = [
            "These intervals hold the number of points fixed, and are often too "
            "narrow. conf_int() profiles over all mixing distributions."
        ]
        if self.at_infinity.any():
            notes.append(
                "An infinite point is shown at a finite value, beyond which the "
                "likelihood no longer changes."
            )
        blocks = {"fixed": "Slopes", "family": "Response"}
        table = Table("Mixing distribution", names, mixing)
        return Description(
            "Semiparametric mixture model", facts, blocks, notes, tables=[table]
        )

    @property
    def _nearby(self) -> MixtureSettings:
        """The settings for refits, by CNM-MS: all algorithms have the same maxima."""
        return replace(self.settings, algorithm="cnm-ms", verbose=0, n_jobs=1)

    @np.errstate(all="ignore")
    def _state_of(self, design: Design) -> State:
        """Return the state of any rows, with the fixed part as an offset."""
        model = MixtureParametrisation.plain(design, self.scale)
        rows = replace(
            design, features=design.features[:, :0], offset=self.fixed.predictor(design)
        )
        dispersion = self.mixture.params[len(self.center) :]
        return model.state(model.arrays(rows), replace(self.mixture, params=dispersion))


@np.errstate(all="ignore")
def fit_mixture(
    design: Design,
    domain: Domain,
    settings: MixtureSettings,
    n_init: int,
    previous: MixtureFit | None,
) -> MixtureFit:
    """Search from ``n_init`` starts, counting a usable ``previous`` fit as one.

    With ``n_init=0`` the search starts from ``previous`` alone, as a bootstrap refit
    does.
    """
    model = MixtureParametrisation.build(design, domain)
    diagnosis = Diagnosis(
        design.columns.coefficient_names + [p.name for p in model.response.parameters]
    )
    settings = limit_support(diagnosis, design, model, settings) if n_init else settings
    usable = previous is not None and previous.can_start(diagnosis.names, design.family)
    warm = previous.mixture if previous and (usable or not n_init) else None
    n_starts = max(n_init - (warm is not None), 0)
    found = find_optimum(model, design, settings, n_starts, warm)
    state, mixture = model.state(model.arrays(design), found.mixture), found.mixture
    check_optimum(diagnosis, design, model, found, settings)
    plateaus = np.full(len(diagnosis.names), np.inf)
    if n_init and not diagnosis.no_maximum:
        plateaus = find_plateaus(
            diagnosis, state, model.sorted_features(design), settings
        )

    m, p, to_user = len(mixture.support), len(found.center), model.scaling.to_user
    free = (
        to_user @ found.separation.undetermined if found.separation else to_user[:, :0]
    )
    coefficients = np.r_[[0.0] * domain.free, mixture.params[:p]]
    posterior = np.ascontiguousarray(state.posterior.T)
    effects = _effects(mixture, design.term.labels, posterior)
    return MixtureFit(
        **diagnosis.conclude(
            design,
            mixture.params,
            found.covariance[m:, m:],
            np.arange(len(plateaus)) >= p,
            blocks={"fixed": p, "random": 0, "family": model.response.size},
            singular=m == 1,
            n_iter=found.n_iter,
        ),
        fixed=FixedEffects(
            domain.free, coefficients, model.scaling.aliased, free[:, :0], free
        ),
        terms=(FittedTerm.of(design, effects, posterior),),
        log_likelihood=state.value,
        n_free=len(state.b) + 2 * m - 1,
        mixture=mixture,
        at_infinity=found.at_infinity,
        domain=domain,
        max_gradient=find_peaks(state, settings.tol).supremum if n_init else np.nan,
        center=found.center,
        joint_covariance=found.covariance,
        support_moves=found.moves,
        support_variances=found.support_variances,
        other_maxima=[params for _, params in found.maxima[1:]],
        plateaus=plateaus,
        scanned=n_starts > 1 or settings.limit == 1,
        scale=model.response.unit,
        settings=settings,
    )


def _effects(mixture: Mixture, labels: Labels, posterior: Floats) -> RandomEffects:
    effects = mixture.support - mixture.median
    mean = posterior @ effects[:, None]
    variance = np.sum(posterior * (effects - mean) ** 2, axis=1, keepdims=True)
    return RandomEffects(groups=labels, mean=mean, sd=np.sqrt(variance))
