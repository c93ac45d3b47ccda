"""A likelihood over the coefficients, Λ and s, set up for profile intervals.

The *cost* is minus the log-likelihood, and an *end* is a limit of an interval.
"""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Generic, TypeVar

import numpy as np

from skmix._engines.normal_effects.constraints import (
    face_height,
    higher_under_constraint,
)
from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.objective import LogLikelihood
from skmix._solvers.quasi_newton import Point
from skmix._solvers.rvm.surface import Surface
from skmix._utils.typing import Floats

_Objective = TypeVar("_Objective", bound=LogLikelihood)

# Further maxima arise where the dispersion can replace the random effects, or on the
# faces of the cone of Σ. The extra starts are skipped at an end if both are ruled out:
# there are at least _REPLICATED rows for each effect, and the log-likelihood on every
# face is more than _CLEAR below that of the end.
_REPLICATED, _CLEAR = 3.0, 7.0


class ProfileSurface(Surface, Generic[_Objective]):
    """The cost over the solver's vector; the SD of a block of one effect is >= 0."""

    def __init__(
        self,
        objective: _Objective,
        fit: Floats,
        starts: list[Parts],
        rows_per_effect: float,
    ) -> None:
        self._objective, self._starts, self.fit = objective, starts, fit
        # The cost at the fit, and the least amount by which a face's cost exceeds it.
        self._best, self._faces = 0.0, -np.inf
        if starts and rows_per_effect >= _REPLICATED:
            rough = self._screening()
            height = rough.evaluate(fit).value
            self._best = -copy(objective).evaluate(fit).value
            with np.errstate(all="ignore"):
                self._faces = height - face_height(rough, starts)
        free = np.full(objective.n_coefficients, -np.inf)
        self.lower = np.r_[free, objective.structure.lower, objective.response.lower]
        unlimited = np.full(len(free) + objective.structure.size, np.inf)
        self.upper = np.r_[unlimited, objective.response.upper]
        self._last: Point | None = None

    def locate(self, x: Floats) -> Floats:
        """Return the point within the bounds that has the same parameters."""
        return np.clip(np.where(self.lower == 0, np.abs(x), x), self.lower, self.upper)

    def value(self, x: Floats) -> float:
        """Return the cost, or +inf where there is none."""
        return -self._at(x).value

    def gradient(self, x: Floats) -> Floats:
        """Return the exact gradient."""
        return -self._at(x).gradient

    def lowest_under_constraint(
        self, x: Floats, quantity: Callable[[Floats], float], is_parameter: bool = False
    ) -> Floats | None:
        """Look for a lower cost than at ``x``, with ``quantity`` held at its value.

        The search runs from the extra starts, and from ``x`` itself with its effects
        reordered if its Λ has a poor pivot.
        """
        structure = self._objective.structure
        coefficients, cholesky, family_params = self._objective.split(x)
        starts = [(coefficients, *start[1:]) for start in self._starts]
        if self._faces > self.value(x) - self._best + _CLEAR:
            starts = []
        if structure.pivoted(cholesky @ cholesky.T) != structure:
            starts.append((coefficients, cholesky, family_params))
        if not starts:
            return None

        def of_parts(parts: Parts) -> float:
            return quantity(self.locate(structure.express(parts)))

        higher = higher_under_constraint(
            self._screening(), x, of_parts, starts, is_parameter=is_parameter
        )
        return None if higher is None else self.locate(structure.express(higher))

    @abstractmethod
    def _screening(self) -> LogLikelihood:
        """Return a copy of the objective, cheap enough to follow many starts."""

    def _at(self, x: Floats) -> Point:
        if self._last is None or not np.array_equal(x, self._last.x):
            self._last = self._objective.evaluate(x.copy())
        return self._last
