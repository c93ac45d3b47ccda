"""The columns of a formula's terms, coded so that together they have full rank."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import TypeAlias

import numpy as np

from skmix._model.formula.variables import Variable
from skmix._utils.typing import Floats

# Variables by their positions, each with whether its contrasts are used.
Part: TypeAlias = tuple[tuple[int, bool], ...]

MAX_CROSSED = 12


@dataclass(frozen=True)
class Term:
    """A product of variables. It has several parts if lower-order terms are absent."""

    variables: tuple[int, ...]
    parts: tuple[Part, ...]

    def name(self, variables: Sequence[Variable]) -> str:
        """Return its name in the formula."""
        return ":".join(variables[k].name for k in self.variables)

    def width(self, variables: Sequence[Variable]) -> int:
        """Count its columns."""
        return sum(
            prod(len(variables[k].column_names(reduced)) for k, reduced in part)
            for part in self.parts
        )

    def column_names(self, variables: Sequence[Variable]) -> list[str]:
        """Name its columns, in which the first variable changes fastest."""
        return [
            ":".join(reversed(names))
            for part in self.parts
            for names in product(*(variables[k].column_names(r) for k, r in part[::-1]))
        ]


def code_terms(
    terms: Sequence[tuple[int, ...]], variables: Sequence[Variable]
) -> tuple[Term, ...]:
    """Choose each term's coding. The intercept is the empty term, and is left out.

    The indicators of a factor span its contrasts and a constant. So a term spans one
    piece for each subset of its factors, and it takes those that no earlier term has.
    """
    taken: set[frozenset[int]] = set()
    coded = []
    for term in terms:
        factors = [k for k in term if variables[k].contrasts is not None]
        if len(factors) > MAX_CROSSED:
            raise ValueError(
                "An interaction has too many categorical variables; the limit is "
                f"{MAX_CROSSED}."
            )
        others = frozenset(term).difference(factors)
        parts: list[dict[int, bool]] = []
        for size in range(len(factors) + 1):
            for subset in combinations(factors, size):
                if (piece := others.union(subset)) not in taken:
                    taken.add(piece)
                    _merge(parts, {k: k in subset for k in term if k in piece})
        coded.append(Term(term, tuple(tuple(part.items()) for part in parts)))
    return tuple(term for term in coded if term.variables)


def _merge(parts: list[dict[int, bool]], part: dict[int, bool]) -> None:
    """Add a part. If another lacks only one factor's contrasts, use its indicators."""
    for other in parts:
        if len(other) == len(part) - 1 and other.items() <= part.items():
            (k,) = part.keys() - other.keys()
            if part[k]:
                parts.remove(other)
                return _merge(parts, part | {k: False})
    return parts.append(part)


def build_matrix(
    terms: Sequence[Term],
    variables: Sequence[Variable],
    values: Mapping[int, np.ndarray],
    n_rows: int,
) -> Floats:
    """Return some terms' columns, (n_rows, width), from their variables' values."""
    blocks = (
        _part_columns(part, variables, values) for term in terms for part in term.parts
    )
    if n_rows == 1:  # for which counting the columns would take longer than a copy
        return np.concatenate([np.zeros((0, 1)), *blocks]).T
    matrix, start = np.empty((sum(term.width(variables) for term in terms), n_rows)), 0
    for block in blocks:
        matrix[start : (start := start + len(block))] = block
    return matrix.T


def _part_columns(
    part: Part, variables: Sequence[Variable], values: Mapping[int, np.ndarray]
) -> Floats:
    (k, reduced), *others = part
    block = variables[k].encode(values[k], reduced)
    for k, reduced in others:
        other = variables[k].encode(values[k], reduced)
        with np.errstate(over="ignore"):
            block = (other[:, None] * block).reshape(-1, block.shape[1])
    return block
