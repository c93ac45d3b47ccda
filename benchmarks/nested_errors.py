"""Convergence and standard errors of nested quadrature, under a wide outer effect."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks._common import print_table
from benchmarks._nested_grid import compare, make_model, simulate

FIRST_SEED, N_DESIGNS = 1000, 100
KINDS = [("binary", 2), ("binary", 3), ("poisson", 2)]


def one_fit(seed, family, n_levels):
    frame = simulate(seed, family, n_levels)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = make_model(frame, family).fit(frame)
    return not model.converged_, bool(caught), *compare(model, frame, family)


def main():
    rows, seeds = [], range(FIRST_SEED, FIRST_SEED + N_DESIGNS)
    for family, n_levels in KINDS:
        fits = Parallel(-1)(delayed(one_fit)(seed, family, n_levels) for seed in seeds)
        stalled, warned, errors, distances = np.transpose(fits)
        rows.append(
            {
                "Response": family,
                "Factors": n_levels,
                "Not converged": int(stalled.sum()),
                "Warned": int(warned.sum()),
                "Largest error of a standard error": f"{errors.max():.1%}",
                "Largest distance": f"{distances.max():.3f}",
            }
        )
    print_table(f"{N_DESIGNS} designs of each kind, against a dense grid", rows)


if __name__ == "__main__":
    main()
