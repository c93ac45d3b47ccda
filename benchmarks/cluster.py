"""One fit on a Dask cluster: the gain from a second worker, and rows from Parquet."""

import pickle
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks._common import print_table
from skmix import AGHQLogisticMixedModel
from skmix._engines.quadrature.likelihood import Likelihood
from skmix._model.distributed.futures import OnWorkers


def write_part(path, part, n_rows, n_groups, slope):
    """Write rows of groups from all over, so that every group must be gathered."""
    effects = np.random.default_rng(0).normal(size=(2, n_groups))
    rng = np.random.default_rng(1 + part)
    group, x = rng.integers(n_groups, size=n_rows), rng.normal(size=(n_rows, 10))
    eta = x @ np.linspace(-0.5, 0.5, 10) + effects[0, group]
    y = rng.logistic(eta + slope * effects[1, group] * x[:, 0]) > 0
    frame = pd.DataFrame(x).add_prefix("x").assign(group=group, y=y)
    frame.to_parquet(Path(path) / f"{part:03}.parquet")


def cluster(n_workers):
    # The workers reuse freed memory, as the manual advises.
    dask.config.set(
        {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    )
    local = {"host": "127.0.0.1", "dashboard_address": None}
    return LocalCluster(n_workers=n_workers, threads_per_worker=1, **local)


def write(client, path, n_rows, n_groups, slope=0.0):
    parts = range(n_parts := max(n_rows // 500_000, 4))
    sizes = n_rows // n_parts, n_groups, slope
    client.gather([client.submit(write_part, path, k, *sizes) for k in parts])


def fit(path, **options):
    frame, start = dd.read_parquet(path), time.perf_counter()
    model = AGHQLogisticMixedModel(group_column="group", **options)
    model.fit(frame.drop(columns="y"), frame.y)
    return model, time.perf_counter() - start


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


class Traffic:
    """Counts the round trips to the workers, and what an evaluation brings back."""

    def __enter__(self):
        self.trips, self.evaluations, self.last = 0, [], 0
        self._originals = gather, evaluate = OnWorkers.gather, Likelihood.evaluate

        def counted(*arguments):
            self.trips += 1
            self.last = (results := gather(*arguments))[0]
            return results

        def timed(*arguments):
            start, point = time.perf_counter(), evaluate(*arguments)
            self.evaluations.append(time.perf_counter() - start)
            self.bytes = len(pickle.dumps(self.last))
            return point

        OnWorkers.gather, Likelihood.evaluate = counted, timed
        return self

    def __exit__(self, *_):
        OnWorkers.gather, Likelihood.evaluate = self._originals


def from_parquet(n_rows, n_groups):
    with (
        tempfile.TemporaryDirectory() as path,
        cluster(2) as own,
        Client(own) as client,
    ):
        write(client, path, n_rows, n_groups)
        before = peak_megabytes()
        with Traffic() as traffic:
            model, seconds = fit(path)
        after = peak_megabytes()
    return {
        "Rows": f"{n_rows:,}",
        "Groups": f"{len(model.groups_):,}",
        "Time": f"{seconds:.1f} s",
        "Client's peak memory, before and after": f"{before:.0f}, {after:.0f} MB",
        "Round trips": traffic.trips,
        "Evaluations": len(traffic.evaluations),
        "One evaluation": f"{np.median(traffic.evaluations):.3f} s",
        "Bytes from a shard in one": traffic.bytes,
    }


def scaling(n_rows=2_400_000, n_groups=240_000):
    options, rows = {"random_slopes": ["x0"], "n_quadrature_points": 11}, []
    with tempfile.TemporaryDirectory() as path:
        for n_workers in (1, 2):
            with cluster(n_workers) as own, Client(own) as client:
                if n_workers == 1:
                    write(client, path, n_rows, n_groups, slope=0.7)
                rows.append((n_workers, *fit(path, **options)))
    return [
        {
            "Workers": n_workers,
            "Time": f"{seconds:.1f} s",
            "Gain": f"{rows[0][2] / seconds:.2f}x",
            "Log-likelihood": f"{model.log_likelihood_:.4f}",
        }
        for n_workers, model, seconds in rows
    ]


def main():
    # The peak memory of a process only rises, so the smallest fit comes first.
    sizes = [(4_000, 400), (20_000_000, 1_000_000)]
    print_table("From Parquet, on two workers", [from_parquet(*size) for size in sizes])
    print_table("2,400,000 rows with a slope, at 11 nodes", scaling())


if __name__ == "__main__":
    main()
