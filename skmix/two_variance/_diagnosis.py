"""Reading the search's result for reasons to doubt it."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix._estimator.doubts import RIVAL, Doubts
from skmix.exceptions import MultipleMaximaWarning
from skmix.two_variance._fit import Fit


def add_search_doubts(doubts: Doubts, fit: Fit) -> None:
    """Record a maximum that is missing, unproven or rivalled."""
    if fit.kind == "exact":
        message = (
            "The model reproduces y exactly, so the likelihood has no maximum. The "
            "residual variance is 0, and there are no standard errors."
        )
        doubts.no_error[:] = True
        doubts.warnings.append((message, ConvergenceWarning))
    elif fit.gap == np.inf:
        message = (
            "The fit is not proven to be the maximum: it depends on eigenvalues of the "
            "random effects' covariance that are lost in rounding. Give Z, "
            "random_covariance or random_precision with more digits or on one scale, "
            "or use fewer effects or a penalty of lower order."
        )
        doubts.warnings.append((message, ConvergenceWarning))
    elif not fit.converged:
        message = (
            f"The search stopped after {fit.n_iter} iterations, when a point up to "
            f"{fit.gap:.2g} above the fit was not yet ruled out. Increase max_iter."
        )
        doubts.warnings.append((message, ConvergenceWarning))
    if len(fit.maxima) > 1 and (drop := fit.maxima[0, 2] - fit.maxima[1, 2]) < RIVAL:
        message = (
            f"The fit is the global maximum, but another is only {drop:.3g} lower, "
            f"at a residual variance of {fit.maxima[1, 0]:.4g} and a random "
            f"variance of {fit.maxima[1, 1]:.4g}. See "
            f"{'local_maxima_' if fit.held else 'likelihood_surface()'}."
        )
        doubts.warnings.append((message, MultipleMaximaWarning))
