"""The random effects given the data: the BLUPs, and their uncertainty.

A direction with eigenvalue s keeps the share x = ρs / (1 + ρs) of its residual. With
G the directions' loadings, Cov(u | y, β) = σs² (Σs - G diag(x) Gᵀ).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from skmix._estimator.state import record
from skmix._typing import Floats
from skmix.two_variance._matrices import Structure
from skmix.two_variance._rotation import Directions


@record("two-variance effects")
@dataclass(frozen=True)
class Effects:
    """The law of u given y and β, with variances over σs²."""

    means: Floats  # (q,)
    variances: Floats  # (q,)
    pull: Floats  # (q, p): minus the derivative of the means in β
    explained: Floats | None  # (q, k): G diag(x)^½, if a row can mix related effects

    @classmethod
    def find(
        cls,
        directions: Directions,
        structure: Structure,
        n_effects: int,
        ratio: float,
        coefficients: Floats,
    ) -> Self:
        """Shrink each direction's residual, and carry it to the effects."""
        inflation = 1 + ratio * directions.eigenvalues
        gains = ratio * np.sqrt(directions.eigenvalues) / inflation
        latent, loadings = directions.rows * gains[:, None], directions.loadings
        variances, explained = np.ones(n_effects), None
        if loadings.ndim == 1:
            both = np.zeros((n_effects, latent.shape[1]))
            both[loadings], variances[loadings] = latent, 1 / inflation
        else:
            both, shares = loadings @ latent, 1 - 1 / inflation
            if structure.factor is not None:
                # Prior variances this large would lose all digits in a difference.
                variances = directions.unseen + loadings**2 @ (1 / inflation)
            else:
                if structure.covariance is not None:
                    variances = np.diag(structure.covariance)
                known = np.einsum("qk,qk,k->q", loadings, loadings, shares)
                variances = variances - known
            if structure.levels is None:
                explained = loadings * np.sqrt(shares)
        means = both @ np.r_[-coefficients, 1]
        return cls(means, np.maximum(variances, 0), both[:, :-1], explained)

    def row_variances(self, Z: Any, structure: Structure) -> Floats:
        """Return the conditional variance of each row of Zu, over σs²."""
        if self.explained is None:
            return (Z * Z) @ self.variances
        known = np.sum((Z @ self.explained) ** 2, axis=1)
        return np.maximum(prior_variances(Z, structure) - known, 0)


def prior_variances(Z: Any, structure: Structure) -> Floats:
    """Return the diagonal of Z Σs Zᵀ."""
    if structure.covariance is None:
        return (Z * Z).sum(axis=1)
    if structure.levels is not None:
        return (Z * Z) @ np.diag(structure.covariance)
    product = Z @ structure.covariance
    return (Z.multiply(product) if sparse.issparse(Z) else Z * product).sum(axis=1)
