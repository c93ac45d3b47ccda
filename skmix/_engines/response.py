"""The response's distribution, with the units in which a solver sees it.

A solver needs parameters of order 1. Under a logit or a log link the predictor is so
already. Otherwise it has units, and its ``unit`` is the change that moves the mean by
the root mean square of the least-squares residuals, or by a robust measure of them.

The family's own parameters are a block of the solver's vector, s. Each `Parameter` maps
its entry to its value, and any dispersion φ, which comes first, is that value times
``dispersion_unit``. If the variance is φ μ^p, that unit is the mean of y to the power
2 - p.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from skmix._engines.scaling import Scaling
from skmix._model.design import Design, RandomTerm
from skmix._solvers.differences import derivative
from skmix._utils.typing import Floats, Mask
from skmix.families._base import PARAMETER_STEP
from skmix.families._declaration import Between, MayVanish, Parameter
from skmix.families._distribution import Distribution
from skmix.families._links import IDENTITY

# Residuals below this share of y, or differences in a column, are rounding error.
_ROUNDING = 1e-12
# Where φ may be 0, this share of its unit is added to it. With much less, rounding
# error would swamp a group's posterior variance.
_FLOOR = 1e-7
# An entry of s above this is not worth testing against its limit at 0.
SMALL_PARAM = 0.1
# The least starting φ, as a share of its unit. A search could never leave s = 0.
_LEAST_START = 1e-3
# A robust unit comes from about this many rows, and this many weighted regressions.
_SAMPLE, _REWEIGHTINGS = 5_000, 20


@dataclass(frozen=True)
class Response:
    """A distribution, and the scale and origin of its predictor."""

    distribution: Distribution
    unit: float = 1.0
    level: float = 0.0  # taken off a y that may be shifted, and added to the intercept
    rounding: float = 0.0  # a dispersion below this means that the fit is exact
    # If positive, φ may be 0, and the family is evaluated at φ + floor.
    floor: float = 0.0
    dispersion_unit: float = 1.0  # for a squared scale, its least-squares estimate
    drift: float = 0.0  # the slope of that unit's logarithm in the second parameter

    @classmethod
    def build(cls, design: Design, scaling: Scaling) -> Self:
        """Measure the units, given the scaling that whitens the fixed effects."""
        response, distribution = cls._measure(design, scaling), design.distribution
        if not (power := distribution.dispersion_power):
            return response
        mean = _least_squares(design, None)[1] or 1.0
        return replace(
            response,
            rounding=response.rounding * mean**power,
            dispersion_unit=mean**power,
        )

    @classmethod
    def _measure(cls, design: Design, scaling: Scaling) -> Self:
        distribution = design.distribution
        link, scaled = distribution.link, distribution.has_squared_scale
        rounding = _ROUNDING * design.family.has_dispersion
        if link.unitless and not (scaled and distribution.declared):
            return cls(distribution, rounding=rounding)
        size, mean, shift, spread = _least_squares(
            design, scaling if link is IDENTITY else None
        )
        floor = _ROUNDING * size or _ROUNDING
        if distribution.declared and distribution.declared.heavy_tailed:
            robust = partial(_typical_residual, scaling if link is IDENTITY else None)
            spread = float(np.median(design.shards.gather(robust))) or spread
        spread, slope = max(spread, floor), 1.0
        if link is not IDENTITY:
            slope = abs(float(link.derivatives(distribution.predictor_at(mean))[0]))
        if not scaled:
            return cls(distribution, spread / slope, rounding=rounding)
        return cls(
            distribution,
            unit=spread / slope,
            level=shift if distribution.declared else 0.0,
            rounding=(2 * floor) ** 2,
            dispersion_unit=spread**2,
        )

    @classmethod
    def of(cls, distribution: Distribution, unit: float, floor: float = 0.0) -> Self:
        """Return units that serve to evaluate a fitted model."""
        scaled = distribution.has_squared_scale and distribution.link is IDENTITY
        return cls(
            distribution, unit, floor=floor, dispersion_unit=unit**2 if scaled else 1.0
        )

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """What each entry of s stands for."""
        own = self.distribution.parameters
        return (MayVanish("dispersion"), *own[1:]) if self.floor and own else own

    @property
    def size(self) -> int:
        """The length of s."""
        return len(self.parameters)

    @cached_property
    def even(self) -> Mask:
        """Which entries of s enter only through their square, with a limit at 0."""
        return np.array([parameter.even for parameter in self.parameters], dtype=bool)

    @property
    def positive(self) -> Mask:
        """Which parameters range from 0 upwards."""
        return np.array([not isinstance(p, Between) for p in self.parameters], bool)

    @property
    def lower(self) -> Floats:
        """The least s that a profile needs."""
        return np.where(self.even, 0, -np.inf)

    @property
    def upper(self) -> Floats:
        """The largest s that a profile needs."""
        return np.array([parameter.largest for parameter in self.parameters])

    @property
    def has_dispersion(self) -> bool:
        """Whether the first parameter is a dispersion."""
        return self.distribution.family.has_dispersion

    @property
    def exact(self) -> bool:
        """Whether the fixed effects alone reproduce y."""
        return self.has_dispersion and self.dispersion_unit < self.rounding

    @property
    def may_vanish(self) -> bool:
        """Whether the dispersion is the square of its entry of s."""
        return self.has_dispersion and self.parameters[0].even

    def relative_to(self, variance: float) -> Self:
        """Return the units for rows whose variances are about this multiple of φ."""
        unit, rounding = self.dispersion_unit / variance, self.rounding / variance
        return replace(self, dispersion_unit=unit, rounding=rounding)

    def with_drift(self) -> Self:
        """Let φ's unit follow an estimated power, to free a search of y's units.

        A profile does without this, since it needs φ to follow one coordinate.
        """
        if self.size < 2 or not (power := self.distribution.dispersion_power):
            return self
        return replace(self, drift=-np.log(self.dispersion_unit) / power)

    def with_boundary(self) -> Self:
        """Let φ reach 0, as it can if the random effects may reproduce y exactly."""
        if self.may_vanish or self.exact or not self.has_dispersion:
            return self
        return replace(self, floor=_FLOOR * self.dispersion_unit)

    def to_user(self, s: Floats) -> Floats:
        """Return the parameters' values."""
        values = self._values(s)
        return values * self._units(values)

    def from_user(self, values: Floats) -> Floats:
        """Invert `to_user`."""
        pairs = zip(self.parameters, values / self._units(values), strict=True)
        return np.array([parameter.coordinate(value) for parameter, value in pairs])

    def slopes(self, s: Floats) -> Floats:
        """Return each value's derivative in its entry of s."""
        return self._units(self._values(s)) * [
            p.slope(v) for p, v in zip(self.parameters, s, strict=True)
        ]

    def jacobian(self, s: Floats) -> Floats:
        """Return the derivative of `to_user`; NaN for a value that has no error."""
        jacobian = np.diag(self.slopes(s))
        if self.drift:
            jacobian[0, 1] = self.drift * self.dispersion(s) * jacobian[1, 1]
        for k, (p, value) in enumerate(zip(self.parameters, s, strict=True)):
            if isinstance(p, Between) and p.at_lower_end(p.value(value)):
                jacobian[k, k] = np.nan
        return jacobian

    def dispersion(self, s: Floats) -> float:
        """Return the dispersion to give the family."""
        if not self.has_dispersion:
            return 1.0
        if self.drift:
            return float(self.to_user(s)[0])
        return float(self.dispersion_unit * self.parameters[0].value(s[0])) + self.floor

    def at(self, s: Floats) -> Distribution:
        """Return the distribution at some parameters."""
        if not self.size:
            return self.distribution
        values = {
            p.name: float(p.value(v)) for p, v in zip(self.parameters, s, strict=True)
        }
        return self.distribution.at(values | {"dispersion": self.dispersion(s)})

    def with_dispersion(self, dispersion: float, s: Floats | None = None) -> Floats:
        """Return s, by default the parameters' start, with a given φ."""
        values = (
            np.array([p.start for p in self.parameters])
            if s is None
            else self.to_user(s)
        )
        values[: int(self.has_dispersion)] = dispersion
        return self.from_user(values)

    def starting_param(self, dispersion: float, s: Floats | None = None) -> Floats:
        """Return that, but away from the stationary point at which φ is 0."""
        least = _LEAST_START * self.dispersion_unit if self.may_vanish else 0.0
        return self.with_dispersion(max(dispersion, least), s)

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, s: Floats, order: int = 2
    ) -> list[Floats]:
        """Differentiate f, f' and f'' in s, up to ``order``; each is (size, *rows)."""

        def terms(moved: Floats) -> Floats:
            at = self.at(moved)
            slopes = at.derivatives(y, eta, trials)[:order] if order else ()
            return np.array(
                np.broadcast_arrays(at.log_density(y, eta, trials), *slopes)
            )

        at = self.at(s)
        exact = at.further_derivatives(y, eta, trials, order)
        if self.has_dispersion:
            in_dispersion = at.family.dispersion_derivatives
            exact.insert(0, in_dispersion(y, eta, trials, at.dispersion))
        if self.drift:
            pairs = zip(*exact, strict=False)
            exact[1] = [own + self.drift * at.dispersion * v for v, own in pairs]
        each: list[Any] = [
            [np.broadcast_to(rate * v, eta.shape) for v in own[: order + 1]]
            for rate, own in zip(self.slopes(s), exact, strict=False)
        ]
        for unit in np.eye(self.size)[len(each) :]:
            each.append(
                derivative(partial(_along, terms, s, unit), PARAMETER_STEP, order=4)
            )
        return [
            np.stack(own) if len(own) > 1 else own[0][None]
            for own in zip(*each, strict=True)
        ]

    def differentiate(self, function: Callable[[Floats], Floats], s: Floats) -> Floats:
        """Difference a function of those derivatives, with the entries of s first."""
        steps = np.full(self.size, PARAMETER_STEP)
        if self.has_dispersion:  # whose derivatives are exact
            steps[0] = 1e-4 * (max(abs(s[0]), 1e-6) if self.may_vanish else 1.0)
        pairs = zip(np.eye(self.size), steps, strict=True)
        return np.array(
            [derivative(partial(_along, function, s, u), h) for u, h in pairs]
        )

    def nearest(self, s: Floats, other: Floats) -> Floats:
        """Return the coordinates nearest to some others that give the values of s."""
        # An even parameter with a largest s repeats itself at twice that.
        periodic = np.isfinite(self.upper)
        period = np.where(periodic, 2 * self.upper, 1)
        own, centre = (periodic * period * np.rint(v / period) for v in (s, other))
        return np.where(self.even, centre + np.copysign(s - own, other - centre), s)

    def near_limits(self, s: Floats) -> Mask:
        """Tell which entries of s are small enough to try at 0."""
        return self.even & (s != 0) & (np.abs(s) < SMALL_PARAM)

    def _values(self, s: Floats) -> Floats:
        return np.array([p.value(v) for p, v in zip(self.parameters, s, strict=True)])

    def _units(self, values: Floats) -> Floats:
        units = np.ones(self.size)
        units[: int(self.has_dispersion)] = self.dispersion_unit
        if self.drift:
            units[0] *= np.exp(self.drift * (values[1] - self.parameters[1].start))
        return units


def _least_squares(
    design: Design, scaling: Scaling | None
) -> tuple[float, float, float, float]:
    """Return y's root mean square and mean, its level, and its residuals' size.

    With a scaling, y less the offset is regressed on the fixed design.
    """
    shifts = scaling is not None and scaling.intercept
    if (known := design.moments) is not None:
        mean, sd = float(known.means[0]), float(known.sds[0])
        if scaling is None:
            return float(np.hypot(mean, sd)), mean, 0.0, sd
        # With the means below them, these rows have the columns' own cross-products.
        table = np.vstack([known.root, known.means * (not shifts)])
        residuals = table[:, 0] - table[:, 2]
        fixed = table[:, 3 : 3 + len(scaling.center)] @ scaling.transform[int(shifts) :]
        size, level, shares = (
            np.hypot(mean, sd),
            mean - known.means[2],
            np.ones(len(table)),
        )
    else:
        shares = design.weights / design.weights.sum()
        size, mean = np.sqrt(shares @ design.y**2), float(shares @ design.y)
        if scaling is None:
            return (
                float(size),
                mean,
                0.0,
                float(np.sqrt(shares @ (design.y - mean) ** 2)),
            )
        level = shares @ (residuals := design.y - design.offset)
        fixed, residuals = scaling.apply(design.features), residuals - level * shifts
    for _ in range(2):  # the columns are orthonormal only up to rounding
        residuals -= fixed @ (shares * residuals @ fixed)
    return (
        float(size),
        mean,
        float(level * shifts),
        float(np.sqrt(shares @ residuals**2)),
    )


def _typical_residual(scaling: Scaling | None, design: Design) -> float:
    """Return the median absolute residual of a fit by Huber's weights."""
    some = design.select(np.arange(0, len(design.y), 1 + len(design.y) // _SAMPLE))
    fixed = (
        np.ones((len(some.y), 1)) if scaling is None else scaling.apply(some.features)
    )
    residuals = some.y - (0 if scaling is None else some.offset)
    roots = np.ones(len(residuals))
    for _ in range(_REWEIGHTINGS):
        residuals = (
            residuals
            - fixed @ np.linalg.lstsq(fixed * roots[:, None], residuals * roots)[0]
        )
        if not (typical := float(np.median(np.abs(residuals)))):
            break
        roots = np.maximum(np.abs(residuals) / typical, 1) ** -0.5
    return typical


def _along(
    function: Callable[[Floats], Floats], s: Floats, unit: Floats, move: float
) -> Floats:
    return function(s + move * unit)


def shows_effects(design: Design) -> bool:
    """Tell whether the groups can identify the variance of a random effect.

    Groups of a single row can do so through overdispersion, unless the response is
    binary or has a residual variance of its own to estimate. Beside such a variance,
    they show only effects whose variance can differ from row to row.
    """
    return any(design.shards.gather(_shows_effects))


def _shows_effects(design: Design) -> bool:
    distribution = design.distribution
    if design.replicated:
        return True
    if distribution.has_squared_scale and distribution.link is IDENTITY:
        return design.variances is not None or _varies_by_row(design.term)
    if design.trials is not None:
        return bool(design.trials.max() > 1)
    if design.columns.classes is not None:
        return False
    return not (
        distribution.separation_signs(design.y, 1.0).all()
        and distribution.separation_signs(np.array([0.0, 1.0]), 1.0).all()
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
