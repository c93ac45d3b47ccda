"""Starting values, from the generalised linear model (GLM) without random effects."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.regression import Regression, Separation
from skmix._engines.response import Response
from skmix._engines.tuned import tuned_kernel
from skmix._utils.linalg import weighted_gram
from skmix._utils.typing import Floats

# A normal effect of variance v makes the marginal coefficients smaller than the
# conditional ones by a factor of about sqrt(1 + c v). This is c for each link.
_FLATTENING = {"logit": 0.346, "probit": 1.0}
# With this many groups, an SD estimated from the residuals is a better start than a
# fixed value, also for counts and for models with random slopes.
_MANY_GROUPS = 200


@dataclass(frozen=True)
class StartingValues:
    """The fit of the GLM, and a rough SD for the random effects."""

    response: Response
    coefficients: Floats
    separation: Separation | None
    dispersion: float
    gram: Floats  # the mean of zzᵀ
    sd: float  # of the random effects together
    # The coefficients that give a predictor of 1 in every row, for shifting the
    # intercept. Set only for counts whose ``sd`` was estimated from the residuals.
    constant: Floats | None = None

    @classmethod
    def from_regression(cls, arrays: ScaledRows) -> Self:
        """Fit the GLM roughly."""
        response, fixed, weights = arrays.response, arrays.fixed(), arrays.weights
        regression = Regression(
            response,
            fixed,
            arrays.offset,
            arrays.y,
            arrays.totals,
            weights,
            arrays.penalty,
        )
        coefficients, separation = regression.start()
        shares, distribution = weights / weights.sum(), response.distribution
        sd, constant = 1.0 if distribution.is_binary_like else 0.7, None
        plain = arrays.trials is None and separation is None
        alone, many = arrays.random.shape[1] == 1, _has_many_groups(arrays)
        if plain and (alone or many) and np.all(arrays.random[:, :1] == 1):
            kernel, mean = (
                tuned_kernel(distribution),
                arrays.offset + fixed @ coefficients,
            )
            if kernel in _FLATTENING:
                sd = _binary_sd(arrays, distribution.link.mean(mean))
            elif distribution.is_count and many:
                sd, constant = (
                    _counts_sd(arrays, distribution.link.mean(mean)),
                    shares @ fixed,
                )
        dispersion = regression.best_dispersion(coefficients)
        gram = weighted_gram(arrays.random, shares)
        return cls(response, coefficients, separation, dispersion, gram, sd, constant)

    def start(self, structure: Covariance) -> Parts:
        """Share the GLM's excess variation between the effects and the dispersion."""
        if not structure.blocks:
            return self.without_effects(structure)
        if self.constant is None:
            return self._parts(structure, self.sd, self.dispersion / 2)
        # An effect of variance v multiplies E[μ] by exp(v / 2) and E[μ²] by exp(2 v),
        # where μ is a row's conditional mean.
        left = (1 + self.dispersion) * np.exp(-(self.sd**2)) - 1
        coefficients, *rest = self._parts(
            structure, self.sd, max(left, self.dispersion / 10)
        )
        return coefficients - self.constant * self.sd**2 / 2, rest[0], rest[1]

    def without_effects(self, structure: Covariance) -> Parts:
        """Return the GLM itself."""
        return self._parts(structure, 0.0, self.dispersion)

    def mostly_effects(self, structure: Covariance) -> Parts:
        """Return a start with large random effects and a small dispersion."""
        return self._parts(structure, 3 * self.sd, self.dispersion / 30)

    def _parts(self, structure: Covariance, sd: float, dispersion: float) -> Parts:
        distribution, coefficients = self.response.distribution, self.coefficients
        if distribution.is_binary_like:
            flattening = _FLATTENING.get(distribution.link.name, _FLATTENING["logit"])
            coefficients = coefficients * np.sqrt(1 + flattening * sd**2)
        cholesky = np.eye(structure.dimension) * sd / np.sqrt(structure.dimension)
        return coefficients, cholesky, self.response.starting_param(dispersion)


def _has_many_groups(arrays: ScaledRows) -> bool:
    return _MANY_GROUPS <= len(arrays.group_weights) <= len(arrays.y) / 2


def _over_pairs(arrays: ScaledRows, values: Floats) -> float:
    """Sum the products of values over all pairs of different rows in the same group."""
    weighted = arrays.row_weights * values
    return np.sum(np.bincount(arrays.codes, weighted) ** 2) - weighted @ values


@np.errstate(all="ignore")
def _binary_sd(arrays: ScaledRows, mean: Floats) -> float:
    """Guess a random intercept's SD from the residuals' correlation within groups."""
    observed = _over_pairs(arrays, arrays.y - mean)
    observed /= _over_pairs(arrays, np.sqrt(mean * (1 - mean)))
    # The tetrachoric (latent) correlation; the formula is exact at even odds.
    latent = np.sin(np.pi / 2 * np.clip(np.nan_to_num(observed), 0.05, 0.65))
    own = arrays.response.distribution.link_variance(0.5)
    return float(np.sqrt(own * latent / (1 - latent)))


@np.errstate(all="ignore")
def _counts_sd(arrays: ScaledRows, mean: Floats) -> float:
    """Guess a random intercept's SD from the residuals' covariance within groups.

    For a variance v, two counts' covariance is their means' product times exp(v) - 1.
    """
    excess = _over_pairs(arrays, arrays.y - mean) / _over_pairs(arrays, mean)
    return float(np.sqrt(np.log1p(np.clip(np.nan_to_num(excess), 0.05, 50))))
