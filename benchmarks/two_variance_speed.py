"""The linear model on many groups and on a kinship matrix, and its surface."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._common import (
    as_text,
    glmm_fitter,
    print_table,
    python_peer,
    r_peer,
    reference_file,
    run_r,
    timed,
)
from skmix import TwoVarianceLMM


def many_groups(n_rows=500_000, n_groups=100_000):
    rng = np.random.default_rng(0)
    group = rng.permutation(
        np.r_[:n_groups, rng.integers(n_groups, size=n_rows - n_groups)]
    )
    X = pd.DataFrame(rng.normal(size=(n_rows, 10))).add_prefix("x")
    y = X.to_numpy() @ np.linspace(-1, 1, 10) + rng.normal(size=n_groups)[group]
    X.insert(0, "group", as_text(group))
    return X, y + rng.normal(size=n_rows)


def row(workload, peer, ours, theirs):
    (model, seconds), (log_likelihood, slower) = ours, theirs
    return {
        "Workload": workload,
        "skmix": f"{seconds:.3f} s",
        "Peer": peer,
        "Its time over ours": f"{slower / seconds:.2f}x",
        "Our log-likelihood above it": f"{model.log_likelihood_ - log_likelihood:.0e}",
    }


def grouped():
    X, y = many_groups()
    name, formula = "100,000 groups", f"y ~ {' + '.join(X.columns[1:])} + (1 | group)"
    fits = [lambda: TwoVarianceLMM(group_column="group").fit(X, y)]
    if glmm := python_peer("glmm"):
        fits.append(glmm_fitter(glmm, X.assign(y=y), formula))
    ours, *theirs = timed(*fits)
    if glmm:
        yield row(name, "glmm", ours, *theirs)
    if r_peer("lme4"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "data.csv"
            X.assign(y=y).to_csv(path, index=False)
            theirs = run_r(f"""
                suppressMessages(library(lme4))
                data <- read.csv("{path.as_posix()}", colClasses=c(group="factor"))
                bare <- lmerControl(calc.derivs=FALSE)
                seconds <- system.time(fit <- lmer({formula}, data, control=bare))[[3]]
                cat(format(c(logLik(fit), seconds), digits=15))
            """)
        yield row(name, "lme4", ours, theirs)


def related(n=2000):
    rng = np.random.default_rng(0)
    markers = rng.normal(size=(n, 3000)) / 3000**0.5
    K, x = markers @ markers.T, rng.normal(size=(n, 3))
    y = x.sum(axis=1) + markers @ rng.normal(size=3000) + rng.normal(size=n)
    model = TwoVarianceLMM(random_covariance=K, criterion="ml")
    if python_peer("glimix_core"):
        from glimix_core.lmm import LMM
        from numpy_sugar.linalg import economic_qs

        def peer():
            lmm = LMM(y, np.c_[np.ones(n), x], economic_qs(K))
            lmm.fit(verbose=False)
            return lmm.lml()

        both = timed(lambda: model.fit(x, y, np.arange(n)), peer)
        yield row("2000 by 2000 kinship", "glimix-core", *both)


def surfaces():
    if not (path := reference_file("gmst.csv")):
        return
    gmst, hmo = pd.read_csv(path), pd.read_csv(reference_file("hmo.csv"))
    x, knots = (
        (np.asarray(years) - gmst.year.mean()) / gmst.year.std()
        for years in (gmst.year, np.arange(1884, 2001, 4))
    )
    X = np.c_[x, x**2, np.maximum(x[:, None] - knots, 0) ** 2]
    spline = TwoVarianceLMM(random_columns=slice(2, None)).fit(X, gmst.deviation)
    bayes = TwoVarianceLMM(group_column="state", prior=((1, 0), (1.1, 0.1)))
    bayes.fit(hmo.drop(columns="premium"), hmo.premium)
    for name, model, box in [
        ("GMST", spline, None),
        ("HMO posterior", bayes, (1e3, 1e3)),
    ]:
        for bounds in ("monotone", "tight"):
            explore = partial(model.likelihood_surface, bounds=bounds, start_box=box)
            [(surface, seconds)] = timed(explore, budget=3)
            yield {
                "Surface": name,
                "Bounds": bounds,
                "Boxes": f"{len(surface.boxes):,}",
                "Iterations": surface.n_iter,
                "Time": f"{seconds:.3f} s",
            }


def main():
    with warnings.catch_warnings(action="ignore"):
        print_table("The whole fit, on one thread", [*grouped(), *related()])
    print_table("The likelihood surface", list(surfaces()))


if __name__ == "__main__":
    main()
