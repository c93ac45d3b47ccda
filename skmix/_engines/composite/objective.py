"""What the two likelihoods of a model with several predictors share."""

from copy import copy

import numpy as np

from skmix._engines.composite.rows import CompositeRows
from skmix._engines.multilevel.laplace import LaplaceEvaluation
from skmix._engines.normal_effects.node_search import NodeLikelihood
from skmix._engines.quadrature.likelihood import Evaluation
from skmix._solvers.quasi_newton import Point, spectrum
from skmix._utils.typing import Floats

# The steps for differencing the gradient: in the solver's units for a rough result, and
# else in standard errors, of which none counts as more than _LONGEST such units.
_ROUGH_STEP, _STEP, _LONGEST = 1e-6, 1e-4, 10.0
# The log odds of an extra zero, or the log of a dispersion, that stands for -inf; and
# how low the rows' mean value must be for that limit to be worth a try.
VANISHED, _LOW = -35.0, -5.0
# A posterior variance of this many times the prior's marks a mode about to vanish.
# Laplace's approximation has a spike there.
_SPIKE = 8.0
# Effects of this SD on the log odds make nearly every probability 0 or 1.
CERTAIN_SD = 25.0


class NoMaximumError(Exception):
    """The search is at a point, its argument, from which the value rises for ever."""


def _widest(point: Point) -> float:
    """Return the largest variance of a spherical effect, given the rows."""
    if isinstance(point, LaplaceEvaluation):
        return max((each.max() for each in point.inverse.whole[0]), default=0.0)
    assert isinstance(point, Evaluation)
    [blocks] = point.integrals.gather(lambda each: each)
    return float(max(np.sum(each.peak.root**2, axis=1).max() for each in blocks))


class CompositeObjective(NodeLikelihood):
    """A likelihood whose information comes from differences of its exact gradient."""

    rows: CompositeRows
    has_cheap_information = False
    _known: Floats | None = None  # the last information, for its directions

    # If set, the best value so far. A search is then stopped when it climbs towards an
    # infinite variance, or a spike if it `avoids_spikes`.
    highest: float | None = None
    avoids_spikes = False
    _sd = CERTAIN_SD  # of the log odds there

    def evaluate(self, x: Floats) -> Point:
        """Return the value and the exact gradient; -inf if they cannot be had."""
        if self.highest is None:
            return super().evaluate(x)  # type: ignore[safe-super]
        if (sd := self.sd_of_log_odds(x)) > 2 * self._sd + 2:  # a wild step
            return Point(x, -np.inf, np.zeros(len(x)))
        point = super().evaluate(x)  # type: ignore[safe-super]
        if point.value > self.highest:
            self.highest, self._sd = point.value, sd
            if sd > CERTAIN_SD or (self.avoids_spikes and _widest(point) > _SPIKE):
                raise NoMaximumError(point)
        return point

    def sd_of_log_odds(self, x: Floats) -> float:
        """Return the size of the effects on the classes or on the extra zeros."""
        columns, owners = self.rows.columns, self.rows.predictors_of_effects
        own = (owners == columns.place("zero")) | (columns.classes is not None)
        return float(np.linalg.norm(self.split(x)[1][own]))

    def rough_information(self, point: Point, n_points: int = 1) -> Floats:
        """Return forward differences of the gradient of Laplace's approximation."""
        other = copy(self)
        other.n_points = 1
        here = point if self.n_points == 1 else other.evaluate(point.x)
        steps = _ROUGH_STEP * np.eye(len(point.x))
        moved = [other.evaluate(point.x + step) for step in steps]
        changes = [
            np.isfinite(m.value + here.value) * (here.gradient - m.gradient)
            for m in moved
        ]
        columns = np.reshape(changes, steps.shape) / _ROUGH_STEP
        self._known = (columns + columns.T) / 2
        # Without a floor, a flat direction would take up the whole of a step.
        values, vectors = spectrum(self._known)
        least = 1 / (1 + np.sum(self.split(point.x)[1] ** 2))
        return vectors * np.maximum(values, least) @ vectors.T

    def information(self, point: Point) -> Floats:
        """Return central differences, along the axes of an earlier information."""
        if self._known is None:
            self.rough_information(point)
        if (rough := self._known) is None or not len(rough):
            return np.zeros((0, 0))
        (values, vectors), other = spectrum(rough), copy(self)
        steps, changes = _STEP * np.minimum(values**-0.5, _LONGEST), []
        for step, direction in zip(steps, vectors.T, strict=True):
            up, down = (other.evaluate(point.x + h * direction) for h in (step, -step))
            if not np.isfinite(up.value + down.value):
                return np.full_like(rough, np.nan)
            changes.append((down.gradient - up.gradient) @ vectors / (2 * step))
        # Each entry is taken from the longer of its two steps, which rounds less.
        turned = np.triu(changes)
        self._known = vectors @ (turned + np.triu(turned, 1).T) @ vectors.T
        return self._known

    def settle(self, point: Point) -> Point:
        """Also let the extra zeros or the dispersion vanish, if that is as good."""
        rows = self.rows
        for k in self.may_vanish:
            coefficients, cholesky, s = self.split(point.x.copy())
            # The first of a predictor's whitened columns is its intercept.
            first, *others = np.flatnonzero(rows.owners == k)
            if coefficients[first] > _LOW:
                continue
            coefficients[first], coefficients[others] = VANISHED, 0
            cholesky[rows.predictors_of_effects == k] = 0
            root = self.structure.root(cholesky @ cholesky.T)
            point = self._if_as_good(point, (coefficients, root, s)) or point
        return super().settle(point)

    @property
    def may_vanish(self) -> list[int]:
        """The predictors whose limit at -inf is a smaller model."""
        columns, declared = self.rows.columns, self.response.distribution.declared
        places = [columns.place("zero")]
        if declared and declared.parameters and declared.parameters[0].even:
            places.append(columns.place("dispersion"))
        return [k for k in places if k is not None and columns.part(k).intercept]
