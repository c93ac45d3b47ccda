"""What a built-in family declares: its support, its links and its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmix._utils.typing import Floats

# If a log density f has |f'''| <= |f''|, a Newton step up to the first length achieves
# at least a quarter of its predicted gain. The second is safe under any density.
SELF_CONCORDANT_STEP, CAUTIOUS_STEP = 1.5, 0.02


def _accept(*_: Any) -> None:
    """Find nothing wrong."""


@dataclass(frozen=True)
class Support:
    """The values that a response may take."""

    lower: float = -np.inf
    upper: float = np.inf
    discrete: bool = False  # whole numbers, or whole numbers over their trials
    mass_at_zero: bool = False  # though it is continuous elsewhere
    # From y, the trials and the family's name, to an error if y is impossible.
    check: Callable[[Floats, Floats | None, str], None] = _accept
    # From y, the weights and the family, to a warning if y is only ill suited.
    misfit: Callable[[Floats, Floats, Any], str | None] = _accept


@dataclass(frozen=True)
class Parameter:
    """A family's positive parameter, which a solver sees as s, its logarithm."""

    name: str
    start: float = 1.0
    squared_scale: bool = False  # it has the units of y²
    # Whether it depends on s² alone, so that its limit at s = 0 is an ordinary point.
    even = False
    largest = np.inf  # the largest s that a profile needs

    def value(self, s: Any) -> Any:
        """Return its value."""
        return np.exp(np.clip(s, -200, 200))

    def slope(self, s: Any) -> Any:
        """Return the derivative of `value`."""
        return self.value(s)

    def coordinate(self, value: Any) -> Any:
        """Invert `value`."""
        return np.log(value)


class MayVanish(Parameter):
    """A parameter whose estimate may be 0: it is s²."""

    even, power = True, 2.0

    @np.errstate(divide="ignore")
    def value(self, s: Any) -> Any:
        """Return its value."""
        return np.abs(s) ** self.power

    def slope(self, s: Any) -> Any:
        """Return the derivative of `value`, or 0 at its limit."""
        return self.power * s ** (self.power - 1) if s else 0.0

    def coordinate(self, value: Any) -> Any:
        """Invert `value`."""
        return np.power(value, 1 / self.power)


class MayBeInfinite(MayVanish):
    """A parameter whose estimate may be infinite: it is 1 / s²."""

    power = -2.0


@dataclass(frozen=True)
class Between(Parameter):
    """A parameter whose estimate may be either end of a range: it is linear in sin² s.

    The upper end is at s = 0.
    """

    ends: tuple[float, float] = (0.0, 1.0)

    even, largest = True, np.pi / 2

    def value(self, s: Any) -> Any:
        """Return its value."""
        low, high = self.ends
        return high - (high - low) * np.sin(s) ** 2

    def slope(self, s: Any) -> Any:
        """Return the derivative of `value`."""
        return (self.ends[0] - self.ends[1]) * np.sin(2 * s)

    def coordinate(self, value: Any) -> Any:
        """Invert `value`."""
        low, high = self.ends
        return np.arcsin(np.sqrt(np.clip((high - value) / (high - low), 0, 1)))

    def at_lower_end(self, value: float) -> bool:
        """Tell whether a value is as near to the lower end as a search comes."""
        return bool(value < self.ends[0] + 1e-7)


@dataclass(frozen=True)
class Declaration:
    """All that is true of a family whatever its parameters' values."""

    name: str
    support: Support
    links: tuple[str, ...]  # the first is its own
    parameters: tuple[Parameter, ...] = ()  # any dispersion first
    limit: type | None = (
        None  # the family that it becomes at its last parameter's limit
    )
    heavy_tailed: bool = False  # so that least squares says little of its scale
    safe_step: float = (
        CAUTIOUS_STEP  # under its own link; infinite for a normal density
    )
    # If the variance is φ μ^k, so that φ has units, k or the parameter that holds it.
    variance_power: float | str | None = None


def require(valid: Any, y: Floats, rule: str) -> None:
    """Refuse y unless it is valid in every row."""
    if not np.all(valid):
        count = f"{np.count_nonzero(~valid):,} of {len(y):,} rows"
        found = f"it holds {y[np.argmin(valid)]:g} (this fails in {count})"
        raise ValueError(rule.format(found=found))
