"""The starting regression and the test for separation, from a sample on one worker.

A direction that separates all the rows also separates any sample, or leaves its
predictors unchanged. So it lies among the sample's *free* directions: those that its
unseparated rows do not determine. If there are none, the full data are not separated.
Otherwise the sample is extended by rows that a free direction moves and that the
sample's separating direction does not predict. This repeats until no such row is left.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.normal_effects.starting_values import StartingValues
from skmix._utils.linalg import triangular_factor
from skmix._utils.typing import Floats, Ints

# A sample has about this many rows, or this many for each coefficient.
_SAMPLE_ROWS, _ROWS_PER_COEFFICIENT = 200_000, 50
# A shard gives at least this many of its groups to the sample, and at most this many
# rows to each later round.
_FEWEST_GROUPS, _ADDED_ROWS = 50, 500
# The limit on how often the sample is extended.
_MAX_ROUNDS = 50
# A direction is free if it moves the sample's rows by less than the first figure, and
# it moves another row if by more than the second. Both are in the predictor's units.
_FREE, _MOVED = 1e-7, 1e-5


def start_from_sample(arrays: ScaledRows) -> StartingValues:
    """Return starting values for rows on a cluster, and any separation of all rows."""
    shards, p = arrays.shards, len(arrays.penalty)
    n_rows = sum(shards.gather(lambda shard: len(shard.y)))
    stride = -(-n_rows // max(_SAMPLE_ROWS, _ROWS_PER_COEFFICIENT * p))
    sample = shards.keep(partial(_thin, stride)).combine(_stack)
    for _ in range(_MAX_ROUNDS):
        [(initial, free)] = sample.gather(_fit)
        if stride == 1 or arrays.penalty.any() or not free.size:
            break
        added = shards.keep(partial(_doubtful_rows, initial, free))
        if not any(added.gather(lambda rows: len(rows.y))):
            break
        sample = sample.keep(lambda *parts: _stack([*parts]), added.combine(_stack))
    else:  # undecided: assume no separation; the search warns if it cannot converge
        return replace(initial, separation=None)
    if (separation := initial.separation) is None:
        return initial
    found = sum(shards.gather(lambda shard: int(shard.separated(separation).sum())))
    return replace(initial, separation=replace(separation, counts=(found, n_rows)))


def _thin(stride: int, shard: ScaledRows) -> ScaledRows:
    """Keep whole groups if there are enough, each weighted for those left out."""
    groups = min(stride, max(len(shard.group_weights) // _FEWEST_GROUPS, 1))
    rows = np.flatnonzero(shard.codes % groups == 0)
    rows = rows[:: -(-len(rows) * stride // (2 * len(shard.y)))]
    return _select(shard, rows, len(shard.y) / len(rows))


def _select(shard: ScaledRows, rows: Ints, weight: float) -> ScaledRows:
    groups, codes = np.unique(shard.codes[rows], return_inverse=True)
    return replace(
        shard,
        features=shard.fixed(rows),
        scaling=None,
        codes=codes,
        group_weights=weight * shard.group_weights[groups],
        **{name: getattr(shard, name)[rows] for name in _row_fields(shard)},
    )


def _stack(parts: list[ScaledRows]) -> ScaledRows:
    starts = np.cumsum([0, *(len(part.group_weights) for part in parts)])
    codes = [part.codes + start for part, start in zip(parts, starts, strict=False)]
    names = ["features", "group_weights", *_row_fields(parts[0])]
    joined: dict[str, Any] = {
        n: np.concatenate([getattr(part, n) for part in parts]) for n in names
    }
    return replace(parts[0], codes=np.concatenate(codes), **joined)


def _row_fields(arrays: ScaledRows) -> list[str]:
    names = ["random", "offset", "y", "row_weights"]
    return names + ["trials"] * (arrays.trials is not None)


def _fit(sample: ScaledRows) -> tuple[StartingValues, Floats]:
    """Return the sample's guess, without its rows, and the directions left free."""
    initial = StartingValues.from_regression(sample)
    if (separation := initial.separation) is not None:
        separation = replace(separation, rows=separation.rows[:0])
        return replace(initial, separation=separation), separation.undetermined
    shares = sample.weights / sample.weights.sum()
    _, values, basis = np.linalg.svd(triangular_factor(sample.fixed(), shares))
    return initial, basis[np.count_nonzero(values > _FREE * sample.response.unit) :].T


def _doubtful_rows(
    initial: StartingValues, free: Floats, shard: ScaledRows
) -> ScaledRows:
    """Return the rows most likely to contradict the sample's test for separation."""
    fixed = shard.fixed()
    moves = np.abs(fixed @ free).max(axis=1)
    doubtful, gains = moves > _MOVED * shard.response.unit, -moves
    if initial.separation is not None:
        doubtful &= ~shard.separated(initial.separation)
        gains = shard.separation_signs * (fixed @ initial.separation.direction)
    rows = np.flatnonzero(doubtful)
    if len(rows) > _ADDED_ROWS:  # the worst, and as many from all over
        worst = rows[np.argpartition(gains[rows], _ADDED_ROWS // 2)[: _ADDED_ROWS // 2]]
        rows = np.union1d(worst, rows[:: -(-2 * len(rows) // _ADDED_ROWS)])
    return _select(shard, rows, 1.0)
