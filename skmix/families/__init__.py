"""Response distributions on the scale of the linear predictor ``eta``.

Pass an instance as ``family=`` to `skmix.MixedEffectsRegressor`,
`skmix.AGHQMixedRegressor` or `skmix.SemiparametricMixtureRegressor`. For another
response, subclass `Family`.
"""

from skmix.families._base import Family
from skmix.families._beta import Beta, BetaBinomial
from skmix.families._binomial import Binomial
from skmix.families._continuous import Gamma, Gaussian
from skmix.families._counts import NegativeBinomial, Poisson
from skmix.families._inverse_gaussian import InverseGaussian
from skmix.families._linear_counts import NegativeBinomial1
from skmix.families._student import StudentT
from skmix.families._truncated import TruncatedNegativeBinomial, TruncatedPoisson
from skmix.families._tweedie import Tweedie

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "NegativeBinomial1",
    "Poisson",
    "StudentT",
    "TruncatedNegativeBinomial",
    "TruncatedPoisson",
    "Tweedie",
]

# Pickles name these classes by their public path, and so survive a move.
for _name in __all__:
    globals()[_name].__module__ = __name__
