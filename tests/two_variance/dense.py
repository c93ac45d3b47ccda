"""The model written out with dense matrices, and random instances of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from skmix import TwoVarianceLMM

KINDS = [
    "groups",
    "kinship",
    "markers",
    "wide",
    "sparse",
    "icar",
    "scaled",
    "correlated",
]


@dataclass
class Dense:
    X: np.ndarray  # with the intercept
    y: np.ndarray
    Z: np.ndarray
    S: np.ndarray
    E: np.ndarray
    restricted: bool = True
    prior: tuple | None = None

    @cached_property
    def shared(self):
        return self.Z @ self.S @ self.Z.T

    def solve(self, residual, random):
        V = residual * self.E + random * self.shared
        inverse = np.linalg.inv(V)
        information = self.X.T @ inverse @ self.X
        beta = np.linalg.solve(information, self.X.T @ inverse @ self.y)
        return V, inverse, information, beta

    def value(self, residual, random):
        root = lapack.dpotrf(residual * self.E + random * self.shared, lower=True)[0]
        white = lapack.dtrtrs(root, np.column_stack([self.X, self.y]), lower=True)[0]
        sizes, (n, p) = np.abs(lapack.dgeqrf(white)[0].diagonal()), self.X.shape
        total = (
            2 * np.log(root.diagonal()).sum() + sizes[p] ** 2 + n * np.log(2 * np.pi)
        )
        if self.restricted:
            total += 2 * np.log(sizes[:p]).sum() - p * np.log(2 * np.pi)
        for (shape, scale), v in zip(
            self.prior or (), (residual, random), strict=False
        ):
            total += 2 * (shape + 1) * np.log(v) + 2 * scale / v
        return -total / 2


def instance(kind, seed, criterion="reml", prior=None, spread=None):
    """Return an estimator, the arguments of its fit, and the same model in full."""
    rng = np.random.default_rng(seed)
    q = 8
    g = np.repeat(np.arange(q), rng.choice([1, 1, 2, 3, 9], q))
    g = np.r_[g, 0, 0, 0, 1, 1]
    n, Z, S = len(g), np.eye(q)[g], np.eye(q)
    x = np.c_[rng.normal(size=n), rng.normal(size=q)[g]]
    E, X, options, arguments = np.eye(n), np.c_[np.ones(n), x], {}, {"groups": g}
    if kind == "kinship":  # singular, with two groups that have no rows
        root = rng.normal(size=(q + 2, 5))
        S = options["random_covariance"] = root @ root.T / 5
        Z = np.eye(q + 2)[g]
    elif kind in ("markers", "wide"):
        Z = rng.normal(size=(n, 5 if kind == "markers" else 2 * n)) / 2
        Z[:, 1] = Z[:, 0]
        S, arguments = np.eye(Z.shape[1]), {"Z": Z}
    elif kind == "sparse":
        Z = Z * rng.normal(size=(n, 1))
        arguments = {"Z": sparse.csr_matrix(Z)}
    elif kind == "icar":  # a second-order walk, whose free part is a line
        differences = np.diff(np.eye(q), 2, axis=0)
        options["random_precision"] = differences.T @ differences
        S, X = np.linalg.pinv(differences.T @ differences), np.c_[X, g - 3.5]
        X[:, -1] /= np.linalg.norm(np.arange(q) - 3.5)
    elif kind == "scaled":
        arguments["residual_covariance"] = rng.uniform(0.2, 3, n)
        E = np.diag(arguments["residual_covariance"])
    elif kind == "correlated":
        E = 0.6 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        arguments["residual_covariance"] = E
    effects = rng.standard_t(1.5, Z.shape[1]) * (spread or rng.choice([0.1, 1]))
    y = X @ rng.normal(size=X.shape[1]) + Z @ S @ effects + rng.normal(size=n)
    model = TwoVarianceLMM(criterion=criterion, prior=prior, **options)
    dense = Dense(X, y, Z, S, E, criterion == "reml", prior)
    return model, {"X": x, "y": y, **arguments}, dense
