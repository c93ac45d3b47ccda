"""The covariance of the random effects, Σ = ΛΛᵀ, and its coordinates.

Σ is block diagonal. Each block of Λ is upper triangular once its effects are taken in
the block's order, so the factorisation takes the last effect as its first pivot. If a
small pivot comes before a large variance, small changes of Σ can need large changes of
Λ, and the search stalls. The order is then changed, as in a Cholesky factorisation with
threshold pivoting.

The coordinates of an unstructured block are its entries of Λ. A tied block has those of
its structure, and keeps its order. A negative SD there changes the sign of its column
of Λ, so that 0 is an ordinary point in either kind of block.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from skmix._model.structures import Structure, TiedStructure
from skmix._utils.linalg import block_diagonal
from skmix._utils.typing import Floats, Ints, Mask

# The coefficients, Λ, and s for the family's parameters.
Parts: TypeAlias = tuple[Floats, Floats, Floats]
Block: TypeAlias = tuple[int, ...]

# In the solver's units, a variance above this is not worth testing against 0.
_SMALL_VARIANCE = 1e-3
# A squared pivot below this share of its diagonal entry of Σ is rounding error.
_ZERO_PIVOT = 1e-12
# An order is abandoned when a squared pivot falls below the first share of the largest
# remaining variance. The natural order is restored only above the second share. The gap
# keeps a search from switching back and forth.
_POOR_PIVOT, _GOOD_PIVOT = 0.01, 0.03
_FREE = Structure()


@dataclass(frozen=True)
class Covariance:
    """The blocks of effects that may be correlated; with none, Σ is 0."""

    dimension: int
    blocks: tuple[Block, ...]
    tied: Mapping[Block, TiedStructure] = field(default_factory=dict)

    @classmethod
    def of(cls, dimension: int, kind: Literal["full", "diag"]) -> Self:
        """Return the structure of one term."""
        effects = tuple(range(dimension))
        return cls(dimension, (effects,) if kind == "full" else tuple(zip(effects)))

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The row and the column of Λ that each coordinate stands for."""
        pairs = [
            (block[i], block[j])
            for block in self.blocks
            for j, i in zip(
                *self.tied.get(block, _FREE).entries(len(block)), strict=True
            )
        ]
        rows, columns = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return rows, columns

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.entries[0])

    @property
    def lower(self) -> Floats:
        """The least coordinates that a profile needs.

        A pivot in a larger unstructured block has no bound, since a covariance changes
        sign as it passes through 0.
        """
        signed = [
            k for block in self.correlated for k in block if block not in self.tied
        ]
        rows, columns = self.entries
        return np.where((rows == columns) & ~np.isin(rows, signed), 0, -np.inf)

    @property
    def untied(self) -> Self:
        """The same blocks, all unstructured."""
        return replace(self, tied={}) if self.tied else self

    @property
    def correlated(self) -> list[Block]:
        """The blocks of more than one effect."""
        return [block for block in self.blocks if len(block) > 1]

    @property
    def searched(self) -> Mask:
        """Which effects are in a block, and so are not held at 0."""
        return np.isin(np.arange(self.dimension), sum(self.blocks, ()))

    def cholesky(self, values: Floats) -> Floats:
        """Return Λ from its coordinates."""
        cholesky = np.zeros((self.dimension, self.dimension))
        cholesky[self.entries] = values
        for tie in self._ties:
            cholesky[tie.square] = tie.cholesky(values[tie.positions])
        return cholesky

    def coordinates(self, cholesky: Floats) -> Floats:
        """Invert `cholesky`. A tied block that lacks its structure is moved onto it."""
        values = cholesky[self.entries]
        for tie in self._ties:
            values[tie.positions] = tie.coordinates(cholesky[tie.square])
        return values

    def derivative(self, cholesky: Floats) -> Floats:
        """Return the derivative of Λ in each coordinate, shape (size, d, d)."""
        slopes = np.zeros((self.size, self.dimension, self.dimension))
        slopes[(np.arange(self.size), *self.entries)] = 1
        for tie in self._ties:
            own = np.ix_(tie.positions.tolist(), tie.block, tie.block)
            slopes[own] = tie.derivative(tie.coordinates(cholesky[tie.square]))
        return slopes

    def root(self, covariance: Floats) -> Floats:
        """Factor the blocks of a Σ, with a column of zeros for each lost rank."""
        cholesky = np.zeros_like(covariance)
        for block in self.blocks:
            square = np.ix_(block, block)
            cholesky[square] = upper_factor(covariance[square])
        return cholesky

    def pivoted(self, covariance: Floats) -> Self:
        """Return the structure with each block reordered to avoid poor pivots."""
        blocks = []
        for block in self.blocks:
            order = _pivot_order(covariance, tuple(sorted(block)), _GOOD_PIVOT)
            if list(order) != sorted(block):
                kept = _pivot_order(covariance, block, _POOR_PIVOT) == block
                order = block if kept else order
            blocks.append(block if block in self.tied else order)
        return replace(self, blocks=tuple(blocks))

    def within(self, span: slice) -> Self:
        """Return the blocks of some consecutive effects, numbered from 0."""
        inside = [block for block in self.blocks if span.start <= block[0] < span.stop]
        moved = {block: tuple(k - span.start for k in block) for block in inside}
        tied = {new: self.tied[old] for old, new in moved.items() if old in self.tied}
        return type(self)(span.stop - span.start, tuple(moved.values()), tied)

    def split(self, x: Floats, p: int) -> Parts:
        """Return the parts of a solver's vector that begins with p coefficients."""
        stop = p + self.size
        return x[:p], self.cholesky(x[p:stop]), x[stop:]

    def join(
        self, coefficients: Floats, cholesky: Floats, family_params: Floats
    ) -> Floats:
        """Return the solver's vector."""
        return np.concatenate([coefficients, self.coordinates(cholesky), family_params])

    def gradient(self, slopes: Parts, cholesky: Floats) -> Floats:
        """Return the gradient in the solver's vector, from that in the parts at Λ."""
        own = slopes[1][self.entries]
        if self._ties:
            own = np.tensordot(self.derivative(cholesky), slopes[1], 2)
        return np.concatenate([slopes[0], own, slopes[2]])

    def project(self, information: Floats, cholesky: Floats, p: int) -> Floats:
        """Carry an information over from `untied`, less the curvature of the ties."""
        if not self._ties:
            return information
        own = self.derivative(cholesky)[:, *self.untied.entries]
        chain = block_diagonal(
            [np.eye(p), own, np.eye(len(information) - p - own.shape[1])]
        )
        return chain @ information @ chain.T

    def express(self, parts: Parts) -> Floats:
        """Return the solver's vector for parts with any square root of Σ."""
        coefficients, cholesky, family_params = parts
        return self.join(coefficients, self.root(cholesky @ cholesky.T), family_params)

    def interior(self, cholesky: Floats) -> Mask:
        """Tell which coordinates are in a column with a nonzero pivot."""
        return np.asarray(np.diag(cholesky)[self.entries[1]] != 0)

    def jacobian(self, cholesky: Floats) -> Floats:
        """Return the derivative of Σ in each coordinate, shape (size, d, d)."""
        half = self.derivative(cholesky) @ cholesky.T
        return half + half.transpose(0, 2, 1)

    def singular_neighbours(self, cholesky: Floats) -> Iterator[Floats]:
        """Yield nearby factors of lower rank, the lowest first."""
        if self.correlated:
            variances, directions = np.linalg.eigh(cholesky @ cholesky.T)
            for cut in range(np.count_nonzero(variances < _SMALL_VARIANCE), 0, -1):
                root = directions[:, cut:] * np.sqrt(variances[cut:])
                yield self.root(root @ root.T)
        # Factoring Σ again, as above, can rotate the quadrature nodes, and so change
        # the log-likelihood by the quadrature error. Zeroing small entries cannot.
        pivots = np.diag(cholesky) ** 2
        for limit in np.sort(pivots[pivots < _SMALL_VARIANCE])[::-1]:
            yield np.where(cholesky**2 <= limit, 0, cholesky)

    @cached_property
    def _ties(self) -> list["_Tie"]:
        return [
            _Tie(
                self.tied[block], block, np.flatnonzero(np.isin(self.entries[0], block))
            )
            for block in self.blocks
            if block in self.tied
        ]


class _Tie:
    """A tied block, with the positions of its coordinates among all."""

    def __init__(self, structure: TiedStructure, block: Block, positions: Ints) -> None:
        self._structure, self._d = structure, len(block)
        self.block, self.square, self.positions = block, np.ix_(block, block), positions
        self._entries = rows, columns = structure.entries(len(block))
        self._sds, self._columns = rows == columns, rows[rows == columns]

    def cholesky(self, x: Floats) -> Floats:
        flips, signs = self._signs(x)
        return self._structure.cholesky(flips * x, self._d) * signs

    def derivative(self, x: Floats) -> Floats:
        flips, signs = self._signs(x)
        return (
            flips[:, None, None]
            * self._structure.derivative(flips * x, self._d)
            * signs
        )

    def coordinates(self, cholesky: Floats) -> Floats:
        x = self._structure.coordinates((cholesky @ cholesky.T)[self._entries], self._d)
        x[self._sds] = np.copysign(x[self._sds], np.diag(cholesky)[self._columns])
        return x

    def _signs(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the signs of the coordinates that are SDs, and of the columns of Λ."""
        flips, signs = np.where(self._sds & (x < 0), -1.0, 1.0), np.ones(self._d)
        signs[self._columns] = flips[self._sds]
        return flips, signs


def upper_factor(covariance: Floats) -> Floats:
    """Factor a semidefinite Σ as ΛΛᵀ, with a column of zeros for each lost rank."""
    remainder = covariance.copy()
    cholesky = np.zeros_like(covariance)
    for j in reversed(range(len(covariance))):
        if remainder[j, j] > _ZERO_PIVOT * covariance[j, j]:
            cholesky[: j + 1, j] = remainder[: j + 1, j] / np.sqrt(remainder[j, j])
            remainder -= np.outer(cholesky[:, j], cholesky[:, j])
    return cholesky


def _pivot_order(covariance: Floats, preferred: Block, threshold: float) -> Block:
    """Order the pivots as preferred, but take the largest in place of a poor one."""
    remainder, left = covariance.copy(), list(preferred)
    order: list[int] = []
    negligible = _ZERO_PIVOT * np.diag(covariance)[left].max()
    while len(left) > 1 and (variances := np.diag(remainder)[left]).max() > negligible:
        fair = variances[-1] >= threshold * variances.max()
        j = left.pop(-1 if fair else int(variances.argmax()))
        remainder -= np.outer(remainder[j], remainder[j] / remainder[j, j])
        order.insert(0, j)
    return (*left, *order)
