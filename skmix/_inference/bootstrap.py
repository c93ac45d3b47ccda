"""Percentile intervals from a parametric bootstrap."""

import operator
from typing import Any

import numpy as np

from skmix._inference.intervals import ConfidenceIntervals, warn_of_failures
from skmix._inference.request import Request
from skmix._inference.wald import NormalApproximation
from skmix._model.fitted import Resampler
from skmix._utils.arguments import read_generator
from skmix._utils.messages import warn
from skmix._utils.progress import progress
from skmix._utils.typing import Floats
from skmix._utils.workers import Workers
from skmix.exceptions import IntervalWarning

_PROGRESS_REPORTS = 10


def bootstrap(
    resampler: Resampler,
    fit: NormalApproximation,
    request: Request,
    n_resamples: int,
    random_state: Any,
    verbose: int,
) -> ConfidenceIntervals:
    """Refit to simulated responses, each from a seed of its own."""
    entropy = read_generator(random_state).integers(2**32, size=4)
    seeds = np.random.SeedSequence(entropy.tolist()).spawn(n_resamples)
    size = -(-n_resamples // _PROGRESS_REPORTS) if verbose else n_resamples
    refits: list[Floats | None] = []
    with (
        Workers(resampler, request.n_jobs) as workers,
        progress("resample", n_resamples, verbose) as report,
    ):
        while len(refits) < n_resamples:
            batch = seeds[len(refits) : len(refits) + size]
            refits += workers.map(operator.call, batch)
            report(len(refits), f"failed {sum(refit is None for refit in refits)}")
    kept = [refit for refit in refits if refit is not None]
    n_failed = n_resamples - len(kept)
    if n_failed:
        warn(
            f"{n_failed} of {n_resamples} bootstrap refits failed and are left out. "
            "They are seldom typical, so the intervals may be too narrow.",
            IntervalWarning,
        )
    if len(kept) <= n_resamples / 2:
        kept = [np.full(len(fit.values), np.nan)]
    intervals = _percentiles(np.array(kept), fit, request, n_failed)
    warn_of_failures(intervals, "Most refits failed, or gave no value for it.")
    return intervals


@np.errstate(invalid="ignore")
def _percentiles(
    refits: Floats, fit: NormalApproximation, request: Request, n_failed: int
) -> ConfidenceIntervals:
    draws = np.transpose([request.quantities(refit) for refit in refits])
    positive = np.zeros(len(draws), dtype=bool)
    unbounded = np.zeros((len(draws), 2), dtype=bool)
    if request.function is None:
        positive = fit.positive[request.positions]
        unbounded = fit.unbounded[request.positions]
    # Each end is one of the refits, so that infinite ones need no arithmetic.
    rank = max(int((len(refits) + 1) * request.alpha / 2), 1)
    picks = np.argsort(draws, axis=1)[:, [rank - 1, len(refits) - rank]]
    ends = np.take_along_axis(draws, picks, axis=1)
    ends[np.isnan(draws).any(axis=1)] = np.nan
    ends = np.where(unbounded, [-np.inf, np.inf], ends)
    status = np.select(
        [np.isnan(ends), np.isinf(ends), positive[:, None] & (ends == 0)],
        ["failed", "unbounded", "bound"],
        "found",
    )
    return ConfidenceIntervals(
        names=request.labels(fit.names),
        estimate=request.quantities(fit.values),
        lower=ends[:, 0],
        upper=ends[:, 1],
        status=status,
        points=np.where(np.isnan(ends)[..., None], np.nan, refits[picks]),
        alpha=request.alpha,
        method="bootstrap",
        n_failed=n_failed,
    )
