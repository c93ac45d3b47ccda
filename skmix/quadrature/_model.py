"""The link between the user's model and the solver's scaled one."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.linalg import block_diag

from skmix._covariance.structure import Parts, Structure, upper_factor
from skmix._estimator.response import Response
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling, normalize, whiten
from skmix._estimator.state import record
from skmix._typing import Floats, Ints
from skmix.families import Family
from skmix.quadrature._design import Design

# A binary row carries at most a quarter of a unit of information, so against the
# Gram matrix a penalty weighs four times its size.
_RIDGE_PER_ALPHA = 4.0


@record("quadrature model")
@dataclass(frozen=True)
class Model:
    """A model's terms, and the scalings that the training rows gave them."""

    response: Response
    fixed: Scaling
    random: Scaling
    slopes: list[int]  # positions among the features
    diagonal: bool
    kind: Literal["full", "diag", "none"]
    alpha: float
    order: tuple[int, ...] = ()  # of the effects in Λ, if it is not their own
    other_maxima: tuple[Floats, ...] = ()  # lower ones, as the solver's vectors

    @classmethod
    def build(
        cls,
        sample: Sample,
        family: Family,
        slopes: list[int],
        *,
        fit_intercept: bool,
        random_intercept: bool,
        diagonal: bool,
        identified: bool,
        alpha: float,
    ) -> Self:
        """Scale the columns of the training rows."""
        features, weights = sample.features, sample.weights
        ridge = _RIDGE_PER_ALPHA * alpha
        fixed = whiten(features, weights, intercept=fit_intercept, ridge=ridge)
        scale = whiten if slopes and not diagonal else normalize
        random = scale(features[:, slopes], weights, intercept=random_intercept)
        if random.aliased.all():
            raise ValueError(
                "Every column in random_slopes is 0 in all rows, and there is no "
                "random intercept, so the model has no random effect."
            )
        kind: Literal["full", "diag"] = "diag" if diagonal else "full"
        response = Response.build(family, sample, fixed)
        sizes = np.bincount(sample.codes, np.ceil(sample.row_weights))
        if identified and sizes.max() <= random.transform.shape[1]:
            response = response.with_boundary()
        fixed, random = (
            replace(scaling, transform=scaling.transform * response.unit)
            for scaling in (fixed, random)
        )
        shown: Literal["full", "diag", "none"] = kind if identified else "none"
        return cls(response, fixed, random, slopes, diagonal, shown, alpha)

    @property
    def structure(self) -> Structure:
        """The free entries of the solver's Λ."""
        return Structure.of(self.random.transform.shape[1], self.kind, self.order)

    def ended_at(self, structure: Structure) -> Self:
        """Return the model with the structure that a search has left."""
        kind = self.kind if structure.blocks else "none"
        return replace(self, kind=kind, order=sum(structure.blocks, ()))

    def with_effects(self, x: Floats) -> tuple[Self, Floats]:
        """Restore effects that the dispersion could not be told from, at 0."""
        kind: Literal["full", "diag"] = "diag" if self.diagonal else "full"
        model = replace(self, kind=kind, response=self.response.with_boundary())
        coefficients, factor, spread = self.split(x)
        spread = model.response.spread(self.response.dispersion(spread))
        return model, model.structure.join(coefficients, factor, spread)

    @property
    def entries(self) -> tuple[Ints, Ints]:
        """The entries of the user's Σ that are parameters, in their published order."""
        diagonal = np.arange(len(self.random.transform))
        return (diagonal, diagonal) if self.diagonal else np.tril_indices(len(diagonal))

    @property
    def entry_positions(self) -> slice:
        """Where those entries stand among the user's parameters."""
        start = len(self.fixed.transform)
        return slice(start, start + len(self.entries[0]))

    def split(self, x: Floats) -> Parts:
        """Return the parts of the solver's vector."""
        return self.structure.split(x, self.fixed.transform.shape[1])

    def random_design(self, features: Floats) -> Floats:
        """Return the solver's Z for some rows."""
        return self.random.apply(features[:, self.slopes])

    def design(self, sample: Sample) -> Design:
        """Return the solver's arrays for a sample."""
        slopes = self.fixed.transform[int(self.fixed.intercept) :]
        return Design(
            response=self.response,
            features=sample.features,
            scaling=self.fixed,
            random=self.random_design(sample.features),
            offset=sample.offset,
            y=sample.y - self.response.level if self.response.level else sample.y,
            trials=sample.trials,
            row_weights=sample.row_weights,
            codes=sample.codes,
            group_weights=sample.group_weights,
            penalty=self.alpha * slopes.T @ slopes,
        )

    def names(self, feature_names: list[str]) -> tuple[list[str], list[str], list[str]]:
        """Return the names of the coefficients, the random effects and the rest."""
        coefficients = ["intercept"] * self.fixed.intercept + feature_names
        effects = ["intercept"] * self.random.intercept
        effects += [feature_names[position] for position in self.slopes]
        entries = [
            f"var({effects[i]})" if i == j else f"cov({effects[j]},{effects[i]})"
            for i, j in zip(*self.entries, strict=True)
        ]
        return coefficients, effects, entries + self.response.names

    def covariance(self, factor: Floats) -> Floats:
        """Return the user's Σ for the solver's Λ."""
        root = self.random.to_user @ factor
        return root @ root.T

    def parameters(self, x: Floats) -> Floats:
        """Return the user's parameter vector for the solver's."""
        coefficients, factor, spread = self.split(x)
        fixed = self.fixed.to_user @ coefficients
        fixed[:1] += self.response.level
        entries = self.covariance(factor)[self.entries]
        return np.concatenate([fixed, entries, self.response.dispersions(spread)])

    def entry_changes(self, changes: Floats) -> Floats:
        """Map changes of the solver's Σ, (k, d, d), to the user's entries, (s, k)."""
        to_user = self.random.to_user
        return (to_user @ changes @ to_user.T).transpose(1, 2, 0)[self.entries]

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivative of `parameters`."""
        _, factor, spread = self.split(x)
        random = self.entry_changes(self.structure.jacobian(factor))
        slopes = np.diag(self.response.slopes(spread))
        return np.asarray(block_diag(self.fixed.to_user, random, slopes))

    def from_user(self, parameters: Floats, covariance: Floats) -> Parts:
        """Return the solver's parts for the user's parameters and Σ."""
        fixed = parameters[: len(self.fixed.transform)].copy()
        fixed[:1] -= self.response.level
        scaled = self.random.from_user(self.random.from_user(covariance).T)
        spread = self.response.spread(parameters[-1])
        return self.fixed.from_user(fixed), upper_factor(scaled), spread

    def predictor(self, coefficients: Floats, design: Floats, offset: Any) -> Floats:
        """Return the fixed part of the predictor, in the user's units."""
        shift = self.response.level + (0 if offset is None else offset)
        return np.asarray(design @ coefficients + shift)

    def simulate(self, x: Floats, sample: Sample, rng: np.random.Generator) -> Floats:
        """Draw new effects for a sample's groups, and then new responses."""
        coefficients, factor, spread = self.split(x)
        effects = rng.standard_normal((len(sample.labels), len(factor))) @ factor.T
        fixed = self.fixed.apply(sample.features)
        eta = self.predictor(coefficients, fixed, sample.offset)
        eta += np.sum(self.random_design(sample.features) * effects[sample.codes], 1)
        dispersion = self.response.dispersion(spread)
        draws = self.response.family.sample(eta, sample.totals, dispersion, rng)
        return np.asarray(draws, dtype=float)
