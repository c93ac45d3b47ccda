"""How often 95% intervals hold the mean over the population of groups."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, ndtr, roots_hermitenorm

from benchmarks._common import print_table
from skmix import MixedEffectsRegressor
from skmix.families import Binomial

N_DATA_SETS, EFFECT, AT = 1000, 0.5, 1.0
MEANS = {"logit": expit, "probit": ndtr}


@dataclass(frozen=True)
class Design:
    """Two arms, in groups g. ``slope`` is the SD of x's slope, ``other`` that of h."""

    family: str
    n_groups: int
    size: int
    level: float
    sd: float
    bars: str = "(1 | g)"
    slope: float = 0.0
    other: float = 0.0
    between: bool = False  # whether the arms are given to whole groups
    n_points: int | str = "auto"


DESIGNS = {
    "Poisson, 60 groups of 4, SD 1.5": Design("poisson", 60, 4, 1, 1.5),
    "Poisson, 15 groups of 10, SD 1": Design("poisson", 15, 10, 1, 1),
    "Poisson, 40 groups of 5, SD 0.4, arms between groups": Design(
        "poisson", 40, 5, 0, 0.4, between=True
    ),
    "Poisson, 40 groups of 8, random slope": Design(
        "poisson", 40, 8, 1, 1, "(x | g)", slope=0.5, n_points=1
    ),
    "The same with no true slope, often singular": Design(
        "poisson", 40, 8, 1, 1, "(x | g)", n_points=1
    ),
    "Poisson, 30 groups crossed with 12": Design(
        "poisson", 30, 12, 1, 0.8, "(1 | g) + (1 | h)", other=0.6
    ),
    "Negative binomial, 40 groups of 6, SD 1": Design("negative_binomial", 40, 6, 1, 1),
    "Gamma, 30 groups of 6, SD 1": Design("gamma", 30, 6, 0, 1),
    "Logistic, 80 groups of 6, SD 2": Design("logit", 80, 6, -2, 2),
    "Probit, 30 groups of 10, SD 1": Design("probit", 30, 10, 0.7, 1),
}


def simulate(design, seed):
    rng, rows = np.random.default_rng(seed), np.arange(design.n_groups * design.size)
    g, h, x = rows // design.size, rows % design.size, rng.normal(size=len(rows))
    arm = g % 2 if design.between else (g + h) % 2
    intercepts, slopes, others = rng.normal(size=(3, len(rows)))
    eta = design.level + EFFECT * arm + design.sd * intercepts[g]
    eta += design.slope * slopes[g] * x + design.other * others[h]
    if design.family in MEANS:
        y = rng.binomial(1, MEANS[design.family](eta))
    else:
        y = np.exp(eta) * (design.family == "poisson" or rng.gamma(2, 0.5, len(rows)))
        y = y if design.family == "gamma" else rng.poisson(y)
    return pd.DataFrame({"y": y, "arm": np.array([*"ab"])[arm], "x": x, "g": g, "h": h})


def true_means(design):
    z, weights = roots_hermitenorm(101)
    sd = np.linalg.norm([design.sd, AT * design.slope, design.other])
    eta = design.level + np.array([[0], [EFFECT]]) + sd * z
    return MEANS.get(design.family, np.exp)(eta) @ weights / weights.sum()


def one_fit(design, seed):
    """Tell for each arm whether its interval lies above the truth, and below it."""
    family = Binomial(design.family) if design.family in MEANS else design.family
    model = MixedEffectsRegressor(
        f"y ~ arm + x + {design.bars}",
        family=family,
        n_quadrature_points=design.n_points,
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(simulate(design, seed))
    table = model.marginal_means("arm", at={"x": AT}, effects="marginal")
    truth = true_means(design)
    # An end that is NaN counts as a miss.
    return ~(table.lower <= truth), ~(table.upper >= truth)


def main():
    rows = []
    for name, design in DESIGNS.items():
        fits = (delayed(one_fit)(design, seed) for seed in range(N_DATA_SETS))
        missed = np.array(Parallel(-1)(fits))
        high, low = missed.mean(axis=(0, 2))
        rates = 1 - missed.any(axis=1).mean(), high, low
        shares = zip(["Covers", "Too high", "Too low"], rates, strict=True)
        rows.append({"Design": name} | {key: f"{rate:.1%}" for key, rate in shares})
    print_table(f"Intervals for the marginal mean, over {N_DATA_SETS} data sets", rows)


if __name__ == "__main__":
    main()
