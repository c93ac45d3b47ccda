"""The partitions of a Dask frame, each with its share of y and the other vectors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skmix._model.distributed.futures import OnWorkers
from skmix._model.frame import Frame
from skmix._model.reading import NO_RESPONSE, Input
from skmix._model.row_order import (
    count_shuffles,
    require_fixed_order,
    series_behind,
    unpaired,
)
from skmix._model.vectors import check_length

VECTORS = ("y", "groups", "sample_weight", "trials")


@dataclass(frozen=True)
class Partition:
    """Some rows of X, and the arguments that go with them."""

    X: Any
    arguments: dict[str, Any]

    def __sizeof__(self) -> int:
        return 8 * self.X.size

    @property
    def given(self) -> Input:
        """The arguments, after a check that their indices match that of X."""
        self.check_indices()
        return Input(**self.arguments)

    def check_indices(self) -> None:
        """Refuse a series whose index differs from that of X."""
        for name, values in self.arguments.items():
            if hasattr(values, "iloc") and not values.index.equals(self.X.index):
                raise ValueError(
                    f"{name} and X have different indices, so their rows may be in "
                    "different orders. Take both from one Dask data frame."
                )


def outline(X: Any, estimator: str) -> Frame:
    """Return a frame with the columns of a Dask frame, without computing anything."""
    import pandas as pd

    return Frame(pd.DataFrame(0, index=[0], columns=X.columns), estimator)


def is_cut_like(values: Any, X: Any) -> bool:
    """Tell whether an argument is a Dask series with as many partitions as X."""
    return hasattr(values, "divisions") and values.npartitions == X.npartitions


def delay_partitions(X: Any, vectors: dict[str, Any]) -> list[Any]:
    """Return each `Partition` of X and of some series cut like it, lazily.

    One graph holds them all, and runs each shuffle behind them once.
    """
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    lazy = X.map_partitions(
        partial(_join, list(vectors)),
        *vectors.values(),
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
        transform_divisions=False,
    )
    n_shuffles, joint = count_shuffles(X), count_shuffles(lazy)
    for name, values in vectors.items():
        if not count_shuffles(values) == n_shuffles == joint:
            raise unpaired(name)
    # The optimiser saves reading unused columns, but may give a vector its own shuffle.
    optimised = lazy.optimize()
    if not n_shuffles or count_shuffles(optimised) == count_shuffles(X.optimize()):
        lazy = optimised
    keys = lazy.__dask_keys__()
    layer = f"partitions-{keys[0][0]}"  # shared, or each would bring a copy of it
    graph = HighLevelGraph.from_collections(layer, lazy.__dask_graph__())
    return [Delayed(key, graph, layer=layer) for key in keys]


def load_in_memory(X: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Compute X, and with it those of a method's arguments that are Dask series."""
    arguments = {name: series_behind(values, X) for name, values in arguments.items()}
    series = {
        name: values.repartition(npartitions=1)
        for name, values in arguments.items()
        if hasattr(values, "divisions")
    }
    _check_apart(X, {n: v for n, v in arguments.items() if n not in series})
    [lazy] = delay_partitions(X.repartition(npartitions=1), series)
    whole = lazy.compute()
    whole.check_indices()
    return whole.X, arguments | whole.arguments


def load_partitions(
    client: Any, X: Any, given: Input
) -> tuple[OnWorkers[Partition], int]:
    """Compute the partitions on the workers; return them and the count of rows."""
    present = {name: series_behind(getattr(given, name), X) for name in VECTORS}
    present = {
        name: values
        for name, values in present.items()
        if values is not NO_RESPONSE and (values is not None or name == "y")
    }
    together = {n: v for n, v in present.items() if is_cut_like(v, X)}
    _check_apart(X, {n: v for n, v in present.items() if n not in together})
    partitions: OnWorkers[Partition] = OnWorkers(
        client, client.compute(delay_partitions(X, together))
    )
    stops = np.cumsum(partitions.gather(lambda partition: len(partition.X)))
    if not stops[-1]:
        raise ValueError("X has no rows; at least one is required.")
    for name in present.keys() - together.keys():
        if (values := present[name]) is None or np.isscalar(values):
            partitions = partitions.view(partial(_add, name, values=values))
        else:
            pieces: OnWorkers[Any] = OnWorkers(
                client, _cut(client, name, values, stops)
            )
            partitions = partitions.keep(partial(_add, name), pieces)
    return partitions, int(stops[-1])


def _check_apart(X: Any, arguments: dict[str, Any]) -> None:
    """Refuse to pair vectors with X by position, if either has no fixed order."""
    require_fixed_order(arguments)
    vectors = [
        name
        for name, values in arguments.items()
        if not (values is None or values is NO_RESPONSE or np.isscalar(values))
    ]
    if vectors and count_shuffles(X):
        raise unpaired(vectors[0])


def _join(names: list[str], X: Any, *values: Any) -> Partition:
    return Partition(X, dict(zip(names, values, strict=True)))


def _add(name: str, partition: Partition, values: Any) -> Partition:
    return replace(partition, arguments=partition.arguments | {name: values})


def _cut(client: Any, name: str, values: Any, stops: np.ndarray) -> list[Any]:
    """Return futures of a vector's pieces that end where the partitions of X do."""
    if hasattr(values, "to_delayed"):
        pieces = client.compute(list(np.ravel(np.array(values.to_delayed(), object))))
        ends = np.cumsum(client.gather(client.map(len, pieces)))
    else:
        values = np.asarray(values)
        pieces, ends = np.split(values, stops[:-1]), np.r_[stops[:-1], len(values)]
    check_length(range(ends[-1]), stops[-1], name)
    starts, futures = np.r_[0, ends[:-1]], []
    for start, stop in zip(np.r_[0, stops[:-1]], stops, strict=True):
        first = min(np.searchsorted(ends, start, "right"), len(ends) - 1)
        last = max(np.searchsorted(ends, stop), first)
        span = slice(start - starts[first], stop - starts[first])
        futures.append(
            client.submit(_piece, pieces[first : last + 1], span, pure=False)
        )
    return futures


def _piece(pieces: list[Any], span: slice) -> Any:
    if not hasattr(pieces[0], "iloc"):
        return np.concatenate(pieces)[span]
    import pandas as pd

    return pd.concat(pieces).iloc[span]
