"""Mixed models from a formula, as a scikit-learn classifier."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from skmix._estimators import class_docs
from skmix._estimators import method_docs as docs
from skmix._estimators.classifier import FormulaClassifier, UnorderedClassifier
from skmix._model.composite_predictor import CompositePredictor
from skmix._model.predictor import Predictor
from skmix._model.reading import Input
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.typing import Floats
from skmix.families import Binomial
from skmix.families._links import ProbabilityLink


@public
@documented(class_docs.CLASSIFIER, *class_docs.WITH_FORMULA)
class MixedEffectsClassifier(UnorderedClassifier, FormulaClassifier):
    """A mixed model for two or more classes, written as a formula.

    More than two classes get a multinomial logit. Each class but the first then has
    its own coefficients and random effects, and a term's effects are correlated across
    the classes, so that the fit does not depend on which of them is first.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, default="logit"
        The function from the probability of the second class to the linear predictor.
        More than two classes take only the logit.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels. With two, the model is for the probability of the second.
    coef_ : ndarray of shape (1, n_coefficients) or (n_classes, n_coefficients)
        The fixed effects other than the intercept, with 0 for a column dropped as
        collinear. With more than two classes, those of the first are 0.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The fixed intercept.

    Examples
    --------
    >>> from skmix import MixedEffectsClassifier
    >>> from skmix.datasets import load_toenail
    >>> toenail = load_toenail(as_frame=True).frame
    >>> model = MixedEffectsClassifier("outcome ~ treatment * month + (1 | patient)")
    >>> model.fit(toenail).params_.round(2)
    array([-1.62, -0.16, -0.39, -0.14, 16.05])
    >>> model.predict_proba(toenail[:1]).round(2)
    array([[0.16, 0.84]])
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        link: str = "logit",
        effect_distribution: Any = None,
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
        self.effect_distribution = effect_distribution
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
        given = Input(y, sample_weight=sample_weight)
        return self._fit(X, given, Binomial(self.link), binary=True)

    @documented(docs.FORMULA_PREDICT, docs.PREDICT)
    def decision_function(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the log odds of the second class: the logit of `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_classes)
            The log odds, whatever the link; for more than two classes,
            `predict_log_proba`.
        """
        if self._n_classes > 2:
            return self.predict_log_proba(X, effects=effects, factors=factors)
        return self._predict(X, effects, factors, self._log_odds)

    @documented(docs.INTERVAL, docs.FORMULA_PREDICT, docs.PREDICT)
    def predict_interval(
        self,
        X: Any,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Give an interval for each row's probability of the second class.

        The interval is for the row's own groups, and allows for the uncertainty of both
        the fixed and the random effects. ``covariances_`` is taken as known. A row that
        depends on an infinite coefficient gets (0, 1).

        Returns
        -------
        ndarray of shape (n_rows, 2) or (n_rows, n_classes, 2)
            The lower and upper ends; with more than two classes, for each of them.
        """
        shape = (self._n_classes,) * (self._n_classes > 2)
        return self._predict_interval(X, Input(factors=factors), alpha, kind, shape)

    def _log_odds(self, eta: Predictor) -> Floats:
        if isinstance(eta, CompositePredictor):
            return logit(eta.average_mean(self._fit_record.distribution))
        link = self._fit_record.distribution.link
        assert isinstance(link, ProbabilityLink)
        return link.average_log_odds(eta.means[:, 0], eta.sds[:, 0])

    def _probabilities(self, eta: Predictor) -> Floats:
        if self._n_classes > 2:
            return eta.average_mean(self._fit_record.distribution)
        return expit(np.outer(self._log_odds(eta), [-1.0, 1.0]))
