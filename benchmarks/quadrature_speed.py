"""The whole quadrature fit, with standard errors, beside glmm and lme4."""

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._common import (
    print_table,
    python_peer,
    r_peer,
    reference_file,
    run_r,
    timed,
)
from skmix import AGHQLogisticMixedModel, AGHQMixedRegressor
from skmix.datasets import load_toenail, make_logistic_intercepts, make_logistic_slopes


@dataclass
class Workload:
    name: str
    X: pd.DataFrame  # the groups first
    y: pd.Series
    n_points: int
    slopes: tuple = ()

    def __post_init__(self):
        self.X = self.X.rename(columns=lambda name: name.replace(":", "_"))
        self.frame = self.X.assign(y=np.asarray(self.y, dtype=float))
        group, *features = self.X.columns
        effects = " + ".join(["1", *self.slopes])
        self.formula = f"y ~ {' + '.join(features)} + ({effects} | {group})"

    def fit(self, n_points, **options):
        model = AGHQLogisticMixedModel(
            group_column=0,
            random_slopes=self.slopes,
            n_quadrature_points=n_points,
            **options,
        )
        return model.fit(self.X, self.y)


def uneven_groups(n_rows=100_000, n_groups=20_000, n_features=10, counts=False):
    rng = np.random.default_rng(0)
    group = rng.choice(n_groups, n_rows, p=rng.dirichlet(np.full(n_groups, 4.0)))
    group[:n_groups] = np.arange(n_groups)
    group = rng.permutation(group)
    features = rng.normal(size=(n_rows, n_features))
    eta = features @ np.linspace(-0.5, 0.5, n_features) - 0.5
    chances, effects = rng.random(n_rows), rng.normal(size=n_groups)[group]
    y = chances < expit(eta + 1.2 * effects)
    if counts:
        y = rng.poisson(np.exp(eta + 0.7 * effects))
    X = pd.DataFrame(features).add_prefix("x")
    X.insert(0, "group", group)
    return X, y.astype(int)


def workloads():
    yield Workload("toenail", *load_toenail(return_X_y=True, as_frame=True), 25)
    X, y = make_logistic_intercepts(as_frame=True, random_state=0)
    yield Workload("Stringer's Eq. 8", X, y, 15)
    if path := reference_file("smoking.csv"):
        data = pd.read_csv(path).eval("support_time = support * time")
        yield Workload("smoking", data.drop(columns="quit"), data.quit, 17, ("time",))
    X, y = make_logistic_slopes(as_frame=True, random_state=0)
    yield Workload("Stringer's Eq. 7", X, y, 15, ("time",))
    # With visits on schedule many groups are identical, and are integrated once.
    X = X.assign(time=X.time + np.random.default_rng(0).uniform(-0.1, 0.1, len(X)))
    yield Workload("Eq. 7, no two groups alike", X, y, 15, ("time",))
    yield Workload("100,000 rows", *uneven_groups(), 11)


def glmm_fit(glmm, work, n_points, family="binomial"):
    """Return a function that fits with glmm and gives the log-likelihood."""
    data = {name: column.to_numpy() for name, column in work.frame.items()}
    data[work.X.columns[0]] = pd.Categorical(work.X.iloc[:, 0].astype(str))

    def fit():
        with warnings.catch_warnings(action="ignore"):
            return glmm.fit(data, work.formula, family, nagq=n_points).loglik

    return fit


def time_lme4(work, n_points):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        work.frame.to_csv(path, index=False)
        return run_r(f"""
            suppressMessages(library(lme4))
            data <- read.csv("{path.as_posix()}")
            run <- function(rows) glmer({work.formula}, rows, binomial, nAGQ={n_points})
            warm_up <- glmer(cbind(incidence, size) ~ (1 | herd), cbpp, binomial)
            seconds <- system.time({{fit <- run(data); vcov(fit)}})[["elapsed"]]
            cat(format(c(logLik(fit), seconds), digits=12))
        """)


def compare(work, n_points, glmm, lme4):
    others = {"glmm": glmm_fit(glmm, work, n_points)} if glmm else {}
    (model, seconds), *theirs = timed(lambda: work.fit(n_points), *others.values())
    peers = dict(zip(others, theirs, strict=True))
    # It has no quadrature for slopes, and takes over ten minutes on 100,000 rows.
    if lme4 and not work.slopes and len(work.y) < 100_000:
        peers["lme4"] = time_lme4(work, n_points)
    row = {"Workload": work.name, "Nodes": n_points, "skmix": f"{seconds * 1e3:.1f} ms"}
    for name, (log_likelihood, theirs) in peers.items():
        row[name] = f"{theirs / seconds:.1f}x"
        row[f"Log-likelihood above {name}"] = (
            f"{model.log_likelihood_ - log_likelihood:.0e}"
        )
    return row


def automatic(work):
    [(model, seconds)] = timed(lambda: work.fit("auto"), budget=6)
    return {
        "Workload": work.name,
        "Nodes chosen": model.n_quadrature_points_,
        "skmix": f"{seconds * 1e3:.1f} ms",
    }


def profiling(work, n_points):
    (_, fit), (_, ends) = timed(lambda: work.fit(n_points), work.fit(n_points).conf_int)
    return {"Nodes": n_points, "Time over one fit's": f"{ends / fit:.1f}x"}


def counts(glmm):
    work = Workload("Poisson, 100,000 rows", *uneven_groups(counts=True), 11)
    model = AGHQMixedRegressor(group_column=0, n_quadrature_points=11)
    (_, seconds), (log_likelihood, theirs) = timed(
        lambda: model.fit(work.X, work.y), glmm_fit(glmm, work, 11, "poisson")
    )
    return {
        "Workload": work.name,
        "Nodes": 11,
        "skmix": f"{seconds * 1e3:.1f} ms",
        "glmm": f"{theirs / seconds:.1f}x",
        "Log-likelihood above glmm": f"{model.log_likelihood_ - log_likelihood:.0e}",
    }


def main():
    glmm, lme4, works = python_peer("glmm"), r_peer("lme4"), list(workloads())
    rows = [compare(work, work.n_points, glmm, lme4) for work in works]
    print_table("Quadrature: the peers' times as multiples of ours", rows)
    print_table("Laplace", [compare(work, 1, glmm, lme4=False) for work in works])
    print_table('"auto"', [automatic(work) for work in works])
    print_table(
        "Toenail: all profile intervals",
        [profiling(works[0], k) for k in (1, 25, "auto")],
    )
    if glmm:
        print_table("Counts", [counts(glmm)])


if __name__ == "__main__":
    main()
