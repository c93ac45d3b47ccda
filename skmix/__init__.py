"""Mixed models for grouped data, as scikit-learn estimators."""

from skmix import datasets, exceptions
from skmix.intervals._likelihood import profile_conf_int
from skmix.intervals._result import ConfidenceIntervals
from skmix.optimize._marquardt import MarquardtLevenberg
from skmix.optimize._result import MarquardtLevenbergResult
from skmix.quadrature import AGHQLogisticMixedModel

__version__ = "0.1.0"

__all__ = [
    "AGHQLogisticMixedModel",
    "ConfidenceIntervals",
    "MarquardtLevenberg",
    "MarquardtLevenbergResult",
    "datasets",
    "exceptions",
    "profile_conf_int",
]
