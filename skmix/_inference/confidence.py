"""Confidence intervals for a fitted model, by any method."""

from dataclasses import replace
from typing import Any

import numpy as np

from skmix._inference.bootstrap import bootstrap
from skmix._inference.intervals import ConfidenceIntervals, combine
from skmix._inference.profile import profile_intervals
from skmix._inference.request import Request
from skmix._inference.small_sample import find_small_sample, single_df
from skmix._inference.tables import chosen_coefficients
from skmix._inference.wald import NormalApproximation
from skmix._model.fitted import FittedModel
from skmix._utils.arguments import check_integer, check_option
from skmix._utils.messages import listing

# A function's limit as a variance grows is judged at these multiples of the dispersion.
_FAR = np.array([1e20, 1e40, 1e60])
# Below this many degrees of freedom, a 95% normal interval is at least 4% too short.
_FEW_DF = 30


def confidence_intervals(
    fitted: FittedModel,
    request: Request,
    method: str,
    n_resamples: int,
    random_state: Any,
    verbose: int,
) -> ConfidenceIntervals:
    """Compute the requested intervals by the chosen method."""
    check_option(method, "method", ["rvm", "profile", "wald", "bootstrap"])
    wald = NormalApproximation.of(fitted)
    if method == "wald":
        return _annotate(wald.answer(request), fitted, request)
    if method == "bootstrap":
        check_integer(n_resamples, "n_resamples", 2)
        found = bootstrap(
            fitted.resampler(), wald, request, n_resamples, random_state, verbose
        )
    else:
        found = _profile(fitted, wald, request, verbose)
    return _annotate(_follow_free_variances(found, fitted, request), fitted, request)


def _annotate(
    intervals: ConfidenceIntervals, fitted: FittedModel, request: Request
) -> ConfidenceIntervals:
    """Note the event, or which intervals a t distribution would make notably longer."""
    if event := fitted.columns.event:
        return replace(intervals, note=f"The model is of P({event}).")
    p = fitted.parameters.blocks["fixed"]
    chosen = [k for k in request.positions if k < p and request.function is None]
    small_sample = find_small_sample(fitted)[0] if chosen else None
    df = single_df(small_sample, np.eye(p)[chosen])
    few = [
        fitted.parameters.names[k]
        for k, n in zip(chosen, df, strict=True)
        if n < _FEW_DF
    ]
    if not few:
        return intervals
    note = (
        f"With as few as {np.nanmin(df):.1f} degrees of freedom, the interval is too "
        f"short for {listing(few)}. coef_table() allows for that."
    )
    return replace(intervals, note=note)


def _profile(
    fitted: FittedModel, wald: NormalApproximation, request: Request, verbose: int
) -> ConfidenceIntervals:
    fixed = request.positions
    if fitted.profiles_apart:
        fixed = wald.involving(request, len(chosen_coefficients(fitted, None)[0]))
    others = [k for k in request.positions if k not in fixed]
    parts: list[ConfidenceIntervals] = []
    for positions, coefficients in ((others, False), (fixed, True)):
        if positions or (coefficients and not parts):
            part = replace(request, positions=positions)
            profile = fitted.profile(request.depth, coefficients=coefficients)
            # Where there is no maximum to profile from, Wald's statuses say so.
            parts.append(
                profile_intervals(profile, part, verbose)
                if profile
                else wald.answer(part)
            )
    found = combine(parts, [(others + fixed).index(k) for k in request.positions])
    estimate = (
        request.quantities(wald.values) if fitted.profiles_apart else found.estimate
    )
    return replace(found, estimate=estimate, method="rvm")


@np.errstate(all="ignore")
def _follow_free_variances(
    intervals: ConfidenceIntervals, fitted: FittedModel, request: Request
) -> ConfidenceIntervals:
    """Widen the intervals for each variance that is reported as 0 but is unbounded.

    An end moves out to its quantity's limit as that variance goes to infinity.
    """
    parameters, unbounded = fitted.parameters, fitted.diagnostics.unbounded[:, 1]
    for position in np.flatnonzero(
        parameters.positive & unbounded & (parameters.values == 0)
    ):
        far = np.tile(parameters.values, (len(_FAR), 1))
        far[:, position] = _FAR * (fitted.dispersion or 1)
        values = np.array([request.quantities(point) for point in far])
        first, second = np.diff(values, axis=0)
        # An unbounded function, even a logarithm, changes about as much over the second
        # step as over the first. A function with a limit changes far less.
        endless = (np.abs(second) > np.abs(first) / 2) | np.isinf(first)
        limits = np.where(endless, np.copysign(np.inf, first), values[-1])
        for side, ends in enumerate((intervals.lower, intervals.upper)):
            beyond = np.where(
                endless, (first > 0) == side, (2 * side - 1) * (limits - ends) > 0
            )
            beyond &= limits != request.quantities(parameters.values)
            ends[beyond] = limits[beyond]
            intervals.status[beyond, side] = np.where(endless, "unbounded", "bound")[
                beyond
            ]
    return intervals
