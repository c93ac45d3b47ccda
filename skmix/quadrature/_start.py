"""Where the search begins: the GLM, with a rough share of its spread given to Λ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmix._covariance.structure import Parts, Structure
from skmix._estimator.glm import Regression, Separation
from skmix._typing import Floats
from skmix.families import Binomial
from skmix.quadrature._design import Design

# A normal effect of variance v flattens the population's logit curve by about
# sqrt(1 + _FLATTENING * v).
_FLATTENING = 0.346


@dataclass(frozen=True)
class Guess:
    """What the regression without random effects says."""

    design: Design
    coefficients: Floats
    separation: Separation | None
    dispersion: float
    sd: float  # of the random effects together

    @classmethod
    def from_regression(cls, design: Design) -> Self:
        """Fit the GLM roughly."""
        response, fixed = design.response, design.fixed()
        regression = Regression(
            response,
            fixed,
            design.offset,
            design.y,
            design.totals,
            design.weights,
            design.penalty,
        )
        coefficients, separation = regression.start()
        sd = 1.0 if isinstance(response.family, Binomial) else 0.7
        plain = (
            design.trials is None and separation is None and np.all(design.random == 1)
        )
        if plain and response.family == Binomial():
            sd = _binary_sd(
                design, response.family.mean(design.offset + fixed @ coefficients)
            )
        dispersion = regression.best_dispersion(coefficients)
        return cls(design, coefficients, separation, dispersion, sd)

    def start(self, structure: Structure) -> Parts:
        """Share the GLM's excess variation between the effects and the dispersion."""
        if not structure.blocks:
            return self.without_effects(structure)
        return self._parts(structure, self.sd, self.dispersion / 2)

    def without_effects(self, structure: Structure) -> Parts:
        """Return the GLM itself."""
        return self._parts(structure, 0.0, self.dispersion)

    def mostly_effects(self, structure: Structure) -> Parts:
        """Return a start that leaves the dispersion little."""
        return self._parts(structure, 3 * self.sd, self.dispersion / 30)

    def _parts(self, structure: Structure, sd: float, dispersion: float) -> Parts:
        response, coefficients = self.design.response, self.coefficients
        if isinstance(response.family, Binomial):
            coefficients = coefficients * np.sqrt(1 + _FLATTENING * sd**2)
        factor = np.eye(structure.dimension) * sd / np.sqrt(structure.dimension)
        return coefficients, factor, response.starting_spread(dispersion)


@np.errstate(all="ignore")
def _binary_sd(design: Design, mean: Floats) -> float:
    """Guess a random intercept's SD from the residuals' correlation within groups."""

    def over_pairs(values: Floats) -> float:
        weighted = design.row_weights * values
        return np.sum(np.bincount(design.codes, weighted) ** 2) - weighted @ values

    observed = over_pairs(design.y - mean) / over_pairs(np.sqrt(mean * (1 - mean)))
    # For even odds this is the correlation on the latent scale.
    latent = np.sin(np.pi / 2 * np.clip(np.nan_to_num(observed), 0.05, 0.65))
    return float(np.sqrt(np.pi**2 / 3 * latent / (1 - latent)))
