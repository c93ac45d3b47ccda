"""Whether one model's random effects are a special case of another's.

A block of d effects with columns Z adds Σ_ab M_ab B_ab to the covariance of the rows,
where M is positive semidefinite and B_ab holds Z_ia Z_jb for rows i and j of one group.
The smaller model lies in the larger if each of its B is a combination of the larger's,
and its covariance is reached with semidefinite M. Each eigenvalue of 0 in those M is a
variance that the smaller model holds on its boundary.

The B have a row and a column for each row of data, so they are compared through VᵀBV,
for a matrix V of a few random columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._model.fitted import FittedModel
from skmix._model.formula.columns import FormulaColumns
from skmix._model.signature import Signature
from skmix._utils.typing import Floats, Ints

# A residual, a singular value or an eigenvalue below this share of the largest is 0.
_ZERO = 1e-8
# V has this many more columns than VᵀBV needs to tell all the B apart.
_SPARE_PROBES = 6

_Block = tuple[Ints, Floats]  # each row's group, and Z


@dataclass(frozen=True)
class Nesting:
    """How the smaller model's random effects lie in the larger's."""

    nested: bool
    added: int = 0  # the covariance parameters that the larger model adds
    boundaries: int = 0  # those of them that are variances held at 0


def nest_covariances(
    models: tuple[FittedModel, FittedModel], signatures: tuple[Signature, Signature]
) -> Nesting | None:
    """Compare two models that keep the same rows; None if that decides nothing."""
    small, large = map(_blocks, models, signatures)
    if small is None or large is None:
        return None
    if not large:
        return Nesting(not small)
    count = sum(z.shape[1] * (z.shape[1] + 1) for _, z in small + large)
    shape = len(large[0][0]), int(np.sqrt(count)) + _SPARE_PROBES
    probes = np.random.default_rng(len(large[0][0]) + count).normal(size=shape)
    inner, outer = (
        np.hstack([_forms(block, probes) for block in blocks])
        for blocks in (small, large)
    )
    weights, _, rank, _ = np.linalg.lstsq(outer, inner, rcond=_ZERO)
    left = np.linalg.norm(inner - outer @ weights, axis=0)
    if left.max() > _ZERO * np.linalg.norm(inner, axis=0).max():
        return Nesting(False)
    # With each of its M the identity, the smaller model is at an ordinary point.
    identity = [np.equal(*np.tril_indices(z.shape[1])) for _, z in small]
    eigenvalues = _eigenvalues(large, weights @ np.concatenate(identity))
    eigenvalues /= np.abs(eigenvalues).max()
    boundaries = np.count_nonzero(eigenvalues < _ZERO)
    if boundaries and rank < outer.shape[1]:
        return None  # other M give the same covariance, and may be definite
    if eigenvalues.min() < -_ZERO:
        return Nesting(False)
    values = np.linalg.svd(inner, compute_uv=False)
    added = rank - np.count_nonzero(values > _ZERO * values[0])
    return Nesting(True, int(added), int(boundaries))


def _blocks(model: FittedModel, signature: Signature) -> list[_Block] | None:
    """Return the blocks that were estimated, if groups and columns describe them."""
    by_formula = isinstance(model.columns, FormulaColumns)
    if not (by_formula or isinstance(model, NormalEffectsFit)):
        return None
    design, blocks = model.training_design("The test"), []
    n_rows = len(design.y)
    for term, signed in zip(design.terms, signature.terms, strict=False):
        if not len(signed.effects):
            continue
        if len(signed.effects) < sum(term.blocks) or not term.grouped:
            return None
        columns = term.times(np.eye(sum(term.blocks)))
        for z in np.split(columns, np.cumsum(term.blocks)[:-1], axis=1):
            blocks.append((term.codes, np.linalg.qr(z)[0] * np.sqrt(n_rows)))
    # The residuals are one more block, unless copies of a row set them apart.
    if design.distribution.is_normal and design.weights.max() <= 1:
        noise = np.ones(n_rows) if design.variances is None else design.variances
        blocks.append((np.arange(n_rows), np.sqrt(noise / noise.mean())[:, None]))
    return blocks


def _forms(block: _Block, probes: Floats) -> Floats:
    """Return VᵀBV as a column, for each entry in the lower triangle of a block's M."""
    codes, z = block
    places = codes, np.arange(len(codes))
    sums = [sparse.csr_array((column, places)) @ probes for column in z.T]
    forms = []
    for a, b in zip(*np.tril_indices(len(sums)), strict=True):
        form = sums[a].T @ sums[b]
        forms.append((form if a == b else form + form.T).ravel())
    return np.column_stack(forms)


def _eigenvalues(blocks: list[_Block], entries: Floats) -> Floats:
    """Return the eigenvalues of each block's M, from their lower triangles."""
    found = []
    for _, z in blocks:
        matrix, lower = np.zeros((z.shape[1],) * 2), np.tril_indices(z.shape[1])
        matrix[lower], entries = np.split(entries, [len(lower[0])])
        found.append(np.linalg.eigvalsh(matrix))
    return np.concatenate(found)
