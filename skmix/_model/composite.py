"""A row's distribution, given the inputs of a model with several predictors.

The inputs come in this order: the predictors; a curve's covariates; and, if the effects
are not normal, their columns z, their SDs σ and their latent values v.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from skmix._model.formula.composite import CompositeColumns
from skmix._solvers import jets
from skmix._solvers.jets import Jet, Key
from skmix._utils.typing import Floats
from skmix.families._distribution import Distribution
from skmix.families._links import IDENTITY, Link, MeanCurve

# Under a link, a curve that is 0, as at a dose of 0, or 1 is moved just inside.
_LEAST_MEAN, _NEARLY_ONE = 1e-30, np.nextafter(1, 0)
# Moves of η, and the weights that turn the means there into three derivatives.
_STENCIL = 0.03 * np.arange(-4, 5)
_DIFFERENCES = np.linalg.inv(np.vander(_STENCIL, increasing=True))[1:4] * [
    [1],
    [2],
    [6],
]


def predictors(
    columns: CompositeColumns, inputs: list[Jet], keys: tuple[Key, ...]
) -> list[Jet]:
    """Return the predictors, with any effects that are not normal added to them."""
    found = inputs[: len(columns.predictors)]
    if columns.shape is not None:
        for owner, z, sd, v in zip(
            columns.effect_owners[0], *columns.shaped_inputs, strict=True
        ):
            effect = columns.shape.effect(inputs[v], inputs[sd], keys)
            found[owner] = jets.combine((1.0, found[owner]), (inputs[z][()], effect))
    return found


def location(
    columns: CompositeColumns,
    link: Link,
    own: list[Jet],
    inputs: list[Jet],
    keys: tuple[Key, ...],
) -> Jet:
    """Return the family's predictor: the main one, or the link of a curve."""
    if columns.curve is None:
        return own[0]
    parameters = own[: columns.n_main]
    covariates = inputs[len(own) :][: len(columns.curve.covariates)]
    outer = columns.curve.at([p[()] for p in parameters], [c[()] for c in covariates])
    mean = jets.compose(outer, parameters, keys)
    if link is IDENTITY:
        return mean
    value = mean[()]
    if link.unitless:
        value = np.where((value >= 0) & (value < _LEAST_MEAN), _LEAST_MEAN, value)
        value = np.where(value == 1, _NEARLY_ONE, value)
    eta = link.predictor(value)
    if isinstance(link, MeanCurve):  # whose inverse never fails
        eta = np.where(np.isclose(link.mean(eta), value), eta, np.nan)
    if len(mean) == 1:
        return {(): eta}
    a, b, c = _slopes(link, eta)
    return jets.apply([eta, 1 / a, -b / a**3, (3 * b**2 - a * c) / a**5], mean, keys)


def _slopes(link: Link, eta: Floats) -> Any:
    """Return three derivatives of the mean, by differences for a user's family."""
    if not isinstance(link, MeanCurve):
        return link.derivatives(eta)
    means = link.mean(np.add.outer(_STENCIL, eta))
    return np.tensordot(_DIFFERENCES, means, 1)


@dataclass(frozen=True)
class Conditional:
    """A family at each row's dispersion, mixed with any extra zeros."""

    distribution: Distribution
    eta: Floats
    zero: Any  # the log odds of an extra zero; -inf without them

    def mean(self) -> Floats:
        """Return the overall mean."""
        return np.asarray(
            expit(-self.zero) * self.distribution.mean_curve.mean(self.eta)
        )

    def variance(self, trials: Any) -> Floats:
        """Return the overall variance."""
        mean = self.distribution.mean_curve.mean(self.eta)
        own = self.distribution.variance(mean, trials)
        return np.asarray(expit(-self.zero) * (own + expit(self.zero) * mean**2))

    def jump(self, y: Floats, trials: Any) -> tuple[Floats, Floats]:
        """Return P(Y < y) and P(Y <= y)."""
        support = self.distribution.support

        def cdf(at: Floats) -> Floats:
            inside = self.distribution.cdf(
                np.maximum(at, support.lower), self.eta, trials
            )
            return np.where(at < support.lower, 0, inside)

        above = cdf(y)
        below = cdf((np.rint(y * trials) - 1) / trials) if support.discrete else above
        below = below * (y > support.lower)
        extra, rest = expit(self.zero), expit(-self.zero)
        return rest * below + extra * (y > 0), rest * above + extra * (y >= 0)

    def sample(self, trials: Any, rng: np.random.Generator) -> Floats:
        """Draw a response for each row."""
        undefined = np.isnan(self.eta)  # where a curve gives no valid mean
        draws = self.distribution.sample(np.where(undefined, 1, self.eta), trials, rng)
        extra = rng.random(draws.shape) < expit(self.zero)
        return np.where(undefined, np.nan, np.where(extra, 0.0, draws))


@dataclass(frozen=True)
class Choice:
    """One of several classes."""

    log_odds: Floats  # against the first class, which is on the last axis too

    def mean(self) -> Floats:
        """Return the probabilities."""
        return np.asarray(softmax(self.log_odds, axis=-1))

    def sample(self, trials: Any, rng: np.random.Generator) -> Floats:
        """Draw the position of a class for each row."""
        noisy = self.log_odds + rng.gumbel(size=self.log_odds.shape)
        return np.asarray(noisy.argmax(axis=-1), dtype=float)


@np.errstate(all="ignore")
def conditional(
    columns: CompositeColumns, distribution: Distribution, values: Any
) -> Conditional | Choice:
    """Return the distribution of the response, given the inputs' values."""
    inputs: list[Jet] = [{(): value} for value in np.broadcast_arrays(*values)]
    own = predictors(columns, inputs, jets.VALUE)
    if columns.is_multinomial:
        first = np.zeros_like(own[0][()])
        return Choice(np.stack([first, *(each[()] for each in own)], axis=-1))
    eta = location(columns, distribution.link, own, inputs, jets.VALUE)[()]
    if (k := columns.place("dispersion")) is not None:
        distribution = with_log_dispersion(distribution, own[k][()])
    if columns.curve:
        eta = np.where(np.isfinite(eta), eta, np.nan)
    k = columns.place("zero")
    eta = np.broadcast_to(eta, own[0][()].shape)
    return Conditional(distribution, eta, -np.inf if k is None else own[k][()])


def with_log_dispersion(distribution: Distribution, logarithm: Any) -> Distribution:
    """Give each row its own dispersion."""
    return replace(distribution, dispersion=np.exp(np.clip(logarithm, -200, 200)))
