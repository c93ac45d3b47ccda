"""The quadrature likelihood as profile intervals see it."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np

from skmix._engines.covariance.holding import higher_holding
from skmix._engines.covariance.maxima import LocalMaximum
from skmix._engines.covariance.structure import Parts
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.maxima import extra_starts, screening_likelihood
from skmix._engines.quadrature.rule import node_counts
from skmix._engines.quadrature.search import SETTLED
from skmix._engines.quadrature.start import Guess
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.quasi_newton import Point, Search
from skmix._solvers.rvm.surface import Surface
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats

# The search's conclusions rest on exact values and gradients, so Louis's information
# will do as its Hessian, given this many points and while the search is quick.
_LOUIS_POINTS = 7
_QUICK = 7


class QuadratureSurface(Surface):
    """The cost over the solver's vector, with lone SDs kept at 0 or above."""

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
        self._starts = extra_starts(likelihood, found, Guess.from_regression(arrays))
        self._likelihood, self._automatic = likelihood, automatic
        structure = likelihood.structure
        # Elsewhere a pivot of 0 is no edge: the covariances pass through it.
        edges = not structure.correlated
        lowest = np.full((structure.dimension,) * 2, 0.0 if edges else -np.inf)
        response, free = likelihood.response, np.full(len(likelihood.penalty), -np.inf)
        least = np.full(response.size, 0.0 if response.may_vanish else -np.inf)
        self.lower = likelihood.join(free, lowest, least)
        self.upper = np.full(len(self.lower), np.inf)
        self._last: Point | None = None
        self._n_models = 0

    def locate(self, x: Floats) -> Floats:
        """Return the point within the bounds that has the same parameters."""
        return np.where(self.lower == 0, np.abs(x), x)

    def value(self, x: Floats) -> float:
        """Return the cost, or +inf where there is none."""
        return -self._at(x).value

    def gradient(self, x: Floats) -> Floats:
        """Return the exact gradient."""
        return -self._at(x).gradient

    def expand(self, x: Floats, value: float) -> Quadratic:
        """Return the quadratic model."""
        likelihood, point = self._likelihood, self._at(x)
        self._n_models += 1
        if likelihood.n_points >= _LOUIS_POINTS and self._n_models <= _QUICK:
            hessian = likelihood.louis_information(point, likelihood.n_points)
        else:
            hessian = likelihood.information(point)
        return Quadratic(x, value, -point.gradient, hessian, point.noise)

    def fork(self) -> Self:
        """Return a copy that starts from the same modes."""
        other = copy(self)
        other._likelihood, other._n_models = self._likelihood.fork(), 0
        return other

    def refined(self, best: Floats, ends: Sequence[Floats]) -> Self | None:
        """Add nodes if the count was automatic, and falls short at some end."""
        likelihood = self._likelihood
        counts_to_try = node_counts(likelihood.structure.dimension)
        finer = [count for count in counts_to_try if count > likelihood.n_points]
        if not (self._automatic and finer) or likelihood.response.family._normal:
            return None
        coarse, fine = self.fork(), self.fork()
        fine._likelihood.n_points, fine._last = finer[0], None
        # The quadrature error grows with the variance, so the widest end decides.
        widest = max(
            [best, *ends], key=lambda x: np.linalg.norm(likelihood.split(x)[1])
        )
        errors = [fine.value(x) - coarse.value(x) for x in (best, widest)]
        return fine if abs(errors[1] - errors[0]) > SETTLED else None

    def lowest_holding(
        self, x: Floats, quantity: Callable[[Floats], float]
    ) -> Floats | None:
        """Search from the extra starts, and from ``x`` if its Λ needs another order."""
        likelihood = self._likelihood
        structure = likelihood.structure
        (coefficients, factor, dispersion_param) = likelihood.split(x)
        starts = [(coefficients, *start[1:]) for start in self._starts]
        if structure.pivoted(factor @ factor.T) != structure:
            starts.append((coefficients, factor, dispersion_param))
        if not starts:
            return None

        def of_parts(parts: Parts) -> float:
            return quantity(self.locate(structure.express(parts)))

        higher = higher_holding(screening_likelihood(likelihood), x, of_parts, starts)
        return None if higher is None else self.locate(structure.express(higher))

    def _at(self, x: Floats) -> Point:
        if self._last is None or not np.array_equal(x, self._last.x):
            self._last = self._likelihood.evaluate(x.copy())
        return self._last
