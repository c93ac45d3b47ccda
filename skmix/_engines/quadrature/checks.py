"""What a fit by quadrature shows about its random effects and its nodes."""

import numpy as np

from skmix._engines.diagnosis import Diagnosis, moved_by
from skmix._engines.quadrature.optimum import QuadratureOptimum
from skmix._engines.quadrature.parametrisation import QuadratureParametrisation
from skmix._engines.quadrature.search import SETTLED
from skmix._model.design import Design
from skmix._utils.messages import listing

# On the logit scale, effects this wide leave no probability between 0 and 1.
_CERTAIN_SD = 100.0


def check_optimum(
    diagnosis: Diagnosis,
    design: Design,
    model: QuadratureParametrisation,
    found: QuadratureOptimum,
) -> None:
    """Record all that limits the trust in a fit."""
    diagnosis.add_aliased(model.fixed.aliased)
    _check_boundary(diagnosis, design, model, found)
    if found.separation is not None:
        cure = "Set alpha > 0 for finite estimates, or drop or merge those columns."
        diagnosis.add_separation(model.fixed.to_user, found.separation, cure)
    _check_infinite_variance(diagnosis, design, model, found)
    if diagnosis.check_dispersion(model.response, found.dispersion_param):
        return
    flat = _check_identified(diagnosis, design, model, found)
    # Along a ridge of equally good fits, each search ends somewhere else.
    others = [(drop, x) for drop, x in found.other_maxima if drop > SETTLED or not flat]
    if others and not diagnosis.no_maximum:
        place = [*zip(diagnosis.names, model.parameters(others[0][1]), strict=True)]
        advice = "Prefer conf_int() to the standard errors."
        if len(model.structure.blocks) > 1 and design.term.intercept:
            advice += " Centre the random slopes: 'diag' depends on their origin."
        drops = [drop for drop, _ in others]
        diagnosis.add_maxima(drops, place[model.entry_positions.start :], advice)
    if not found.converged:
        diagnosis.add_unconverged(
            f"The search stopped after {found.n_iter} iterations without converging, "
            f"about {np.sqrt(found.decrement):.2g} standard errors from a maximum. "
            "Increase max_iter, use more quadrature points, or simplify the random "
            "effects."
        )
    if found.enough_points is False:
        dimension = model.structure.dimension
        diagnosis.add(
            "quadrature",
            f"The estimates had not settled at {found.n_points} quadrature points, the "
            f"limit of n_quadrature_points='auto' for {dimension} random "
            f"effect{'s' * (dimension > 1)}. A variance may be very large or infinite. "
            "Simplify the random effects, or compare fits with more points.",
        )


def _check_boundary(
    diagnosis: Diagnosis,
    design: Design,
    model: QuadratureParametrisation,
    found: QuadratureOptimum,
) -> None:
    """Record the entries of Σ on its boundary, or held at 0 for want of evidence."""
    (rows, columns), aliased = model.entries, model.random.aliased
    positions = np.arange(len(diagnosis.names))[model.entry_positions]
    held, zeros = aliased[rows] | aliased[columns], np.diag(found.factor) == 0
    if design.term.covariance == "diag":
        diagnosis.no_error[positions[~held]] = zeros
    diagnosis.no_error[positions] |= held | (
        design.term.covariance == "full" and zeros.any()
    )
    if not model.structure.blocks and model.response.size:
        # The dispersion holds their variation too, and so limits them.
        diagnosis.unidentified[[*positions, -1]] = True
    elif not model.structure.blocks:
        held[:] = True
    if not model.response.exact:
        diagnosis.unbounded[positions] = np.column_stack(
            [held & (rows != columns), held]
        )
    if aliased.any():
        names = listing(np.array(design.columns.effect_names)[aliased])
        diagnosis.add(
            "collinearity",
            f"Dropped from the random effects, with a variance of 0: {names}. Each is "
            "a linear combination of the random effects before it.",
        )


def _check_infinite_variance(
    diagnosis: Diagnosis,
    design: Design,
    model: QuadratureParametrisation,
    found: QuadratureOptimum,
) -> None:
    """Record that the random effects separate the outcomes, if they do."""
    signs = design.family._separation_signs(design.y, design.totals)
    codes = design.term.codes
    mixed = np.abs(np.bincount(codes, signs)) < np.bincount(codes)
    if design.term.intercept and found.factor.any() and not mixed.any():
        diagnosis.unbounded[model.entry_positions.start, 1] = True
        cause = (
            "no group holds both outcomes, so 'var(intercept)' has no finite estimate"
        )
    elif signs.any() and np.linalg.norm(found.factor) > _CERTAIN_SD:
        cause = (
            "they predict the outcomes within groups almost perfectly, so the "
            "estimates are running off to infinity"
        )
    else:
        return
    diagnosis.no_error[:] = diagnosis.no_maximum = True
    diagnosis.add_infinite(
        f"Separation by the random effects: {cause}. The values shown depend on the "
        "number of quadrature points. These data need a simpler model, such as a "
        "regression with one row for each group."
    )


def _check_identified(
    diagnosis: Diagnosis,
    design: Design,
    model: QuadratureParametrisation,
    found: QuadratureOptimum,
) -> bool:
    """Record what design or curvature leaves undetermined; tell if anything is."""
    flat = moved_by(model.jacobian(found.x), found.flat, 1e-4) & ~diagnosis.no_error
    diagnosis.no_error |= flat
    # At a maximum flatness is news; short of one, the convergence warning says enough.
    flat &= found.converged
    cause = "A random slope on a feature that is constant in groups is the usual cause."
    changes, in_residual = found.unidentified
    if len(changes):
        every = model.entry_changes(model.structure.jacobian(np.eye(len(found.factor))))
        response = np.linalg.norm(model.entry_changes(changes), axis=1)
        moved = response > 1e-6 * np.linalg.norm(every, axis=1)
        diagnosis.unidentified[model.entry_positions] = moved
        if np.abs(in_residual).max() > 1e-6:
            # Binary rows have no residual variance but the unit of all else.
            diagnosis.unidentified[-1 if model.response.size else slice(None)] = True
            cause = (
                "No group has more rows than random effects, so these cannot be told "
                "from the rows' own variation. Drop a random slope."
            )
        flat |= diagnosis.unidentified
        diagnosis.no_error |= flat
    if flat.any():
        diagnosis.add(
            "collinearity",
            f"The data do not determine {diagnosis.listing(flat)}: other values fit "
            "equally well, so they have no standard errors."
            + f" {cause}"
            * bool(design.term.slopes.size),
        )
    return bool(flat.any())
