"""Groups of similar size, stored in rectangular arrays with the group axis last."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.quadrature.effects import RandomDesign, RandomIntercept
from skmix._engines.quadrature.kernels import Kernel
from skmix._engines.quadrature.tuned import make_kernel
from skmix._utils.typing import Floats, Mask


@dataclass(frozen=True)
class Block:
    """g groups, each padded to n rows with copies of weight 0."""

    fixed: Floats  # (p, n, g)
    random: RandomDesign
    offset: Floats  # (n, g)
    kernel: Kernel
    counts: Floats  # (g,), the weight of each group's log-likelihood

    def fixed_predictor(self, coefficients: Floats) -> Floats:
        """Return the predictor without the random effects, shape (n, g)."""
        flat = coefficients @ self.fixed.reshape(len(self.fixed), self.offset.size)
        return flat.reshape(self.offset.shape) + self.offset

    def fixed_sums(self, values: Floats) -> Floats:
        """Return Σ x v over all rows: (..., n, g) to (..., p)."""
        flat = values.reshape(*values.shape[:-2], self.offset.size)
        return flat @ self.fixed.reshape(len(self.fixed), self.offset.size).T

    def score(self, slopes: Floats) -> Floats:
        """Turn derivatives in η, (n, g), into the gradient in the coefficients."""
        return self.fixed_sums(slopes)

    def gradient(
        self, slopes: Floats, cholesky: Floats, others: tuple[Floats, Floats]
    ) -> Parts:
        """Complete the gradient in Λ and s with the part that comes through η."""
        return self.score(slopes), *others

    def coupling(self, second: Floats) -> Floats:
        """Return each group's Σ f'' z xᵀ, (d, p, g)."""
        return self.random.gather(self.fixed * second)

    def gram(self, curvatures: Floats) -> Floats:
        """Turn second derivatives v in η into those in the coefficients, Σ v xxᵀ."""
        return self.fixed_sums(self.fixed * curvatures)

    def at(
        self, coefficients: Floats, cholesky: Floats, family_params: Floats
    ) -> "Block":
        """Return the block to integrate at some parameters."""
        if not len(family_params):
            return self
        return replace(self, kernel=self.kernel.at(family_params))

    def select(self, groups: Mask) -> "Block":
        """Return some of the groups, without their features."""
        old, intercept = self.kernel, isinstance(self.random, RandomIntercept)
        y, weights, trials, offset = (
            np.broadcast_to(values, old.y.shape).compress(groups, -1)
            for values in (old.y, old.weights, old.trials, self.offset)
        )
        kernel = make_kernel(old.response, y, weights, trials, intercept)
        fixed, random = np.empty((0, *y.shape)), self.random.select(groups)
        block = Block(fixed, random, offset, kernel, self.counts[groups])
        return block.at(np.zeros(0), np.zeros(0), old.family_params)
