"""The likelihood-ratio test between two nested fits."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skmix._estimator.base import MixedModel
from skmix._estimator.fingerprint import Fingerprint, standardise
from skmix._estimator.terms import Terms, kept_columns, match, same
from skmix._messages import warn
from skmix._public import public
from skmix.exceptions import QuadratureWarning

# Errors of the two log-likelihoods that no decision would notice.
_TOLERANCE = 0.05
_COUNTS = ("Poisson()", "NegativeBinomial()")


@public
class LikelihoodRatioTest(NamedTuple):
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The number of parameters that the larger model adds.
    pvalue : float
        The chance of so large a statistic if the smaller model is true.
    """

    statistic: float
    df: int
    pvalue: float


def likelihood_ratio_test(smaller: Any, larger: Any) -> LikelihoodRatioTest:
    """Test a fitted model against a larger one that contains it.

    The statistic is compared with a chi-squared law on ``df`` degrees of freedom. If
    the larger model adds one variance, or the negative binomial's dispersion, then
    the smaller lies on its boundary, and the law is an equal mixture of ``df - 1``
    and ``df`` degrees of freedom (Self and Liang; Stram and Lee). That needs many
    independent groups; for a spline's variance it is conservative.

    Parameters
    ----------
    smaller, larger : fitted estimators
        Two of skmix's estimators, of the same class or not. For a model without
        random effects, fit ``SemiparametricMixtureRegressor(max_components=1)``.

    Returns
    -------
    LikelihoodRatioTest
        ``statistic``, ``df`` and ``pvalue``.

    Raises
    ------
    ValueError
        If the fits are to different data or are not nested; if REML fits differ in
        their fixed effects; or if the law is unknown, as with a penalty or a prior,
        several new variances, or mixtures that differ in more than their slopes.

    Examples
    --------
    >>> from skmix import AGHQMixedRegressor, likelihood_ratio_test
    >>> from skmix.datasets import load_sleepstudy
    >>> X, y = load_sleepstudy(return_X_y=True, as_frame=True)
    >>> options = {"family": "gaussian", "group_column": "subject"}
    >>> intercepts = AGHQMixedRegressor(**options).fit(X, y)
    >>> slopes = AGHQMixedRegressor(random_slopes=["days"], **options).fit(X, y)
    >>> test = likelihood_ratio_test(intercepts, slopes)
    >>> round(test.statistic, 2), test.df
    (42.14, 2)
    """
    for name, model in (("smaller", smaller), ("larger", larger)):
        if not isinstance(model, MixedModel):
            raise ValueError(
                f"{name} must be one of skmix's estimators; got "
                f"{type(model).__name__}. For a pipeline, pass its last step."
            )
        check_is_fitted(model)
        if not model.converged_:
            message = f"The {name} model did not converge, so the test may be wrong."
            warn(message, ConvergenceWarning)
    small, large = smaller._terms, larger._terms
    _check_comparable(small, large)
    spanned = _spanned(smaller, larger)
    if not (match(small, large, fixed=True) if spanned is None else spanned):
        raise _not_nested("some fixed effect or offset of the smaller model")
    added, boundaries = _added_variances(small, large)
    if spanned is None:
        _confirm_columns(smaller, larger, small, large)
    df = large.rank - small.rank + added
    if df <= 0:
        raise ValueError("The larger model adds no parameter to the smaller one.")
    statistic = max(_statistic(smaller, larger), 0.0)
    degrees = [df, df - 1][: 1 + boundaries]
    tails = [chdtrc(k, statistic) if k else statistic < 1e-7 for k in degrees]
    return LikelihoodRatioTest(statistic, df, float(np.mean(tails)))


def _not_nested(what: str) -> ValueError:
    return ValueError(
        f"The models are not nested: {what} is not in the larger one. Check their "
        "order and their data, or compare them by aic_ or by log_likelihood_scorer."
    )


def _check_comparable(small: Terms, large: Terms) -> None:
    parts = np.split(small.response, [1, 4]), np.split(large.response, [1, 4])
    if not all(map(same, *parts)):
        raise ValueError(
            "The models were fitted to different data: y, the trials or the weights "
            "differ. Fit both to the same rows."
        )
    if small.family != large.family and (small.family, large.family) != _COUNTS:
        raise _not_nested(f"the family {small.family}")
    criteria = {small.criterion, large.criterion}
    if "penalised" in criteria:
        raise ValueError(
            "The chi-squared law does not hold for a fit with a penalty or a prior."
        )
    if "reml" in criteria:
        shared = match(small, large, fixed=True) and small.rank == large.rank
        if len(criteria) > 1 or not shared:
            raise ValueError(
                "REML values compare only between REML fits with the same fixed "
                "effects. Refit with criterion='ml'."
            )
    if small.setting != large.setting:
        raise ValueError(
            "The chi-squared law does not hold between these models: a mixture can be "
            "tested only against one with the same max_components and support, and "
            "both models need the same residual_covariance. Compare them by "
            "log_likelihood_scorer."
        )


def _spanned(smaller: MixedModel, larger: MixedModel) -> bool | None:
    """Compare the fixed effects' spans, if both keep the same rows in one order."""
    rows = smaller._sample, larger._sample
    if rows[0] is None or rows[1] is None:
        return None
    for field in ("y", "weights", "totals"):
        if not np.array_equal(getattr(rows[0], field), getattr(rows[1], field)):
            return None
    inner, outer = (
        model._fixed_scaling.apply(sample.features)
        for model, sample in ((smaller, rows[0]), (larger, rows[1]))
    )
    inner = np.column_stack([inner, rows[0].offset - rows[1].offset])
    left = inner - outer @ np.linalg.lstsq(outer, inner)[0]
    return bool(
        np.all(np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(inner, axis=0))
    )


def _confirm_columns(
    smaller: MixedModel, larger: MixedModel, small: Terms, large: Terms
) -> None:
    """Check that columns which match one by one also match all together."""
    grouped = bool(len(small.effects))
    found = match(small, large, fixed=True, random=grouped)
    if found and smaller._sample is not None and larger._sample is not None:
        # One generic combination of the columns stands for whole rows.
        prints, p = [], len(small.fixed) + 1
        for model, positions in ((smaller, list(range(p))), (larger, found[:p])):
            rows = model._training_sample("The test")
            columns = [*kept_columns(rows, model._fixed_scaling), rows.offset]
            combined = np.zeros(len(rows.y))
            for j, position in enumerate(positions, start=1):
                combined += np.cos(j) * standardise(columns[position], rows.weights)
            prints.append(Fingerprint.of(rows, [combined]))
        if not prints[0].agrees([0], prints[1], [0], by_group=grouped):
            found = None
    if not found:
        raise _not_nested("the smaller model's combination of columns and groups")
    unconfirmed = small.fingerprint is None or large.fingerprint is None
    if unconfirmed and not set(smaller.param_names_) <= set(larger.param_names_):
        warn(
            "A model was saved with only a few moments of its columns, which cannot "
            "prove that the models are nested, and the names of their parameters "
            "differ. Refit it to be sure.",
            UserWarning,
        )


def _added_variances(small: Terms, large: Terms) -> tuple[int, int]:
    """Count the other parameters added, and those that start on a boundary."""
    d = len(small.effects)
    if d and not (len(large.effects) and same(small.grouping, large.grouping)):
        raise _not_nested("the smaller model's grouping")
    if (
        match(small, large, fixed=False, random=True) is None
        or small.n_covariances > large.n_covariances
    ):
        raise _not_nested("a group, random effect or covariance of the smaller model")
    boundaries = len(large.effects) - d + (small.family != large.family)
    if boundaries > 1:
        raise ValueError(
            f"The larger model adds {boundaries} variances, and for more than one on "
            "its boundary the chi-squared law does not hold. Add them one at a time."
        )
    return boundaries + large.n_covariances - small.n_covariances, boundaries


def _statistic(smaller: MixedModel, larger: MixedModel) -> float:
    statistic = 2 * (larger.log_likelihood_ - smaller.log_likelihood_)
    if not np.isfinite(statistic):
        raise ValueError("A log-likelihood is infinite, so there is no test.")
    errors = [getattr(model, "_quadrature_error", 0.0) for model in (smaller, larger)]
    counts = {getattr(model, "n_quadrature_points_", 1) for model in (smaller, larger)}
    if len(counts) > 1 and abs(errors[1] - errors[0]) > _TOLERANCE:
        warn(
            "The models use different numbers of quadrature points, which alone moves "
            f"the statistic by {2 * abs(errors[1] - errors[0]):.2g}. Refit both with "
            "n_quadrature_points='auto'.",
            QuadratureWarning,
        )
    elif statistic < -_TOLERANCE:
        warn(
            f"The larger model fits worse, by {-statistic / 2:.3g} log units, so it "
            "has stopped at a lower maximum. The statistic is taken as 0.",
            ConvergenceWarning,
        )
    return statistic
