"""The likelihood-ratio test between two estimators."""

from typing import Any

from skmix._estimators.base import MixedModel, fitted_model
from skmix._inference.likelihood_ratio import LikelihoodRatioTest, compare
from skmix._utils.arguments import check_flag


def likelihood_ratio_test(
    smaller: Any, larger: Any, *, refit: bool = False
) -> LikelihoodRatioTest:
    """Test a fitted model against a larger one that contains it.

    The statistic is compared with a chi-squared distribution with ``df`` degrees of
    freedom. If the larger model adds one variance, or the negative binomial's
    dispersion, then the smaller model fixes that parameter at 0, the edge of its range.
    The distribution is then an equal mixture of chi-squared ones with ``df - 1`` and
    ``df`` degrees of freedom (Self and Liang; Stram and Lee). That needs many
    independent groups; for a spline's variance it is conservative.

    Parameters
    ----------
    smaller, larger : fitted estimators
        Two of skmix's estimators, of the same class or not. A formula without a
        random term gives the model without random effects. Grouping factors are matched
        by how they divide the rows, whatever their names. If both keep the same rows in
        the same order, the smaller one may also constrain the larger one's covariances,
        as ``(1 | g/f)`` does those of ``(0 + f | g)``.
    refit : bool, default=False
        Whether to refit by maximum likelihood (ML) any model that was fitted by
        restricted maximum likelihood (REML). A test of fixed effects needs that. The
        estimators themselves are not changed.

    Returns
    -------
    LikelihoodRatioTest
        ``statistic``, ``df`` and ``pvalue``.

    Raises
    ------
    ValueError
        If the fits are to different data or are not nested; if REML fits differ in
        their fixed effects; or if the statistic's distribution is unknown, as with a
        penalty or a prior, several new variances, or mixtures that differ in more than
        their slopes. Also if one fit uses Laplace's approximation and the other
        quadrature, and either has a formula.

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
    check_flag(refit, "refit")
    return compare(fitted_model(smaller), fitted_model(larger), refit=refit)
