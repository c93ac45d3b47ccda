"""The ordinal classifier: its speed, awkward designs against clmm, and coverage."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from benchmarks._common import print_table, r_peer, run_r, timed
from skmix import MixedEffectsClassifier, MixedEffectsOrdinalClassifier

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
N_DESIGNS, N_DATA_SETS = 40, 1000
# clmm's "loglog" is the link that its own clm calls "cloglog".
CLMM = """
suppressMessages(library(ordinal))
fit <- function(path, random, link, nAGQ) {
  d <- transform(read.csv(path), y = ordered(y), g = factor(g), h = factor(h))
  formula <- as.formula(paste("y ~ x +", random))
  link <- sub("cloglog", "loglog", link)
  m <- try(suppressWarnings(clmm(formula, d, link = link, nAGQ = nAGQ,
                                 Hess = FALSE)), TRUE)
  cat(if (inherits(m, "try-error")) NaN else format(m$logLik, digits = 12), "\\n")
}
"""


def ratings(rng, sizes, sd, cuts, link="logit"):
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(g))
    latent = 0.7 * x + sd * rng.normal(size=len(sizes))[g]
    y = np.digitize(latent + LATENT[link].rvs(size=len(g), random_state=rng), cuts)
    return pd.DataFrame({"g": g, "h": rng.integers(0, 6, len(g)), "x": x, "y": y})


def speed():
    rows = ratings(np.random.default_rng(0), [10] * 2000, 1.0, [-2, -0.7, 0.5, 2])
    ordinal = MixedEffectsOrdinalClassifier("y ~ x + (1 | g)", n_quadrature_points=11)
    binary = MixedEffectsClassifier("b ~ x + (1 | g)", n_quadrature_points=11)
    rows["b"] = rows.y > 1
    (_, ours), (_, base) = timed(lambda: ordinal.fit(rows), lambda: binary.fit(rows))
    row = {"Ordinal": f"{ours:.3f} s", "Logistic": f"{base:.3f} s"}
    print_table("20,000 rows, 11 nodes", [row | {"Ratio": f"{ours / base:.1f}"}])


def awkward(seed):
    """Return few, unequal or tiny groups, rare levels, and a skewed feature."""
    rng, link = np.random.default_rng(seed), list(LATENT)[seed % 3]
    sizes = rng.integers(1, rng.choice([5, 12, 40]), rng.choice([6, 15, 50]))
    cuts = np.sort(rng.normal(0, 1.5, rng.choice([2, 4, 8])))
    rows = ratings(rng, sizes + 1, rng.choice([0, 0.3, 1, 2.5]), cuts, link)
    rows["x"] = [rows.x, np.exp(rows.x), rows.x + 50][rng.integers(3)]
    return rows, link


def sweep():
    models = [("(1 | g)", 1), ("(1 | g)", 11), ("(x | g)", 1), ("(1 | g) + (1 | h)", 1)]
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for random, nodes in models:
            ours, warned, script = [], [], CLMM
            for seed in range(N_DESIGNS):
                rows, link = awkward(seed)
                rows.to_csv(path := Path(folder) / f"{seed}.csv")
                script += f'fit("{path}", "{random}", "{link}", {nodes})\n'
                model = MixedEffectsOrdinalClassifier(
                    f"y ~ x + {random}", link=link, n_quadrature_points=nodes
                )
                with warnings.catch_warnings(record=True, action="always") as caught:
                    ours.append(model.fit(rows).log_likelihood_)
                warned += {each.category.__name__ for each in caught}
            gaps = np.array(ours) - run_r(script)
            table.append(
                {
                    "Model": f"`{random}`".replace("|", "\\|"),
                    "Nodes": nodes,
                    "Lower than clmm": np.sum(gaps < -0.01),
                    "Higher": np.sum(gaps > 0.01),
                    "clmm failed": np.isnan(gaps).sum(),
                    "Our warnings": pd.Series(warned).value_counts().to_dict(),
                }
            )
    print_table(f"{N_DESIGNS} awkward designs", table)


def covered(seed, nodes):
    rows = ratings(np.random.default_rng(seed), [3] * 300, 3.0, [-3, 0, 3])
    model = MixedEffectsOrdinalClassifier("y ~ x + (1 | g)", n_quadrature_points=nodes)
    intervals, truth = model.fit(rows).conf_int(method="wald"), [0.7, 9, -3, 0, 3]
    return model.params_, (intervals.lower <= truth) & (intervals.upper >= truth)


def coverage():
    table = []
    for nodes in (1, "auto"):
        fits = Parallel(-1)(delayed(covered)(k, nodes) for k in range(N_DATA_SETS))
        estimates, inside = map(np.array, zip(*fits, strict=True))
        medians, rates = np.median(estimates, axis=0), inside.mean(axis=0)
        shown = {"Slope = 0.7": 0, "Variance = 9": 1, "Last threshold = 3": 4}
        cells = {k: f"{medians[j]:.2f} ({rates[j]:.1%})" for k, j in shown.items()}
        table.append({"Nodes": nodes} | cells)
    print_table(f"Median (coverage), 300 groups of 3, {N_DATA_SETS} data sets", table)


def main():
    speed()
    if r_peer("ordinal"):
        sweep()
    coverage()


if __name__ == "__main__":
    main()
