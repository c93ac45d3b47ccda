"""Diagnostics of a fit with normal random effects."""

from dataclasses import replace

import numpy as np

from skmix._engines.diagnosis import RUNNING_OFF, Diagnosis, moved_by
from skmix._engines.normal_effects.optimum import Optimum
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.response import shows_effects
from skmix._engines.separation import of_levels
from skmix._model.design import Design
from skmix._utils.linalg import block_diagonal
from skmix._utils.messages import listing
from skmix._utils.typing import Floats
from skmix.families._ordinal import Ordinal

# On the logit scale, an SD this large makes nearly every probability 0 or 1.
CERTAIN_SD = 100.0
# If the likelihood has a flat ridge, two maxima whose log-likelihoods differ by less
# than this are taken to lie on it.
_ON_RIDGE = 0.01
# A gap between thresholds that is running off to infinity gets far beyond this.
_WIDE_GAP = 4.0


def check_optimum(
    diagnosis: Diagnosis, design: Design, model: Parametrisation, found: Optimum
) -> None:
    """Run every check on an optimum, and record the findings in ``diagnosis``."""
    model = replace(model, structure=found.structure)
    diagnosis.add_aliased(design, model.fixed.aliased[bool(model.ordinal) :])
    _check_boundary(diagnosis, design, model, found)
    _check_separation(diagnosis, design, model, found)
    _check_infinite_variance(diagnosis, design, model, found)
    if diagnosis.check_family(model.response, found.family_params):
        return
    flat = _check_identified(diagnosis, design, model, found)
    # Along a ridge of equally good fits, each search ends somewhere else.
    others = [(gap, x) for gap, x in found.other_maxima if gap > _ON_RIDGE or not flat]
    if others and not diagnosis.no_maximum:
        place = [*zip(diagnosis.names, model.parameters(others[0][1]), strict=True)]
        advice = "Prefer conf_int() to the standard errors."
        if any(len(term.blocks) > 1 and term.intercept for term in design.terms):
            advice += (
                " Centre the random slopes: with a diagonal covariance ('diag'), the "
                "model depends on their origin."
            )
        drops = [drop for drop, _ in others]
        diagnosis.add_maxima(drops, place[model.entry_positions.start :], advice)
    # A missing maximum is already reported, and explains any failure to converge.
    if diagnosis.no_maximum:
        diagnosis.converged &= found.converged
    elif not found.converged:
        nodes = " use more quadrature points," * (not design.distribution.is_normal)
        diagnosis.add_unconverged(
            f"The search stopped after {found.n_iter} iterations without converging, "
            f"about {np.sqrt(found.decrement):.2g} standard errors from a maximum. "
            f"Increase max_iter,{nodes} or simplify the random effects."
        )
    if found.enough_points is False:
        dimension = model.structure.dimension
        diagnosis.add(
            "quadrature",
            f"The estimates had not settled at {found.n_points} quadrature points, "
            f"where n_quadrature_points='auto' stopped for {dimension} random "
            f"effect{'s' * (dimension > 1)}. A variance may be very large or "
            "infinite. Simplify the random effects, or compare fits with more points.",
        )


def has_infinite_variance(design: Design) -> bool:
    """Tell whether a random intercept separates the outcomes: no group holds both."""
    return any(_separates(each) and shows_effects(each) for each in design.each_term())


def _check_separation(
    diagnosis: Diagnosis, design: Design, model: Parametrisation, found: Optimum
) -> None:
    """Record the coefficients and thresholds that have no finite estimate."""
    separation, to_user = found.separation, model.fixed.to_user
    if model.ordinal:
        gaps = model.response.to_user(found.family_params)
        others = np.zeros((model.sizes["random"], 0))
        to_user = model.report(block_diagonal([to_user, others, np.eye(len(gaps))]))
        if gaps.max(initial=0) > _WIDE_GAP and not model.alpha:
            fixed = model.fixed.apply(design.features)
            separation, _ = of_levels(fixed, design.y, design.weights, model.ordinal)
    if separation is not None:
        cure = "Set alpha > 0 for finite estimates, or drop or merge those columns."
        to_user = to_user[:, : len(separation.direction)]
        diagnosis.add_separation(to_user, separation, cure)


def _signs(design: Design) -> Floats:
    return design.distribution.separation_signs(design.y, design.totals)


def _separates(design: Design) -> bool:
    def has_mixed_group(shard: Design) -> bool:
        codes = shard.term.codes
        if isinstance(shard.family, Ordinal):
            return bool(np.any(shard.y != shard.y[np.unique(codes, True)[1]][codes]))
        return bool(
            np.any(np.abs(np.bincount(codes, _signs(shard))) < np.bincount(codes))
        )

    return design.term.intercept and not any(design.shards.gather(has_mixed_group))


def _check_boundary(
    diagnosis: Diagnosis, design: Design, model: Parametrisation, found: Optimum
) -> None:
    """Record the entries of Σ that are on its boundary or were held at 0."""
    (rows, columns), aliased = model.entries, model.aliased_effects
    positions = np.arange(len(diagnosis.names))[model.entry_positions]
    singular = model.block_of[~aliased][np.diag(found.cholesky) == 0]
    held = aliased.copy()
    held[~aliased] = ~found.structure.searched
    diagnosis.no_error[positions] |= (
        aliased[rows] | aliased[columns] | np.isin(model.block_of[rows], singular)
    )
    term_of = np.repeat(
        np.arange(len(design.terms)), [sum(t.blocks) for t in design.terms]
    )
    for k, alone in enumerate(design.each_term()):
        own = term_of == k
        if (
            model.response.has_dispersion
            and held[own].all()
            and not shows_effects(alone)
        ):
            # These variances are confounded with the dispersion. Its estimate includes
            # them, so they are unidentified but not unbounded.
            diagnosis.unidentified[[*positions[own[rows]], -model.response.size]] = True
            held[own] = aliased[own]
    if not model.response.exact:
        free = held[rows] | held[columns]
        diagnosis.unbounded[positions] = np.column_stack(
            [free & (rows != columns), free]
        )
    if aliased.any():
        effects = [name for f in design.columns.factors for name in f.effects]
        diagnosis.add(
            "collinearity",
            "Dropped from the random effects, with a variance of 0: "
            f"{listing(np.array(effects)[aliased])}. Each is a linear combination of "
            "the random effects before it.",
        )


def _check_infinite_variance(
    diagnosis: Diagnosis, design: Design, model: Parametrisation, found: Optimum
) -> None:
    """Record that the random effects separate the outcomes, if they do."""
    if not any(design.shards.gather(lambda shard: _signs(shard).any())):
        return
    cause, position = "", model.entry_positions.start
    if np.linalg.norm(found.cholesky) > CERTAIN_SD:
        cause = RUNNING_OFF
    for alone, factor, span in zip(
        design.each_term(), design.columns.factors, model.spans, strict=True
    ):
        if found.cholesky[span].any() and _separates(alone):
            diagnosis.unbounded[position, 1] = True
            cause = (
                f"no group holds both outcomes, so '{diagnosis.names[position]}' has "
                "no finite estimate"
            )
        position += len(factor.entries[0])
    if cause:
        diagnosis.add_separating_effects(cause)


def _check_identified(
    diagnosis: Diagnosis, design: Design, model: Parametrisation, found: Optimum
) -> bool:
    """Record unidentified parameters, and return whether there are any.

    They are found both from the design and from flat directions of the information.
    """
    flat = moved_by(model.jacobian(found.x), found.flat, 1e-4) & ~diagnosis.no_error
    diagnosis.no_error |= flat
    # Flat directions are reported only at a maximum. Elsewhere the convergence warning
    # covers them.
    flat &= found.converged
    sloped = any(term.slopes.size for term in design.terms)
    cause = (
        " A random slope on a feature that is constant in groups is the usual cause."
    )
    cause *= sloped
    changes, in_residual = found.unidentified
    if len(changes):
        every = model.entry_changes(
            model.structure.jacobian(np.eye(len(found.cholesky)))
        )
        response = np.linalg.norm(model.entry_changes(changes), axis=1)
        moved = response > 1e-4 * np.linalg.norm(every, axis=1)
        diagnosis.unidentified[model.entry_positions] |= moved
        if np.abs(in_residual).max() > 1e-4:
            # For binary rows the latent residual variance is fixed and sets the scale
            # of every parameter, so all of them are unidentified.
            diagnosis.unidentified[-model.response.size or slice(None)] = True
            cause = (
                " No group has more rows than random effects, so these cannot be told "
                "from the rows' own variation. "
                f"Drop a random {'slope' if sloped else 'term'}."
            )
        elif len(design.terms) > 1:
            cause += (
                " This happens if two factors group the rows alike, or if a grouping "
                "factor is also a fixed effect."
            )
        flat |= diagnosis.unidentified
        diagnosis.no_error |= flat
    if flat.any():
        diagnosis.add(
            "collinearity",
            f"The data do not determine {diagnosis.listing(flat)}: other values fit "
            f"equally well, so they have no standard errors.{cause}",
        )
    return bool(flat.any())
