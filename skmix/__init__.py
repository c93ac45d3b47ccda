"""Mixed models for grouped data, as scikit-learn estimators."""

from skmix import datasets, exceptions, families
from skmix._estimator.effects import RandomEffects
from skmix.intervals._likelihood import profile_conf_int
from skmix.intervals._result import ConfidenceIntervals
from skmix.optimize._marquardt import MarquardtLevenberg
from skmix.optimize._result import MarquardtLevenbergResult
from skmix.quadrature import AGHQLogisticMixedModel, AGHQMixedRegressor
from skmix.two_variance._estimator import TwoVarianceLMM
from skmix.two_variance._surface import LikelihoodSurface

__version__ = "0.1.0"

__all__ = [
    "AGHQLogisticMixedModel",
    "AGHQMixedRegressor",
    "ConfidenceIntervals",
    "LikelihoodSurface",
    "MarquardtLevenberg",
    "MarquardtLevenbergResult",
    "RandomEffects",
    "TwoVarianceLMM",
    "datasets",
    "exceptions",
    "families",
    "profile_conf_int",
]
