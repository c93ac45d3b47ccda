"""Mixed models for grouped data, as scikit-learn estimators."""

from skmix import datasets, exceptions, families, plotting
from skmix._comparison import LikelihoodRatioTest, likelihood_ratio_test
from skmix._estimator.effects import RandomEffects
from skmix._scoring import log_likelihood_scorer
from skmix.intervals._likelihood import profile_conf_int
from skmix.intervals._result import ConfidenceIntervals
from skmix.mixture._estimator import SemiparametricMixtureRegressor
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
    "LikelihoodRatioTest",
    "LikelihoodSurface",
    "MarquardtLevenberg",
    "MarquardtLevenbergResult",
    "RandomEffects",
    "SemiparametricMixtureRegressor",
    "TwoVarianceLMM",
    "datasets",
    "exceptions",
    "families",
    "likelihood_ratio_test",
    "log_likelihood_scorer",
    "plotting",
    "profile_conf_int",
]
