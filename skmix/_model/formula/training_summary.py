"""What ANOVA tables and marginal means need to know of the training rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from skmix._model.formula.expressions import Expression
from skmix._model.formula.source import Source
from skmix._model.formula.terms import Term, build_matrix
from skmix._model.formula.tree import Call, Column, Node, walk
from skmix._model.formula.variables import Variable
from skmix._model.labels import holds_times
from skmix._utils.linalg import centered_root
from skmix._utils.typing import Floats, Ints, Labels

MAX_CELLS = 1_000_000
# These stand for covariates of their own, whatever columns they are computed from.
_BY_GROUP = ("between", "within")
# The rows that are looked at first, to rule out nesting cheaply.
_GLANCE = 200
# The most values that are built at once to average over a nest's cells.
_CHUNK = 10_000_000


@dataclass(frozen=True)
class Nest:
    """A fixed factor whose levels occur only within those of some others."""

    variables: tuple[int, ...]  # the inner factor, then the outer ones
    occupied: Floats  # the weight of each cell's rows, with an axis for each factor

    def shares(self, levels: Sequence[Ints] | None = None) -> Floats:
        """Return weights that are equal within each cell of the outer factors.

        An outer cell without rows weighs all inner levels, so a mean that needs it is
        found not to be estimable.
        """
        counted = (self.occupied > 0) | ~self.occupied.any(axis=0)
        counted = counted if levels is None else counted[np.ix_(*levels)]
        return np.asarray(counted / np.maximum(counted.sum(axis=0), 1))


@dataclass(frozen=True)
class TrainingSummary:
    """A summary of the training rows."""

    # For each input of a variable or an offset: its mean, or its levels.
    typical: dict[str, Labels]
    pairs: dict[str, Labels]  # the values of each numeric input that has only two
    nests: tuple[Nest, ...]
    offsets: Floats  # the mean of each
    means: Floats  # of the fixed design's columns, without the intercept
    root: Floats  # R, where RᵀR is their covariance


def build_within_nests(
    terms: Sequence[Term],
    variables: Sequence[Variable],
    values: Mapping[int, np.ndarray],
    n_rows: int,
    nests: Sequence[Nest],
) -> Floats:
    """Build columns in which an unknown level averages the cells that fit its row."""
    if not nests:
        return build_matrix(terms, variables, values, n_rows)
    *rest, nest = sorted(nests, key=lambda each: len(each.variables))
    matrix = build_within_nests(terms, variables, values, n_rows, rest)
    codes = np.array([variables[k].codes(values[k]) for k in nest.variables])
    unknown, cells = np.flatnonzero(codes.min(axis=0) < 0), np.argwhere(nest.occupied).T
    step = 1 + _CHUNK // (cells.size + cells.shape[1] * matrix.shape[1])
    for start in range(0, len(unknown), step):
        given = codes[:, rows := unknown[start : start + step], None]
        row, cell = np.nonzero(((given < 0) | (given == cells[:, None])).all(axis=0))
        if len(row):
            copies = {k: each[..., rows[row]] for k, each in values.items()}
            for k, levels in zip(nest.variables, cells[:, cell], strict=True):
                copies[k] = copies[k] if variables[k].logical else levels
            built = build_within_nests(terms, variables, copies, len(row), rest)
            weights = nest.occupied[tuple(cells[:, cell])][:, None]
            found, firsts = np.unique(row, return_index=True)
            sums = np.add.reduceat(weights * built, firsts)
            matrix[rows[found]] = sums / np.add.reduceat(weights, firsts)
    return matrix


def inputs(expression: Expression) -> dict[str, Node]:
    """Return the columns of an expression, or the calls that stand in their place."""
    return {
        node.name if isinstance(node, Column) else node.text: node
        for node in walk(expression.tree, stop_at=_BY_GROUP)
        if isinstance(node, Column)
        or (isinstance(node, Call) and node.function in _BY_GROUP)
    }


def summarise_training(
    variables: Sequence[Variable],
    fixed: Sequence[Term],
    offsets: Sequence[Expression],
    values: Mapping[int, np.ndarray],
    source: Source,
    features: Floats,
) -> TrainingSummary:
    """Summarise the training rows, given each variable's values there."""
    shares = source.weights / source.weights.sum()
    in_fixed = {k for term in fixed for k in term.variables}
    fixed_inputs = {n for k in in_fixed for n in inputs(variables[k].expression)}
    typical: dict[str, Labels] = {}
    pairs: dict[str, Labels] = {}
    for k, variable in enumerate(variables):
        if variable.levels is None or len(names := variable.expression.columns) != 1:
            continue
        if variable.expression.code is None:
            typical[names[0]] = variable.levels
        # A number is a factor if its values are a variable's levels, as in C(dose).
        elif k in in_fixed or names[0] not in fixed_inputs:
            levels = _as_levels(variable, values[k], source)
            typical = ({} if levels is None else {names[0]: levels}) | typical
    for expression in [*(v.expression for v in variables), *offsets]:
        for name, node in inputs(expression).items():
            if name in typical:
                continue
            if isinstance(node, Call):
                typical[name] = expression.part(node).numbers(source) @ shares
                continue
            typical[name], pair = _typical(source.without(source.lacking(name)), name)
            pairs |= {} if pair is None else {name: pair}
    with np.errstate(over="ignore", invalid="ignore"):
        means, root = centered_root(features, shares)
    codes = {
        k: variables[k].codes(values[k]) for k in in_fixed if variables[k].is_factor
    }
    return TrainingSummary(
        typical=dict(sorted(typical.items())),
        pairs=pairs,
        nests=tuple(_find_nests(variables, fixed, codes, shares)),
        offsets=np.array([shares @ each.numbers(source)[0] for each in offsets]),
        means=means,
        root=root,
    )


def _as_levels(variable: Variable, codes: Ints, source: Source) -> Labels | None:
    """Return a column's value for each of a variable's levels, if each has just one."""
    (name,) = variable.expression.columns
    if source.lacking(name).any() or name not in inputs(variable.expression):
        return None
    try:
        labels, own = source.groups(name)
    except ValueError:  # infinite values
        return None
    if len(labels) != len(variable.labels):
        return None
    order = np.empty(len(labels), dtype=np.intp)
    order[own] = codes
    return labels[np.argsort(order)]


def _typical(source: Source, name: str) -> tuple[Labels, Labels | None]:
    """Return a column's levels, mean or middle date, and its values if it has two."""
    if not source.n_rows:
        return np.array([np.nan]), None
    if source.is_categorical(name):
        return source.levels(name).labels, None
    if source.is_logical(name):
        return source.groups(name).labels, None
    shares = source.weights / source.weights.sum()
    if holds_times(np.asarray(source.column(name)[:1])):
        labels, codes = source.groups(name)
        middle = np.searchsorted(np.cumsum(np.bincount(codes, shares)), 0.5)
        return labels[[middle]], None
    x = source.filled(name)
    ends = np.array([x.min(), x.max()])
    two = ends[0] < ends[1] and np.all((x == ends[0]) | (x == ends[1]))
    return np.array([shares @ x]), ends if two else None


def _find_nests(
    variables: Sequence[Variable],
    fixed: Sequence[Term],
    codes: dict[int, Ints],
    shares: Floats,
) -> Iterator[Nest]:
    """Find the factors whose levels lie within those of others, by design.

    One is nested in another if each of its levels occurs with one level of the other,
    or if the formula has it only in the other's terms, as in a/b.
    """
    sizes = {k: len(variables[k].labels) for k in sorted(codes)}
    terms = {k: {n for n, t in enumerate(fixed) if k in t.variables} for k in sizes}
    for inner in sizes:
        outer = [
            k
            for k in sizes
            if terms[inner] < terms[k]
            or (sizes[inner] > sizes[k] and _determines(codes[inner], codes[k]))
        ]
        members = (inner, *outer)
        shape = [sizes[k] for k in members]
        if outer and prod(shape) <= MAX_CELLS:
            cells = np.ravel_multi_index([codes[k] for k in members], shape)
            yield Nest(members, np.bincount(cells, shares, prod(shape)).reshape(shape))


def _determines(inner: Ints, outer: Ints) -> bool:
    for rows in (slice(_GLANCE), slice(None)):
        table = np.empty(inner[rows].max() + 1, dtype=np.intp)
        table[inner[rows]] = outer[rows]
        if not np.array_equal(table[inner[rows]], outer[rows]):
            return False
    return True
