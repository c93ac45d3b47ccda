"""The highest maximum of a model with normal effects, in the solver's units."""

from dataclasses import dataclass

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance
from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.regression import Separation
from skmix._model.fitted import SmallSample
from skmix._solvers.quasi_newton import FLAT
from skmix._utils.linalg import inverse_root
from skmix._utils.typing import Floats

# If the design is known to leave a direction flat, eigenvalues of the information below
# this share of the largest count as 0. Finite differences can err by that much.
_RIDGE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """What a search found."""

    structure: Covariance
    coefficients: Floats  # (p,)
    cholesky: Floats  # (d, d)
    family_params: Floats
    error_root: Floats  # a square root of the covariance of the solver's vector
    flat: Floats  # (size, k): directions that the covariance had to leave out
    # The changes of Σ and of φ that the design cannot detect.
    unidentified: tuple[Floats, Floats]
    posteriors: list[Posterior]
    mean_variance: float  # of zᵀu, averaged over the rows
    log_likelihood: float
    n_iter: int
    decrement: float
    converged: bool
    other_maxima: list[tuple[float, Floats]]  # how far below each is, and its vector
    separation: Separation | None = None
    n_points: int = 1
    enough_points: bool | None = None  # None if that was not judged
    quadrature_error: float = 0.0  # what more nodes would add to the log-likelihood
    small_sample: SmallSample | None = None  # for a linear model

    @property
    def x(self) -> Floats:
        """The solver's vector."""
        return self.structure.join(self.coefficients, self.cholesky, self.family_params)


def invert_information(
    found: LocalMaximum, basis: Floats, *, ridge: bool
) -> tuple[Floats, Floats]:
    """Return a square root of the inverse information, and its flat directions.

    Parameters on their boundary are held fixed. ``basis`` maps the coefficients that
    were searched to the solver's, which differ under separation. ``ridge`` says that
    the design is known to leave some direction flat; it does not refer to the penalty.
    """
    (p, searched), (_, cholesky, family_params) = basis.shape, found.parts
    inside = (family_params != 0) | ~found.even
    interior = np.r_[found.structure.interior(cholesky), inside]
    free = np.r_[np.ones(searched, dtype=bool), interior]
    embedding = np.zeros((p + len(interior), len(free)))
    embedding[:p, :searched], embedding[p:, searched:] = basis, np.eye(len(interior))
    information = found.search.information[free][:, free]
    root, flat = inverse_root(information, _RIDGE if ridge else FLAT)
    return embedding[:, free] @ root, embedding[:, free] @ flat
