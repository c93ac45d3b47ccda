"""From a design to a fitted model: the start, the search and the covariance."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._covariance.identifiability import unidentified_directions
from skmix._covariance.structure import Parts, Structure
from skmix._estimator.glm import Separation
from skmix._estimator.response import certain_sides
from skmix._threads import thread_map
from skmix._typing import Floats, Mask
from skmix.families import Binomial, Gaussian
from skmix.optimize._quasi_newton import FLAT, Search
from skmix.quadrature._design import Design
from skmix.quadrature._likelihood import Likelihood
from skmix.quadrature._maxima import find_maxima
from skmix.quadrature._posterior import Posterior, find_posterior
from skmix.quadrature._search import Settings
from skmix.quadrature._start import Guess

# The search sees a separated row at this margin, where it is certain...
_INFINITE_MARGIN = 300.0
# ...and the reported coefficients give it at least these log odds.
_REPORTED_MARGIN = 20.0
# Along a direction known to be flat, differences show up to this share of curvature.
_RIDGE = 1e-6


@dataclass(frozen=True)
class Fit:
    """A maximum of the likelihood, in the solver's units."""

    structure: Structure
    coefficients: Floats  # (p,)
    factor: Floats  # (d, d)
    spread: Floats
    covariance: Floats  # of the solver's vector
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
        return self.structure.join(self.coefficients, self.factor, self.spread)


def fit_design(
    design: Design,
    structure: Structure,
    settings: Settings,
    warm_start: Parts | None,
    n_jobs: int | None,
) -> Fit:
    """Maximise the likelihood, from the GLM or from a better warm start."""
    guess = Guess.from_regression(design)
    separation = guess.separation
    searched, basis = design, np.eye(len(guess.coefficients))
    if separation is not None:
        searched, basis = _at_infinity(design, separation), separation.determined
        if separation.rows.all():
            structure = replace(structure, blocks=())
    if design.response.exact:  # there is nothing to search for
        structure = replace(structure, blocks=())
        settings = replace(settings, max_iter=0, optimizer=None)
    if not structure.blocks:
        settings = replace(settings, n_points=1)
    guess = replace(guess, coefficients=guess.coefficients @ basis)
    starts = [guess.start(structure)]
    if warm_start is not None:
        starts.append((warm_start[0] @ basis, *warm_start[1:]))

    with thread_map(n_jobs) as mapper:
        likelihood = Likelihood(searched, structure, 1, mapper)
        best, *others = find_maxima(likelihood, settings, starts, guess)
        likelihood, search = best.likelihood, best.maximum.search
        posterior, quadrature_error = find_posterior(likelihood, search.point)

    structure = likelihood.structure
    other_maxima = [
        (search.point.value - m.value, structure.express(m.parts))
        for m in (other.maximum for other in others if separation is None)
    ]
    reduced, factor, spread = likelihood.split(search.point.x)
    coefficients = basis @ reduced
    penalty = 0.5 * coefficients @ design.penalty @ coefficients
    if separation is not None:
        coefficients = _far_enough(design, separation, coefficients, factor)
        posterior = replace(posterior, pulls=posterior.pulls @ basis.T)
    inside = (spread != 0) | (not design.response.may_vanish)
    interior = np.r_[structure.interior(factor), inside]
    unidentified = _unidentified(design, structure)
    cutoff = _RIDGE if len(unidentified[0]) else FLAT
    covariance, flat = _invert(search, basis, interior, cutoff)
    return Fit(
        structure=structure,
        coefficients=coefficients,
        factor=factor,
        spread=spread,
        covariance=covariance,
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


def _unidentified(design: Design, structure: Structure) -> tuple[Floats, Floats]:
    # A binary row is a latent response, whose residual variance sets the scale.
    family = design.response.family
    binary = isinstance(family, Binomial) and bool(np.all(design.totals == 1))
    arrays = design.random, design.codes, design.row_weights
    residual = binary or family == Gaussian()
    return unidentified_directions(structure, *arrays, residual=residual)


def _sides(design: Design) -> Floats:
    return certain_sides(design.response.family, design.y, design.totals)


def _at_infinity(design: Design, separation: Separation) -> Design:
    """Return the limit along the separating direction, whose maximum is finite."""
    fixed = design.fixed() @ separation.determined
    fixed[separation.rows] = 0
    certain = _INFINITE_MARGIN * _sides(design)
    return replace(
        design,
        features=fixed,
        scaling=None,
        random=design.random * ~separation.rows[:, None],
        offset=np.where(separation.rows, certain, design.offset),
        penalty=np.zeros((fixed.shape[1],) * 2),
    )


def _far_enough(
    design: Design, separation: Separation, coefficients: Floats, factor: Floats
) -> Floats:
    """Go along the separating direction until the likelihood has stopped changing."""
    rows = separation.rows
    fixed = design.fixed(np.flatnonzero(rows))
    signs = _sides(design)[rows]
    margins = signs * (design.offset[rows] + fixed @ coefficients)
    sd = np.linalg.norm(design.random[rows] @ factor, axis=1)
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
    information = np.nan_to_num(search.information[free][:, free])
    values, vectors = np.linalg.eigh(information)
    curved = values > cutoff * values.max(initial=0)
    vectors = embedding[:, free] @ vectors
    return (vectors[:, curved] / values[curved]) @ vectors[:, curved].T, vectors[
        :, ~curved
    ]
