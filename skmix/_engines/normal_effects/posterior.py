"""The conditional distribution of a term's normal effects, given the training rows."""

from dataclasses import dataclass

import numpy as np

from skmix._model.fitted import RandomEffects
from skmix._utils.typing import Floats, Ints, Labels


@dataclass(frozen=True)
class Posterior:
    """The posterior of each group's spherical effects b; u = root @ b."""

    root: Floats  # of the effects' covariance, (n_effects, d)
    modes: Floats  # (n_groups, d)
    means: Floats  # (n_groups, d)
    covariances: Floats  # (n_groups, d, d)
    # The modes' derivatives with respect to the solver's coefficients. In a fitted
    # model they are multiplied by a square root of the coefficients' covariance.
    mode_derivatives: Floats  # (n_groups, d, r)

    def take(self, groups: Ints) -> "Posterior":
        """Return the groups in another order."""
        parts = self.modes, self.means, self.covariances, self.mode_derivatives
        return Posterior(self.root, *(part[groups] for part in parts))

    def effects(self, labels: Labels) -> RandomEffects:
        """Return the means and SDs of u."""
        variances = np.einsum("ia,gab,ib->gi", self.root, self.covariances, self.root)
        sd = np.sqrt(np.maximum(variances, 0))
        return RandomEffects(groups=labels, mean=self.means @ self.root.T, sd=sd)
