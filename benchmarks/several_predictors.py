"""Extra zeros and dispersion formulas beside glmmTMB: CPU time, and awkward designs.

The awkward groups are few, unequal or tiny, the feature is skewed or far from 0, and
the variances and the extra zeros are often absent. Both sides use one node.
"""

import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._common import print_table, r_peer, run_r
from skmix import MixedEffectsRegressor

N_DESIGNS = 40
RANDOM = ["(1 | g)", "(x | g)", "(1 | g) + (1 | h)", "(1 | g)"]
# Our family and glmmTMB's, and the argument that gets a formula.
MODELS = [
    ("poisson", "poisson", "zero_inflation"),
    ("negative_binomial", "nbinom2", "zero_inflation"),
    ("gamma", "ziGamma('log')", "zero_inflation"),
    ("negative_binomial", "nbinom2", "dispersion"),
    ("gaussian", "gaussian", "dispersion"),
]
GLMMTMB = """
suppressMessages(library(glmmTMB))
fit <- function(path, formula, family, zero_inflation = ~0, dispersion = ~1, se) {
  d <- transform(read.csv(path), g = factor(g), h = factor(h))
  seconds <- system.time(value <- tryCatch(suppressMessages(suppressWarnings(
    -glmmTMB(formula, d, family, zero_inflation, dispersion, se = se)$fit$objective
  )), error = function(e) NaN))
  cat(sprintf("%.15g", c(value, sum(seconds[1:2]))), "\\n")
}
"""


def draw(family, argument, sizes, sd, extra, rng, skewed=False):
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.exponential(size=len(g)) - 1 if skewed else rng.normal(size=len(g))
    eta = 0.8 + 0.4 * x + sd * rng.normal(size=len(sizes))[g]
    other = extra * (0.5 * x + 0.5 * rng.normal(size=len(sizes))[g])
    noise = 0.4 * np.exp(other * (argument == "dispersion"))
    y = rng.gamma(1 / noise, noise * np.exp(eta))
    if family == "gaussian":
        y = rng.normal(eta, noise**0.5)
    elif family != "gamma":
        y = rng.poisson(np.exp(eta) if family == "poisson" else y)
    if argument == "zero_inflation" and (extra or family == "gamma"):
        y = y * (rng.random(len(g)) > expit(other - 1))
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": rng.integers(6, size=len(g))})


def awkward(family, argument, seed):
    rng = np.random.default_rng(seed)
    n_groups, size = [(5, 15), (12, 8), (50, 3), (25, 10)][rng.integers(4)]
    sizes, sd = rng.integers(1, 2 * size, n_groups), rng.choice([0, 0.3, 1])
    rows = draw(family, argument, sizes, sd, rng.random() > 0.2, rng, rng.integers(2))
    further = ["~ 1", "~ x", "~ x", "~ 1 + (1 | g)"][seed % 4]
    return rows.assign(x=rows.x + rng.choice([0, 50])), RANDOM[seed % 4], further


def theirs(cases, family, argument, *, se):
    with tempfile.TemporaryDirectory() as folder:
        script = GLMMTMB
        for k, (rows, random, further) in enumerate(cases):
            rows.to_csv(path := Path(folder) / f"{k}.csv")
            options = f"{argument} = {further}, se = {str(se).upper()}"
            script += f'fit("{path}", y ~ x + {random}, {family}, {options})\n'
        return np.reshape(run_r(script), (-1, 2)).T


def ours(case, family, argument, nodes):
    rows, random, further = case
    options = {argument: further, "n_quadrature_points": nodes, "criterion": "ml"}
    model = MixedEffectsRegressor(f"y ~ x + {random}", family=family, **options)
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(rows)
    said = {each.category.__name__ for each in caught}
    return model.log_likelihood_, time.process_time() - start, said


def speed(peer):
    table = []
    for family, name, argument in MODELS:
        for n_groups in (2000, 20_000)[: 1 + (family == "poisson")]:
            rows = draw(
                family, argument, [10] * n_groups, 0.6, 1, np.random.default_rng(0)
            )
            case, row = (rows, "(1 | g)", "~ x"), {"Model": f"{family}, {argument}"}
            one, default = (
                min(ours(case, family, argument, nodes)[1] for _ in range(3))
                for nodes in (1, "auto")
            )
            row |= {
                "Rows": len(rows),
                "One node": f"{one:.2f}",
                "Default": f"{default:.2f}",
            }
            if peer and n_groups == 2000:
                seconds = theirs([case], name, argument, se=True)[1, 0]
                row |= {"glmmTMB": f"{seconds:.1f}", "Ratio": f"{seconds / one:.0f}"}
            table.append(row)
    print_table("CPU seconds", table)


def sweep(peer):
    table = []
    for family, name, argument in MODELS:
        cases = [awkward(family, argument, seed) for seed in range(N_DESIGNS)]
        values, _, said = zip(
            *(ours(c, family, argument, 1) for c in cases), strict=True
        )
        row = {"Model": f"{family}, {argument}"}
        if peer:
            gaps = values - theirs(cases, name, argument, se=False)[0]
            row |= {"Lower": np.sum(gaps < -0.01), "Higher": np.sum(gaps > 0.01)}
        table.append(row | {"Our warnings": dict(Counter(k for s in said for k in s))})
    print_table(f"{N_DESIGNS} awkward designs", table)


def main():
    speed(peer := r_peer("glmmTMB"))
    sweep(peer)


if __name__ == "__main__":
    main()
