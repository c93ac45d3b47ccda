"""From the arrays to the highest maximum: the start, the search and the covariance."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._engines.covariance.identifiability import unidentified_directions
from skmix._engines.covariance.structure import CovarianceStructure, Parts
from skmix._engines.quadrature.arrays import QuadratureArrays
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._engines.quadrature.maxima import find_maxima
from skmix._engines.quadrature.posterior import Posterior, find_posterior
from skmix._engines.quadrature.search import QuadratureSettings
from skmix._engines.quadrature.start import Guess
from skmix._engines.regression import Separation
from skmix._solvers.quasi_newton import FLAT, Search
from skmix._utils.linalg import inverse_root
from skmix._utils.threads import thread_map
from skmix._utils.typing import Floats, Mask

# The search sees a separated row at this margin, where it is certain...
_INFINITE_MARGIN = 300.0
# ...and the reported coefficients give it at least these log odds.
_REPORTED_MARGIN = 20.0
# Along a direction known to be flat, differences show up to this share of curvature.
_RIDGE = 1e-6


@dataclass(frozen=True)
class QuadratureOptimum:
    """A maximum of the likelihood, in the solver's units."""

    structure: CovarianceStructure
    coefficients: Floats  # (p,)
    factor: Floats  # (d, d)
    dispersion_param: Floats
    error_root: Floats  # a square root of the covariance of the solver's vector
    flat: Floats  # (size, k): directions that the covariance had to leave out
    unidentified: tuple[Floats, Floats]  # changes of Σ and φ that the design hides
    posterior: Posterior
    log_likelihood: float
    n_points: int
    enough_points: bool | None  # None if that was not judged
    quadrature_error: float  # of the log-likelihood, against more nodes
    n_iter: int
    decrement: float
    converged: bool
    separation: Separation | None
    other_maxima: list[tuple[float, Floats]]  # how far below each is, and its vector

    @property
    def x(self) -> Floats:
        """The solver's vector."""
        return self.structure.join(
            self.coefficients, self.factor, self.dispersion_param
        )


def find_optimum(
    arrays: QuadratureArrays,
    structure: CovarianceStructure,
    settings: QuadratureSettings,
    warm_start: Parts | None,
) -> QuadratureOptimum:
    """Maximise the likelihood, from the GLM or from a better warm start."""
    guess = Guess.from_regression(arrays)
    separation = guess.separation
    searched, basis = arrays, np.eye(len(guess.coefficients))
    if separation is not None:
        searched, basis = _at_infinity(arrays, separation), separation.determined
        if separation.rows.all():
            structure = replace(structure, blocks=())
    if arrays.response.exact:  # there is nothing to search for
        structure = replace(structure, blocks=())
        settings = replace(settings, max_iter=0, marquardt=None)
    if not structure.blocks:
        settings = replace(settings, n_points=1)
    guess = replace(guess, coefficients=guess.coefficients @ basis)
    starts = [guess.start(structure)]
    if warm_start is not None:
        starts.append((warm_start[0] @ basis, *warm_start[1:]))

    with thread_map(settings.n_jobs) as mapper:
        likelihood = Likelihood(searched, structure, 1, mapper)
        best, *others = find_maxima(likelihood, settings, starts, guess)
        likelihood, search = best.likelihood, best.maximum.search
        posterior, quadrature_error = find_posterior(likelihood, search.point)

    structure = likelihood.structure
    other_maxima = [
        (search.point.value - m.value, structure.express(m.parts))
        for m in (other.maximum for other in others if separation is None)
    ]
    reduced, factor, dispersion_param = likelihood.split(search.point.x)
    coefficients = basis @ reduced
    penalty = 0.5 * coefficients @ arrays.penalty @ coefficients
    if separation is not None:
        coefficients = _far_enough(arrays, separation, coefficients, factor)
        moves = posterior.mode_derivatives @ basis.T
        posterior = replace(posterior, mode_derivatives=moves)
    inside = (dispersion_param != 0) | (not arrays.response.may_vanish)
    interior = np.r_[structure.interior(factor), inside]
    unidentified = _unidentified(arrays, structure)
    cutoff = _RIDGE if len(unidentified[0]) else FLAT
    error_root, flat = _invert(search, basis, interior, cutoff)
    return QuadratureOptimum(
        structure=structure,
        coefficients=coefficients,
        factor=factor,
        dispersion_param=dispersion_param,
        error_root=error_root,
        flat=flat,
        unidentified=unidentified,
        posterior=posterior,
        log_likelihood=search.point.value + float(penalty),
        n_points=likelihood.n_points,
        enough_points=best.enough_points,
        quadrature_error=quadrature_error,
        n_iter=search.n_iter,
        decrement=search.decrement,
        converged=search.converged,
        separation=separation,
        other_maxima=other_maxima,
    )


def _unidentified(
    arrays: QuadratureArrays, structure: CovarianceStructure
) -> tuple[Floats, Floats]:
    # A binary row is a latent response, whose residual variance sets the scale.
    family = arrays.response.family
    binary = family._support == "proportions" and bool(np.all(arrays.totals == 1))
    rows = arrays.random, arrays.codes, arrays.row_weights
    residual = binary or family._normal
    return unidentified_directions(structure, *rows, residual=residual)


def _separation_signs(arrays: QuadratureArrays) -> Floats:
    return arrays.response.family._separation_signs(arrays.y, arrays.totals)


def _at_infinity(arrays: QuadratureArrays, separation: Separation) -> QuadratureArrays:
    """Return the limit along the separating direction, whose maximum is finite."""
    fixed = arrays.fixed() @ separation.determined
    fixed[separation.rows] = 0
    certain = _INFINITE_MARGIN * _separation_signs(arrays)
    return replace(
        arrays,
        features=fixed,
        scaling=None,
        random=arrays.random * ~separation.rows[:, None],
        offset=np.where(separation.rows, certain, arrays.offset),
        penalty=np.zeros((fixed.shape[1],) * 2),
    )


def _far_enough(
    arrays: QuadratureArrays,
    separation: Separation,
    coefficients: Floats,
    factor: Floats,
) -> Floats:
    """Go along the separating direction until the likelihood has stopped changing."""
    rows = separation.rows
    fixed = arrays.fixed(np.flatnonzero(rows))
    signs = _separation_signs(arrays)[rows]
    margins = signs * (arrays.offset[rows] + fixed @ coefficients)
    sd = np.linalg.norm(arrays.random[rows] @ factor, axis=1)
    # The random effect costs sd**2 / 2 of the log odds, or its own far quantile.
    needed = _REPORTED_MARGIN + sd * np.minimum(sd / 2, 6.5)
    gains = signs * (fixed @ separation.direction)
    return coefficients + np.max((needed - margins) / gains) * separation.direction


def _invert(
    search: Search, basis: Floats, interior: Mask, cutoff: float
) -> tuple[Floats, Floats]:
    """Invert the information off the boundary; return also its flat directions."""
    p, searched = basis.shape
    free = np.r_[np.ones(searched, dtype=bool), interior]
    embedding = np.zeros((p + len(interior), len(free)))
    embedding[:p, :searched], embedding[p:, searched:] = basis, np.eye(len(interior))
    root, flat = inverse_root(search.information[free][:, free], cutoff)
    return embedding[:, free] @ root, embedding[:, free] @ flat
