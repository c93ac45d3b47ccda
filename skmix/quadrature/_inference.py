"""A fitted model on other rows: their likelihood, and a bootstrap refit."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._estimator.doubts import Doubts
from skmix._estimator.sample import Sample
from skmix._messages import warn
from skmix._typing import Floats
from skmix.exceptions import QuadratureWarning
from skmix.families import Gaussian
from skmix.optimize._quasi_newton import Point
from skmix.quadrature._diagnosis import diagnose
from skmix.quadrature._fit import fit_design
from skmix.quadrature._likelihood import Likelihood
from skmix.quadrature._model import Model
from skmix.quadrature._rule import ladder
from skmix.quadrature._search import Settings

# For each row: the change at which nodes stop being added, and one worth a warning.
_SETTLED = 1e-7
_UNSETTLED = 1e-4


def evaluate(
    model: Model, x: Floats, sample: Sample, n_points: int
) -> tuple[Likelihood, Point]:
    """Return a sample's unpenalised likelihood, and its value at a fit."""
    design = replace(model, alpha=0.0).design(sample)
    likelihood = Likelihood(design, model.structure, n_points)
    return likelihood, likelihood.evaluate(x)


def converged_value(model: Model, x: Floats, sample: Sample) -> float:
    """Return a sample's log-likelihood, with as many nodes as it needs."""
    likelihood, point = evaluate(model, x, sample, 1)
    if model.kind == "none" or model.response.family == Gaussian():
        return point.value
    changes = [np.inf]
    for likelihood.n_points in ladder(model.structure.dimension)[1:]:
        coarse, point = point, likelihood.evaluate(x)
        changes.append(abs(point.value - coarse.value) / sample.weights.sum())
        if changes[-1] < _SETTLED and changes[-2] < _UNSETTLED:
            break
    if changes[-1] > _UNSETTLED:
        warn(
            f"The log-likelihood had not settled at {likelihood.n_points} quadrature "
            f"points: it still moved by {changes[-1]:.2g} for each row.",
            QuadratureWarning,
        )
    return point.value


@dataclass(frozen=True)
class Refit:
    """One resample of the parametric bootstrap, started from the fit."""

    model: Model
    x: Floats
    sample: Sample
    settings: Settings

    def __call__(self, seed: np.random.SeedSequence) -> Floats | None:
        """Return the parameters, infinite where separated; None on failure."""
        rng, start = np.random.default_rng(seed), self.model.split(self.x)
        try:
            sample = self.sample.thinned(rng)
            y = self.model.simulate(self.x, sample, rng)
            design = self.model.design(replace(sample, y=y))
            fit = fit_design(design, self.model.structure, self.settings, start, 1)
        except (ValueError, np.linalg.LinAlgError):
            return None
        model = self.model.ended_at(fit.structure)
        values = model.parameters(fit.x)
        doubts, effects = Doubts([""] * len(values)), [""] * len(model.random.transform)
        if diagnose(doubts, model, design, fit, effects) or not fit.converged:
            return None
        return doubts.at_limits(values)
