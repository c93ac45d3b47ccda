"""Mixed models fitted by adaptive Gauss-Hermite quadrature (Stringer)."""
