"""What the classifiers have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from skmix._estimators import method_docs as docs
from skmix._estimators.base import MixedModel
from skmix._estimators.formula import FormulaModel
from skmix._model.labels import find_labels
from skmix._model.predictor import Predictor
from skmix._model.reading import Input
from skmix._utils.docstrings import documented
from skmix._utils.typing import Floats, Labels


class Classifier(ClassifierMixin, MixedModel):
    """A model for the probabilities of some classes."""

    classes_: Labels

    def _attributes(self, fitted: Any) -> dict[str, Any]:
        """Add the classes, and give the coefficients scikit-learn's shapes."""
        attributes = super()._attributes(fitted)
        return attributes | {
            "classes_": fitted.columns.classes,
            "intercept_": np.atleast_1d(attributes["intercept_"]),
            "coef_": np.atleast_2d(attributes["coef_"]),
        }


class UnorderedClassifier(Classifier):
    """A model for classes that have no order."""

    def _predict_interval(
        self, X: Any, given: Input, alpha: float, kind: str, shape: tuple[int, ...] = ()
    ) -> Floats:
        if kind == "observation":
            raise ValueError(
                "A binary observation is one class or the other, and has no useful "
                "interval; nor has one of many classes. Use kind='mean' for its "
                "probability."
            )
        return super()._predict_interval(X, given, alpha, kind, shape)


class FormulaClassifier(Classifier, FormulaModel):
    """A classifier that takes a formula."""

    @documented(docs.FORMULA_PREDICT, docs.PREDICT)
    def predict_proba(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the probability of each class.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            The probabilities, in the order of ``classes_``.
        """
        shape = (self._n_classes,)
        return self._predict(X, effects, factors, self._probabilities, shape)

    @documented(docs.FORMULA_PREDICT, docs.PREDICT)
    def predict_log_proba(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the logarithm of each class's probability.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            The logarithms, in the order of ``classes_``.
        """
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, effects=effects, factors=factors))

    @documented(docs.LABELS, docs.FORMULA_PREDICT, docs.PREDICT)
    def predict(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Labels:
        """Predict the most probable class."""
        each = self.predict_proba(X, effects=effects, factors=factors)
        best = np.where(np.isnan(each[:, 0]), np.nan, each.argmax(axis=1))
        return self._labels(best, self.classes_)

    @documented(docs.ACCURACY, docs.ROWS)
    def score(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the accuracy of `predict`."""
        observed, predicted, weights = self._scored(
            self.predict(X), X, y, sample_weight
        )
        if isinstance(observed[0], str) != isinstance(self.classes_[0], str):
            raise ValueError(
                f"y holds {observed[:1].tolist()[0]!r}, but the classes seen at fit "
                f"are {self.classes_.tolist()}. Use one type."
            )
        codes = (find_labels(each, self.classes_) for each in (observed, predicted))
        return float(np.average(np.equal(*codes), weights=weights))

    @documented(docs.LABELS, docs.SIMULATE, docs.ROWS)
    def simulate(self, X: Any, *, random_state: Any = None) -> Labels:
        """Draw a class for each row, with new effects for every group."""
        return self._labels(self._simulate(X, Input(), random_state), self._outcomes)

    @abstractmethod
    def _probabilities(self, eta: Predictor) -> Floats:
        """Return each row's probability of each class."""

    @property
    def _n_classes(self) -> int:
        check_is_fitted(self)
        return len(self.classes_)

    @property
    def _outcomes(self) -> Labels:
        """The classes, in the order in which the family numbers them."""
        return self.classes_

    @staticmethod
    def _labels(positions: Floats, known: Labels) -> Labels:
        """Return the label at each position, and keep each NaN."""
        labels = known[np.nan_to_num(positions).astype(int)]
        if (lacking := np.isnan(positions)).any():
            labels = labels.astype(np.float64 if labels.dtype.kind in "iuf" else object)
            labels[lacking] = np.nan
        return labels
