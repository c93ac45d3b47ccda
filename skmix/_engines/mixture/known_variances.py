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


@dataclass(frozen=True)
class KnownGaussian(Gaussian):
    """A Gaussian that takes each row's variance where a binomial takes its trials."""

    has_dispersion = False

    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log density of y."""
        return super().log_density(y, eta, 1.0, trials)

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""
        return super().derivatives(y, eta, 1.0, trials)

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one response for each ``eta``."""
        return super().sample(eta, 1.0, trials, rng)


def with_known_variances(response: Response, design: Design) -> Response:
    """Remove a Gaussian response's dispersion, if the design has known variances."""
    if design.variances is None:
        return response
    # Residuals far smaller than the known variances imply would give too small a unit.
    typical = np.exp(np.average(np.log(design.variances), weights=design.weights) / 2)
    unit = max(response.unit, float(typical))
    return replace(response, family=KnownGaussian(), unit=unit, rounding=0.0)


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
