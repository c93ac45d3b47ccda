"""The highest maximum of a model with normal effects, in the solver's units."""

from dataclasses import dataclass

import numpy as np

from skmix._engines.covariance.maxima import LocalMaximum
from skmix._engines.covariance.posterior import Posterior
from skmix._engines.covariance.structure import CovarianceStructure
from skmix._engines.regression import Separation
from skmix._model.fitted import SmallSample
from skmix._solvers.quasi_newton import FLAT
from skmix._utils.linalg import inverse_root
from skmix._utils.typing import Floats

# Along a direction known to be flat, differences show up to this share of curvature.
_RIDGE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """What a search found."""

    structure: CovarianceStructure
    coefficients: Floats  # (p,)
    factor: Floats  # (d, d)
    dispersion_param: Floats
    error_root: Floats  # a square root of the covariance of the solver's vector
    flat: Floats  # (size, k): directions that the covariance had to leave out
    unidentified: tuple[Floats, Floats]  # changes of Σ and φ that the design hides
    posteriors: list[Posterior]
    mean_variance: float  # that the effects give a row
    log_likelihood: float
    n_iter: int
    decrement: float
    converged: bool
    other_maxima: list[tuple[float, Floats]]  # how far below each is, and its vector
    separation: Separation | None = None
    n_points: int = 1
    enough_points: bool | None = None  # None if that was not judged
    quadrature_error: float = 0.0  # of the log-likelihood, against more nodes
    small_sample: SmallSample | None = None  # for a linear model

    @property
    def x(self) -> Floats:
        """The solver's vector."""
        return self.structure.join(
            self.coefficients, self.factor, self.dispersion_param
        )


def invert_information(
    found: LocalMaximum, basis: Floats, *, ridge: bool
) -> tuple[Floats, Floats]:
    """Return a root of the inverse off the boundary, and the flat directions.

    ``basis`` turns the coefficients that were searched into the solver's, and
    ``ridge`` says that some direction is known to be flat.
    """
    (p, searched), (_, factor, dispersion_param) = basis.shape, found.parts
    inside = (dispersion_param != 0) | (not found.squares_dispersion_param)
    interior = np.r_[found.structure.interior(factor), inside]
    free = np.r_[np.ones(searched, dtype=bool), interior]
    embedding = np.zeros((p + len(interior), len(free)))
    embedding[:p, :searched], embedding[p:, searched:] = basis, np.eye(len(interior))
    information = found.search.information[free][:, free]
    root, flat = inverse_root(information, _RIDGE if ridge else FLAT)
    return embedding[:, free] @ root, embedding[:, free] @ flat
