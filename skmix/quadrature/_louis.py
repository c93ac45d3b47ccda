"""The information matrix by Louis's identity, on the current nodes.

For one group, with the averages taken over its posterior,

    -∂²ℓ = -E[∂²h] - Var[∂h].

Given b, the entry Λ[a, c] is the coefficient of the covariate z[a] b[c], so ∂h and
∂²h are those of an ordinary regression. The result ignores that the nodes move
with the parameters, and so becomes exact only as their number grows.
"""

import numpy as np

from skmix._typing import Floats
from skmix.quadrature._covariance import Structure
from skmix.quadrature._kernels import at_nodes
from skmix.quadrature._nodes import Nodes, accumulate
from skmix.quadrature._stacked import log_determinant, transpose


def block_information(
    nodes: Nodes, log_likelihood: Floats, structure: Structure
) -> Floats:
    """Return a block's information in the coefficients and the free entries of Λ."""
    block = nodes.block
    rows, columns = structure.entries
    p = len(block.fixed)
    size = p + len(rows)
    information = np.zeros((size, size))
    mean_scores = np.zeros((size, len(block.counts)))
    curvatures = None
    normaliser = log_likelihood - log_determinant(nodes.peak.root)
    for basis, pairs, log_factors in nodes.chunks(normaliser):
        eta = at_nodes(basis, nodes.predictor)
        masses = np.exp(log_factors + block.kernel.log_density(eta))
        first, second = block.kernel.derivatives(eta, 2)
        second *= masses[:, None]
        curvatures = accumulate(curvatures, at_nodes(pairs.T, second))

        scores = np.empty((size, *masses.shape))
        np.einsum("png,qng->pqg", block.fixed, first, out=scores[:p])
        effects = basis @ nodes.effects
        np.multiply(block.random.gather(first)[rows], effects[columns], out=scores[p:])
        mean_scores += np.einsum("pqg,qg->pg", scores, masses)
        scores *= np.sqrt(masses * block.counts)
        flat = scores.reshape(size, masses.size)
        information -= flat @ flat.T
    information += (mean_scores * block.counts) @ mean_scores.T
    assert curvatures is not None
    return information - _expected_hessian(nodes, curvatures * block.counts, structure)


def _expected_hessian(nodes: Nodes, curvatures: Floats, structure: Structure) -> Floats:
    """Return E[∂²h] from each row's averages of f'' [1, z][1, z]ᵀ."""
    block, effects = nodes.block, nodes.effects
    rows, columns = structure.entries
    width = effects.shape[1]
    curvatures = curvatures.reshape(width, width, *block.offset.shape)

    fixed = block.fixed_sums(block.fixed * curvatures[0, 0])
    with_effects = np.einsum("cvg,vng->cng", effects, curvatures[0])
    slopes = block.random.spread(np.eye(width - 1)[:, :, None])
    mixed = block.fixed_sums(slopes[rows] * with_effects[columns])
    gathered = block.random.gather_quadratic(curvatures)
    half = np.einsum("abvwg,vcg->abcwg", gathered, transpose(effects))
    random = np.einsum("abcwg,ewg->acbe", half, effects)[rows, columns][
        :, rows, columns
    ]
    return np.block([[fixed, mixed.T], [mixed, random]])
