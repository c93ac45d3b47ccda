"""From the arrays to the highest maximum: the start, the search and the covariance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skmix._engines.covariance.identifiability import unidentified_directions
from skmix._engines.covariance.maxima import LocalMaximum
from skmix._engines.covariance.optimum import Optimum, invert_information
from skmix._engines.covariance.posterior import Posterior
from skmix._engines.covariance.structure import CovarianceStructure, Parts
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.maxima import find_maxima
from skmix._engines.quadrature.posterior import find_posterior
from skmix._engines.quadrature.sample import guess_from_sample
from skmix._engines.quadrature.search import QuadratureSettings
from skmix._engines.quadrature.small_sample import satterthwaite
from skmix._engines.quadrature.start import Guess
from skmix._engines.regression import Separation
from skmix._utils.threads import thread_map
from skmix._utils.typing import Floats

# During the search, a separated row's signed predictor is fixed at this value, which
# makes its probability 1 to rounding.
_INFINITE_MARGIN = 300.0
# The reported coefficients give each separated row at least these log odds.
_REPORTED_MARGIN = 20.0


@dataclass(frozen=True)
class Outset:
    """The starting values from the GLM, and the arrays on which to search.

    Under separation, the search runs on the limit of the model as the coefficients go
    to infinity along the separating direction. That limit has a finite maximum.
    """

    given: QuadratureArrays
    arrays: QuadratureArrays  # that limit, or the given arrays without separation
    basis: Floats  # maps the coefficients of ``arrays`` to those of ``given``
    structure: CovarianceStructure
    guess: Guess
    starts: list[Parts]

    @classmethod
    def of(
        cls, given: QuadratureArrays, structure: CovarianceStructure, warm: Parts | None
    ) -> Self:
        """Fit the GLM, and add a warm start if there is one."""
        guess = (
            guess_from_sample(given) if given.remote else Guess.from_regression(given)
        )
        arrays = given
        separation, basis = guess.separation, np.eye(len(guess.coefficients))
        if separation is not None:
            arrays, basis = _at_infinity(given, separation), separation.determined
        if given.response.exact or (separation and len(set(separation.counts)) == 1):
            structure = replace(structure, blocks=())  # there is nothing to search for
        guess = replace(guess, coefficients=guess.coefficients @ basis)
        starts = [guess.start(structure)]
        if warm is not None:
            starts.append((warm[0] @ basis, *warm[1:]))
        return cls(given, arrays, basis, structure, guess, starts)

    def conclude(
        self,
        maxima: list[LocalMaximum],
        posteriors: list[Posterior],
        unidentified: tuple[Floats, Floats],
    ) -> Optimum:
        """Return the first of some maxima, in terms of the given coefficients."""
        (best, *others), given, separation = maxima, self.given, self.guess.separation
        reduced, factor, dispersion_param = best.parts
        coefficients = self.basis @ reduced
        penalty = 0.5 * coefficients @ given.penalty @ coefficients
        if separation is not None:
            coefficients, others = (
                _far_enough(given, separation, coefficients, factor),
                [],
            )
            posteriors = [
                replace(each, mode_derivatives=each.mode_derivatives @ self.basis.T)
                for each in posteriors
            ]
        error_root, flat = invert_information(
            best, self.basis, ridge=bool(len(unidentified[0]))
        )
        variances = np.sum((given.random @ factor) ** 2, axis=1)
        return Optimum(
            structure=best.structure,
            coefficients=coefficients,
            factor=factor,
            dispersion_param=dispersion_param,
            error_root=error_root,
            flat=flat,
            unidentified=unidentified,
            posteriors=posteriors,
            mean_variance=float(np.average(variances, weights=given.weights)),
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


def find_optimum(
    arrays: QuadratureArrays,
    structure: CovarianceStructure,
    settings: QuadratureSettings,
    warm_start: Parts | None,
) -> Optimum:
    """Maximise the likelihood, from the GLM or from a better warm start."""
    outset = Outset.of(arrays, structure, warm_start)
    if arrays.response.exact:
        settings = replace(settings, max_iter=0, marquardt=None)
    if not outset.structure.blocks:
        settings = replace(settings, n_points=1)
    with thread_map(settings.n_jobs) as mapper:
        likelihood = Likelihood(outset.arrays, outset.structure, 1, mapper)
        best, *_ = results = find_maxima(
            likelihood, settings, outset.starts, outset.guess
        )
        posterior, error = find_posterior(best.likelihood, best.maximum.search.point)
    rows = arrays.shards.view(lambda a: (a.random, a.codes, a.row_weights))
    unidentified = unidentified_directions(
        best.maximum.structure, rows, residual=has_residual(arrays)
    )
    found = replace(
        outset.conclude(
            [result.maximum for result in results], [posterior], unidentified
        ),
        n_points=best.likelihood.n_points,
        enough_points=best.enough_points,
        quadrature_error=error,
    )
    if arrays.remote and arrays.response.family._normal and not arrays.response.exact:
        point = best.maximum.search.point
        law = satterthwaite(best.likelihood, point, found.error_root)
        return replace(found, small_sample=law)
    return found


def has_residual(arrays: QuadratureArrays) -> bool:
    """Tell whether the rows have a variance of their own that effects could mimic."""
    # A binary row is a latent response, whose residual variance sets the scale.
    family = arrays.response.family
    if family._support != "proportions":
        return family._normal
    return all(arrays.shards.gather(lambda shard: np.all(shard.totals == 1)))


def _at_infinity(arrays: QuadratureArrays, separation: Separation) -> QuadratureArrays:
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
    arrays: QuadratureArrays,
    separation: Separation,
    coefficients: Floats,
    factor: Floats,
) -> Floats:
    """Go along the separating direction until the likelihood has stopped changing."""

    def distance(shard: QuadratureArrays) -> float:
        rows = np.flatnonzero(shard.separated(separation))
        fixed, signs = shard.fixed(rows), shard.separation_signs[rows]
        margins = signs * (shard.offset[rows] + fixed @ coefficients)
        sd = np.linalg.norm(shard.random[rows] @ factor, axis=1)
        # Averaging over the random effect lowers the log odds by at most sd**2 / 2. For
        # a large SD it is enough to allow for an effect of 6.5 SDs.
        needed = _REPORTED_MARGIN + sd * np.minimum(sd / 2, 6.5)
        gains = signs * (fixed @ separation.direction)
        return float(np.max((needed - margins) / gains, initial=-np.inf))

    return coefficients + max(arrays.shards.gather(distance)) * separation.direction
