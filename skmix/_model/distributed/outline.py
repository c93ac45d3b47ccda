"""The design that the client holds of a cluster's rows: their moments and labels."""

from dataclasses import replace

import numpy as np

from skmix._model.design import Design
from skmix._model.distributed.futures import OnWorkers
from skmix._model.labels import unite
from skmix._model.moments import Moments


def design_without_rows(shards: OnWorkers[Design]) -> Design:
    """Return a design without rows, with the shards' moments and all their labels."""
    [moments] = shards.keep(_moments).combine(Moments.pooled).gather(lambda all: all)
    first, *_ = outlines = shards.gather(_without_rows)
    labels, ranks = unite([each.term.labels for each in outlines])
    return replace(
        first,
        terms=(replace(first.term, labels=labels),),
        remote=shards,
        moments=moments,
        group_order=np.argsort(ranks),
    )


def _without_rows(design: Design) -> Design:
    empty = design.select(np.zeros(0, dtype=np.intp))
    return replace(empty, terms=(replace(empty.term, labels=design.term.labels),))


def _moments(design: Design) -> Moments:
    trials = np.broadcast_to(design.totals, len(design.y))
    columns = design.y, trials, design.offset, design.features, design.term.slopes
    return Moments.of(np.column_stack(columns), design.weights)
