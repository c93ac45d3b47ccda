"""The information matrix by Louis's identity, on the current nodes.

For one group, with h the log integrand of `modes`, ∂ a derivative in the parameters,
and the averages taken over the posterior of b,

    -∂²ℓ = -E[∂²h] - Var[∂h].

Given b, the entry Λ[a, c] is the coefficient of the covariate z[a] b[c], so ∂h and
∂²h are those of an ordinary regression. The result ignores that the nodes move
with the parameters, and so becomes exact only as their number grows.
"""

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.kernels import at_nodes
from skmix._engines.quadrature.nodes import Nodes, accumulate
from skmix._engines.stacked import log_determinant, transpose
from skmix._utils.typing import Floats, Ints


def block_information(
    nodes: Nodes, log_likelihood: Floats, structure: Covariance
) -> Floats:
    """Return a block's information in the coefficients, Λ and s."""
    block = nodes.block
    rows, columns = structure.entries
    p = len(block.fixed)
    kernel, regression = block.kernel, p + len(rows)
    size = regression + len(kernel.family_params)
    information = np.zeros((size, size))
    mean_scores = np.zeros((size, len(block.counts)))
    curvatures = None
    normaliser = log_likelihood - log_determinant(nodes.peak.root)
    for basis, pairs, log_factors in nodes.chunks(normaliser):
        masses, first, second, *in_family = kernel.expand(
            basis, nodes.predictor, nodes.prepared, log_factors
        )
        second *= masses[:, None]
        curvatures = accumulate(curvatures, at_nodes(pairs.T, second))

        scores = np.empty((size, *masses.shape))
        effects = (basis @ nodes.effects)[columns]
        _chain(block, first, rows, effects, scores[:regression])
        if in_family:
            scores[regression:], mixed, curvatures_in_family = in_family
            row = np.empty_like(scores)
            for j, own in enumerate(curvatures_in_family, start=regression):
                _chain(block, mixed[j - regression], rows, effects, row[:regression])
                row[regression:] = own / 2
                expected = np.einsum("pqg,qg->p", row, masses * block.counts)
                information[j] -= expected
                information[:, j] -= expected
        mean_scores += np.einsum("pqg,qg->pg", scores, masses)
        scores *= np.sqrt(masses * block.counts)
        flat = scores.reshape(size, masses.size)
        information -= flat @ flat.T
    information += (mean_scores * block.counts) @ mean_scores.T
    assert curvatures is not None
    information[:regression, :regression] -= _expected_hessian(
        nodes, curvatures * block.counts, structure
    )
    return information


def _chain(
    block: Block, values: Floats, rows: Ints, effects: Floats, out: Floats
) -> None:
    """Apply the chain rule from η, (q, n, g), to β and Λ, (size, q, g)."""
    p = len(block.fixed)
    np.einsum("png,qng->pqg", block.fixed, values, out=out[:p])
    np.multiply(block.random.gather(values)[rows], effects, out=out[p:])


def _expected_hessian(
    nodes: Nodes, curvatures: Floats, structure: Covariance
) -> Floats:
    """Return E[∂²h] from each row's averages of f'' [1, z][1, z]ᵀ."""
    block, effects = nodes.block, nodes.effects
    rows, columns = structure.entries
    width = effects.shape[1]
    curvatures = curvatures.reshape(width, width, *block.offset.shape)

    fixed = block.gram(curvatures[0, 0])
    with_effects = np.einsum("cvg,vng->cng", effects, curvatures[0])
    slopes = block.random.scatter(np.eye(width - 1)[:, :, None])
    mixed = block.fixed_sums(slopes[rows] * with_effects[columns])
    gathered = block.random.gather_quadratic(curvatures)
    half = np.einsum("abvwg,vcg->abcwg", gathered, transpose(effects))
    random = np.einsum("abcwg,ewg->acbe", half, effects)[rows, columns][
        :, rows, columns
    ]
    return np.block([[fixed, mixed.T], [mixed, random]])
