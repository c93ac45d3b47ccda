"""Mixed models for grouped data, as scikit-learn estimators."""

from skmix import datasets, exceptions, families, plotting
from skmix import intervals as intervals
from skmix import mixture as mixture
from skmix import optimize as optimize
from skmix import quadrature as quadrature
from skmix import two_variance as two_variance
from skmix._estimators.boosted_classifier import BoostedMixedClassifier
from skmix._estimators.boosted_regressor import BoostedMixedRegressor
from skmix._estimators.comparison import likelihood_ratio_test
from skmix._estimators.encoder import RandomEffectsEncoder
from skmix._estimators.formula_classifier import MixedEffectsClassifier
from skmix._estimators.formula_regressor import MixedEffectsRegressor
from skmix._estimators.glmm import AGHQMixedRegressor
from skmix._estimators.logistic import AGHQLogisticMixedModel
from skmix._estimators.marquardt import MarquardtLevenberg
from skmix._estimators.mixture import SemiparametricMixtureRegressor
from skmix._estimators.nonlinear import NonlinearMixedRegressor
from skmix._estimators.ordinal import MixedEffectsOrdinalClassifier
from skmix._estimators.scoring import log_likelihood_scorer
from skmix._estimators.two_variance import TwoVarianceLMM
from skmix._inference.intervals import ConfidenceIntervals
from skmix._inference.likelihood_ratio import LikelihoodRatioTest
from skmix._inference.likelihood_surface import LikelihoodSurface
from skmix._inference.optimizer_result import MarquardtLevenbergResult
from skmix._inference.own_likelihood import profile_conf_int
from skmix._inference.variances import RSquared
from skmix._model.fitted import RandomEffects

__version__ = "0.1.0"

__all__ = [
    "AGHQLogisticMixedModel",
    "AGHQMixedRegressor",
    "BoostedMixedClassifier",
    "BoostedMixedRegressor",
    "ConfidenceIntervals",
    "LikelihoodRatioTest",
    "LikelihoodSurface",
    "MarquardtLevenberg",
    "MarquardtLevenbergResult",
    "MixedEffectsClassifier",
    "MixedEffectsOrdinalClassifier",
    "MixedEffectsRegressor",
    "NonlinearMixedRegressor",
    "RSquared",
    "RandomEffects",
    "RandomEffectsEncoder",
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
