"""The regression without random effects, for starting values and separation.

Give each row a *separation sign* s: +1 or -1 if its response has probability 1 in the
limit as its predictor goes to +∞ or -∞, and 0 otherwise. The data are *separated* if
some direction v has margins ``s * (X @ v) >= 0`` with at least one positive, and ``X @
v = 0`` where s is 0. The likelihood then keeps rising along v. For a logistic
regression, Newton's method settles the question either way:

- If a step raises no margin by 1 or more, the linearised residuals after it are
  positive weights under which the signed rows sum to zero. By Stiemke's lemma no such v
  exists.
- Otherwise it goes on until the separated rows are fitted to rounding error, and v is
  the part of the coefficients that the other rows do not determine.

Other families have only the second test. Their iteration stops early if a step is too
short to lie along a separating direction.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit

from skmix._engines.response import Response
from skmix._engines.tuned import tuned_kernel
from skmix._solvers.line_search import backtrack
from skmix._utils.linalg import triangular_factor, weighted_gram
from skmix._utils.typing import Floats, Mask
from skmix.families._links import IDENTITY

_MAX_ITER = 100
# A step that raises no margin by this much proves that the maximum is finite.
_PROOF_OF_OVERLAP = 0.9
# Rows beyond this margin are suspected of being separated, and once every row that
# is still moving has passed twice that, further steps tell nothing new.
_SUSPECT_MARGIN = 10.0
# The design is whitened, so a singular value or relative margin below this is rounding.
_RANK_TOLERANCE = 1e-9
# Under any link, a step along a separating direction is longer than this.
_SHORT_STEP = 0.05
# For counts below this, the Poisson log density y η - exp(η) is accurate enough.
_SMALL_COUNT = 1e4
PERFECT = "can be predicted perfectly"


@dataclass(frozen=True)
class Separation:
    """The rows that a direction of the coefficients predicts perfectly."""

    rows: Mask  # (n_rows,)
    direction: Floats  # (p,), with a positive margin on those rows and 0 on others
    # (p, k): an orthonormal basis of the directions that move no other row
    undetermined: Floats
    determined: Floats  # (p, p - k): its complement
    threshold: float  # a margin that only those rows exceed
    counts: tuple[int, int]  # of those rows, and of all
    cause: str = PERFECT  # what is true of them


@dataclass(frozen=True)
class Regression:
    """A generalised linear model (GLM) whose design has orthogonal columns."""

    response: Response
    design: Floats
    offset: Floats
    y: Floats
    trials: Any  # a vector, or 1
    weights: Floats
    penalty: Floats

    def start(self) -> tuple[Floats, Separation | None]:
        """Return rough coefficients, and any separation."""
        if tuned_kernel(self.response.distribution) == "logit" and np.all(
            self.trials == 1
        ):
            arrays = self.design, self.offset, self.y, self.weights, self.penalty
            return start_logistic(*arrays)
        with np.errstate(all="ignore"):
            return self._newton()

    @np.errstate(all="ignore")
    def best_dispersion(self, coefficients: Floats) -> float:
        """Return roughly the most likely dispersion at some coefficients."""
        if not self.response.has_dispersion:
            return 1.0
        eta, scale = (
            self.offset + self.design @ coefficients,
            self.response.dispersion_unit,
        )

        def cost(log_ratio: float) -> float:
            densities = self._densities(eta, scale * np.exp(log_ratio))
            value = float(self.weights @ densities)
            return -value if np.isfinite(value) else np.inf

        best = minimize_scalar(cost, bounds=(-12, 8), options={"xatol": 0.2})
        return float(scale * np.exp(best.x))

    def _densities(self, eta: Floats, dispersion: float) -> Floats:
        at = self.response.distribution.at({"dispersion": dispersion})
        return at.log_density(self.y, eta, self.trials)

    def _first_guesses(self) -> list[Floats]:
        """Return least-squares coefficients for a constant predictor at y's mean.

        Under the identity link they are for y itself, if that gives valid means.
        """
        distribution = self.response.distribution
        mean, link = (
            np.average(self.y, weights=self.weights * self.trials),
            distribution.link,
        )
        if link is IDENTITY:
            targets: list[Any] = [self.y, mean]
        elif not link.unitless:
            targets = [distribution.predictor_at(mean)]
        elif (
            not np.ptp(self.y) and distribution.separation_signs(self.y[:1], 1.0).any()
        ):
            targets = [0.0]
        else:
            grid = np.linspace(-100, 100, 801)
            means = distribution.mean_curve.mean(grid)
            misses = np.nan_to_num(np.abs(means - mean), nan=np.inf)
            targets = [grid[np.argmin(misses)]]
        scale = self.weights.sum() * self.response.unit**2
        return [self.weights * (t - self.offset) @ self.design / scale for t in targets]

    def _newton(self) -> tuple[Floats, Separation | None]:
        response, design, weights = self.response, self.design, self.weights
        dispersion = response.dispersion_unit if response.has_dispersion else 1.0
        distribution = response.distribution.at({"dispersion": dispersion})
        plain = tuned_kernel(distribution) == "poisson" and self.y.max() < _SMALL_COUNT

        def evaluate(coefficients: Floats) -> tuple[Floats, Floats, float]:
            eta = self.offset + design @ coefficients
            if plain:  # without the constants, which a count of 0 does not have
                densities = self.y * eta - np.exp(eta)
            else:
                densities = distribution.log_density(self.y, eta, self.trials)
            shrinkage = coefficients @ self.penalty @ coefficients / 2
            return eta, densities, float(weights @ densities - shrinkage)

        def if_higher(start: Floats, step: Floats, least: float, length: float) -> Any:
            found = evaluate(moved := start + length * step)
            return (moved, *found) if found[2] >= least else None

        for origin in self._first_guesses():
            coefficients, (eta, densities, value) = origin, evaluate(origin)
            if np.isfinite(value):
                break
        else:
            raise ValueError(
                f"{distribution.family} gives y = "
                f"{self.y[np.argmin(np.isfinite(densities))]:g} no finite log density. "
                "Check y, and the scale of any offset."
            )
        signs = distribution.separation_signs(self.y, self.trials)
        for _ in range(_MAX_ITER if len(origin) else 0):
            first, second, _ = distribution.derivatives(self.y, eta, self.trials)
            gradient = weights * first @ design - self.penalty @ coefficients
            information = weighted_gram(design, weights * np.abs(second)) + self.penalty
            step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
            change = np.abs(design @ step) / self.response.unit
            if change.max() < _SHORT_STEP:
                coefficients = coefficients + step * (
                    not distribution.has_invalid_range
                )
                break
            certain = (signs != 0) & (densities > -np.exp(-2 * _SUSPECT_MARGIN))
            if certain[change > 1e-3].all():
                break
            attempt = partial(if_higher, coefficients, step, value)
            if not (found := backtrack(attempt, 1.0, _SHORT_STEP / 10 / change.max())):
                break
            coefficients, eta, densities, value = found
        if self.penalty.any() or not len(origin):
            return coefficients, None
        suspects = (signs != 0) & (densities > -np.exp(-_SUSPECT_MARGIN))
        unit, travel = self.response.unit, coefficients - origin
        return coefficients, _find_separation(
            design if unit == 1 else design / unit, signs, weights, travel, suspects
        )


def start_logistic(
    design: Floats, offset: Floats, y: Floats, weights: Floats, penalty: Floats
) -> tuple[Floats, Separation | None]:
    """Return rough coefficients of the logistic regression, and any separation."""
    signs = 2 * y - 1
    coefficients = np.zeros(design.shape[1])
    if not len(coefficients):
        return coefficients, None
    if offset.any():
        # Start with as much of the offset cancelled as the (orthonormal) design can.
        coefficients -= (weights * offset) @ design / weights.sum()
    margins = signs * (offset + design @ coefficients)
    for _ in range(_MAX_ITER):
        misfit = expit(-margins)
        gradient = (weights * signs * misfit) @ design - penalty @ coefficients
        information = weighted_gram(design, weights * misfit * (1 - misfit)) + penalty
        step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
        change = signs * (design @ step)
        moving = np.abs(change) >= _PROOF_OF_OVERLAP
        if not moving.any() and margins.max() < 2 * _SUSPECT_MARGIN:
            return coefficients + step, None
        if margins[np.abs(change) > 1e-3].min(initial=np.inf) > 2 * _SUSPECT_MARGIN:
            break
        length = _step_length(margins, change, weights, coefficients, step, penalty)
        coefficients, margins = coefficients + length * step, margins + length * change
    if penalty.any():
        return coefficients, None
    suspects = margins > _SUSPECT_MARGIN
    return coefficients, _find_separation(
        design, signs, weights, coefficients, suspects
    )


def _step_length(
    margins: Floats,
    change: Floats,
    weights: Floats,
    coefficients: Floats,
    step: Floats,
    penalty: Floats,
) -> float:
    """Halve the step until the objective is sure to rise."""

    def objective(length: float) -> float:
        moved = coefficients + length * step
        fit = weights @ log_expit(margins + length * change)
        return float(fit - 0.5 * moved @ penalty @ moved)

    # Newton's quadratic model overstates the curvature of a row whose margin moves away
    # from 0. For any other row it understates the curvature by a factor below
    # exp(|change|), so a step that changes those margins by at most 1 is safe.
    risk = np.abs(change[margins * change < 0]).max(initial=0)
    if risk <= 1:
        return 1.0
    current, safe = objective(0), 2 ** -np.ceil(np.log2(risk))
    return (
        backtrack(lambda t: t if objective(t) >= current else None, 1.0, safe) or safe
    )


def _find_separation(
    design: Floats,
    signs: Floats,
    weights: Floats,
    coefficients: Floats,
    suspects: Mask,
) -> Separation | None:
    """Drop suspect rows until one direction separates all that are left, if any."""
    while suspects.any():
        others = triangular_factor(design, weights * ~suspects / weights.sum())
        _, singular_values, basis = np.linalg.svd(others)
        rank = np.count_nonzero(singular_values > _RANK_TOLERANCE)
        direction = (basis[rank:] @ coefficients) @ basis[rank:]
        gains = signs * (design @ direction)
        separated = gains > _RANK_TOLERANCE * np.linalg.norm(coefficients)
        if separated[suspects].all():
            bases, counts = (
                (basis[rank:].T, basis[:rank].T),
                (int(suspects.sum()), len(signs)),
            )
            threshold = float(gains[suspects].min()) / 2
            return Separation(suspects, direction, *bases, threshold, counts)
        suspects = suspects & separated
    return None
