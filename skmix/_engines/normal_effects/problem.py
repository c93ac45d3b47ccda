"""The rows and the starting values for a search, and its result on the given rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from skmix._engines.normal_effects.covariance import Covariance, Parts
from skmix._engines.normal_effects.maxima import LocalMaximum
from skmix._engines.normal_effects.optimum import Optimum, invert_information
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.starting_values import StartingValues
from skmix._engines.normal_effects.subsample import start_from_sample
from skmix._engines.regression import Separation
from skmix._engines.separation import far_along, of_levels
from skmix._utils.typing import Floats
from skmix.families._ordinal import Ordinal

# During the search, a separated row's signed predictor is fixed at this value, which
# makes its probability 1 to rounding.
_INFINITE_MARGIN = 300.0
# The reported coefficients give each separated row at least these log odds.
_REPORTED_MARGIN = 20.0
# With more rows, separation at a threshold is left for the search to run into.
_CHECKED = 5_000


@dataclass(frozen=True)
class SearchProblem:
    """The starting values from the GLM, and the arrays on which to search.

    Under separation, the search runs on the limit of the model as the coefficients go
    to infinity along the separating direction. That limit has a finite maximum.
    """

    given: ScaledRows
    arrays: ScaledRows  # that limit, or the given arrays without separation
    basis: Floats  # maps the coefficients of ``arrays`` to those of ``given``
    structure: Covariance
    initial: StartingValues
    starts: list[Parts]

    @classmethod
    def of(cls, given: ScaledRows, structure: Covariance, warm: Parts | None) -> Self:
        """Fit the GLM, and add a warm start if there is one."""
        initial = (
            start_from_sample(given)
            if given.remote
            else StartingValues.from_regression(given)
        )
        if at_threshold := _past_threshold(given, initial, structure):
            structure, start = at_threshold
            initial = replace(initial, separation=None)
            return cls(given, given, np.eye(len(start[0])), structure, initial, [start])
        arrays = given
        separation, basis = initial.separation, np.eye(len(initial.coefficients))
        if separation is not None:
            arrays, basis = _at_infinity(given, separation), separation.determined
        if given.response.exact or (separation and len(set(separation.counts)) == 1):
            structure = replace(structure, blocks=())  # there is nothing to search for
        initial = replace(initial, coefficients=initial.coefficients @ basis)
        starts = [initial.start(structure)]
        if warm is not None:
            starts.append((warm[0] @ basis, *warm[1:]))
        return cls(given, arrays, basis, structure, initial, starts)

    def conclude(
        self,
        maxima: list[LocalMaximum],
        posteriors: list[Posterior],
        unidentified: tuple[Floats, Floats],
    ) -> Optimum:
        """Return the first of some maxima, in terms of the given coefficients."""
        (best, *others), given, separation = maxima, self.given, self.initial.separation
        reduced, cholesky, family_params = best.parts
        coefficients = self.basis @ reduced
        penalty = 0.5 * coefficients @ given.penalty @ coefficients
        if separation is not None:
            coefficients, others = (
                _far_enough(given, separation, coefficients, cholesky),
                [],
            )
            posteriors = [
                replace(each, mode_derivatives=each.mode_derivatives @ self.basis.T)
                for each in posteriors
            ]
        error_root, flat = invert_information(
            best, self.basis, ridge=bool(len(unidentified[0]))
        )
        sums = np.sum(given.shards.gather(partial(_variance_sums, cholesky)), axis=0)
        return Optimum(
            structure=best.structure,
            coefficients=coefficients,
            cholesky=cholesky,
            family_params=family_params,
            error_root=error_root,
            flat=flat,
            unidentified=unidentified,
            posteriors=posteriors,
            mean_variance=float(sums[0] / sums[1]),
            log_likelihood=best.value + float(penalty),
            n_iter=best.search.n_iter,
            decrement=best.search.decrement,
            converged=best.search.converged,
            separation=separation,
            other_maxima=[
                (best.value - other.value, best.structure.express(other.parts))
                for other in others
            ],
        )


def has_residual(arrays: ScaledRows) -> bool:
    """Tell whether the rows have a variance of their own that effects could mimic."""
    # A binary row is a latent response, whose residual variance sets the scale.
    distribution = arrays.response.distribution
    if not distribution.is_binary_like:
        return distribution.is_normal
    return all(arrays.shards.gather(lambda shard: np.all(shard.totals == 1)))


def _past_threshold(
    rows: ScaledRows, initial: StartingValues, structure: Covariance
) -> tuple[Covariance, Parts] | None:
    """Return a start at which a separated threshold is already as good as infinite."""
    response, p = rows.response, len(initial.coefficients)
    family = response.distribution.family
    if not isinstance(family, Ordinal) or rows.penalty.any() or len(rows.y) > _CHECKED:
        return None
    found, forms = of_levels(rows.fixed(), rows.y, rows.weights, family)
    if found is None or not np.any(found.direction[p:] > 1e-9 * found.threshold):
        return None
    if found.rows.all():
        structure = replace(structure, blocks=())
    coefficients, cholesky, s = initial.start(structure)
    start = np.r_[coefficients, response.to_user(s)] * (not found.rows.all())
    moved = far_along(found, forms, start)
    return structure, (moved[:p], cholesky, response.from_user(moved[p:]))


def _variance_sums(cholesky: Floats, rows: ScaledRows) -> tuple[float, float]:
    weights = rows.weights
    return weights @ np.sum((rows.random @ cholesky) ** 2, axis=1), weights.sum()


def _at_infinity(arrays: ScaledRows, separation: Separation) -> ScaledRows:
    """Return the limit along the separating direction, whose maximum is finite."""
    fixed, rows = arrays.fixed() @ separation.determined, arrays.separated(separation)
    fixed[rows] = 0
    return replace(
        arrays,
        features=fixed,
        scaling=None,
        random=arrays.random * ~rows[:, None],
        offset=np.where(
            rows, _INFINITE_MARGIN * arrays.separation_signs, arrays.offset
        ),
        penalty=np.zeros((fixed.shape[1],) * 2),
        remote=arrays.remote
        and arrays.remote.view(lambda a: _at_infinity(a, separation)),
    )


def _far_enough(
    arrays: ScaledRows,
    separation: Separation,
    coefficients: Floats,
    cholesky: Floats,
) -> Floats:
    """Go along the separating direction until the likelihood has stopped changing."""

    def distance(shard: ScaledRows) -> float:
        rows = np.flatnonzero(shard.separated(separation))
        fixed, signs = shard.fixed(rows), shard.separation_signs[rows]
        margins = signs * (shard.offset[rows] + fixed @ coefficients)
        sd = np.linalg.norm(shard.random[rows] @ cholesky, axis=1)
        # Averaging over the random effect lowers the log odds by at most sd**2 / 2. For
        # a large SD it is enough to allow for an effect of 6.5 SDs.
        needed = _REPORTED_MARGIN + sd * np.minimum(sd / 2, 6.5)
        gains = signs * (fixed @ separation.direction)
        return float(np.max((needed - margins) / gains, initial=-np.inf))

    return coefficients + max(arrays.shards.gather(distance)) * separation.direction
