"""Mixed models fitted by adaptive Gauss-Hermite quadrature (Stringer)."""

from skmix.quadrature._logistic import AGHQLogisticMixedModel
from skmix.quadrature._regressor import AGHQMixedRegressor

__all__ = ["AGHQLogisticMixedModel", "AGHQMixedRegressor"]
