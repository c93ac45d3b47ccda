"""The covariance of the random effects, Σ = ΛΛᵀ, and the free entries of Λ.

Σ is block diagonal. Each block of Λ is upper triangular once its effects are taken in
the block's order, so the factorisation takes the last effect as its first pivot. If a
small pivot comes before a large variance, small changes of Σ can need large changes of
Λ, and the search stalls. The order is then changed, as in a Cholesky factorisation with
threshold pivoting.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from skmix._utils.typing import Floats, Ints, Mask

# The coefficients, Λ, and the parameter of any dispersion.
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


@dataclass(frozen=True)
class CovarianceStructure:
    """The blocks of effects that may be correlated; with none, Σ is 0."""

    dimension: int
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, dimension: int, kind: Literal["full", "diag"]) -> Self:
        """Return the structure of one term."""
        effects = tuple(range(dimension))
        return cls(dimension, (effects,) if kind == "full" else tuple(zip(effects)))

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of the free entries, column by column."""
        pairs = [
            (row, column)
            for block in self.blocks
            for j, column in enumerate(block)
            for row in block[: j + 1]
        ]
        rows, columns = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return rows, columns

    @property
    def correlated(self) -> list[Block]:
        """The blocks of more than one effect."""
        return [block for block in self.blocks if len(block) > 1]

    @property
    def searched(self) -> Mask:
        """Which effects are in a block, and so are not held at 0."""
        return np.isin(np.arange(self.dimension), self.entries[0])

    def cholesky(self, values: Floats) -> Floats:
        """Return Λ from its free entries."""
        cholesky = np.zeros((self.dimension, self.dimension))
        cholesky[self.entries] = values
        return cholesky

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
            blocks.append(order)
        return replace(self, blocks=tuple(blocks))

    def split(self, x: Floats, p: int) -> Parts:
        """Return the parts of a solver's vector that begins with p coefficients."""
        stop = p + len(self.entries[0])
        return x[:p], self.cholesky(x[p:stop]), x[stop:]

    def join(
        self, coefficients: Floats, cholesky: Floats, family_params: Floats
    ) -> Floats:
        """Return the solver's vector."""
        return np.concatenate([coefficients, cholesky[self.entries], family_params])

    def express(self, parts: Parts) -> Floats:
        """Return the solver's vector for parts with any square root of Σ."""
        coefficients, cholesky, family_params = parts
        return self.join(coefficients, self.root(cholesky @ cholesky.T), family_params)

    def interior(self, cholesky: Floats) -> Mask:
        """Tell which free entries of Λ are in a column with a nonzero pivot."""
        return np.asarray(np.diag(cholesky)[self.entries[1]] != 0)

    def jacobian(self, cholesky: Floats) -> Floats:
        """Return the derivative of Σ in each free entry, shape (s, d, d)."""
        rows, columns = self.entries
        half = np.eye(self.dimension)[rows][:, :, None] * cholesky.T[columns][:, None]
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
