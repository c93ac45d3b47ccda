"""Which variance parameters a design with any number of factors cannot identify.

The rows' covariance V is linear in each Σ and in the residual variance. Let Q be the
projection onto the orthogonal complement of the fixed effects. A change of the
variances is undetectable if the change D that it makes to QVQ is 0. A nonzero D maps a
random vector to 0 with probability 0. So D is applied to a few random vectors and never
formed, and the undetectable changes are the null space of a small Gram matrix.
"""

from dataclasses import dataclass

import numpy as np

from skmix._engines.multilevel.objective import MultilevelObjective
from skmix._engines.multilevel.products import Blocks
from skmix._utils.linalg import inverse_root
from skmix._utils.typing import Floats, Mask

# With each change scaled to about unit norm, an eigenvalue below this is rounding.
_NULL = 1e-12
# The probes must be independent of the design, so they have a seed that no simulation
# would use. A column that equalled a probe would make Q map it to 0.
_SEED = 0x6C1F_93D4_0B7A_E258_41C9_F7B6_2D85_A03E
# Probes beyond the fewest that could do, so that no verdict rests on a single one.
_SPARE_PROBES = 2


@dataclass(frozen=True)
class Unidentified:
    """The variances that a design cannot identify."""

    effects: Mask  # the effects about whose variance the rows say nothing
    changes: Floats  # (k, d, d): undetectable changes of the other entries of Σ
    in_residual: Floats  # (k,): the residual variance's part in each change


def find_unidentified(
    objective: MultilevelObjective,
    products: Blocks,
    weights: Floats,
    fixed: tuple[Floats, Floats, Floats] | None,
    *,
    residual: bool,
) -> Unidentified:
    """Find the unidentified variances from ZᵀWZ, and ``fixed`` = (Xᵀ, XᵀWZ, XᵀWX)."""
    layout, structure = objective.layout, objective.structure
    d, changes = structure.dimension, structure.jacobian(np.eye(structure.dimension))
    if not structure.blocks:
        return Unidentified(np.zeros(d, dtype=bool), changes, np.zeros(0))
    # With more rows than effects and coefficients, the residual variance is identified.
    residual &= len(weights) <= layout.size + (len(fixed[0]) if fixed else 0)
    n_probes = max(size for size, _ in layout.shapes) + residual + _SPARE_PROBES
    probes = np.random.default_rng(_SEED).random((n_probes, len(weights))) - 0.5
    probes *= np.sqrt(12 * weights / n_probes)
    sums, spanned = objective.random.gather(probes), np.zeros((0, layout.size))
    left = np.sum(probes**2 / weights) if residual else 0.0
    if fixed:
        root = inverse_root(fixed[2], 0.0)[0]
        spanned, parts = root.T @ fixed[1], probes @ fixed[0].T @ root
        sums, left = sums - parts @ spanned, left - np.sum(parts**2)
    gram = np.zeros((len(changes) + 1,) * 2)
    gram[-1, -1] = left
    for vector in sums:
        moved = objective.apply(changes, vector)
        taken = moved @ spanned.T
        gram[:-1, :-1] += products.times(layout, moved) @ moved.T - taken @ taken.T
        gram[-1, :-1] += moved @ vector
    # About the norm of what each change does to V.
    sizes = np.zeros((d, d))
    for span, blocks in zip(objective.spans, products.diagonal(layout), strict=True):
        sizes[span, span] = blocks.diagonal().T @ blocks.diagonal()
    units = np.sqrt(np.append(sizes[structure.entries], len(weights)))
    units[units == 0] = 1  # two effects that no level has together
    gram /= units * units[:, None]
    effects = np.zeros(d, dtype=bool)
    for block in structure.blocks:
        own = np.isin(structure.entries[0], block)
        effects[list(block)] = np.all(np.diag(gram)[:-1][own] < _NULL)
    kept = np.append(~effects[structure.entries[0]], residual)
    values, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)])
    null = np.zeros((np.count_nonzero(values < _NULL), len(gram)))
    null[:, kept] = vectors[:, values < _NULL].T
    null[np.abs(null) < np.sqrt(_NULL)] = 0
    directions = null[:, :-1] / units[:-1]
    directions /= np.maximum(np.abs(directions).max(axis=1, keepdims=True), _NULL**2)
    return Unidentified(effects, np.tensordot(directions, changes, 1), null[:, -1])
