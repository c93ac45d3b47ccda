"""How often 95% prediction intervals hold the true mean, and a new response.

Each data set has 100 groups of 5 rows to fit, one more row of each, and one row of
each of 100 new groups.
"""

import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import is_classifier

from benchmarks._common import print_table
from skmix import (
    AGHQLogisticMixedModel,
    AGHQMixedRegressor,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
    families,
)

N_DATA_SETS = 200
MIXTURE = SemiparametricMixtureRegressor(n_init=1)
CASES = {
    "logistic": (AGHQLogisticMixedModel(), families.Binomial()),
    "Poisson": (AGHQMixedRegressor(), families.Poisson()),
    "negative binomial": (
        AGHQMixedRegressor(family="negative_binomial"),
        families.NegativeBinomial(),
    ),
    "gamma": (AGHQMixedRegressor(family="gamma"), families.Gamma()),
    "linear": (TwoVarianceLMM(), families.Gaussian()),
    "mixture, two true points": (MIXTURE, families.Gaussian()),
    "mixture, normal truth": (MIXTURE, families.Gaussian()),
}


def one_set(name, seed):
    (model, family), rng = CASES[name], np.random.default_rng(seed)
    group = np.r_[np.repeat(np.arange(100), 5), :200]
    X = np.c_[group, rng.normal(size=700)]
    effects = rng.choice([-1, 1], 200) if "two" in name else rng.normal(size=200)
    eta = 0.5 + 0.5 * X[:, 1] + effects[group]
    y = family.sample(eta, 1, 0.5, rng)
    with warnings.catch_warnings(action="ignore"):
        model.set_params(group_column=0).fit(X[:500], y[:500])
    rates = []
    for kind, truth in [("mean", family.mean(eta)[500:]), ("observation", y[500:])]:
        if kind == "observation" and is_classifier(model):
            return [*rates, np.nan, np.nan]
        low, high = model.predict_interval(X[500:], kind=kind).T
        rates += [*((low <= truth) & (truth <= high)).reshape(2, 100).mean(axis=1)]
    return rates


def main():
    columns = [f"{k}, {g} group" for k in ("Mean", "Response") for g in ("seen", "new")]
    rows = []
    for name in CASES:
        rates = Parallel(-1)(delayed(one_set)(name, s) for s in range(N_DATA_SETS))
        cells = ["" if np.isnan(r) else f"{r:.1%}" for r in np.mean(rates, axis=0)]
        rows.append({"Model": name} | dict(zip(columns, cells, strict=True)))
    print_table(
        f"Coverage of 95% prediction intervals over {N_DATA_SETS} data sets", rows
    )


if __name__ == "__main__":
    main()
