"""The response's family, with the units in which a solver sees it.

A solver needs parameters of order 1. Under a logit or a log link the predictor is so
already. Under the identity link it has the units of y, so the root mean square of the
least-squares residuals is taken as its ``unit``.

The dispersion φ is searched through the *dispersion parameter* s, a vector of length 1,
or of length 0 for a family without a dispersion. With c = ``dispersion_unit``, φ = c s²
if 0 is a possible estimate, which makes that boundary an ordinary point. Otherwise
φ = c exp(s).
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from skmix._engines.scaling import Scaling
from skmix._model.design import Design, RandomTerm
from skmix._utils.typing import Floats
from skmix.families import Family

# Residuals below this share of y, or differences in a column, are rounding error.
_ROUNDING = 1e-12
# Where φ may be 0, this share of its unit is added to it. With much less, rounding
# error would swamp a group's posterior variance.
_FLOOR = 1e-7
# A dispersion parameter s above this is not worth testing against 0.
SMALL_PARAM = 0.1
# The least starting φ, as a share of its unit. A search could never leave s = 0.
_LEAST_START = 1e-3


@dataclass(frozen=True)
class Response:
    """A family, and the scale and origin of its predictor."""

    family: Family
    unit: float = 1.0
    level: float = 0.0  # taken off a Gaussian y, and added to the intercept
    rounding: float = 0.0  # a dispersion below this means that the fit is exact
    # If positive, φ may be 0, and the family is evaluated at φ + floor.
    floor: float = 0.0
    typical_variance: float = 1.0  # a typical row's variance divided by φ

    @classmethod
    def build(cls, design: Design, scaling: Scaling) -> Self:
        """Measure the units, given the scaling that whitens the fixed effects."""
        family = design.family
        if family._link != "identity":
            return cls(family, rounding=_ROUNDING * family.has_dispersion)
        shares = design.weights / design.weights.sum()
        residuals = design.y - design.offset
        floor = _ROUNDING * float(np.sqrt(shares @ design.y**2)) or _ROUNDING
        shift = scaling.intercept and family._normal
        level = float(shares @ residuals) if shift else 0.0
        fixed, residuals = scaling.apply(design.features), residuals - level
        for _ in range(2):  # the columns are orthonormal only up to rounding
            residuals -= fixed @ (shares * residuals @ fixed)
        unit = max(float(np.sqrt(shares @ residuals**2)), floor)
        return cls(family, unit, level, (2 * floor) ** 2)

    @property
    def size(self) -> int:
        """The length of the dispersion parameter."""
        return int(self.family.has_dispersion)

    @property
    def dispersion_unit(self) -> float:
        """The unit of φ; under the identity link, about its least-squares estimate."""
        return self.unit**2 / self.typical_variance

    @property
    def exact(self) -> bool:
        """Whether the fixed effects alone reproduce y."""
        return bool(self.size) and self.dispersion_unit < self.rounding

    @property
    def names(self) -> list[str]:
        """The name of the dispersion, if there is one."""
        return ["dispersion"] * self.size

    @property
    def may_vanish(self) -> bool:
        """Whether the dispersion is the square of the dispersion parameter."""
        allowed = self.family._dispersion_may_vanish or self.floor > 0
        return self.family.has_dispersion and allowed

    def relative_to(self, variance: float) -> Self:
        """Return the units for rows whose variances are about this multiple of φ."""
        return replace(
            self, typical_variance=variance, rounding=self.rounding / variance
        )

    def with_boundary(self) -> Self:
        """Let φ reach 0, as it can if the random effects may reproduce y exactly."""
        if self.may_vanish or self.exact:
            return self
        return replace(self, floor=_FLOOR * self.dispersion_unit)

    def dispersions(self, dispersion_param: Floats) -> Floats:
        """Return φ, in a vector as long as the dispersion parameter."""
        if self.may_vanish:
            return self.dispersion_unit * dispersion_param**2
        return self.dispersion_unit * np.exp(np.clip(dispersion_param, -200, 200))

    def dispersion(self, dispersion_param: Floats) -> float:
        """Return the dispersion to give the family."""
        return (
            float(self.dispersions(dispersion_param)[0]) + self.floor
            if self.size
            else 1.0
        )

    def slopes(self, dispersion_param: Floats) -> Floats:
        """Return ∂φ/∂s."""
        return (
            2 * self.dispersion_unit * dispersion_param
            if self.may_vanish
            else self.dispersions(dispersion_param)
        )

    def difference_step(self, dispersion_param: Floats) -> float:
        """Return a step for differencing an exact derivative in s."""
        return 1e-4 * (
            max(abs(float(dispersion_param[0])), 1e-6) if self.may_vanish else 1.0
        )

    def dispersion_param(self, dispersion: float) -> Floats:
        """Return the s of a given φ."""
        values = np.full(self.size, dispersion) / self.dispersion_unit
        return np.sqrt(values) if self.may_vanish else np.log(values)

    def starting_param(self, dispersion: float) -> Floats:
        """Return a starting s for a given φ, away from the stationary point s = 0."""
        least = _LEAST_START * self.dispersion_unit if self.may_vanish else 0.0
        return self.dispersion_param(max(dispersion, least))

    def near_boundary(self, vector: Floats) -> bool:
        """Tell whether s, the last entry of a vector, is small enough to try at 0."""
        return self.may_vanish and bool(0 < abs(vector[-1]) < SMALL_PARAM)


def shows_effects(design: Design) -> bool:
    """Tell whether the groups can identify the variance of a random effect.

    Groups of a single row can do so through overdispersion, unless the response is
    binary or has a residual variance of its own to estimate. Beside such a variance,
    they show only effects whose variance can differ from row to row.
    """
    return any(design.shards.gather(_shows_effects))


def _shows_effects(design: Design) -> bool:
    family = design.family
    if design.replicated:
        return True
    if family.has_dispersion and family._link == "identity":
        return design.variances is not None or _varies_by_row(design.term)
    if design.trials is not None:
        return bool(design.trials.max() > 1)
    return not (
        family._separation_signs(design.y, 1.0).all()
        and family._separation_signs(np.array([0.0, 1.0]), 1.0).all()
    )


def _varies_by_row(term: RandomTerm) -> bool:
    """Tell whether zᵀΣz can differ between rows, for a Σ with the term's blocks."""
    columns = term.times(np.eye(sum(term.blocks))).T
    products = (
        first * second
        for block in np.split(columns, np.cumsum(term.blocks)[:-1])
        for first, second in combinations_with_replacement(block, 2)
    )
    return any(np.ptp(each) > _ROUNDING * np.abs(each).max() for each in products)
