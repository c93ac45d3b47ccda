"""The columns of a formula's terms, coded so that together they have full rank."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np

from skmix._model.formula.variables import Variable
from skmix._utils.typing import Floats

# Variables by their positions, each with whether its contrasts are used.
Part: TypeAlias = tuple[tuple[int, bool], ...]

MAX_CROSSED = 8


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
    """Choose each term's coding. The intercept is the empty term, and is left out."""
    spanning = {k for term in terms for k in term if variables[k].contrasts is not None}
    if any(len(spanning.intersection(term)) > MAX_CROSSED for term in terms):
        raise ValueError(
            "An interaction has too many categorical variables; the limit is "
            f"{MAX_CROSSED}."
        )
    # A term's coding depends only on the terms with the same numeric variables.
    numeric = {frozenset(t) - spanning for t in terms if spanning.intersection(t)}
    asked = tuple(term for term in terms if frozenset(term) - spanning in numeric)
    found = _ask_formulaic(asked, frozenset(spanning)) if asked else {}
    return tuple(
        Term(term, found.get(term, (tuple((k, False) for k in term),)))
        for term in terms
        if term
    )


def build_matrix(
    terms: Sequence[Term],
    variables: Sequence[Variable],
    values: Mapping[int, np.ndarray],
    n_rows: int,
) -> Floats:
    """Return some terms' columns, (n_rows, width), from their variables' values."""
    matrix, start = np.empty((sum(term.width(variables) for term in terms), n_rows)), 0
    for part in (part for term in terms for part in term.parts):
        block, *others = (
            variables[k].encode(values[k], reduced) for k, reduced in part
        )
        for other in others:
            with np.errstate(over="ignore"):
                block = (other[:, None] * block).reshape(-1, n_rows)
        matrix[start : (start := start + len(block))] = block
    return matrix.T


@lru_cache(maxsize=64)
def _ask_formulaic(
    terms: tuple[tuple[int, ...], ...], spanning: frozenset[int]
) -> dict[tuple[int, ...], tuple[Part, ...]]:
    """Have formulaic code stand-ins for the terms, so that it sees no user's name."""
    import pandas as pd
    from formulaic import Formula

    levels = pd.Categorical(["a", "b"])
    used = {k for term in terms for k in term}
    frame = pd.DataFrame(
        {f"v{k}": levels if k in spanning else [1.0, 2.0] for k in used}
    )
    texts = [":".join(f"v{k}" for k in term) or "1" for term in terms]
    formula = Formula(texts, _ordering="none")
    structure = formula.get_model_matrix(frame, output="numpy").model_spec.structure
    found = {}
    for term, coded in zip(terms, structure, strict=True):
        columns = (re.findall(r"v(\d+)(\[T\.)?", name) for name in coded.columns)
        parts = (
            tuple((int(k), bool(mark)) for k, mark in column) for column in columns
        )
        found[term] = tuple(dict.fromkeys(parts))
    return found
