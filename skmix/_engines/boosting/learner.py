"""The learned F, and the fit that gives it together with its mixed model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmix._engines.boosting.descent import Descent
from skmix._engines.boosting.engine import Booster, Part
from skmix._engines.boosting.given import Clones, fit_clones
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.selection import fit_design
from skmix._engines.stacked import accumulate_at
from skmix._model.design import Design
from skmix._model.features import Features
from skmix._model.fitted import FittedModel
from skmix._model.formula.source import Source
from skmix._utils.typing import Floats

_SCALE_STEP, _LARGEST_SCALE = 1.12, 2.0


@dataclass(frozen=True)
class Learner:
    """The K folds' functions, whose average is F."""

    features: Features
    clones: Clones | None
    parts: tuple[Part, ...]
    n_folds: int
    spread: float  # the variance between the folds, averaged over the training rows
    within: float  # the share of it within groups; the effects hold the rest
    scale: float  # multiplies the sum of the clones and the parts
    n_trees: int  # that were grown for each fold

    def predict(self, source: Source, design: Design) -> tuple[Floats, Floats]:
        """Return F at some rows, and the variance of its error by the jackknife.

        A row's own K values say little, so their variance is averaged with the training
        rows'.
        """
        table, each = (
            self.features.read(source),
            np.zeros((self.n_folds, source.n_rows)),
        )
        if self.clones:
            each += self.clones.predict(self.features, source, table)
        for part in self.parts:
            each += part.predict(table, design)
        spread = self.within * (each.var(axis=0) + self.spread) / 2
        return self.scale * each.mean(axis=0), self.scale**2 * (
            self.n_folds - 1
        ) * spread


def fit_learner(
    design: Design,
    source: Source,
    names: list[str],
    estimator: Any,
    descent: Descent,
    report: Callable[[str, float], None],
) -> tuple[Learner, FittedModel, Floats]:
    """Return F, the mixed model beside its out-of-fold values, and F at these rows."""
    features = Features.learn(source, names)
    booster = Booster(design, features, features.read(source), descent, report)
    clones = None
    if estimator is None:
        booster.boost()
    elif booster.can_learn:
        clones = fit_clones(
            estimator, booster, source, int(descent.rng.integers(2**31))
        )
        booster.learn_groups([0, 2])
    scale, fitted = _calibrate(design, booster)
    spread, within = _spread(design, booster.each)
    learner = Learner(
        features=features,
        clones=clones,
        parts=tuple(booster.parts),
        n_folds=booster.folds.count,
        spread=spread,
        within=within,
        scale=scale,
        n_trees=descent.n_trees,
    )
    return learner, fitted, scale * booster.each.mean(axis=0)


def _spread(design: Design, each: Floats) -> tuple[float, float]:
    """Return the variance between the folds, and the share of it within groups."""
    gaps, weights, n_rows = (
        each - each.mean(axis=0),
        design.weights,
        design.total_weight,
    )
    total = least = float(np.sum(gaps**2 @ weights)) / n_rows
    for term in design.terms:
        if (left := n_rows - len(term.labels)) > n_rows / 4:
            sums = accumulate_at(gaps * weights, term.codes, len(term.labels))
            between = np.sum(sums**2 / np.bincount(term.codes, weights))
            least = min(least, max(total * n_rows - between, 0) / left)
    return total / len(each), least / total if total else 1.0


def _calibrate(design: Design, booster: Booster) -> tuple[float, FittedModel]:
    """Return a multiple of F, and the final fit beside its out-of-fold values.

    The descent sees the effects at their modes, which flattens F where groups have few
    binary or sparse rows. The final fit integrates better, and can tell by how much.
    """
    normal = design.distribution.is_normal
    settings = Settings(tol=1e-8, max_iter=500, n_points=None, restricted=normal)

    def fit(scale: float, start: FittedModel) -> FittedModel:
        offset = design.offset + scale * booster.held_out
        return fit_design(replace(design, offset=offset), settings, start)

    scale, best = 1.0, fit(1.0, booster.fitted)
    while not normal and np.ptp(booster.held_out) and scale < _LARGEST_SCALE:
        other = fit(scale * _SCALE_STEP, best)
        if not other.log_likelihood > best.log_likelihood + 1:
            break
        scale, best = scale * _SCALE_STEP, other
    return scale, best
