"""Moving rows between workers until each group lies in one shard."""

from dataclasses import replace
from itertools import cycle
from operator import getitem
from typing import Any

import numpy as np

from skmix._model.design import Design
from skmix._model.distributed.futures import OnWorkers
from skmix._model.labels import hash_labels, unite
from skmix._utils.scratch import reusing_memory

# Each thread gets equally many shards of at most this many rows...
_SHARD_ROWS = 1_000_000
# ...up to this many in all, since a shuffle takes a task for each pair of shards.
MAX_SHARDS = 256


def shuffle(designs: OnWorkers[Design | None], n_rows: int) -> OnWorkers[Design]:
    """Return shards of whole groups, none empty. Rows keep their order in a group."""
    client = designs.client
    threads = [
        worker for worker, count in client.nthreads().items() for _ in range(count)
    ]
    width = max(len(threads), 2)
    n_shards = min(width * -(-n_rows // (width * _SHARD_ROWS)), MAX_SHARDS)
    size = -(-len(designs.futures) // n_shards)
    batches = [
        client.submit(
            _split, designs.futures[start : start + size], n_shards, pure=False
        )
        for start in range(0, len(designs.futures), size)
    ]
    shards = []
    for k, worker in zip(range(n_shards), cycle(threads or [None])):
        pieces = client.map(getitem, batches, [k] * len(batches), pure=False)
        home = {"workers": [worker], "allow_other_workers": True} if worker else {}
        shards.append(client.submit(concatenate, pieces, pure=False, **home))
    del batches, pieces  # Dask lets go of their rows as soon as it can
    filled = OnWorkers(client, shards).gather(lambda design: design is not None)
    return OnWorkers(
        client, [s for s, any_rows in zip(shards, filled, strict=True) if any_rows]
    )


def concatenate(designs: list[Any]) -> Design | None:
    """Join the rows of some designs with one factor, any of which may be None."""
    designs = [design for design in designs if design is not None]
    if len(designs) < 2:
        return designs[0] if designs else None
    terms = [design.term for design in designs]
    labels, ranks = unite([term.labels for term in terms])
    starts = np.cumsum([0, *(len(term.labels) for term in terms)])
    term = replace(
        terms[0],
        labels=labels,
        codes=ranks[
            np.concatenate([t.codes + k for t, k in zip(terms, starts, strict=False)])
        ],
        slopes=np.concatenate([term.slopes for term in terms]),
    )
    arrays = {
        name: np.concatenate([getattr(design, name) for design in designs])
        for name in designs[0].row_arrays()
    }
    return replace(designs[0], terms=(term,), **arrays)


@reusing_memory()
def _split(designs: list[Any], n_shards: int) -> list[Design | None]:
    design = concatenate(designs)
    if design is None:
        return [None] * n_shards
    homes = (hash_labels(design.term.labels) % n_shards).astype(np.uint8)
    homes = homes[design.term.codes]
    stops = np.cumsum(np.bincount(homes, minlength=n_shards))
    pieces = np.split(np.argsort(homes, kind="stable"), stops[:-1])
    return [design.select(rows) if len(rows) else None for rows in pieces]
