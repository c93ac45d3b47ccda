"""The link between the user's model and the solver's scaled one."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling, normalize, whiten
from skmix._estimator.state import record
from skmix._families import Family
from skmix._typing import Floats, Ints
from skmix.quadrature._covariance import Structure, upper_factor
from skmix.quadrature._design import Design

# A binary row carries at most a quarter of a unit of information, so against the
# Gram matrix a penalty weighs four times its size.
_RIDGE_PER_ALPHA = 4.0


@record("quadrature model")
@dataclass(frozen=True)
class Model:
    """A model's terms, and the scalings that the training rows gave them."""

    fixed: Scaling
    random: Scaling
    slopes: list[int]  # positions among the features
    diagonal: bool
    kind: Literal["full", "diag", "none"]
    alpha: float

    @classmethod
    def build(
        cls,
        sample: Sample,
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
        return cls(
            fixed, random, slopes, diagonal, kind if identified else "none", alpha
        )

    @property
    def structure(self) -> Structure:
        """The free entries of the solver's Λ."""
        return Structure(self.random.transform.shape[1], self.kind)

    @property
    def entries(self) -> tuple[Ints, Ints]:
        """The entries of the user's Σ that are parameters, in their published order."""
        diagonal = np.arange(len(self.random.transform))
        return (diagonal, diagonal) if self.diagonal else np.tril_indices(len(diagonal))

    def random_design(self, features: Floats) -> Floats:
        """Return the solver's Z for some rows."""
        return self.random.apply(features[:, self.slopes])

    def design(self, sample: Sample, family: Family) -> Design:
        """Return the solver's arrays for a sample."""
        slopes = self.fixed.transform[int(self.fixed.intercept) :]
        return Design(
            family=family,
            fixed=self.fixed.apply(sample.features),
            random=self.random_design(sample.features),
            offset=sample.offset,
            y=sample.y,
            row_weights=sample.row_weights,
            codes=sample.codes,
            group_weights=sample.group_weights,
            penalty=self.alpha * slopes.T @ slopes,
        )

    def names(self, feature_names: list[str]) -> tuple[list[str], list[str], list[str]]:
        """Return the names of the coefficients, the random effects and Σ's entries."""
        coefficients = ["intercept"] * self.fixed.intercept + feature_names
        effects = ["intercept"] * self.random.intercept
        effects += [feature_names[position] for position in self.slopes]
        entries = [
            f"var({effects[i]})" if i == j else f"cov({effects[j]},{effects[i]})"
            for i, j in zip(*self.entries, strict=True)
        ]
        return coefficients, effects, entries

    def covariance(self, factor: Floats) -> Floats:
        """Return the user's Σ for the solver's Λ."""
        root = self.random.to_user @ factor
        return root @ root.T

    def parameters(self, coefficients: Floats, factor: Floats) -> Floats:
        """Return the user's parameter vector."""
        entries = self.covariance(factor)[self.entries]
        return np.concatenate([self.fixed.to_user @ coefficients, entries])

    def entry_changes(self, changes: Floats) -> Floats:
        """Map changes of the solver's Σ, (k, d, d), to the user's entries, (s, k)."""
        to_user = self.random.to_user
        return (to_user @ changes @ to_user.T).transpose(1, 2, 0)[self.entries]

    def jacobian(self, factor: Floats) -> Floats:
        """Return the derivative of `parameters` in the solver's vector."""
        fixed = self.fixed.to_user
        random = self.entry_changes(self.structure.jacobian(factor))
        jacobian = np.zeros(np.add(fixed.shape, random.shape))
        jacobian[: len(fixed), : fixed.shape[1]] = fixed
        jacobian[len(fixed) :, fixed.shape[1] :] = random
        return jacobian

    def from_user(
        self, parameters: Floats, covariance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the solver's coefficients and Λ for the user's parameters and Σ."""
        coefficients = self.fixed.from_user(parameters[: len(self.fixed.transform)])
        scaled = self.random.from_user(self.random.from_user(covariance).T)
        return coefficients, upper_factor(scaled)
