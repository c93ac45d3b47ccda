"""The hypotheses of an analysis of variance, as contrast matrices.

Type 3 tests a term with the other factors' levels weighted equally, a nested factor's
within its nest, and the other numeric variables at 0. Type 2 adjusts it for all terms
that do not contain it, using the cross-products of the training design matrix. Neither
depends on how the factors are coded.
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise, product
from math import prod

import numpy as np

from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.terms import Part, Term
from skmix._utils.typing import Floats, Mask

# For columns scaled to length 1, a singular value below this counts as 0.
_ALIASED = 1e-9


def hypotheses(columns: FormulaColumns, kind: int, dropped: Mask) -> Iterator[Floats]:
    """Yield each term's contrast matrix. Those of type 2 are always estimable."""
    for term in columns.fixed:
        if kind == 2:
            yield _after_others(columns, term, not dropped.any()) * ~dropped
        else:
            yield np.vstack([_at_average(columns, part) for part in term.parts])


def _numeric(columns: FormulaColumns, variables: tuple[int, ...]) -> set[int]:
    return {k for k in variables if not columns.variables[k].is_factor}


def _after_others(columns: FormulaColumns, term: Term, full_rank: bool) -> Floats:
    widths = [other.width(columns.variables) for other in columns.fixed]
    own, larger = np.zeros((2, sum(widths)), dtype=bool)
    for other, ends in zip(
        columns.fixed, pairwise(accumulate(widths, initial=0)), strict=True
    ):
        same = _numeric(columns, other.variables) == _numeric(columns, term.variables)
        own[slice(*ends)] = other is term
        larger[slice(*ends)] = same and set(other.variables) > set(term.variables)
    rows = np.eye(len(own))[own]
    if larger.any() or not full_rank:
        (matrix, lengths), others = columns.condensed(), ~(own | larger)
        taken = _basis(matrix[:, others])
        left = matrix - taken @ (taken.T @ matrix)
        rows = _basis(left[:, own]).T @ left * lengths * ~others
    return np.hstack([np.zeros((len(rows), int(columns.intercept))), rows])


def _basis(matrix: Floats) -> Floats:
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > _ALIASED]


def _at_average(columns: FormulaColumns, part: Part) -> Floats:
    """Return the type 3 contrasts of the cell means for one part of a term."""
    variables, tested = columns.variables, {}
    for k, reduced in part:
        tested[k] = variables[k].coding(reduced).T
        if variables[k].is_factor and reduced:
            size = tested[k].shape[1]
            tested[k] = (np.eye(size) - 1 / size)[1:]
    numeric, n_rows = _numeric(columns, tuple(tested)), prod(map(len, tested.values()))
    blocks = []
    for other in [()] * columns.intercept + [p for t in columns.fixed for p in t.parts]:
        codings = {k: variables[k].coding(reduced) for k, reduced in other}
        width = prod(coding.shape[1] for coding in codings.values())
        if _numeric(columns, tuple(codings)) == numeric:
            blocks.append(_block(columns, tested, codings).reshape(n_rows, width))
        else:
            blocks.append(np.zeros((n_rows, width)))
    return np.hstack(blocks)


def _block(
    columns: FormulaColumns, tested: dict[int, Floats], codings: dict[int, Floats]
) -> Floats:
    """Sum a part's columns over the levels of all variables, with the test's weights.

    The result has an axis for each tested variable, then one for each of the part's.
    """
    assert columns.moments is not None
    involved, nests = {*tested, *codings}, {}
    for nest in columns.moments.nests * len(columns.moments.nests):
        if (inner := nest.variables[0]) in involved and inner not in tested:
            involved.update(nest.variables)
            nests[inner] = nest
    # Each factor of the sum, with a name for each of its axes.
    factors: list[tuple[Floats, list[tuple[int, str]]]] = []
    for k in involved:
        size = len(columns.variables[k].full)
        if k in tested:
            factors.append((tested[k], [(k, "row"), (k, "level")]))
        elif k in nests:
            factors.append(
                (nests[k].shares(), [(j, "level") for j in nests[k].variables])
            )
        else:
            factors.append((np.full(size, 1 / size), [(k, "level")]))
        if k in codings:
            factors.append((codings[k], [(k, "level"), (k, "column")]))
    axes = [*((k, "row") for k in tested), *((k, "column") for k in reversed(codings))]
    tied = {k for nest in nests.values() for k in nest.variables}
    block = np.ones([1] * len(axes))
    for group in [tied] * bool(tied) + [{k} for k in involved - tied]:
        numbers = {
            a: n for n, a in enumerate(product(group, ("row", "level", "column")))
        }
        operands = [
            operand
            for array, names in factors
            if names[0][0] in group
            for operand in (array, [numbers[name] for name in names])
        ]
        kept = [axis for axis in axes if axis in numbers]
        piece = np.einsum(*operands, [numbers[a] for a in kept], optimize=True)
        piece = np.where(np.abs(piece) < 1e-12, 0, piece)
        sizes = dict(zip(kept, piece.shape, strict=True))
        block = block * piece.reshape([sizes.get(axis, 1) for axis in axes])
    return block
