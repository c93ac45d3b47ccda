"""Diagnostics of a fitted mixture: its groups, its slopes and its other maxima."""

from dataclasses import replace

import numpy as np

from skmix._engines.diagnosis import Diagnosis, moved_by
from skmix._engines.mixture.algorithms import MixtureSettings, best_mixing
from skmix._engines.mixture.optimum import MixtureOptimum
from skmix._engines.mixture.parametrisation import MixtureParametrisation
from skmix._engines.mixture.scan import between_groups
from skmix._engines.mixture.starts import first_state
from skmix._engines.mixture.state import State
from skmix._engines.response import shows_effects
from skmix._model.design import Design
from skmix._utils.typing import Floats

# Half the 99% quantile of chi-squared with 1 degree of freedom. A profile that never
# falls further than this leaves a 99% interval unbounded.
_SHALLOW = 3.32
# Giving each class of groups its own support points lowers the log-likelihood by the
# entropy of the classes. A larger entropy than this rules out a shallow profile, unless
# many groups have a point of their own already.
_HIGH_ENTROPY = 15.0
# An estimate this far out along a flat direction, in the solver's units, is taken to be
# diverging.
_RUNAWAY = 5.0


def limit_support(
    diagnosis: Diagnosis,
    design: Design,
    model: MixtureParametrisation,
    settings: MixtureSettings,
) -> MixtureSettings:
    """Decide how many points the rows can support, and check the groups."""
    response, limit = model.response, settings.limit
    # With one row in each group, a support point at each row and a dispersion near 0
    # make the likelihood unbounded.
    free = bool(response.size) and not response.may_vanish
    spikes, discrete = free and not design.replicated, model.domain.points is not None
    identified = (limit is not None or discrete) if spikes else shows_effects(design)
    diagnosis.check_grouping(
        design, identified=identified, intended=settings.row_effects
    )
    n_groups = len(design.term.labels)
    if (
        free
        and limit is None
        and 0 < (repeats := design.row_weights.sum() - n_groups) < min(5, n_groups / 5)
    ):
        diagnosis.add(
            "groups",
            f"Only {repeats:g} rows repeat a group, so the dispersion is barely "
            "told apart from the mixing distribution, and may be far too small. "
            "Set max_components.",
        )
    limit = limit if identified else 1
    return replace(
        settings, limit=limit, only_finite=limit == 1 or (spikes and not discrete)
    )


def check_optimum(
    diagnosis: Diagnosis,
    design: Design,
    model: MixtureParametrisation,
    found: MixtureOptimum,
    settings: MixtureSettings,
) -> None:
    """Record separation, non-convergence, unidentified slopes and other maxima."""
    p, b = len(model.scaling.center), model.vector(found.mixture.params)
    diagnosis.add_aliased(design, model.slopes.aliased)
    if found.separation is not None:
        skip, cure = int(model.scaling.intercept), "Drop or merge those columns."
        diagnosis.add_separation(model.scaling.to_user[skip:], found.separation, cure)
    if diagnosis.check_family(model.response, b[len(b) - model.response.size :]):
        return
    if not found.converged:
        slow = ", or use 'cnm-ms': CNM-AP is slow if slopes and intercepts correlate"
        diagnosis.add_unconverged(
            f"The search stopped after {found.n_iter} iterations without meeting the "
            "conditions for a maximum. Increase "
            f"max_iter{slow * (settings.algorithm == 'cnm-ap')}."
        )
    flat = moved_by(found.jacobian, found.flat, 1e-3) & ~diagnosis.no_error
    diagnosis.no_error |= flat
    runaway = found.separation is None and np.linalg.norm(b @ found.flat) > _RUNAWAY
    if flat[:p].any() and runaway:
        increasing = (found.mixture.params > 0)[flat].astype(int)
        diagnosis.unbounded[np.flatnonzero(flat), increasing] = True
        diagnosis.add_infinite(
            f"Separation within groups: there is no finite estimate for "
            f"{diagnosis.listing(flat)}. The values shown are where the likelihood "
            "stopped changing."
        )
    elif flat.any() and found.converged:
        _add_undetermined(diagnosis, flat, "other values fit equally well")
    if found.separation is not None and model.domain.free and not np.ptp(design.y):
        # The intercept alone fits every row with probability 1, whatever the slopes.
        diagnosis.no_error[:] = diagnosis.unbounded[:p] = True
    if len(found.maxima) > 1:
        drops = [found.maxima[0][0] - value for value, _ in found.maxima[1:]]
        advice = "Prefer conf_int() to standard errors; see profile_log_likelihood()."
        diagnosis.add_maxima(
            drops, zip(diagnosis.names, found.maxima[1][1], strict=True), advice
        )


def _add_undetermined(diagnosis: Diagnosis, chosen: np.ndarray, reason: str) -> None:
    diagnosis.no_error |= chosen
    message = (
        f"The data cannot tell {diagnosis.listing(chosen)} from the mixing "
        f"distribution: {reason}, so there is no standard error."
    )
    diagnosis.add("collinearity", message)


@np.errstate(all="ignore")
def find_plateaus(
    diagnosis: Diagnosis, state: State, features: Floats, settings: MixtureSettings
) -> Floats:
    """Bound how far each slope's profile lies below the fit at an infinite slope.

    Take a feature that is constant within groups. With a huge slope, it only sorts the
    groups into classes by its value, and G gives each class support points of its own.
    If that fits almost as well, the curvature at the fit says nothing of the slope's
    uncertainty. The rows of ``features`` are sorted as in ``state.arrays``.
    """
    arrays, drops = state.arrays, np.full(len(diagnosis.names), np.inf)
    if not arrays.domain.free or settings.only_finite:
        return drops
    levels = features[arrays.starts]
    between = between_groups(arrays, features)
    for position in np.flatnonzero(
        between & ~np.all(diagnosis.unbounded[: len(between)], axis=1)
    ):
        classes = np.unique(levels[:, position], return_inverse=True)[1]
        totals = np.bincount(classes, arrays.counts)
        entropy = totals @ np.log(arrays.total / totals)
        if entropy < _HIGH_ENTROPY or 3 * len(state.support) > len(classes):
            drops[position] = state.value + entropy - _apart(state, classes, settings)
    if (drops < _SHALLOW).any():
        reason = "very large values of either sign fit almost as well"
        _add_undetermined(diagnosis, drops < _SHALLOW, reason)
    return drops


def _apart(state: State, classes: np.ndarray, settings: MixtureSettings) -> float:
    """Return the log-likelihood when each class of groups has a G of its own."""
    free = MixtureSettings(settings.algorithm, 1e-3, settings.max_iter)
    parts = [
        best_mixing(first_state(state.arrays.select(classes == label), state.b), free)
        for label in range(classes.max() + 1)
    ]
    allowed = sum(len(part.support) for part in parts) <= (settings.limit or np.inf)
    return sum(part.value for part in parts) if allowed else -np.inf
