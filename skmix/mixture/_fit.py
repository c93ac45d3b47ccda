"""From a sample to a fitted mixture: the starts, the best of them, and its errors."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._estimator.glm import Separation
from skmix._estimator.response import certain_sides
from skmix._estimator.sample import Sample
from skmix._typing import Floats
from skmix.families import NegativeBinomial
from skmix.mixture._algorithms import Outcome, Settings, best_mixing
from skmix.mixture._blur import blur
from skmix.mixture._design import Design
from skmix.mixture._model import Mixture, Model
from skmix.mixture._newton import expand
from skmix.mixture._search import SAME_HEIGHT, Search
from skmix.mixture._starts import first_state
from skmix.mixture._state import State

# Two searches that end closer than this, in standard errors with G held, end together.
_SAME_PLACE = 0.03
# Where to look for a valley between two maxima; halfway there may be a third.
_PROBES = (0.38, 0.85)
# A point at infinity is held this far beyond every group's shoulder...
_FAR = 35.0
# ...and separated rows get at least this margin.
_REPORTED_MARGIN = 25.0
# Information below this share of what it would be with G known, or below this much
# in the solver's units, counts as none.
_FLAT = 1e-7
_NO_INFORMATION = 1e-5


@dataclass(frozen=True)
class Fit:
    """The best maximum found. Its points are finite, and marked where they stand in."""

    mixture: Mixture
    at_infinity: np.ndarray
    moves: Floats  # from each point to the nearest place that fits about as well
    blurs: Floats  # the variance that each point could have unnoticed
    maxima: list[tuple[float, Floats]]  # the value and params of each, best first
    center: Floats  # of the features, where the points' covariance is taken
    covariance: Floats  # of the points, then params
    flat: Floats  # directions of the solver's vector without information, as columns
    jacobian: Floats  # of params in the solver's vector
    n_iter: int
    converged: bool
    separation: Separation | None


@np.errstate(all="ignore")
def fit_sample(
    model: Model,
    sample: Sample,
    settings: Settings,
    n_starts: int,
    warm: Mixture | None,
    n_jobs: int | None,
) -> Fit:
    """Search from ``n_starts`` cold starts, and from a warm one if given."""
    coefficients, separation = model.regression(sample).start()
    if separation is not None:
        return _separated(model, sample, separation, settings, n_starts or 1, n_jobs)
    design = model.design(sample)
    search = Search(sample, coefficients, settings, n_starts, n_jobs)
    if model.response.family == NegativeBinomial():
        outcomes = search.with_poisson(model, design, warm)
    else:
        outcomes = search.run(model, design, warm)
    return _summarise(model, design, outcomes, settings)


def _summarise(
    model: Model, design: Design, outcomes: list[Outcome], settings: Settings
) -> Fit:
    top = max(outcome.value for outcome in outcomes)
    if not np.isfinite(top):
        raise ValueError(
            "The likelihood is not finite at any start. Check support, and the scale "
            "of the offset and of sample_weight."
        )
    # Among equals the earliest that converged wins, whatever the rounding.
    equals = [outcome for outcome in outcomes if outcome.value >= top - SAME_HEIGHT]
    best = max(equals, key=lambda outcome: outcome.converged)
    maxima = [best]
    for outcome in sorted(outcomes, key=lambda outcome: -outcome.value):
        known = (_same(model, design, seen, outcome, settings) for seen in maxima)
        if outcome.converged and not any(known):
            maxima.append(outcome)
    state = model.state(design, model.to_user(best.b, best.support, best.weights))
    covariance, flat = _covariance(model, state)
    centres = np.r_[state.components.modes[0], best.support[np.isfinite(best.support)]]
    support = np.clip(
        best.support, np.floor(centres.min() - _FAR), np.ceil(centres.max() + _FAR)
    )
    places, blurs = blur(state)
    return Fit(
        mixture=model.to_user(best.b, support, best.weights),
        at_infinity=np.isinf(best.support),
        moves=places - support,
        blurs=blurs,
        maxima=[(found.value, model.parameters(found.b)) for found in maxima],
        center=model.scaling.center,
        covariance=covariance,
        flat=flat,
        jacobian=model.jacobian(best.b),
        n_iter=best.n_iter,
        converged=best.converged,
        separation=None,
    )


def _same(
    model: Model, design: Design, first: Outcome, second: Outcome, settings: Settings
) -> bool:
    """Tell whether two searches ended at one place, or on one level ridge."""
    error = max(SAME_HEIGHT, settings.tol)
    if abs(first.value - second.value) > error:
        return False
    # The sign of a spread that is squared means nothing.
    start, end = (model.vector(model.parameters(found.b)) for found in (first, second))
    move = end - start
    if np.allclose(start, end, rtol=0, atol=1e-9):
        return True
    state = replace(first, b=start).state(design)
    if abs(move @ expand(state).slope_information @ move) < _SAME_PLACE**2:
        return True
    # A curved ridge leaves the straight line, but sets off in a flat direction.
    if np.linalg.norm(move @ _covariance(model, state)[1]) > np.linalg.norm(move) / 2:
        return True
    probes = (first_state(design, start + share * move) for share in _PROBES)
    floor = min(first.value, second.value) - error
    return all(best_mixing(probe, settings).value > floor for probe in probes)


def _covariance(model: Model, state: State) -> tuple[Floats, Floats]:
    """Invert the information, leaving out its flat directions in the slopes."""
    expansion, m = expand(state), len(state.support)
    information, response, conditional = expansion.profile()
    sizes = np.maximum(
        np.abs(np.diag(expansion.slope_information)), _NO_INFORMATION / _FLAT
    )
    scale = np.sqrt(sizes)
    values, vectors = np.linalg.eigh(
        np.nan_to_num(information / scale / scale[:, None])
    )
    vectors, curved = vectors / scale[:, None], values > _FLAT
    root = np.vstack([response[m:], model.jacobian(state.b)]) @ vectors[:, curved]
    covariance = root / values[curved] @ root.T
    covariance[:m, :m] += conditional[m:, m:]
    flat = vectors[:, ~curved]
    return covariance, flat / np.linalg.norm(flat, axis=0)


def _without_rows(model: Model, p: int) -> Fit:
    """Return the fit to no rows at all: one point, and nothing known."""
    params, zero = np.r_[np.zeros(p), np.ones(model.response.size)], np.zeros(1)
    size = len(model.vector(params))
    return Fit(
        mixture=Mixture(params, model.domain.nearest(zero), np.ones(1)),
        at_infinity=zero > 0,
        moves=zero,
        blurs=zero,
        maxima=[],
        center=np.zeros(p),
        covariance=np.zeros((len(params) + 1,) * 2),
        flat=np.eye(size)[:, size - model.response.size :],
        jacobian=model.jacobian(np.ones(size)),
        n_iter=1,
        converged=True,
        separation=None,
    )


def _separated(
    model: Model,
    sample: Sample,
    separation: Separation,
    settings: Settings,
    n_starts: int,
    n_jobs: int | None,
) -> Fit:
    """Fit the rows that are not separated, then go out until the others are certain."""
    family, p = model.response.family, sample.features.shape[1]
    if separation.rows.all():
        fit = _without_rows(model, p)
    else:
        rest = sample.select(~separation.rows)
        inner = Model.build(rest, family, model.domain)
        fit = fit_sample(inner, rest, settings, n_starts, None, n_jobs)
    mixture, rows = fit.mixture, sample.select(separation.rows)
    direction = model.scaling.to_user @ separation.direction
    shift = direction[: len(direction) - p].sum()
    slopes = direction[len(direction) - p :]
    sides = certain_sides(family, rows.y, rows.totals)
    eta = rows.offset + rows.features @ mixture.params[:p]
    margins = np.min(sides[:, None] * (eta[:, None] + mixture.support[[0, -1]]), axis=1)
    length = np.max(
        (_REPORTED_MARGIN - margins) / (sides * (shift + rows.features @ slopes))
    )
    params = mixture.params + np.r_[length * slopes, np.zeros(model.response.size)]
    moved = Mixture(params, mixture.support + length * shift, mixture.weights)
    return replace(fit, mixture=moved, maxima=[], separation=separation)
