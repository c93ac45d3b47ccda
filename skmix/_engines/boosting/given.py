"""A user's regressor as the learner, refitted to the working response F + g / h."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from skmix._engines.boosting.engine import Booster
from skmix._model.features import Features, Table
from skmix._model.formula.source import Source
from skmix._utils.typing import Floats

# The most refits, for a normal response and for others, whose working response moves.
_ROUNDS = {True: 2, False: 5}
# A row's h is raised to this share of the average, lest g / h be an outlier.
_LEAST_CURVATURE = 0.25
# A further refit must gain this much in log-likelihood.
_PROGRESS = 1.0


@dataclass(frozen=True)
class Clones:
    """A fitted copy of the regressor for each fold."""

    estimators: list[Any]
    encoded: bool  # whether they take numbers alone, with text as indicator columns

    def predict(self, features: Features, source: Source, table: Table) -> Floats:
        """Return each fold's values, (K, n_rows)."""
        X = _inputs(features, source, table, self.encoded)
        values = np.array(
            [np.ravel(e.predict(X)) for e in self.estimators], dtype=float
        )
        return source.finite(values, "The estimator's prediction")


def fit_clones(estimator: Any, booster: Booster, source: Source, seed: int) -> Clones:
    """Add a regressor's predictions to a fit that has the effects alone."""
    design, key, estimator = (
        booster.design,
        _weight_argument(estimator),
        clone(estimator),
    )
    if key is None and np.ptp(design.weights) > 0:
        raise ValueError(
            f"{type(estimator).__name__} takes no sample_weight. Choose an estimator "
            "that does, or repeat the rows in place of weighting them."
        )
    for name, value in estimator.get_params().items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            estimator.set_params(**{name: seed})
    best: list[Any] = []
    each = np.zeros(booster.each.shape)
    for _ in range(_ROUNDS[design.distribution.is_normal]):
        g, h = booster.derivatives()
        mean = h.sum() / design.total_weight
        h = (
            np.maximum(h, _LEAST_CURVATURE * mean * design.weights)
            if key
            else mean * design.weights
        )
        # The target keeps its level, since some regressors need it to be positive.
        target = booster.fitted.fixed.coefficients[0] + booster.held_out + g / h
        weights = {key: h / mean} if key and not np.allclose(h, mean) else {}
        fit = partial(_fit_folds, estimator, booster, source, target, weights)
        try:
            clones = fit(encoded=bool(best) and best[1].encoded)
        except (ValueError, TypeError):
            if best or not booster.features.is_text.any():
                raise
            clones = fit(encoded=True)  # most regressors refuse text
        each = clones.predict(booster.features, source, booster.table)
        booster.restart(each, "estimator")
        if best and booster.fitted.log_likelihood < best[0] + _PROGRESS:
            booster.restart(best[2], "estimator")
            break
        best = [booster.fitted.log_likelihood, clones, each]
    return best[1]  # type: ignore[no-any-return]


def _fit_folds(
    estimator: Any,
    booster: Booster,
    source: Source,
    target: Floats,
    weights: dict[str, Floats],
    *,
    encoded: bool,
) -> Clones:
    def fit(fold: int) -> Any:
        rows = np.flatnonzero(booster.folds.of_row != fold)
        X = _inputs(
            booster.features, source.subset(rows), booster.table.take(rows), encoded
        )
        own = {key: values[rows] for key, values in weights.items()}
        with config_context(enable_metadata_routing=False):
            return clone(estimator).fit(X, target[rows], **own)

    return Clones(list(booster.mapper(fit, range(booster.folds.count))), encoded)


def _inputs(features: Features, source: Source, table: Table, encoded: bool) -> Any:
    """Return the features as the user gave them, or else as a matrix of numbers."""
    if not encoded:
        return source.native(features.names)
    columns = [
        table.bins[k, :, None] == np.arange(len(features.marks[k]))
        if features.is_text[k]
        else features.numbers(source, k)
        for k in range(len(features.names))
    ]
    return np.column_stack(columns).astype(float)


def _weight_argument(estimator: Any) -> str | None:
    """Return the name under which its fit takes weights, if it does."""
    if steps := getattr(estimator, "steps", None):
        inner = _weight_argument(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    # A search or a transform of the target passes its keywords on.
    inner = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    passes = any(
        has_fit_parameter(estimator, name) for name in ("params", "fit_params")
    )
    return _weight_argument(inner) if passes and inner is not None else None
