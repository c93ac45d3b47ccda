"""Where the search for a nonlinear model starts: at fits without random effects.

These *pooled* fits minimise the squared residuals, or under a link the family's own
deviance, by Marquardt and Levenberg's method with Gauss and Newton's Hessian. They are
cheap, so they begin at many variations of the user's start. A parameter's unit is the
change that moves the curve by about one residual SD.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from skmix._engines.composite.rows import columns_of, part_features, response_of
from skmix._engines.composite.starting_values import Start, Starts
from skmix._engines.regression import Regression
from skmix._engines.response import Response
from skmix._engines.scaling import whiten
from skmix._model.composite import location
from skmix._model.design import Design
from skmix._solvers.jets import VALUE, Jet, keys_up_to
from skmix._solvers.marquardt.descent import Descent, Status, Tolerances
from skmix._solvers.problem import Problem
from skmix._utils.typing import Floats
from skmix.families._links import IDENTITY

# The pooled fits use about this many rows, and this many iterations each.
_ROWS, _MAX_ITER = 1_000, 60
# It picks those rows. A common seed would repeat the draws of simulated columns.
_SEED = 7_340_033
# A variation is off by up to _FACTOR in each parameter. They go on until _CONFIRMED
# searches have ended at the best optimum.
_FACTOR, _CONFIRMED, _MAX_VARIATIONS = 4.0, 4, 30
# Objectives closer than _SAME are equal. Up to _KEPT optima are passed on, if they are
# within _WORSE for each row of the best, since random effects may change their order.
_SAME, _KEPT, _WORSE = 1e-3, 3, 0.1
# A mean this close to an end of its range is at that end.
_EDGE = 1e-29


@dataclass(frozen=True)
class _Optimum:
    x: Floats
    value: float
    converged: bool


class _Pooled:
    """The curve without random effects, in each parameter's whitened columns."""

    def __init__(self, design: Design, bases: list[Floats], dispersion: float) -> None:
        self.design, self.columns, self._bases = design, columns_of(design), bases
        self.owners = np.repeat(np.arange(len(bases)), [b.shape[1] for b in bases])
        self._distribution = replace(design.distribution, dispersion=dispersion)
        zeros = np.zeros(len(self.columns.coefficient_names))
        self.known = self.columns.inputs(design.features, design.offset, zeros)
        self._last: Any = None, None

    def point(self, values: Floats) -> Floats:
        """Return the coefficients that come closest to a value for each parameter."""
        shares = self.design.weights / self.design.weights.sum()
        gaps = shares * (values[:, None] - self.known[: len(values)])
        return np.concatenate([*map(np.matmul, gaps, self._bases)])

    def parameters(self, x: Floats) -> list[Floats]:
        return [
            self.known[k] + basis @ x[self.owners == k]
            for k, basis in enumerate(self._bases)
        ]

    def jet(self, x: Floats, order: int = 0) -> Jet:
        """Return the family's predictor, with any slopes in the parameters."""
        inputs: list[Jet] = [{(): known} for known in self.known]
        for k, values in enumerate(self.parameters(x)):
            inputs[k] = {(): values, (k,): 1.0} if order else {(): values}
        keys = keys_up_to(1, (*range(len(self._bases)),)) if order else VALUE
        own, link = inputs[: len(self.columns.predictors)], self._distribution.link
        jet = location(self.columns, link, own, inputs, keys)
        return {k: np.broadcast_to(jet.get(k, 0.0), self.design.y.shape) for k in keys}

    def slopes(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's score and information in η, and η's slopes, (k, n)."""
        design, (eta, *slopes) = self.design, self.jet(x, 1).values()
        if self._distribution.link is IDENTITY:
            variance = self._variance(eta)
            score, second = (design.y - eta) / variance, np.full(len(eta), 1 / variance)
        else:
            rows = design.y, eta, design.totals
            score, second, _ = self._distribution.derivatives(*rows)
        return score, np.abs(second), np.array(slopes)

    def value(self, x: Floats) -> float:
        design, eta = self.design, self.jet(x)[()]
        if self._distribution.link is IDENTITY:
            return float(design.weights.sum() * np.log(self._variance(eta)) / 2)
        rows = design.y, eta, design.totals
        return -float(design.weights @ self._distribution.log_density(*rows))

    def descend(self, x: Floats) -> _Optimum:
        if not (len(x) and np.isfinite(value := self.value(x))):
            return _Optimum(x, np.inf if len(x) else 0.0, False)
        free = np.full(len(x), np.inf)
        jac, hess = (lambda x, k=k: self._expansion(x)[k] for k in (0, 1))
        problem = Problem(self.value, jac, hess, (), 1.0, -free, free)
        found = Descent(problem, Tolerances(max_iter=_MAX_ITER)).run(x)
        if not (last := found.path[-1]).value <= value:
            return _Optimum(x, value, False)
        return _Optimum(last.x, last.value, found.status == Status.CONVERGED)

    def _expansion(self, x: Floats) -> tuple[Floats, Floats]:
        if not np.array_equal(x, self._last[0]):
            score, information, slopes = self.slopes(x)
            jacobian = np.hstack(self._bases).T * slopes[self.owners]
            weighted = jacobian * self.design.weights
            self._last = x, (-weighted @ score, weighted * information @ jacobian.T)
        return self._last[1]  # type: ignore[no-any-return]

    def _variance(self, eta: Floats) -> float:
        y = self.design.y
        squares = (y - eta) ** 2 + (1e-12 * y) ** 2
        return float(self.design.weights @ squares / self.design.weights.sum()) or 1e-24


@np.errstate(all="ignore")
def find_curve_starts(design: Design, start: Floats) -> Starts:
    """Return the best pooled fits that a rough value for each parameter leads to."""
    columns, n, bases = columns_of(design), len(design.y), []
    for k in range(columns.n_main):
        features, intercept = part_features(design, k)
        bases.append(
            whiten(features, design.weights, intercept=intercept).apply(features)
        )
    dispersion = 1.0
    if design.distribution.link is not IDENTITY:
        level = design.distribution.link.predictor(np.mean(design.y, keepdims=True))
        dispersion = _measure(design, level.repeat(n))[1] if np.isfinite(level) else 1.0
    some = whole = _Pooled(design, bases, dispersion)
    _check_start(whole, start, given := whole.point(start))
    if n > _ROWS:
        rows = np.random.default_rng(_SEED).random(n) < _ROWS / n
        some = _Pooled(design.select(rows), [b[rows] for b in bases], dispersion)
    optima = _optima(some, [*map(whole.point, _variations(start))])
    points = [each.x for each in optima if np.isfinite(whole.value(each.x))]
    if not (points and optima[0].converged):  # the groups may yet determine the curve
        points.append(given)
    measured = [_measure(design, whole.jet(x)[()]) for x in points]
    if measured[0][0].exact and design.terms:
        raise ValueError(
            "The curve reproduces y exactly, so the likelihood has no maximum and "
            "nothing is left for random effects. Simulated data need some noise."
        )
    units = _units(whole, points[0])
    units = np.where(
        (units > 0) & (units < np.inf), units, np.abs(start) + (start == 0)
    )
    return Starts(
        response_of(columns, design.family, measured[0][0]),
        np.r_[units, np.ones(len(columns.predictors) - len(units))],
        [
            Start(whole.parameters(x), m[1])
            for x, m in zip(points, measured, strict=True)
        ],
    )


def _variations(start: Floats) -> Iterator[Floats]:
    yield start
    rng = np.random.default_rng(0)
    for moves in rng.uniform(-1, 1, (_MAX_VARIATIONS // 2, len(start))):
        for move in (moves, -moves):
            yield start * _FACTOR**move + move * (start == 0)


def _optima(pooled: _Pooled, points: list[Floats]) -> list[_Optimum]:
    """Return the distinct good optima: best first, or else nearest to the start."""
    found: list[_Optimum] = []
    for x in points:
        found.append(pooled.descend(x))
        best = min(found, key=lambda each: each.value)
        if sum(each.value < best.value + _SAME for each in found) >= _CONFIRMED:
            break
    # Two rates that can swap fit equally well here, but not once one has effects.
    typical = np.mean(pooled.parameters(best.x), axis=1)
    for i, j in combinations(range(len(typical)), 2):
        swapped = typical.copy()
        swapped[[i, j]] = typical[[j, i]]
        if (
            pooled.value(pooled.point(swapped))
            < pooled.value(pooled.point(typical)) + 1
        ):
            found.append(pooled.descend(pooled.point(swapped)))
    least = min(each.value for each in found)
    scale = np.nan_to_num(_units(pooled, best.x), nan=1, posinf=1)

    def rank(each: _Optimum) -> tuple[float, bool, float]:
        distance = np.sum(((each.x - points[0]) / scale[pooled.owners]) ** 2)
        return max(each.value, least + _SAME), not each.converged, distance

    kept: list[_Optimum] = []
    marks: list[Floats] = []
    for each in sorted(found, key=rank):
        # Optima that only exchange parameters with the same formula are one model.
        roles = sorted(
            zip(pooled.columns.formulas, _units(pooled, each.x), strict=False)
        )
        mark = np.log([unit for _, unit in roles])
        good = (
            each.converged and each.value < least + _WORSE * pooled.design.weights.sum()
        )
        if not kept or (good and not any(np.allclose(mark, m, 0, 0.02) for m in marks)):
            kept.append(each)
            marks.append(mark)
    return kept[:_KEPT]


def _units(pooled: _Pooled, x: Floats) -> Floats:
    (score, information, slopes), weights = pooled.slopes(x), pooled.design.weights
    # Groups that differ make the scores vary more than their information says.
    inflation = max(weights @ score**2 / (weights @ information), 1e-2)
    return np.sqrt(inflation * weights.sum() / (slopes**2 @ (weights * information)))


def _measure(design: Design, eta: Floats) -> tuple[Response, float]:
    """Return the family's units and its best dispersion, given each row's η."""
    empty = design.features[:, :0]
    rows = replace(design, features=empty, terms=(), offset=eta)
    response = Response.build(rows, whiten(empty, design.weights, intercept=False))
    regression = Regression(
        response, empty, eta, design.y, design.totals, design.weights, empty[:0]
    )
    return response, regression.best_dispersion(np.zeros(0))


def _check_start(pooled: _Pooled, start: Floats, x: Floats) -> None:
    design, distribution = pooled.design, pooled.design.distribution
    eta, *slopes = pooled.jet(x, 1).values()
    bad, cause = ~np.isfinite(eta), "is not finite"
    if distribution.link is not IDENTITY:
        bad |= (np.abs(distribution.link.mean(eta)) < _EDGE) & (design.y != 0)
        cause += f", or is not a mean that can give y under {design.family},"
    for name, slope in zip(pooled.columns.predictors, slopes, strict=False):
        if not bad.any():
            bad, cause = ~np.isfinite(slope), f"has no finite slope in '{name}'"
    if bad.any():
        columns, row = pooled.columns, int(bad.argmax())
        assert columns.curve is not None
        values = dict(zip(columns.predictors, start.tolist(), strict=False))
        known = pooled.known[len(columns.predictors) : columns.n_plain_inputs, row]
        place = [*map("{} = {:g}".format, columns.curve.covariates, known)]
        raise ValueError(
            f"At start={values}, the curve {cause} in {bad.sum():,} of {len(bad):,} "
            f"rows, first where {', '.join([*place, f'y = {design.y[row]:g}'])}. "
            "Change start, or the curve."
        )
