"""A family at given values of its parameters: all that engines and inference read.

A built-in family's closed forms hold only for its own density and mean. They are used
if the family has kept exactly those methods, so a subclass never gets a false one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from skmix._solvers.differences import derivative
from skmix._utils.typing import Floats
from skmix.families._base import PARAMETER_STEP, Family, Triple
from skmix.families._binomial import PROPORTIONS
from skmix.families._declaration import CAUTIOUS_STEP, Declaration, Parameter, Support
from skmix.families._declared import DeclaredFamily
from skmix.families._links import IDENTITY, LINKS, Link, ProbabilityLink, link_of
from skmix.families._ordinal import Ordinal

# A response has probability 1 in the limit if its log density is within _CERTAIN of 0
# at a predictor of ±_FAR.
_CERTAIN, _FAR = 1e-9, 60.0
_UNKNOWN = Support()


@dataclass(frozen=True)
class Distribution:
    """The distribution of a response given its linear predictor."""

    family: Family  # it holds the values of any parameters beside the dispersion
    support: Support
    link: Link
    parameters: tuple[Parameter, ...]  # those to estimate, with any dispersion first
    declared: Declaration | None  # if its closed forms hold
    dispersion: float = 1.0

    @classmethod
    def of(cls, family: Family) -> Self:
        """Return what a family declares, or what can be found out of a user's."""
        if not isinstance(family, DeclaredFamily):
            link = link_of(family.mean)
            dispersion = Parameter("dispersion", squared_scale=link is IDENTITY)
            return cls(
                family, _UNKNOWN, link, (dispersion,) * family.has_dispersion, None
            )
        declared, same_mean = family._declaration, family._keeps("mean")
        known = LINKS.get(family.link) if same_mean else None
        own = {parameter.name: parameter for parameter in declared.parameters}
        closed = family.has_dispersion == ("dispersion" in own)
        closed &= known is not None and family._keeps("log_density")
        first = [own.pop("dispersion", Parameter("dispersion"))] * family.has_dispersion
        found = cls(
            family=family,
            support=declared.support,
            link=known or link_of(family.mean),
            parameters=(
                *first,
                *(p for k, p in own.items() if family._value(k) is None),
            ),
            declared=declared if closed else None,
        )
        return found.at({p.name: p.start for p in found.parameters[len(first) :]})

    def at(self, values: Mapping[str, float]) -> Self:
        """Return the distribution at some values of its parameters."""
        if not values:
            return self
        family = self.family
        if further := {k: v for k, v in values.items() if k != "dispersion"}:
            assert isinstance(family, DeclaredFamily)
            family = family._at(further)
        return replace(
            self, family=family, dispersion=values.get("dispersion", self.dispersion)
        )

    def nonsingular(self) -> Self:
        """Return it with a dispersion above 0, since a family may divide by that."""
        return replace(self, dispersion=max(self.dispersion, 1e-100))

    @property
    def values(self) -> dict[str, float]:
        """The values of all its parameters, estimated or given."""
        family = self.family
        values = {"dispersion": self.dispersion} if family.has_dispersion else {}
        if not isinstance(family, DeclaredFamily):
            return values
        return values | {name: family._value(name) or 0.0 for name in self._further}

    @property
    def mean_curve(self) -> Link:
        """The map from η to the expected response, which is usually the link."""
        if self.declared and isinstance(self.family, DeclaredFamily):
            return self.family._mean_curve(self.dispersion)
        return self.link

    @property
    def _further(self) -> list[str]:
        declared = getattr(self.family, "_declaration", self).parameters
        return [p.name for p in declared if p.name != "dispersion"]

    @property
    def safe_step(self) -> float:
        """The change in η up to which a Newton step is sure to ascend."""
        if self.declared and self.link.name == self.declared.links[0]:
            return self.declared.safe_step
        return CAUTIOUS_STEP

    @property
    def is_normal(self) -> bool:
        """Whether y is normal with the mean η, so that Laplace's method is exact."""
        return self.safe_step == np.inf

    @property
    def has_squared_scale(self) -> bool:
        """Whether it has a dispersion in the units of y²."""
        return any(parameter.squared_scale for parameter in self.parameters)

    @property
    def dispersion_power(self) -> float:
        """The power of y's units in a dispersion that is not a squared scale."""
        power = (self.declared and self.declared.variance_power) or 2.0
        return 2 - (self.values[power] if isinstance(power, str) else power)

    @property
    def is_proportion(self) -> bool:
        """Whether y is a share of its trials."""
        return self.support is PROPORTIONS

    @property
    def is_binary_like(self) -> bool:
        """Whether y only says where a latent response of a fixed scale lies."""
        return self.is_proportion or isinstance(self.family, Ordinal)

    @property
    def is_count(self) -> bool:
        """Whether y is a count whose mean is exp(η)."""
        return self.support.discrete and self.mean_curve is LINKS["log"]

    @property
    def takes_trials(self) -> bool:
        """Whether trials may mean something to it."""
        return self.is_proportion or self.support is _UNKNOWN

    @property
    def limit(self) -> Family | None:
        """The simpler family that it becomes at the limit of an estimated parameter."""
        if not (
            self.declared
            and self.declared.limit
            and self.parameters == self.declared.parameters
        ):
            return None
        return self.declared.limit(link=self.link.name)  # type: ignore[no-any-return]

    def log_density(self, y: Floats, eta: Floats, trials: Any) -> Floats:
        """Return the log density of y."""
        return self.family.log_density(y, eta, trials, self.dispersion)

    def derivatives(self, y: Floats, eta: Floats, trials: Any) -> Triple:
        """Return its first three derivatives in η."""
        return self.family.derivatives(y, eta, trials, self.dispersion)

    def further_derivatives(
        self, y: Floats, eta: Floats, trials: Any, order: int
    ) -> list[Sequence[Floats]]:
        """Differentiate f, f' and f'' in each estimated parameter but the dispersion.

        The list is empty if there are no closed forms.
        """
        family, estimated = self.family, {p.name for p in self.parameters}
        if not (self.declared and estimated.intersection(self._further)):
            return []
        assert isinstance(family, DeclaredFamily)
        each = family._in_eta(
            lambda t: family._further_derivatives(y, t, trials, self.dispersion, order),
            eta,
        )
        return [f for k, f in zip(self._further, each, strict=False) if k in estimated]

    def sample(self, eta: Floats, trials: Any, rng: np.random.Generator) -> Floats:
        """Draw one response for each η."""
        return np.asarray(self.family.sample(eta, trials, self.dispersion, rng), float)

    def check(self, y: Floats, trials: Floats | None) -> None:
        """Refuse responses that it cannot have."""
        declared = getattr(self.family, "_declaration", None)
        self.support.check(y, trials, declared.name if declared else "")

    def cdf(self, y: Floats, eta: Floats, trials: Any) -> Floats:
        """Return P(Y <= y), if it is ``declared``."""
        assert isinstance(self.family, DeclaredFamily)
        theta = self.family._own_predictor(self.nearest_valid(eta, eta))[0]
        return self.family._cdf(y, theta, trials, self.dispersion)

    def variance(self, mean: Floats, trials: Any) -> Floats:
        """Return the variance of y at a mean, if it is ``declared``."""
        assert isinstance(self.family, DeclaredFamily)
        return self.family._variance(mean, trials, self.dispersion)

    @np.errstate(all="ignore")
    def predictor_at(self, mean: float) -> Floats:
        """Return the η at the mean of y, which the link must be able to give."""
        if not np.isfinite(eta := self.link.predictor(np.array(mean))) or not mean:
            raise ValueError(
                f"The {self.link.name} link cannot give the mean of y, {mean:.3g}. "
                "Choose another link."
            )
        return eta

    def link_variance(self, mean: float) -> float | None:
        """Return the residual variance on the scale of the link, if that is known."""
        if not self.declared:
            return None
        if isinstance(self.link, ProbabilityLink) and self.support.discrete:
            return self.link.variance
        curve = self.mean_curve
        eta = curve.predictor(np.array(mean))
        if curve is self.link:
            slope = curve.derivatives(eta)[0]
        else:
            slope = derivative(lambda h: curve.mean(eta + h), PARAMETER_STEP, order=4)
        variance = float(self.variance(np.array(mean), 1) / slope**2)
        # Under the log link, that of the log-normal with the same mean and variance.
        return float(np.log1p(variance)) if self.link is LINKS["log"] else variance

    @property
    def has_invalid_range(self) -> bool:
        """Whether its mean is impossible, turns or has a pole as η passes 0."""
        positive = self.support.lower == 0 and not self.link.unitless
        return positive or self.link.breaks_at_zero

    def nearest_valid(self, eta: Floats, typical: Floats | float = 1.0) -> Floats:
        """Return η, moved to the edge of the range in which a typical value lies."""
        if not self.has_invalid_range:
            return eta
        side = self._side(typical)
        return side * np.maximum(side * eta, 1e-100)

    @np.errstate(divide="ignore", invalid="ignore")
    def chance_invalid(self, eta: Floats, sd: Floats) -> Floats:
        """Return the chance that a normal predictor passes 0, if that matters."""
        chance = np.nan_to_num(ndtr(-self._side(eta) * eta / sd), nan=1.0)
        return chance * self.has_invalid_range

    def _side(self, eta: Floats | float) -> Any:
        """Return the sign of a valid η. An inverse link to the reals allows either."""
        both = self.support.lower < 0 and not self.link.increasing
        return np.where(np.less(eta, 0), -1.0, 1.0) if both else 1.0

    @np.errstate(all="ignore")
    def separation_signs(self, y: Floats, trials: Any) -> Floats:
        """Return ±1 for each y whose probability tends to 1 at η = ±inf, else 0."""
        if self.declared:
            ends = (y == self.support.upper) - 1.0 * (y == self.support.lower)
            has_mass = self.support.discrete or self.support.mass_at_zero
            return ends * (has_mass and self.link.unitless)
        low, high = (
            np.abs(self.log_density(y, np.full(len(y), eta), trials)) < _CERTAIN
            for eta in (-_FAR, _FAR)
        )
        return high - low * 1.0
