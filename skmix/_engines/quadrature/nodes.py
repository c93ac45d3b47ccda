"""The pass over rows and nodes, where nearly all the time goes.

Let h, H and b̂ be as in `modes`, with SSᵀ = H⁻¹, and let z and ω be the nodes and
weights of `rule`. A group's nodes are b = b̂ + Sz, and its approximate log-likelihood is

    log|S| + log Σ ω exp(|z|²/2 + h(b)).

This is Stringer's Eq. 3, with L⁻ᵀz for its L⁻¹z: for H = LLᵀ only the former
whitens the integrand. The terms of the sum, the *masses*, are taken relative to
h(b̂). None can then overflow, so nodes can be visited in chunks of any size.

Both b and the predictor are affine in z, so either takes one matrix product with
the basis [1, z].
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skmix._engines.normal_effects.rules import Rule
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.kernels import at_nodes
from skmix._engines.quadrature.modes import Peak
from skmix._engines.stacked import log_determinant, product, transpose
from skmix._utils.typing import Floats

# Rows times nodes in a chunk. _CHUNK_VALUES fits a core's L2 cache with room to spare.
# Each chunk also costs a pass over the rows, so a large block still takes _FEW_NODES at
# a time, as long as that stays within _MOST_VALUES.
_CHUNK_VALUES, _MOST_VALUES = 72_000, 288_000
_FEW_NODES = 6
# If a group's masses add up to less than this, they are recomputed relative to the
# largest, to avoid underflow. That can happen only if the rule has no node at the mode.
_SMALLEST_TOTAL = 1e-20


@dataclass(frozen=True)
class Expectations:
    """A block's integrals, and averages over its nodes' normalised masses."""

    log_likelihood: Floats  # (g,)
    moments: Floats  # (1 + d, 1 + d, g): of [1, z][1, z]ᵀ
    slopes: Floats  # (1 + d, n, g): of [1, z] f'
    # (k, g): of Σ ∂f/∂s; None at one node, or without s
    family_params: Floats | None = None


class Nodes:
    """A rule adapted to the peaks of one block."""

    def __init__(self, block: Block, cholesky: Floats, peak: Peak, rule: Rule) -> None:
        self.block, self.peak, self.rule = block, peak, rule
        # The coefficients in [1, z] of b, (d, 1 + d, g), and of η, (1 + d, n, g).
        self.effects = np.concatenate([peak.modes, peak.root], axis=1)
        self.predictor = np.empty((1 + len(cholesky), *peak.eta.shape))
        self.predictor[0] = peak.eta
        self.predictor[1:] = block.random.scatter(product(cholesky, peak.root))
        self._per_node = max(peak.eta.size, (1 + len(cholesky)) ** 2)
        self._log_prior = -0.5 * product(transpose(self.effects), self.effects)
        fit, reach = peak.height - self._log_prior[0, 0], float(rule.basis[-1, 1])
        self.prepared = block.kernel.prepare(self.predictor, fit, reach)

    def chunks(
        self, reference: Floats, size: int = 0
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield the basis, the basis's outer products, and the log prior factors."""
        n_nodes, width = self.rule.basis.shape
        if not size:
            few = min(_FEW_NODES, _MOST_VALUES // self._per_node)
            size = max(_CHUNK_VALUES // self._per_node, few, 1)
            size = -(-n_nodes // -(-n_nodes // size))  # chunks of equal size
        coefficients = self._log_prior.reshape(width**2, -1).copy()
        coefficients[0] -= reference
        for start in range(0, n_nodes, size):
            basis = self.rule.basis[start : start + size]
            pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
            log_factors = pairs @ coefficients
            log_factors += self.rule.log_weights[start : start + size]
            yield basis, pairs, log_factors

    def integrate(self) -> Expectations:
        """Sum over the nodes."""
        reference = self.peak.height
        moments, slopes, family_params = self._sums(reference)
        if moments[0, 0].min() < _SMALLEST_TOTAL:
            reference = self._highest_term()
            moments, slopes, family_params = self._sums(reference)
        total = moments[0, 0]
        slopes /= total
        log_likelihood = reference + np.log(total) + log_determinant(self.peak.root)
        if family_params is not None:
            family_params = family_params / total
        return Expectations(log_likelihood, moments / total, slopes, family_params)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the log-likelihoods and the moments, without the gradient's sums."""
        # Chunks that span whole dimensions of the rule are shifts of one another.
        k, nodes, size = self.rule.n_points, self.rule.basis, 1
        while size < len(nodes) and k * size * self._per_node <= 2 * _MOST_VALUES:
            size *= k

        def sums(reference: Floats) -> Floats:
            offsets = nodes[:size] - nodes[0]
            masses = self.block.kernel.mass_function(self.prepared, reference, offsets)
            chunks = self.chunks(reference, size)
            return np.asarray(
                sum(
                    pairs.T @ masses(basis, factors) for basis, pairs, factors in chunks
                )
            )

        moments = sums(reference := self.peak.height)
        if moments[0].min() < _SMALLEST_TOTAL:
            moments = sums(reference := self._highest_term())
        value = reference + np.log(moments[0]) + log_determinant(self.peak.root)
        return value, (moments / moments[0]).reshape(self._log_prior.shape)

    def _sums(self, reference: Floats) -> tuple[Floats, Floats, Floats | None]:
        kernel, prepared = self.block.kernel, self.prepared
        moments = slopes = family_params = None
        for basis, pairs, log_factors in self.chunks(reference):
            masses, raw, scores = kernel.weigh(basis, prepared, log_factors, reference)
            moments = accumulate(moments, pairs.T @ masses)
            slopes = accumulate(slopes, at_nodes(basis.T, raw))
            if scores is not None:
                mean_score = np.einsum("kqg,qg->kg", scores, masses)
                family_params = accumulate(family_params, mean_score)
        assert moments is not None
        assert slopes is not None
        moments = moments.reshape(self._log_prior.shape)
        return (
            moments,
            kernel.slope_sums(slopes, moments[0], prepared),
            family_params,
        )

    def _highest_term(self) -> Floats:
        highest = np.full(len(self.peak.height), -np.inf)
        for basis, _, log_factors in self.chunks(np.zeros(len(highest))):
            fit = self.block.kernel.log_density(at_nodes(basis, self.predictor))
            highest = np.maximum(highest, (log_factors + fit).max(axis=0))
        return highest


def accumulate(total: Floats | None, term: Floats) -> Floats:
    """Add in place to a total that starts as None, sparing a pass over zeros."""
    return term if total is None else np.add(total, term, out=total)


def laplace(peak: Peak) -> Expectations:
    """Return the expectations under the one-node rule, which needs no pass."""
    width = 1 + len(peak.root)
    moments = np.zeros((width, width, len(peak.height)))
    slopes = np.zeros((width, *peak.derivatives[0].shape))
    moments[0, 0], slopes[0] = 1, peak.derivatives[0]
    return Expectations(peak.height + log_determinant(peak.root), moments, slopes)
