"""The families for which the engines have specialised, faster kernels."""

from skmix.families import Binomial, Family, NegativeBinomial, Poisson

_KERNELS = {
    "logit": Binomial(),
    "probit": Binomial("probit"),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}


def tuned_kernel(family: Family) -> str | None:
    """Return the name of a family's specialised kernel, or None if it has none.

    A subclass of a listed family gets None, because it may have changed the density.
    """
    if family._normal:
        return "normal"
    return next((name for name, tuned in _KERNELS.items() if family == tuned), None)
