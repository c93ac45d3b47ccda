"""The probabilities of ordered levels, and their uncertainty.

Averaged over a normal predictor, P(Y <= k) has some log odds t_k. A level's probability
is then expit(t_k) expit(-t_{k-1}) (1 - exp(t_{k-1} - t_k)), which keeps its digits in
both tails.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from skmix._inference.contrasts import Contrasts
from skmix._inference.delta import delta_table
from skmix._inference.reference_grid import ReferenceGrid
from skmix._model.composite_predictor import normal_draws
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._model.predictor import Predictor
from skmix._utils.linalg import row_chunks, square_root
from skmix._utils.typing import Floats, Mask
from skmix.families._links import LINKS
from skmix.families._ordinal import Ordinal

# Sobol's points for an interval. Its ends then cover to within about 0.001.
_N_DRAWS = 1024


def present_levels(fitted: FittedModel) -> Mask:
    """Tell which of the levels have training rows."""
    assert fitted.columns.levels is not None
    return _family(fitted).among(fitted.columns.levels)


def probabilities(fitted: FittedModel, eta: Predictor) -> Floats:
    """Return each row's probability of each level, in the levels' order."""
    cuts = _family(fitted).cuts[1:-1]
    return _padded(fitted, _between(fitted, cuts - eta.means, eta.sds))


def probability_intervals(fitted: FittedModel, design: Design, alpha: float) -> Floats:
    """Return limits on each of those, (n_rows, n_levels, 2).

    A middle level's probability rises and then falls along η, so the limits are
    quantiles over a fixed set of draws of η and of the gaps' logarithms.
    """
    family, eta = _family(fitted), fitted.predictor(design, "posterior", uncertain=True)
    p, gaps = len(fitted.fixed.coefficients), fitted.family_values
    restored = family.restore(family.restore(fitted.parameters.covariance).T)
    own = np.arange(len(restored) - len(gaps), len(restored))
    ends = np.tile([0.0, 1.0], (len(design.y), len(family.levels), 1))
    if not np.isfinite(restored[np.ix_(own, own)]).all():
        return _padded(fitted, ends)
    root = square_root(restored[np.ix_(own, own)])
    z = normal_draws(1 + root.shape[1], _N_DRAWS)
    cuts = (gaps * np.exp(z[:, 1:] @ root.T / gaps)) @ family.to_cuts.T
    # η's regression on the gaps' draws, through the coefficients.
    slopes = np.nan_to_num(restored[:p, own]) @ np.linalg.pinv(root).T
    shared = fitted.fixed.times(design.features, slopes)
    rest = np.sqrt(np.maximum(eta.sds**2 - np.sum(shared**2, 1, keepdims=True), 0))
    limited = np.flatnonzero(np.isfinite(rest))
    for rows in (limited[k] for k in row_chunks(len(limited), 8 * cuts.size)):
        draws = eta.means[rows] + np.c_[rest[rows], shared[rows]] @ z.T
        each = _between(fitted, cuts - draws[..., None], 0.0)
        ends[rows] = np.moveaxis(np.quantile(each, [alpha / 2, 1 - alpha / 2], 1), 0, 2)
    return _padded(fitted, ends)


def level_intervals(fitted: FittedModel, design: Design, alpha: float) -> Floats:
    """Return the positions of the levels between which a new response lies."""
    eta = fitted.predictor(design, "posterior", uncertain=True)
    unlimited = np.isinf(eta.sds)
    finite = replace(eta, sds=np.where(unlimited, 0, eta.sds))
    below = np.cumsum(probabilities(fitted, finite), axis=1)
    ends = np.sum(below[:, :-1, None] < [alpha / 2, 1 - alpha / 2], axis=1)
    return np.where(unlimited, np.flatnonzero(present_levels(fitted))[[0, -1]], ends)


def grid_probabilities(
    fitted: FittedModel, grid: ReferenceGrid, marginal: bool, alpha: float
) -> dict[str, Floats]:
    """Return a table's columns, each (cells, levels)."""
    rows, parameters = grid.design(), fitted.parameters

    def at(values: Floats) -> Floats:
        eta = rows[:, 1:] @ values[parameters.block("fixed")] + grid.offset()
        variance: Any = 0.0
        if marginal and fitted.terms:
            variance = grid.effect_variance(fitted.covariances_at(values))
        sd = np.reshape(np.sqrt(np.maximum(variance, 0)), (-1, 1))
        thresholds = values[parameters.block("family")]
        return _padded(fitted, _between(fitted, thresholds - eta[:, None], sd))

    table = delta_table(at, parameters, LINKS["logit"], alpha)
    latent = Contrasts(fitted.with_intercept(), None).estimate(rows, strict=True)
    for key, values in table.items():
        values[np.isnan(latent["estimate" if key == "estimate" else "se"])] = np.nan
    return table


def _family(fitted: FittedModel) -> Ordinal:
    family = fitted.distribution.family
    assert isinstance(family, Ordinal)
    return family


def _between(fitted: FittedModel, margins: Floats, sd: Floats | float) -> Floats:
    """Return the levels' probabilities, from the cuts less η along the last axis."""
    link, spread = _family(fitted).latent, np.broadcast_to(sd, margins.shape).ravel()
    if spread.any():
        odds = link.average_log_odds(margins.ravel(), spread).reshape(margins.shape)
    else:
        odds = np.subtract(*link.logs(margins))
    far = np.full((*odds.shape[:-1], 1), np.inf)
    lower, upper = np.concatenate([-far, odds], -1), np.concatenate([odds, far], -1)
    return expit(upper) * expit(-lower) * -np.expm1(np.minimum(lower - upper, 0))


def _padded(fitted: FittedModel, values: Floats) -> Floats:
    """Add zeros along the second axis, for the levels without training rows."""
    present = present_levels(fitted)
    padded = np.zeros((len(values), len(present), *values.shape[2:]))
    padded[:, present] = values
    return padded
