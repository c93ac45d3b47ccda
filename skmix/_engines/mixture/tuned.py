"""Faster components for the common families."""

from functools import cached_property

import numpy as np

from skmix._engines.mixture.arrays import MixtureArrays
from skmix._engines.mixture.components import Components, Derivatives
from skmix._engines.tuned import tuned_kernel
from skmix._utils.typing import Floats
from skmix.families._special import LARGEST_EXPONENT, LOG_2PI, capped

# Beyond this, the logit's plain sum loses digits that the family's own form keeps.
_FEW_TRIALS = 1e3


def make_components(arrays: MixtureArrays, b: Floats) -> Components:
    """Return the fastest implementation of `Components` for the family."""
    kernel = tuned_kernel(arrays.response.distribution)
    if kernel == "normal":
        return _Gaussian(arrays, b)
    if kernel == "poisson":
        return _Poisson(arrays, b)
    if kernel == "logit" and np.max(arrays.trials) <= _FEW_TRIALS:
        return _LogitComponents(arrays, b)
    return Components(arrays, b)


class _Gaussian(Components):
    """Uses each group's precision, and its residuals' mean and sum of squares."""

    def __init__(self, arrays: MixtureArrays, b: Floats) -> None:
        super().__init__(arrays, b)
        residuals = arrays.y - self.eta
        if not arrays.cache:
            weights = arrays.weights / arrays.trials
            log_scales = arrays.sum(arrays.weights * (LOG_2PI + np.log(arrays.trials)))
            arrays.cache["gaussian"] = weights, arrays.sum(weights), log_scales
        self._weights, self._totals, log_scales = arrays.cache["gaussian"]
        self._means = arrays.sum(self._weights * residuals) / self._totals
        self._within = residuals - self._means[arrays.codes]
        self._squares = arrays.sum(self._weights * self._within**2) / self.dispersion
        self._precisions = self._totals / self.dispersion
        log_scales = log_scales + arrays.sizes * np.log(self.dispersion)
        self._heights = -(self._squares + log_scales) / 2

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        return self._means, self._precisions**-0.5

    @property
    def _width(self) -> int:
        return len(self._means)

    def _values(self, theta: Floats) -> Floats:
        return self._heights - (self._means - theta) ** 2 * (self._precisions / 2)

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        return (self._means - theta) * self._precisions, -self._precisions

    def derivatives(self, theta: Floats, masses: Floats) -> Derivatives:
        arrays, p = self.arrays, len(self.arrays.fixed)
        gaps = self._means - theta[:, None]
        first, weighted = gaps * self._precisions, arrays.fixed * self._weights
        centres = arrays.sum(weighted) / self._totals
        within = arrays.sum(weighted * self._within) / self.dispersion
        scores = np.empty((p + 1, *masses.shape))
        scores[:p] = within[:, None] + first * centres[:, None]
        scores[p] = (self._squares + first * gaps - arrays.sizes) / 2
        mixed = -np.vstack(
            [centres * self._precisions @ masses.T, np.sum(masses * first, axis=1)]
        )
        own, totals = np.empty((p + 1, p + 1)), masses.sum(axis=0)
        own[:p, :p] = (
            weighted * totals[arrays.codes] @ arrays.fixed.T / -self.dispersion
        )
        own[p] = own[:, p] = -scores.reshape(p + 1, -1) @ masses.ravel()
        own[p, p] -= totals @ arrays.sizes / 2
        q = len(self.b)  # known variances leave no dispersion
        return Derivatives(first, -self._precisions, scores[:q], mixed[:q], own[:q, :q])


class _Poisson(Components):
    """Uses each group's total count, and the total of its rows' means."""

    def __init__(self, arrays: MixtureArrays, b: Floats) -> None:
        super().__init__(arrays, b)
        self._counts = arrays.sum(arrays.weights * arrays.y)
        self._base = np.where(self._counts > 0, self._counts, 0.5)
        top = np.maximum.reduceat(self.eta, arrays.starts)
        means = arrays.sum(arrays.weights * np.exp(self.eta - top[arrays.codes]))
        self._modes = np.log(self._base / means) - top
        self._heights = self.at_rows(self.eta + self._modes[arrays.codes])

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        return self._modes, self._base**-0.5

    @property
    def _width(self) -> int:
        return len(self._modes)

    def _values(self, theta: Floats) -> Floats:
        move = theta - self._modes
        return self._heights + self._counts * move - self._base * np.expm1(capped(move))

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        second = -self._base * np.exp(capped(theta - self._modes))
        return self._counts + second, second


class _LogitComponents(Components):
    """Uses exp(η + θ) = exp(η) exp(θ), so each row and point costs only one log."""

    def __init__(self, arrays: MixtureArrays, b: Floats) -> None:
        super().__init__(arrays, b)
        if not arrays.cache:
            totals = arrays.weights * arrays.trials
            even = self.at_rows(np.zeros(len(totals)))
            ways = even + np.log(2) * arrays.sum(totals)
            successes = totals * arrays.y
            arrays.cache["logit"] = totals, successes, arrays.sum(successes), ways
        self._totals, self._successes, self._counts, ways = arrays.cache["logit"]
        self._linear = ways + arrays.sum(self._successes * self.eta)
        self._odds, self._largest = np.exp(capped(self.eta)), np.abs(self.eta).max()

    def _values(self, theta: Floats) -> Floats:
        if max(self._largest, np.abs(theta).max()) > LARGEST_EXPONENT:
            return super()._values(theta)
        losses = np.exp(theta) * self._odds
        losses += 1
        np.log(losses, out=losses)
        losses *= self._totals
        return self._linear + theta * self._counts - self.arrays.sum(losses)

    def _row_slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        odds = np.exp(np.minimum(eta, LARGEST_EXPONENT))
        failure = 1 / (1 + odds)
        expected = odds * failure * self._totals
        return self._successes - expected, -expected * failure
