"""The check that a stationary point is a strict local minimum.

With gradient g, Hessian H and m parameters, the relative distance to the minimum is RDM
= g'H⁻¹g / m. A small RDM with a positive definite H is not enough: exp(-x) far out,
x**3 just above 0, and a curved valley of equal minima all show both. What they lack is
a quadratic that holds well beyond the Newton step. So along each principal axis, on
both sides, the objective itself must rise about as H predicts, at two distances far
beyond that step.

Shapes are given for n parameters, of which k are not held at a bound.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skmix._solvers.differentiator import Sampler
from skmix._solvers.noise import LOUDEST, is_coarse
from skmix._solvers.problem import Problem
from skmix._solvers.quadratic import SINGULAR, Quadratic, principal_axes
from skmix._utils.typing import Floats, Mask

# Each rise to test is this many times the last. The first is this multiple of
# max(Newton decrement, 4 * noise).
_GROWTH = 30.0
_N_RISES = 7
# With noise above _LOUD, such rises would soon span many standard errors, over which no
# likelihood is quadratic. They then grow by _LOUD_GROWTH, the least factor that still
# reveals a kink.
_LOUD, _LOUD_GROWTH = 1e-4, 8.0
# The ratio of a rise to its prediction may be off by the factor _MISS, as under a
# Gauss-Newton Hessian. It may change by only _DRIFT from one rise to the next; a kink
# or a cubic changes it by the square root of _GROWTH.
_MISS, _DRIFT = 4.0, 2.0
# The relative error of a curvature that is good enough for a standard error.
_EXACT = 0.01
# A parameter takes part in a flat direction if it has this share of its length.
_INVOLVED = 1e-3
# The step lengths that `scan` tries, relative to max(|x|, 1).
_ESCAPE_LENGTHS = 8.0 ** np.arange(-7, 2)


@dataclass(frozen=True)
class Curvature:
    """The principal axes of a model over its free parameters."""

    model: Quadratic
    free: Mask
    units: Floats  # (k,)
    values: Floats  # (k,)
    vectors: Floats  # (k, k), in those units

    @classmethod
    def of(cls, model: Quadratic, problem: Problem) -> "Curvature":
        """Decompose the Hessian over the parameters that no bound holds."""
        free = model.free(problem.lower, problem.upper)
        return cls(model, free, *principal_axes(model.hessian[free][:, free]))

    @property
    def axes(self) -> Floats:
        """The axes as rows, each with curvature ``values``, shape (k, n)."""
        axes = np.zeros((len(self.values), len(self.free)))
        axes[:, self.free] = self.vectors.T * self.units
        return axes

    @property
    def decrement(self) -> float:
        """g'|H|⁻¹g, twice what a Newton step would gain."""
        slopes = self.axes @ self.model.gradient
        return float(slopes**2 @ (1 / np.maximum(np.abs(self.values), SINGULAR)))

    @property
    def rdm(self) -> float:
        """The relative distance to the minimum; infinite unless H is definite."""
        definite = np.all(self.values > SINGULAR)
        return self.decrement / max(len(self.values), 1) if definite else np.inf

    def involved(self, flat: Mask) -> Mask:
        """Tell which parameters move along some of the axes."""
        involved = np.zeros(len(self.free), dtype=bool)
        involved[self.free] = np.linalg.norm(self.vectors[:, flat], axis=1) > _INVOLVED
        return involved

    @property
    def inverse(self) -> Floats:
        """The inverse Hessian over the curved axes, with 0 for held parameters."""
        curved = self.values > SINGULAR
        return self.axes[curved].T / self.values[curved] @ self.axes[curved]


@dataclass(frozen=True)
class Verdict:
    """Where the objective does not rise as a quadratic."""

    flat: Mask  # (k,), of the principal axes
    singular: Mask  # (n,), of the parameters
    exact: bool  # no axis is flat, and the Hessian gives good standard errors
    inverse: Floats  # (n, n), the inverse Hessian over what is curved


def examine(curvature: Curvature, problem: Problem, sample: Sampler) -> Verdict:
    """Test the principal axes, and name the parameters behind any that fail."""
    test = partial(_test, curvature=curvature, problem=problem, sample=sample)
    null = curvature.values <= SINGULAR
    flat, exact = null.copy(), np.zeros(len(null), dtype=bool)
    flat[~null], exact[~null] = test(curvature.axes[~null])
    model, free = curvature.model, curvature.free
    if not flat.any() and free.sum() > 1:
        # Rounding can give spurious curvature to a parameter without effect. Every
        # principal axis then mixes in other parameters and rises, so test each
        # parameter's own axis too.
        idle = np.zeros(len(free), dtype=bool)
        idle[free] = test(np.eye(len(free))[free])[0]
        if idle.any():
            shares = np.sum(curvature.vectors[idle[free]] ** 2, axis=0)
            rest = free & ~idle
            axes = principal_axes(model.hessian[rest][:, rest])
            inverse = Curvature(model, rest, *axes).inverse
            return Verdict(shares == shares.max(), idle, False, inverse)
    singular = curvature.involved(flat)
    # Axes of similar curvature mix, so an identified parameter may have a part in a
    # flat one. Clear it if the direction of its own profile passes the test.
    suspects = singular & ~curvature.involved(null)
    cleared = singular.copy()
    cleared[suspects] = test(curvature.inverse[suspects])[0]
    singular = cleared if cleared.any() else singular
    return Verdict(flat, singular, bool(np.all(exact & ~flat)), curvature.inverse)


def _test(
    axes: Floats, curvature: Curvature, problem: Problem, sample: Sampler
) -> tuple[Mask, Mask]:
    """Tell which directions fail, and on which some rise matches its prediction."""
    model = curvature.model
    values = np.sum(axes @ model.hessian * axes, axis=1)
    streak, exact = np.zeros(len(axes), dtype=int), np.zeros(len(axes), dtype=bool)
    ratios = np.ones((2, len(axes)))
    loud = _LOUD < model.noise < LOUDEST and is_coarse(model)
    factor = _LOUD_GROWTH if loud else _GROWTH
    rise = factor * max(curvature.decrement, 4 * model.noise)
    for attempt in range(_N_RISES):
        testing = (values > 0) & (streak < 2) & (2 - streak <= _N_RISES - attempt)
        if not testing.any():
            break
        steps = axes[testing] * np.sqrt(2 * rise / values[testing, None])
        wanted = model.x + np.vstack([steps, -steps])
        points = problem.clip(wanted)
        moves = points - model.x
        predicted = 0.5 * np.sum(moves @ model.hessian * moves, axis=1)
        found = sample(points) - model.value - moves @ model.gradient
        # Ignore a side on which a bound cuts off most of the step.
        mute = np.any(points != wanted, axis=1) & (predicted < rise / _GROWTH)
        ratio = np.where(mute, np.nan, np.nan_to_num(found / predicted)).reshape(2, -1)
        agree = ~np.any((ratio < 1 / _MISS) | (ratio > _MISS), axis=0)
        drift = ratio / ratios[:, testing]
        steady = ~np.any((drift < 1 / _DRIFT) | (drift > _DRIFT), axis=0)
        streak[testing] = agree * (1 + steady * streak[testing])
        exact[testing] |= np.abs(np.nansum(ratio - 1, axis=0)) < 2 * _EXACT
        ratios[:, testing] = ratio
        rise *= factor
    return streak < 2, exact


def escape(
    curvature: Curvature, flat: Mask, problem: Problem, sample: Sampler
) -> tuple[Floats, float] | None:
    """Look for a lower point where the derivatives show none.

    The candidates lie along the flat axes, and inwards from each bound at which the
    objective curves down.
    """
    model = curvature.model
    axes = curvature.axes[flat]
    inverse = curvature.inverse
    for held in np.flatnonzero(~curvature.free & (problem.lower < problem.upper)):
        axis = np.eye(len(model.x))[held] - inverse @ model.hessian[held]
        if axis @ model.hessian @ axis <= 0:
            axes = np.vstack([axes, axis])
    worthwhile = _GROWTH**2 * max(curvature.decrement, model.noise)
    return scan(model, axes, worthwhile, problem, sample) if len(axes) else None


def scan(
    model: Quadratic, axes: Floats, worthwhile: float, problem: Problem, sample: Sampler
) -> tuple[Floats, float] | None:
    """Return the nearest point along some axes that gains enough, if there is one."""
    # The derivatives give no length here, so try many, relative to x and to 1.
    sizes = np.maximum(np.abs(model.x), 1)
    axes = axes / np.max(np.abs(axes) / sizes, axis=1, keepdims=True)
    moves = np.multiply.outer(_ESCAPE_LENGTHS, np.vstack([axes, -axes]))
    points = problem.clip(model.x + moves.reshape(-1, len(model.x)))
    values = sample(points)
    lower = np.flatnonzero(values < model.value - worthwhile)
    return (points[lower[0]], float(values[lower[0]])) if len(lower) else None
