"""The exact information of Laplace's approximation, in one pass over the rows.

With the symbols of `modes`, a group's approximation is F = h - log|H| / 2 at the mode,
where h' = 0. For the multiplier a = H⁻¹ ∂F/∂b, the Hessian of the approximation is that
of the Lagrangian F + aᵀh' along the directions that keep h' at 0:

    δb = H⁻¹ (δΛᵀ e + Λᵀ δe),    δu = δΛ b + Λ δb,    e = Σ f' z,    C = Σ f'' zzᵀ.

The Lagrangian's slope in a row's predictor is f' + f''' q / 2 + f'' t, with
q = zᵀΛH⁻¹Λᵀz and t = zᵀΛa. Only the fourth derivative of f, and the second derivatives
in the family's parameters s, are differenced, and those row by row.

In code, ``de``, ``dc``, ``du`` and ``db`` are the derivatives of e, C, u and b in each
parameter. The parameters are on the last axis but one, before the groups.
"""

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.modes import Peak
from skmix._engines.stacked import identity, product, transpose
from skmix._utils.typing import Floats

# The step in the predictor for differencing f'''. The fourth derivative is a minor
# term, so a forward difference is accurate enough.
_STEP = 1e-7


def laplace_information(
    block: Block, cholesky: Floats, peak: Peak, structure: Covariance
) -> Floats:
    """Return a block's information in the coefficients, Λ and s."""
    random, root, curvature = block.random, peak.root, peak.curvature
    (first, second, third), (rows, columns) = peak.derivatives, structure.entries
    p, (d, _, g) = len(block.fixed), root.shape
    own, size = p + np.arange(len(rows)), p + len(rows) + block.kernel.response.size

    inverse, reach = product(root, transpose(root)), product(cholesky, root)
    q = random.scatter_quadratic(product(reach, transpose(reach)))
    pull = random.gather((third * q / 2)[None])
    multiplier = product(inverse, product(transpose(cholesky), pull))
    t = random.scatter(product(cholesky, multiplier))[0]
    step = _STEP * block.kernel.response.unit
    fourth = (block.kernel.derivatives(peak.eta + step, 3)[2] - third) / step
    curvatures = second + fourth * q / 2 + third * t

    # At a fixed u: the changes of e, of C, and of the Lagrangian's slope in u.
    de, dslope = np.zeros((2, d, size, g))
    dc, hessian = np.zeros((d, d, size, g)), np.zeros((size, size))
    de[:, :p] = random.gather(block.fixed * second)
    dslope[:, :p] = random.gather(block.fixed * curvatures)
    dc[:, :, :p] = random.gather_quadratic(block.fixed * third)
    hessian[:p, :p] = block.gram(curvatures * block.counts)
    if block.kernel.response.size:
        last, (_, dfirst, dsecond) = (
            p + len(rows),
            block.kernel.family_derivatives(peak.eta, 2),
        )
        terms = _family_terms(block, peak.eta, q, t)
        mixed, pure = terms[:, 0], terms[:, 1:].sum(axis=2) @ block.counts
        de[:, last:], dslope[:, last:] = random.gather(dfirst), random.gather(mixed)
        dc[:, :, last:] = random.gather_quadratic(dsecond)
        hessian[last:, :p] = block.fixed_sums(mixed * block.counts)
        hessian[:p, last:], hessian[last:, last:] = (
            hessian[last:, :p].T,
            (pure + pure.T) / 2,
        )

    # Add the movement of the modes, and the changes of e and C that it causes.
    du, forces = np.zeros((2, d, size, g))
    du[rows, own] = peak.modes[columns, 0]
    forces[columns, own] = (scores := random.gather(first[None]))[rows, 0]
    forces += product(transpose(cholesky), de + product(curvature, du))
    db = product(inverse, forces)
    du += product(cholesky, db)
    de += product(curvature, du)
    skews = random.gather_quadratic(third * random.scatter(identity(d)))
    dc += product(skews.reshape(d * d, d, g), du).reshape(dc.shape)

    def inner(left: Floats, right: Floats) -> Floats:
        shape = d ** (left.ndim - 2), size, g
        left, right = left.reshape(shape) * block.counts, right.reshape(shape)
        return np.asarray((left @ right.swapaxes(1, 2)).sum(axis=0))

    # The terms below go into ``half``, which is added to its transpose at the end.
    dslope += product(random.gather_quadratic(curvatures), du) / 2
    half = inner(dslope, du) - inner(db, db) / 2
    whitened = np.einsum("abjg,bng->anjg", dc, reach)
    slopes = scores + pull + product(curvature, product(cholesky, multiplier))
    with_cholesky = slopes[rows] * db[columns] + multiplier[columns] * de[rows]
    with_cholesky += np.einsum("snjg,sng->sjg", whitened[rows], root[columns])
    half[own] += with_cholesky @ block.counts
    paired = curvature[rows[:, None], rows] * inverse[columns[:, None], columns]
    half[own[:, None], own] += paired @ block.counts / 2
    # -Sᵀ δH S, whose square is the log determinant's own curvature.
    whitened = np.einsum("amg,anjg->mnjg", reach, whitened)
    direct = np.einsum("smg,sng->mnsg", root[columns], product(curvature, reach)[rows])
    whitened[:, :, own] += direct + transpose(direct)
    half += inner(whitened, whitened) / 4
    return -(hessian + half + half.T)


def _family_terms(block: Block, eta: Floats, q: Floats, t: Floats) -> Floats:
    """Difference each row's slopes of the Lagrangian, in η and then in s, along s."""

    def slopes(s: Floats) -> Floats:
        moved = block.kernel.at(s)
        both = moved.derivatives(eta, 3), moved.family_derivatives(eta, 2)
        in_eta, in_family = (f[0] + f[1] * t + f[2] * q / 2 for f in both)
        return np.concatenate([in_eta[None], in_family])

    return block.kernel.response.differentiate(slopes, block.kernel.family_params)
