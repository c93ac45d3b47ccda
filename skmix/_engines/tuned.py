"""The table of the families for which the engines have tuned kernels."""

from skmix.families import Binomial, Family, Poisson


def tuned_kernel(family: Family) -> str | None:
    """Name a family's kernel. A subclass may have changed the density, and has none."""
    if family._normal:
        return "normal"
    return (
        "logit" if family == Binomial() else "poisson" if family == Poisson() else None
    )
