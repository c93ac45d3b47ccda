"""Mixed models for grouped data, as scikit-learn estimators."""

from skmix import datasets, exceptions
from skmix.intervals import ConfidenceIntervals
from skmix.optimize import MarquardtLevenberg, MarquardtLevenbergResult
from skmix.quadrature import AGHQLogisticMixedModel

__version__ = "0.1.0"

__all__ = [
    "AGHQLogisticMixedModel",
    "ConfidenceIntervals",
    "MarquardtLevenberg",
    "MarquardtLevenbergResult",
    "datasets",
    "exceptions",
]
