"""The highest of several local maxima over the covariance of the random effects.

Several are common with few or very unequal groups, with skewed slopes, and with a
diagonal Σ over columns that are far from orthogonal. They lie on different faces of
the cone of covariances, or differ in how they share the variation between Σ and the
dispersion. So extra starts are put on those faces, and each is *screened*: searched
to a loose tolerance. An engine then refines the few that reach a new maximum.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.objective import LogLikelihood
from skmix._engines.response import Response
from skmix._solvers.quasi_newton import Point, Search, ascend, positive_definite
from skmix._utils.typing import Floats, Mask

# Thresholds for `groups_per_effect`. Above the first, simulations show no further
# maximum on a face. Above the second, the log-likelihood is close to quadratic.
FEW_GROUPS, MANY_GROUPS = 8, 40
# Two columns of Z with independent effects count as far from orthogonal (oblique) if
# their cosine is above this.
_OBLIQUE = 0.5
# The next three are squared distances, in standard errors. A screening search stops
# this close to its maximum.
_ROUGH_TOL = 1e-4
# Two searches that end closer than this have found the same maximum.
_SAME = 0.02
# A lower point this close to a known maximum is taken to lead to it.
_SLOPES = 0.2
# Log-likelihoods closer than this count as equal; no inference could tell them apart.
_EQUAL = 1e-5
# Limits on a screening search: its restarts, and the iterations of each BFGS run.
_MAX_ROUNDS, _ROUGH_ITER = 6, 25
# Beyond this many effects in a block, only neighbours start perfectly correlated.
_ALL_PAIRS = 4
# The error allowed for when screening compares the log-likelihoods of two maxima.
SCREENING_ERROR = 3.0
# With up to this many groups, there can be one maximum with a large dispersion and
# another with a large variance.
FEW_FOR_DISPERSION = 100
# Each group's own regression is approximated by its mode under a prior with SD WIDE_SD,
# which hardly shrinks it. LEAST_SHARE of the prior's covariance is added to the Σ
# estimated from those modes, so that it is not singular.
WIDE_SD, LEAST_SHARE = 3.0, 1e-3


@dataclass(frozen=True)
class LocalMaximum:
    """Where a search ended, with the order of the effects that it used."""

    structure: Covariance
    parts: Parts
    search: Search
    response: Response

    @classmethod
    def of(cls, objective: LogLikelihood, search: Search) -> "LocalMaximum":
        """Record a search that has just ended."""
        parts = objective.split(search.point.x)
        return cls(objective.structure, parts, search, objective.response)

    @property
    def value(self) -> float:
        """The objective there."""
        return self.search.point.value

    @property
    def even(self) -> Mask:
        """Which of the family's parameters have a limit at 0."""
        return self.response.even

    def distance(self, parts: Parts) -> float:
        """Return the squared distance to other parts, in standard errors."""
        coefficients, cholesky, family_params = parts
        cholesky = self.structure.root(cholesky @ cholesky.T)
        # The sign of a column of Λ means nothing.
        cholesky = cholesky * np.where(
            np.sum(cholesky * self.parts[1], axis=0) < 0, -1, 1
        )
        family_params = self.response.nearest(family_params, self.parts[2])
        move = (
            self.structure.join(coefficients, cholesky, family_params)
            - self.search.point.x
        )
        return float(move @ self.metric @ move)

    @cached_property
    def metric(self) -> Floats:
        """The information, made positive definite."""
        return positive_definite(self.search.information)

    def same_as(self, other: "LocalMaximum") -> bool:
        """Tell whether two searches have found one maximum."""
        return max(self.distance(other.parts), other.distance(self.parts)) < _SAME


def groups_per_effect(
    found: LocalMaximum, curvatures: Floats, counts: Floats, first: int = 0
) -> float:
    """Return the effective number of groups, divided by the number of effects.

    The effective number is how many equally informative groups would determine Σ as
    well as the actual ones do. ``curvatures`` holds each group's ZᵀWZ, shape (d, d, g),
    for the d effects that begin at position ``first``. ``counts`` holds the groups'
    frequencies.

    The number is first computed at Σ = 0, where the groups' shares of the information
    are most unequal. It can be small there, as when one group is by far the largest,
    although the fitted Σ is many standard errors from its boundary. So a small number
    is also computed from that distance, and the larger of the two is used.
    """
    d = len(curvatures)
    shares = np.tensordot(np.linalg.pinv(curvatures @ counts), curvatures, 1)
    at_zero = d / (np.einsum("abg,bag,g->", shares, shares, counts) or d)
    if at_zero >= MANY_GROUPS * d:
        return float(at_zero / d)
    rows, columns = found.structure.entries
    own = (rows == columns) & (first <= rows) & (rows < first + d)
    pivots = len(found.parts[0]) + np.flatnonzero(own)
    variances = np.diag(np.linalg.inv(found.metric))[pivots]
    # The SD estimated from m exactly observed effects is √(2m) standard errors from 0.
    at_fit = np.min(found.search.point.x[pivots] ** 2 / variances) / 2
    return float(max(at_zero, at_fit) / d)


def is_oblique(structure: Covariance, gram: Floats) -> bool:
    """Tell whether columns of Z in different blocks of Σ are far from orthogonal."""
    lengths = np.sqrt(np.diag(gram))
    cosines = np.abs(gram) / np.maximum(np.outer(lengths, lengths), 1e-300)
    for block in structure.blocks:
        cosines[np.ix_(block, block)] = 0
    return bool(cosines.max() > _OBLIQUE)


def faces(structure: Covariance, fit: Parts, wide: Parts) -> Iterator[Parts]:
    """Yield starts on the boundary: variances at 0, and correlations of ±1.

    ``wide`` is an estimate from each group's own regression, which is never singular.
    """
    coefficients, _, family_params = fit
    if structure.dimension == 1:
        return
    sds = np.diag(np.linalg.norm(wide[1], axis=1))
    for block in structure.blocks:
        others = wide[1].copy()
        others[list(block)] = 0
        if len(structure.blocks) > 1:
            yield coefficients, others, family_params
        if len(block) > 1:
            few = len(block) <= _ALL_PAIRS
            pairs = combinations(block, 2) if few else pairwise(block)
            lines = [sds[i] + sign * sds[j] for i, j in pairs for sign in (1, -1)]
            for line in [*sds[list(block)], *lines]:
                yield coefficients, np.column_stack([others, line]), family_params
    if len(structure.blocks) > 2:
        for block in structure.blocks:
            yield coefficients, sds[:, list(block)], family_params


def screen(
    objective: LogLikelihood,
    starts: Iterable[Parts],
    known: Iterable[LocalMaximum] = (),
    approach: Callable[[Point], Point] = lambda point: point,
) -> list[LocalMaximum]:
    """Search roughly from each start; return the known maxima, then the new ones.

    ``approach`` is applied before BFGS. It lets an engine use a method that is faster
    far from a maximum.
    """
    maxima = list(known)
    for start in starts:
        point, found = objective.start_at([start]), None
        if np.isfinite(point.value):
            found = _follow(objective, point, maxima, approach)
        if found is not None and not any(map(found.same_as, maxima)):
            maxima.append(found)
    return maxima


def distinct(maxima: list[LocalMaximum]) -> list[int]:
    """Return the index of the highest maximum, then those of distinct converged ones.

    Of searches that end equally high, the first that converged is preferred.
    """
    top = max(found.value for found in maxima)
    equals = [k for k, found in enumerate(maxima) if found.value > top - _EQUAL]
    kept = [max(equals, key=lambda k: maxima[k].search.converged)]
    for k in sorted(range(len(maxima)), key=lambda k: -maxima[k].value):
        found = maxima[k]
        if found.search.converged and not any(found.same_as(maxima[j]) for j in kept):
            kept.append(k)
    return kept


def _follow(
    objective: LogLikelihood,
    point: Point,
    known: list[LocalMaximum],
    approach: Callable[[Point], Point],
) -> LocalMaximum | None:
    """Search for a maximum; return None on coming close to a known one."""

    def on_slopes(point: Point) -> bool:
        parts = objective.split(point.x)
        return any(m.value > point.value and m.distance(parts) < _SLOPES for m in known)

    for rounds in range(_MAX_ROUNDS):
        if (nearer := approach(point)) is not point or not rounds:
            if on_slopes(point := nearer):
                return None
            information = objective.rough_information(point)
        for tol in (_SLOPES / 4, _ROUGH_TOL):
            search = ascend(
                objective, point, information, tol=tol, max_iter=_ROUGH_ITER
            )
            point, information = search.point, search.information
            if on_slopes(point):
                return None
        structure, point = objective.structure, objective.settle(point)
        information = objective.rough_information(point)
        step = np.linalg.solve(positive_definite(information), point.gradient)
        stayed = objective.structure == structure
        stayed &= point.value < search.point.value + _ROUGH_TOL
        if stayed and step @ point.gradient < _SAME / 10:
            break
    return LocalMaximum.of(
        objective, replace(search, point=point, information=information)
    )
