"""How often a true null hypothesis is rejected at 5%, with few, unequal groups.

A treatment with no effect is given to half of the groups, whole. The groups have 2 to
30 rows, and their variance is half that of the residuals.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks._common import print_table
from skmix import MixedEffectsRegressor

N_DATA_SETS = 2000
LAWS = ("normal", "satterthwaite", "kenward-roger")


def rejections(seed, n_groups):
    rng = np.random.default_rng([seed, n_groups])
    group = np.repeat(np.arange(n_groups), rng.integers(2, 31, n_groups))
    x, noise = rng.normal(size=(2, len(group)))
    y = x + 0.5**0.5 * rng.normal(size=n_groups)[group] + noise
    frame = pd.DataFrame({"y": y, "x": x, "treated": group % 2, "group": group})
    with warnings.catch_warnings(action="ignore"):
        model = MixedEffectsRegressor("y ~ x + treated + (1 | group)").fit(frame)
    return [model.coef_table(df=law).pvalue["treated"] < 0.05 for law in LAWS]


def main():
    rows = []
    for n_groups in (4, 6, 10, 20):
        rejected = Parallel(-1)(
            delayed(rejections)(seed, n_groups) for seed in range(N_DATA_SETS)
        )
        rates = (f"{rate:.1%}" for rate in np.mean(rejected, axis=0))
        rows.append({"Groups": n_groups} | dict(zip(LAWS, rates, strict=True)))
    print_table(f"The error rate over {N_DATA_SETS} data sets", rows)


if __name__ == "__main__":
    main()
