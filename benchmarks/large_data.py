"""Time and memory as the rows grow: 10 features, in shuffled groups of about 5."""

import time
import tracemalloc

import numpy as np
from scipy.special import expit
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks._common import print_table
from skmix import AGHQLogisticMixedModel, AGHQMixedRegressor, TwoVarianceLMM

SIZES = (200_000, 2_000_000, 10_000_000)
N_RUNS = 5


def simulate(n_rows):
    """Return X, whose first column holds the groups, and a response for each model."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, 11))
    X[:, 0] = group = rng.integers(n_rows // 5, size=n_rows)
    eta = X[:, 1:] @ np.linspace(-0.5, 0.5, 10) + rng.normal(size=n_rows // 5)[group]
    return X, (rng.random(n_rows) < expit(eta)) * 1, eta + rng.normal(size=n_rows)


def seconds(models, X, y):
    """Return each model's median time; they take turns, to share the noise."""
    times = np.empty((N_RUNS, len(models)))
    for run, k in np.ndindex(times.shape):
        start = time.perf_counter()
        models[k].fit(X, y)
        times[run, k] = time.perf_counter() - start
    return np.median(times, axis=0)


def peak(model, X, y):
    """Return the most memory that a fit allocates at one time, over X's size."""
    tracemalloc.start()
    model.fit(X, y)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / X.nbytes


def costly_models(n_rows=1_000_000):
    """Time threads where a row costs more than under a logistic intercept."""
    X, _, response = simulate(n_rows)
    rng = np.random.default_rng(1)
    slopes = rng.normal(size=n_rows // 5)[X[:, 0].astype(int)]
    outcomes = response + slopes * X[:, 1] + rng.logistic(size=n_rows) > 0
    counts = rng.poisson(np.exp(response / 2))
    for name, model, y in [
        ("logistic with a slope", AGHQLogisticMixedModel(random_slopes=[1]), outcomes),
        ("negative binomial", AGHQMixedRegressor(family="negative_binomial"), counts),
    ]:
        model.set_params(group_column=0, n_quadrature_points=7)
        alone, both = seconds([model, clone(model).set_params(n_jobs=2)], X, y)
        gain = f"{alone / both:.2f}x"
        yield {"Model": name, "Time": f"{alone:.1f} s", "Gain from n_jobs=2": gain}


def main():
    rows, first = [], {}
    for n_rows in SIZES:
        X, outcomes, response = simulate(n_rows)
        logistic = [AGHQLogisticMixedModel(group_column=0, n_jobs=n) for n in (1, 2)]
        for name, models, y in [
            ("logistic", logistic, outcomes),
            ("linear", [TwoVarianceLMM(group_column=0)], response),
        ]:
            alone, *threaded = seconds(models, X, y)
            row = {
                "Model": name,
                "Rows": f"{n_rows:,}",
                "Time": f"{alone:.2f} s",
                "Growth": f"{alone / first.setdefault(name, alone):.1f}x",
                "Peak memory over X": f"{peak(models[0], X, y):.2f}",
            }
            if threaded:
                row["Gain from n_jobs=2"] = f"{alone / threaded[0]:.2f}x"
            rows.append(row)
    print_table("Large data", sorted(rows, key=lambda row: row["Model"], reverse=True))
    print_table("1,000,000 rows at 7 nodes", list(costly_models()))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
