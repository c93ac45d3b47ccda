"""Finding groups that hold the same rows.

In a designed study with a discrete response, a thousand subjects may show only a
few dozen patterns. Each needs integrating once, weighted by its count.
"""

import numpy as np

from skmix._engines.normal_effects.rows import ScaledRows
from skmix._utils.typing import Floats, Ints

# Merging has a cost of its own, so it must remove at least this share of groups.
_WORTHWHILE = 0.15


def find_representatives(arrays: ScaledRows, starts: Ints, order: Ints) -> Ints:
    """Return, for each group, the first group with exactly its rows.

    ``order`` sorts the rows by group, and ``starts`` is where each group begins.
    """
    everyone = np.arange(len(starts))
    columns = [
        arrays.features,
        arrays.random,
        arrays.offset,
        arrays.y,
        arrays.row_weights,
    ]
    columns += [] if arrays.trials is None else [arrays.trials]
    keys = _row_keys(columns)
    # Sums of integers wrap around exactly, so the order of the rows cannot matter.
    fingerprints = np.add.reduceat(keys[order], starts)
    ranked = np.sort(fingerprints)
    if np.count_nonzero(ranked[1:] == ranked[:-1]) < _WORTHWHILE * len(starts):
        return everyone
    _, first, pattern = np.unique(fingerprints, return_index=True, return_inverse=True)
    representatives = first[pattern]

    sizes = np.diff(starts, append=len(order))
    if np.any(sizes[representatives] != sizes):
        return everyone
    rows = np.lexsort((keys, arrays.codes))
    twins = rows[
        np.arange(len(rows)) + np.repeat(starts[representatives] - starts, sizes)
    ]
    vectors = (vector for c in columns for vector in np.atleast_2d(c.T))
    exact = all(np.array_equal(vector[rows], vector[twins]) for vector in vectors)
    return representatives if exact else everyone


def _row_keys(columns: list[Floats]) -> np.ndarray:
    """Hash each row: project it on a fixed irrational vector, and mix the bits."""
    projection = np.zeros(len(columns[0]))
    for number, column in enumerate(columns, start=1):
        if column.ndim == 1:
            projection += column * np.cos(number)
        else:
            projection += column @ np.cos(number * 7.1 + np.arange(column.shape[1]))
    keys = projection.view(np.uint64)
    for _ in range(2):
        keys ^= keys >> np.uint64(29)
        keys *= np.uint64(0x9E3779B97F4A7C15)
    return keys
