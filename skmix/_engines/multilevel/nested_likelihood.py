"""The likelihood by nested quadrature, as a function of the solver's vector."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from skmix._engines.multilevel.joint import JointPosterior, gather_entries
from skmix._engines.multilevel.laplace import LaplaceLikelihood
from skmix._engines.multilevel.layout import find_parents
from skmix._engines.multilevel.nested import (
    Batch,
    Guide,
    Integral,
    Integration,
    make_batches,
)
from skmix._engines.multilevel.objective import difference_information
from skmix._engines.normal_effects.node_search import NodeLikelihood
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.rules import node_counts
from skmix._model.design import Design
from skmix._solvers.quasi_newton import Point, spectrum
from skmix._utils.typing import Floats

# The cost is the product of all levels' node counts, so deeper nesting is too slow.
MAX_LEVELS = 3
# The least SD σ, since the curvature m'' and the slope in σ² are divided by it.
_LEAST_SD = 1e-6
# An outer rule has enough nodes if the next larger rule changes the log-likelihood by
# less than _OUTER_VALUE, and the estimates by less than _OUTER_MOVE standard errors.
_OUTER_VALUE, _OUTER_MOVE = 1e-3, 2e-3
# A relative change in the information that moves no standard error by more than 1%.
_SAME_INFORMATION = 0.02
# A standard error above this counts as this, since a flat direction's is infinite.
_WIDEST = 10.0
# Each outer rule's first node count, and the limit on the product of their counts.
_FEWEST_OUTER, _MAX_OUTER_NODES = 3, 2100
# The step for differencing the gradient, in standard errors. It is long because the
# gradient of the outer rules is not exact.
_STEP = 1e-4


@dataclass(frozen=True)
class NestedEvaluation(Point):
    """A point with a finite value."""

    error: float

    @property
    def noise(self) -> float:
        """How far the value may disagree with the gradient."""
        return max(super().noise, self.error)


def find_nesting(design: Design) -> list[int] | None:
    """Return the terms from the outermost in, if they are nested intercepts."""
    terms = design.terms
    if not 2 <= len(terms) <= MAX_LEVELS or any(t.slopes.size for t in terms):
        return None
    order = sorted(range(len(terms)), key=lambda k: len(terms[k].labels))
    pairs = pairwise(terms[k].codes for k in order)
    return order if all(find_parents(b, a) is not None for a, b in pairs) else None


class NestedLikelihood(NodeLikelihood):
    """The log-likelihood by nested quadrature.

    ``n_points`` is the innermost rule's node count, and `calibrate` sets the others.
    """

    rule_dimension = 1

    def __init__(self, laplace: LaplaceLikelihood, order: list[int]) -> None:
        self.laplace, self.order, self.structure = laplace, order, laplace.structure
        self.response, self.n_points = laplace.response, 1
        self.n_coefficients = laplace.n_coefficients
        self.outer_points, self._error = [_FEWEST_OUTER] * (len(order) - 1), 1e-3
        codes = [laplace.layout.codes[k] for k in order]
        self._batches = make_batches(laplace.arrays, codes)
        self._guides: list[Guide] = [[None] * len(order) for _ in self._batches]

    def __copy__(self) -> Self:
        """Return a copy whose evaluations do not change this one's stored modes."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), laplace=copy(self.laplace))
        return other

    def evaluate(self, x: Floats) -> Point:
        """Return the value and the gradient; -inf if they cannot be had."""
        for cold in (False, True):
            try:
                point = self._evaluate(x, cold)
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(point.value + point.gradient.sum()):
                return point
        return Point(x, -np.inf, np.zeros(len(x)))

    def rough_information(self, point: Point, n_points: int = 1) -> Floats:
        """Return the rough information of Laplace's approximation."""
        return self.laplace.rough_information(self.laplace.evaluate(point.x))

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian, by differences of the gradient."""
        rough = self.rough_information(point)
        return difference_information(self, point, rough, slice(None), _STEP)

    def calibrate(self, point: Point, information: Floats | None) -> tuple[Point, bool]:
        """Add outer nodes until the value and gradient at a point stop changing.

        Return the point under the final rules, and whether they were accurate before
        the limit on nodes. Without an ``information``, only the value is tested.
        """
        if not np.isfinite(point.value):
            return point, False
        fewest = [_FEWEST_OUTER] * len(self.outer_points)
        inherited = len(fewest) > 1 and self.outer_points != fewest
        point, error = self._add_nodes(point, information)
        if error is None and inherited:
            # One level may have used up the limit for the sake of an earlier point.
            fresh = copy(self)
            fresh.outer_points = fewest
            other, error = fresh._add_nodes(fresh.evaluate(point.x), information)
            if error is not None:
                self.outer_points, point = fresh.outer_points, other
        self._error = _OUTER_VALUE if error is None else error
        point = NestedEvaluation(point.x, point.value, point.gradient, self._error)
        return point, error is not None

    def _add_nodes(
        self, point: Point, information: Floats | None
    ) -> tuple[Point, float | None]:
        """Return the point and its `noise`, or None if the nodes were too few."""
        counts, error, settled = node_counts(1), 1e-7, True
        for level in range(len(self.outer_points)):
            while True:
                finer, position = copy(self), counts.index(self.outer_points[level]) + 1
                finer.outer_points = points = list(self.outer_points)
                points[level] = [*counts, _MAX_OUTER_NODES + 1][position]
                other = None
                if np.prod(points) <= _MAX_OUTER_NODES:
                    other = finer.evaluate(point.x)
                if other is None or not np.isfinite(other.value):
                    settled = False
                    break
                move = _squared_move(other.gradient - point.gradient, information)
                near = abs(other.value - point.value) < _OUTER_VALUE
                if near and move < _OUTER_MOVE**2:
                    error += 30 * move
                    break
                self.outer_points, point = points, other
        return point, error if settled else None

    def confirms(self, x: Floats, information: Floats) -> bool:
        """Tell whether the next smaller innermost rule has the same information.

        Two rules can agree on the estimates by chance. As `_squared_move` explains,
        that matters only where a standard error is above 1, so large data skip this.
        """
        values, vectors = spectrum(information)
        if values.min() > 1:
            return True
        coarse = copy(self)
        coarse.n_points = max(k for k in node_counts(1) if k < self.n_points)
        root = vectors * np.minimum(values**-0.5, _WIDEST)
        change = root.T @ (coarse.information(coarse.evaluate(x)) - information) @ root
        return bool(np.linalg.norm(change) < _SAME_INFORMATION)

    @np.errstate(all="ignore")
    def posteriors(
        self, x: Floats, laplace: list[Posterior], scalings: list[Floats]
    ) -> tuple[list[Posterior], JointPosterior]:
        """Replace Laplace's posterior means and variances by those from quadrature.

        For the joint covariance, each effect is approximated by its linear regression
        on the sum of the effects of the groups that contain it.
        """
        layout, cholesky, unit = (
            self.laplace.layout,
            np.diag(self.split(x)[1]),
            self.response.unit,
        )
        posteriors, gains, couplings = list(laplace), [], []
        for depth, (mean, variance, mixed, above) in enumerate(self._moments(x)):
            k = self.order[depth]
            means = np.copysign(1, cholesky[k]) * mean[:, None]
            posteriors[k] = replace(
                laplace[k], means=means, covariances=variance[:, None, None]
            )
            slope = np.where(above > (unit * _LEAST_SD) ** 2, mixed / above, 0)
            left = np.sqrt(np.maximum(variance - slope * mixed, _LEAST_SD**4))
            own = layout.spans[k].start + np.arange(len(mean))
            gains.append((abs(cholesky[k]) * left, own, own))
            for j in self.order[:depth]:
                parents = find_parents(layout.codes[k], layout.codes[j])
                assert parents is not None
                couplings.append(
                    (-slope * unit / left, own, layout.spans[j].start + parents)
                )
        none, counts = np.zeros(0, dtype=np.intp), [n for _, n in layout.shapes]
        entries = gather_entries(gains), gather_entries(couplings)
        return posteriors, JointPosterior(
            scalings, counts, *entries, none, none, np.zeros(0)
        )

    def _moments(self, x: Floats) -> list[Floats]:
        """Return each level's E z, Var z, Cov(z, s) and Var s."""
        moments = [np.empty((4, self.laplace.layout.shapes[k][1])) for k in self.order]
        for batch, levels in self._integrate(x, cold=False):
            for groups, out, (level, weights) in zip(
                batch.groups, moments, levels, strict=True
            ):
                mean = np.sum(weights * level.mean, axis=1)
                own = level.mean - mean[:, None]
                above = level.sums - np.sum(weights * level.sums, axis=1)[:, None]
                products = level.variance + own**2, own * above, above**2
                out[:, groups] = mean, *(np.sum(weights * p, axis=1) for p in products)
        return moments

    def _sds(self, cholesky: Floats) -> Floats:
        sds = np.abs(np.diag(cholesky)[self.order])
        return self.response.unit * np.maximum(sds, _LEAST_SD)

    def _integrate(
        self, x: Floats, cold: bool
    ) -> Iterator[tuple[Batch, list[tuple[Integral, Floats]]]]:
        """Yield each batch's levels. The modes are kept only if all are found."""
        coefficients, cholesky, family_params = self.split(x)
        eta = self.laplace.arrays.offset + self.laplace.fixed @ coefficients
        sds = self._sds(cholesky)
        counts = [*self.outer_points, self.n_points]
        guides: list[Guide] = [
            [None] * len(g) if cold else list(g) for g in self._guides
        ]
        for batch, guide in zip(self._batches, guides, strict=True):
            own = eta[batch.rows, None]
            yield (
                batch,
                Integration(batch, own, sds, family_params, counts, guide).run(),
            )
        self._guides = guides

    @np.errstate(all="ignore")
    def _evaluate(self, x: Floats, cold: bool) -> NestedEvaluation:
        coefficients, cholesky, family_params = self.split(x)
        shrinkage = self.laplace.arrays.penalty @ coefficients
        value, in_family = -shrinkage @ coefficients / 2, 0 * family_params
        in_rows, in_sds = np.empty(len(self.laplace.fixed)), np.zeros(len(self.order))
        for batch, levels in self._integrate(x, cold):
            inner, weights = levels[-1]
            value += levels[0][0].value.sum()
            in_sds += [np.vdot(shares, level.in_sd) for level, shares in levels]
            in_rows[batch.rows] = np.sum(
                weights[batch.parents[-1]] * inner.in_rows, axis=1
            )
            in_family += np.sum(weights * inner.in_family, axis=(1, 2))
        in_variances = np.empty(len(in_sds))
        in_variances[self.order] = self.response.unit**2 * in_sds / self._sds(cholesky)
        gradient = self.structure.join(
            in_rows @ self.laplace.fixed - shrinkage,
            in_variances * cholesky,
            in_family,
        )
        return NestedEvaluation(x, float(value), gradient, self._error)


def _squared_move(change: Floats, information: Floats | None) -> float:
    """Return how far a change of the gradient moves the estimates, in standard errors.

    A rule's error oscillates as the predictor moves by about 1. So where a standard
    error s is above 1, the information errs s times as much, and the move counts so.
    """
    if information is None:
        return 0.0
    values, vectors = spectrum(information)
    errors = values**-0.5
    return float(np.sum((change @ vectors * errors * np.clip(errors, 1, _WIDEST)) ** 2))
