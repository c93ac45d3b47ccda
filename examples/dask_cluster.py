"""
On a Dask cluster
=================

A Dask data frame is fitted where it lies: the workers hold the rows, and only sums
come back. This needs the ``dask`` extra. ``LocalCluster`` uses the cores of one
machine; for a real cluster, give ``Client`` the scheduler's address.
"""

import tempfile

import dask
import dask.dataframe as dd
import joblib
from distributed import Client, LocalCluster

from skmix import AGHQLogisticMixedModel
from skmix.datasets import make_logistic_slopes


def fit_from_parquet(folder):
    """Fit rows that never come to this process, and predict them lazily."""
    rows = dd.read_parquet(folder)
    X, y = rows.drop(columns="y"), rows.y
    model = AGHQLogisticMixedModel(group_column="group", random_slopes=["time"])
    print(model.fit(X, y).summary())
    probabilities = model.predict_proba(X)  # a Dask array, not yet computed
    print(
        "\nMean predicted probability:", probabilities[:, 1].mean().compute().round(3)
    )


def bootstrap_on_the_workers(X, y):
    """Spread the refits of a model that is in memory, through joblib."""
    model = AGHQLogisticMixedModel(group_column="group").fit(X, y)
    with joblib.parallel_config(backend="dask"):
        options = {"n_resamples": 100, "random_state": 0, "n_jobs": -1}
        print("", model.conf_int(method="bootstrap", **options), sep="\n")


# Worker processes import this file, and must not start clusters of their own.
if __name__ == "__main__":
    X, y = make_logistic_slopes(10_000, as_frame=True, random_state=0)
    shuffled = X.assign(y=y).sample(frac=1, random_state=0, ignore_index=True)
    # Let the workers reuse the memory that they free, which saves page faults.
    dask.config.set(
        {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    )
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster),
    ):
        dd.from_pandas(shuffled, npartitions=4).to_parquet(folder)
        fit_from_parquet(folder)
        few = X.group % 25 == 0
        bootstrap_on_the_workers(X[few], y[few])
