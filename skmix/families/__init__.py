"""Response distributions on the scale of the linear predictor ``eta``.

Pass an instance as ``family=`` to `skmix.AGHQMixedRegressor` or
`skmix.SemiparametricMixtureRegressor`. For another response, subclass `Family`.
"""

from skmix.families._base import Family
from skmix.families._binomial import Binomial
from skmix.families._continuous import Gamma, Gaussian
from skmix.families._counts import NegativeBinomial, Poisson
from skmix.families._student import StudentT

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
]

# Pickles name these classes by their public path, and so survive a move.
for _name in __all__:
    globals()[_name].__module__ = __name__
