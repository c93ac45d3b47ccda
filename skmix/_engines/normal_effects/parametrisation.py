"""The map between the user's parameters and the solver's scaled ones.

Both come in the same named blocks: the coefficients, the covariances, and the family's
own. The solver joins the random effects of all terms, so its Σ is block diagonal. An
ordinal model's intercept is the solver's alone: the user has it in the thresholds.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Protocol, Self

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.response import Response
from skmix._engines.scaling import Scaling, normalize, whiten
from skmix._model.columns import Factor
from skmix._model.design import Design, RandomTerm
from skmix._model.structures import TiedStructure, structures_of
from skmix._utils.linalg import block_diagonal
from skmix._utils.typing import Floats, Ints, Mask
from skmix.families._ordinal import Ordinal

# A binary row has a working weight of at most 1/4. So the penalty alpha on the
# information is comparable to 4 alpha on the unweighted Gram matrix XᵀX.
RIDGE_PER_ALPHA = 4.0


class ParameterBlock(Protocol):
    """A run of the solver's vector, with its map to some of the user's parameters."""

    @property
    def size(self) -> int:
        """Its length in the solver's vector."""

    @property
    def positive(self) -> Mask:
        """For each of the user's parameters, whether it cannot be negative."""

    def to_user(self, x: Floats, /) -> Floats:
        """Return the user's parameters."""

    def jacobian(self, x: Floats, /) -> Floats:
        """Return the derivative of `to_user`."""


class _Coefficients:
    def __init__(self, scaling: Scaling, level: float) -> None:
        self._matrix, self._level = scaling.to_user, level
        self.size, self.positive = (
            self._matrix.shape[1],
            np.zeros(len(self._matrix), bool),
        )

    def to_user(self, x: Floats) -> Floats:
        values = self._matrix @ x
        values[:1] += self._level
        return values

    def jacobian(self, x: Floats) -> Floats:
        return self._matrix


class _Covariances:
    def __init__(self, model: "Parametrisation") -> None:
        self._model, self.size = model, model.structure.size
        self.positive = np.equal(*model.entries)

    def to_user(self, x: Floats) -> Floats:
        root = self._model.to_effects @ self._model.structure.cholesky(x)
        return (root @ root.T)[self._model.entries]

    def jacobian(self, x: Floats) -> Floats:
        structure = self._model.structure
        return self._model.entry_changes(structure.jacobian(structure.cholesky(x)))


@dataclass(frozen=True)
class Parametrisation:
    """The scalings that the training rows give a model, and the coordinates of Λ."""

    response: Response
    fixed: Scaling
    random: tuple[Scaling, ...]  # for each term
    block_of: Ints  # for each of the user's effects, its block of Σ
    entries: tuple[Ints, Ints]  # the row and column of Σ for each of its parameters
    structure: Covariance
    alpha: float

    @classmethod
    def build(cls, design: Design, alpha: float) -> Self:
        """Scale the columns of the training rows."""
        weights, ridge = design.weights, RIDGE_PER_ALPHA * alpha
        fixed = whiten(
            design.feature_columns,
            weights,
            intercept=design.columns.intercept,
            ridge=ridge,
        )
        response = Response.build(design, fixed)
        if design.variances is not None:
            response = response.relative_to(np.average(design.variances, None, weights))
        random = [
            scale_effects(design, term).times(response.unit) for term in design.terms
        ]
        dimensions = [scaling.transform.shape[1] for scaling in random]
        if response.has_dispersion and _may_be_saturated(design, dimensions):
            response = response.with_boundary()
        return cls.assemble(design, response, fixed.times(response.unit), random, alpha)

    @classmethod
    def assemble(
        cls,
        design: Design,
        response: Response,
        fixed: Scaling,
        random: list[Scaling],
        alpha: float,
    ) -> Self:
        """Find the coordinates of Λ, given the scalings."""
        sizes = [size for term in design.terms for size in term.blocks]
        block_of = np.repeat(np.arange(len(sizes)), sizes)
        kept = block_of[~_aliased(random)]
        names = [
            k for t in design.terms for k in t.structures or ["us"] * len(t.blocks)
        ]
        forms = structures_of(sizes, names)
        blocks = {
            tuple(np.flatnonzero(kept == k).tolist()): forms[k] for k in np.unique(kept)
        }
        tied = {
            b: form for b, form in blocks.items() if isinstance(form, TiedStructure)
        }
        return cls(
            response=response,
            fixed=fixed,
            random=tuple(random),
            block_of=block_of,
            entries=Factor(None, [], tuple(sizes), tuple(names)).entries,
            structure=Covariance(len(kept), tuple(blocks), tied),
            alpha=alpha,
        )

    @cached_property
    def blocks(self) -> dict[str, ParameterBlock]:
        """The parameters, in their order."""
        fixed = _Coefficients(self.fixed, self.response.level)
        return {"fixed": fixed, "random": _Covariances(self), "family": self.response}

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
        return slice(start := self.sizes["fixed"], start + self.sizes["random"])

    @cached_property
    def ordinal(self) -> Ordinal | None:
        """The family, if it has thresholds in place of an intercept."""
        family = self.response.distribution.family
        return family if isinstance(family, Ordinal) else None

    @property
    def sizes(self) -> dict[str, int]:
        """The number of the user's parameters in each block."""
        sizes = {name: len(block.positive) for name, block in self.blocks.items()}
        sizes["fixed"] -= bool(self.ordinal)
        sizes["family"] += bool(self.ordinal)
        return sizes

    @property
    def positive(self) -> Mask:
        """Which of the user's parameters cannot be negative."""
        positive = np.concatenate([block.positive for block in self.blocks.values()])
        if self.ordinal:
            positive = np.roll(positive, -1)
            positive[self.entry_positions.stop :] = False
        return positive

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
        parts = [block.to_user(own) for block, own in self._pieces(x)]
        return self.report(np.concatenate(parts))

    def report(self, rows: Floats) -> Floats:
        """Turn a row for each of the blocks' values into one for each parameter."""
        return self.ordinal.report(rows) if self.ordinal else rows

    def entry_changes(self, changes: Floats) -> Floats:
        """Map changes of the solver's Σ, (k, d, d), to the user's entries, (s, k)."""
        to_user = self.to_effects
        return (to_user @ changes @ to_user.T).transpose(1, 2, 0)[self.entries]

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivative of `parameters`."""
        parts = [block.jacobian(own) for block, own in self._pieces(x)]
        return self.report(block_diagonal(parts))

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

        The entry equals xᵀAx for the solver's vector x, unless some structure is tied.
        """
        if self.structure.tied:
            return {}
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
        parameters = self.ordinal.restore(parameters) if self.ordinal else parameters
        fixed = parameters[: len(self.fixed.transform)].copy()
        fixed[:1] -= self.response.level
        return (
            self.fixed.from_user(fixed),
            block_diagonal(list(map(Scaling.from_user, self.random, roots))),
            self.response.from_user(parameters[len(parameters) - self.response.size :]),
        )

    def _pieces(self, x: Floats) -> Iterator[tuple[ParameterBlock, Floats]]:
        start = 0
        for block in self.blocks.values():
            yield block, x[start : (start := start + block.size)]


def scale_effects(design: Design, term: RandomTerm) -> Scaling:
    """Whiten or rescale the columns of each block of Σ, as far as keeps the model."""
    parts, structures = [], structures_of(term.blocks, term.structures)
    for span, structure in zip(_spans(term.blocks), structures, strict=True):
        intercept = term.intercept and span.start == 0
        start, stop = span.start - term.intercept, span.stop - term.intercept
        scale: Callable[..., Scaling] = whiten if stop - start > 1 else normalize
        if isinstance(structure, TiedStructure):
            scale = partial(normalize, alike=True)
        slopes = design.slope_columns(term, slice(max(start, 0), stop))
        parts.append(scale(slopes, design.weights, intercept=intercept))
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
