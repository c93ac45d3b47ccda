"""Poisson rows under a random intercept, pooled into one row a group.

The rows' means keep their proportions π whatever the effect is. So a group's likelihood
is that of its total S, a Poisson count with the offset m = log Σ w exp(η₀), times that
of sharing S out among the rows, which needs no integral. The features of the pooled row
are ∂m/∂β = Σ π x.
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
        """Return the block as such, if it is one and has rows to pool."""
        kernel = block.kernel
        intercept = isinstance(block.random, RandomIntercept)
        if not (isinstance(kernel, PoissonKernel) and intercept and len(kernel.y) > 1):
            return block
        totals = np.sum(kernel.y * kernel.weights, axis=0, keepdims=True)
        pooled = PoissonKernel(kernel.response, totals, np.ones_like(totals))
        return cls(**vars(block), totals=pooled)

    def at(self, coefficients: Floats, dispersion_param: Floats) -> Block:
        """Return the pooled rows, which hold at these coefficients only."""
        eta, weights = self.fixed_predictor(coefficients), self.kernel.weights
        top = eta.max(axis=0)
        eta -= top
        shares = np.exp(eta) * weights
        sums, totals = shares.sum(axis=0), self.totals.y
        shares /= sums
        # Any effect gives the same difference, and the likeliest loses fewest digits.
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
