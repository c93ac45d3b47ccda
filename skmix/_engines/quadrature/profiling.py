"""The quadrature likelihood, set up for profile intervals.

An *end* is a limit of an interval. The *dense rule* is described in `rule`.
"""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.node_search import SETTLED
from skmix._engines.normal_effects.profiling import ProfileSurface
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.rules import DENSE_POINTS, node_counts
from skmix._engines.normal_effects.starting_values import StartingValues
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.maxima import extra_starts, screening_likelihood
from skmix._solvers.quadratic import Quadratic
from skmix._solvers.quasi_newton import Search
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats

# The accuracy of an interval depends only on the exact values and gradients. So with at
# least _LOUIS_POINTS, Louis's information serves as the Hessian for the first _QUICK
# steps of a search.
_LOUIS_POINTS = 7
_QUICK = 7
# For up to _FEW_ROWS binary rows, the dense rule costs about as little as any other.
# For up to _AFFORDABLE_ROWS, it is used where no Gauss-Hermite rule is accurate.
_FEW_ROWS, _AFFORDABLE_ROWS = 100, 5_000
# Groups of this mean size or less often leave the variance without an upper limit. With
# at most _FEW_ROWS rows, they get the dense rule from the start.
_TINY_GROUP = 4
# At an SD of _WIDEST_SD a binary row's probability is in effect a step function, so the
# search stops there. The likelihood has reached its limit if its log falls by less than
# _LEVEL as all parameters grow by a factor of e. For comparison, each row that no step
# function can fit would make it fall by 1.
_WIDEST_SD, _LEVEL = 200.0, 0.1
# Without the dense rule, an end beyond this SD cannot be located accurately.
_GAUSSIAN_SD = 25.0


class QuadratureSurface(ProfileSurface[Likelihood]):
    """Minus the log-likelihood, for profiling; its node count can be raised."""

    @np.errstate(all="ignore")
    @single_threaded_blas()
    def __init__(
        self,
        likelihood: Likelihood,
        arrays: ScaledRows,
        fit: Floats,
        *,
        automatic: bool,
    ) -> None:
        point = likelihood.evaluate(fit)
        search = Search(point, likelihood.rough_information(point), 0, 0, True)
        found = LocalMaximum.of(likelihood, search)
        starts = extra_starts(likelihood, found, StartingValues.from_regression(arrays))
        n_effects = arrays.group_weights.sum() * likelihood.structure.dimension
        super().__init__(likelihood, fit, starts, arrays.weights.sum() / n_effects)
        self._n_models, d = 0, likelihood.structure.dimension
        self._counts = node_counts(d) if automatic else []
        if likelihood.response.distribution.is_normal:
            self._counts = []
        if not likelihood.response.distribution.is_proportion:
            return
        if dense := self._counts and d == 1 and len(arrays.y) <= _AFFORDABLE_ROWS:
            self._counts.append(DENSE_POINTS)
            if len(arrays.y) <= min(_FEW_ROWS, _TINY_GROUP * n_effects):
                likelihood.n_points = DENSE_POINTS
        if not likelihood.penalty.any():
            free, cholesky, _ = likelihood.split(fit)
            widest = max(
                _WIDEST_SD if dense else _GAUSSIAN_SD, 4 * np.abs(cholesky).max()
            )
            self.upper[len(free) :][: likelihood.structure.size] = widest
            self.lower = np.maximum(self.lower, -self.upper)

    def open_ray(self, x: Floats) -> bool | None:
        """Tell whether the likelihood levels off beyond ``x``, so that an end is open.

        Return None unless ``x`` is at the bound on the SDs. Only the dense rule is
        accurate enough there to return True.
        """
        if not self._at_limit(x):
            return None
        dense = self._objective.n_points == DENSE_POINTS
        return dense and bool(self.gradient(x) @ x < _LEVEL)

    def _at_limit(self, x: Floats) -> bool:
        own = len(x) - self._objective.response.size  # a family's bound is a true end
        return bool(np.any(np.abs(x[:own]) > (1 - 1e-6) * self.upper[:own]))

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
        """Return a surface with more nodes if an end needs them, or else None."""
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
