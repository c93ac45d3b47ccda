"""Parallel derivatives on a latent class mixed model (Philipps et al., 5.2).

Each of two classes has its own quadratic trajectory, and the random effects'
covariance is proportional between them. Three covariates predict the class.
"""

import time

import numpy as np
from scipy.special import expit, log_expit

from benchmarks._common import print_table, timed
from skmix import MarquardtLevenberg

N_SUBJECTS, N_VISITS = 12_000, 6
TRUTH = np.r_[
    [0.3, 0.8, -0.5, 0.2],  # class membership
    [10, -1, -0.5, 6, 1, 0.3],  # the two trajectories
    [1.5, 0.2, 0.7, 0.1, -0.1, 0.4],  # the Cholesky factor of the covariance
    [0.8, 1.0],  # the second class's multiple of it, and the residual SD
]


def unpack(theta):
    root = np.zeros((3, 3))
    root[np.tril_indices(3)] = theta[10:16]
    return theta[:4], theta[4:10].reshape(2, 3), [root, theta[16] * root], theta[17]


def simulate():
    rng = np.random.default_rng(0)
    membership, trajectories, roots, sd = unpack(TRUTH)
    W = np.c_[np.ones(N_SUBJECTS), rng.normal(size=(N_SUBJECTS, 3))]
    second = (rng.random(N_SUBJECTS) > expit(W @ membership)).astype(int)
    Z = rng.uniform(-2, 2, (N_SUBJECTS, N_VISITS, 1)) ** np.arange(3)
    effects = np.array(roots)[second] @ rng.normal(size=(N_SUBJECTS, 3, 1))
    y = (Z @ (trajectories[second, :, None] + effects))[..., 0]
    return W, Z, y + sd * rng.normal(size=y.shape)


def log_likelihood(theta, W, Z, y):
    membership, trajectories, roots, sd = unpack(theta)
    terms = []
    for sign, trajectory, root in zip((1, -1), trajectories, roots, strict=True):
        # Woodbury's identity leaves a 3 by 3 system for each subject.
        scaled, residuals = Z @ (root / sd), (y - Z @ trajectory) / sd
        system = np.eye(3) + scaled.mT @ scaled
        pull = scaled.mT @ residuals[..., None]
        explained = (pull * np.linalg.solve(system, pull)).sum(axis=(1, 2))
        deviance = (residuals**2).sum(axis=1) - explained + np.linalg.slogdet(system)[1]
        terms.append(log_expit(sign * W @ membership) - deviance / 2)
    return np.logaddexp(*terms).sum() - y.size * np.log(2 * np.pi * sd**2) / 2


def main():
    data = simulate()
    start = np.r_[[0] * 4, [9, 0, 0, 7, 0, 0], [1, 0, 1, 0, 0, 1], [1, 1.5]]
    [(_, evaluation)] = timed(lambda: log_likelihood(start, *data), budget=0)
    rows, results, seconds = [], [], []
    for n_jobs in (1, 2):
        began = time.perf_counter()
        optimizer = MarquardtLevenberg(n_jobs=n_jobs)
        results.append(optimizer.maximize(log_likelihood, start, data))
        seconds.append(time.perf_counter() - began)
        paths = [[point["x"] for point in result.history] for result in results]
        rows.append(
            {
                "Workers": n_jobs,
                "Converged": results[-1].success,
                "Iterations": results[-1].nit,
                "Evaluations": results[-1].nfev,
                "Time": f"{seconds[-1]:.1f} s",
                "Speed-up": f"{seconds[0] / seconds[-1]:.2f}x",
                "Identical iterates": np.array_equal(paths[0], paths[-1]),
            }
        )
    print_table(f"18 parameters, {evaluation * 1e3:.0f} ms an evaluation", rows)


if __name__ == "__main__":
    main()
