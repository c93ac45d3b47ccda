"""Time and memory as the rows grow: 10 features, in shuffled groups of about 5."""

import tracemalloc
from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.base import clone

from benchmarks._common import print_table, timed
from skmix import AGHQLogisticMixedModel, AGHQMixedRegressor, TwoVarianceLMM

SIZES = (200_000, 2_000_000, 10_000_000)


def simulate(n_rows):
    """Return X, whose first column holds the groups, and a response for each model."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, 11))
    X[:, 0] = group = rng.integers(n_rows // 5, size=n_rows)
    eta = X[:, 1:] @ np.linspace(-0.5, 0.5, 10) + rng.normal(size=n_rows // 5)[group]
    return X, (rng.random(n_rows) < expit(eta)) * 1, eta + rng.normal(size=n_rows)


def seconds(fits):
    """Return median times: the least would favour short fits over long ones."""
    times = [time for _, time in timed(*fits.values(), summary=np.median)]
    return dict(zip(fits, times, strict=True))


def peak(fit):
    """Return the most memory that a fit allocates at one time."""
    tracemalloc.start()
    fit()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def fit(model, n_jobs, X, y):
    clone(model).set_params(group_column=0, n_jobs=n_jobs).fit(X, y)


def growth(name, model, data, workers):
    fits = {(len(y), n): partial(fit, model, n, X, y) for X, y in data for n in workers}
    times = seconds(fits)
    for X, y in data:
        alone = times[len(y), 1]
        row = {
            "Model": name,
            "Rows": f"{len(y):,}",
            "Time": f"{alone:.2f} s",
            "Growth": f"{alone / times[SIZES[0], 1]:.1f}x",
            "Peak memory over X": f"{peak(fits[len(y), 1]) / X.nbytes:.2f}",
        }
        if 2 in workers:
            row["Gain from n_jobs=2"] = f"{alone / times[len(y), 2]:.2f}x"
        yield row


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
        model.set_params(n_quadrature_points=7)
        fits = {n_jobs: partial(fit, model, n_jobs, X, y) for n_jobs in (1, 2)}
        alone, both = seconds(fits).values()
        gain = f"{alone / both:.2f}x"
        yield {"Model": name, "Time": f"{alone:.1f} s", "Gain from n_jobs=2": gain}


def main():
    data = [simulate(n_rows) for n_rows in SIZES]
    binary, continuous = [(X, y) for X, y, _ in data], [(X, y) for X, _, y in data]
    rows = [
        *growth("logistic", AGHQLogisticMixedModel(), binary, (1, 2)),
        *growth("linear", TwoVarianceLMM(), continuous, (1,)),
    ]
    print_table("Large data", rows)
    print_table("1,000,000 rows at 7 nodes", list(costly_models()))


if __name__ == "__main__":
    main()
