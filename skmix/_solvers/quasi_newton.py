"""BFGS ascent with a Newton finish, for a well-scaled log-likelihood.

With gradient g and information H (minus the Hessian), the *decrement* g'H⁻¹g is
the squared distance to the maximum in standard errors. It depends neither on the
units nor on the sample size, and it alone decides convergence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skmix._solvers.line_search import backtrack
from skmix._utils.typing import Floats

# Eigenvalues of the information below this share of the largest count as zero.
FLAT = 1e-11
# A change in log-likelihood that no inference can depend on.
NEGLIGIBLE = 1e-8
# The relative error of a computed log-likelihood.
_NOISE = 1e-12
_SUFFICIENT_INCREASE = 1e-4  # Armijo's rule: the least share of the predicted gain
_MAX_BACKTRACKS = 30
# After this many iterations, plus one for each parameter, BFGS gets a fresh Hessian.
_RESTART = 25


@dataclass(frozen=True)
class Point:
    """A parameter vector, with the objective and its gradient there."""

    x: Floats
    value: float
    gradient: Floats

    @property
    def noise(self) -> float:
        """The rounding error to expect in the value."""
        return _NOISE * (1 + abs(self.value))


class Differentiable(Protocol):
    """A function to maximise, whose parameters are of order 1."""

    def evaluate(self, x: Floats) -> Point:
        """Return the value and gradient; a value of -inf where there is none."""


class Objective(Differentiable, Protocol):
    """Such a function, with what it takes to confirm a maximum."""

    def information(self, point: Point) -> Floats:
        """Return minus the Hessian, accurately enough for standard errors."""

    def settle(self, point: Point) -> Point:
        """Move to an exact boundary point if one is as good, to `NEGLIGIBLE`."""


@dataclass(frozen=True)
class Search:
    """Where a search ended, and the information there."""

    point: Point
    information: Floats
    decrement: float
    n_iter: int
    converged: bool


Report = Callable[[Point, float], None]


def maximize(
    objective: Objective,
    point: Point,
    information: Floats,
    *,
    tol: float,
    max_iter: int,
    report: Report = lambda point, decrement: None,
) -> Search:
    """Alternate BFGS with Newton steps until the true decrement is below ``tol``."""
    n_iter = 0
    while True:
        budget = min(max_iter - n_iter, _RESTART + len(point.x))
        ascent = ascend(
            objective, point, information, tol=tol, max_iter=budget, report=report
        )
        n_iter += ascent.n_iter
        point = objective.settle(ascent.point)
        information = objective.information(point)
        step = np.linalg.solve(positive_definite(information), point.gradient)
        decrement = float(step @ point.gradient)
        better = _leave_saddle(objective, point, information)
        converged = better is None and decrement < tol
        if not converged and better is None and n_iter < max_iter:
            better = _line_search(objective, point, step)
        if better is None or n_iter >= max_iter:
            return Search(point, information, decrement, n_iter, converged)
        point, n_iter = better, n_iter + 1
        report(point, decrement)


def ascend(
    objective: Differentiable,
    point: Point,
    information: Floats,
    *,
    tol: float,
    max_iter: int,
    report: Report = lambda point, decrement: None,
    refresh: Callable[[Point], Floats] | None = None,
) -> Search:
    """Run BFGS from a guess at the information, until its own decrement is small.

    If ``refresh`` gives the information cheaply, this is Newton's method instead.
    """
    information = positive_definite(information)
    n_iter = 0
    while True:
        try:
            np.linalg.cholesky(information)
            step = np.linalg.solve(information, point.gradient)
        except np.linalg.LinAlgError:  # rounding, after updates along a flat direction
            information = positive_definite(information)
            continue
        decrement = float(step @ point.gradient)
        if decrement < tol or n_iter >= max_iter:
            break
        better = _line_search(objective, point, step)
        if better is None:
            break
        change = point.gradient - better.gradient
        information = (
            positive_definite(refresh(better))
            if refresh
            else bfgs_update(information, better.x - point.x, change, damped=True)
        )
        point, n_iter = better, n_iter + 1
        report(point, decrement)
    return Search(point, information, decrement, n_iter, 0 <= decrement < tol)


def bfgs_update(
    curvature: Floats, step: Floats, change: Floats, *, damped: bool = False
) -> Floats:
    """Update a positive definite Hessian estimate with a step and a gradient change.

    An update that would lose definiteness is skipped, or with ``damped`` is modified by
    Powell's damping.
    """
    expected = curvature @ step
    predicted, measured = step @ expected, step @ change
    if not (predicted > 0 and (damped or measured > 0)):
        return curvature
    if damped and measured < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - measured)
        change = share * change + (1 - share) * expected
    removed = np.outer(expected, expected / predicted)
    return curvature - removed + np.outer(change, change / (step @ change))


def spectrum(information: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues, made positive, and the eigenvectors."""
    values, vectors = np.linalg.eigh(np.where(np.isfinite(information), information, 0))
    values = np.abs(values)
    return np.maximum(values, FLAT * values.max(initial=1e-100)), vectors


def positive_definite(information: Floats) -> Floats:
    """Return the matrix with its eigenvalues made positive."""
    values, vectors = spectrum(information)
    return (vectors * values) @ vectors.T


def _line_search(objective: Differentiable, point: Point, step: Floats) -> Point | None:
    """Backtrack, by quadratic interpolation, to a sufficient increase."""
    reach = 2 + 0.5 * np.abs(point.x).max()
    step = step * (reach / max(reach, np.abs(step).max()))
    for attempt in range(_MAX_BACKTRACKS):
        slope = step @ point.gradient
        trial = objective.evaluate(point.x + step)
        gain = trial.value - point.value
        # When the predicted gain is below rounding error, judge the step by the
        # gradient.
        if slope < point.noise and gain > -point.noise:
            if abs(step @ trial.gradient) < slope or attempt:
                return trial
            step = step * slope / max(slope - step @ trial.gradient, slope)
        elif gain > _SUFFICIENT_INCREASE * slope:
            return trial
        else:
            step = step * np.clip(0.5 * slope / (slope - gain), 0.1, 0.5)
    return None


def _leave_saddle(
    objective: Objective, point: Point, information: Floats
) -> Point | None:
    """Find a better point along the direction of most upward curvature, if any."""
    if not (information.size and np.isfinite(information).all()):
        return None
    values, vectors = np.linalg.eigh(information)
    direction = vectors[:, 0] * np.copysign(1, vectors[:, 0] @ point.gradient)
    worthwhile = 10 * NEGLIGIBLE + point.noise

    def attempt(length: float) -> Point | None:
        trial = objective.evaluate(point.x + length * direction)
        return trial if trial.value > point.value + worthwhile else None

    return backtrack(attempt, 0.5, np.sqrt(-2 * worthwhile / min(values[0], -1e-300)))
