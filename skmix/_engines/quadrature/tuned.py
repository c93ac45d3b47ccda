"""The choice of a kernel for a block's responses."""

from typing import Any

import numpy as np

from skmix._engines.quadrature.binary import (
    LogisticInterceptKernel,
    LogisticKernel,
    ProbitKernel,
)
from skmix._engines.quadrature.counts import (
    LARGEST_COUNT,
    NegativeBinomialKernel,
    PoissonKernel,
)
from skmix._engines.quadrature.kernels import Kernel
from skmix._engines.quadrature.ordinal import OrdinalKernel
from skmix._engines.response import Response
from skmix._engines.tuned import tuned_kernel
from skmix._utils.typing import Floats
from skmix.families._ordinal import Ordinal


def make_kernel(
    response: Response, y: Floats, weights: Floats, trials: Any, intercept: bool
) -> Kernel:
    """Return the fastest kernel that applies to these responses."""
    name = tuned_kernel(response.distribution)
    if name in ("logit", "probit") and np.all(trials == 1):
        unweighted = np.all((weights == 0) | (weights == 1))
        if name == "logit":
            factored = intercept and unweighted
            kernel = LogisticInterceptKernel if factored else LogisticKernel
            return kernel(response, y, weights)
        if unweighted and np.all((y == 0) | (y == 1)):
            return ProbitKernel(response, y, weights)
    if name == "poisson":
        return PoissonKernel(response, y, weights)
    if name == "negative_binomial" and y.max() <= LARGEST_COUNT and not (y % 1).any():
        return NegativeBinomialKernel(response, y, weights, intercept=intercept)
    family = response.distribution.family
    if isinstance(family, Ordinal) and family.link == "logit":
        return OrdinalKernel(response, y, weights)
    return Kernel(response, y, weights, trials)
