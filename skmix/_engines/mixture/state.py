"""A mixing distribution G at some slopes b, with its log-likelihood (Wang, Eq. 3).

    ℓ(G, b) = Σᵢ cᵢ log fᵢ(G),    fᵢ(G) = Σⱼ πⱼ exp Lᵢ(θⱼ)

G has m support points θⱼ with weights πⱼ. Each of the k groups has a frequency weight
cᵢ and a log density Lᵢ (see `components`). Everything else is written in the ratios Sⱼᵢ
= exp Lᵢ(θⱼ) / fᵢ(G), which are of moderate size even when the densities underflow.
"""

from functools import cached_property
from typing import Self

import numpy as np

from skmix._engines.mixture.components import Components
from skmix._engines.mixture.tuned import make_components
from skmix._utils.typing import Floats
from skmix.families._special import LARGEST_EXPONENT

# The relative rounding error of a computed log-likelihood.
_NOISE = 1e-13


class State:
    """Ascending support points of positive weight, with L at each of them."""

    def __init__(
        self,
        components: Components,
        support: Floats,
        weights: Floats,
        logs: Floats | None = None,
    ) -> None:
        keep = np.flatnonzero(weights > 0)
        keep = keep[np.argsort(support[keep])]
        self.components = components
        self.arrays = components.arrays
        self.b = components.b
        self.support, self.weights = support[keep], weights[keep] / weights[keep].sum()
        self.logs = components.values(self.support) if logs is None else logs[keep]
        top = self.logs.max(axis=0)
        self.log_f = top + np.log(self.weights @ np.exp(self.logs - top))
        value = float(self.arrays.counts @ self.log_f)
        self.value = value if value < np.inf else -np.inf

    def at(self, b: Floats) -> Self:
        """Return the same distribution at other slopes."""
        return type(self)(make_components(self.arrays, b), self.support, self.weights)

    @cached_property
    def ratios(self) -> Floats:
        """S, shape (m, k)."""
        return self.relative(self.logs)

    def relative(self, logs: Floats) -> Floats:
        """Return the ratios S at other points, given L there."""
        return np.exp(np.minimum(logs - self.log_f, LARGEST_EXPONENT))

    @property
    def posterior(self) -> Floats:
        """The probability of each point given each group, shape (m, k)."""
        return self.ratios * self.weights[:, None]

    @property
    def noise(self) -> float:
        """The rounding error to expect in the value."""
        return _NOISE * (self.arrays.total + abs(self.value))

    @property
    def exact(self) -> bool:
        """Whether the dispersion has run down to 0, where there is no maximum."""
        response = self.arrays.response
        vanished = self.components.dispersion <= response.rounding
        return bool(response.size and vanished and not response.may_vanish)
