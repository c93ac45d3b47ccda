"""Bias and Wald coverage against the node count (Stringer, section 4.3.1)."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks._common import print_table
from skmix import AGHQLogisticMixedModel
from skmix.datasets import make_logistic_slopes

N_DATA_SETS = 1000
TRUTH = np.array([-2.5, -0.15, 0.1, 0.2, 2, 1, 1])
SHOWN = {"intercept": 0, "var(intercept)": 4, "cov": 5, "var(time)": 6}


def one_fit(seed, n_points):
    X, y = make_logistic_slopes(1000, 5, random_state=seed)
    model = AGHQLogisticMixedModel(
        group_column=0, random_slopes=[2], n_quadrature_points=n_points
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        ci = model.fit(X, y).conf_int(method="wald")
    # A failed end is NaN, and so counts as a miss.
    return model.params_, (ci.lower <= TRUTH) & (ci.upper >= TRUTH), bool(caught)


def main():
    rows = []
    for n_points in (1, 3, 7, 15, "auto"):
        fits = Parallel(-1)(
            delayed(one_fit)(seed, n_points) for seed in range(N_DATA_SETS)
        )
        estimates, covered, warned = map(np.array, zip(*fits, strict=True))
        medians, rates = np.median(estimates, axis=0), covered.mean(axis=0)
        row = {"Nodes": n_points}
        for name, j in SHOWN.items():
            row[f"{name} = {TRUTH[j]:g}"] = f"{medians[j]:.2f} ({rates[j]:.1%})"
        row["All seven"] = f"{rates.min():.1%} to {rates.max():.1%}"
        rows.append(row | {"Warned": warned.sum()})
    print_table(f"Median estimate (coverage) over {N_DATA_SETS} data sets", rows)


if __name__ == "__main__":
    main()
