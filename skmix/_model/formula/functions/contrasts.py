"""Codings: the columns that stand for a factor's levels beside an intercept.

Each function here returns a `Coding`. R gives it the number of levels, as in
contr.sum(4), and patsy's spelling does not; both are read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from skmix._model.formula.values import (
    Count,
    Flag,
    Items,
    Points,
    WrongKindError,
    as_labels,
    find_levels,
    read_numbers,
    read_points,
)
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Labels

Columns = tuple[Floats, list[str]]  # (n_levels, n_columns), and a key for each column


@dataclass(frozen=True)
class Coding:
    """A rule that gives a matrix for any levels."""

    rule: Callable[[Labels], Columns]
    n_levels: int | None = None  # if the user has said
    takes_base: bool = False  # as in C(a, contr.treatment, base=2)

    def columns(self, levels: Labels) -> Columns:
        """Return the contrasts. As in R, too few are completed by orthogonal ones."""
        if self.n_levels not in (None, len(levels)):
            raise ValueError(
                f"its contrasts are for {self.n_levels:,} levels, but it has "
                f"{len(levels):,}: {listing(levels)}"
            )
        return self.rule(levels)


def read_coding(value: Any) -> Coding:
    """Read the argument of C(): a coding, a matrix, or a dict of columns."""
    return value if isinstance(value, Coding) else custom(value)


def treatment(n: Any = None, base: Any = None, *, reference: Any = None) -> Coding:
    """Compare each level with one of them, by default the first."""
    return _against_one(n, base if reference is None else reference, default=0)


def patsy_treatment(
    n: Any = None, base: Any = None, *, reference: Any = None
) -> Coding:
    """Compare each level with the one that is named, even by the number of levels."""
    base = base if reference is None else reference
    return _against_one(n, base, default=0, counts=False)


def based(coding: Coding | None, base: int) -> Coding:
    """Compare each level with the one at a position, counted from 1."""
    if coding and not coding.takes_base:
        raise ValueError("base goes only with a plain contr.treatment")
    return Coding(lambda levels: treatment(len(levels), base).columns(levels))


def sas(n: Any = None, base: Any = None) -> Coding:
    """Compare each level with one of them, by default the last."""
    return _against_one(n, base, default=-1)


def sum_to_zero(n: Count | None = None) -> Coding:
    """Compare each level but the last with the mean of all."""

    def rule(levels: Labels) -> Columns:
        matrix = np.eye(len(levels))[:, :-1]
        matrix[-1] = -1
        return matrix, [f"S.{level}" for level in levels[:-1]]

    return Coding(rule, n)


def helmert(
    n: Count | None = None, scale: Flag = False, *, reverse: Flag = True
) -> Coding:
    """Compare each level with the mean of those before it, or of those after it."""
    if n in (0, 1):  # patsy's first argument
        n, reverse = None, bool(n)

    def rule(levels: Labels) -> Columns:
        row, column = np.indices((len(levels), len(levels) - 1))
        matrix = np.where(row == column + 1, row, -1.0 * (row <= column))
        matrix = matrix / (column + 2) if scale else matrix
        named = levels[1:] if reverse else levels[:-1]
        return matrix if reverse else matrix[::-1, ::-1], [f"H.{k}" for k in named]

    return Coding(rule, n)


def differences(n: Count | None = None, *, backward: Flag = True) -> Coding:
    """Compare each level with the one before it, or with the one after it."""
    if n in (0, 1):  # patsy's first argument
        n, backward = None, bool(n)

    def rule(levels: Labels) -> Columns:
        row, column = np.indices((len(levels), len(levels) - 1))
        matrix = (column + 1) / len(levels) - (row <= column)
        named = levels[1:] if backward else levels[:-1]
        return matrix if backward else -matrix, [f"D.{level}" for level in named]

    return Coding(rule, n)


def polynomial(n: Points | None = None, scores: Points | None = None) -> Coding:
    """Split the levels' effects into a linear trend, a quadratic one, and so on."""
    if n is not None and len(n) != 1:  # patsy's first argument
        n, scores = None, n

    def rule(levels: Labels) -> Columns:
        x = np.arange(float(len(levels))) if scores is None else scores
        if not len(np.unique(x)) == len(x) == len(levels):
            raise ValueError(f"it needs {len(levels):,} distinct scores")
        basis = np.full((len(x), len(x)), len(x) ** -0.5)
        for k in range(1, len(x)):
            column = (x - x.mean()) * basis[:, k - 1]
            for _ in range(2):  # once is not enough in floating point
                column -= basis[:, :k] @ (column @ basis[:, :k])
            basis[:, k] = column / np.linalg.norm(column)
        keys = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, len(x)))]
        return basis[:, 1:], keys[: len(x) - 1]

    return Coding(rule, None if n is None else int(min(n[0], 1e9)))


def custom(contrasts: Any, names: Items | None = None) -> Coding:
    """Use a matrix with a row for each level."""
    try:
        if isinstance(contrasts, dict):
            names = names or list(contrasts)
            contrasts = [*zip(*map(read_points, contrasts.values()), strict=True)]
        if not isinstance(contrasts, list | tuple) or not len(contrasts):
            raise WrongKindError
        given = read_numbers(contrasts).astype(np.float64).reshape(len(contrasts), -1)
        if not np.isfinite(given).all():
            raise WrongKindError
    except (WrongKindError, ValueError):
        raise ValueError(
            "contrasts must be a coding such as contr.sum, or numbers with a row for "
            "each level"
        ) from None
    keys = [*map(str, names or range(1, given.shape[1] + 1))]
    if len(keys) != given.shape[1]:
        raise ValueError(f"it has {given.shape[1]} contrasts but {len(keys)} names")

    def rule(levels: Labels) -> Columns:
        spanned = np.column_stack([np.ones(len(levels)), given])
        lengths = np.linalg.norm(spanned, axis=0)
        rest = null_space((spanned / np.where(lengths, lengths, 1)).T)
        more = range(len(keys) + 1, len(keys) + rest.shape[1] + 1)
        return np.hstack([given, rest]), [*keys, *map(str, more)]

    return Coding(rule, len(given))


def _against_one(n: Any, base: Any, *, default: int, counts: bool = True) -> Coding:
    """Read a lone argument as a level, unless it ``counts`` them, as it does in R."""

    def rule(levels: Labels) -> Columns:
        wanted = n if base is None else base
        position = default % len(levels)
        if n is not None and base is not None:
            if n != len(levels) or base not in range(1, len(levels) + 1):
                raise ValueError(f"n must be {len(levels)}, and base from 1 to n")
            position = int(base) - 1
        elif not np.isscalar(wanted) and wanted is not None:
            raise ValueError("the reference must be a single level")
        elif (found := find_levels(as_labels([wanted]), levels)[0]) >= 0:
            position = position if counts and n == len(levels) else found
        elif base is not None or n not in (None, len(levels)):
            raise ValueError(f"the reference {wanted!r} is not among {listing(levels)}")
        others = np.arange(len(levels)) != position
        return np.eye(len(levels))[:, others], [f"T.{k}" for k in levels[others]]

    return Coding(rule, takes_base=n is base is None and not default)
