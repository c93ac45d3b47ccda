"""Time and memory as the rows grow: 10 features, in shuffled groups of about 5."""

import time
import tracemalloc

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from benchmarks._common import print_table
from skmix import AGHQLogisticMixedModel, TwoVarianceLMM

SIZES = (200_000, 2_000_000, 10_000_000)


def simulate(n_rows):
    """Return X, whose first column holds the groups, and a response for each model."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, 11))
    X[:, 0] = group = rng.integers(n_rows // 5, size=n_rows)
    eta = X[:, 1:] @ np.linspace(-0.5, 0.5, 10) + rng.normal(size=n_rows // 5)[group]
    return X, (rng.random(n_rows) < expit(eta)) * 1, eta + rng.normal(size=n_rows)


def seconds(model, X, y):
    times = []
    while len(times) < 5 and sum(times) < 15:
        start = time.perf_counter()
        model.fit(X, y)
        times.append(time.perf_counter() - start)
    return np.median(times)


def peak(model, X, y):
    """Return the most memory that a fit allocates at one time, over X's size."""
    tracemalloc.start()
    model.fit(X, y)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / X.nbytes


def main():
    rows, first = [], {}
    for n_rows in SIZES:
        X, outcomes, response = simulate(n_rows)
        for cls, y in [(AGHQLogisticMixedModel, outcomes), (TwoVarianceLMM, response)]:
            with threadpool_limits(1):
                alone = seconds(cls(group_column=0), X, y)
                row = {
                    "Model": cls.__name__,
                    "Rows": f"{n_rows:,}",
                    "Time": f"{alone:.2f} s",
                    "Growth": f"{alone / first.setdefault(cls, alone):.1f}x",
                    "Peak memory over X": f"{peak(cls(group_column=0), X, y):.2f}",
                }
                if cls is AGHQLogisticMixedModel:
                    both = seconds(cls(group_column=0, n_jobs=2), X, y)
                    row["Gain from n_jobs=2"] = f"{alone / both:.2f}x"
            rows.append(row)
    print_table("Large data", sorted(rows, key=lambda row: row["Model"]))


if __name__ == "__main__":
    main()
