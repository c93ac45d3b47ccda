"""The search from one start, and from the extra starts that a design may need."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from skmix._engines.diagnosis import CLOSE_MAXIMUM
from skmix._engines.multilevel.objective import Evaluation, MultilevelObjective
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.maxima import (
    FEW_FOR_DISPERSION,
    FEW_GROUPS,
    LEAST_SHARE,
    MANY_GROUPS,
    SCREENING_ERROR,
    WIDE_SD,
    LocalMaximum,
    distinct,
    faces,
    groups_per_effect,
    is_oblique,
    screen,
)
from skmix._engines.normal_effects.objective import require_finite
from skmix._engines.normal_effects.settings import Settings
from skmix._solvers.quasi_newton import Point, Search, ascend, maximize, spectrum
from skmix._utils.typing import Floats

# The fixed-point update is used while it would change some variance by this factor.
_FAR = 1.5
# The fixed-point update converges slowly, so it gets at most this many iterations.
_MAX_UPDATES = 12
# Each update changes a variance by a factor within these limits.
_SHRINK, _GROW = 0.03, 1e3
# A direction whose eigenvalue of ΛᵀTΛ is below this share of the largest has variance
# 0. (T is defined in `objective`.)
_DEAD = 1e-9
# Below this Newton decrement, BFGS does better than fresh average information.
_NEAR = 1e-3
# If an entry of ΛᵀZᵀWZΛ exceeds _STIFF, the gradient's rounding error is measured. The
# tolerance on the decrement is raised to allow for it, but not beyond _MAX_TOL.
_STIFF, _MAX_TOL = 1e6, 1e-4
# A factor's variance is scanned on a grid (see `_scan_is_plain`) if it has at most this
# share of all effects, and at most this many. The scan needs a dense eigensystem.
_SMALL_SHARE, _SCANNED = 0.05, 300
# The observed and the average information count as equal within this relative error,
# which allows for finite differences and for the search's tolerance.
_BALANCED = 1e-4


class LocalSearch:
    """The search from one start, with its budget of iterations."""

    def __init__(self, objective: MultilevelObjective, settings: Settings) -> None:
        self.objective, self._settings, self.n_iter = objective, settings, 0

    def begin(self, starts: list[Parts]) -> Evaluation:
        """Return the best of some starts."""
        point = require_finite(self.objective.start_at(starts))
        assert isinstance(point, Evaluation)
        return point

    def approach(self, point: Evaluation, least: float = 0.0) -> Evaluation:
        """Rescale each Σ until its squared scores are close to their expected values.

        This is the Fellner-Schall fixed-point update. It is slow near a maximum, but
        far from one it is much more reliable than Newton's method. It stops early at a
        σ² below ``least``.
        """
        objective, response = self.objective, self.objective.response
        while self.n_iter < min(_MAX_UPDATES, self._settings.max_iter):
            _, cholesky, before = objective.split(point.x)
            cholesky, change = _rebalance(objective.structure, cholesky, point)
            coefficients, after = objective.rebalanced(point)
            parts, ratio = (coefficients, cholesky, after), 1.0
            if not np.array_equal(after, before):
                ratio = response.dispersion(after) / response.dispersion(before)
            if max(change, ratio, 1 / ratio) < _FAR or point.scale < least:
                break
            trial = objective.evaluate(objective.structure.express(parts))
            if not (isinstance(trial, Evaluation) and trial.value > point.value):
                break
            gain, point = trial.value - point.value, trial
            self._report(point, 2 * gain)
            if gain < 1:
                break
        return point

    def finish(self, point: Point) -> LocalMaximum:
        """Go on to the nearest maximum."""
        objective, settings = self.objective, self._settings
        for _ in range(objective.scoring_steps):
            point = objective.repivot(point)
            search = ascend(
                objective,
                point,
                objective.rough_information(point),
                tol=_NEAR,
                max_iter=min(1, settings.max_iter - self.n_iter),
                report=self._report,
            )
            point = search.point
            if search.decrement < _NEAR or not search.n_iter:
                break
        search = maximize(
            objective,
            point,
            search.information,
            tol=max(settings.tol, self._measure_rounding(point, search.information)),
            max_iter=settings.max_iter - self.n_iter,
            report=self._report,
        )
        return LocalMaximum.of(objective, replace(search, n_iter=self.n_iter))

    def _measure_rounding(self, point: Point, information: Floats) -> float:
        """Measure the rounding error, and return the least attainable tolerance.

        This also sets the objective's ``value_error`` and differencing ``step``.
        """
        objective = self.objective
        assert isinstance(point, Evaluation)
        if point.system.stiffness < _STIFF:
            return 0.0
        values, vectors = spectrum(information)
        moves = np.outer([1, -1], np.cos(np.arange(len(point.x)))) * 1e-14
        others = [objective.evaluate(point.x * (1 + move)) for move in moves]
        others = [other for other in others if np.isfinite(other.value)] or [point]
        noise = max(
            float(((other.gradient - point.gradient) @ vectors) ** 2 @ (1 / values))
            for other in others
        )
        objective.value_error = 4 * max(abs(o.value - point.value) for o in others)
        objective.step = max(objective.step, noise**0.25)
        return min(100 * noise, _MAX_TOL)

    def _report(self, point: Point, decrement: float) -> None:
        self.n_iter += 1
        if self._settings.verbose:
            print(
                f"iteration {self.n_iter:3d}  objective {point.value:.6f}  "
                f"decrement {decrement:.2e}"
            )


def find_maxima(
    objective: MultilevelObjective, first: LocalMaximum, settings: Settings
) -> list[LocalMaximum]:
    """Return the highest local maximum, and then the others that were met."""
    maxima = [first]
    if first.search.n_iter < settings.max_iter and not _is_balanced(objective, first):
        for start in screen_starts(objective, first):
            local = LocalSearch(copy(objective), settings)
            maxima.append(local.finish(local.begin([start])))
    return [maxima[k] for k in distinct(maxima)]


def as_maximum(objective: MultilevelObjective, x: Floats) -> LocalMaximum | None:
    """Wrap a vector as a `LocalMaximum`; None if its likelihood is not finite."""
    point = objective.evaluate(x)
    search = Search(point, objective.rough_information(point), 0, 0, True)
    return LocalMaximum.of(objective, search) if np.isfinite(point.value) else None


def screen_starts(
    objective: MultilevelObjective, first: LocalMaximum, *, exact: bool = True
) -> list[Parts]:
    """Return points near other local maxima that are high enough to matter.

    ``exact=False`` says that ``first`` is only near a maximum of this objective.
    """
    rough, starts = copy(objective), extra_starts(objective, first)

    def approach(point: Point) -> Point:
        assert isinstance(point, Evaluation)
        return LocalSearch(rough, Settings(tol=0, max_iter=_MAX_UPDATES)).approach(
            point
        )

    known = [first] if exact or not starts else screen(rough, [first.parts])
    _, *new = screened = screen(rough, starts, known, approach)
    lowest = max(found.value for found in screened) - CLOSE_MAXIMUM - SCREENING_ERROR
    return [found.parts for found in new if found.value > lowest]


def extra_starts(objective: MultilevelObjective, found: LocalMaximum) -> list[Parts]:
    """Return starts that may lead to other maxima; none if the data rule them out."""
    structure, point, layout = found.structure, found.search.point, objective.layout
    assert isinstance(point, Evaluation)
    (coefficients, cholesky, family_params), starts = found.parts, []
    if not structure.blocks:
        return []
    response, d = objective.response, structure.dimension
    if (
        response.has_dispersion
        and max(n for _, n in layout.shapes) <= FEW_FOR_DISPERSION
    ):
        little = response.starting_param(
            response.dispersion(family_params) / 30, family_params
        )
        starts.append((coefficients, 2 * np.eye(d) / np.sqrt(d), little))
    doubtful = dict(_doubtful_factors(objective, found))
    if not doubtful or _scan_is_plain(objective, point, list(doubtful)):
        return starts
    weak = np.zeros(d, dtype=bool)
    for k in doubtful:
        weak[objective.spans[k]] = True
    without = cholesky * ~weak
    # For a normal response, add the variance of the removed effects to the dispersion.
    plain = family_params
    if response.distribution.is_normal:
        plain = response.starting_param(
            response.dispersion(plain)
            + np.sum(cholesky[weak] ** 2) * response.dispersion_unit
        )
    wide = (
        coefficients,
        _regression_estimate(objective, point, without, doubtful),
        family_params,
    )
    starts += [(coefficients, without, plain), wide]
    if any(doubtful.values()):
        blocks = tuple(block for block in structure.blocks if weak[block[0]])
        starts += faces(Covariance(d, blocks), found.parts, wide)
    return starts


def _is_balanced(objective: MultilevelObjective, found: LocalMaximum) -> bool:
    """Tell whether a small linear model is balanced, and so has only one maximum.

    In a balanced design the likelihood depends on as many sums of squares as it has
    variance parameters. It is concave in the reciprocals of their expected values, so
    it has no other maximum. The test is that the observed and the average information
    agree, as they then do at an interior maximum.
    """
    search, small = found.search, objective.layout.size <= _SCANNED
    interior = np.diag(found.parts[1]).all() and search.converged
    if not (small and interior and objective.response.distribution.is_normal):
        return False
    values, vectors = spectrum(search.information)
    average = vectors.T @ objective.rough_information(search.point) @ vectors
    average /= np.sqrt(np.outer(values, values))
    return bool(np.abs(average - np.eye(len(values))).max() < _BALANCED)


def _doubtful_factors(
    objective: MultilevelObjective, found: LocalMaximum
) -> Iterator[tuple[int, bool]]:
    """Yield each factor whose Σ may have several maxima, and if any may be singular."""
    point, searched = found.search.point, found.structure.searched
    assert isinstance(point, Evaluation)
    curvatures = point.products.diagonal(objective.layout)
    for k, (span, own) in enumerate(zip(objective.spans, curvatures, strict=True)):
        if searched[span].any():
            gram = np.eye(len(searched))
            gram[span, span] = own.sum(axis=2)
            oblique = is_oblique(found.structure, gram)
            groups = groups_per_effect(found, own, np.ones(own.shape[2]), span.start)
            if groups < MANY_GROUPS or oblique:
                yield k, groups < FEW_GROUPS or oblique


def _scan_is_plain(
    objective: MultilevelObjective, point: Evaluation, doubtful: list[int]
) -> bool:
    """Tell whether a grid scan over one small factor's variance finds one maximum.

    The other variances are held fixed. A change δ of this one adds
    sum(δc² / (1 + δλ) - log(1 + δλ)) / 2 to the log-likelihood. The sum is over the
    eigenvalues λ of the factor's block of ZᵀV⁻¹Z, and c is the component of its scores
    along each eigenvector. The result is False if the scan does not apply.
    """
    layout, k = objective.layout, doubtful[0]
    (d, n), span = layout.shapes[k], layout.spans[k]
    if len(doubtful) > 1 or d > 1 or n > min(_SMALL_SHARE * layout.size, _SCANNED):
        return False
    unit_vectors = np.eye(n, layout.size, span.start)
    values, vectors = np.linalg.eigh(objective.residual_precision(point, unit_vectors))
    variance = np.sum(objective.split(point.x)[1][objective.spans[k]] ** 2)
    grid = np.append(0, np.geomspace(1e-2 / values[-1], 1e2 * (1 + variance), 200))
    grown = np.maximum(1 + np.outer(grid - variance, values), 1e-300)
    gains = (grid - variance) * ((point.scores[span] @ vectors) ** 2 / grown).sum(
        axis=1
    )
    increasing = np.diff(gains - np.log(grown).sum(axis=1)) > 0
    return not np.any(increasing[1:] & ~increasing[:-1])


def _regression_estimate(
    objective: MultilevelObjective,
    point: Evaluation,
    others: Floats,
    doubtful: dict[int, bool],
) -> Floats:
    """Estimate some factors' Λ from their levels' own regressions."""
    layout, wide = objective.layout, others.copy()
    curvatures = point.products.diagonal(layout)
    for k in doubtful:
        gram = curvatures[k].sum(axis=2)
        values, vectors = spectrum(gram / np.trace(gram) * len(gram))
        wide[objective.spans[k], objective.spans[k]] = WIDE_SD * vectors / values**0.5
    effects = layout.split(objective.wide_effects(point, wide)[None])
    for k in doubtful:
        span, own = objective.spans[k], effects[k][0]
        moments = own @ own.T / own.shape[1] + LEAST_SHARE * (wide @ wide.T)[span, span]
        wide[span, span] = np.linalg.cholesky(moments)
    return wide


def _rebalance(
    structure: Covariance, cholesky: Floats, point: Evaluation
) -> tuple[Floats, float]:
    """Return the Fellner-Schall update of Λ, and the largest ratio of change in Σ."""
    observed, expected = (
        cholesky.T @ m @ cholesky for m in (point.squares, point.traces)
    )
    update, change = np.eye(len(cholesky)), 1.0
    for block in structure.blocks:
        square = np.ix_(block, block)
        if len(block) == 1:
            seen, wanted = observed[square].item(), expected[square].item()
            ratio = min(max(seen / wanted, _SHRINK), _GROW) if wanted > 0 else 1.0
            update[square], change = ratio**0.5, max(change, ratio, 1 / ratio)
            continue
        values, vectors = spectrum(expected[square])
        half = vectors / np.sqrt(values) @ vectors.T
        ratios, vectors = np.linalg.eigh(half @ observed[square] @ half)
        ratios = np.clip(ratios, _SHRINK, _GROW)
        update[square] = vectors * np.sqrt(ratios)
        # The directions in which Σ is 0 stay so, and do not count.
        live = (
            ratios[np.count_nonzero(values < _DEAD * values.max()) :]
            if expected[square].any()
            else [1.0]
        )
        change = max(change, live[-1], 1 / live[0])
    return cholesky @ update, change
