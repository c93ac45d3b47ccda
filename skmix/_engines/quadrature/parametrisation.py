"""The link between the user's parameters and the solver's scaled ones."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from skmix._engines.covariance.structure import CovarianceStructure, Parts
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.response import Response
from skmix._engines.scaling import Scaling, normalize, whiten
from skmix._model.columns import Columns
from skmix._model.design import Design
from skmix._utils.typing import Floats, Ints

# A binary row carries at most a quarter of a unit of information, so against the
# Gram matrix a penalty weighs four times its size.
_RIDGE_PER_ALPHA = 4.0


@dataclass(frozen=True)
class QuadratureParametrisation:
    """The scalings that the training rows give a model, and the free entries of Λ."""

    response: Response
    fixed: Scaling
    random: Scaling
    entries: tuple[Ints, Ints]  # of the user's Σ, in their published order
    structure: CovarianceStructure
    alpha: float

    @classmethod
    def build(cls, design: Design, alpha: float) -> Self:
        """Scale the columns of the training rows."""
        term, weights, ridge = design.term, design.weights, _RIDGE_PER_ALPHA * alpha
        fixed = whiten(
            design.features, weights, intercept=design.columns.intercept, ridge=ridge
        )
        scale = whiten if term.slopes.size and term.covariance == "full" else normalize
        random = scale(term.slopes, weights, intercept=term.intercept)
        if not (dimension := random.transform.shape[1]):
            raise ValueError(
                "Every column in random_slopes is 0 in all rows, and there is no "
                "random intercept, so the model has no random effect."
            )
        response = Response.build(design, fixed)
        if np.bincount(term.codes, np.ceil(design.row_weights)).max() <= dimension:
            response = response.with_boundary()
        fixed, random = (scaling.times(response.unit) for scaling in (fixed, random))
        structure = CovarianceStructure.of(dimension, term.covariance)
        entries = covariance_entries(design.columns)
        return cls(response, fixed, random, entries, structure, alpha)

    @property
    def entry_positions(self) -> slice:
        """Where the entries of Σ stand among the user's parameters."""
        start = len(self.fixed.transform)
        return slice(start, start + len(self.entries[0]))

    def without_effects(self) -> Self:
        """Return the ordinary regression, whose dispersion has no boundary to reach."""
        structure = replace(self.structure, blocks=())
        return replace(
            self, structure=structure, response=replace(self.response, floor=0.0)
        )

    def arrays(self, design: Design) -> QuadratureArrays:
        """Return the solver's arrays for the training rows."""
        slopes = self.fixed.transform[int(self.fixed.intercept) :]
        level = self.response.level
        random = self.random.apply(design.term.slopes)
        return replace(
            QuadratureArrays.of(design, self.response, random, design.offset),
            features=design.features,
            scaling=self.fixed,
            y=design.y - level if level else design.y,
            penalty=self.alpha * slopes.T @ slopes,
        )

    def parameters(self, x: Floats) -> Floats:
        """Return the user's parameter vector for the solver's."""
        coefficients, factor, dispersion_param = self._split(x)
        fixed, root = self.fixed.to_user @ coefficients, self.random.to_user @ factor
        fixed[:1] += self.response.level
        dispersions = self.response.dispersions(dispersion_param)
        return np.concatenate([fixed, (root @ root.T)[self.entries], dispersions])

    def entry_changes(self, changes: Floats) -> Floats:
        """Map changes of the solver's Σ, (k, d, d), to the user's entries, (s, k)."""
        to_user = self.random.to_user
        return (to_user @ changes @ to_user.T).transpose(1, 2, 0)[self.entries]

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivative of `parameters`."""
        _, factor, dispersion_param = self._split(x)
        random = self.entry_changes(self.structure.jacobian(factor))
        slopes = np.diag(self.response.slopes(dispersion_param))
        return np.asarray(block_diag(self.fixed.to_user, random, slopes))

    def directions(self, size: int) -> Floats:
        """Return the combination of coordinates with which each parameter rises."""
        directions = self.jacobian(np.ones(size))
        if self.structure.correlated:
            random = directions[self.entry_positions]
            random[random.any(axis=1)] = np.nan
        return directions

    def from_user(self, parameters: Floats, root: Floats) -> Parts:
        """Return the solver's parts for the user's parameters and a root of Σ."""
        fixed = parameters[: len(self.fixed.transform)].copy()
        fixed[:1] -= self.response.level
        dispersion_param = self.response.dispersion_param(parameters[-1])
        return (
            self.fixed.from_user(fixed),
            self.random.from_user(root),
            dispersion_param,
        )

    def _split(self, x: Floats) -> Parts:
        return self.structure.split(x, self.fixed.transform.shape[1])


def covariance_entries(columns: Columns) -> tuple[Ints, Ints]:
    """Return the rows and columns of the entries of Σ that are parameters."""
    diagonal = np.arange(len(columns.effect_names))
    full = columns.covariance == "full"
    return np.tril_indices(len(diagonal)) if full else (diagonal, diagonal)


def parameter_names(columns: Columns, has_dispersion: bool) -> list[str]:
    """Name the coefficients, the entries of Σ and any dispersion."""
    effects = columns.effect_names
    entries = [
        f"var({effects[i]})" if i == j else f"cov({effects[j]},{effects[i]})"
        for i, j in zip(*covariance_entries(columns), strict=True)
    ]
    return columns.coefficient_names + entries + ["dispersion"] * has_dispersion
