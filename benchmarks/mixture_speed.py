"""Wang's three examples beside nspmix and EM, and the growth with the groups."""

import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks._common import print_table, r_peer, run_r, timed
from benchmarks._mixture_em import fit_em
from skmix import SemiparametricMixtureRegressor
from skmix.datasets import load_overdispersed, make_logistic_mixture, make_neyman_scott
from skmix.exceptions import MultipleMaximaWarning

N_SETS = 50
# The paper's τ, within which its CNM-PL sets the target for the other methods.
TOLERANCE = 1e-6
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


def own(sets, options):
    """Return the time, the iterations and the log-likelihood of each fit."""
    model = SemiparametricMixtureRegressor(group_column=0, **options)
    results = []
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", MultipleMaximaWarning)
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


def compare(ours, theirs, label):
    """Return the ratio of the times, and how often each side ends higher."""
    ratio = np.median(theirs[:, 0]) / np.median(ours[:, 0])
    gaps = ours[:, 2] - theirs[:, 2]
    return {
        f"ratio, {label}": f"{ratio:.1f}",
        f"higher / lower, {label}": f"{np.sum(gaps > 1e-5)} / {np.sum(gaps < -1e-5)}",
    }


def beside_em():
    """Repeat Wang's Table 2, where EM runs until it is as high as CNM-PL."""
    X, y = load_overdispersed(return_X_y=True)
    model = SemiparametricMixtureRegressor(
        family="binomial", trials_column=0, row_effects=True, n_init=1
    )
    best = clone(model).set_params(algorithm="cnm-pl").fit(X, y).log_likelihood_
    data, sizes = (X[:, 1:], np.rint(y * X[:, 0]), X[:, 0]), range(2, 7)
    runs = [partial(fit_em, *data, size, best - TOLERANCE) for size in sizes]
    (_, ours), *results = timed(partial(model.fit, X, y), *runs, budget=0)
    rows = [
        {
            "starting points": size,
            "iterations": n_iter,
            "time": f"{1e3 * seconds:.0f} ms",
            "over cnm-ms": f"{seconds / ours:.1f}",
            "below the maximum": f"{best - value:.1e}",
        }
        for size, ((n_iter, value), seconds) in zip(sizes, results, strict=True)
    ]
    print_table("Mixture: EM on Example 1", rows)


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
    installed, rows, ratios = r_peer("nspmix"), [], []
    for name, sets, options, target in examples():
        fits = {"default": own(sets, options)}
        for algorithm in ("cnm-ms", "cnm-pl", "cnm-ap"):
            fits[algorithm] = own(sets, options | {"algorithm": algorithm, "n_init": 1})
        if installed:
            fits["nspmix"] = nspmix(sets, bool(options))
        row = {"example": name}
        for method, results in fits.items():
            seconds, iterations, _ = np.median(results, axis=0)
            row[method] = f"{1e3 * seconds:.0f} ms ({iterations:g})"
        rows.append(row)
        if installed:
            ratios.append(
                {"example": name}
                | compare(fits["default"], fits["nspmix"], "default")
                | compare(fits["cnm-ms"], fits["nspmix"], "one start")
                | {"target, one start": target}
            )
    title = "Mixture: median time (iterations); all but the default from one start"
    print_table(title, rows)
    if installed:
        print_table("Mixture: nspmix's time, from one start, over ours", ratios)
    beside_em()
    growth()


if __name__ == "__main__":
    main()
