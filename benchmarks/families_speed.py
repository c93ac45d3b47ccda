"""The CPU time of each family's fit to 20,000 rows in 2,000 groups, beside glmmTMB.

Both sides compute standard errors. skmix gives the least of three runs, and glmmTMB,
which has one node only, runs once.
"""

import time

import numpy as np
import pandas as pd

from benchmarks._common import print_table, r_peer
from benchmarks._family_data import MODELS, draw, formula, glmmtmb_fits
from skmix import MixedEffectsRegressor

N_ROWS, N_GROUPS = 20_000, 2_000


def workload(family, link):
    rng = np.random.default_rng(0)
    g, x = rng.integers(N_GROUPS, size=N_ROWS), rng.normal(size=N_ROWS)
    eta = 0.3 + 0.5 * x + 0.6 * rng.normal(size=N_GROUPS)[g]
    columns = draw(family, link, eta, 1.0, rng) | {"x": x, "g": g, "h": 0, "s": 0}
    return formula(family, "(1 | g)"), pd.DataFrame(columns)


def seconds(model, frame):
    start = time.process_time()
    model.fit(frame)
    return time.process_time() - start


def main():
    peer, rows = r_peer("glmmTMB"), []
    for family, link in list(MODELS)[:8]:
        text, frame = case = workload(family, link)
        model = MixedEffectsRegressor(text, family=family)
        default = min(seconds(model, frame) for _ in range(3))
        row = {"Family": family}
        row["Default (nodes)"] = f"{default:.2f} ({model.n_quadrature_points_})"
        model.set_params(n_quadrature_points=1)
        row["One node"] = f"{(one := min(seconds(model, frame) for _ in range(3))):.2f}"
        if peer and MODELS[family, link]:
            [(value, theirs)] = glmmtmb_fits(family, link, [case], errors=True)
            row["glmmTMB"], row["Ratio"] = f"{theirs:.1f}", f"{theirs / one:.0f}"
            row["Log-likelihood above"] = f"{model.log_likelihood_ - value:.1e}"
        rows.append(row)
    print_table("CPU seconds", rows)


if __name__ == "__main__":
    main()
