"""From a frame and a formula to a `Design`, for a fit or for a fitted model."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmix._model import vectors
from skmix._model.design import Design, RandomTerm
from skmix._model.formula.columns import FormulaColumns, Grouping
from skmix._model.formula.composing import CompositeOutline, Extensions
from skmix._model.formula.expressions import Expression
from skmix._model.formula.learning import Outline
from skmix._model.formula.rows import choose_rows
from skmix._model.formula.source import Source, holds_levels
from skmix._model.formula.terms import Term
from skmix._model.formula.training_summary import build_within_nests, summarise_training
from skmix._model.formula.values import Categorical, as_labels
from skmix._model.frame import Frame
from skmix._model.labels import Groups, Unlabelled, combine
from skmix._model.levels import declared_order, learn_levels, rank
from skmix._model.reading import NO_RESPONSE, Input
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Labels
from skmix.families import Family
from skmix.families._distribution import Distribution
from skmix.families._ordinal import Ordinal


@dataclass(frozen=True)
class Leniency:
    """What to do with rows that would otherwise be an error."""

    drop_missing: bool = False
    average_unknown: bool = False


STRICT, NONE = Leniency(), Extensions()


def read_training_design(
    frame: Frame,
    given: Input,
    formula: str,
    family: Family,
    *,
    binary: bool,
    leniency: Leniency = STRICT,
    extensions: Extensions = NONE,
) -> Design:
    """Learn a formula from the rows that are used, and read them."""
    main = Outline.of(formula, Source(frame))
    outline = CompositeOutline.of(main, extensions, Source(frame))
    source, n_dropped = choose_rows(
        frame,
        given,
        outline.right_side if extensions else main.right_side,
        response=main.response,
        trials=main.trials,
        drop=leniency.drop_missing,
        learning=True,
    )
    # The response comes first, since its classes decide how many predictors there are.
    left = main.without_terms(source, frame.named)
    _check_specials(left, family, binary=binary)
    if extensions and main.precision:
        raise ValueError(
            "precision() is for a model with one predictor. With several, write "
            "dispersion='~ 1 + offset(-log(w))' for the precisions w."
        )
    y = _Reader(source, left, values={}).response(given.y, frame.n_rows, binary=binary)
    classes = levels = None
    if isinstance(family, Ordinal):
        order = _order(given, left, source)
        levels, family = learn_levels(y, source.weights, order, family.link)
        classes = np.sort(levels)
    elif binary:
        _require_sorted_classes(main.response, source)
        classes = vectors.find_classes(y, many=True)
    if many := levels is None and classes is not None and len(classes) > 2:
        assert classes is not None
        outline = outline.for_classes(classes, family)
    columns, values = (outline if extensions or many else main).learn(
        source, frame.named
    )
    columns = replace(columns, classes=classes, levels=levels)
    design = _Reader(source, columns, values=values).design(family, y)
    moments = summarise_training(
        columns.variables,
        columns.fixed,
        columns.offsets,
        values,
        source,
        design.features,
    )
    return replace(
        design, columns=replace(columns, moments=moments, n_dropped=n_dropped)
    )


def read_design(
    frame: Frame,
    given: Input,
    columns: FormulaColumns,
    family: Family,
    leniency: Leniency = STRICT,
    *,
    effects: bool = True,
    noise: bool = True,
    spread: bool = True,
) -> Design:
    """Read some rows, and delete those that are not used.

    The flags say what the caller needs. ``effects``: each factor's labels and random
    slopes. ``spread``: the random slopes, for the variance that they add. ``noise``:
    the trials and precisions.
    """
    factors, observed = (
        _read_factors(given.factors, columns),
        given.y is not NO_RESPONSE,
    )
    seen = [g for g in columns.groupings if effects and g.name in factors]
    needed = _predictors(columns, columns.groupings if spread else seen)
    needed += [label for g in seen for label in g.labels] * observed
    needed += filter(None, [columns.trials, columns.precision] * noise)
    counted = noise and columns.counts_successes
    source, _ = choose_rows(
        frame,
        given,
        needed,
        response=columns.response if observed or counted else None,
        trials=columns.trials if observed or noise else None,
        drop=leniency.drop_missing,
        learning=False,
    )
    reader, y = _Reader(source, columns, leniency.average_unknown), None
    if observed:
        y = reader.response(given.y, frame.n_rows, binary=columns.classes is not None)
    unseen = [g.name for g in columns.groupings if not any(g is each for each in seen)]
    design = reader.design(family, y, unseen=unseen, noise=noise, spread=spread)
    if source.n_rows == frame.n_rows:
        return design
    kept = np.zeros(frame.n_rows, dtype=bool)
    kept[source.rows] = True
    return replace(design, kept=kept)


def read_response(
    frame: Frame, given: Input, columns: FormulaColumns, leniency: Leniency
) -> tuple[Labels, Source]:
    """Return what predictions aim at, and the rows that can be scored."""
    source, _ = choose_rows(
        frame,
        given,
        _predictors(columns, columns.groupings),
        response=columns.response,
        trials=columns.trials,
        drop=leniency.drop_missing,
        learning=False,
    )
    reader = _Reader(source, columns)
    values = reader.response(given.y, frame.n_rows, binary=columns.classes is not None)
    return values if values.ndim == 1 else values[0] / reader.totals(values), source


def _predictors(
    columns: FormulaColumns, groupings: Collection[Grouping]
) -> list[Expression]:
    """Return what the fixed part reads, and the slopes of some factors."""
    terms = [*columns.fixed, *(term for g in groupings for term in g.slopes)]
    used = sorted({k for term in terms for k in term.variables})
    return [*(columns.variables[k].expression for k in used), *columns.offsets]


class _Reader:
    """Evaluates a formula on some rows. Given the training ``values``, it learns."""

    def __init__(
        self,
        source: Source,
        columns: FormulaColumns,
        average_unknown: bool = False,
        *,
        values: dict[int, np.ndarray] | None = None,
    ) -> None:
        self._source, self._columns = source, columns
        self._average_unknown = average_unknown
        self._values, self._learning = values or {}, values is not None

    def design(
        self,
        family: Family,
        y: Labels | None,
        *,
        unseen: Collection[str] = (),
        noise: bool = True,
        spread: bool = True,
    ) -> Design:
        columns, n, weights = self._columns, self._source.n_rows, self._source.weights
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
            trials = self.totals(
                columns.response.numbers(self._source, learning=self._learning)
            )
        elif noise and columns.trials:
            trials = self.totals(self._vector(columns.trials)[None])
        if noise and columns.precision:
            precisions = self._vector(columns.precision)
            self._require(precisions > 0, precisions, "precision() must be positive")
            variances = 1 / precisions
        if y is None:
            y = np.zeros(n)
        elif isinstance(family, Ordinal) and columns.levels is not None:
            y = rank(y, columns.levels, family)
        else:
            if columns.classes is not None:
                y = vectors.encode_classes(y, columns.classes, weights)
            elif noise or not columns.trials:
                _check_response(family, y, trials, zeros=bool(columns.place("zero")))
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

        def agrees(side: Labels) -> Any:
            a, b = (
                v[0] / self.totals(v) if v.ndim > min(side.ndim, given.ndim) else v
                for v in (side, given)
            )
            return np.atleast_2d(a == b if binary else _close(a, b)).all(axis=0)

        if not (same := agrees(own)).all():  # y may come from a float32's own bits
            stored = _Reader(source.as_stored(), self._columns)
            same |= agrees(stored._left_side(left, binary))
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
            halves = np.asarray(y).T
            return np.array(
                [vectors.read_numbers(v, n_rows, rows=rows) for v in halves]
            )
        read = vectors.read_target if binary else vectors.read_numbers
        return read(y, n_rows, rows=rows)

    def _left_side(self, left: Expression, binary: bool) -> Labels:
        source = self._source
        if binary:
            labels, codes = left.groups(source, learning=self._learning)
            return labels[codes]
        if left.code is None and source.is_categorical(left.name):
            if holds_levels(source.groups(left.name).labels, left.name):
                raise ValueError(
                    f"The response '{left.name}' is not numeric. For two classes, use "
                    "MixedEffectsClassifier."
                )
            labels, codes = source.groups(left.name)
            return labels.astype(np.float64)[codes]
        if self._columns.counts_successes:
            counts = left.numbers(source, learning=self._learning)
            if len(counts) != 2:
                raise left.failure(
                    "it needs two columns: the successes and the failures"
                )
            return counts
        return self._vector(left)

    def _vector(self, expression: Expression) -> Floats:
        values = expression.numbers(self._source, learning=self._learning)
        if len(values) != 1:
            raise expression.failure(
                f"it gives {len(values)} columns, but one is needed"
            )
        return values[0]

    def _matrix(self, terms: tuple[Term, ...]) -> Floats:
        variables = self._columns.variables
        for k in (k for term in terms for k in term.variables if k not in self._values):
            self._values[k] = variables[k].read(
                self._source, average_unknown=self._average_unknown
            )
        moments, n_rows = self._columns.moments, self._source.n_rows
        nests = moments.nests if moments and self._average_unknown and terms else ()
        matrix = build_within_nests(terms, variables, self._values, n_rows, nests)
        if any(len(term.variables) > 1 for term in terms):
            self._source.finite(matrix.T, "A product in the formula")
        return matrix

    def _term(self, grouping: Grouping, *, seen: bool, spread: bool) -> RandomTerm:
        n, width = self._source.n_rows, sum(grouping.blocks) - grouping.intercept
        labels = codes = np.arange(n * (not seen))
        if seen:
            labels, codes = self._groups(grouping)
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
            structures=grouping.structures,
        )

    def _groups(self, grouping: Grouping) -> Groups:
        """Return a factor's groups, with a new one for each unlabelled row."""
        source = self._source
        lacking = np.zeros(source.n_rows, dtype=bool)
        for label in grouping.labels if source.allows_unlabelled else ():
            lacking |= label.lacking(source, learning=False)
        labels, codes = as_labels([]), np.zeros(0, dtype=np.intp)
        if not lacking.all():
            known = source.without(lacking)
            parts = [e.groups(known, learning=self._learning) for e in grouping.labels]
            labels, codes = combine(parts) if len(parts) > 1 else parts[0]
        if not lacking.any():
            return Groups(labels, codes)
        positions = len(labels) + np.cumsum(lacking) - 1
        positions[~lacking] = codes
        new = (Unlabelled() for _ in range(lacking.sum()))
        return Groups(as_labels([*labels, *new]), positions)

    def _require(self, valid: np.ndarray, values: Floats, rule: str) -> None:
        if not valid.all():
            raise ValueError(
                f"{rule}, but row {self._source.row(int(valid.argmin()))} has "
                f"{values[valid.argmin()]:g}. Drop or correct such rows."
            )


def _check_response(
    family: Family, y: Floats, trials: Floats | None, *, zeros: bool
) -> None:
    """Refuse what the family cannot have. Extra zeros are checked as a typical y."""
    distribution = Distribution.of(family)
    if zeros and not distribution.is_proportion:
        if not y.any():
            return
        y = np.where(y == 0, np.quantile(y[y != 0], 0.5, method="lower"), y)
    distribution.check(y, trials)


def _order(given: Input, columns: FormulaColumns, source: Source) -> Any:
    """Return the order of an ordinal response's levels, if anything declares it."""
    left = columns.response
    if given.levels is not None:
        return given.levels
    if left is None or not set(left.columns) <= set(source.names):
        return declared_order(given.y)
    if left.code is None:
        own = declared_order(source.column(left.name))
        return declared_order(given.y) if own is None else own
    value = left.evaluate(source)
    arranged = left.calls("ordered", "cut") or re.search("levels|ordered", left.code)
    return value.labels if arranged and isinstance(value, Categorical) else None


def _require_sorted_classes(left: Expression | None, source: Source) -> None:
    if not (left and set(left.columns) <= set(source.names)):
        return
    if left.calls("factor", "C", "ordered"):
        value = left.evaluate(source)
        if value.present().labels[0] != left.as_groups(value).labels[0]:
            raise _fixed_event(left)


def _fixed_event(left: Expression) -> ValueError:
    return left.failure(
        "a classifier's classes are sorted, and the second is the event. To choose the "
        f"event, compare with it, as in I({next(iter(left.columns), 'y')} == 'yes')"
    )


def _close(first: Floats, second: Floats) -> np.ndarray:
    """Compare to the precision of float32."""
    return np.isclose(first, second, rtol=3e-7, atol=1e-12 * np.abs(second).max())


def _check_specials(columns: FormulaColumns, family: Family, *, binary: bool) -> None:
    if binary and columns.response and columns.response.calls("relevel"):
        raise _fixed_event(columns.response)
    if isinstance(family, Ordinal) and not columns.intercept:
        raise ValueError(
            "The thresholds of an ordinal model take the place of its intercept, which "
            "therefore cannot be removed. Leave out '0 +' or '- 1'."
        )
    if columns.counts_successes and columns.trials:
        raise ValueError("cbind() already gives the trials. Leave out trials().")
    counted = "cbind" if columns.counts_successes else "trials" * bool(columns.trials)
    if counted and (binary or not Distribution.of(family).takes_trials):
        raise ValueError(
            f"{counted}() needs MixedEffectsRegressor with family='binomial'. For an "
            "exposure, use offset(log(t))."
        )
    if columns.precision and not Distribution.of(family).is_normal:
        raise ValueError(
            "precision() is for family='gaussian' with the identity link, not for "
            f"{family}. For frequencies, use sample_weight; for binomial totals, "
            "trials()."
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
