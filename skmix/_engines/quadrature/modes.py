"""The inner optimisation: each group's mode, and the curvature there.

The random effect is u = Λb with b standard normal, so a group's log integrand is

    h(b) = Σ f(η₀ + zᵀΛb) - |b|²/2,    with    H = -h'' = I - Λᵀ (Σ f'' zzᵀ) Λ.

The sums are over the group's rows. Each has the log density f, the random-effects
design z, and the predictor η₀ without random effects. The mode of h is b̂.

Stringer parametrises the precision matrix, for which a singular covariance is at
infinity; for Λ it is an ordinary point. An upper triangular Λ gives his nodes exactly.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._engines.quadrature.blocks import Block
from skmix._engines.stacked import (
    identity,
    inverse_root,
    product,
    squared_norm,
    transpose,
)
from skmix._utils.typing import Floats, Mask

_MAX_ITER = 200
# Newton's method squares its error, so after a step that moves no predictor by more
# than this, the modes are good to about 1e-12.
_LAST_STEP = 1e-6
# An effect this large, left by a wild trial point, may be a worse start than 0:
# Newton's method comes down an exponential only one unit at a time.
_FAR_START = 12.0
# A block with up to this many rows keeps its row values between passes.
_FEW_ROWS = 4_000
# The predictor's relative rounding error, below which steps cannot shrink.
_ROUNDING = 1e-14
# Armijo's constant: the share of the predicted gain that a step must achieve.
_SUFFICIENT_INCREASE = 0.1
# If only this share of a step keeps the means valid, the highest point is on the edge,
# where there is no mode.
_AT_EDGE = 1e-6
# With several predictors, H can be nearly singular on the way. So a step in b is at
# most this much longer than b itself.
_RADIUS = 2.0
# A few groups then take most of the iterations. Those with steps above _SLOW_STEP go on
# alone, once they are less than this share.
_SLOW_STEP, _SLOW_SHARE = 1e-2, 0.25


@dataclass(frozen=True)
class Peak:
    """The modes of a block's groups, with the value and the curvature of h there."""

    modes: Floats  # (d, 1, g): b̂
    root: Floats  # (d, d, g): S = L⁻ᵀ, where H = LLᵀ
    height: Floats  # (g,): h(b̂)
    eta: Floats  # (n, g)
    derivatives: list[Floats]  # f', f'' and f''' at eta
    curvature: Floats  # (d, d, g): Σ f'' zzᵀ

    def without_rows(self) -> Self:
        """Drop a large block's row values to save memory; they are cheap to restore."""
        if self.eta.size <= _FEW_ROWS:
            return self
        return replace(self, eta=np.empty(0), derivatives=[])

    def select(self, groups: Mask) -> "Peak":
        """Return some of the groups, without the derivatives."""
        arrays = self.modes, self.root, self.height, self.eta, self.curvature
        *chosen, curvature = (array.compress(groups, -1) for array in arrays)
        modes, root, height, eta = chosen
        return Peak(modes, root, height, eta, [], curvature)

    def with_rows(self, block: Block, coefficients: Floats, cholesky: Floats) -> Self:
        """Restore the rows' values."""
        if self.derivatives:
            return self
        eta = _predictor(block, coefficients, cholesky, self.modes)
        return replace(self, eta=eta, derivatives=block.kernel.derivatives(eta, 3))


def find_peak(
    block: Block, coefficients: Floats, cholesky: Floats, modes: Floats | None
) -> Peak | None:
    """Run Newton's method from ``modes``, or from 0; return None if it fails."""
    if modes is None:
        modes = np.zeros((len(cholesky), 1, len(block.counts)))
    random, kernel = block.random, block.kernel
    unit = kernel.response.unit
    safe_step = kernel.response.distribution.safe_step * unit
    eta = _predictor(block, coefficients, cholesky, modes)
    several = eta.ndim > 2  # predictors for a row
    limited = kernel.response.distribution.has_invalid_range
    if limited or np.abs(product(cholesky, modes)).max() > _FAR_START:
        centre = block.fixed_predictor(coefficients)
        worse = ~(_height(block, eta, modes) >= kernel.log_density(centre))
        eta, modes = np.where(worse, centre, eta), np.where(worse, 0, modes)
        if limited and kernel.log_density(eta).min() == -np.inf:
            return None
    for _ in range(_MAX_ITER):
        first, second = kernel.derivatives(eta, 2)
        root = _root(cholesky, random.gather_quadratic(second))
        if np.isnan(root).any():  # a family that is not log-concave, far from the mode
            failed, second = np.isnan(root).any(axis=(0, 1)), second.copy()
            second[..., failed] = kernel.concave(second[..., failed])
            root = _root(cholesky, random.gather_quadratic(second))
        gradient = product(transpose(cholesky), random.gather(first[None])) - modes
        whitened = product(transpose(root), gradient)
        step = product(root, whitened)
        if several:
            radius = _RADIUS + np.sqrt(squared_norm(modes))
            share = np.minimum(1, radius / np.sqrt(squared_norm(step)))
            step, whitened = share * step, np.sqrt(share) * whitened
        change = random.scatter(product(cholesky, step))[0]
        largest = np.abs(change).max()
        if not np.isfinite(largest):
            return None
        if largest > safe_step or (limited and (eta + change).min() <= 0):
            slope = squared_norm(whitened)
            length = _backtrack(block, eta, change, modes, step, slope, safe_step)
            if limited and length.min() < _AT_EDGE:
                return None
            step, change = length * step, length * change
        modes = modes + step
        eta += change
        if largest < _LAST_STEP * unit + _ROUNDING * abs(eta.flat[0]):
            derivatives = kernel.derivatives(eta, 3)
            curvature = random.gather_quadratic(derivatives[1])
            root, height = _root(cholesky, curvature), _height(block, eta, modes)
            return Peak(modes, root, height, eta, derivatives, curvature)
        if several and eta.size > _FEW_ROWS:
            slow = np.abs(change).max(axis=(0, 1)) > _SLOW_STEP
            if 0 < slow.mean() < _SLOW_SHARE:
                rest = block.select(slow), coefficients, cholesky, modes[..., slow]
                if (found := find_peak(*rest)) is None:
                    return None
                modes[..., slow], eta[..., slow] = found.modes, found.eta
    return None


def _predictor(
    block: Block, coefficients: Floats, cholesky: Floats, modes: Floats
) -> Floats:
    eta = block.fixed_predictor(coefficients)
    eta += block.random.scatter(product(cholesky, modes))[0]
    return eta


def _root(cholesky: Floats, curvature: Floats) -> Floats:
    scaled = product(transpose(cholesky), curvature, cholesky)
    return inverse_root(identity(len(cholesky)) - scaled)


def _height(block: Block, eta: Floats, modes: Floats) -> Floats:
    return block.kernel.log_density(eta) - 0.5 * squared_norm(modes)


def _backtrack(
    block: Block,
    eta: Floats,
    change: Floats,
    modes: Floats,
    step: Floats,
    slope: Floats,
    safe_step: float,
) -> Floats:
    """Halve each group's step until it is safe or raises h enough."""
    reach = np.abs(change).reshape(-1, change.shape[-1]).max(axis=0)
    height = _height(block, eta, modes)
    length = np.ones(len(reach))
    while True:
        gain = _height(block, eta + length * change, modes + length * step) - height
        enough = gain >= _SUFFICIENT_INCREASE * length * slope
        shorten = ~enough & ((length * reach > safe_step) | (gain == -np.inf))
        if not shorten.any():
            return length
        length[shorten] /= 2
