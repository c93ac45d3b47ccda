"""Mixed models fitted by adaptive Gauss-Hermite quadrature (Stringer)."""

from skmix.quadrature._logistic import AGHQLogisticMixedModel

__all__ = ["AGHQLogisticMixedModel"]
