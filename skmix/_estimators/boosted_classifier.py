"""Random effects beside boosted trees or any regressor, for two classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skmix._estimators import boosted
from skmix._estimators import method_docs as docs
from skmix._estimators.classifier import FormulaClassifier
from skmix._model.fitted import FittedModel
from skmix._model.predictor import Predictor
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.typing import Floats, Labels
from skmix.families import Binomial, Family
from skmix.families._links import PROBABILITY_LINKS

_PREDICT = boosted.ROWS, docs.FORMULA_PREDICT, docs.PREDICT


@public
@documented(boosted.CLASS)
class BoostedMixedClassifier(ClassifierMixin, boosted.BoostedModel):
    """A logistic mixed model whose fixed part is boosted trees, or any regressor.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The class labels; the model is for the log odds of the second.

    Examples
    --------
    >>> from skmix import BoostedMixedClassifier
    >>> from skmix.datasets import load_toenail
    >>> X, y = load_toenail(return_X_y=True, as_frame=True)
    >>> model = BoostedMixedClassifier("(1 | patient)", random_state=0).fit(X, y)
    >>> model.predict(X[:2])
    array([1, 1])
    """

    classes_: Labels

    def __init__(
        self,
        random: str,
        *,
        estimator: Any = None,
        missing: str = "raise",
        max_iter: int = 3000,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.random = random
        self.estimator = estimator
        self.missing = missing
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @documented(*_PREDICT)
    def decision_function(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the log odds of the second class: the logit of `predict_proba`."""
        return self._predict(X, effects, factors, _log_odds)

    @documented(docs.PROBABILITIES, *_PREDICT)
    def predict_proba(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the probability of each class."""
        log_odds = self.decision_function(X, effects=effects, factors=factors)
        return np.asarray(expit(np.outer(log_odds, [-1.0, 1.0])))

    @documented(docs.PROBABILITIES, *_PREDICT)
    def predict_log_proba(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the logarithm of each class's probability."""
        log_odds = self.decision_function(X, effects=effects, factors=factors)
        return np.asarray(log_expit(np.outer(log_odds, [-1.0, 1.0])))

    @documented(docs.LABELS, *_PREDICT)
    def predict(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Labels:
        """Predict the more probable class."""
        log_odds = self.decision_function(X, effects=effects, factors=factors)
        return FormulaClassifier._labels(np.heaviside(log_odds, 0), self.classes_)

    @documented(docs.ACCURACY, docs.ROWS)
    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the accuracy of `predict`."""
        rows, eta = self._scored(X, y, sample_weight)
        return float(np.average((_log_odds(eta) > 0) == rows.y, weights=rows.weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _family(self) -> Family:
        return Binomial()

    def _attributes(self, fitted: FittedModel) -> dict[str, Any]:
        return super()._attributes(fitted) | {"classes_": fitted.columns.classes}


def _log_odds(eta: Predictor) -> Floats:
    return PROBABILITY_LINKS["logit"].average_log_odds(eta.means[:, 0], eta.sds[:, 0])
