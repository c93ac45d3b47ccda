"""The distribution of each row's linear predictor, and the predictions from it.

The distribution is a mixture of m normals, with one component for a normal random
effect and one for each support point of a discrete one. Arrays have shape (n_rows, m).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, roots_legendre

from skmix._utils.linalg import row_chunks
from skmix._utils.typing import Floats, Ints
from skmix.families import Family

_BISECTIONS = 60
# Integrals over a normal component are cut off this many SDs from its mean.
_REACH = 6.5
_NODES, _NODE_WEIGHTS = roots_legendre(16)
# A continuous quantile is found to this relative error.
_PRECISION = 1e-7
_HUGE = 1e100
# Draws for a family without a distribution function. A 2.5% quantile then has an error
# of 0.02 SDs.
_N_DRAWS = 20_000


@dataclass(frozen=True)
class Predictor:
    """Normal components; an infinite SD says that the data set no limit."""

    weights: Floats
    means: Floats
    sds: Floats

    @classmethod
    def normal(cls, mean: Floats, sd: Floats) -> Self:
        """Return the distribution with one component."""
        return cls(np.ones((len(mean), 1)), mean[:, None], sd[:, None])

    def __getitem__(self, rows: slice | Ints) -> Self:
        return type(self)(self.weights[rows], self.means[rows], self.sds[rows])

    def widened(self, variances: Floats | float) -> Self:
        """Add normal noise, of one variance or of one for each row."""
        return replace(self, sds=np.sqrt(self.sds**2 + np.reshape(variances, (-1, 1))))

    def average_mean(self, family: Family) -> Floats:
        """Return the expected response."""
        means = family._average_mean(self.means.ravel(), self.sds.ravel())
        return np.sum(self.weights * means.reshape(self.means.shape), axis=1)

    @np.errstate(all="ignore")
    def quantile(self, level: float) -> Floats:
        """Return a quantile of the predictor."""
        each = self.means + ndtri(level) * self.sds
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(_BISECTIONS if each.shape[1] > 1 else 0):
            middle = (low + high) / 2
            shares = ndtr(np.nan_to_num((middle[:, None] - self.means) / self.sds))
            short = np.sum(self.weights * shares, axis=1) < level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high

    @np.errstate(all="ignore")
    def mean_interval(self, family: Family, alpha: float) -> Floats:
        """Return equal-tailed limits on the mean response, shape (n_rows, 2)."""
        etas = np.column_stack([self.quantile(alpha / 2), self.quantile(1 - alpha / 2)])
        unlimited = np.isinf(self.sds).any(axis=1)
        etas[unlimited] = -np.inf, np.inf
        ends = np.sort(family.mean(etas), axis=1)
        ends[np.isinf(etas) & (ends > _HUGE)] = np.inf
        ends[np.isinf(etas) & (np.abs(ends) < 1 / _HUGE)] = 0
        return ends

    def observation_interval(
        self, family: Family, trials: Floats, dispersion: float, alpha: float
    ) -> Floats:
        """Return equal-tailed limits on a new response, shape (n_rows, 2)."""
        if family._normal:
            return self.widened(dispersion / trials).mean_interval(family, alpha)
        ends, levels = self.mean_interval(family, alpha), (alpha / 2, 1 - alpha / 2)
        limited = np.flatnonzero(np.isfinite(self.sds).all(axis=1))
        exact = type(family)._cdf is not Family._cdf
        for chunk in row_chunks(len(limited), self.means.shape[1] * len(_NODES)):
            rows = limited[chunk]
            predictor = _Observation(self[rows], family, trials[rows], dispersion)
            if exact:
                ends[rows] = np.column_stack([predictor.quantile(p) for p in levels])
            else:
                ends[rows] = predictor.sampled_quantiles(levels)
        return ends


@dataclass(frozen=True)
class _Observation:
    """The distribution of a new response; a binomial one is counted in successes."""

    predictor: Predictor
    family: Family
    trials: Floats
    dispersion: float

    @np.errstate(all="ignore")
    def quantile(self, level: float) -> Floats:
        guess = self.family.mean(self.predictor.quantile(level)) * self.trials
        counts = _invert(self._cdf, level, guess, whole=self.family._discrete)
        return counts / self.trials

    def sampled_quantiles(self, levels: tuple[float, float]) -> Floats:
        predictor, ends = self.predictor, np.empty((len(self.trials), 2))
        strata = (np.arange(_N_DRAWS) + 0.5) / _N_DRAWS
        z = np.random.default_rng(0).permutation(ndtri(strata))
        for row, trials in enumerate(self.trials):
            part = np.searchsorted(np.cumsum(predictor.weights[row])[:-1], strata)
            eta = predictor.means[row, part] + predictor.sds[row, part] * z
            # The same seed for each row makes it independent of its batch.
            rng = np.random.default_rng(1)
            draws = self.family.sample(eta, trials, self.dispersion, rng)
            ends[row] = np.quantile(draws, levels, method="inverted_cdf")
        return ends

    def _cdf(self, counts: Floats, rows: Ints) -> Floats:
        """Average the family's distribution function over the predictor.

        With large counts that function falls from 1 to 0 within a small part of the
        predictor's SD. So a unit step there is integrated exactly, and the rest by
        nodes that crowd towards the step from each side.
        """
        family, predictor, trials = (
            self.family,
            self.predictor[rows],
            self.trials[rows, None],
        )
        y = counts[:, None] / trials
        bounded = family._support == "proportions"
        halfway = (counts[:, None] + family._discrete) / (trials + bounded)
        halfway = np.minimum(halfway, 1 - 1e-12) if bounded else halfway
        step = family._predictor_for(halfway)
        curvature = -family.derivatives(halfway, step, trials, self.dispersion)[1]
        sds = np.maximum(predictor.sds, 1e-12)
        # Where, in SDs, the fall and the predictor's density overlap the most.
        sharpness = sds**2 * curvature
        centre = (step - predictor.means) / sds * sharpness / (1 + sharpness)
        centre, width = np.clip(centre, -_REACH, _REACH), (1 + sharpness) ** -0.5
        total = ndtr(centre)
        for side in (-1, 1):
            half = np.arcsinh((_REACH - side * centre) / width) / 2
            t = (_NODES[:, None, None] + 1) * half
            z = centre + side * width * np.sinh(t)
            values = family._cdf(y, predictor.means + sds * z, trials, self.dispersion)
            density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * np.cosh(t)
            terms = (values - (side < 0)) * density
            total += half * width * np.tensordot(_NODE_WEIGHTS, terms, 1)
        return np.where(
            bounded & (y[:, 0] >= 1), 1, np.sum(predictor.weights * total, 1)
        )


def _invert(
    cdf: Callable[[Floats, Ints], Floats], level: float, guess: Floats, *, whole: bool
) -> Floats:
    """Return the least y >= 0 with cdf(y) >= level: bracket it, then bisect."""
    low, high = np.full(len(guess), -1.0 if whole else 0.0), np.full(len(guess), np.inf)
    rows, y = np.arange(len(guess)), np.clip(guess, 1 / _HUGE, _HUGE)
    ratio = 1.25
    while len(rows):
        y = np.clip(np.floor(y), low[rows] + 1, high[rows] - 1) if whole else y
        enough = cdf(y, rows) >= level
        high[rows[enough]], low[rows[~enough]] = y[enough], y[~enough]
        wide = high - low > np.maximum(_PRECISION * low, whole)
        rows = np.flatnonzero(wide & (low < _HUGE) & (high > 1 / _HUGE))
        below, above = np.maximum(low[rows], 0), high[rows]
        y = np.where(below > 0, np.sqrt(below * above), above / ratio)
        y = np.where(np.isinf(above), (below + whole) * ratio, y)
        ratio = min(ratio**2, 1e10)
    return high
