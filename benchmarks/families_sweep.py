"""Fits of each family to 40 awkward designs, beside glmmTMB's at one node.

The groups are few, unequal or tiny, the feature is skewed or far from 0, the variances
are often 0, and amounts come in units from 1e-3 to 1e6. The designs take turns at one
intercept, a slope, crossed factors and nested ones. Each is fitted at one node, and at
the default number. A fit is lower if it is 0.01 below glmmTMB's.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from benchmarks._common import print_table, r_peer
from benchmarks._family_data import MODELS, draw, formula, glmmtmb_fits
from skmix import MixedEffectsRegressor
from skmix.exceptions import CollinearityWarning

N_DESIGNS = 40
RANDOM = ["(1 | g)", "(x | g)", "(1 | g) + (1 | h)", "(1 | g/s)"]


def design(family, link, seed):
    rng = np.random.default_rng(seed)
    n_groups, size = [(5, 12), (12, 6), (40, 2), (25, 8)][rng.integers(4)]
    sizes = rng.integers(1, 2 * size, n_groups)
    sizes[0] *= rng.choice([1, 8])
    g = np.repeat(np.arange(n_groups), sizes)
    x = rng.exponential(size=len(g)) - 1 if rng.integers(2) else rng.normal(size=len(g))
    h, s = rng.integers(6, size=len(g)), rng.integers(3, size=len(g))
    eta = 0.3 * x + rng.choice([0, 0.3, 1]) * rng.normal(size=n_groups)[g]
    eta += rng.choice([0, 0.3]) * rng.normal(size=6)[h] * (seed % 4 == 2)
    columns = draw(family, link, eta, rng.choice([0.01, 0.3, 2]), rng)
    if family in ("tweedie", "inverse_gaussian"):
        columns["y"] *= 10.0 ** rng.integers(-3, 7)
    columns |= {"x": x + rng.choice([0, 50]), "g": g, "h": h, "s": s}
    return formula(family, RANDOM[seed % 4]), pd.DataFrame(columns)


def fit(family, link, case, n_points):
    """Return the log-likelihood, and any error or warning of a failed search."""
    model = MixedEffectsRegressor(
        case[0], family=family, link=link, n_quadrature_points=n_points
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            model.fit(case[1])
        except Exception as error:
            return np.nan, repr(error)
    failures = (ConvergenceWarning, RuntimeWarning, CollinearityWarning)
    said = [str(w.message) for w in caught if w.category in failures]
    return model.log_likelihood_, " ".join(said)


def sweep(family, link, peer):
    cases = [design(family, link, seed) for seed in range(N_DESIGNS)]
    fits = [fit(family, link, case, k) for k in (1, "auto") for case in cases]
    ours, said = np.array([value for value, _ in fits]), [bool(s) for _, s in fits]
    row = {
        "Family": family,
        "Link": link,
        "Errors": np.isnan(ours).sum(),
        "Failed searches at one node": sum(said[:N_DESIGNS]),
        "By default": sum(said[N_DESIGNS:]),
    }
    if peer and MODELS[family, link]:
        gaps = ours[:N_DESIGNS] - glmmtmb_fits(family, link, cases)[:, 0]
        row["Below glmmTMB"], row["Above"] = np.sum(gaps < -0.01), np.sum(gaps > 0.01)
        row["glmmTMB errors"] = np.sum(np.isnan(gaps) & ~np.isnan(ours[:N_DESIGNS]))
    return row


def main():
    peer = r_peer("glmmTMB")
    rows = Parallel(-1)(delayed(sweep)(*pair, peer) for pair in MODELS)
    print_table(f"Counts of fits, out of {N_DESIGNS} designs", rows)


if __name__ == "__main__":
    main()
