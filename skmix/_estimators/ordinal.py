"""Mixed models for ordered levels, as a scikit-learn classifier."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from skmix._estimators import class_docs
from skmix._estimators import method_docs as docs
from skmix._estimators.classifier import FormulaClassifier
from skmix._inference.ordinal import (
    level_intervals,
    present_levels,
    probabilities,
    probability_intervals,
)
from skmix._model.fitted import FittedModel
from skmix._model.labels import find_labels
from skmix._model.predictor import Predictor
from skmix._model.reading import Input
from skmix._utils import arguments
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.typing import Floats, Ints, Labels
from skmix.families._ordinal import Ordinal, for_all_levels


@public
@documented(class_docs.CLASSIFIER, *class_docs.WITH_FORMULA)
class MixedEffectsOrdinalClassifier(FormulaClassifier):
    """A mixed model for ordered levels, such as ratings, written as a formula.

    The chance of level k or a lower one is ``F(thresholds_[k] - η)``, where η is the
    linear predictor. So a positive coefficient favours the higher levels, and the
    thresholds take the place of an intercept. Residuals are in ranks.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, default="logit"
        The inverse of F. The logit gives proportional odds, and the complementary
        log-log proportional hazards.
    levels : list, default=None
        The levels of y, from the lowest. By default the order is that of an ordered
        categorical, or of numbers. A level without training rows has a probability
        of 0.

    Attributes
    ----------
    levels_ : ndarray of shape (n_levels,)
        The levels, from the lowest.
    classes_ : ndarray of shape (n_levels,)
        The same labels sorted, as the columns of `predict_proba` are.
    thresholds_ : ndarray of shape (n_levels - 1,)
        The threshold above each level but the last. Those around a level without rows
        are equal, or infinite.
    coef_ : ndarray of shape (1, n_coefficients)
        The fixed effects, with 0 for a column dropped as collinear.
    intercept_ : ndarray of shape (1,)
        Always 0.
    params_, standard_errors_ : ndarray of shape (n_params,)
        The coefficients, each factor's variances and covariances, and the thresholds
        between the levels that have rows. An estimate that is on a boundary, infinite
        or undetermined has a standard error of NaN.

    Examples
    --------
    >>> from skmix import MixedEffectsOrdinalClassifier
    >>> from skmix.datasets import load_wine
    >>> wine = load_wine(as_frame=True).frame
    >>> formula = "rating ~ temperature + contact + (1 | judge)"
    >>> model = MixedEffectsOrdinalClassifier(formula).fit(wine)
    >>> model.thresholds_.round(2)
    array([-1.62,  1.51,  4.23,  6.09])
    >>> model.predict_proba(wine[:1]).round(2)
    array([[0.04, 0.42, 0.46, 0.07, 0.01]])
    """

    levels_: Labels

    def __init__(
        self,
        formula: str = ".",
        *,
        link: str = "logit",
        levels: Sequence[Any] | None = None,
        missing: str = "raise",
        handle_unknown: str = "error",
        n_quadrature_points: int | str = "auto",
        alpha: float = 0.0,
        tol: float = 1e-10,
        max_iter: int = 500,
        warm_start: bool = False,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.link = link
        self.levels = levels
        self.missing = missing
        self.handle_unknown = handle_unknown
        self.n_quadrature_points = n_quadrature_points
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    @documented(docs.FORMULA_FIT, docs.FIT)
    def fit(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model."""
        given = Input(y, sample_weight=sample_weight, levels=self.levels)
        return self._fit(X, given, Ordinal(self.link), binary=True)

    @documented(docs.FORMULA_PREDICT, docs.PREDICT)
    def predict_interval(
        self,
        X: Any,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Give an interval for each row's probability of each level, or for its level.

        It is for the row's own groups, and allows for the uncertainty of the fixed and
        the random effects. ``covariances_`` is taken as known.

        Parameters
        ----------
        kind : {"mean", "observation"}, default="mean"
            The interval is for the probabilities, or for the level of a new response.

        Returns
        -------
        ndarray of shape (n_rows, n_levels, 2) or (n_rows, 2)
            The lower and upper ends: of the probabilities, in the order of
            ``classes_``; or as levels.
        """
        arguments.check_interval(alpha, kind)
        given = Input(factors=factors)
        if kind == "observation":
            ends = partial(level_intervals, alpha=alpha)
            return self._labels(self._each_row(X, given, ends, (2,)), self.levels_)
        limits = partial(probability_intervals, alpha=alpha)
        return self._each_row(X, given, limits, (self._n_classes, 2))[:, self._order]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags

    @property
    def _order(self) -> Ints:
        return find_labels(self.classes_, self.levels_)

    @property
    def _outcomes(self) -> Labels:
        return self.levels_[present_levels(self._fit_record)]

    def _probabilities(self, eta: Predictor) -> Floats:
        return probabilities(self._fit_record, eta)[:, self._order]

    def _attributes(self, fitted: FittedModel) -> dict[str, Any]:
        thresholds = fitted.parameters.values[fitted.parameters.block("family")]
        return super()._attributes(fitted) | {
            "intercept_": np.zeros(1),
            "levels_": fitted.columns.levels,
            "thresholds_": for_all_levels(thresholds, present_levels(fitted)),
        }
