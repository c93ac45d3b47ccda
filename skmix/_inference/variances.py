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
    if fitted.averages is None and fitted.design is None:
        raise ValueError(
            "This model was saved without its rows by an earlier release, so it lacks "
            "what r_squared needs. Refit it."
        )
    averages = fitted.averages or fitted.average(fitted.training_design(""))
    own = fitted.family._link_variance(averages.response, fitted.dispersion)
    fixed, random = averages.fixed_variance, fitted.effect_variance
    if own is None:
        raise ValueError(
            f"r_squared has no meaning for {fitted.family}: the variance of its rows "
            "on the scale of the link is not known."
        )
    if fitted.diagnostics.separated or not np.isfinite(random):
        raise ValueError(
            "r_squared has no meaning here, since an estimate is infinite."
        )
    own *= averages.row_variance
    with np.errstate(invalid="ignore"):
        shares = np.divide(
            [fixed, fixed + random, random], [fixed + random + own] * 2 + [random + own]
        )
    return RSquared(*shares.tolist())


def without_rows(fitted: _Fitted) -> _Fitted:
    """Drop the training rows, but keep what tables and tests need of them."""
    fixed = replace(fitted.fixed, small_sample=find_small_sample(fitted)[0])
    averages = fitted.average(fitted.training_design(""))
    return replace(fitted, fixed=fixed, averages=averages).without_rows()
