"""The quadrature likelihood as profile intervals see it."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from skmix._engines.covariance.maxima import LocalMaximum
from skmix._engines.covariance.surface import CovarianceSurface
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.maxima import extra_starts, screening_likelihood
from skmix._engines.quadrature.rule import node_counts
from skmix._engines.quadrature.search import SETTLED
from skmix._engines.quadrature.start import Guess
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.quasi_newton import Search
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats

# The search's conclusions rest on exact values and gradients, so Louis's information
# will do as its Hessian, given this many points and while the search is quick.
_LOUIS_POINTS = 7
_QUICK = 7


class QuadratureSurface(CovarianceSurface[Likelihood]):
    """The cost at one node count, which can be raised."""

    @np.errstate(all="ignore")
    @single_threaded_blas()
    def __init__(
        self,
        likelihood: Likelihood,
        arrays: QuadratureArrays,
        fit: Floats,
        *,
        automatic: bool,
    ) -> None:
        point = likelihood.evaluate(fit)
        search = Search(point, likelihood.rough_information(point), 0, 0, True)
        found = LocalMaximum.of(likelihood, search)
        starts = extra_starts(likelihood, found, Guess.from_regression(arrays))
        super().__init__(likelihood, fit, starts)
        self._automatic, self._n_models = automatic, 0

    def expand(self, x: Floats, value: float) -> Quadratic:
        """Return the quadratic model."""
        likelihood, point = self._objective, self._at(x)
        self._n_models += 1
        if likelihood.n_points >= _LOUIS_POINTS and self._n_models <= _QUICK:
            hessian = likelihood.louis_information(point, likelihood.n_points)
        else:
            hessian = likelihood.information(point)
        return Quadratic(x, value, -point.gradient, hessian, point.noise)

    def fork(self) -> Self:
        """Return a copy that starts from the same modes."""
        other = copy(self)
        other._objective, other._n_models = self._objective.fork(), 0
        return other

    def refined(self, best: Floats, ends: Sequence[Floats]) -> Self | None:
        """Add nodes if the count was automatic, and falls short at some end."""
        likelihood = self._objective
        counts_to_try = node_counts(likelihood.structure.dimension)
        finer = [count for count in counts_to_try if count > likelihood.n_points]
        if not (self._automatic and finer) or likelihood.response.family._normal:
            return None
        coarse, fine = self.fork(), self.fork()
        fine._objective.n_points, fine._last = finer[0], None
        # The quadrature error grows with the variance, so the widest end decides.
        widest = max(
            [best, *ends], key=lambda x: np.linalg.norm(likelihood.split(x)[1])
        )
        errors = [fine.value(x) - coarse.value(x) for x in (best, widest)]
        return fine if abs(errors[1] - errors[0]) > SETTLED else None

    def _screening(self) -> Likelihood:
        return screening_likelihood(self._objective)
