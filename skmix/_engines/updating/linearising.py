"""Rows with several predictors, as normal rows with one.

Near a row's predictors η, its log density is gᵀδ - δᵀWδ / 2 in a change δ. For each
eigenvalue λ of W, with the vector v, that is an observation of vᵀδ as vᵀg / λ, with
the precision λ. Conditioning on those, and expanding again at the result, is Newton's
method for the effects' mode.
"""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from skmix._engines.composite.engine import CompositeFit
from skmix._engines.multilevel.linear_engine import LinearFit
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._utils.typing import Floats
from skmix.families import Gaussian

_MAX_ITER = 200
# In each predictor's unit: the last step, and the longest that a first one may be.
_SETTLED, _LONGEST = 1e-6, 1.0
# A curvature is raised to this, so that a row that says nothing has a finite variance.
_LEAST_CURVATURE = 1e-8


@np.errstate(all="ignore")
def update_at_mode(
    fitted: CompositeFit,
    design: Design,
    update: Callable[[FittedModel, Design], FittedModel],
) -> CompositeFit:
    """Condition on some rows, given a function that does so for a linear model."""
    rows, linear = fitted.rows_of(design), _as_linear(fitted)
    active, n = list(rows.active), len(design.y)
    plain = rows.density(slice(None), np.ones(n))
    parts = np.zeros(0), np.zeros((0, 0)), fitted.family_params
    density = rows.place(plain, rows.features.T, parts)
    base, units = rows.features.T[active], fitted.units[active, None]

    def effects_part(model: CompositeFit) -> Floats:
        return (model.predictor(design, "mode").centre[active] - base) / units

    eta, longest, last = (
        effects_part(fitted),
        np.full(n, _LONGEST),
        np.zeros(base.shape),
    )
    for _ in range(_MAX_ITER):
        first, second = density.derivatives(eta, 2, whole=False)
        if not np.isfinite(first.sum() + second.sum()):
            break
        values, vectors = np.linalg.eigh(np.moveaxis(second, 2, 0))
        values = np.maximum(np.abs(values), _LEAST_CURVATURE).T
        targets = np.einsum("naj,jan->jn", vectors, eta + first / values[:, None])
        weights = np.zeros((len(fitted.units), *targets.shape))
        weights[active] = vectors.transpose(1, 2, 0) / units[..., None]
        found = update(linear, _normal_rows(fitted, design, weights, targets, values))
        assert isinstance(found, LinearFit)
        moved = replace(fitted, terms=found.terms, joint=found.joint)
        step = effects_part(moved) - eta
        if (sizes := np.abs(step).max(axis=0)).max() < _SETTLED:
            return moved
        # A row's steps grow while they keep their direction, and shrink if they turn.
        longest = np.where(
            np.sum(step * last, axis=0) < 0,
            np.minimum(longest, sizes) / 2,
            1.5 * longest,
        )
        eta, last = eta + step * np.fmin(longest / sizes, 1), step
    raise ValueError("The effects given these rows were not found. Refit with them.")


def _as_linear(fitted: CompositeFit) -> LinearFit:
    """Return the same effects and coefficients, for normal rows of known variances."""
    old = fitted.parameters
    values = np.r_[old.values[: len(old.values) - old.blocks["family"]], 1.0]
    parameters = replace(old, values=values, blocks=old.blocks | {"family": 1})
    shared = {field.name: getattr(fitted, field.name) for field in fields(LinearFit)}
    return replace(LinearFit(**shared), family=Gaussian(), parameters=parameters)


def _normal_rows(
    fitted: CompositeFit,
    design: Design,
    weights: Floats,
    targets: Floats,
    precisions: Floats,
) -> Design:
    """Return r copies of the rows, each with its weights on the predictors."""
    columns, p = fitted.columns, len(fitted.fixed.coefficients)
    copies = design.select(np.tile(np.arange(len(design.y)), len(targets)))
    weights = weights.reshape(len(weights), -1).T
    features = copies.features[:, :p] * weights[:, columns.owners[:p]]
    return replace(
        copies,
        family=Gaussian(),
        y=targets.ravel(),
        features=features,
        offset=-features @ fitted.fixed.coefficients,
        trials=None,
        variances=1 / precisions.ravel(),
        terms=tuple(
            replace(term, slopes=term.slopes * weights[:, owners])
            for term, owners in zip(copies.terms, columns.effect_owners, strict=True)
        ),
    )
