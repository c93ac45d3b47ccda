"""Gaussian rows whose variances are given: the normal means problem."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmix._engines.response import Response
from skmix._model.design import Design
from skmix._utils.typing import Floats
from skmix.families import Gaussian
from skmix.families._base import Triple
from skmix.families._distribution import Distribution


@dataclass(frozen=True, repr=False)
class KnownGaussian(Gaussian):
    """A Gaussian that takes each row's variance where a binomial takes its trials."""

    has_dispersion = False
    _declaration = replace(Gaussian._declaration, parameters=())

    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        return super()._log_density(y, theta, 1.0, trials)

    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        return super()._derivatives(y, theta, 1.0, trials)

    def _sample(
        self, theta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return super()._sample(theta, 1.0, trials, rng)


def with_known_variances(response: Response, design: Design) -> Response:
    """Remove a Gaussian response's dispersion, if the design has known variances."""
    if design.variances is None:
        return response
    # Residuals far smaller than the known variances imply would give too small a unit.
    typical = np.exp(np.average(np.log(design.variances), weights=design.weights) / 2)
    unit = max(response.unit, float(typical))
    return replace(
        response, distribution=Distribution.of(KnownGaussian()), unit=unit, rounding=0.0
    )


def row_constants(design: Design) -> Floats | float:
    """Return what the solver's family takes as ``trials``."""
    return design.totals if design.variances is None else design.variances


def fingerprint(design: Design) -> str:
    """Hash the variances, ignoring row order and whether repeats are weights."""
    if design.variances is None:
        return ""
    pairs = np.column_stack([design.y + 0.0, design.variances])  # -0.0 becomes 0.0
    distinct, codes = np.unique(pairs, axis=0, return_inverse=True)
    # Single precision hides the order in which the weights were added.
    weights = np.bincount(codes.ravel(), design.weights).astype(np.float32)
    digest = hashlib.sha256(distinct.tobytes() + weights.tobytes()).hexdigest()
    return f"known variances {digest}"
