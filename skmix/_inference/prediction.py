"""Prediction intervals from a fitted model."""

import numpy as np

from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._utils.typing import Floats

# Stands in for a dispersion of 0, by which a family may divide.
_LEAST_DISPERSION = 1e-100


def prediction_interval(
    fitted: FittedModel, design: Design, alpha: float, kind: str
) -> Floats:
    """Return intervals for each row's mean or for a new response, (n_rows, 2)."""
    predictor, family = (
        fitted.predictor(design, "posterior", uncertain=True),
        fitted.family,
    )
    if kind == "mean":
        return predictor.mean_interval(family, alpha)
    trials = np.broadcast_to(design.totals, len(design.y))
    if design.variances is not None:  # a normal row's precision acts as its trials
        trials = 1 / design.variances
    dispersion = max(fitted.dispersion, _LEAST_DISPERSION)
    return predictor.observation_interval(family, trials, dispersion, alpha)
