"""Which variance parameters a design with one grouping factor cannot identify.

On the scale of the predictor, a group's rows have the covariance ZΣZᵀ + φI. That is
linear in Σ and φ. So a change of them leaves every group's covariance as it is if and
only if it lies in the null space of a Gram matrix that depends on the design alone. The
Hessian's least eigenvalue is no substitute: it depends on rounding, and on where the
search stopped.
"""

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance
from skmix._utils.shards import Shards
from skmix._utils.typing import Floats, Ints

# An eigenvalue below this share of the largest is rounding.
_NULL = 1e-13


def unidentified_directions(
    structure: Covariance,
    rows: Shards[tuple[Floats, Ints, Floats]],
    *,
    residual: bool,
) -> tuple[Floats, Floats]:
    """Return the k changes of Σ, (k, d, d), and of φ, (k,), that no group detects.

    For example, a random slope on a binary feature that is constant within groups gives
    one such change: the data determine two variances, and Σ has three entries. So do
    groups of two rows with an intercept and a slope, if there is a ``residual``
    variance. ``rows`` holds Z, the groups' codes and the rows' weights.
    """
    d = structure.dimension
    # The residual variance is identified if a group has more rows than effects, or if a
    # row is repeated (has a weight above 1).
    residual = residual and all(
        rows.gather(lambda r: np.bincount(r[1]).max() <= d and r[2].max() <= 1)
    )
    if not structure.blocks or (d == 1 and not residual):
        return np.zeros((0, d, d)), np.zeros(0)
    parts = zip(*rows.gather(_by_group), strict=True)
    sizes, grams = (np.concatenate(part, axis=-1) for part in parts)
    units = np.maximum(np.trace(grams), np.finfo(float).tiny)
    # Scale the groups so that none dominates, either in ZᵀZ or in the residual's I.
    if residual:
        units += np.mean(units)
    changes = structure.jacobian(np.eye(d))
    halves = np.einsum("sab,bcg->sacg", changes, grams / units)
    products = np.einsum("sacg,tcag->st", halves, halves)
    if residual:
        scale = np.mean(units) / units
        mixed = np.einsum("saag,g->s", halves, scale)
        products = np.block([[products, mixed[:, None]], [mixed, sizes @ scale**2]])
    values, vectors = np.linalg.eigh(products)
    null = vectors[:, values < _NULL * values[-1]].T
    in_residual = null[:, -1] * np.mean(units) if residual else np.zeros(len(null))
    return np.tensordot(null[:, : len(changes)], changes, 1), in_residual


def _by_group(rows: tuple[Floats, Ints, Floats]) -> tuple[Ints, Floats]:
    """Return each group's count of rows, and its ZᵀZ."""
    random, codes, _ = rows
    grams = [[np.bincount(codes, a * b) for a in random.T] for b in random.T]
    return np.bincount(codes), np.array(grams)
