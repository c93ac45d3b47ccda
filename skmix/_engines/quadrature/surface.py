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
from skmix._engines.quadrature.rule import DENSE_POINTS, node_counts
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
# Up to the first number of binary rows the dense rule costs about as little as any, and
# up to the second it is affordable where no other will do.
_FEW_ROWS, _AFFORDABLE_ROWS = 100, 5_000
# Groups this small often allow any variance, so few of them start with that rule.
_TINY_GROUP = 4
# Under effects this wide a binary row is a threshold in all but name. If the likelihood
# then falls by less than the second figure as all parameters grow by a factor of e, it
# is at its limit; a row that no threshold explains would cost 1.
_WIDEST_SD, _LEVEL = 200.0, 0.1
# Without that rule, an end beyond this SD cannot be placed.
_GAUSSIAN_SD = 25.0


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
        n_effects = arrays.group_weights.sum() * likelihood.structure.dimension
        super().__init__(likelihood, fit, starts, arrays.weights.sum() / n_effects)
        self._n_models, d = 0, likelihood.structure.dimension
        self._counts = node_counts(d) if automatic else []
        if likelihood.response.family._normal:
            self._counts = []
        if likelihood.response.family._support != "proportions":
            return
        if dense := self._counts and d == 1 and len(arrays.y) <= _AFFORDABLE_ROWS:
            self._counts.append(DENSE_POINTS)
            if len(arrays.y) <= min(_FEW_ROWS, _TINY_GROUP * n_effects):
                likelihood.n_points = DENSE_POINTS
        if not likelihood.penalty.any():
            free, factor, none = likelihood.split(fit)
            widest = max(
                _WIDEST_SD if dense else _GAUSSIAN_SD, 4 * np.abs(factor).max()
            )
            self.upper = likelihood.join(
                free + np.inf, 0 * factor + widest, none + np.inf
            )
            self.lower = np.maximum(self.lower, -self.upper)

    def open_ray(self, x: Floats) -> bool | None:
        """Tell whether the likelihood is at its limit, if the rule can show that."""
        if not self._at_limit(x):
            return None
        dense = self._objective.n_points == DENSE_POINTS
        return dense and bool(self.gradient(x) @ x < _LEVEL)

    def _at_limit(self, x: Floats) -> bool:
        return bool(np.any(np.abs(x) > (1 - 1e-6) * self.upper))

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
        if DENSE_POINTS not in self._counts:
            ends = [x for x in ends if not self._at_limit(x)]
        # The quadrature error grows with the variance, so the widest end decides.
        widest = max(
            [best, *map(self.locate, ends)],
            key=lambda x: np.linalg.norm(likelihood.split(x)[1]),
        )
        enough = first = self.fork()
        if self._at_limit(widest) and likelihood.n_points != DENSE_POINTS:
            enough._objective.n_points, enough._last = DENSE_POINTS, None
            return enough
        drop = enough.value(widest) - enough.value(best)
        for count in (k for k in self._counts if k > likelihood.n_points):
            fine = enough.fork()
            fine._objective.n_points, fine._last = count, None
            coarse_drop, drop = drop, fine.value(widest) - fine.value(best)
            if abs(drop - coarse_drop) <= SETTLED:
                break
            enough = fine
        return None if enough is first else enough

    def _screening(self) -> Likelihood:
        return screening_likelihood(self._objective)
