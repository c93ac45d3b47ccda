"""How a fit shares out the variation, after Nakagawa, Schielzeth and Johnson."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from skmix._inference.small_sample import find_small_sample
from skmix._model.fitted import FittedModel
from skmix._utils.public import public

_Fitted = TypeVar("_Fitted", bound=FittedModel)


@public
class RSquared(NamedTuple):
    """The result of ``r_squared``: shares of the response's variance.

    The variance is measured on the scale of the linear predictor.

    Attributes
    ----------
    marginal : float
        The share that the fixed effects explain.
    conditional : float
        The share that the fixed and the random effects explain together.
    icc : float
        The intraclass correlation (ICC): the random effects' share of the variance that
        the fixed effects leave unexplained.
    """

    marginal: float
    conditional: float
    icc: float


def r_squared(fitted: FittedModel) -> RSquared:
    """Compare the variances of the fixed part, the random part and the rows."""
    if getattr(fitted.columns, "predictors", ("",)) != ("",):
        raise ValueError(
            "r_squared shares out the variance of one linear predictor, so it has no "
            "meaning for a model with several. Use score or log_likelihood_scorer."
        )
    if fitted.averages is None and fitted.design is None:
        raise ValueError(
            "This model was saved without its rows by an earlier release, so it lacks "
            "what r_squared needs. Refit it."
        )
    averages = fitted.averages or fitted.average(fitted.training_design(""))
    own = fitted.distribution.link_variance(averages.response)
    fixed, random = averages.fixed_variance, fitted.effect_variance
    if own is None or own == np.inf:
        raise ValueError(
            f"r_squared has no meaning for {fitted.family}: the variance of its rows "
            "on the scale of the link is not known, or is infinite."
        )
    if fitted.diagnostics.separated or not np.isfinite(random):
        raise ValueError(
            "r_squared has no meaning here, since an estimate is infinite."
        )
    between_rows = _overdispersion(fitted)
    own, random = own * averages.row_variance + between_rows, random - between_rows
    with np.errstate(invalid="ignore"):
        shares = np.divide(
            [fixed, fixed + random, random], [fixed + random + own] * 2 + [random + own]
        )
    return RSquared(*shares.tolist())


def row_level_terms(fitted: FittedModel) -> list[int]:
    """Return the positions of the random terms that have a level for each row."""
    if fitted.design is not None and not fitted.design.remote:
        return [k for k, d in enumerate(fitted.design.each_term()) if not d.replicated]
    sizes = (term.sizes for term in fitted.terms)
    return [k for k, own in enumerate(sizes) if own is None or own.max() <= 1]


def _overdispersion(fitted: FittedModel) -> float:
    """Return the part of the effects' variance that no two rows share.

    That of a Gaussian model is left out: it is a heritability or the heterogeneity of a
    meta-analysis, and its share is what is asked for.
    """
    positions = [] if fitted.distribution.is_normal else row_level_terms(fitted)
    if len(positions) == len(fitted.terms):
        return fitted.effect_variance
    total = 0.0
    for k in positions:
        covariance = fitted.covariances[k]
        if fitted.columns.factors[k].effects == ["intercept"]:
            total += covariance.item()
            continue
        design = fitted.training_design("r_squared with a random slope for each row")
        z = design.terms[k].times(np.eye(len(covariance)))
        total += np.average(np.sum(z @ covariance * z, axis=1), weights=design.weights)
    return min(total, fitted.effect_variance)


def without_rows(fitted: _Fitted) -> _Fitted:
    """Drop the training rows, but keep what tables and tests need of them."""
    fixed = replace(fitted.fixed, small_sample=find_small_sample(fitted)[0])
    averages = fitted.average(fitted.training_design(""))
    return replace(fitted, fixed=fixed, averages=averages).without_rows()
