"""The map between the user's parameters and the solver's scaled ones.

The solver concatenates the random effects of all terms, so its Σ is block diagonal.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from skmix._engines.normal_effects.structure import CovarianceStructure, Parts
from skmix._engines.response import Response
from skmix._engines.scaling import Scaling, normalize, whiten
from skmix._model.design import Design, RandomTerm
from skmix._utils.linalg import block_diagonal
from skmix._utils.typing import Floats, Ints, Mask

# A binary row has a working weight of at most 1/4. So the penalty alpha on the
# information is comparable to 4 alpha on the unweighted Gram matrix XᵀX.
_RIDGE_PER_ALPHA = 4.0


@dataclass(frozen=True)
class Parametrisation:
    """The scalings that the training rows give a model, and the free entries of Λ."""

    response: Response
    fixed: Scaling
    random: tuple[Scaling, ...]  # for each term
    block_of: Ints  # for each of the user's effects, its block of Σ
    structure: CovarianceStructure
    alpha: float

    @classmethod
    def build(cls, design: Design, alpha: float) -> Self:
        """Scale the columns of the training rows."""
        weights, ridge = design.weights, _RIDGE_PER_ALPHA * alpha
        fixed = whiten(
            design.features, weights, intercept=design.columns.intercept, ridge=ridge
        )
        response = Response.build(design, fixed)
        if design.variances is not None:
            response = response.relative_to(np.average(design.variances, None, weights))
        random = [
            scale_effects(term, weights).times(response.unit) for term in design.terms
        ]
        dimensions = [scaling.transform.shape[1] for scaling in random]
        if response.has_dispersion and _may_be_saturated(design, dimensions):
            response = response.with_boundary()
        sizes = [size for term in design.terms for size in term.blocks]
        block_of = np.repeat(np.arange(len(sizes)), sizes)
        kept = block_of[~_aliased(random)]
        blocks = (tuple(np.flatnonzero(kept == k).tolist()) for k in np.unique(kept))
        structure = CovarianceStructure(len(kept), tuple(blocks))
        fixed = fixed.times(response.unit)
        return cls(response, fixed, tuple(random), block_of, structure, alpha)

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The row and column of each entry of Σ, in the order of the parameters."""
        rows, columns = np.nonzero(np.tril(self.block_of[:, None] == self.block_of))
        return rows, columns

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term stands among the solver's effects."""
        return _spans([scaling.transform.shape[1] for scaling in self.random])

    @cached_property
    def to_effects(self) -> Floats:
        """The matrix that turns the solver's effects into the user's."""
        return block_diagonal([scaling.to_user for scaling in self.random])

    @property
    def aliased_effects(self) -> Mask:
        """Which of the user's effects were dropped."""
        return _aliased(list(self.random))

    @property
    def entry_positions(self) -> slice:
        """Where the entries of Σ stand among the user's parameters."""
        start = len(self.fixed.transform)
        return slice(start, start + len(self.entries[0]))

    @property
    def penalty(self) -> Floats:
        """The matrix P for which βᵀPβ / 2 is taken off the log-likelihood."""
        slopes = self.fixed.transform[int(self.fixed.intercept) :]
        return self.alpha * slopes.T @ slopes

    def effect_columns(self, design: Design) -> list[Floats]:
        """Return each term's scaled columns, (d, n_rows)."""
        columns = [
            np.empty((span.stop - span.start, len(design.y))) for span in self.spans
        ]
        for scaling, term, out in zip(self.random, design.terms, columns, strict=True):
            scaling.apply(term.slopes, out=out.T)
        return columns

    def without(self, effects: Mask) -> Self:
        """Hold at 0 each block of Σ whose effects are all in the mask ``effects``."""
        blocks = tuple(b for b in self.structure.blocks if not effects[list(b)].all())
        # An ordinary regression's dispersion has no boundary to reach.
        response = self.response if blocks else replace(self.response, floor=0.0)
        structure = replace(self.structure, blocks=blocks)
        return replace(self, structure=structure, response=response)

    def parameters(self, x: Floats) -> Floats:
        """Return the user's parameter vector for the solver's."""
        coefficients, cholesky, family_params = self._split(x)
        fixed, root = self.fixed.to_user @ coefficients, self.to_effects @ cholesky
        fixed[:1] += self.response.level
        dispersions = self.response.to_user(family_params)
        return np.concatenate([fixed, (root @ root.T)[self.entries], dispersions])

    def entry_changes(self, changes: Floats) -> Floats:
        """Map changes of the solver's Σ, (k, d, d), to the user's entries, (s, k)."""
        to_user = self.to_effects
        return (to_user @ changes @ to_user.T).transpose(1, 2, 0)[self.entries]

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivative of `parameters`."""
        _, cholesky, family_params = self._split(x)
        random = self.entry_changes(self.structure.jacobian(cholesky))
        slopes = np.diag(self.response.slopes(family_params))
        return block_diagonal([self.fixed.to_user, random, slopes])

    def directions(self, size: int) -> Floats:
        """Return, for each parameter, a vector c such that it increases with cᵀx.

        The entries of a correlated block of Σ have no such vector, and get NaN.
        """
        directions = self.jacobian(np.ones(size))
        random = directions[self.entry_positions]
        blocks = self.block_of[self.entries[0]]
        correlated = np.bincount(blocks, random.any(axis=1))[blocks] > 1
        random[correlated & random.any(axis=1)] = np.nan
        return directions

    def forms(self, size: int) -> dict[int, Floats]:
        """Return, for each entry of the user's Σ, its matrix A as a quadratic form.

        The entry equals xᵀAx for the solver's vector x.
        """
        (rows, columns), forms = self.structure.entries, {}
        own = self.fixed.transform.shape[1] + np.arange(len(rows))
        for k, (i, j) in enumerate(zip(*self.entries, strict=True)):
            half = np.zeros((size, size))
            pairs = np.outer(self.to_effects[i, rows], self.to_effects[j, rows])
            half[own[:, None], own] = pairs * (columns[:, None] == columns) / 2
            forms[self.entry_positions.start + k] = half + half.T
        return forms

    def from_user(self, parameters: Floats, *roots: Floats) -> Parts:
        """Return the solver's parts for the user's parameters and each term's √Σ."""
        fixed = parameters[: len(self.fixed.transform)].copy()
        fixed[:1] -= self.response.level
        return (
            self.fixed.from_user(fixed),
            block_diagonal(list(map(Scaling.from_user, self.random, roots))),
            self.response.from_user(parameters[len(parameters) - self.response.size :]),
        )

    def _split(self, x: Floats) -> Parts:
        return self.structure.split(x, self.fixed.transform.shape[1])


def scale_effects(term: RandomTerm, weights: Floats) -> Scaling:
    """Whiten the columns of each block of Σ, which leaves the model as it is."""
    parts = []
    for span in _spans(term.blocks):
        intercept = term.intercept and span.start == 0
        start, stop = span.start - term.intercept, span.stop - term.intercept
        scale = whiten if stop - start > 1 else normalize
        parts.append(
            scale(term.slopes[:, max(start, 0) : stop], weights, intercept=intercept)
        )
    transform = block_diagonal([part.transform for part in parts])
    if not transform.shape[1]:
        owner = f" for '{term.factor}'" if term.factor else ""
        raise ValueError(
            "Every random slope is 0 in all rows, and there is no random intercept, so "
            f"the model has no random effect{owner}."
        )
    center = np.concatenate([part.center for part in parts])
    return Scaling(term.intercept, center, transform)


def _may_be_saturated(design: Design, dimensions: list[int]) -> bool:
    """Tell whether the effects may be able to reproduce any response."""
    if len(dimensions) == 1:
        largest = design.shards.gather(
            lambda d: np.bincount(d.term.codes, np.ceil(d.row_weights)).max()
        )
        return bool(max(largest) <= dimensions[0])
    levels = [len(term.labels) for term in design.terms]
    return bool(np.ceil(design.weights).sum() <= np.dot(levels, dimensions))


def _aliased(scalings: list[Scaling]) -> Mask:
    return np.concatenate([np.zeros(0, dtype=bool), *(s.aliased for s in scalings)])


def _spans(sizes: list[int] | tuple[int, ...]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
