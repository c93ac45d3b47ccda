"""The highest maximum of a model with several predictors, and what it leaves open."""

from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from skmix._engines.composite.laplace import CompositeLaplace
from skmix._engines.composite.linear import UnequalVariances
from skmix._engines.composite.objective import VANISHED, NoMaximumError
from skmix._engines.composite.quadrature import CompositeQuadrature
from skmix._engines.composite.rows import CompositeRows
from skmix._engines.diagnosis import CLOSE_MAXIMUM
from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.maxima import (
    FEW_GROUPS,
    MANY_GROUPS,
    SCREENING_ERROR,
    LocalMaximum,
    distinct,
    faces,
    screen,
)
from skmix._engines.normal_effects.node_search import NodeSearch, NodeSearchResult
from skmix._engines.normal_effects.objective import require_finite
from skmix._engines.normal_effects.optimum import Optimum, invert_information
from skmix._engines.normal_effects.settings import Settings
from skmix._engines.regression import PERFECT, Separation
from skmix._solvers.quasi_newton import Search
from skmix._utils.linalg import block_diagonal
from skmix._utils.typing import Floats, Mask

Objective: TypeAlias = CompositeQuadrature | CompositeLaplace | UnequalVariances

# With more rows than this, only the most likely of the given starts is followed.
_MANY_ROWS = 3_000
# Each start costs several gradients for each parameter, so with more than this many
# there are none on the faces of Σ.
_MANY_PARAMETERS = 16
# The times that a search goes on after groups have moved to heavier modes.
_MOVES = 3
# An information below this, for a unit of a predictor and its effects, is none at all.
_FLAT = 1e-3
# A flat direction leads to infinity if the search went this far along it in some row.
_TRAVELLED = 5.0
# Columns of length 1 are dependent if a singular value is below this.
_REDUNDANT = 1e-8


def find_maxima(
    likelihood: Objective, starts: list[Parts], settings: Settings, groups: Floats
) -> tuple[list[NodeSearchResult[Objective]], Mask]:
    """Return the maxima, best first, and the groups with a mode that nodes may miss.

    ``groups`` holds, for each effect, its factor's groups over its number of effects.
    """
    structure, known = likelihood.structure, []
    doubtful = (groups < MANY_GROUPS) & structure.searched
    small = len(likelihood.rows.y) <= _MANY_ROWS or likelihood.rows.columns.curve
    if small and (len(starts) > 1 or doubtful.any()):
        known = _screen(likelihood, starts)
    if known and doubtful.any():
        fit = max(known, key=lambda each: each.value).parts
        sds = 2 * np.maximum(np.linalg.norm(fit[1], axis=1), 0.5)
        wide = fit[0], np.where(doubtful[:, None], np.diag(sds), fit[1]), fit[2]
        blocks = tuple(b for b in structure.blocks if groups[b[0]] < FEW_GROUPS)
        blocks *= len(structure.join(*fit)) <= _MANY_PARAMETERS
        others = faces(Covariance(structure.dimension, blocks), fit, wide)
        known = _screen(likelihood, [wide, *others], known)
    lowest = max((m.value for m in known), default=0) - CLOSE_MAXIMUM - SCREENING_ERROR
    known = sorted((m for m in known if m.value > lowest), key=lambda m: -m.value)
    found = [
        _follow(likelihood, each, settings)
        for each in [[m.parts] for m in known] or [starts]
    ]
    order = distinct([result.maximum for result, _ in found])
    return [found[k][0] for k in order], found[order[0]][1]


def _screen(
    likelihood: Objective, starts: list[Parts], known: Iterable[LocalMaximum] = ()
) -> list[LocalMaximum]:
    """Add the maxima near some starts to those that are known, but no spike."""
    maxima = list(known)
    for start in starts:
        rough = copy(likelihood)
        rough.highest, rough.avoids_spikes = -np.inf, True
        with suppress(NoMaximumError):
            maxima = screen(rough, [start], maxima)
    return maxima


def _follow(
    likelihood: Objective, starts: list[Parts], settings: Settings
) -> tuple[NodeSearchResult[Objective], Mask]:
    likelihood = copy(likelihood)
    for left in reversed(range(_MOVES)):
        likelihood.highest = -np.inf
        try:
            result = NodeSearch(likelihood, settings).run(starts)
        except NoMaximumError as error:
            [point] = error.args
            search = Search(point, np.eye(len(point.x)), np.inf, 1, False)
            result = NodeSearchResult(
                LocalMaximum.of(likelihood, search), likelihood, None
            )
            return result, np.zeros(0, dtype=bool)
        finally:
            likelihood.highest = None
        point = require_finite(result.maximum.search.point, "where the search ended")
        moved, missed = likelihood.explore(point)
        if not (moved and left):
            break
        starts = [result.maximum.parts]
    return result, missed


@dataclass(frozen=True)
class Directions:
    """The directions of the coefficients in which the likelihood is flat."""

    vanished: Mask  # the coefficients of predictors that are at their limit of -inf
    separation: Separation | None
    open: Floats  # (p, k): the others, which the data merely do not determine
    determined: Floats  # (p, r): the complement of all these

    @classmethod
    def of(cls, likelihood: Objective, found: LocalMaximum) -> "Directions":
        """Find them at a maximum."""
        rows, (coefficients, cholesky, _) = likelihood.rows, found.parts
        fixed, p = rows.fixed(), len(coefficients)
        gone = [
            k
            for k in range(rows.columns.n_main, len(rows.columns.predictors))
            if k in likelihood.may_vanish
            and np.max(fixed @ (coefficients * (rows.owners == k))) < VANISHED / 2
        ]
        vanished = np.isin(rows.owners, gone)
        rest = np.eye(p)[:, ~vanished]
        # Wide effects make a predictor's coefficients as uncertain.
        variances = np.bincount(
            rows.predictors_of_effects, np.sum(cholesky**2, axis=1), len(rows.units)
        )
        scaled = rest * np.sqrt(1 + variances[rows.owners])[:, None]
        information = np.nan_to_num(found.search.information[:p, :p], nan=0.0)
        values, vectors = np.linalg.eigh(scaled.T @ information @ scaled)
        n_flat = np.count_nonzero(np.abs(values) < _FLAT) * bool(
            np.isfinite(found.search.information).all()
        )
        basis = np.linalg.qr(scaled @ vectors[:, np.argsort(np.abs(values))])[0]
        flat, determined = basis[:, :n_flat], basis[:, n_flat:]
        linear = np.ones(p, dtype=bool)
        if rows.columns.curve:
            linear = rows.owners >= rows.columns.n_main
        # Split the flat directions into those of predictors that have run off, and not.
        travel = flat @ (coefficients @ flat)
        moves = np.array([fixed @ (travel * (rows.owners == k)) for k in rows.owners])
        far = linear & (np.abs(moves).max(axis=1, initial=0) > _TRAVELLED)
        _, weights, turn = np.linalg.svd(flat[~far])
        n_open = np.count_nonzero(weights > 0.1)
        still, running = flat @ turn[:n_open].T, flat @ turn[n_open:].T
        separation = None
        if running.size:
            affected = np.abs(moves[far]).max(axis=0) > 1
            counts = int(affected.sum()), len(affected)
            direction, cause = running @ (coefficients @ running), PERFECT
            owners = set(rows.owners[far])
            if owners <= {*likelihood.may_vanish} and moves[far].max() < 1:
                cause = "have no extra zeros, or a dispersion of 0"
            separation = Separation(
                affected, direction, running, determined, 1.0, counts, cause
            )
        return cls(vanished, separation, still, determined)


@np.errstate(all="ignore")
def _is_redundant(rows: CompositeRows, parts: Parts) -> bool:
    """Tell whether a curve's coefficients can offset one another, as in a * b * x.

    The ridge may then bend through the variances, where `Directions` does not look.
    """
    if not (rows.columns.curve and len(parts[0])):
        return False
    density = rows.place(
        rows.density(slice(None), rows.weights), rows.features.T, parts
    )
    centre = np.zeros((len(rows.active), len(rows.y)))
    (slopes,) = density.derivatives(centre, 1, whole=True)
    scores = rows.fixed() * slopes[rows.fixed_places].T
    scores = np.nan_to_num(scores / np.linalg.norm(scores, axis=0), posinf=0, neginf=0)
    return bool(np.linalg.matrix_rank(scores, _REDUNDANT) < len(parts[0]))


def conclude(
    results: list[NodeSearchResult[Objective]], directions: Directions
) -> Optimum:
    """Return the first of some maxima, as yet without its posteriors."""
    (best, *others), basis = results, directions.determined
    found, rows = best.maximum, best.likelihood.rows
    coefficients, cholesky, family_params = found.parts
    search, p = found.search, len(coefficients)
    embedding = block_diagonal([basis, np.eye(len(search.point.x) - p)])
    reduced = replace(search, information=embedding.T @ search.information @ embedding)
    error_root, flat = invert_information(
        replace(found, search=reduced), basis, ridge=_is_redundant(rows, found.parts)
    )
    open_ones = np.pad(directions.open, [(0, len(flat) - p), (0, 0)])
    return Optimum(
        structure=found.structure,
        coefficients=coefficients,
        cholesky=cholesky,
        family_params=family_params,
        error_root=error_root,
        flat=np.hstack([flat, open_ones]),
        unidentified=(np.zeros((0, *cholesky.shape)), np.zeros(0)),
        posteriors=[],
        mean_variance=np.nan,
        log_likelihood=found.value
        + float(coefficients @ rows.penalty @ coefficients) / 2,
        n_iter=search.n_iter,
        decrement=search.decrement,
        converged=search.converged,
        separation=directions.separation,
        other_maxima=[
            (
                found.value - other.maximum.value,
                found.structure.express(other.maximum.parts),
            )
            for other in others
            if directions.separation is None
        ],
        n_points=best.likelihood.n_points,
        enough_points=best.enough_points,
    )
