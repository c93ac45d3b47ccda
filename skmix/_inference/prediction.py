"""Prediction intervals from a fitted model, and whether its means are valid."""

from functools import partial

import numpy as np

from skmix._model.design import Design
from skmix._model.diagnostics import Finding
from skmix._model.fitted import FittedModel, FixedEffects
from skmix._model.formula.composite import CompositeColumns
from skmix._model.predictor import NOTABLE_CHANCE
from skmix._utils.linalg import square_root
from skmix._utils.typing import Floats
from skmix.families._declaration import Between
from skmix.families._distribution import Distribution


def prediction_interval(
    fitted: FittedModel, design: Design, alpha: float, kind: str
) -> Floats:
    """Return intervals for each row's mean or for a new response, (n_rows, 2)."""
    predictor = fitted.predictor(design, "posterior", uncertain=True)
    if kind == "mean":
        return predictor.mean_interval(fitted.distribution, alpha)
    trials = np.broadcast_to(design.totals, len(design.y))
    if design.variances is not None:  # a normal row's precision acts as its trials
        trials = 1 / design.variances
    return predictor.observation_interval(
        fitted.distribution.nonsingular(), trials, alpha
    )


def check_link(fitted: FittedModel) -> list[Finding]:
    """Find a link that may give a new group no valid mean, or a power at its floor."""
    found = _check_lower_ends(fitted.distribution)
    if fitted.design is None or not fitted.distribution.has_invalid_range:
        return found
    if isinstance(fitted.columns, CompositeColumns):
        new = fitted.predictor(fitted.design, "marginal")
        chance = new.chance_invalid(fitted.distribution).max()
    else:
        known = fitted.distribution, fitted.fixed, fitted.covariances
        chance = max(fitted.design.shards.gather(partial(_chance_invalid, *known)))
    message = (
        f"{fitted.family} has no valid mean once the linear predictor passes 0, and "
        f"under this fit that befalls {chance:.1%} of the groups at some row's "
        "features. The likelihood and the predictions are unreliable there. The log "
        "link has no such limit."
    )
    return found + [Finding("family", message)] * bool(chance > NOTABLE_CHANCE)


def _check_lower_ends(distribution: Distribution) -> list[Finding]:
    return [
        Finding(
            "family",
            f"The {p.name} is on its boundary of {p.ends[0]:g}, and has no standard "
            "error. Counts and rounded amounts lead there, and so can few rows with "
            f"no zeros. Fix the {p.name}, or use family='negative_binomial_1' for "
            "counts or family='gamma' for positive amounts.",
        )
        for p in distribution.parameters
        if isinstance(p, Between) and p.at_lower_end(distribution.values[p.name])
    ]


def _chance_invalid(
    distribution: Distribution,
    fixed: FixedEffects,
    covariances: list[Floats],
    rows: Design,
) -> float:
    variance = np.zeros(len(rows.y))
    for term, covariance in zip(rows.terms, covariances, strict=True):
        variance += np.sum(term.times(square_root(covariance)) ** 2, axis=1)
    return float(
        distribution.chance_invalid(fixed.predictor(rows), variance**0.5).max()
    )
