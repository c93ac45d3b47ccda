"""Bias and Wald coverage for children in families in communities.

The sizes and SDs are those of Rodríguez and Goldman's immunization data: 160
communities of about 10 families, most of which have one child.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks._common import print_table
from skmix import MixedEffectsClassifier

N_DATA_SETS, N_COMMUNITIES = 400, 160
FORMULA = "y ~ of_child + of_family + of_community + (1 | community) + (1 | family)"
TRUTH = {
    "intercept": -0.5,
    "of_child": 1.0,
    "of_family": 1.0,
    "of_community": 1.0,
    "var(intercept | community)": 1.0,
    "var(intercept | family)": 5.0,
}


def simulate(seed):
    rng, truth = np.random.default_rng(seed), np.array([*TRUTH.values()])
    homes = np.repeat(np.arange(N_COMMUNITIES), 1 + rng.poisson(9, N_COMMUNITIES))
    children = rng.choice([1, 2, 3], len(homes), p=[0.67, 0.31, 0.02])
    family = np.repeat(np.arange(len(homes)), children)
    frame = pd.DataFrame({"family": family, "community": homes[family]})
    frame["child"] = frame.index
    eta = np.full(len(frame), truth[0])
    for level, slope, variance in zip(
        ["child", "family", "community"], truth[1:4], [0, *truth[:3:-1]], strict=True
    ):
        feature, effect = rng.normal(size=(2, len(frame)))[:, frame[level]]
        frame[f"of_{level}"] = feature
        eta += slope * feature + variance**0.5 * effect
    return frame.assign(y=rng.logistic(eta) > 0)


def one_fit(seed, n_points):
    model = MixedEffectsClassifier(FORMULA, n_quadrature_points=n_points)
    with warnings.catch_warnings(record=True, action="always") as caught:
        ci = model.fit(simulate(seed)).conf_int(method="wald")
    truth = np.array([TRUTH[name] for name in model.param_names_])
    # A failed end is NaN, and so counts as a miss.
    return model.params_, (ci.lower <= truth) & (ci.upper >= truth), bool(caught)


def main():
    rows = [{"Parameter": name, "Truth": truth} for name, truth in TRUTH.items()]
    rows.append({"Parameter": "Fits that warned"})
    for method, n_points in [("Laplace", 1), ("Nested quadrature", "auto")]:
        fits = Parallel(-1)(
            delayed(one_fit)(seed, n_points) for seed in range(N_DATA_SETS)
        )
        estimates, covered, warned = map(np.array, zip(*fits, strict=True))
        medians, rates = np.median(estimates, axis=0), covered.mean(axis=0)
        for row, median, rate in zip(rows, medians, rates, strict=False):
            row[method] = f"{median:.2f} ({rate:.1%})"
        rows[-1][method] = warned.sum()
    print_table(f"Median estimate (coverage) over {N_DATA_SETS} data sets", rows)


if __name__ == "__main__":
    main()
