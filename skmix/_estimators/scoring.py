"""The held-out marginal log-likelihood as a scorer."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from skmix._estimators.base import MixedModel, fitted_model, read_rows
from skmix._model.reading import Input
from skmix._model.roles import ColumnRoles
from skmix._model.vectors import read_weights
from skmix._utils.messages import held_warnings


class _LogLikelihoodScorer:
    """Score by the marginal log-likelihood of held-out rows, divided by their number.

    Use it as ``scoring=log_likelihood_scorer``. The groups are taken as new, so split
    by groups, with ``GroupKFold``. The quadrature is run to convergence whatever the
    model's own node count, so scores compare across node counts and estimators. The
    estimator may be the last step of a pipeline, or the best estimator of a search. A
    model that allows only Laplace's approximation is scored by that, with a
    ``QuadratureWarning``.

    Under metadata routing it asks for ``groups`` and ``sample_weight``.

    Examples
    --------
    >>> from sklearn.model_selection import GroupKFold, cross_val_score
    >>> from skmix import AGHQMixedRegressor, log_likelihood_scorer
    >>> from skmix.datasets import load_epilepsy
    >>> X, y = load_epilepsy(return_X_y=True, as_frame=True)
    >>> model = AGHQMixedRegressor(group_column="subject")
    >>> folds = GroupKFold().split(X, groups=X.subject)
    >>> scores = cross_val_score(model, X, y, cv=folds, scoring=log_likelihood_scorer)
    >>> print(scores.mean().round(1))
    -2.9
    """

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
    ) -> float:
        while not isinstance(estimator, MixedModel):
            if isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            elif hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            else:
                raise ValueError(
                    "log_likelihood_scorer needs one of skmix's estimators, alone or "
                    f"at the end of a pipeline; got {type(estimator).__name__}."
                )
        fitted = fitted_model(estimator)
        options = {"sample_weight": sample_weight}
        if isinstance(fitted.columns, ColumnRoles):
            # Unless the fit took groups=, these groups are meant for a splitter.
            wanted = fitted.columns.group is None and fitted.term.grouped
            options["groups"] = groups if wanted else None
        # A subclass may have its own `log_likelihood`, so the public one is called.
        twin: Any = object.__new__(type(estimator))
        vars(twin).update(vars(estimator), _settle_nodes=True)
        total = twin.log_likelihood(X, y, **options)
        if isinstance(fitted.columns, ColumnRoles):
            weights = read_weights(sample_weight, len(X if y is None else y))
        else:  # a formula may leave rows out, and has already warned of the others
            with held_warnings():
                given = Input(y, sample_weight=sample_weight)
                weights = read_rows(estimator, X, given).weights
        return total / float(weights.sum())

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the request for groups and weights."""
        request = MetadataRequest(owner=repr(self))
        for name in ("groups", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        # Without routing, a search with weights asks this of each scorer in a dict, and
        # fails if one lacks it. scikit-learn has no public way to answer.
        return True

    def __repr__(self) -> str:
        return "log_likelihood_scorer"

    def __reduce__(self) -> str:
        # A pickled search then holds the public name, and no private class.
        return repr(self)


log_likelihood_scorer = _LogLikelihoodScorer()
log_likelihood_scorer.__module__ = "skmix"
