"""How often a fit warns of overdispersion, with and without cause."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

from benchmarks._common import print_table
from skmix import MixedEffectsRegressor

N_DATA_SETS = 2000
FORMULAS = {"poisson": "y ~ x + (1 | g)", "binomial": "y ~ x + trials(n) + (1 | g)"}


def without_cause(family, seed):
    """Draw a design, from tiny to large and from rare events to common ones."""
    rng = np.random.default_rng(seed)
    n_groups, size = rng.choice([4, 10, 30, 100]), rng.choice([2, 3, 5, 20])
    g, x = np.arange(n_groups * size) // size, rng.normal(size=n_groups * size)
    effects = rng.uniform(0, 2) * rng.normal(size=n_groups)
    eta = rng.uniform(-4, 4) + rng.uniform(0, 1.5) * x + effects[g]
    return respond(family, rng, g, x, eta, rng.choice([2, 5, 50]))


def with_cause(family, seed, noise):
    """Draw 25 groups of 10 rows, each with noise of some SD in its predictor."""
    rng, g = np.random.default_rng(seed), np.arange(250) // 10
    x, own = rng.normal(size=(2, 250))
    eta = (family == "poisson") * 1.5 + 0.3 * x + 0.5 * rng.normal(size=25)[g]
    return respond(family, rng, g, x, eta + noise * own, 20)


def respond(family, rng, g, x, eta, n):
    if family == "poisson":
        return pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(eta))})
    return pd.DataFrame({"g": g, "x": x, "n": n, "y": rng.binomial(n, expit(eta)) / n})


def warns(family, frame):
    if frame.y.nunique() == 1:
        return np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        MixedEffectsRegressor(FORMULAS[family], family=family).fit(frame)
    return any("overdispersed" in str(warning.message) for warning in caught)


def main():
    rows = []
    for family in FORMULAS:
        cases = {
            "No noise": (without_cause(family, seed) for seed in range(N_DATA_SETS))
        }
        for noise in (0.25, 0.5, 0.75):
            seeds = range(N_DATA_SETS // 10)
            cases[f"SD {noise}"] = [with_cause(family, seed, noise) for seed in seeds]
        rows.append({"Family": family.capitalize()})
        for name, frames in cases.items():
            found = Parallel(-1)(delayed(warns)(family, frame) for frame in frames)
            rows[-1][name] = f"{np.nansum(found):.0f} of {np.isfinite(found).sum()}"
    print_table("Fits that warn, by the noise in each row's predictor", rows)


if __name__ == "__main__":
    main()
