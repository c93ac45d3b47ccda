"""The table of the families for which the engines have tuned kernels."""

from skmix.families import Binomial, Family, NegativeBinomial, Poisson

_KERNELS = {
    "logit": Binomial(),
    "probit": Binomial("probit"),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}


def tuned_kernel(family: Family) -> str | None:
    """Name a family's kernel. A subclass may have changed the density, and has none."""
    if family._normal:
        return "normal"
    return next((name for name, tuned in _KERNELS.items() if family == tuned), None)
