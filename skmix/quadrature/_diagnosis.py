"""Reading a fit for reasons to doubt it."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix._estimator.doubts import Doubts, moved_by
from skmix._estimator.response import certain_sides
from skmix._messages import listing
from skmix._typing import Floats, Mask
from skmix.exceptions import CollinearityWarning, QuadratureWarning, SeparationWarning
from skmix.quadrature._covariance import unidentified_directions
from skmix.quadrature._design import Design
from skmix.quadrature._fit import Fit
from skmix.quadrature._model import Model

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
    _add_flat_directions(doubts, model, design, fit)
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
    elif np.linalg.norm(fit.factor) > _CERTAIN_SD:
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


def _add_flat_directions(
    doubts: Doubts, model: Model, design: Design, fit: Fit
) -> None:
    flat = moved_by(model.jacobian(fit.x), fit.flat, 1e-4) & ~doubts.no_error
    doubts.no_error |= flat
    # At a maximum flatness is news; short of one, the convergence warning says enough.
    flat &= fit.converged
    # Quadrature error can hide a structural flatness from the Hessian.
    changes = unidentified_directions(model.structure, design.random, design.codes)
    if len(changes):
        every = model.entry_changes(model.structure.jacobian(np.eye(len(fit.factor))))
        response = np.linalg.norm(model.entry_changes(changes), axis=1)
        flat[model.entry_positions] |= response > 1e-6 * np.linalg.norm(every, axis=1)
        doubts.no_error |= flat
    if flat.any():
        message = (
            f"The data do not determine {doubts.listing(flat)}: other values fit "
            "equally well, so they have no standard errors."
        )
        if model.slopes:
            message += (
                " A random slope on a feature that does not vary within groups is the "
                "usual cause."
            )
        doubts.warnings.append((message, CollinearityWarning))
