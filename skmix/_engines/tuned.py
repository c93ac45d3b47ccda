"""The families for which the engines have specialised, faster kernels."""

from skmix.families import Binomial, NegativeBinomial, Poisson
from skmix.families._distribution import Distribution

_KERNELS = {
    "logit": Binomial(),
    "probit": Binomial("probit"),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}


def tuned_kernel(distribution: Distribution) -> str | None:
    """Return the name of a family's specialised kernel, or None if it has none.

    A subclass of a listed family gets None, because it may have changed the density.
    """
    if distribution.is_normal:
        return "normal"
    return next(
        (k for k, tuned in _KERNELS.items() if distribution.family == tuned), None
    )
