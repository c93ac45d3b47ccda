"""Random effects that are not normal.

An effect of SD σ is u = σ T(v / σ), where v is normal with that SD, and T carries a
standard normal variable to the user's distribution, centred and scaled. The v of one
group keep their correlations, which makes a normal copula.

Quantile functions are slow, and have no derivatives in SciPy. So asinh T, which is
nearly quadratic even under heavy tails, is tabulated once and read from a spline.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from skmix._solvers import jets
from skmix._utils.typing import Floats

# The table covers all but 1e-15 of the distribution. The spline goes on straight.
_GRID = np.linspace(-8, 8, 321)
# A σ below this share of the others' units is 0 for every purpose.
_LEAST_SD = 1e-100


@dataclass(frozen=True)
class EffectShape:
    """A standardised distribution."""

    name: str
    table: Floats  # asinh T on the grid
    rates: Floats  # E[exp(aT)] is finite for -rates[0] < a < rates[1]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, frozen: Any) -> Self | None:
        """Tabulate the argument ``effect_distribution``; None if it is normal."""
        if frozen is None:
            return None
        if not all(hasattr(frozen, name) for name in ("dist", "logpdf", "isf")):
            raise ValueError(
                "effect_distribution must be a frozen continuous distribution, such as "
                f"scipy.stats.t(4); got {frozen!r}."
            )
        given = [*map(str, frozen.args), *(f"{k}={v}" for k, v in frozen.kwds.items())]
        name, mean, sd = (
            f"{frozen.dist.name}({', '.join(given)})",
            frozen.mean(),
            frozen.std(),
        )
        if not (hasattr(frozen.dist, "pdf") and np.ndim(sd) == 0 and 0 < sd < np.inf):
            raise ValueError(
                f"effect_distribution must be continuous with a finite variance, which "
                f"{name} is not. Student's t needs more than 2 degrees of freedom."
            )
        if frozen.dist.name == "norm":
            return None
        tail = ndtr(-np.abs(_GRID))
        values = np.where(_GRID < 0, frozen.ppf(tail), frozen.isf(tail))
        table = np.arcsinh((values - mean) / sd)
        # Some quantile functions give out in the tails. Those go on straight, too.
        known = np.flatnonzero(np.isfinite(table))
        if len(known) < len(table) / 2:
            raise ValueError(f"The quantiles of {name} cannot be computed.")
        table = np.interp(_GRID, _GRID[known], table[known])
        distances = 2.0 ** np.arange(3, 60)
        rates = []
        for side in (-1, 1):
            heights = frozen.logpdf(mean + side * sd * distances)
            last = np.flatnonzero(np.isfinite(heights))[-2:]
            bounded = len(last) < 2 or np.isfinite(frozen.support()[side > 0])
            falls = (
                np.inf
                if bounded
                else -np.diff(heights[last]) / np.diff(distances[last])
            )
            rates.append(np.squeeze(falls))
        return cls(name, table, np.array(rates))

    def effect(
        self, latent: jets.Jet, sd: jets.Jet, keys: tuple[jets.Key, ...]
    ) -> jets.Jet:
        """Return the jet of u, from those of v and σ."""
        sigma = np.maximum(sd[()], _LEAST_SD)
        z = latent[()] / sigma
        t = self._transform(z, max(map(len, keys)))

        def outer(key: jets.Key) -> Any:
            n = key.count(0)
            if 1 not in key:
                return t[n] * sigma ** (1 - n)
            return ((1 - n) * t[n] - z * t[n + 1]) / sigma**n

        return jets.compose(outer, [latent, sd], keys)

    def values(self, latent: Floats, sd: Floats) -> Floats:
        """Return u."""
        return np.asarray(self.effect({(): latent}, {(): sd}, jets.VALUE)[()])

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import PPoly, make_interp_spline

        return PPoly.from_spline(make_interp_spline(_GRID, self.table, k=5))

    def _transform(self, z: Floats, order: int) -> list[Floats]:
        """Return T and its derivatives."""
        inside = np.clip(z, _GRID[0], _GRID[-1])
        inner = {(0,) * k: self._spline(inside, k) for k in range(max(order, 1) + 1)}
        inner[()] = np.clip(inner[()] + inner[0,] * (z - inside), -200, 200)
        inner |= {key: inner[key] * (z == inside) for key in inner if len(key) > 1}
        keys = jets.keys_up_to(order, (0,))
        outer = [np.sinh(inner[()]), np.cosh(inner[()])] * 2
        return list(jets.apply(outer, inner, keys).values())
