"""The joint distribution of each row's inputs, and the predictions from it.

The inputs are ``centre + root @ z`` for a standard normal z. Means are integrals over z
by a fixed rule, and limits are quantiles over a fixed set of draws, so that no row's
result depends on its batch.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from skmix._model.composite import Choice, Conditional, conditional, predictors
from skmix._model.formula.composite import CompositeColumns
from skmix._model.predictor import Predictor
from skmix._solvers.jets import VALUE, Jet
from skmix._utils.linalg import row_chunks
from skmix._utils.messages import warn
from skmix._utils.typing import Floats, Ints, Mask
from skmix.exceptions import FamilyWarning
from skmix.families import Gaussian
from skmix.families._distribution import Distribution
from skmix.families._links import Link

_N_DRAWS = 4096
# The normal scores at which a quantile function is kept. It is flat beyond them.
KNOTS = np.linspace(-4, 4, 41)
# By the dimension: the step and the reach of a trapezoid rule, or Gauss-Hermite points.
_TRAPEZOIDS, _POINTS = {1: (0.125, 8), 2: (0.5, 7)}, {3: 13, 4: 7}
# An effect is moved this far, and twice as far, to see how fast the mean grows. Up to
# the factor _POLYNOMIAL, the growth is not taken to be exponential.
_FAR, _POLYNOMIAL = 100.0, 2.0**12
# The chance of a curve without a valid mean that is worth a warning.
_UNDEFINED = 0.01


def _quantile(values: Floats, levels: list[float], **options: Any) -> Floats:
    function: Any = np.nanquantile if np.isnan(values).any() else np.quantile
    return np.asarray(function(values, levels, axis=0, **options))


@cache
def normal_draws(dimension: int, size: int = _N_DRAWS) -> Floats:
    """Return evenly spread draws of a standard normal vector, (size, dimension)."""
    from scipy.stats.qmc import Sobol

    return np.asarray(ndtri(Sobol(dimension, scramble=False).random(size) + 0.5 / size))


@cache
def _rule(dimension: int) -> tuple[Floats, Floats]:
    """Return nodes, (q, dimension), and weights that add up to 1."""
    if not dimension:
        return np.zeros((1, 0)), np.ones(1)
    if dimension in _TRAPEZOIDS:
        step, reach = _TRAPEZOIDS[dimension]
        points = np.arange(-reach, reach + step / 2, step)
        weights = np.exp(-(points**2) / 2)
    elif dimension in _POINTS:
        points, weights = roots_hermitenorm(_POINTS[dimension])
    else:
        return normal_draws(dimension), np.full(_N_DRAWS, 1 / _N_DRAWS)
    index = np.indices((len(points),) * dimension).reshape(dimension, -1).T
    masses = (weights / weights.sum())[index].prod(axis=1)
    kept = masses > 1e-16
    return points[index][kept], masses[kept] / masses[kept].sum()


@dataclass(frozen=True)
class KnownGroups:
    """Effects that are not normal, by their quantile functions and a normal copula."""

    quantiles: Floats  # (n_groups, d, len(KNOTS))
    groups: Ints  # (n_rows,)
    slopes: Floats  # (d, n_rows), which are 0 for a new group
    root: Floats  # (d, dimension, n_rows), of the normal scores

    def at(self, z: Floats, rows: slice) -> Iterator[Floats]:
        """Yield what each effect adds to its predictor, (len(z), rows)."""
        groups, step = self.groups[rows], KNOTS[1] - KNOTS[0]
        for a, (slopes, root) in enumerate(zip(self.slopes, self.root, strict=True)):
            place = np.clip(
                (z @ root[:, rows] - KNOTS[0]) / step, 0, len(KNOTS) - 1 - 1e-9
            )
            low, high = (
                self.quantiles[groups, a, place.astype(int) + k] for k in (0, 1)
            )
            yield slopes[rows] * (low + (high - low) * (place % 1))


@dataclass(frozen=True)
class CompositePredictor(Predictor):
    """Its normal components are those of the first predictor alone."""

    columns: CompositeColumns
    centre: Floats  # (n_inputs, n_rows)
    root: Floats  # (n_inputs, dimension, n_rows)
    known: KnownGroups | None = None  # measured from their means, which are in centre

    @classmethod
    def of(
        cls,
        columns: CompositeColumns,
        centre: Floats,
        root: Floats,
        unlimited: Mask | bool = False,
        known: KnownGroups | None = None,
    ) -> "CompositePredictor":
        """Return the distribution; the data set no limit for the rows ``unlimited``."""
        first = Predictor.normal(
            centre[0], np.where(unlimited, np.inf, np.linalg.norm(root[0], axis=0))
        )
        return cls(first.weights, first.means, first.sds, columns, centre, root, known)

    def average_mean(self, distribution: Distribution) -> Floats:
        """Return the expected response, or the probability of each class."""
        if self._has_plain_mean and distribution.mean_curve is distribution.link:
            return super().average_mean(distribution)
        means = self.integral(distribution)
        if distribution.has_invalid_range:
            means[self._check_range(distribution) >= 0.5] = np.nan
        if self.columns.shape and (infinite := self._diverges(distribution)).any():
            warn(
                f"In {infinite.sum():,} of {len(infinite):,} rows the mean over new "
                f"groups is infinite, since {self.columns.shape.name} has heavy tails "
                "and the mean grows exponentially with the effect. Use effects='zero' "
                "for a typical group, or predict_interval.",
                FamilyWarning,
            )
            means[infinite] = np.inf
        return means

    def integral(self, distribution: Distribution) -> Floats:
        """Return the rule's value for that mean, whether or not the mean is finite."""
        nodes, weights = _rule(self.root.shape[1])
        return self._summarise(
            lambda means: np.tensordot(weights, means, 1),
            (self._at(distribution, nodes, r).mean() for r in self._chunks(len(nodes))),
            weights,
        )

    def average_of(self, k: int, link: Link) -> Floats:
        """Return the mean of a link's inverse at one predictor."""
        nodes, weights = _rule(self.root.shape[1])
        inputs: list[Jet] = [
            {(): c + nodes @ r} for c, r in zip(self.centre, self.root, strict=True)
        ]
        return np.asarray(
            weights @ link.mean(predictors(self.columns, inputs, VALUE)[k][()])
        )

    def at_centre(self, distribution: Distribution) -> Conditional | Choice:
        """Return the response's distribution at the inputs' means."""
        return conditional(self.columns, distribution, self.centre)

    def mean_interval(self, distribution: Distribution, alpha: float) -> Floats:
        """Return equal-tailed limits on the mean, along a last axis."""
        if self._has_plain_mean and distribution.mean_curve is distribution.link:
            return super().mean_interval(distribution, alpha)
        draws, levels = normal_draws(self.root.shape[1]), [alpha / 2, 1 - alpha / 2]
        ends = self._summarise(
            lambda means: np.moveaxis(_quantile(means, levels), 0, -1),
            (self._at(distribution, draws, r).mean() for r in self._chunks(len(draws))),
        )
        return self._whole_range(ends, distribution)

    def observation_interval(
        self, distribution: Distribution, trials: Floats, alpha: float
    ) -> Floats:
        """Return equal-tailed limits on a new response, shape (n_rows, 2)."""
        if distribution.is_normal:
            noisy = Predictor(self.weights, self.means, self.sds).widened(
                np.exp(self.centre[1])
            )
            return noisy.mean_interval(distribution, alpha)
        draws, levels = normal_draws(1 + self.root.shape[1]), [alpha / 2, 1 - alpha / 2]

        def responses(row: int, own: float) -> Floats:
            given = self._at(distribution, draws[:, 1:], slice(row, row + 1))
            assert isinstance(given, Conditional)
            if distribution.family == Gaussian() and self.columns.place("zero") is None:
                return given.eta + draws[:, :1] * np.sqrt(given.distribution.dispersion)
            # The same seed for each row makes it independent of its batch.
            return given.sample(own, np.random.default_rng(1))

        ends = self._summarise(
            lambda y: _quantile(y, levels, method="inverted_cdf").T,
            map(responses, range(len(trials)), trials),
        )
        return self._whole_range(ends, distribution)

    def _summarise(
        self, summary: Callable, chunks: Iterable[Floats], weights: Floats | None = None
    ) -> Floats:
        """Summarise each row's values, without those at which a curve has no mean."""
        if not self.columns.curve:
            return np.concatenate([*map(summary, chunks)])
        parts, lacking = [], []
        for values in chunks:
            gaps = np.isnan(values)
            lacking.append(share := np.average(gaps, axis=0, weights=weights))
            values = np.where(gaps & (share >= 0.5), 0, values)
            if weights is not None:
                values = np.where(gaps, 0, values) / np.maximum(1 - share, 0.5)
            parts.append(summary(values))
        found, shares = np.concatenate(parts), np.concatenate(lacking)
        found[shares >= 0.5] = np.nan
        if n_rows := np.count_nonzero(shares > _UNDEFINED):
            warn(
                f"In {n_rows:,} of {len(shares):,} rows the curve may give no valid "
                "mean. Their results hold given that it does, and are NaN if that is "
                "unlikely. Write a parameter that must be positive as exp(a).",
                FamilyWarning,
            )
        return found

    @property
    def _has_plain_mean(self) -> bool:
        return self.columns.predictors == ("", "dispersion") and not self.columns.shape

    def _at(self, distribution: Distribution, z: Floats, rows: slice) -> Any:
        values = [
            centre + z @ root
            if root.any()
            else np.broadcast_to(centre, (len(z), len(centre)))
            for centre, root in zip(
                self.centre[:, rows], self.root[..., rows], strict=True
            )
        ]
        if self.known:
            for k, added in zip(
                self.columns.effect_owners[0], self.known.at(z, rows), strict=True
            ):
                values[k] = values[k] + added
        return conditional(self.columns, distribution, values)

    def _chunks(self, n_nodes: int) -> Any:
        return row_chunks(self.centre.shape[1], n_nodes * len(self.centre))

    def _whole_range(self, ends: Floats, distribution: Distribution) -> Floats:
        support, zeros = distribution.support, self.columns.place("zero") is not None
        ends[np.isinf(self.sds[:, 0])] = (
            min(support.lower, 0 if zeros else 1),
            support.upper,
        )
        return ends

    @np.errstate(all="ignore")
    def _diverges(self, distribution: Distribution) -> Mask:
        """Tell in which rows the mean outgrows a tail of the effects' distribution."""
        columns, found = self.columns, np.zeros(self.centre.shape[1], dtype=bool)
        assert columns.shape is not None
        if columns.is_multinomial:
            return found
        slopes, sds, _ = columns.shaped_inputs
        for owner, z, sd in zip(columns.effect_owners[0], slopes, sds, strict=True):
            scale = self.centre[z] * self.centre[sd]
            for side, rate in zip((-1, 1), columns.shape.rates, strict=True):
                move = np.eye(len(self.centre))[owner, :, None] * side * np.sign(scale)
                near, far = (
                    np.abs(conditional(columns, distribution, values).mean())
                    for values in (self.centre + k * _FAR * move for k in (1, 2))
                )
                least = np.maximum(np.exp(rate * _FAR / np.abs(scale)), _POLYNOMIAL)
                found |= (far > least * near) | np.isinf(far)
        return found
