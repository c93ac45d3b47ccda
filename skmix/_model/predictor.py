"""The distribution of each row's linear predictor, and the predictions from it.

The distribution is a mixture of m normals, with one component for a normal random
effect and one for each support point of a discrete one. Arrays have shape (n_rows, m).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, roots_legendre

from skmix._utils.linalg import row_chunks
from skmix._utils.messages import warn
from skmix._utils.typing import Floats, Ints
from skmix.exceptions import FamilyWarning
from skmix.families._distribution import Distribution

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
# A smaller chance that the predictor lies outside the link's valid range is ignored.
NOTABLE_CHANCE = 1e-3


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

    def average_mean(self, distribution: Distribution) -> Floats:
        """Return the expected response; NaN if the predictor is most likely invalid."""
        means = distribution.mean_curve.average(self.means.ravel(), self.sds.ravel())
        means = np.sum(self.weights * means.reshape(self.means.shape), axis=1)
        if not distribution.has_invalid_range:
            return means
        return np.where(self._check_range(distribution) < 0.5, means, np.nan)

    def chance_invalid(self, distribution: Distribution) -> Floats:
        """Return each row's chance of a predictor outside the link's valid range."""
        return np.sum(
            self.weights * distribution.chance_invalid(self.means, self.sds), 1
        )

    def _check_range(self, distribution: Distribution) -> Floats:
        chances = self.chance_invalid(distribution)
        if n_rows := np.count_nonzero(chances > NOTABLE_CHANCE):
            warn(
                f"In {n_rows:,} of {len(chances):,} rows the linear predictor may pass "
                f"0, where {distribution.family} has no valid mean. Their results are "
                "unreliable, and a mean is NaN if that is likely. The log link has no "
                "such limit.",
                FamilyWarning,
            )
        return chances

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
    def mean_interval(self, distribution: Distribution, alpha: float) -> Floats:
        """Return equal-tailed limits on the mean response, shape (n_rows, 2)."""
        etas = np.column_stack([self.quantile(alpha / 2), self.quantile(1 - alpha / 2)])
        unlimited = np.isinf(self.sds).any(axis=1)
        etas[unlimited] = -np.inf, np.inf
        if distribution.has_invalid_range:
            self._check_range(distribution)
            etas = distribution.nearest_valid(etas, self.means[:, :1])
        ends = np.sort(distribution.mean_curve.mean(etas), axis=1)
        at_limit = (
            np.isinf(etas).any(axis=1, keepdims=True) | distribution.has_invalid_range
        )
        ends[at_limit & (np.abs(ends) >= _HUGE)] *= np.inf
        ends[at_limit & (np.abs(ends) <= 1 / _HUGE)] = 0
        return ends

    def observation_interval(
        self, distribution: Distribution, trials: Floats, alpha: float
    ) -> Floats:
        """Return equal-tailed limits on a new response, shape (n_rows, 2)."""
        if distribution.is_normal:
            noisy = self.widened(distribution.dispersion / trials)
            return noisy.mean_interval(distribution, alpha)
        ends, levels = (
            self.mean_interval(distribution, alpha),
            (alpha / 2, 1 - alpha / 2),
        )
        limited = np.flatnonzero(np.isfinite(self.sds).all(axis=1))
        for chunk in row_chunks(len(limited), self.means.shape[1] * len(_NODES)):
            rows = limited[chunk]
            new = _Observation(self[rows], distribution, trials[rows])
            if distribution.declared:
                ends[rows] = np.column_stack([new.quantile(p) for p in levels])
            else:
                ends[rows] = new.sampled_quantiles(levels)
        return ends


@dataclass(frozen=True)
class _Observation:
    """The distribution of a new response; a binomial one is counted in successes."""

    predictor: Predictor
    distribution: Distribution
    trials: Floats

    @np.errstate(all="ignore")
    def quantile(self, level: float) -> Floats:
        distribution = self.distribution
        eta = self.predictor.quantile(
            level if distribution.link.increasing else 1 - level
        )
        eta = distribution.nearest_valid(eta, self.predictor.means[:, 0])
        guess, support = (
            distribution.mean_curve.mean(eta) * self.trials,
            distribution.support,
        )
        guess = np.where(guess < _HUGE, guess, 1.0)
        share = support.upper == 1 and not support.discrete
        if support.lower >= 0 and not share:
            if support.mass_at_zero:
                zero = self._cdf(np.zeros(len(guess)), np.arange(len(guess))) >= level
                guess = np.where(zero, np.nan, guess)
            return (
                _invert(self._cdf, level, guess, whole=support.discrete) / self.trials
            )

        def real(u: Floats, rows: Ints | slice) -> Floats:
            """Map the positive numbers to the support, with 1 at the guess."""
            if share:
                return expit(logit(np.clip(guess[rows], 1e-12, 1 - 1e-12)) + np.log(u))
            return guess[rows] + distribution.dispersion**0.5 * (u - 1 / u)

        u = _invert(
            lambda u, rows: self._cdf(real(u, rows), rows),
            level,
            np.ones(len(guess)),
            whole=False,
        )
        return real(u, slice(None))

    def sampled_quantiles(self, levels: tuple[float, float]) -> Floats:
        predictor, ends = self.predictor, np.empty((len(self.trials), 2))
        strata = (np.arange(_N_DRAWS) + 0.5) / _N_DRAWS
        z = np.random.default_rng(0).permutation(ndtri(strata))
        for row, trials in enumerate(self.trials):
            part = np.searchsorted(np.cumsum(predictor.weights[row])[:-1], strata)
            eta = predictor.means[row, part] + predictor.sds[row, part] * z
            # The same seed for each row makes it independent of its batch.
            rng = np.random.default_rng(1)
            draws = self.distribution.sample(eta, trials, rng)
            ends[row] = np.quantile(draws, levels, method="inverted_cdf")
        return ends

    def _cdf(self, counts: Floats, rows: Ints) -> Floats:
        """Average the family's distribution function over the predictor.

        With large counts that function falls from 1 to 0 within a small part of the
        predictor's SD. So a unit step there is integrated exactly, and the rest by
        nodes that crowd towards the step from each side.
        """
        distribution, predictor = self.distribution, self.predictor[rows]
        trials, bounded = self.trials[rows, None], distribution.is_proportion
        y = counts[:, None] / trials
        halfway = (counts[:, None] + distribution.support.discrete) / (trials + bounded)
        halfway = np.minimum(halfway, 1 - 1e-12) if bounded else halfway
        step = distribution.mean_curve.predictor(halfway)
        # A response that the link cannot give as a mean has no step; any place will do.
        step = np.where(np.isfinite(step), step, predictor.means)
        curvature = np.abs(distribution.derivatives(halfway, step, trials)[1])
        sds = np.maximum(predictor.sds, 1e-12)
        # Where, in SDs, the fall and the predictor's density overlap the most.
        sharpness = sds**2 * curvature
        centre = (step - predictor.means) / sds * sharpness / (1 + sharpness)
        centre, width = np.clip(centre, -_REACH, _REACH), (1 + sharpness) ** -0.5
        falling = 1 if distribution.link.increasing else -1
        total = ndtr(falling * centre)
        for side in (-1, 1):
            half = np.arcsinh((_REACH - side * centre) / width) / 2
            t = (_NODES[:, None, None] + 1) * half
            z = centre + side * width * np.sinh(t)
            values = distribution.cdf(y, predictor.means + sds * z, trials)
            density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * np.cosh(t)
            terms = (values - (side != falling)) * density
            total += half * width * np.tensordot(_NODE_WEIGHTS, terms, 1)
        return np.where(
            bounded & (y[:, 0] >= 1), 1, np.sum(predictor.weights * total, 1)
        )


def _invert(
    cdf: Callable[[Floats, Ints], Floats], level: float, guess: Floats, *, whole: bool
) -> Floats:
    """Return the least y >= 0 with cdf(y) >= level: bracket it, then bisect.

    A guess of NaN says that the answer is 0.
    """
    low, high = np.full(len(guess), -1.0 if whole else 0.0), np.full(len(guess), np.inf)
    high[np.isnan(guess)], rows = 0, np.flatnonzero(~np.isnan(guess))
    y, ratio = np.clip(guess[rows], 1 / _HUGE, _HUGE), 1.25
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
