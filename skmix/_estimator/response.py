"""The response's family, with the units in which a solver sees it.

A solver wants parameters of order 1. Under a logit or a log link the predictor is
so already; under the identity it has the units of y, and takes its scale from the
least-squares residuals. The dispersion φ is searched through a *spread* s, a vector
that is empty for a family without one: φ = unit² s² where 0 is a possible estimate,
which makes that boundary an ordinary point, and φ = unit² exp(s) otherwise.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmix._arguments import check_option
from skmix._estimator.sample import Sample
from skmix._estimator.scaling import Scaling
from skmix._estimator.state import record
from skmix._typing import Floats
from skmix.families import Binomial, Family, Gamma, Gaussian, NegativeBinomial, Poisson

_FAMILIES: dict[str, Family] = {
    "binomial": Binomial(),
    "gamma": Gamma(),
    "gaussian": Gaussian(),
    "negative_binomial": NegativeBinomial(),
    "poisson": Poisson(),
}
# Residuals below this share of y are rounding error.
_ROUNDING = 1e-12
# Much below this dispersion, rounding would blur a group's posterior.
_FLOOR = 1e-7
# A spread above this is not worth testing against 0.
_SMALL_SPREAD = 0.1
_LEAST_START = 1e-3
_FAR = 60.0
_CERTAIN = 1e-9


def read_family(family: Any) -> Family:
    """Return the family that a name or an instance stands for."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        raise ValueError(f"family must be an instance: write {family.__name__}().")
    if not isinstance(family, str):
        lacking = sorted(
            m for m in Family.__abstractmethods__ if not hasattr(family, m)
        )
        raise ValueError(
            "family must be a name, or an instance of a subclass of "
            f"skmix.families.Family; got {family!r}"
            + f", which lacks {', '.join(lacking)}" * bool(lacking)
            + "."
        )
    check_option(family, "family", list(_FAMILIES))
    return _FAMILIES[family]


@record("response")
@dataclass(frozen=True)
class Response:
    """A family, and the scale and origin of its predictor."""

    family: Family
    unit: float = 1.0
    level: float = 0.0  # taken off a Gaussian y, and added to the intercept
    rounding: float = 0.0  # a dispersion below this means that the fit is exact
    floor: float = 0.0  # if positive, φ may be 0, and the family sees this much more

    @classmethod
    def build(cls, family: Family, sample: Sample, scaling: Scaling) -> Self:
        """Measure the units, given the scaling that whitens the fixed effects."""
        if not has_identity_link(family):
            return cls(family, rounding=_ROUNDING * family.has_dispersion)
        shares = sample.weights / sample.weights.sum()
        residuals = sample.y - sample.offset
        floor = _ROUNDING * float(np.sqrt(shares @ sample.y**2)) or _ROUNDING
        shift = scaling.intercept and type(family) is Gaussian
        level = float(shares @ residuals) if shift else 0.0
        design = scaling.apply(sample.features)
        residuals = residuals - level
        for _ in range(2):  # the columns are orthonormal only up to rounding
            residuals -= design @ (shares * residuals @ design)
        unit = max(float(np.sqrt(shares @ residuals**2)), floor)
        return cls(family, unit, level, (2 * floor) ** 2)

    @property
    def size(self) -> int:
        """The length of the spread."""
        return int(self.family.has_dispersion)

    @property
    def exact(self) -> bool:
        """Whether the fixed effects alone reproduce y."""
        return bool(self.size) and self.unit**2 < self.rounding

    @property
    def names(self) -> list[str]:
        """The name of the dispersion, if there is one."""
        return ["dispersion"] * self.size

    @property
    def may_vanish(self) -> bool:
        """Whether the dispersion is the square of the spread."""
        allowed = self.family._dispersion_may_vanish or self.floor > 0
        return self.family.has_dispersion and allowed

    def with_boundary(self) -> Self:
        """Let φ reach 0, for effects that can take up all of each group's variation."""
        if self.may_vanish or self.exact:
            return self
        return replace(self, floor=_FLOOR * self.unit**2)

    def dispersions(self, spread: Floats) -> Floats:
        """Return φ, in a vector as long as the spread."""
        if self.may_vanish:
            return (self.unit * spread) ** 2
        return self.unit**2 * np.exp(np.clip(spread, -200, 200))

    def dispersion(self, spread: Floats) -> float:
        """Return the dispersion to give the family."""
        return float(self.dispersions(spread)[0]) + self.floor if self.size else 1.0

    def slopes(self, spread: Floats) -> Floats:
        """Return ∂φ/∂s."""
        return (
            2 * self.unit**2 * spread if self.may_vanish else self.dispersions(spread)
        )

    def difference_step(self, spread: Floats) -> float:
        """Return a step for differencing an exact derivative in s."""
        return 1e-4 * (max(abs(float(spread[0])), 1e-6) if self.may_vanish else 1.0)

    def spread(self, dispersion: float) -> Floats:
        """Return the s of a given φ."""
        values = np.full(self.size, dispersion) / self.unit**2
        return np.sqrt(values) if self.may_vanish else np.log(values)

    def starting_spread(self, dispersion: float) -> Floats:
        """Return the s of a given φ, kept off 0, which is stationary where allowed."""
        least = _LEAST_START * self.unit**2 if self.may_vanish else 0.0
        return self.spread(max(dispersion, least))

    def near_boundary(self, vector: Floats) -> bool:
        """Tell whether the spread that ends a vector is worth trying at exactly 0."""
        return self.may_vanish and bool(0 < abs(vector[-1]) < _SMALL_SPREAD)


def has_identity_link(family: Family) -> bool:
    """Tell whether the mean is the predictor itself."""
    probes = np.array([-3.0, 0.25, 7.0])
    with np.errstate(all="ignore"):
        return np.array_equal(family.mean(probes), probes)


@np.errstate(all="ignore")
def certain_sides(family: Family, y: Floats, trials: Any) -> Floats:
    """Return the sign of the infinite predictor that makes each y certain, or 0."""
    if isinstance(family, Binomial):
        return (y == 1) - (y == 0) * 1.0
    if isinstance(family, Poisson | NegativeBinomial):
        return (y == 0) * -1.0
    if isinstance(family, Gaussian | Gamma):
        return np.zeros(len(y))
    low, high = (
        np.abs(family.log_density(y, np.full(len(y), eta), trials, 1.0)) < _CERTAIN
        for eta in (-_FAR, _FAR)
    )
    return high - low * 1.0


def shows_effects(family: Family, sample: Sample) -> bool:
    """Tell whether the groups can show a random effect at all.

    A single row can, as overdispersion, unless it is binary or has a free variance.
    """
    if sample.replicated:
        return True
    if family.has_dispersion and has_identity_link(family):
        return False
    if sample.trials is not None:
        return bool(sample.trials.max() > 1)
    return not (
        certain_sides(family, sample.y, 1.0).all()
        and certain_sides(family, np.array([0.0, 1.0]), 1.0).all()
    )
