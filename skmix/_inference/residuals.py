"""Residuals of three kinds.

A quantile residual is the distribution function at y, drawn uniformly within any jump
(Dunn and Smyth). Random effects that were fitted to the same rows would pull those
values towards 1/2. So the effects are drawn from their distribution given the rows: if
the model is right, one draw makes the residuals independent and uniform
(Waagepetersen).
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from skmix._engines.composite.engine import CompositeFit
from skmix._inference import composite
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._utils.arguments import check_option
from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats

KINDS = ("response", "pearson", "quantile")
# The draws for each row, for a family that lacks a variance or distribution function.
_N_DRAWS = 999


def residuals(
    fitted: FittedModel, design: Design, kind: str, rng: np.random.Generator
) -> Floats:
    """Return one residual for each row."""
    check_option(kind, "kind", KINDS)
    if kind == "quantile":
        return quantile_residuals(fitted, design, rng)[0]
    if isinstance(fitted, CompositeFit):
        return composite.scaled_residuals(fitted, design, kind)
    distribution, predictor = fitted.distribution, fitted.predictor(design, "posterior")
    mean = predictor.average_mean(distribution)
    if kind == "response":
        return design.y - mean
    if distribution.declared:
        variance = distribution.variance(mean, design.totals)
    else:
        eta = np.sum(predictor.weights * predictor.means, axis=1)
        draws = _draws(fitted, design, eta, np.random.default_rng(0))
        variance = np.concatenate([each.var(axis=0) for _, each in draws])
    if np.isinf(variance).any():
        raise ValueError(
            f"There are no Pearson residuals, since {distribution.family} has no "
            "finite variance. Use kind='quantile'."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = (design.y - mean) / np.sqrt(variance * _relative_variances(design))
    return np.where(design.y == mean, 0, scaled)


def quantile_residuals(
    fitted: FittedModel, design: Design, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return residuals between 0 and 1, and the means under the effects drawn."""
    distribution, y, dispersion = (
        fitted.distribution.nonsingular(),
        design.y,
        fitted.dispersion,
    )
    if fitted.diagnostics.no_maximum and fitted.family.has_dispersion:
        raise ValueError("The model reproduces y exactly, so there are no residuals.")
    if isinstance(fitted, CompositeFit):
        return composite.quantile_places(fitted, design, rng)
    eta = fitted.draw_predictor(design, rng)
    if distribution.is_normal:
        if not dispersion:
            raise ValueError("The residual variance is 0, so there are no residuals.")
        errors = (y - eta) / np.sqrt(_relative_variances(design))
        if design.residual_root is not None:
            errors = solve_triangular(design.residual_root, y - eta, lower=True)
        return ndtr(errors / np.sqrt(dispersion)), eta
    if not distribution.declared:
        below, above = np.empty((2, len(y)))
        for rows, draws in _draws(fitted, design, eta, rng):
            below[rows] = np.sum(draws < y[rows], axis=0) / (_N_DRAWS + 1)
            above[rows] = (np.sum(draws <= y[rows], axis=0) + 1) / (_N_DRAWS + 1)
    else:
        below = above = distribution.cdf(y, eta, design.totals)
        if distribution.support.discrete:
            previous = np.maximum(y - 1 / design.totals, 0)
            below = np.where(y > 0, distribution.cdf(previous, eta, design.totals), 0)
        elif distribution.support.mass_at_zero:
            below = above * (y > 0)
    return below + rng.random(len(y)) * (above - below), distribution.mean_curve.mean(
        eta
    )


def _relative_variances(design: Design) -> Floats | float:
    return 1.0 if design.variances is None else design.variances


def _draws(
    fitted: FittedModel, design: Design, eta: Floats, rng: np.random.Generator
) -> Iterator[tuple[slice, Floats]]:
    """Yield some rows, with many responses drawn for each."""
    trials = np.broadcast_to(design.totals, len(eta))
    for rows in row_chunks(len(eta), _N_DRAWS):
        repeated = np.tile(eta[rows], (_N_DRAWS, 1))
        yield rows, fitted.distribution.sample(repeated, trials[rows], rng)
