"""Wang's three examples beside nspmix, and the growth with the number of groups."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks._common import print_table, r_peer, run_r, timed
from skmix import SemiparametricMixtureRegressor
from skmix.datasets import load_overdispersed, make_logistic_mixture, make_neyman_scott

N_SETS = 100
# The first data set is fitted twice, to warm up. nspmix leaves out the binomial
# coefficients, which are added here.
NSPMIX = """
suppressMessages(library(nspmix))
rows <- as.matrix(read.table("{path}"))
for (set in unique(rows[, 1])) {{
  d <- rows[rows[, 1] == set, -1]
  x <- {make}
  for (run in 1:(1 + (set == 0))) {{
    set.seed(1); start <- Sys.time(); fit <- cnmms(x); end <- Sys.time()
  }}
  cat(sprintf("%.12g", c(as.numeric(end - start, units = "secs"), fit$num.iterations,
                         fit$ll + {constant})), "\\n")
}}
"""


def examples():
    """Yield a name, the data sets, the model's options and the target ratio."""
    X, y = load_overdispersed(return_X_y=True)
    binomial = {"family": "binomial", "trials_column": 1}
    yield "1, overdispersion", [(np.c_[np.arange(len(y)), X], y)] * 10, binomial, 10
    sets = [make_neyman_scott(random_state=seed) for seed in range(N_SETS)]
    yield "2, Neyman-Scott", sets, {}, 2
    sets = [make_logistic_mixture(random_state=seed) for seed in range(N_SETS)]
    yield "3, logistic", sets, binomial, 20


def own(sets, options, algorithm):
    """Return the time, the iterations and the log-likelihood of each fit."""
    model = SemiparametricMixtureRegressor(
        group_column=0, n_init=1, algorithm=algorithm, **options
    )
    results = []
    with threadpool_limits(1):
        model.fit(*sets[0])
        for X, y in sets:
            start = time.perf_counter()
            model.fit(X, y)
            seconds = time.perf_counter() - start
            results.append([seconds, model.n_iter_, model.log_likelihood_])
    return np.array(results)


def nspmix(sets, binomial):
    def columns(number, X, y):
        response = np.rint(y * X[:, 1]) if binomial else y
        return np.c_[np.full(len(y), number), X[:, 0] + 1, response, X[:, 1:]]

    make = "mlogit(d)" if binomial else "cvps(d)"
    constant = "sum(lchoose(d[, 3], d[, 2]))" if binomial else "0"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.txt"
        np.savetxt(path, np.vstack([columns(k, *s) for k, s in enumerate(sets)]))
        script = NSPMIX.format(path=path, make=make, constant=constant)
        return np.reshape(run_r(script), (-1, 3))


def growth():
    rows = []
    for n_groups in (10_000, 100_000):
        X, y = make_logistic_mixture(n_groups, random_state=0)
        model = SemiparametricMixtureRegressor(
            family="binomial", group_column=0, trials_column=1, n_init=1
        )
        [(_, seconds)] = timed(partial(model.fit, X, y), budget=0)
        tracemalloc.start()
        model.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            {
                "groups": f"{n_groups:,}",
                "seconds": f"{seconds:.2f}",
                "peak MB": f"{peak / 1e6:.0f}",
                "points": len(model.support_),
            }
        )
    print_table("Mixture: Example 3 with many groups", rows)


def main():
    installed, rows = r_peer("nspmix"), []
    for name, sets, options, target in examples():
        fits = {a: own(sets, options, a) for a in ("cnm-ms", "cnm-pl", "cnm-ap")}
        if installed:
            fits["nspmix"] = nspmix(sets, bool(options))
        row = {"example": name}
        for method, results in fits.items():
            seconds, iterations, _ = np.median(results, axis=0)
            row[method] = f"{1e3 * seconds:.0f} ms ({iterations:g})"
        if installed:
            ours, theirs = fits["cnm-ms"], fits["nspmix"]
            ratio = np.median(theirs[:, 0]) / np.median(ours[:, 0])
            gaps = ours[:, 2] - theirs[:, 2]
            row |= {"ratio": f"{ratio:.1f}", "target": target}
            row["higher / lower"] = f"{np.sum(gaps > 1e-5)} / {np.sum(gaps < -1e-5)}"
        rows.append(row)
    print_table("Mixture: median time (iterations) from one start", rows)
    growth()


if __name__ == "__main__":
    main()
