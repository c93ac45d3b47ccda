"""The highest maximum of a mixed model, from many random starts.

The likelihood here shares only the families' densities with skmix. It is plain
adaptive quadrature, with Fisher's identity for the gradient; both are exact for a
Gaussian response. A full covariance is searched through a square root whose entries
are all free, so that a singular matrix is no special place.
"""

import itertools
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import minimize

from skmix.families import Gaussian

_POLISHING_POINTS, _JUDGING_POINTS = 17, 61


@cache
def _rule(n_points, d):
    points, weights = hermegauss(n_points)
    logs = np.log(weights / weights.sum()) + points**2 / 2
    nodes, logs = (np.array([*itertools.product(v, repeat=d)]) for v in (points, logs))
    return nodes, logs.sum(axis=1)


class BruteForce:
    """The vector holds whitened coefficients, the root, and any log dispersion."""

    def __init__(self, family, X, Z, groups, y, *, diagonal=False, n_points=11):
        order = np.argsort(groups, kind="stable")
        self.family, self.Z, self.y = family, Z[order], y[order]
        self.groups = np.unique(groups, return_inverse=True)[1][order]
        self.starts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        self.X, self.triangle = np.linalg.qr(X[order] / len(y) ** 0.5)
        self.X *= len(y) ** 0.5
        self.d = d = Z.shape[1]
        self.free = np.eye(d, dtype=bool) | (not diagonal)
        # The root is a multiple of this, whose effects give each row a variance near 1.
        self.units = np.linalg.inv(np.linalg.qr(Z / len(y) ** 0.5)[1])
        if diagonal:
            self.units = np.diag(np.mean(Z**2, axis=0) ** -0.5)
        self.n_points = n_points
        self.modes = np.zeros((len(self.starts), d))

    def vector(self, coefficients, covariance, dispersion):
        """Return the vector for estimates in the user's units."""
        root = np.sqrt(np.abs(covariance)) * self.free
        if self.free.all():
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(np.maximum(values, 0))
        last = [np.log(max(dispersion, 1e-9))] * self.family.has_dispersion
        root = np.linalg.solve(self.units, root)[self.free]
        return np.r_[self.triangle @ coefficients, root, last]

    @np.errstate(all="ignore")
    def cost(self, x, n_points):
        """Return minus the log-likelihood, and its gradient."""
        nodes, log_weights = _rule(3 if self.family == Gaussian() else n_points, self.d)
        p, root = self.X.shape[1], np.zeros((self.d, self.d))
        root[self.free] = x[p : p + self.free.sum()]
        phi = np.exp(np.clip(x[-1], -25, 12)) if self.family.has_dispersion else 1.0
        centre, U = self.X @ x[:p], self.Z @ self.units @ root
        try:
            shape = np.linalg.cholesky(np.linalg.inv(self._find_modes(centre, U, phi)))
        except np.linalg.LinAlgError:
            self.modes[:] = 0
            return 1e10, 0 * x
        b = self.modes[:, :, None] + shape @ nodes.T
        rows = b[self.groups]
        eta, y = centre[:, None] + np.einsum("nd,ndq->nq", U, rows), self.y[:, None]
        logs = self._sum(self.family.log_density(y, eta, 1.0, phi))
        logs += log_weights - np.sum(b**2, axis=1) / 2
        totals = np.logaddexp.reduce(logs, axis=1)
        value = totals.sum() + np.linalg.slogdet(shape)[1].sum()
        masses = np.exp(logs - totals[:, None])[self.groups]
        scores = masses * self.family.derivatives(y, eta, 1.0, phi)[0]
        in_root = (self.Z @ self.units).T @ np.einsum("nq,ndq->nd", scores, rows)
        gradient = np.r_[scores.sum(axis=1) @ self.X, in_root[self.free]]
        if self.family.has_dispersion:
            own = self.family.dispersion_derivatives(y, eta, 1.0, phi)[0]
            gradient = np.r_[gradient, phi * np.sum(masses * own)]
        if not np.isfinite(value + gradient.sum()):
            self.modes[:] = 0
            return 1e10, 0 * x
        return -value, -gradient

    def height(self, x):
        """Return the local maximum above a point, with nodes enough to judge it."""
        x = self._ascend(self._ascend(x, self.n_points).x, _POLISHING_POINTS).x
        return -self.cost(x, _JUDGING_POINTS)[0]

    def highest(self, coefficients, n_starts, seed=0):
        """Climb from roots of every size and rank, and from 0."""
        rng, ends, d = np.random.default_rng(seed), [], self.d
        whitening = np.linalg.inv(np.linalg.qr(self.Z / len(self.y) ** 0.5)[1])
        for start in range(n_starts):
            root = rng.normal(size=(d, d)) * 10 ** rng.uniform(-1.5, 0.4)
            root *= (start > 0) * np.where(rng.random(d) < 0.25, 0.01, 1)
            root = (
                whitening @ root if self.free.all() or start % 2 else self.units @ root
            )
            dispersion = 10 ** rng.uniform(-1.5, 0.5)
            x = self.vector(coefficients, root @ root.T, dispersion)
            ends.append(self._ascend(x, self.n_points))
        return self.height(min(ends, key=lambda end: end.fun).x)

    def _ascend(self, x, n_points):
        self.modes[:] = 0
        exact = self.family == Gaussian()
        options = {"ftol": 1e-13 if exact else 1e-8, "maxfun": 400 if exact else 150}
        return minimize(self.cost, x, n_points, "L-BFGS-B", True, options=options)

    def _sum(self, values):
        return np.add.reduceat(values, self.starts)

    def _find_modes(self, centre, U, phi):
        """Take limited Newton steps, and return minus each group's Hessian."""
        for _ in range(200):
            eta = centre + np.sum(U * self.modes[self.groups], axis=1)
            first, second, _ = self.family.derivatives(self.y, eta, 1.0, phi)
            pairs = second[:, None, None] * U[:, :, None] * U[:, None]
            hessian = np.eye(self.d) - self._sum(pairs)
            slope = self._sum(first[:, None] * U) - self.modes
            step = np.linalg.solve(hessian, slope[..., None])[..., 0]
            if self.family == Gaussian():
                self.modes += step
                break
            reach = np.abs(np.sum(U * step[self.groups], axis=1))
            reach = np.maximum.reduceat(reach, self.starts)
            self.modes += step / np.maximum(reach / 1.5, 1)[:, None]
            if not reach.max() > 1e-4:
                break
        return hessian
