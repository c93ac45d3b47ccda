"""Poisson rows under a random intercept, pooled into one row for each group.

Let w be a row's weight, x its features, and η₀ its predictor without the random effect.
The rows' shares π of their group's total mean do not depend on that effect. So a
group's likelihood has two factors. One is the Poisson likelihood of its total count,
with the offset m = log Σ w exp(η₀). The other is the multinomial likelihood of the rows
given that total, which needs no integral. The features of the pooled row are ∂m/∂β = Σ
π x.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.counts import PoissonKernel
from skmix._engines.quadrature.effects import RandomIntercept
from skmix._utils.typing import Floats


@dataclass(frozen=True)
class PoolableBlock(Block):
    """Poisson rows under a random intercept."""

    totals: PoissonKernel

    @classmethod
    def of(cls, block: Block) -> Self | Block:
        """Return a poolable version of the block if there is one, or else the block."""
        kernel = block.kernel
        intercept = isinstance(block.random, RandomIntercept)
        if not (isinstance(kernel, PoissonKernel) and intercept and len(kernel.y) > 1):
            return block
        totals = np.sum(kernel.y * kernel.weights, axis=0, keepdims=True)
        pooled = PoissonKernel(kernel.response, totals, np.ones_like(totals))
        return cls(**vars(block), totals=pooled)

    def at(
        self, coefficients: Floats, cholesky: Floats, family_params: Floats
    ) -> Block:
        """Return the pooled rows, which hold at these coefficients only."""
        eta, weights = self.fixed_predictor(coefficients), self.kernel.weights
        top = eta.max(axis=0)
        eta -= top
        shares = np.exp(eta) * weights
        sums, totals = shares.sum(axis=0), self.totals.y
        shares /= sums
        # The multinomial term is the difference of two log densities, and is the same
        # at any value of the effect. Its most likely value loses the fewest digits.
        level, sums = np.log(np.where(totals > 0, totals, 1)), np.log(sums)
        eta += level - sums
        sharing = self.kernel.log_density(eta) - self.totals.log_density(level)
        features = np.einsum("png,ng->pg", self.fixed, shares)
        return _Pooled(
            fixed=features[:, None],
            random=RandomIntercept(1),
            offset=(top + sums - coefficients @ features)[None],
            kernel=self.totals.plus(sharing),
            counts=self.counts,
            rows=self,
            shares=shares,
        )


@dataclass(frozen=True)
class _Pooled(Block):
    rows: PoolableBlock
    shares: Floats  # (n, g): π

    def score(self, slopes: Floats) -> Floats:
        kernel = self.rows.kernel
        residuals = kernel.y * kernel.weights - self.kernel.y * self.shares
        return self.rows.fixed_sums(residuals * self.counts + slopes * self.shares)

    def gram(self, curvatures: Floats) -> Floats:
        return self.rows.gram(curvatures * self.shares)
