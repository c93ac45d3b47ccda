"""Ordered levels, by a cumulative link: P(Y <= k) = F(c_k - η).

y is a level's rank, from 0. The cuts c have a mean of 0, so they follow from the gaps
between them, and η keeps an intercept a. The user's thresholds are c - a.

A row's probability is P = F(u) - F(l), where u and l are its level's upper and lower
cuts less η. With A = F'(u) / P and B = F'(l) / P, the log density has the slope B - A.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, Self

import numpy as np

from skmix._utils.typing import Floats, Ints, Labels, Mask
from skmix.families._base import Triple
from skmix.families._declaration import (
    CAUTIOUS_STEP,
    SELF_CONCORDANT_STEP,
    Declaration,
    Parameter,
    Support,
)
from skmix.families._declared import DeclaredFamily
from skmix.families._links import PROBABILITY_LINKS, Link, MeanCurve, ProbabilityLink

# F is exactly 0 or 1 at this distance, so it stands for an infinite cut.
_FAR = 1e3
# The effects spread the latent response, so gaps start wider than the levels' shares.
_SPREAD = 1.3


class _Gap(Parameter):
    """A gap, in units of its start. So every threshold is linear in what is searched.

    It cannot close, since the rows of its level would have no probability.
    """

    def value(self, s: Any) -> Any:
        return self.start * s

    def slope(self, s: Any) -> Any:
        return self.start

    def coordinate(self, value: Any) -> Any:
        return value / self.start


@dataclass(frozen=True, repr=False)
class Ordinal(DeclaredFamily):
    """The family of `skmix.MixedEffectsOrdinalClassifier`."""

    link: str = "logit"
    levels: tuple[str, ...] = ()  # the names of those that have training rows
    shares: tuple[float, ...] = field(default=(), compare=False)  # of those rows
    gaps: tuple[float, ...] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, link: str, names: Sequence[str], counts: Floats) -> Self:
        """Return the family for those of some levels that have rows."""
        shares = counts[counts > 0] / counts.sum()
        return cls(link, tuple(compress(names, counts)), tuple(shares.tolist()))

    def __repr__(self) -> str:
        return f"Ordinal({' < '.join(self.levels)}, link={self.link!r})"

    @cached_property
    def _declaration(self) -> Declaration:  # type: ignore[override]
        start = np.zeros(0)
        if self.shares:
            start = _SPREAD * np.diff(
                self.latent.predictor(np.cumsum(self.shares[:-1]))
            )
        return Declaration(
            name="ordinal",
            support=Support(lower=0, upper=len(self.levels) - 1, discrete=True),
            links=tuple(PROBABILITY_LINKS),
            parameters=tuple(_Gap(str(k), gap) for k, gap in enumerate(start)),
            # The logit's density is that of two logistic rows.
            safe_step=SELF_CONCORDANT_STEP if self.link == "logit" else CAUTIOUS_STEP,
        )

    @property
    def latent(self) -> ProbabilityLink:
        """F."""
        return PROBABILITY_LINKS[self.link]

    @property
    def threshold_names(self) -> list[str]:
        """The names of the thresholds among the parameters."""
        return [f"threshold({low}|{high})" for low, high in pairwise(self.levels)]

    @property
    def to_cuts(self) -> Floats:
        """The matrix that turns the gaps into the cuts."""
        sums = np.tri(len(self.levels) - 1, len(self.levels) - 2, -1)
        return sums - sums.mean(axis=0)

    @property
    def cuts(self) -> Floats:
        """The cuts, after -inf and before +inf."""
        return np.r_[-np.inf, self.to_cuts @ np.array(self.gaps or ()), np.inf]

    def among(self, levels: Labels) -> Mask:
        """Tell which of some levels are its own."""
        return np.isin([*map(str, levels)], self.levels)

    def report(self, values: Floats) -> Floats:
        """Turn rows for a, other parameters and the gaps into the user's.

        Those are the others, and then the thresholds. The map is linear.
        """
        k = len(values) - len(self.levels) + 2
        return np.concatenate([values[1:k], self.to_cuts @ values[k:] - values[:1]])

    def restore(self, values: Floats) -> Floats:
        """Invert `report`."""
        others, thresholds = np.split(values, [1 - len(self.levels)])
        intercept = -thresholds.mean(axis=0, keepdims=True)
        return np.concatenate([intercept, others, np.diff(thresholds, axis=0)])

    def gap_slopes(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of each row's l and u in the gaps, on a first axis."""
        padded, ranks = np.pad(self.to_cuts, [(1, 1), (0, 0)]).T, _ranks(y)
        return padded[:, ranks], padded[:, ranks + 1]

    def log_probabilities(self, lower: Floats, upper: Floats) -> Floats:
        """Return log P for some l and u, from the tail in which it keeps its digits."""
        low, high = (self.latent.logs(np.clip(x, -_FAR, _FAR)) for x in (lower, upper))
        below = high[0] < low[1]
        larger = np.where(below, high[0], low[1])
        smaller = np.where(below, low[0], high[1])
        with np.errstate(divide="ignore"):
            return larger + np.log(-np.expm1(smaller - larger))

    def _log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        return self.log_probabilities(*self._ends(y, eta))

    def _derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        sides = self._sides(y, eta)
        first, second, third = _moments(sides)
        curvature = np.minimum(second - first**2, 0)
        return first, curvature, third - first * (second + 2 * curvature)

    def _further_derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float, order: int
    ) -> Sequence[Sequence[Floats]]:
        sides = self._sides(y, eta)
        (first, second, _), in_cuts = _moments(sides), []
        for ratio, slope, curvature in sides:
            in_first = -ratio * (slope + first)
            in_second = ratio * (curvature - second) - 2 * first * in_first
            in_cuts.append([ratio, in_first, in_second][: order + 1])
        return [
            [
                in_lower * lower + in_upper * upper
                for in_lower, in_upper in zip(*in_cuts, strict=True)
            ]
            for lower, upper in zip(*self.gap_slopes(y), strict=True)
        ]

    def _ends(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        cuts, ranks = self.cuts, _ranks(y)
        return cuts[ranks] - eta, cuts[ranks + 1] - eta

    def _sides(self, y: Floats, eta: Floats) -> list[Triple]:
        """Return -B and A, each with the ratios of F's next derivatives to F'."""
        ends = self._ends(y, eta)
        total = self.log_probabilities(*ends)
        each = (self.latent.density(np.clip(x, -_FAR, _FAR)) for x in ends)
        return [
            (sign * np.exp(logarithm - total), slope, curvature)
            for sign, (logarithm, slope, curvature) in zip((-1, 1), each, strict=True)
        ]

    def _above(self, eta: Floats) -> Floats:
        """Return P(Y > k) for each cut, on a last axis."""
        return np.exp(self.latent.logs(self.cuts[1:-1] - np.expand_dims(eta, -1))[1])

    def _sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        draws = rng.random((*np.shape(eta), 1))
        return np.asarray(np.sum(draws < self._above(eta), axis=-1), dtype=float)

    def _mean_curve(self, dispersion: float) -> Link:
        return MeanCurve(lambda eta: self._above(eta).sum(axis=-1))

    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        above = self._above(self._mean_curve(dispersion).predictor(mean))
        return np.maximum(above @ (2 * np.arange(above.shape[-1]) + 1) - mean**2, 0)

    def _cdf(self, y: Floats, eta: Floats, trials: Any, dispersion: float) -> Floats:
        return self.latent.mean(np.clip(self._ends(y, eta)[1], -_FAR, _FAR))

    @property
    def _has_own_link(self) -> bool:
        return True

    def _value(self, name: str) -> float | None:
        return None if self.gaps is None else self.gaps[int(name)]

    def _at(self, values: Mapping[str, float]) -> Self:
        gaps = tuple(values[str(k)] for k in range(len(values)))
        object.__setattr__(family := copy(self), "gaps", gaps)
        return family


def for_all_levels(thresholds: Floats, present: Mask) -> Floats:
    """Add the thresholds that give a probability of 0 to the levels without rows."""
    return np.r_[-np.inf, thresholds, np.inf][np.cumsum(present)[:-1]]


def _ranks(y: Floats) -> Ints:
    return np.asarray(y).astype(np.intp)


def _moments(sides: list[Triple]) -> Triple:
    """Return P's first three derivatives in η, over P."""
    (b, lower_slope, lower_curvature), (a, upper_slope, upper_curvature) = sides
    return (
        -a - b,
        a * upper_slope + b * lower_slope,
        -a * upper_curvature - b * lower_curvature,
    )
