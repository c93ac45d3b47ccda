"""Cutting the groups into blocks of similar size that stay in cache."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.quadrature.blocks import Block
from skmix._engines.quadrature.effects import RandomDesign, RandomIntercept
from skmix._engines.quadrature.patterns import find_representatives
from skmix._engines.quadrature.pooling import PoolableBlock
from skmix._engines.quadrature.tuned import make_kernel
from skmix._utils.typing import Floats, Ints

# The least and the greatest target for the rows in a block. The least is enough to hide
# NumPy's cost per call. Threads hand over the GIL at each call, so large data get
# larger blocks, as long as there are still _MANY_BLOCKS of them. The size sets the
# order of summation, and so must not depend on the number of threads.
_BLOCK_ROWS = (12_000, 48_000)
_MANY_BLOCKS = 20
# Rows of padding that cost about as much as the calls for one more block, at d = 1.
_PADDING_ROWS = 2_000


@dataclass(frozen=True)
class Arrangement:
    """Some groups in blocks."""

    blocks: list[Block]
    positions: Ints  # of each group in the blocks' concatenation

    def __sizeof__(self) -> int:
        # A kernel holds about eight values for each row.
        return sum(
            8 * block.offset.size * (len(block.fixed) + 8 + block.random.dimension**2)
            for block in self.blocks
        )


def arrange(
    arrays: ScaledRows, gather: Callable[..., Block] | None = None
) -> Arrangement:
    """Merge identical groups, sort them by size, and pack them into blocks."""
    n_rows = len(arrays.codes)
    sizes = np.bincount(arrays.codes)
    starts = np.cumsum(sizes) - sizes
    order = np.sort(arrays.codes * n_rows + np.arange(n_rows)) % n_rows
    representatives = find_representatives(arrays, starts, order)
    counts = np.bincount(representatives, arrays.group_weights, len(sizes)).astype(
        float
    )

    groups = np.flatnonzero(counts)
    groups = groups[np.argsort(-sizes[groups], kind="stable")]
    blocks = []
    for part in _partition(sizes[groups], arrays.random.shape[1]):
        members = groups[part]
        ranks = np.arange(sizes[members[0]])[:, None]
        present = ranks < sizes[members]
        rows = order[starts[members] + ranks * present]
        block = (gather or _gather)(arrays, rows, present, counts[members])
        blocks.append(PoolableBlock.of(block))
    positions = np.empty(len(sizes), dtype=np.intp)
    positions[groups] = np.arange(len(groups))
    return Arrangement(blocks, positions[representatives])


def _partition(sizes: Ints, dimension: int) -> Iterator[slice]:
    """Cut descending group sizes into blocks with limited rows and limited padding."""
    start, n_rows = 0, np.clip(sizes.sum() // _MANY_BLOCKS, *_BLOCK_ROWS)
    while start < len(sizes):
        candidates = sizes[start : start + max(n_rows // sizes[start], 1)]
        padding = np.cumsum(sizes[start] - candidates)
        stop = start + np.count_nonzero(padding <= _PADDING_ROWS / dimension**2)
        yield slice(start, stop)
        start = int(stop)


def _gather(
    arrays: ScaledRows, rows: Ints, present: np.ndarray, counts: Floats
) -> Block:
    def columns(matrix: Floats) -> Floats:
        return np.ascontiguousarray(matrix.T).reshape(-1, *rows.shape)

    random = columns(arrays.random[rows.ravel()])
    ones = len(random) == 1 and np.all(random == 1)
    weights = _compact(arrays.row_weights[rows] * present)
    trials = 1.0 if arrays.trials is None else arrays.trials[rows]
    return Block(
        fixed=columns(arrays.fixed(rows.ravel())),
        random=RandomIntercept(len(rows)) if ones else RandomDesign(random),
        offset=_compact(arrays.offset[rows]),
        kernel=make_kernel(
            arrays.response, arrays.y[rows], weights, trials, bool(ones)
        ),
        counts=counts,
    )


def _compact(values: Floats) -> Floats:
    """Replace a constant array by a broadcast view of one value, to save memory."""
    first = values.flat[0]
    return np.broadcast_to(first, values.shape) if np.all(values == first) else values
