"""The exact gradient of the quadrature approximation (Stringer, section 3.1).

The approximation depends on the parameters directly, through the Cholesky factor
that shapes the nodes, and through the mode that centres them. Reverse mode takes
these in turn, and needs from the nodes only the averages E[f'] and E[f' z] of each
row. The symbols are those of `modes` and `nodes`, and R = ΛS. A bar marks an adjoint,
the derivative of the log-likelihood in that quantity. Inside E[...], z is a node;
elsewhere it is a row of the random-effects design.

1. At fixed nodes, η̄ = E[f'], and Sᵀ S̄ = B = Rᵀ Σ z E[f' zᵀ] - Sᵀ E[b zᵀ] + I.
2. Through S, by Smith's reverse-mode derivative of the Cholesky factor in closed
   form: H̄ = -S C Sᵀ, where C is half the symmetric matrix with B's upper triangle.
   H moves with f'', which adds t = f''' zᵀ R C Rᵀ z to η̄.
3. Through b̂, by implicit differentiation of h'(b̂) = 0: with a = H⁻¹ b̄, this
   adds f'' zᵀΛa to η̄.

Each parameter s of the family takes the same three routes, with ∂f/∂s, ∂f''/∂s and
∂f'/∂s in place of f', f''' and f''.
"""

import numpy as np

from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.modes import Peak
from skmix._engines.quadrature.nodes import Expectations
from skmix._engines.stacked import identity, mirror_upper, product, transpose
from skmix._utils.typing import Floats


def block_gradient(
    block: Block, cholesky: Floats, peak: Peak, averages: Expectations
) -> tuple[Floats, Floats, Floats]:
    """Return the gradient in the coefficients, all of Λ, and s."""
    random, modes, root = block.random, peak.modes, peak.root
    first, second, third = peak.derivatives
    reach = product(cholesky, root)
    sums = random.gather(averages.slopes)
    # E[b [1, z]ᵀ]
    effects = modes * averages.moments[:1] + product(root, averages.moments[1:])

    shape_adjoint = 0.5 * mirror_upper(
        product(transpose(reach), sums[:, 1:])
        - product(transpose(root), effects[:, 1:])
        + identity(len(cholesky))
    )
    shaped = product(reach, shape_adjoint)
    second_adjoint = random.scatter_quadratic(product(shaped, transpose(reach)))
    eta_adjoint = block.kernel.contract(third, second_adjoint)
    eta_adjoint += averages.slopes[0]

    effect_adjoint = random.gather(eta_adjoint[None])
    mode_adjoint = product(transpose(cholesky), effect_adjoint) - effects[:, :1]
    response = product(root, product(transpose(root), mode_adjoint))
    shift = product(cholesky, response)
    first_adjoint = random.scatter(shift)[0]
    eta_adjoint += block.kernel.contract(second, first_adjoint)

    cholesky_adjoint = (
        (effect_adjoint + product(peak.curvature, shift)) * transpose(modes)
        + product(sums[:, 1:] + 2 * product(peak.curvature, shaped), transpose(root))
        + random.gather(first[None]) * transpose(response)
    )
    eta_adjoint *= block.counts
    family_adjoint = np.zeros(0)
    if block.kernel.response.size:
        own, in_first, in_second = block.kernel.family_derivatives(peak.eta, 2)
        direct = (
            own.sum(axis=1)
            if averages.family_params is None
            else averages.family_params
        )
        moved = np.sum(in_first * first_adjoint + in_second * second_adjoint, axis=1)
        family_adjoint = (direct + moved) @ block.counts
    others = cholesky_adjoint @ block.counts, family_adjoint
    return block.gradient(eta_adjoint, cholesky[:, :, 0], others)
