"""How often a fit misses the highest maximum, beside lme4, on awkward designs.

The highest maximum is the best of many random starts on an independent likelihood, or
any fit that is higher still. A Gaussian fit misses if it is 0.001 lower, and another
if it is 0.02 lower. Outside the Gaussian family lme4 maximises Laplace's
approximation, so its estimate is first moved to its own local maximum.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks._common import print_table, r_peer, run_r
from benchmarks._hard_designs import DESIGNS, FAMILIES, simulate, two_slopes
from skmix.exceptions import MultipleMaximaWarning

FIRST_SEED, N_GAUSSIAN, N_OTHER, N_STARTS = 1000, 40, 10, 12
CALLS = {
    "gaussian": "lmer(formula, d, REML = FALSE)",
    "logistic": "glmer(formula, d, binomial)",
    "poisson": "glmer(formula, d, poisson)",
    "negative binomial": "glmer.nb(formula, d)",
    "gamma": "glmer(formula, d, Gamma('log'))",
}
LME4 = """
suppressMessages(library(lme4))
rows <- read.table("{path}", col.names = c("set", "y", "g", {features}))
formula <- {formula}
for (d in split(rows, rows$set)) {{
  found <- tryCatch(suppressMessages(suppressWarnings({{
    fit <- {call}
    c(logLik(fit), {dispersion}, fixef(fit), as.matrix(Matrix::bdiag(VarCorr(fit))))
  }})), error = function(e) rep(NaN, {width}))
  cat(sprintf("%.15g", found), "\\n")
}}
"""


def lme4_fits(family, cases):
    """Return each fit's log-likelihood, dispersion, coefficients and covariance."""
    case = cases[0]
    names = [f"x{j}" for j in range(case.features.shape[1])]
    effects = " + ".join(["1", *names[: case.n_slopes]])
    width = 3 + len(names) + (1 + case.n_slopes) ** 2
    bar = "||" if case.diagonal else "|"
    counts = family == "negative binomial"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.txt"
        rows = [np.c_[np.full(len(c.y), k), c.y, c.X] for k, c in enumerate(cases)]
        np.savetxt(path, np.vstack(rows))
        script = LME4.format(
            path=path.as_posix(),
            features=", ".join(map(repr, names)),
            formula=f"y ~ {' + '.join(names)} + ({effects} {bar} g)",
            call=CALLS[family],
            dispersion="1 / getME(fit, 'glmer.nb.theta')" if counts else "sigma(fit)^2",
            width=width,
        )
        return np.reshape(run_r(script), (-1, width))


def judge(case, family, peer):
    """Return how far skmix and lme4 are below the highest, and whether skmix warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = case.model().fit(case.X, case.y).log_likelihood_
    brute, p = case.brute_force(7 if case.n_slopes else 15), 1 + case.features.shape[1]
    theirs = np.nan if peer is None else peer[0]
    if family != "gaussian" and np.isfinite(theirs):
        covariance = peer[2 + p :].reshape(brute.d, brute.d)
        theirs = brute.height(brute.vector(peer[2 : 2 + p], covariance, peer[1]))
    highest = np.nanmax([brute.highest(np.zeros(p), N_STARTS), ours, theirs])
    warned = any(warning.category is MultipleMaximaWarning for warning in caught)
    return highest - ours, highest - theirs, warned


def sweep(design, family, lme4):
    n_sets = N_GAUSSIAN if family == "gaussian" else N_OTHER
    cases = [simulate(design, family, FIRST_SEED + k) for k in range(n_sets)]
    peers = lme4_fits(family, cases) if lme4 else [None] * n_sets
    return [judge(case, family, peer) for case, peer in zip(cases, peers, strict=True)]


def main():
    lme4 = r_peer("lme4")
    # Brute force in three dimensions is too slow unless one pass is exact.
    tasks = [
        (name, family)
        for name, design in DESIGNS.items()
        for family in FAMILIES
        if family == "gaussian" or design is not two_slopes
    ]
    results = Parallel(-1)(delayed(sweep)(DESIGNS[d], f, lme4) for d, f in tasks)
    cells = {}
    for (name, family), result in zip(tasks, results, strict=True):
        cells.setdefault((name, family == "gaussian"), []).extend(result)
    rows = []
    for (name, gaussian), result in cells.items():
        (ours, theirs, warned), limit = np.transpose(result), 1e-3 if gaussian else 0.02
        row = {
            "Design": name,
            "Family": "Gaussian" if gaussian else "the other four",
            "Fits": len(ours),
            "skmix": f"{np.sum(ours > limit)} ({ours.max():.0e})",
            "Warned of another maximum": int(warned.sum()),
        }
        if lme4:
            row["lme4"] = f"{np.sum(theirs > limit)} ({np.nanmax(theirs):.2g})"
            row["lme4 errors"] = np.isnan(theirs).sum()
        rows.append(row)
    print_table("Misses (and the largest shortfall in log units)", rows)


if __name__ == "__main__":
    main()
