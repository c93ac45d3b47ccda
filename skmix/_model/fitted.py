"""The one record that an engine returns, and that all inference reads.

Everything in it is in the user's units. Each engine adds fields of its own, and the
few methods through which inference predicts, profiles and refits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np

from skmix._model.columns import Columns, Factor
from skmix._model.design import Design, RandomTerm, affine
from skmix._model.diagnostics import Diagnostics
from skmix._model.labels import match_labels
from skmix._model.moments import Moments
from skmix._model.predictor import Predictor
from skmix._model.signature import Signature
from skmix._solvers.rvm.surface import Profile
from skmix._utils.public import public
from skmix._utils.summary import Table
from skmix._utils.typing import Floats, Ints, Labels, Mask
from skmix.families import Family
from skmix.families._distribution import Distribution
from skmix.families._ordinal import Ordinal

# From a seed to a refit's parameters, which may be infinite or NaN; None if it failed.
Resampler: TypeAlias = Callable[[np.random.SeedSequence], Floats | None]
_Posterior = TypeVar("_Posterior")

# A row's linear predictor is undetermined if it changes by more than this along the
# directions in `FixedEffects.undetermined`.
_MOVED = 1e-7


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class RandomEffects:
    """The random effects of some groups, given their rows and a fitted model.

    Attributes
    ----------
    groups : ndarray of shape (n_groups,)
        The sorted labels.
    mean, sd : ndarray of shape (n_groups, d)
        The conditional means and standard deviations, with the model's parameters
        taken as known.
    """

    groups: Labels
    mean: Floats
    sd: Floats


@dataclass(frozen=True)
class Parameters:
    """The estimates as ``params_`` lists them, in blocks."""

    names: list[str]
    blocks: dict[str, int]  # the sizes of "fixed", "random" and "family", in order
    values: Floats
    covariance: Floats  # NaN where there is no standard error
    positive: Mask  # the variances and the family's parameters, where estimated

    def block(self, name: str) -> range:
        """Return the positions of a block's parameters."""
        start = sum(list(self.blocks.values())[: list(self.blocks).index(name)])
        return range(start, start + self.blocks[name])


@dataclass(frozen=True)
class SmallSample:
    """How a linear model's Cov(β) = RRᵀ depends on the estimated variances."""

    root: Floats  # R, (p, r), for p coefficients β of which r are free
    # R⁻¹ ∂Cov(β) R⁻ᵀ, differentiated along k directions in which the estimated
    # variances have independent errors of variance 1.
    slopes: Floats  # (k, r, r)
    inflation: Floats | None = None  # Kenward and Roger's Cov(β) is R @ this @ Rᵀ


@dataclass(frozen=True)
class Averages:
    """What R² needs of the training rows."""

    fixed_variance: float  # of the predictor without offsets and random effects
    response: float  # the mean of y
    row_variance: float  # the rows' mean variance, as a multiple of the dispersion


@dataclass(frozen=True)
class FixedEffects:
    """The coefficients of any intercept and of the features, and their error."""

    intercept: bool
    coefficients: Floats  # (p,)
    aliased: Mask  # (p,), the columns that were dropped
    # A square root of the covariance keeps its digits for features far from 0.
    error_root: Floats  # (p, r)
    undetermined: Floats  # (p, k): directions that separation leaves free
    small_sample: SmallSample | None = None

    def times(self, features: Floats, matrix: Floats) -> Floats:
        """Return ``[1, features] @ matrix``, with the 1 only for an intercept."""
        return affine(features, matrix, self.intercept)

    def predictor(self, design: Design) -> Floats:
        """Return the linear predictor without random effects."""
        return self.times(design.features, self.coefficients) + design.offset


@dataclass(frozen=True)
class FittedTerm(Generic[_Posterior]):
    """The effects of a random term, given the training rows."""

    effects: RandomEffects
    grouped: bool
    sizes: Floats | None  # the smallest, median and largest number of rows in a group
    posterior: _Posterior  # in the engine's form

    @classmethod
    def of(cls, design: Design, effects: RandomEffects, posterior: _Posterior) -> Self:
        """Record the effects of a design's term."""
        term, sizes = design.term, None
        if term.grouped:
            parts = design.shards.gather(lambda d: np.bincount(d.term.codes, d.weights))
            sizes = np.quantile(np.concatenate(parts), [0, 0.5, 1])
        return cls(effects, term.grouped, sizes, posterior)

    def positions(self, term: RandomTerm) -> Ints:
        """Return the position of each row's group among these, or -1 if it is new."""
        if self.grouped and term.grouped:
            return match_labels(term.labels, self.effects.groups)[term.codes]
        return np.full(len(term.codes), -1)


@dataclass(frozen=True)
class Description:
    """What an engine adds to a summary."""

    title: str
    facts: dict[str, str]
    blocks: dict[str, str]  # the title of each block of parameters to show
    notes: list[str]
    ratios: str | None = None  # the title of the exponentiated coefficients
    tables: list[Table] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class FittedModel(ABC, Generic[_Posterior]):
    """A fit, with what is needed to use it on other rows."""

    columns: Columns
    family: Family
    parameters: Parameters
    fixed: FixedEffects
    terms: tuple[FittedTerm[_Posterior], ...]
    diagnostics: Diagnostics
    log_likelihood: float
    n_free: int  # the parameters that AIC counts
    n_rows: float  # with their frequencies
    design: Design | None  # the training rows, or else...
    signature: Signature | None = None  # ...what a likelihood-ratio test needs of them
    averages: Averages | None = None  # ...and what R² does

    @abstractmethod
    def predictor(
        self, design: Design, effects: str, *, uncertain: bool = False
    ) -> Predictor:
        """Return the distribution of each row's linear predictor.

        With ``uncertain``, it includes the error of the estimated coefficients.
        """

    @abstractmethod
    def log_likelihood_of(self, design: Design) -> float:
        """Return the marginal log-likelihood."""

    @abstractmethod
    def effects_of(self, design: Design) -> list[RandomEffects]:
        """Return each term's effects given some rows."""

    @abstractmethod
    def simulate(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw new effects, and then new responses."""

    @abstractmethod
    def draw_predictor(self, design: Design, rng: np.random.Generator) -> Floats:
        """Draw the effects given some rows, and return those rows' predictor."""

    @abstractmethod
    def profile(self, depth: float, *, coefficients: bool) -> Profile | None:
        """Return the likelihood to profile, or None if it has no maximum."""

    @abstractmethod
    def resampler(self) -> Resampler:
        """Return a function from a seed to the parameters of one bootstrap refit."""

    @abstractmethod
    def sign(self, design: Design) -> Signature:
        """Return what a likelihood-ratio test must know, given the training rows."""

    @abstractmethod
    def describe(self) -> Description:
        """Return the engine's part of a summary."""

    @property
    @abstractmethod
    def effect_variance(self) -> float:
        """The variance that the random effects give a training row, on average."""

    @property
    def criterion(self) -> str:
        """What was maximised: "ml", "reml", or "penalised" by a penalty or a prior."""
        return "ml"

    @property
    def term(self) -> FittedTerm[_Posterior]:
        """The random term, for an engine that takes only one."""
        (term,) = self.terms
        return term

    @cached_property
    def distribution(self) -> Distribution:
        """The family at the estimates of its parameters."""
        found = Distribution.of(self.family)
        pairs = zip(found.parameters, self.family_values.tolist(), strict=False)
        return found.at({parameter.name: value for parameter, value in pairs})

    @property
    def ordinal(self) -> Ordinal | None:
        """The family, if it has thresholds in place of an intercept."""
        return self.family if isinstance(self.family, Ordinal) else None

    @property
    def family_values(self) -> Floats:
        """The estimates of the family's own parameters."""
        values = self.parameters.values[self.parameters.block("family")]
        return np.diff(values) if self.ordinal else values

    def with_intercept(self) -> Self:
        """Return the fit with all of ``fixed`` among its parameters.

        An ordinal model gains its latent intercept: minus the mean of its thresholds.
        """
        if not self.ordinal:
            return self
        old, own = self.parameters, self.parameters.block("family")

        def widened(rows: Any) -> Any:
            return np.concatenate([-rows[own].mean(axis=0, keepdims=True), rows])

        parameters = Parameters(
            ["intercept", *old.names],
            old.blocks | {"fixed": old.blocks["fixed"] + 1},
            widened(old.values),
            widened(widened(old.covariance).T),
            np.r_[False, old.positive],
        )
        diagnostics = replace(
            self.diagnostics,
            unbounded=widened(1.0 * self.diagnostics.unbounded) != 0,
            unidentified=widened(1.0 * self.diagnostics.unidentified) != 0,
        )
        return replace(self, parameters=parameters, diagnostics=diagnostics)

    @property
    def dispersion(self) -> float:
        """The family's dispersion, or 1 if it has none."""
        return self.distribution.dispersion

    @property
    def covariances(self) -> list[Floats]:
        """Each factor's Σ, if the effects are normal."""
        return self.covariances_at(self.parameters.values)

    def covariances_at(self, parameters: Floats) -> list[Floats]:
        """Return the same for any parameters."""
        factors, values = (
            self.columns.factors,
            parameters[self.parameters.block("random")],
        )
        stops = np.cumsum([len(factor.entries[0]) for factor in factors], dtype=int)
        return list(map(Factor.covariance, factors, np.split(values, stops)))

    @property
    def modes(self) -> list[Floats]:
        """Each term's most likely effects."""
        return [term.effects.mean for term in self.terms]

    @property
    def profiles_apart(self) -> bool:
        """Whether the coefficients and the variances need different criteria."""
        return False

    @property
    def method(self) -> str:
        """How the effects were integrated out."""
        return "exact"

    @property
    def approximation(self) -> tuple[int, float]:
        """The number of quadrature points, and the log-likelihood's gain from more."""
        return 1, 0.0

    def configured(self, attributes: dict[str, Any]) -> Self:
        """Take over the public attributes that a user may have set since the fit."""
        parameters = replace(
            self.parameters,
            names=attributes["param_names_"],
            covariance=attributes["params_covariance_"],
        )
        return replace(self, parameters=parameters)

    def average(self, design: Design) -> Averages:
        """Summarise the training rows."""
        slopes = self.fixed.coefficients[int(self.fixed.intercept) :][
            : design.features.shape[1]
        ]
        if isinstance(features := design.feature_columns, Moments):
            assert design.moments is not None
            return Averages(
                float(np.sum((features.root @ slopes) ** 2)),
                design.moments.means[0],
                1.0,
            )
        shares = design.weights / design.weights.sum()
        eta = design.features @ slopes
        variance = 1.0 if design.variances is None else shares @ design.variances
        moments = shares @ (eta - shares @ eta) ** 2, shares @ design.y, variance
        return Averages(*map(float, moments))

    def unrestricted(self) -> tuple[float, bool]:
        """Return the maximum under ML in place of REML, and whether it was reached."""
        return self.log_likelihood, self.diagnostics.converged

    def parameter_names(self, columns: Columns) -> list[str]:
        """Return the parameters' names, given the names in ``columns``."""
        return columns.parameter_names(self.family)

    def uses_groups(self, effects: str) -> bool:
        """Tell whether a kind of prediction depends on the rows' groups."""
        return effects in ("posterior", "mode")

    def unlimited(self, design: Design) -> Mask:
        """Tell for which rows the data set no limit on the predictor."""
        moves = self.fixed.times(design.features, self.fixed.undetermined)
        return (np.linalg.norm(moves, axis=1) > _MOVED) | self.diagnostics.no_maximum

    def training_design(self, purpose: str) -> Design:
        """Return the training rows, or explain why they are not there."""
        if self.design is None:
            raise ValueError(
                f"{purpose} needs the training rows, but no fit on a cluster or with "
                "store_data=False keeps them. Refit in memory with store_data=True; "
                "Wald intervals need no rows."
            )
        return self.design

    def without_rows(self) -> Self:
        """Return the fit as ``store_data=False`` keeps it."""
        return replace(self, design=None, signature=self.sign(self.training_design("")))

    def can_start(self, names: list[str], family: Family) -> bool:
        """Tell whether a search for such parameters may begin at this fit."""
        same = names == self.parameters.names and repr(family) == repr(self.family)
        return same and not (self.diagnostics.separated or self.diagnostics.no_maximum)
