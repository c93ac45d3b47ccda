"""Diagnostics of a two-variance fit: its groups, and whether its maximum is proven."""

import numpy as np

from skmix._engines.diagnosis import Diagnosis
from skmix._engines.two_variance.criterion import Criterion
from skmix._engines.two_variance.optimum import (
    RatioOptimum,
    has_no_effect,
    is_unbounded,
)
from skmix._engines.two_variance.problem import LinearProblem
from skmix._model.roles import ColumnRoles

UNBOUNDED_ML = (
    "X and Z together span all the rows but Z alone does not, as with a centred "
    "kinship matrix and an intercept. The ML likelihood then grows without limit as "
    "the residual variance goes to 0"
)


def check_bounded(criterion: Criterion) -> None:
    """Refuse a criterion that has no maximum whatever y is."""
    rotated = criterion.data
    no_residual = rotated.counts[rotated.residual_row] == 0 < rotated.eigenvalues[-1]
    if no_residual and is_unbounded(criterion):
        raise ValueError(
            "No degrees of freedom are left for the residual, so a prior on its "
            "variance needs a positive scale."
            if criterion.prior.c[0]
            else f"{UNBOUNDED_ML}. Use criterion='reml'."
        )


def check_optimum(
    diagnosis: Diagnosis,
    problem: LinearProblem,
    criterion: Criterion,
    found: RatioOptimum,
    *,
    intended: bool,
) -> None:
    """Record unidentified variances, and a maximum that is missing or unproven."""
    design, flat = problem.design, found.kind == "flat"
    diagnosis.unbounded[-2, 1] = flat and has_no_effect(criterion)
    by_groups = design.term.matrix is None
    single = by_groups and not design.replicated and problem.known.covariance is None
    if by_groups and (single or not flat):
        identified = found.kind == "regular" or not single
        diagnosis.check_grouping(design, identified=identified, intended=intended)
    elif flat:
        names = f"'{diagnosis.names[-2]}' and '{diagnosis.names[-1]}'"
        diagnosis.add(
            "groups",
            f"The data cannot tell the two variances apart, {names}, so the fit is an "
            "ordinary regression with a random variance of 0. The fixed effects "
            "may already span the random ones, as when there is a single group.",
        )
    if found.kind == "exact":
        diagnosis.add_exact("residual variance")
    elif found.gap == np.inf:
        diagnosis.add_unconverged(
            "The fit is not proven to be the maximum: it depends on eigenvalues of the "
            "random effects' covariance that are lost in rounding. Give Z, "
            "random_covariance or random_precision with more digits or on one scale, "
            "or use fewer effects or a penalty of lower order."
        )
    elif not found.converged:
        diagnosis.add_unconverged(
            f"The search stopped after {found.n_iter} iterations, when a point up to "
            f"{found.gap:.2g} above the fit was not yet ruled out. Increase max_iter."
        )
    if len(found.maxima) > 1:
        place = zip(diagnosis.names[:-3:-1], found.maxima[1, :2], strict=True)
        advice = f"See {'local_maxima_' if criterion.held else 'likelihood_surface()'}."
        if not isinstance(design.columns, ColumnRoles):
            advice = "Prefer conf_int() to the standard errors."
        diagnosis.add_maxima(
            list(found.maxima[0, 2] - found.maxima[1:, 2]), place, advice
        )
