"""From a design to a fitted mixture: the starts, the best of them, and its errors."""

from dataclasses import dataclass, replace

import numpy as np

from skmix._engines.mixture.algorithms import MixtureSettings, SearchEnd, best_mixing
from skmix._engines.mixture.arrays import MixtureArrays
from skmix._engines.mixture.multistart import SAME_HEIGHT, MultiStart
from skmix._engines.mixture.newton import expand
from skmix._engines.mixture.parametrisation import Mixture, MixtureParametrisation
from skmix._engines.mixture.starts import first_state
from skmix._engines.mixture.state import State
from skmix._engines.mixture.support_variance import support_variances
from skmix._engines.regression import Separation
from skmix._model.design import Design
from skmix._utils.linalg import inverse_root
from skmix._utils.typing import Floats

# Two searches have found the same maximum if they end closer than this, in standard
# errors with G held fixed.
_SAME_PLACE = 0.03
# Where to look for a valley between two maxima, as shares of the way. The midpoint is
# avoided, since a third maximum may lie there.
_PROBES = (0.38, 0.85)
# An infinite point is reported this far beyond every group's mode, where the
# probability of a separated group is 1 to rounding error.
_FAR = 35.0
# Under separation, the reported coefficients give each separated row a predictor at
# least this far out.
_REPORTED_MARGIN = 25.0
# Information below this share of what it would be with G known, or below this much
# in the solver's units, counts as none.
_FLAT = 1e-7
_NO_INFORMATION = 1e-5


@dataclass(frozen=True)
class MixtureOptimum:
    """The best maximum found. Infinite points are stored as large finite ones."""

    mixture: Mixture
    at_infinity: np.ndarray
    moves: Floats  # from each infinite point to a finite stand-in; else 0
    support_variances: Floats  # see `support_variance`
    maxima: list[tuple[float, Floats]]  # the value and params of each, best first
    center: Floats  # of the features, where the points' covariance is taken
    covariance: Floats  # of the points, then params
    flat: Floats  # directions of the solver's vector without information, as columns
    jacobian: Floats  # of params in the solver's vector
    n_iter: int
    converged: bool
    separation: Separation | None


@np.errstate(all="ignore")
def find_optimum(
    model: MixtureParametrisation,
    design: Design,
    settings: MixtureSettings,
    n_starts: int,
    warm: Mixture | None,
) -> MixtureOptimum:
    """Search from ``n_starts`` cold starts, and from a warm one if given."""
    coefficients, separation = model.regression(design).start()
    if separation is not None:
        return _separated(model, design, separation, settings, n_starts or 1)
    arrays = model.arrays(design)
    search = MultiStart(design, coefficients, settings, n_starts)
    if model.response.distribution.limit is not None:
        outcomes = search.with_poisson(model, arrays, warm)
    else:
        outcomes = search.run(model, arrays, warm)
    return _summarise(model, arrays, outcomes, settings)


def _summarise(
    model: MixtureParametrisation,
    arrays: MixtureArrays,
    outcomes: list[SearchEnd],
    settings: MixtureSettings,
) -> MixtureOptimum:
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
        known = (_same(model, arrays, seen, outcome, settings) for seen in maxima)
        if outcome.converged and not any(known):
            maxima.append(outcome)
    state = model.state(arrays, model.to_user(best.b, best.support, best.weights))
    covariance, flat = _covariance(model, state)
    centres = np.r_[state.components.modes[0], best.support[np.isfinite(best.support)]]
    support = np.clip(
        best.support, np.floor(centres.min() - _FAR), np.ceil(centres.max() + _FAR)
    )
    places, variances = support_variances(state)
    return MixtureOptimum(
        mixture=model.to_user(best.b, support, best.weights),
        at_infinity=np.isinf(best.support),
        moves=places - support,
        support_variances=variances,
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
    model: MixtureParametrisation,
    arrays: MixtureArrays,
    first: SearchEnd,
    second: SearchEnd,
    settings: MixtureSettings,
) -> bool:
    """Tell whether two searches ended at one place, or on one level ridge."""
    error = max(SAME_HEIGHT, settings.tol)
    if abs(first.value - second.value) > error:
        return False
    # The sign of a dispersion parameter that is squared means nothing.
    start, end = (model.vector(model.parameters(found.b)) for found in (first, second))
    move = end - start
    if np.allclose(start, end, rtol=0, atol=1e-9):
        return True
    state = replace(first, b=start).state(arrays)
    if abs(move @ expand(state).slope_information @ move) < _SAME_PLACE**2:
        return True
    # A curved ridge leaves the straight line, but sets off in a flat direction.
    if np.linalg.norm(move @ _covariance(model, state)[1]) > np.linalg.norm(move) / 2:
        return True
    probes = (first_state(arrays, start + share * move) for share in _PROBES)
    floor = min(first.value, second.value) - error
    return all(best_mixing(probe, settings).value > floor for probe in probes)


def _covariance(model: MixtureParametrisation, state: State) -> tuple[Floats, Floats]:
    """Invert the information, leaving out its flat directions in the slopes."""
    expansion, m = expand(state), len(state.support)
    information, response, conditional = expansion.profile()
    sizes = np.maximum(
        np.abs(np.diag(expansion.slope_information)), _NO_INFORMATION / _FLAT
    )
    root, flat = inverse_root(information, _FLAT, np.sqrt(sizes))
    root = np.vstack([response[m:], model.jacobian(state.b)]) @ root
    covariance = root @ root.T
    covariance[:m, :m] += conditional[m:, m:]
    return covariance, flat / np.linalg.norm(flat, axis=0)


def _without_rows(model: MixtureParametrisation, p: int) -> MixtureOptimum:
    """Return the fit to no rows at all: one point, and nothing known."""
    params, zero = np.r_[np.zeros(p), np.ones(model.response.size)], np.zeros(1)
    size = len(model.vector(params))
    return MixtureOptimum(
        mixture=Mixture(params, model.domain.nearest(zero), np.ones(1)),
        at_infinity=zero > 0,
        moves=zero,
        support_variances=zero,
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
    model: MixtureParametrisation,
    design: Design,
    separation: Separation,
    settings: MixtureSettings,
    n_starts: int,
) -> MixtureOptimum:
    """Fit the rows that are not separated, then move along the separating direction."""
    distribution, p = model.response.distribution, design.features.shape[1]
    if separation.rows.all():
        fit = _without_rows(model, p)
    else:
        rest = design.select(~separation.rows)
        inner = MixtureParametrisation.build(rest, model.domain)
        fit = find_optimum(inner, rest, settings, n_starts, None)
    mixture, rows = fit.mixture, design.select(separation.rows)
    direction = model.scaling.to_user @ separation.direction
    shift = direction[: len(direction) - p].sum()
    slopes = direction[len(direction) - p :]
    separation_signs = distribution.separation_signs(rows.y, rows.totals)
    eta = rows.offset + rows.features @ mixture.params[:p]
    margins = np.min(
        separation_signs[:, None] * (eta[:, None] + mixture.support[[0, -1]]), axis=1
    )
    length = np.max(
        (_REPORTED_MARGIN - margins)
        / (separation_signs * (shift + rows.features @ slopes))
    )
    params = mixture.params + np.r_[length * slopes, np.zeros(model.response.size)]
    moved = Mixture(params, mixture.support + length * shift, mixture.weights)
    return replace(fit, mixture=moved, maxima=[], separation=separation)
