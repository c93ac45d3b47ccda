"""The whole fit of a formula with several factors, beside glmm, lme4 and GPBoost.

skmix and glmm take turns. lme4 and GPBoost run in processes of their own, are stopped
after 40 seconds, and give the least of five runs if they are quick. GPBoost has no REML
and no correlated effects: it fits by ML, and only intercepts.
"""

import multiprocessing
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import _multilevel_data as data
from benchmarks._common import (
    glmm_fitter,
    print_table,
    python_peer,
    r_peer,
    run_r,
    timed,
)
from skmix import MixedEffectsClassifier, MixedEffectsRegressor, datasets
from skmix.exceptions import QuadratureWarning

LIMIT, TO_LOAD = 40, 8  # seconds for a slow peer's fit, and for reading its rows
LME4 = """
suppressMessages(library(lme4))
rows <- read.csv("{path}")
for (name in c({factors})) rows[[name]] <- factor(rows[[name]])
seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 2) {{
  start <- Sys.time()
  fit <- suppressWarnings({call})
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}}
cat(format(c(logLik(fit), min(seconds)), digits = 15))
"""


@dataclass
class Workload:
    name: str
    frame: pd.DataFrame
    fixed: str
    factors: tuple
    effects: str = "1"
    binary: bool = False
    n_points: int | str = "auto"

    @property
    def formula(self):
        bars = (f"({self.effects} | {factor})" for factor in self.factors)
        return " + ".join([self.fixed, *bars])

    def fit(self):
        cls = MixedEffectsClassifier if self.binary else MixedEffectsRegressor
        with warnings.catch_warnings(action="ignore", category=QuadratureWarning):
            return cls(self.formula, n_quadrature_points=self.n_points).fit(self.frame)


def linear_workloads():
    factors = ("student", "lecturer", "department")
    if (frame := data.reference("insteval", factors)) is not None:
        yield Workload("InstEval, three factors", frame, "rating ~ service", factors)
    for name, uneven in [
        ("500,000 rows, 20,000 crossed with 2,000", False),
        ("The same, very uneven levels", True),
    ]:
        frame = data.crossed(500_000, 20_000, 2_000, uneven=uneven)
        yield Workload(name, frame, "y ~ x", ("a", "b"))
    yield nested(1)
    frame = data.sloped(500_000, 50_000)
    yield Workload("500,000 rows, 50,000 groups, a slope", frame, "y ~ x", ("a",), "x")


def nested(scale):
    sizes = [round(scale * size) for size in (1_000_000, 100_000, 5_000, 100)]
    name = "{:,} rows, {:,} in {:,} in {:,}".format(*sizes)
    return Workload(name, data.nested(*sizes), "y ~ x", ("a", "b", "c"))


def tiny_workloads():
    frame = data.with_text(datasets.load_sleepstudy(as_frame=True).frame, ["subject"])
    yield Workload("sleepstudy", frame, "reaction ~ days", ("subject",), "days")
    frame = datasets.load_oats(as_frame=True).frame
    frame["plot"] = frame.block.astype(str) + frame.variety.astype(str)
    frame = data.with_text(frame, ["block", "plot", "variety", "nitrogen"])
    yield Workload("oats", frame, "grain ~ variety * nitrogen", ("block", "plot"))
    factors = ("plate", "sample")
    frame = data.with_text(datasets.load_penicillin(as_frame=True).frame, factors)
    yield Workload("penicillin", frame, "diameter ~ 1", factors)


def binary_workloads():
    factors = ("student", "lecturer")
    if (frame := data.reference("insteval", factors)) is not None:
        frame = frame.assign(y=(frame.rating > 3) * 1.0)
        name = "InstEval, a rating above 3"
        yield Workload(name, frame, "y ~ service", factors, binary=True)
    factors = ("community", "mother")
    if (frame := data.reference("immunization", factors)) is not None:
        fixed = "immunized ~ " + " + ".join(frame.columns[3:])
        work = Workload("immunization", frame, fixed, factors, binary=True)
        # glmm's time depends much on which of these two spellings it is given.
        yield replace(work, name="immunization, a/b", factors=("community/mother",))
        yield work
        yield replace(work, name="immunization, by Laplace", n_points=1)
    frame = data.crossed(30_000, 1_000, 200, binary=True)
    name = "30,000 rows, 1,000 crossed with 200"
    yield Workload(name, frame, "y ~ x", ("a", "b"), binary=True)


def time_lme4(work):
    call = (
        "glmer({}, rows, binomial, control = glmerControl(calc.derivs = FALSE))"
        if work.binary
        else "lmer({}, rows, control = lmerControl(calc.derivs = FALSE))"
    )
    with tempfile.TemporaryDirectory() as folder:
        work.frame.to_csv(path := Path(folder) / "rows.csv", index=False)
        factors = ", ".join(map(repr, work.frame.select_dtypes("category")))
        script = LME4.format(
            path=path.as_posix(), factors=factors, call=call.format(work.formula)
        )
        try:
            return run_r(script, timeout=LIMIT + TO_LOAD)
        except subprocess.TimeoutExpired:
            return None


def _gpboost(work, solver):
    import gpboost
    from formulaic import model_matrix

    (y, X), times = model_matrix(work.fixed, work.frame), []
    while len(times) < 5 and sum(times) < 2:
        start = time.perf_counter()
        model = gpboost.GPModel(
            group_data=np.transpose([work.frame[f].cat.codes for f in work.factors]),
            likelihood="bernoulli_logit" if work.binary else "gaussian",
            matrix_inversion_method=solver,
            num_parallel_threads=1,
        )
        model.fit(np.ravel(y), np.asarray(X, dtype=float))
        times.append(time.perf_counter() - start)
    return -model.get_current_neg_log_likelihood(), min(times)


def time_gpboost(work, solver):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_gpboost, (work, solver)).get(LIMIT + TO_LOAD)
        except multiprocessing.TimeoutError:
            return None


def compare(work, glmm, lme4, gpboost):
    family, fits = "binomial" if work.binary else "gaussian", [work.fit]
    if glmm:
        fits.append(glmm_fitter(glmm, work.frame, work.formula, family))
    (model, seconds), *theirs = timed(*fits, budget=5)
    peers = dict(zip(["glmm"], theirs, strict=False))
    if lme4:
        peers["lme4"] = time_lme4(work)
    if gpboost and work.effects == "1" and "/" not in work.formula:
        peers["GPBoost"] = time_gpboost(work, "cholesky")
        peers["GPBoost, stochastic"] = time_gpboost(work, "iterative")
    row = {"Workload": work.name, "skmix": f"{seconds:.3g} s"}
    for name, found in peers.items():
        if found is None:
            row[name] = f"over {LIMIT / seconds:.0f}x"
            continue
        row[name] = f"{found[1] / seconds:.2f}x"
        if work.binary or not name.startswith("GPBoost"):
            row[name] += f" ({model.log_likelihood_ - found[0]:.1g})"
    return row


def growth():
    works = [nested(1), nested(10)]
    times = [seconds for _, seconds in timed(*(w.fit for w in works), budget=0)]
    for work, seconds in zip(works, times, strict=True):
        tracemalloc.start()
        work.fit()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        yield {
            "Workload": work.name,
            "Time": f"{seconds:.2f} s",
            "Peak memory": f"{peak:,.0f} MB",
        }


def after_the_fit(work):
    model = work.fit()
    calls = {
        "summary()": model.summary,
        'coef_table(df="kenward-roger")': lambda: model.coef_table(df="kenward-roger"),
    }
    (_, fit), *others = timed(work.fit, *calls.values(), budget=0)
    for name, (_, seconds) in zip(calls, others, strict=True):
        yield {"Call": name, "Time over one fit's": f"{seconds / fit:.2g}x"}


def main():
    glmm, lme4, gpboost = python_peer("glmm"), r_peer("lme4"), python_peer("gpboost")
    title = "{}: the peers' times over ours (our log-likelihood above theirs)"
    works = list(linear_workloads())
    rows = [compare(work, glmm, lme4, gpboost) for work in works]
    rows += [compare(work, glmm, lme4, None) for work in tiny_workloads()]
    print_table(title.format("Linear"), rows)
    rows = [compare(work, glmm, lme4, gpboost) for work in binary_workloads()]
    print_table(title.format("Binary"), rows)
    print_table("Growth of a nested model", list(growth()))
    print_table(f"After the fit: {works[0].name}", list(after_the_fit(works[0])))


if __name__ == "__main__":
    main()
