"""Slow, plain versions of the marginal likelihood that share no code with skmix."""

import itertools

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, log_expit, logsumexp


def adaptive(eta, Z, y, groups, covariance, n_points, weights=None):
    """Stringer's Eq. 3, group by group, in his own precision parameters."""
    precision = np.linalg.inv(covariance)
    d = len(precision)
    points, point_weights = hermegauss(n_points)
    nodes = np.array(list(itertools.product(points, repeat=d)))
    log_weights = np.log(list(itertools.product(point_weights, repeat=d))).sum(axis=1)
    log_weights += (nodes**2).sum(axis=1) / 2
    constant = np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    weights = np.ones(len(y)) if weights is None else weights

    def one_group(eta, Z, y, w):
        def joint(u):
            fit = log_expit((2 * y - 1) * (eta + u @ Z.T)) @ w
            return fit - np.sum((u @ precision) * u, axis=-1) / 2 + constant

        u = np.zeros(d)
        for _ in range(500):
            p = expit(eta + Z @ u)
            hessian = precision + (Z.T * (w * p * (1 - p))) @ Z
            step = np.linalg.solve(hessian, Z.T @ (w * (y - p)) - precision @ u)
            if np.abs(step).max() < 1e-13 * (1 + np.abs(u).max()):
                break
            while np.abs(Z @ step).max() > 0.1 and joint(u + step) < joint(
                u + step / 2
            ):
                step /= 2
            u = u + step
        L = np.linalg.cholesky(hessian)
        values = joint(u + np.linalg.solve(L.T, nodes.T).T)
        return logsumexp(values + log_weights) - np.log(np.diag(L)).sum()

    members = [groups == label for label in np.unique(groups)]
    return sum(one_group(eta[m], Z[m], y[m], weights[m]) for m in members)


def on_grid(eta, Z, y, covariance, n=161):
    """One group's log-likelihood, posterior mean and covariance, by brute force."""
    axis = np.linspace(-8, 8, n)
    b = np.array(list(itertools.product(axis, repeat=len(covariance))))
    values, vectors = np.linalg.eigh(covariance)
    u = b @ (vectors * np.sqrt(np.maximum(values, 0))).T
    log_prior = -(b**2).sum(axis=1) / 2
    log_mass = log_expit((2 * y - 1) * (eta + u @ Z.T)).sum(axis=1) + log_prior
    mass = np.exp(log_mass - logsumexp(log_mass))
    mean = mass @ u
    spread = (u - mean).T @ (mass[:, None] * (u - mean))
    return logsumexp(log_mass) - logsumexp(log_prior), mean, spread


def central_differences(function, x, step=1e-4):
    """The Jacobian by a rule of fourth order, with one column for each input."""
    columns = [
        8 * (function(x + h) - function(x - h))
        - function(x + 2 * h)
        + function(x - 2 * h)
        for h in step * np.eye(len(x))
    ]
    return np.array(columns).T / (12 * step)
