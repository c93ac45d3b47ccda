"""A row's log density f, and its derivatives in the inputs and the family's s.

Let g be the family's own log density, and ζ the log odds of an extra zero. Then

    f = g - softplus(ζ)                       if y is not 0,
    f = g - softplus(ζ) + softplus(ζ - g)     if it is, and the family can be 0,
    f = ζ - softplus(ζ)                       if it is, behind a hurdle.

For classes, f is the observed one's predictor less the log of the sum of all their
exponentials.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product
from typing import Any, Self

import numpy as np

from skmix._engines.response import Response
from skmix._model.composite import location, predictors, with_log_dispersion
from skmix._model.formula.composite import CompositeColumns
from skmix._solvers import jets
from skmix._solvers.differences import derivative
from skmix._solvers.jets import Jet, Key
from skmix._utils.typing import Floats
from skmix.families._base import PARAMETER_STEP
from skmix.families._distribution import Distribution


@dataclass(frozen=True)
class GivenDispersion(Response):
    """The parameters of a family whose dispersion has a predictor."""

    @property
    def has_dispersion(self) -> bool:
        """Whether the first parameter is a dispersion, which it is not."""
        return False

    def dispersion(self, s: Floats) -> float:
        """Return the dispersion to give the family."""
        return self.distribution.dispersion


@dataclass(frozen=True)
class Density:
    """Some rows of any shape, at some values of all but the random effects.

    The *free* quantities are the r inputs that have effects, then the other inputs that
    depend on parameters, and then s. Derivatives are in them, each in its own unit.
    """

    columns: CompositeColumns
    response: Response
    y: Floats
    trials: Any
    weights: Floats
    active: Key  # the inputs that have effects
    passive: Key  # the other inputs that are free
    units: Floats  # of every input
    base: tuple[Any, ...] = ()  # every input, less its effects
    s: Any = None

    @property
    def n_free(self) -> int:
        """The number of free quantities."""
        return len(self.active) + len(self.passive) + self.response.size

    def select(self, groups: Any) -> Self:
        """Return some of the rows, along their last axis."""

        def some(values: Any) -> Any:
            return values[..., groups] if np.ndim(values) else values

        rows = {name: some(getattr(self, name)) for name in ("y", "trials", "weights")}
        return replace(self, base=tuple(map(some, self.base)), **rows)

    def values(self, effects: Floats) -> Floats:
        """Return the weighted f, given the effects' part of each active input."""
        return np.asarray(self._jet(effects, jets.VALUE)[()] * self.weights)

    def derivatives(self, effects: Floats, order: int, *, whole: bool) -> list[Floats]:
        """Return the weighted derivatives of f, up to an order.

        Their shapes are (m, *rows), (m, r, *rows) and (m, r, r, *rows), where m counts
        the free quantities if ``whole``, and is otherwise r.
        """
        return self.expansion(effects, order, whole=whole)[1:]

    def expansion(self, effects: Floats, order: int, *, whole: bool) -> list[Floats]:
        """Return the weighted f, and then those derivatives."""
        r, m = len(self.active), self.n_free if whole else len(self.active)
        keys = jets.keys_up_to(order, tuple(range(r)), tuple(range(r, m)))
        jet, shape = (
            self._jet(effects, keys),
            np.broadcast_shapes(effects.shape[1:], self.y.shape),
        )
        found = [np.broadcast_to(jet[()] * self.weights, shape)]
        for size in range(order):
            found.append(tensor := np.zeros((m, *(r,) * size, *shape)))
            for index in product(range(m), *[range(r)] * size):
                if (key := tuple(sorted(index))) in jet:
                    np.multiply(jet[key], self.weights, out=tensor[index])
        return found

    def _jet(self, effects: Floats, keys: tuple[Key, ...]) -> Jet:
        columns = self.columns
        inputs: list[Jet] = [{(): value} for value in self.base]
        for k, own in zip(self.active, effects, strict=True):
            if columns.shape and self.y.ndim == 2:  # a group's rows share its latent v
                own = own[..., :1, :]
            inputs[k][()] = inputs[k][()] + self.units[k] * own
        for j, k in enumerate(self.active + self.passive):
            if (j,) in keys:
                inputs[k][j,] = float(self.units[k])
        own = predictors(columns, inputs, keys)
        if columns.is_multinomial:
            return _of_classes(self.y, own, keys)
        link = self.response.distribution.link
        zero, dispersion = columns.place("zero"), columns.place("dispersion")
        first = self.n_free - self.response.size
        arguments: list[Jet] = [
            location(columns, link, own, inputs, keys),
            {(): None} if dispersion is None else own[dispersion],
        ]
        for j in range(first, self.n_free):
            arguments.append({(j,): 1.0})
        outer = self._family(arguments[0][()], arguments[1][()], max(map(len, keys)))
        family = jets.compose(outer, arguments, keys)
        return family if zero is None else self._with_zeros(family, own[zero], keys)

    def _with_zeros(self, family: Jet, zero: Jet, keys: tuple[Key, ...]) -> Jet:
        zeros, shared = self.y == 0, (-1.0, jets.softplus(zero, keys))
        if not can_be_zero(self.response.distribution):
            masked = {key: np.where(zeros, 0, value) for key, value in family.items()}
            return jets.combine((1.0, masked), (1.0 * zeros, zero), shared)
        # The larger of ζ and g goes outside, so that no large terms cancel.
        extra = zeros & ~(zero[()] < family[()])
        sign = np.where(extra, -1.0, 1.0)
        gap = jets.softplus(jets.combine((sign, zero), (-sign, family)), keys)
        return jets.combine(
            (1.0 - extra, family), (1.0 * extra, zero), (1.0 * zeros, gap), shared
        )

    @cached_property
    def _own_y(self) -> Floats:
        """Return y, with a value that the family can have in place of a hurdle's 0."""
        if self.columns.place("zero") is None or can_be_zero(
            self.response.distribution
        ):
            return self.y
        return np.where(
            self.y == 0,
            self.y.max() or min(1, self.response.distribution.support.upper / 2),
            self.y,
        )

    def _family(self, eta: Floats, log_dispersion: Any, order: int) -> jets.Outer:
        """Return g's derivatives in η, in ψ = log φ, and in each entry of s.

        A family gives one derivative in ψ or s exactly. Further ones in ψ, which only
        random effects on the dispersion need, are differences of those.
        """
        if log_dispersion is not None:
            eta, log_dispersion = np.broadcast_arrays(eta, log_dispersion)
        eta = np.broadcast_to(eta, np.broadcast_shapes(np.shape(eta), self.y.shape))
        rows = self._own_y, eta, self.trials

        @cache
        def response(move: float) -> Response:
            if log_dispersion is None:
                return self.response
            moved = with_log_dispersion(
                self.response.distribution, log_dispersion + move
            )
            return replace(self.response, distribution=moved)

        at: Callable[[float], Distribution] = cache(
            lambda move: response(move).at(self.s)
        )
        in_eta = cache(lambda move: at(move).derivatives(*rows))
        in_s = cache(lambda move: response(move).derivatives(*rows, self.s, order - 1))
        in_dispersion = cache(
            lambda move: at(move).family.dispersion_derivatives(
                *rows, at(move).dispersion
            )
        )

        def exact(n: int, others: Key, move: float) -> Any:
            if others == (1,):
                return in_dispersion(move)[n] * at(move).dispersion
            if others:
                return in_s(move)[n][others[0] - 2]
            return in_eta(move)[n - 1] if n else at(move).log_density(*rows)

        return partial(_by_differences, exact)


def _by_differences(
    exact: Callable[[int, Key, float], Any], key: Key, move: float = 0.0
) -> Any:
    """Return a derivative of g, from those of at most the first order outside η."""
    n, others = key.count(0), key[key.count(0) :]
    if len(others) <= 1:
        return exact(n, others, move)
    lower = key[:n] + others[1:]
    return derivative(
        lambda h: _by_differences(exact, lower, move + h), PARAMETER_STEP, order=4
    )


def can_be_zero(distribution: Distribution) -> bool:
    """Tell whether a family gives 0 a probability of its own."""
    support = distribution.support
    if not hasattr(distribution.family, "_declaration"):
        return bool(distribution.separation_signs(np.zeros(1), 1.0).any())
    return support.lower == 0 and (support.discrete or support.mass_at_zero)


def _of_classes(y: Floats, own: list[Jet], keys: tuple[Key, ...]) -> Jet:
    values = np.broadcast_arrays(*(each[()] for each in own))
    top = np.maximum(np.max(values, axis=0), 0)
    odds = np.exp(values - top)
    total = odds.sum(axis=0) + np.exp(-top)
    p = odds / total

    def cumulant(key: Key) -> Any:
        """Differentiate the log of the sum, which gives the indicators' cumulants."""
        if len(key) < 2:
            return p[key[0]] if key else top + np.log(total)
        i, j, *last = key
        if not last:
            return p[i] * ((i == j) - p[j])
        (k,) = last
        return p[i] * (((i == j) - p[j]) * ((i == k) - p[k]) - p[j] * ((j == k) - p[k]))

    chosen = ((1.0 * (y == k), each) for k, each in enumerate(own, start=1))
    return jets.combine(*chosen, (-1.0, jets.compose(cumulant, own, keys)))


def concave(second: Floats) -> Floats:
    """Return each row's Hessian, (r, r, *rows), with its eigenvalues made negative."""
    if len(second) == 1:
        return -np.abs(second)
    matrices = np.moveaxis(np.nan_to_num(second), (0, 1), (-2, -1))
    values, vectors = np.linalg.eigh(matrices)
    return np.einsum("...ak,...k,...bk->ab...", vectors, -np.abs(values), vectors)
