"""A few made-up rows with the same weighted means and covariances as a cluster's rows.

They are all that centring, whitening, the rank of the design and R² need, so those are
found on the client, by the same code as for rows in memory.
"""

from dataclasses import replace

import numpy as np

from skmix._model.cluster.futures import OnCluster
from skmix._model.design import Design
from skmix._model.labels import unite
from skmix._model.roles import ColumnRoles
from skmix._utils.linalg import centered_root
from skmix._utils.typing import Floats

# Each row holds its weight, then y, the trials, the offset and the features.
_Table = Floats


def stand_in(shards: OnCluster[Design]) -> Design:
    """Return a small design with the shards' moments and all their group labels."""
    table = (
        shards.keep(_condense_design).combine(_condense_tables).gather(np.asarray)[0]
    )
    outlines = shards.gather(_outline)
    labels, ranks = unite([outline.term.labels for outline in outlines])
    design, columns = outlines[0], outlines[0].columns
    assert isinstance(columns, ColumnRoles)
    weights, y, trials, offset = table.T[:4]
    features = table[:, 4:]
    slopes = features[:, [columns.features.index(k) for k in columns.slopes]]
    codes = np.zeros(len(y), dtype=np.intp)
    return replace(
        design,
        y=y,
        features=features,
        terms=(replace(design.term, labels=labels, codes=codes, slopes=slopes),),
        offset=offset,
        weights=weights,
        trials=None if design.trials is None else trials,
        remote=shards,
        group_order=np.argsort(ranks),
    )


def _outline(design: Design) -> Design:
    """Return a design without its rows, but with its labels."""
    empty = design.select(np.zeros(0, dtype=np.intp))
    return replace(empty, terms=(replace(empty.term, labels=design.term.labels),))


def _condense_design(design: Design) -> _Table:
    trials = np.broadcast_to(design.totals, len(design.y))
    columns = np.column_stack([design.y, trials, design.offset, design.features])
    return _condense(design.weights, columns)


def _condense_tables(tables: list[_Table]) -> _Table:
    table = np.concatenate(tables)
    return _condense(table[:, 0], table[:, 1:])


@np.errstate(all="ignore")  # an overflow is reported where the columns are scaled
def _condense(weights: Floats, columns: Floats) -> _Table:
    means, root = centered_root(columns, weights / weights.sum())
    # A power of 2 shares out the total weight without rounding.
    size = 1 << (len(root) - 1).bit_length()
    moves = np.sqrt(size) * np.pad(root, [(0, size - len(root)), (0, 0)])
    rows = means + np.vstack([moves, -moves])
    return np.column_stack([np.full(len(rows), weights.sum() / len(rows)), rows])
