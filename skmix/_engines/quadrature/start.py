"""Where the search begins: the GLM, with a rough share of its spread given to Λ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmix._engines.covariance.structure import CovarianceStructure, Parts
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.regression import Regression, Separation
from skmix._engines.tuned import tuned_kernel
from skmix._utils.typing import Floats

# A normal effect of variance v flattens the population's logit curve by about
# sqrt(1 + _FLATTENING * v).
_FLATTENING = 0.346


@dataclass(frozen=True)
class Guess:
    """What the regression without random effects says."""

    arrays: QuadratureArrays
    coefficients: Floats
    separation: Separation | None
    dispersion: float
    sd: float  # of the random effects together

    @classmethod
    def from_regression(cls, arrays: QuadratureArrays) -> Self:
        """Fit the GLM roughly."""
        response, fixed = arrays.response, arrays.fixed()
        regression = Regression(
            response,
            fixed,
            arrays.offset,
            arrays.y,
            arrays.totals,
            arrays.weights,
            arrays.penalty,
        )
        coefficients, separation = regression.start()
        sd = 1.0 if response.family._support == "proportions" else 0.7
        plain = (
            arrays.trials is None and separation is None and np.all(arrays.random == 1)
        )
        if plain and tuned_kernel(response.family) == "logit":
            sd = _binary_sd(
                arrays, response.family.mean(arrays.offset + fixed @ coefficients)
            )
        dispersion = regression.best_dispersion(coefficients)
        return cls(arrays, coefficients, separation, dispersion, sd)

    def start(self, structure: CovarianceStructure) -> Parts:
        """Share the GLM's excess variation between the effects and the dispersion."""
        if not structure.blocks:
            return self.without_effects(structure)
        return self._parts(structure, self.sd, self.dispersion / 2)

    def without_effects(self, structure: CovarianceStructure) -> Parts:
        """Return the GLM itself."""
        return self._parts(structure, 0.0, self.dispersion)

    def mostly_effects(self, structure: CovarianceStructure) -> Parts:
        """Return a start that leaves the dispersion little."""
        return self._parts(structure, 3 * self.sd, self.dispersion / 30)

    def _parts(
        self, structure: CovarianceStructure, sd: float, dispersion: float
    ) -> Parts:
        response, coefficients = self.arrays.response, self.coefficients
        if response.family._support == "proportions":
            coefficients = coefficients * np.sqrt(1 + _FLATTENING * sd**2)
        factor = np.eye(structure.dimension) * sd / np.sqrt(structure.dimension)
        return coefficients, factor, response.starting_param(dispersion)


@np.errstate(all="ignore")
def _binary_sd(arrays: QuadratureArrays, mean: Floats) -> float:
    """Guess a random intercept's SD from the residuals' correlation within groups."""

    def over_pairs(values: Floats) -> float:
        weighted = arrays.row_weights * values
        return np.sum(np.bincount(arrays.codes, weighted) ** 2) - weighted @ values

    observed = over_pairs(arrays.y - mean) / over_pairs(np.sqrt(mean * (1 - mean)))
    # For even odds this is the correlation on the latent scale.
    latent = np.sin(np.pi / 2 * np.clip(np.nan_to_num(observed), 0.05, 0.65))
    return float(np.sqrt(np.pi**2 / 3 * latent / (1 - latent)))
