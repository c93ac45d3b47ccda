"""The inputs of Satterthwaite's method for a linear model fitted on a cluster.

They are computed during the fit, because the training rows are not kept.
"""

import numpy as np

from skmix._engines.quadrature.likelihood import Likelihood
from skmix._model.fitted import SmallSample
from skmix._solvers.quasi_newton import FLAT, Point
from skmix._utils.linalg import inverse_root, square_root
from skmix._utils.typing import Floats

_STEP = 1e-5  # in standard errors


def satterthwaite(
    likelihood: Likelihood, point: Point, error_root: Floats
) -> SmallSample:
    """Differentiate the coefficients' information in the variance parameters.

    The directions are the columns of a square root of those parameters' covariance.
    """
    p = len(likelihood.penalty)

    def information(at: Point) -> Floats:
        return likelihood.laplace_information(at)[:p, :p]

    here = information(point)
    root, slopes = inverse_root(here, FLAT)[0], []
    for error in square_root(error_root[p:] @ error_root[p:].T).T:
        moved = likelihood.evaluate(point.x + _STEP * np.r_[np.zeros(p), error])
        slopes.append(root.T @ (here - information(moved)) @ root / _STEP)
    return SmallSample(root, np.array(slopes))
