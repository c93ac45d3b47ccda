"""The whole quadrature fit, with standard errors, beside glmm and lme4."""

import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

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
from skmix import AGHQLogisticMixedModel, AGHQMixedRegressor
from skmix.datasets import (
    load_sleepstudy,
    load_toenail,
    make_logistic_intercepts,
    make_logistic_slopes,
)
from skmix.exceptions import MultipleMaximaWarning
from skmix.families import Binomial


@dataclass
class Workload:
    name: str
    X: pd.DataFrame  # the groups first
    y: pd.Series
    n_points: int
    slopes: tuple = ()
    family: str = "binomial"  # or "probit"

    def __post_init__(self):
        self.X = self.X.rename(columns=lambda name: name.replace(":", "_"))
        group, *features = self.X.columns
        self.X[group] = as_text(self.X[group])
        self.frame = self.X.assign(y=np.asarray(self.y, dtype=float))
        effects = " + ".join(["1", *self.slopes])
        self.formula = f"y ~ {' + '.join(features)} + ({effects} | {group})"

    def fit(self, n_points):
        options = {"random_slopes": self.slopes, "n_quadrature_points": n_points}
        if self.family == "binomial":
            model = AGHQLogisticMixedModel(group_column=0, **options)
        else:
            family = Binomial("probit") if self.family == "probit" else self.family
            model = AGHQMixedRegressor(family=family, group_column=0, **options)
        with warnings.catch_warnings(action="ignore", category=MultipleMaximaWarning):
            return model.fit(self.X, self.y)


def uneven_groups(family, n_rows=100_000, n_features=10):
    rng, n_groups = np.random.default_rng(0), n_rows // 5
    group = rng.choice(n_groups, n_rows, p=rng.dirichlet(np.full(n_groups, 4.0)))
    group[:n_groups] = np.arange(n_groups)
    group = rng.permutation(group)
    features = rng.normal(size=(n_rows, n_features))
    eta = features @ np.linspace(-0.5, 0.5, n_features) - 0.5
    chances, effects = rng.random(n_rows), rng.normal(size=n_groups)[group]
    if family == "binomial":
        y = chances < expit(eta + 1.2 * effects)
    elif family == "probit":
        y = chances < ndtr(eta + 0.7 * effects)
    else:
        noise = rng.gamma(2, 0.5, n_rows) if family == "negative_binomial" else 1
        y = rng.poisson(np.exp(eta + 0.7 * effects) * noise)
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
    for name, family, n_rows in [
        ("Logistic", "binomial", 100_000),
        ("Poisson", "poisson", 100_000),
        ("Negative binomial", "negative_binomial", 20_000),
        ("Probit", "probit", 20_000),
    ]:
        data = uneven_groups(family, n_rows)
        yield Workload(f"{name}, {n_rows:,} rows", *data, 11, family=family)


def with_slopes(name, family, n_groups, size, n_slopes):
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(n_groups), size))
    X = pd.DataFrame(rng.normal(size=(len(group), max(n_slopes, 1)))).add_prefix("x")
    effects = rng.normal(size=(n_groups, 1 + n_slopes))[group]
    eta = 0.3 * X.sum(axis=1) + effects[:, 0]
    eta += 0.5 * np.sum(X.to_numpy()[:, :n_slopes] * effects[:, 1:], axis=1)
    y = rng.normal(eta) if family == "gaussian" else rng.logistic(eta) > 0
    slopes = tuple(X.columns[:n_slopes])
    X.insert(0, "group", group)
    return Workload(name, X, y, 1, slopes, family)


def other_workloads():
    """Yield the Gaussian, wide and tiny models, which take one node."""
    X, y = load_sleepstudy(return_X_y=True, as_frame=True)
    yield Workload("Gaussian, sleepstudy", X, y, 1, ("days",), "gaussian")
    yield with_slopes("Gaussian, a slope, 5,000 groups of 10", "gaussian", 5000, 10, 1)
    yield with_slopes("Gaussian, three slopes, 300 of 50", "gaussian", 300, 50, 3)
    yield with_slopes("Logistic, a slope, 5,000 groups of 10", "binomial", 5000, 10, 1)
    yield with_slopes("Logistic, three slopes, 300 of 50", "binomial", 300, 50, 3)
    yield with_slopes("Logistic, 10 groups of 10", "binomial", 10, 10, 0)
    yield with_slopes("Logistic, a slope, 10 groups of 20", "binomial", 10, 20, 1)


def glmm_fit(glmm, work, n_points):
    """Return a function that fits with glmm and gives the log-likelihood."""
    options = {"reml": False} if work.family == "gaussian" else {"nagq": n_points}
    family = {"probit": "binomial", "negative_binomial": "negativebinomial"}
    options |= {"link": "probit"} if work.family == "probit" else {}
    family = family.get(work.family, work.family)
    return glmm_fitter(glmm, work.frame, work.formula, family, **options)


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
    (model, seconds), *theirs = timed(
        lambda: work.fit(n_points), *others.values(), budget=8
    )
    peers = dict(zip(others, theirs, strict=True))
    # It has no quadrature for slopes, and takes over ten minutes on 100,000 rows.
    if lme4 and not work.slopes and len(work.y) < 20_000:
        peers["lme4"] = time_lme4(work, n_points)
    row = {"Workload": work.name, "Nodes": n_points, "skmix": f"{seconds * 1e3:.1f} ms"}
    for name, (log_likelihood, theirs) in peers.items():
        row[name] = f"{theirs / seconds:.{1 if theirs > 2 * seconds else 2}f}x"
        row[f"Log-likelihood above {name}"] = (
            f"{model.log_likelihood_ - log_likelihood:.0e}"
        )
    return row


def automatic(work):
    [(model, seconds)] = timed(lambda: work.fit("auto"), budget=2)
    return {
        "Workload": work.name,
        "Nodes chosen": model.n_quadrature_points_,
        "skmix": f"{seconds * 1e3:.1f} ms",
    }


def profiling(work, n_points):
    (_, fit), (_, ends) = timed(lambda: work.fit(n_points), work.fit(n_points).conf_int)
    return {"Nodes": n_points, "Time over one fit's": f"{ends / fit:.1f}x"}


def small_profiles():
    """Yield the times of fits whose intervals cost far more than they do."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"group": np.arange(12) // 2, "x": rng.normal(size=12)})
    y = rng.logistic(X.x + 2 * rng.normal(size=6)[X.group]) > 0
    for work in [
        with_slopes("Gaussian, two slopes, 30 groups of 12", "gaussian", 30, 12, 2),
        Workload("Six binary pairs", X, y, 1),
    ]:
        with warnings.catch_warnings(action="ignore"):
            calls = partial(work.fit, "auto"), work.fit("auto").conf_int
            (_, fit), (_, ends) = timed(*calls, budget=3)
        yield {
            "Workload": work.name,
            "fit": f"{fit:.3f} s",
            "conf_int": f"{ends:.2f} s",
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
    print_table("Small fits, and their profile intervals", list(small_profiles()))
    rows = [compare(work, 1, glmm, lme4=False) for work in other_workloads()]
    print_table("Gaussian slopes, four effects and tiny models", rows)


if __name__ == "__main__":
    main()
