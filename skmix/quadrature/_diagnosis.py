"""Reading a fit for reasons to doubt it."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix._estimator.doubts import RIVAL, Doubts, moved_by
from skmix._estimator.response import certain_sides
from skmix._messages import listing
from skmix._typing import Floats, Mask
from skmix.exceptions import (
    CollinearityWarning,
    MultipleMaximaWarning,
    QuadratureWarning,
    SeparationWarning,
)
from skmix.quadrature._design import Design
from skmix.quadrature._fit import Fit
from skmix.quadrature._model import Model
from skmix.quadrature._search import SETTLED

# On the logit scale, effects this wide leave no probability between 0 and 1.
_CERTAIN_SD = 100.0


def diagnose(
    doubts: Doubts, model: Model, design: Design, fit: Fit, effect_names: list[str]
) -> bool:
    """Record all that limits the trust in a fit; tell if it is no maximum."""
    doubts.add_aliased(model.fixed.aliased)
    _add_aliased_effects(doubts, model, effect_names)
    if fit.separation is not None:
        cure = "Set alpha > 0 for finite estimates, or drop or merge those columns."
        doubts.add_separation(model.fixed.to_user, fit.separation, cure)
    infinite = _add_infinite_variance(doubts, model, design, fit)
    doubts.no_error[model.entry_positions] |= _on_boundary(model, fit.factor)
    if doubts.add_dispersion(model.response, fit.spread):
        return True
    _add_unshown_effects(doubts, model)
    _add_unidentified(doubts, model, fit)
    if not infinite:
        _add_other_maxima(doubts, model, fit)
    if not fit.converged:
        message = (
            f"The search stopped after {fit.n_iter} iterations without converging, "
            f"about {np.sqrt(fit.decrement):.2g} standard errors from a maximum. "
            "Increase max_iter, use more quadrature points, or simplify the random "
            "effects."
        )
        doubts.warnings.append((message, ConvergenceWarning))
    if fit.enough_points is False:
        dimension = model.structure.dimension
        message = (
            f"The estimates had not settled at {fit.n_points} quadrature points, the "
            f"limit of n_quadrature_points='auto' for {dimension} random "
            f"effect{'s' * (dimension > 1)}. A variance may be very large or infinite. "
            "Simplify the random effects, or compare fits with more points."
        )
        doubts.warnings.append((message, QuadratureWarning))
    return infinite


def _add_aliased_effects(doubts: Doubts, model: Model, effect_names: list[str]) -> None:
    aliased = model.random.aliased
    if aliased.any():
        rows, columns = model.entries
        doubts.no_error[model.entry_positions] |= aliased[rows] | aliased[columns]
        names = listing(np.array(effect_names)[aliased])
        message = (
            f"Dropped from the random effects, with a variance of 0: {names}. Each is "
            "a linear combination of the random effects before it."
        )
        doubts.warnings.append((message, CollinearityWarning))


def _add_infinite_variance(
    doubts: Doubts, model: Model, design: Design, fit: Fit
) -> bool:
    """Record that the random effects separate the outcomes, if they do."""
    sides = certain_sides(design.response.family, design.y, design.totals)
    mixed = np.abs(np.bincount(design.codes, sides)) < np.bincount(design.codes)
    if model.random.intercept and fit.factor.any() and not mixed.any():
        doubts.unbounded[len(model.fixed.transform), 1] = True
        cause = (
            "no group holds both outcomes, so 'var(intercept)' has no finite estimate"
        )
    elif sides.any() and np.linalg.norm(fit.factor) > _CERTAIN_SD:
        cause = (
            "they predict the outcomes within groups almost perfectly, so the "
            "estimates are running off to infinity"
        )
    else:
        return False
    doubts.no_error[:] = True
    message = (
        f"Separation by the random effects: {cause}. The values shown depend on the "
        "number of quadrature points. These data need a simpler model, such as a "
        "regression with one row for each group."
    )
    doubts.warnings.append((message, SeparationWarning))
    return True


def _on_boundary(model: Model, factor: Floats) -> Mask:
    """Tell which entries of Σ have no normal approximation."""
    if model.diagonal:
        return np.asarray(np.diag(model.covariance(factor)) == 0)
    return np.full(len(model.entries[0]), not np.diag(factor).all())


def _add_unidentified(doubts: Doubts, model: Model, fit: Fit) -> None:
    """Record the parameters that the design, or the curvature, leaves undetermined."""
    flat = moved_by(model.jacobian(fit.x), fit.flat, 1e-4) & ~doubts.no_error
    doubts.no_error |= flat
    # At a maximum flatness is news; short of one, the convergence warning says enough.
    flat &= fit.converged
    cause = "A random slope on a feature that is constant in groups is the usual cause."
    changes, in_residual = fit.unidentified
    if len(changes):
        every = model.entry_changes(model.structure.jacobian(np.eye(len(fit.factor))))
        response = np.linalg.norm(model.entry_changes(changes), axis=1)
        moved = response > 1e-6 * np.linalg.norm(every, axis=1)
        doubts.unidentified[model.entry_positions] = moved
        if np.abs(in_residual).max() > 1e-6:
            # Binary rows have no residual variance but the unit of all else.
            doubts.unidentified[-1 if model.response.size else slice(None)] = True
            cause = (
                "No group has more rows than random effects, so these cannot be told "
                "from the rows' own variation. Drop a random slope."
            )
        flat |= doubts.unidentified
        doubts.no_error |= flat
    if flat.any():
        message = (
            f"The data do not determine {doubts.listing(flat)}: other values fit "
            "equally well, so they have no standard errors."
        )
        message += f" {cause}" * bool(model.slopes)
        doubts.warnings.append((message, CollinearityWarning))


def _add_unshown_effects(doubts: Doubts, model: Model) -> None:
    """Record the entries of Σ that the fit holds at 0 for want of any evidence."""
    rows, columns = model.entries
    positions = np.arange(len(doubts.names))[model.entry_positions]
    unshown = model.random.aliased[rows] | model.random.aliased[columns]
    if model.kind == "none" and model.response.size:
        # The dispersion holds their variation too, and so limits them.
        doubts.unidentified[[*positions, -1]] = True
    elif model.kind == "none":
        unshown[:] = True
    doubts.held[positions[unshown]] = doubts.unbounded[positions[unshown], 1] = True
    doubts.unbounded[positions[unshown & (rows != columns)], 0] = True


def _add_other_maxima(doubts: Doubts, model: Model, fit: Fit) -> None:
    # Along a ridge of equally good fits, each search ends somewhere else.
    least = SETTLED if doubts.raised(CollinearityWarning) else -np.inf
    rivals = [(drop, x) for drop, x in fit.other_maxima if least < drop < RIVAL]
    if rivals:
        drop, x = rivals[0]
        start = model.entry_positions.start
        pairs = zip(doubts.names[start:], model.parameters(x)[start:], strict=True)
        message = (
            f"The likelihood has {len(fit.other_maxima) + 1} local maxima. The fit is "
            f"the highest; the next is {max(drop, 0):.3g} lower, at "
            f"{', '.join(f'{name} = {value:.4g}' for name, value in pairs)}. Prefer "
            "conf_int() to the standard errors."
        )
        if model.diagonal and model.random.intercept:
            message += (
                " With covariance_type='diag', centre the random slopes: the model "
                "depends on their origin."
            )
        doubts.warnings.append((message, MultipleMaximaWarning))
