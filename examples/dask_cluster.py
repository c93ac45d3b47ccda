"""
On a Dask cluster
=================

All parallel work goes through joblib, so its Dask backend spreads grid searches,
starts, derivatives, interval ends and resamples over a cluster. This needs the
``dask`` extra. For a real cluster, give ``Client`` the scheduler's address.
"""

import joblib
import numpy as np
from distributed import Client, LocalCluster

from skmix import AGHQLogisticMixedModel
from skmix.datasets import load_toenail

# Worker processes import this file, and must not start clusters of their own.
if __name__ == "__main__":
    X, y = load_toenail(return_X_y=True, as_frame=True)
    model = AGHQLogisticMixedModel(group_column="patient").fit(X, y)
    options = {"method": "bootstrap", "n_resamples": 200, "random_state": 0}

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        intervals = model.conf_int(n_jobs=-1, **options)
    print(intervals)
    print("As on one core:", np.array_equal(intervals, model.conf_int(**options)))
