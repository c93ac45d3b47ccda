"""What the two classifiers have in common."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skmix._estimators.base import MixedModel
from skmix._model.reading import Input
from skmix._utils.typing import Floats


class BinaryClassifier(ClassifierMixin, MixedModel):
    """A model for the probability of the second of two classes."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _predict_interval(
        self, X: Any, given: Input, alpha: float, kind: str
    ) -> Floats:
        if kind == "observation":
            raise ValueError(
                "A binary observation is one class or the other, and has no useful "
                "interval. Use kind='mean' for its probability."
            )
        return super()._predict_interval(X, given, alpha, kind)

    def _attributes(self, fitted: Any) -> dict[str, Any]:
        """Add the classes, and give the coefficients scikit-learn's shapes."""
        attributes = super()._attributes(fitted)
        return attributes | {
            "classes_": fitted.columns.classes,
            "intercept_": np.array([attributes["intercept_"]]),
            "coef_": attributes["coef_"][None],
        }
