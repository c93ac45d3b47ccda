"""The hypotheses of an analysis of variance, as contrast matrices.

Type 3 tests a term with the other factors' levels weighted equally and the other
numeric variables at 0. Type 2 adjusts it for all terms that do not contain it, using
the cross-products of the training design matrix. Neither depends on how the factors are
coded.
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.terms import Part, Term
from skmix._model.formula.variables import Variable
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


def _coding(variable: Variable, reduced: bool) -> Floats:
    """Return a variable's columns, with a row for each level if it is a factor."""
    return np.array([[0.0], [1.0]]) if variable.logical else variable.coding(reduced)


def _at_average(columns: FormulaColumns, part: Part) -> Floats:
    """Return the type 3 contrasts of the cell means for one part of a term."""
    variables, tested = columns.variables, {}
    for k, reduced in part:
        tested[k] = _coding(variables[k], reduced).T
        if variables[k].logical or (variables[k].is_factor and reduced):
            size = tested[k].shape[1]
            tested[k] = (np.eye(size) - 1 / size)[1:]
    numeric, n_rows = (
        _numeric(columns, tuple(tested)),
        np.prod([*map(len, tested.values())]),
    )
    blocks = []
    for other in [()] * columns.intercept + [p for t in columns.fixed for p in t.parts]:
        codings = {k: _coding(variables[k], reduced) for k, reduced in other}
        width = int(np.prod([coding.shape[1] for coding in codings.values()]))
        if _numeric(columns, tuple(codings)) != numeric:
            blocks.append(np.zeros((n_rows, width)))
            continue
        # An axis for each tested variable, and then one for each of the other part's.
        axes = [
            *((k, "row") for k in tested),
            *((k, "column") for k in reversed(codings)),
        ]
        block = np.ones([1] * len(axes))
        for k in tested.keys() | codings.keys():
            size = len(variables[k].full) + variables[k].logical
            piece = tested.get(k, np.full((1, size), 1 / size)) @ codings.get(
                k, np.ones((size, 1))
            )
            piece[np.abs(piece) < 1e-12] = 0
            sizes = {(k, "row"): len(piece), (k, "column"): piece.shape[1]}
            block = block * piece.reshape([sizes.get(axis, 1) for axis in axes])
        blocks.append(block.reshape(n_rows, width))
    return np.hstack(blocks)
