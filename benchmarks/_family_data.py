"""Responses of each family, drawn without skmix, and glmmTMB's fits to them."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._common import run_r

# Each family and link, with glmmTMB's name for the family.
MODELS = {
    ("beta", "logit"): "beta_family",
    ("beta_binomial", "logit"): "betabinomial",
    ("tweedie", "log"): "tweedie",
    ("negative_binomial_1", "log"): "nbinom1",
    ("truncated_poisson", "log"): "truncated_poisson",
    ("truncated_negative_binomial", "log"): "truncated_nbinom2",
    ("inverse_gaussian", "log"): None,
    ("student_t", "identity"): "t_family",
    ("student_t", "log"): "t_family",
    ("gamma", "identity"): "Gamma",
    ("gamma", "inverse"): "Gamma",
    ("gaussian", "log"): "gaussian",
    ("poisson", "identity"): "poisson",
    ("poisson", "sqrt"): "poisson",
}
GLMMTMB = """
suppressMessages(library(glmmTMB))
rows <- read.csv("{path}")
for (d in split(rows, rows$set)) {{
  for (name in c("g", "h", "s")) d[[name]] <- factor(d[[name]])
  seconds <- system.time(value <- tryCatch(suppressMessages(suppressWarnings(
    -glmmTMB(as.formula(d$formula[1]), d, family = {family}(link = "{link}"),
             se = {errors})$fit$objective
  )), error = function(e) NaN))
  cat(sprintf("%.15g", c(value, sum(seconds[1:2]))), "\\n")
}}
"""


def draw(family, link, eta, noise, rng):
    """Return the response's columns, given a predictor near 0 and a noise near 1."""
    n, chance, mean = len(eta), expit(eta), np.exp(eta)
    if link in ("identity", "inverse", "sqrt") and family != "student_t":
        mean = (1 + 0.1 * eta) ** {"identity": 1, "inverse": -1, "sqrt": 2}[link]
    if family == "beta":
        y = rng.beta(10 * chance / noise, 10 * (1 - chance) / noise)
        return {"y": np.clip(y, 1e-9, 1 - 1e-9)}
    if family == "beta_binomial":
        trials = rng.integers(2, 30, n)
        chance = rng.beta(10 * chance / noise, 10 * (1 - chance) / noise)
        return {"y": (wins := rng.binomial(trials, chance)), "lost": trials - wins}
    if family == "tweedie":
        a = rng.uniform(0.2, 0.8)  # 2 less the power
        claims = rng.poisson(mean**a / (a * noise))
        return {"y": rng.gamma(claims * a / (1 - a), noise * (1 - a) * mean ** (1 - a))}
    if family == "negative_binomial_1":
        return {"y": rng.poisson(rng.gamma(3 * mean / noise, noise))}
    if family.startswith("truncated"):
        y, phi = np.zeros(n, int), 1e-12 if family.endswith("poisson") else noise / 3
        while (zero := y == 0).any():
            y[zero] = rng.poisson(rng.gamma(1 / phi, 3 * phi * mean[zero]))
        return {"y": y}
    if family == "inverse_gaussian":
        return {"y": rng.wald(mean, 3 / noise)}
    if family == "gamma":
        return {"y": rng.gamma(5 / noise, mean * noise / 5)}
    if family == "poisson":
        return {"y": rng.poisson(10 * mean / noise**0.5)}
    errors = rng.standard_t(rng.choice([2, 4, 1e6]) if "_t" in family else 1e6, n)
    return {"y": (eta if link == "identity" else 3 * mean) + noise**0.5 * errors / 2}


def formula(family, random):
    response = "cbind(y, lost)" if family == "beta_binomial" else "y"
    return f"{response} ~ x + {random}"


def glmmtmb_fits(family, link, cases, errors=False):
    """Return the log-likelihood and the CPU seconds for each formula and frame."""
    frames = [d.assign(set=k, formula=f) for k, (f, d) in enumerate(cases)]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(frames).to_csv(path := Path(folder) / "rows.csv")
        script = GLMMTMB.format(
            path=path.as_posix(),
            family=MODELS[family, link],
            link=link,
            errors=str(errors).upper(),
        )
        return np.reshape(run_r(script), (-1, 2))
