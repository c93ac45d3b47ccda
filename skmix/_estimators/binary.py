"""What the two classifiers have in common."""

from typing import Any

import numpy as np

from skmix._model.fitted import FittedModel


def check_interval_kind(kind: Any) -> None:
    """Refuse an interval for a new observation."""
    if kind == "observation":
        raise ValueError(
            "A binary observation is one class or the other, and has no useful "
            "interval. Use kind='mean' for its probability."
        )


def shaped_for_classifier(
    attributes: dict[str, Any], fitted: FittedModel
) -> dict[str, Any]:
    """Add the classes, and give the coefficients scikit-learn's shapes."""
    return attributes | {
        "classes_": fitted.columns.classes,
        "intercept_": np.array([attributes["intercept_"]]),
        "coef_": attributes["coef_"][None],
    }
