"""The random effects u given the data: the BLUPs, and their uncertainty.

The k directions are those of `rotation`. With ρ = σs² / σe², the BLUP takes the share x
= ρs / (1 + ρs) of the residual along a direction with eigenvalue s. With G the (q, k)
loadings of the effects on the directions,

    Cov(u | y, β) = σs² (Σs - G diag(x) Gᵀ).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from skmix._engines.two_variance.matrices import KnownCovariance
from skmix._engines.two_variance.problem import LinearProblem
from skmix._engines.two_variance.rotation import Directions
from skmix._model.fitted import RandomEffects
from skmix._model.labels import match_labels
from skmix._model.roles import ColumnRoles
from skmix._utils.typing import Floats


@dataclass(frozen=True)
class Effects:
    """The distribution of u given y and β, with variances divided by σs²."""

    means: Floats  # (q,)
    variances: Floats  # (q,)
    mean_derivatives: Floats  # (q, r): ∂means/∂β times a square root of Cov(β)
    explained: Floats | None  # (q, k): G diag(x)^½, if a row can mix related effects

    @classmethod
    def find(
        cls,
        directions: Directions,
        problem: LinearProblem,
        ratio: float,
        coefficients: Floats,
        error_root: Floats,
    ) -> Self:
        """Shrink the residual along each direction, and map it to the effects."""
        known, n_effects = problem.known, problem.n_effects
        inflation = 1 + ratio * directions.eigenvalues
        gains = ratio * np.sqrt(directions.eigenvalues) / inflation
        latent, loadings = directions.rows * gains[:, None], directions.loadings
        variances, explained = np.ones(n_effects), None
        if loadings.ndim == 1:
            both = np.zeros((n_effects, latent.shape[1]))
            both[loadings], variances[loadings] = latent, 1 / inflation
        else:
            both, shares = loadings @ latent, 1 - 1 / inflation
            if known.factor is not None:
                # Prior variances this large would lose all digits in a difference.
                variances = directions.unseen + loadings**2 @ (1 / inflation)
            else:
                if known.covariance is not None:
                    variances = np.diag(known.covariance)
                removed = np.einsum("qk,qk,k->q", loadings, loadings, shares)
                variances = variances - removed
            if known.levels is None:
                explained = loadings * np.sqrt(shares)
        means = both @ np.r_[-coefficients, 1]
        derivatives = both[:, :-1] @ -error_root
        return cls(means, np.maximum(variances, 0), derivatives, explained)

    def row_variances(self, Z: Any, known: KnownCovariance) -> Floats:
        """Return the conditional variance of each row of Zu, over σs²."""
        if self.explained is None:
            return (Z * Z) @ self.variances
        explained = np.sum((Z @ self.explained) ** 2, axis=1)
        return np.maximum(prior_variances(Z, known) - explained, 0)

    def shown(
        self,
        problem: LinearProblem,
        variance: float,
        free: Floats | None,
        coefficients: Floats,
    ) -> RandomEffects:
        """Return the effects to report, adding back any part estimated as fixed."""
        term, columns = problem.design.term, problem.design.columns
        chosen = np.arange(problem.n_effects)
        labels = term.labels if term.matrix is None else chosen
        if isinstance(columns, ColumnRoles) and columns.random:
            labels = np.array(columns.names, dtype=object)[columns.random]
        if problem.known.levels is not None:
            chosen = match_labels(labels, problem.known.levels)
        means, sd = self.means, np.sqrt(variance * self.variances)
        if free is not None:
            means = means + free @ coefficients[len(coefficients) - free.shape[1] :]
        return RandomEffects(
            groups=labels, mean=means[chosen, None], sd=sd[chosen, None]
        )


def prior_variances(Z: Any, known: KnownCovariance) -> Floats:
    """Return the diagonal of Z Σs Zᵀ."""
    if known.covariance is None:
        return (Z * Z).sum(axis=1)
    if known.levels is not None:
        return (Z * Z) @ np.diag(known.covariance)
    product = Z @ known.covariance
    return (Z.multiply(product) if sparse.issparse(Z) else Z * product).sum(axis=1)
