"""The partitions of a Dask frame, each with its share of y and the other vectors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skmix._model.cluster.futures import OnCluster
from skmix._model.frame import Frame
from skmix._model.reading import NO_RESPONSE, Input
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
        for name, values in self.arguments.items():
            if hasattr(values, "iloc") and not values.index.equals(self.X.index):
                raise ValueError(
                    f"{name} and X have different indices, so their rows may be in "
                    "different orders. Take both from one Dask data frame."
                )
        return Input(**self.arguments)


def outline(X: Any, estimator: str) -> Frame:
    """Return a frame with the columns of a Dask frame, without computing anything."""
    import pandas as pd

    return Frame(pd.DataFrame(0, index=[0], columns=X.columns), estimator)


def is_cut_like(values: Any, X: Any) -> bool:
    """Tell whether an argument is a Dask series with as many partitions as X."""
    return hasattr(values, "divisions") and values.npartitions == X.npartitions


def map_together(
    function: Any, X: Any, vectors: dict[str, Any], meta: Any, *more: Any
) -> Any:
    """Call a function with each `Partition`, lazily.

    One expression holds X and the vectors, so that a shuffle behind them is done once,
    and cannot leave them in different orders.
    """
    return X.map_partitions(
        partial(_call, function, list(vectors)),
        *vectors.values(),
        *more,
        meta=meta,
        align_dataframes=False,
        enforce_metadata=False,
        transform_divisions=False,
    )


def load_partitions(
    client: Any, X: Any, given: Input
) -> tuple[OnCluster[Partition], int]:
    """Compute the partitions on the workers; return them and the count of rows."""
    present = {name: getattr(given, name) for name in VECTORS}
    present = {
        name: values
        for name, values in present.items()
        if values is not NO_RESPONSE and (values is not None or name == "y")
    }
    together = {n: v for n, v in present.items() if is_cut_like(v, X)}
    lazy = map_together(_itself, X, together, (None, object))
    partitions: OnCluster[Partition] = OnCluster(
        client, client.compute(lazy.to_delayed())
    )
    stops = np.cumsum(partitions.gather(lambda partition: len(partition.X)))
    if not stops[-1]:
        raise ValueError("X has no rows; at least one is required.")
    for name in present.keys() - together.keys():
        if (values := present[name]) is None or np.isscalar(values):
            partitions = partitions.view(partial(_add, name, values=values))
        else:
            pieces: OnCluster[Any] = OnCluster(
                client, _cut(client, name, values, stops)
            )
            partitions = partitions.keep(partial(_add, name), pieces)
    return partitions, int(stops[-1])


def _call(function: Any, names: list[str], X: Any, *values: Any) -> Any:
    arguments = dict(zip(names, values, strict=False))
    return function(Partition(X, arguments), *values[len(names) :])


def _itself(partition: Partition) -> Partition:
    return partition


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
