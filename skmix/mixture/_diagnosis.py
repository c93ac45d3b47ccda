"""Reading a fitted mixture for reasons to doubt it."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix._estimator.doubts import RIVAL, Doubts, moved_by
from skmix._typing import Floats
from skmix.exceptions import (
    CollinearityWarning,
    MultipleMaximaWarning,
    SeparationWarning,
)
from skmix.mixture._algorithms import Settings, best_mixing
from skmix.mixture._fit import Fit
from skmix.mixture._model import Model
from skmix.mixture._scan import between_groups
from skmix.mixture._search import SAME_HEIGHT
from skmix.mixture._starts import first_state
from skmix.mixture._state import State

# A profile that never falls further than this leaves a 99% interval unbounded.
_SHALLOW = 3.32
# Keeping classes of groups apart costs their entropy. Above this, that rules out a
# shallow profile unless nearly every group has a point of its own.
_HIGH_ENTROPY = 15.0
# A flat direction that reaches this far, in the solver's units, runs off to infinity.
_RUNAWAY = 5.0


def diagnose(doubts: Doubts, model: Model, fit: Fit, settings: Settings) -> bool:
    """Record what the search itself shows; tell if its end is no maximum."""
    p, b = len(model.scaling.center), model.vector(fit.mixture.params)
    doubts.add_aliased(model.slopes.aliased)
    if fit.separation is not None:
        skip, cure = int(model.scaling.intercept), "Drop or merge those columns."
        doubts.add_separation(model.scaling.to_user[skip:], fit.separation, cure)
    if doubts.add_dispersion(model.response, b[len(b) - model.response.size :]):
        return True
    if not fit.converged:
        slow = settings.algorithm == "cnm-ap"
        message = (
            f"The search stopped after {fit.n_iter} iterations without meeting the "
            "conditions for a maximum. Increase max_iter"
            + ", or use 'cnm-ms': CNM-AP is slow when slopes and intercepts are "
            "correlated" * slow + "."
        )
        doubts.warnings.append((message, ConvergenceWarning))
    flat = moved_by(fit.jacobian, fit.flat, 1e-3) & ~doubts.no_error
    doubts.no_error |= flat
    runaway = fit.separation is None and np.linalg.norm(b @ fit.flat) > _RUNAWAY
    if flat[:p].any() and runaway:
        rising = (fit.mixture.params > 0)[flat].astype(int)
        doubts.unbounded[np.flatnonzero(flat), rising] = True
        message = (
            f"Separation within groups: there is no finite estimate for "
            f"{doubts.listing(flat)}. The values shown are where the likelihood "
            "stopped changing."
        )
        doubts.warnings.append((message, SeparationWarning))
    elif flat.any() and fit.converged:
        _add_undetermined(doubts, flat, "other values fit equally well")
    if len(fit.maxima) > 1 and (drop := fit.maxima[0][0] - fit.maxima[1][0]) < RIVAL:
        height = f"{drop:.3g} lower" if drop > SAME_HEIGHT else "equally high"
        rival = zip(doubts.names, fit.maxima[1][1], strict=True)
        message = (
            f"The starts ended at {len(fit.maxima)} different maxima. The fit is the "
            f"highest; the next is {height}, at "
            f"{', '.join(f'{name} = {value:.4g}' for name, value in rival)}. Prefer "
            "conf_int() to the standard errors, and see profile_log_likelihood()."
        )
        doubts.warnings.append((message, MultipleMaximaWarning))
    return False


def _add_undetermined(doubts: Doubts, chosen: np.ndarray, reason: str) -> None:
    doubts.no_error |= chosen
    message = (
        f"The data cannot tell {doubts.listing(chosen)} from the mixing distribution: "
        f"{reason}, so there is no standard error."
    )
    doubts.warnings.append((message, CollinearityWarning))


@np.errstate(all="ignore")
def add_plateaus(
    doubts: Doubts, state: State, features: Floats, settings: Settings
) -> Floats:
    """Return how far below the fit each slope's profile is at infinity, at most.

    Far out, a feature that is constant within groups only sorts them into classes,
    and G gives each class points of its own. If that costs little, the curvature at
    the fit is no guide at all. ``features`` has the design's order of rows.
    """
    design, drops = state.design, np.full(len(doubts.names), np.inf)
    if not design.domain.free or settings.only_finite:
        return drops
    levels = features[design.starts]
    between = between_groups(design, features)
    for position in np.flatnonzero(
        between & ~np.all(doubts.unbounded[: len(between)], axis=1)
    ):
        classes = np.unique(levels[:, position], return_inverse=True)[1]
        totals = np.bincount(classes, design.counts)
        entropy = totals @ np.log(design.total / totals)
        if entropy < _HIGH_ENTROPY or 3 * len(state.support) > len(classes):
            drops[position] = state.value + entropy - _apart(state, classes, settings)
    if (drops < _SHALLOW).any():
        reason = "very large values of either sign fit almost as well"
        _add_undetermined(doubts, drops < _SHALLOW, reason)
    return drops


def _apart(state: State, classes: np.ndarray, settings: Settings) -> float:
    """Return the log-likelihood when each class of groups has a G of its own."""
    free = Settings(settings.algorithm, 1e-3, settings.max_iter)
    parts = [
        best_mixing(first_state(state.design.select(classes == label), state.b), free)
        for label in range(classes.max() + 1)
    ]
    allowed = sum(len(part.support) for part in parts) <= (settings.limit or np.inf)
    return sum(part.value for part in parts) if allowed else -np.inf
