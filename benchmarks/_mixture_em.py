"""Aitkin's EM for a logistic regression with a discrete intercept, as Wang runs it.

It starts from the ordinary regression, with the points and weights of a Gauss-Hermite
rule around its intercept. Each M step is a weighted logistic regression on one copy
of the rows for each point. Here each row is a group, as in Wang's Example 1.
"""

import numpy as np
from scipy.special import expit, gammaln, log_expit, logsumexp, roots_hermitenorm

# Wang stops a run that makes less progress than this, short of its target.
STALLED = 1e-10


def regress(design, successes, trials, weights, coefficients):
    """Fit a weighted logistic regression by Newton's method."""
    for _ in range(50):
        p = expit(design @ coefficients)
        gradient = weights * (successes - trials * p) @ design
        information = design.T * (weights * trials * p * (1 - p)) @ design
        step = np.linalg.lstsq(information, gradient)[0]
        coefficients = coefficients + step
        if gradient @ step < STALLED:
            break
    return coefficients


def fit_em(features, successes, trials, n_points, target):
    """Return the iterations and the log-likelihood, at a target or on stalling."""
    n, p = features.shape
    failures = trials - successes
    ways = np.sum(gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1))
    plain = regress(np.c_[np.ones(n), features], successes, trials, 1, np.zeros(p + 1))
    nodes, weights = roots_hermitenorm(n_points)
    coefficients, weights = np.r_[plain[0] + nodes, plain[1:]], weights / weights.sum()
    points = np.repeat(np.eye(n_points), n, axis=0)
    design = np.c_[points, np.tile(features, (n_points, 1))]
    copies = np.tile(successes, n_points), np.tile(trials, n_points)
    last, n_iter = -np.inf, 0
    while True:
        eta = np.reshape(design @ coefficients, (n_points, n))
        logs = successes * log_expit(eta) + failures * log_expit(-eta)
        logs += np.log(weights)[:, None]
        rows = logsumexp(logs, axis=0)
        value = rows.sum() + ways
        if value >= target or value - last < STALLED:
            return n_iter, value
        posterior = np.exp(logs - rows)
        weights = posterior.mean(axis=1)
        coefficients = regress(design, *copies, posterior.ravel(), coefficients)
        last, n_iter = value, n_iter + 1
