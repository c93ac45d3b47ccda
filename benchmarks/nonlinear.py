"""Nonlinear models: speed against nlmer, rough starts against nlme, awkward designs."""

import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, logsumexp

from benchmarks._common import print_table, r_peer, run_r
from skmix import NonlinearMixedRegressor
from skmix.datasets import load_orange, load_theophylline

N_STARTS, N_DESIGNS = 50, 8
GROWTH = "y ~ top / (1 + exp((middle - age) / width))"
GROWTH_START = {"top": 200, "middle": 700, "width": 350}
ORAL = (
    "y ~ dose * exp(lke + lka - lcl) * (exp(-exp(lke) * time) - exp(-exp(lka) * time))"
    " / (exp(lka) - exp(lke))"
)
NLMER = """
suppressMessages(library(lme4))
d <- transform(read.csv("{path}"), g = factor(g), h = factor(h))
spent <- system.time(m <- try(suppressWarnings(nlmer(
  y ~ SSlogis(age, top, middle, width) ~ {random}, d,
  start = c(top = 200, middle = 700, width = 350))), TRUE))
cat(spent[1], if (inherits(m, "try-error")) NaN else format(logLik(m), digits = 12), "")
"""
NLME = """
suppressMessages(library(nlme))
d <- read.csv("{path}")
for (start in list({starts})) {{
  m <- try(suppressWarnings(nlme({formula}, d, fixed = {fixed} ~ 1, groups = ~g,
    random = pdDiag({random} ~ 1), start = start)), TRUE)
  cat(if (inherits(m, "try-error")) NaN else m$logLik, "")
}}
"""


def growth(rng, sizes, sds=(30, 60, 0), crossed=0):
    g = np.repeat(np.arange(len(sizes)), sizes)
    age, h = rng.uniform(100, 1600, len(g)), rng.integers(0, 6, len(g))
    top, middle, width = rng.normal([*GROWTH_START.values()], sds, (len(sizes), 3))[g].T
    mean = top * expit((age - middle - rng.normal(0, crossed, 6)[h]) / width)
    return pd.DataFrame({"g": g, "h": h, "age": age, "y": rng.normal(mean, 8)})


def growth_model(middle="1 + (1 | g)", width="1", top="1 + (1 | g)", **options):
    parameters = {"top": top, "middle": middle, "width": width}
    options = {"parameters": parameters, "start": GROWTH_START} | options
    return NonlinearMixedRegressor(GROWTH, **options)


def seconds(model, rows, turns=3):
    times = []
    for _ in range(turns):
        start = time.process_time()
        model.fit(rows)
        times.append(time.process_time() - start)
    return min(times)


def speed(path, peer):
    table, correlated = [], "1 + (1 | p | g)"
    for n_groups in (1_000, 4_000, 16_000):
        rows = growth(np.random.default_rng(0), [10] * n_groups)
        model = growth_model(correlated, top=correlated, n_quadrature_points=1)
        row = {"Groups": n_groups, "One node": f"{seconds(model, rows):.2f} s"}
        tracemalloc.start()
        row["Log-likelihood"] = f"{model.fit(rows).log_likelihood_:.2f}"
        row["Memory"] = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()
        model.set_params(n_quadrature_points="auto")
        row["Default"] = f"{seconds(model, rows, 1):.2f} s"
        row["Its points"] = model.n_quadrature_points_
        if peer and n_groups == 1_000:
            rows.to_csv(path)
            spent, value = run_r(NLMER.format(path=path, random="(top + middle | g)"))
            row["nlmer"] = f"{spent:.1f} s ({value:.2f})"
        table.append(row)
    print_table("Logistic growth, 10 rows and two effects a group; CPU time", table)


def rough_starts(path, peer, factor=2):
    names = {"tree": "g", "subject": "g", "circumference": "y", "concentration": "y"}
    oral = {"lke": -2.5, "lka": 0.5, "lcl": -3.0}
    table = []
    for load, formula, start, random, best in [
        (load_theophylline, ORAL, oral, ["lka", "lcl"], -177.740),
        (load_orange, GROWTH, GROWTH_START, ["top"], -131.572),
    ]:
        rows = load(as_frame=True).frame.rename(columns=names)
        parameters = {k: "1" + " + (1 | g)" * (k in random) for k in start}
        moves = np.random.default_rng(0).uniform(-1, 1, (N_STARTS, 3))
        starts, reached = [*start.values()] * factor**moves, 0
        for each in starts:
            own = dict(zip(start, each, strict=True))
            model = NonlinearMixedRegressor(formula, parameters=parameters, start=own)
            reached += abs(model.fit(rows).log_likelihood_ - best) < 0.01
        table.append({"Data": load.__name__[5:], "skmix": reached})
        if peer:  # whose approximation has a maximum of its own
            rows.to_csv(path)
            every = [[*start.values()], *starts.tolist()]
            script = NLME.format(
                path=path,
                starts=", ".join(f"c{(*each,)}" for each in every),
                formula=formula,
                fixed=" + ".join(start),
                random=" + ".join(random),
            )
            own, *values = run_r(script)
            table[-1]["nlme"] = np.sum(np.abs(np.subtract(values, own)) < 0.05)
    print_table(f"Fits that reach the maximum, of {N_STARTS} starts", table)


def awkward_sizes(rng):
    """Return few, unequal or one-row groups."""
    return np.r_[9, 9, rng.integers(1, rng.choice([4, 15]), rng.choice([3, 10, 30]))]


def fit_noting(model, rows, warned):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(rows)
    warned += {each.category.__name__ for each in caught}
    return model


def report(name, gaps, warned):
    return {
        "Model": name,
        "Lower": np.sum(np.less(gaps, -0.05)),
        "Higher": np.sum(np.greater(gaps, 0.05)),
        "Peer failed": np.isnan(gaps).sum(),
        "Our warnings": pd.Series(warned).value_counts().to_dict(),
    }


def against_nlmer(path):
    table, own = [], "1 + (1 | g)"
    for name, middle, width, random in [
        ("Three effects", own, own, "(top | g) + (middle | g) + (width | g)"),
        ("Crossed", "1 + (1 | h)", "1", "(top | g) + (middle | h)"),
    ]:
        ours, warned, script = [], [], ""
        for seed in range(N_DESIGNS):
            rng, file = np.random.default_rng(seed), path.with_name(f"{seed}.csv")
            sds = np.array([30, 60, 30]) * rng.integers(0, 2, 3)
            rows = growth(rng, awkward_sizes(rng), sds, 50 * (name == "Crossed"))
            rows.to_csv(file)
            script += NLMER.format(path=file, random=random)
            model = growth_model(middle, width, n_quadrature_points=1)
            ours.append(fit_noting(model, rows, warned).log_likelihood_)
        table.append(report(name, np.subtract(ours, run_r(script)[1::2]), warned))
    print_table(f"{N_DESIGNS} awkward designs at one node, against nlmer", table)


def on_a_grid(x, rows, curve, given):
    """Return minus the log-likelihood by the trapezoid rule."""
    z = np.linspace(-7, 7, 141)[:, None]
    means = curve(x[0] + x[2] * z, x[1], rows.t.to_numpy())
    own = given(means, np.exp(x[3]))
    each = (getattr(own, "logpmf", None) or own.logpdf)(rows.y.to_numpy())
    sums = each @ np.eye(rows.g.max() + 1)[rows.g]
    return -logsumexp(sums + stats.norm.logpdf(z) + np.log(0.1), axis=0).sum()


def against_a_grid():
    rising = (
        "exp(a) * t / (exp(b) + t)",
        lambda a, b, t: np.exp(a) * t / (np.exp(b) + t),
    )
    share = (
        "plogis(a) * t / (exp(b) + t)",
        lambda a, b, t: expit(a) * t / (np.exp(b) + t),
    )
    table = []
    for family, left, (code, curve), given in [
        ("poisson", "y", rising, lambda mean, _: stats.poisson(mean)),
        ("gamma", "y", rising, lambda mean, v: stats.gamma(1 / v, scale=mean * v)),
        ("binomial", "cbind(y, 20 - y)", share, lambda mean, _: stats.binom(20, mean)),
    ]:
        gaps, warned = [], []
        for seed in range(N_DESIGNS):
            rng = np.random.default_rng(seed)
            g = np.repeat(np.arange(len(sizes := awkward_sizes(rng))), sizes)
            t, sd = rng.uniform(0.1, 6, len(g)), rng.choice([0, 0.3, 0.8])
            a = 0.5 if family == "binomial" else 2.5
            means = curve(rng.normal(a, sd, len(sizes))[g], 0, t)
            y = given(means, 0.1).rvs(random_state=rng)
            rows = pd.DataFrame({"g": g, "t": t, "y": y})
            model = NonlinearMixedRegressor(
                f"{left} ~ {code}",
                parameters={"a": "1 + (1 | g)", "b": "1"},
                start={"a": 1, "b": 1},
                family=family,
            )
            x, known = [a, 0, sd + 0.1, -2], (rows, curve, given)
            with np.errstate(all="ignore"):
                best = optimize.minimize(on_a_grid, x, known).fun
            gaps.append(fit_noting(model, rows, warned).log_likelihood_ + best)
        table.append(report(family, gaps, warned))
    print_table(f"{N_DESIGNS} awkward designs, against integration on a grid", table)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path, lme4 = Path(folder) / "rows.csv", r_peer("lme4")
        speed(path, lme4)
        rough_starts(path, r_peer("nlme"))
        if lme4:
            against_nlmer(path)
    against_a_grid()


if __name__ == "__main__":
    main()
