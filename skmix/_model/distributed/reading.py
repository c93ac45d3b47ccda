"""From the arguments of a method on a Dask frame to shards of whole groups."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from skmix._model import vectors
from skmix._model.design import Design
from skmix._model.distributed.futures import OnWorkers
from skmix._model.distributed.partitions import Partition
from skmix._model.distributed.shuffle import shuffle
from skmix._model.frame import Frame
from skmix._model.reading import read_design
from skmix._model.roles import ColumnRoles
from skmix._utils.messages import held_warnings, warn
from skmix._utils.shards import Shards
from skmix._utils.typing import Labels
from skmix.families import Family

_Result = TypeVar("_Result")

# Enough distinct responses from a partition to say what is wrong with them.
_MAX_CLASSES = 20


def find_classes(partitions: OnWorkers[Partition]) -> Labels:
    """Return the two sorted classes of a binary response."""
    found = for_each(partitions, _distinct).gather(lambda distinct: distinct)
    _require_rows(found := [distinct for distinct in found if distinct is not None])
    return vectors.find_classes(np.concatenate(found))


def read_shards(
    partitions: OnWorkers[Partition], n_rows: int, columns: ColumnRoles, family: Family
) -> OnWorkers[Design]:
    """Check and read each partition where it is, and then bring each group together."""
    shards = shuffle(for_each(partitions, partial(_read, columns, family)), n_rows)
    _require_rows(shards.futures)
    return shards


def for_each(
    partitions: OnWorkers[Partition], function: Callable[[Partition], _Result]
) -> OnWorkers[_Result | None]:
    """Apply a function to each partition that has rows of positive weight.

    Its errors and warnings are raised here, and an error names its partition.
    """
    client = partitions.client
    numbers: OnWorkers[int] = OnWorkers(client, list(range(len(partitions.futures))))
    return relay(partitions.keep(partial(_guarded, function), numbers))


def relay(outcomes: Shards[tuple[_Result, list]]) -> Any:
    """Raise the workers' first warning of each category, and return the results."""
    raised = (warning for each in outcomes.gather(itemgetter(1)) for warning in each)
    for category, message in {kind: text for text, kind in [*raised][::-1]}.items():
        warn(message, category)
    return outcomes.keep(itemgetter(0))


def _guarded(function: Callable, partition: Partition, number: int) -> tuple[Any, list]:
    try:
        with held_warnings() as raised:
            return function(partition) if _has_rows(partition) else None, raised
    except ValueError as error:
        place = f"This is partition {number} of X, and rows count from its start."
        raise ValueError(f"{error} {place}") from None


def _has_rows(partition: Partition) -> bool:
    weights = partition.given.sample_weight
    return bool(
        len(partition.X) and (weights is None or np.any(np.asarray(weights) != 0))
    )


def _require_rows(parts: list) -> None:
    if not parts:
        vectors.read_weights(0, 1)  # raises the usual error


def _distinct(partition: Partition) -> Labels:
    given, n_rows = partition.given, len(partition.X)
    y = vectors.read_target(given.y, n_rows)
    y = y[vectors.read_weights(given.sample_weight, n_rows) > 0]
    distinct = np.fromiter(set(y), object) if y.dtype.kind == "O" else np.unique(y)
    return distinct[:_MAX_CLASSES]


def _read(columns: ColumnRoles, family: Family, partition: Partition) -> Design:
    frame = Frame(partition.X, "")
    frame.expect(columns.names, frame.named)
    return read_design(frame, partition.given, columns, family)
