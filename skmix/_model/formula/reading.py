"""From a frame and a formula to a `Design`, for a fit or for a fitted model."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from skmix._model import vectors
from skmix._model.design import Design, RandomTerm
from skmix._model.formula.columns import FormulaColumns, Grouping
from skmix._model.formula.learning import find_moments, learn_formula
from skmix._model.formula.source import Source, holds_levels
from skmix._model.formula.terms import Term, build_matrix
from skmix._model.formula.variables import Expression
from skmix._model.frame import Frame
from skmix._model.labels import combine
from skmix._model.reading import NO_RESPONSE, Input
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Labels
from skmix.families import Family


def read_training_design(
    frame: Frame, given: Input, formula: str, family: Family, *, binary: bool
) -> Design:
    """Learn a formula from the rows of positive weight, and read them."""
    source, weights = _open(frame, given)
    columns, values = learn_formula(formula, source, weights, frame.named)
    _check_specials(columns, family, binary=binary)
    reader = _Reader(source, columns, values, weights)
    y = reader.response(given.y, frame.n_rows, binary=binary)
    if binary:
        columns = replace(columns, classes=vectors.find_two_classes(y))
    design = reader.design(family, y, weights, columns.classes)
    moments = find_moments(columns, source, design.features, weights)
    return replace(design, columns=replace(columns, moments=moments))


def read_design(
    frame: Frame,
    given: Input,
    columns: FormulaColumns,
    family: Family,
    *,
    effects: bool = True,
    noise: bool = True,
    spread: bool = True,
) -> Design:
    """Read some rows, and delete those of weight 0.

    The flags say what the caller needs. ``effects``: each factor's labels and random
    slopes. ``spread``: the random slopes, for the variance that they add. ``noise``:
    the trials and precisions.
    """
    source, weights = _open(frame, given)
    reader, y = _Reader(source, columns, {}), None
    if given.y is not NO_RESPONSE:
        y = reader.response(given.y, frame.n_rows, binary=columns.classes is not None)
    factors = _read_factors(given.factors, columns)
    return reader.design(
        family,
        y,
        weights,
        columns.classes,
        unseen=[
            g.name for g in columns.groupings if not (effects and g.name in factors)
        ],
        noise=noise,
        spread=spread,
    )


def read_response(frame: Frame, y: Any, columns: FormulaColumns) -> Labels:
    """Return the labels, the numbers or the proportions that predictions aim at."""
    reader = _Reader(Source(frame), columns, {})
    values = reader.response(y, frame.n_rows, binary=columns.classes is not None)
    return values if values.ndim == 1 else values[0] / reader.totals(values)


class _Reader:
    """Evaluates a formula on some rows. With ``weights``, its transforms learn."""

    def __init__(
        self,
        source: Source,
        columns: FormulaColumns,
        values: dict[int, np.ndarray],
        weights: Floats | None = None,
    ) -> None:
        self._source, self._columns = source, columns
        self._values, self._weights = values, weights

    def design(
        self,
        family: Family,
        y: Labels | None,
        weights: Floats,
        classes: Labels | None,
        *,
        unseen: Collection[str] = (),
        noise: bool = True,
        spread: bool = True,
    ) -> Design:
        columns, n = self._columns, self._source.n_rows
        features = self._matrix(columns.fixed)
        terms = tuple(
            self._term(grouping, seen=grouping.name not in unseen, spread=spread)
            for grouping in columns.groupings
        )
        offset = sum(map(self._vector, columns.offsets), np.zeros(n))
        trials = variances = None
        if y is not None and y.ndim == 2:
            y = y[0] / (trials := self.totals(y))
        elif noise and columns.response and columns.counts_successes:
            trials = self.totals(columns.response.numbers(self._source, self._weights))
        elif noise and columns.trials:
            trials = self.totals(self._vector(columns.trials)[None])
        if noise and columns.precision:
            precisions = self._vector(columns.precision)
            self._require(precisions > 0, precisions, "precision() must be positive")
            variances = 1 / precisions
        if y is None:
            y = np.zeros(n)
        else:
            y = y if classes is None else vectors.encode_binary(y, classes, weights)
            if noise or not columns.trials:
                family._check(y, trials)
        return Design(
            columns, family, y, features, terms, offset, weights, trials, variances
        )

    def response(self, y: Any, n_rows: int, *, binary: bool) -> Labels:
        """Return the left side or y: one value a row, or (2, n_rows) from cbind."""
        left, source = self._columns.response, self._source
        absent = (
            [name for name in left.columns if name not in source.names] if left else []
        )
        if y is None and absent:
            raise ValueError(
                "skmix requires y to be passed, but the target y is None. The "
                f"formula's left side uses '{absent[0]}', but {source.lacks(absent[0])}"
            )
        if left is None or absent:
            return self._given(y, n_rows, binary)
        own = self._left_side(left, binary)
        if y is None:
            return own
        given = self._given(y, n_rows, binary)
        first, second = (
            v[0] / self.totals(v) if v.ndim > min(own.ndim, given.ndim) else v
            for v in (own, given)
        )
        same = np.atleast_2d(first == second if binary else _close(first, second)).all(
            0
        )
        if not same.all():
            raise ValueError(
                f"y differs from the formula's left side, {left.name}, in "
                f"{np.count_nonzero(~same):,} rows, first in row "
                f"{source.row(int(same.argmin()))}. y must equal the left side after "
                "any transform. Leave out either y or the left side."
            )
        return own

    def totals(self, counts: Floats) -> Floats:
        """Return the trials, given as such or as successes and failures."""
        least = counts.min(axis=0)
        self._require(least >= 0, least, "Counts of trials cannot be negative")
        trials = counts.sum(axis=0)
        whole = (trials >= 1) & (trials == np.rint(trials))
        self._require(whole, trials, "The trials must be whole numbers of at least 1")
        return trials

    def _given(self, y: Any, n_rows: int, binary: bool) -> Labels:
        rows = self._source.rows
        if self._columns.counts_successes and np.shape(y)[1:] == (2,):
            return np.array(
                [vectors.read_numbers(v, n_rows)[rows] for v in np.asarray(y).T]
            )
        return (vectors.read_target if binary else vectors.read_numbers)(y, n_rows)[
            rows
        ]

    def _left_side(self, left: Expression, binary: bool) -> Labels:
        source = self._source
        if binary:
            labels, codes = left.groups(source, self._weights)
            return labels[codes]
        if not left.is_code and source.is_categorical(left.name):
            if holds_levels(source.groups(left.name).labels, left.name):
                raise ValueError(
                    f"The response '{left.name}' is not numeric. For two classes, use "
                    "MixedEffectsClassifier."
                )
            labels, codes = source.groups(left.name)
            return labels.astype(np.float64)[codes]
        if self._columns.counts_successes:
            return left.numbers(source, self._weights)
        return self._vector(left)

    def _vector(self, expression: Expression) -> Floats:
        values = expression.numbers(self._source, self._weights)
        if len(values) != 1:
            raise expression.failure(
                f"it gives {len(values)} columns, but one is needed"
            )
        return values[0]

    def _matrix(self, terms: tuple[Term, ...]) -> Floats:
        variables = self._columns.variables
        for k in (k for term in terms for k in term.variables if k not in self._values):
            self._values[k] = variables[k].read(self._source)
        matrix = build_matrix(terms, variables, self._values, self._source.n_rows)
        if any(len(term.variables) > 1 for term in terms):
            self._source.finite(matrix.T, "A product in the formula")
        return matrix

    def _term(self, grouping: Grouping, *, seen: bool, spread: bool) -> RandomTerm:
        n, width = self._source.n_rows, sum(grouping.blocks) - grouping.intercept
        labels = codes = np.arange(n * (not seen))
        if seen:
            parts = [e.groups(self._source, self._weights) for e in grouping.labels]
            labels, codes = combine(parts) if len(parts) > 1 else parts[0]
        slopes = (
            self._matrix(grouping.slopes) if seen or spread else np.zeros((n, width))
        )
        return RandomTerm(
            grouping.name,
            labels,
            codes,
            seen,
            grouping.intercept,
            slopes,
            grouping.blocks,
        )

    def _require(self, valid: np.ndarray, values: Floats, rule: str) -> None:
        if not valid.all():
            raise ValueError(
                f"{rule}, but row {self._source.row(int(valid.argmin()))} has "
                f"{values[valid.argmin()]:g}. Drop or correct such rows."
            )


def _open(frame: Frame, given: Input) -> tuple[Source, Floats]:
    weights = vectors.read_weights(given.sample_weight, frame.n_rows)
    if weights.all():
        return Source(frame), weights
    return Source(frame, np.flatnonzero(weights)), weights[weights > 0]


def _close(first: Floats, second: Floats) -> np.ndarray:
    """Compare to the precision of float32."""
    return np.isclose(first, second, rtol=3e-7, atol=1e-12 * np.abs(second).max())


def _check_specials(columns: FormulaColumns, family: Family, *, binary: bool) -> None:
    if columns.counts_successes and columns.trials:
        raise ValueError("cbind() already gives the trials. Leave out trials().")
    counted = "cbind" if columns.counts_successes else "trials" * bool(columns.trials)
    if counted and (binary or family._support not in ("proportions", None)):
        raise ValueError(
            f"{counted}() needs MixedEffectsRegressor with family='binomial'. For an "
            "exposure, use offset(log(t))."
        )
    if columns.precision and not family._normal:
        raise ValueError(
            f"precision() is for family='gaussian', not for {family}. For frequencies, "
            "use sample_weight; for binomial totals, trials()."
        )


def _read_factors(factors: Any, columns: FormulaColumns) -> list[str]:
    """Check the argument ``factors``."""
    known = [grouping.name for grouping in columns.groupings]
    if factors is None:
        return known
    chosen = (
        list(factors)
        if np.iterable(factors) and not isinstance(factors, str)
        else [factors]
    )
    if unknown := [name for name in chosen if name not in known]:
        raise ValueError(
            f"factors must list grouping factors of the formula, which has "
            f"{listing(known) or 'none'}; got {listing(unknown)}."
        )
    return chosen
