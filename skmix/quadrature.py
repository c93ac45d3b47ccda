"""Mixed models fitted by adaptive Gauss-Hermite quadrature (Stringer)."""

from skmix._estimators.glmm import AGHQMixedRegressor
from skmix._estimators.logistic import AGHQLogisticMixedModel

__all__ = ["AGHQLogisticMixedModel", "AGHQMixedRegressor"]
