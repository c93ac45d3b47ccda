"""Random designs, and their likelihoods written out with dense matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize

from skmix._utils.linalg import block_diagonal
from tests.support import distribution, log_density

# The left side of each kind of bar, and its columns.
BARS = {"1 |": "1", "x |": "1x", "x ||": "1x", "0 + x |": "x", "x + z |": "1xz"}


@dataclass
class Case:
    """A frame with y, x, z, w and factors f0, f1, ..., and a bar for each factor."""

    frame: pd.DataFrame
    bars: list[str]

    @property
    def formula(self):
        return "y ~ x + z" + "".join(f" + ({b} f{k})" for k, b in enumerate(self.bars))

    def fixed(self, frame=None):
        frame = self.frame if frame is None else frame
        return np.column_stack([np.ones(len(frame)), frame.x, frame.z])

    def random(self, frame=None):
        """Z for the training levels, level after level, and a list of their counts."""
        frame = (self.frame if frame is None else frame).assign(**{"1": 1.0})
        pieces, counts = [np.zeros((len(frame), 0))], []
        for k, bar in enumerate(self.bars):
            levels = np.unique(self.frame[f"f{k}"])
            members = frame[f"f{k}"].to_numpy()[:, None] == levels
            columns = frame[list(BARS[bar])].to_numpy()
            pieces.append(
                (members[:, :, None] * columns[:, None]).reshape(len(frame), -1)
            )
            counts.append(len(levels))
        return np.hstack(pieces), counts

    @cached_property
    def arrays(self):
        return self.fixed(), self.frame.y.to_numpy(), *self.random()

    def prior(self, covariances):
        pairs = zip(self.arrays[3], covariances, strict=True)
        return block_diagonal([np.kron(np.eye(n), c) for n, c in pairs])

    def covariance(self, covariances, residual, precisions=1.0):
        Z = self.arrays[2]
        noise = np.diag(residual / np.broadcast_to(precisions, len(Z)))
        return Z @ self.prior(covariances) @ Z.T + noise

    def criterion(self, V, restricted=False, alpha=0.0, coefficients=None):
        """Return the value and the best coefficients."""
        (X, y), P = self.arrays[:2], np.linalg.inv(V)
        penalty = alpha * np.diag([0.0, 1, 1])
        information = X.T @ P @ X + penalty
        b = coefficients
        if coefficients is None:
            b = np.linalg.solve(information, X.T @ P @ y)
        e = y - X @ b
        cost = np.linalg.slogdet(2 * np.pi * V)[1] + e @ P @ e + b @ penalty @ b
        return -(
            cost + restricted * np.linalg.slogdet(information / 2 / np.pi)[1]
        ) / 2, b

    def unpack(self, free):
        """Turn free numbers into covariance matrices, and return the rest."""
        covariances = []
        for bar in self.bars:
            d = len(BARS[bar])
            entries = np.diag_indices(d) if "||" in bar else np.tril_indices(d)
            root = np.zeros((d, d))
            root[entries], free = free[: len(entries[0])], free[len(entries[0]) :]
            covariances.append(root @ root.T)
        return covariances, free

    def brute_force(self, size, n_starts, restricted, seed=0):
        """Return the highest Gaussian maximum from random starts."""

        def cost(free):
            covariances, rest = self.unpack(free)
            V = self.covariance(covariances, np.exp(np.clip(rest[0], -12, 12)))
            return -self.criterion(V, restricted)[0]

        starts = np.random.default_rng(seed).normal(size=(n_starts, size))
        return -min(optimize.minimize(cost, start).fun for start in starts)

    def laplace(self, family, coefficients, covariances, dispersion=1.0):
        """Laplace's approximation, with derivatives of SciPy's densities."""
        values, vectors = np.linalg.eigh(self.prior(covariances))
        A = self.random()[0] @ (vectors * np.sqrt(np.maximum(values, 0)))
        y, eta, h = self.frame.y.to_numpy(), self.fixed() @ coefficients, 0.02
        b = np.zeros(A.shape[1])
        for _ in range(30):
            at = eta + A @ b + h * np.arange(-2, 3)[:, None]
            f = log_density(family, y, at, 1, dispersion)
            first = np.array([1, -8, 0, 8, -1]) @ f / (12 * h)
            second = np.array([-1, 16, -30, 16, -1]) @ f / (12 * h**2)
            M = np.eye(len(b)) - A.T * second @ A
            step = np.linalg.solve(M, first @ A - b)
            if np.abs(step).max() < 1e-9:
                break
            b = b + step / max(np.abs(A @ step).max(), 1)
        return f[2].sum() - b @ b / 2 - np.linalg.slogdet(M)[1] / 2


def random_case(seed, n=120, family="gaussian", bars=None, sizes=(3, 30)):
    """Mix crossed, nested and partly crossed factors of unequal groups."""
    rng = np.random.default_rng(seed)
    bars = bars or list(rng.choice(list(BARS), rng.integers(1, 4)))
    frame = pd.DataFrame({"x": rng.normal(size=n) + 0.5, "z": rng.normal(size=n)})
    frame["w"], eta = rng.uniform(0.3, 3, n), 0.3 + 0.5 * frame.x - 0.3 * frame.z
    for k, bar in enumerate(bars):
        shares = rng.dirichlet(np.full(rng.integers(*sizes), 3.0))
        codes = rng.choice(len(shares), n, p=shares)
        if k:
            base = frame[f"f{rng.integers(k)}"].to_numpy()
            options = [
                codes,
                base // 2,
                base * 2 + codes % 2,
                base // 4 * 3 + codes % 3,
            ]
            codes = options[rng.integers(4)]
        frame[f"f{k}"] = codes
        for name in BARS[bar]:
            effects = rng.choice([0.2, 0.5, 0.8]) * rng.normal(size=codes.max() + 1)
            eta = eta + effects[codes] * (1 if name == "1" else frame[name] / 2)
    frame["y"] = distribution(family, eta, 1, 0.4).rvs(random_state=rng)
    return Case(frame, bars)


def nested_data(seed, family, sds, counts, rows=(1, 4), level=0.0):
    """Intercepts of nested factors f0 (outermost), f1, ..., with so many children."""
    rng, codes = np.random.default_rng(seed), [np.arange(counts[0])]
    for low, high in [*((1, 2 * count) for count in counts[1:]), rows]:
        repeats = rng.integers(low, high, len(codes[0]))
        codes = [*(np.repeat(c, repeats) for c in codes), np.arange(repeats.sum())]
    frame = pd.DataFrame({f"f{k}": c for k, c in enumerate(codes[:-1])})
    frame["x"], frame["z"] = rng.normal(size=(2, len(frame)))
    eta = level + 0.5 * frame.x - 0.3 * frame.z
    for c, sd in zip(codes, sds, strict=False):
        eta = eta + sd * rng.normal(size=c.max() + 1)[c]
    frame["y"] = distribution(family, eta, 1, 0.4).rvs(random_state=rng)
    return Case(frame.sample(frac=1, random_state=0), ["1 |"] * len(sds))


def on_a_grid(case, family, parameters, step=0.1, reach=10.0, tilt=None):
    """Integrate nested intercepts by the trapezoid rule in the sum of the effects.

    ``tilt`` has a row, and a function of its sum by which to multiply the integrand.
    """
    frame, depth = case.frame, len(case.bars)
    variances, dispersion = parameters[3 : 3 + depth], np.r_[parameters, 1][3 + depth]
    grid = step * np.arange(-round(reach / step), round(reach / step) + 1)
    eta = (case.fixed() @ parameters[:3])[:, None] + grid
    logs = log_density(family, frame.y.to_numpy()[:, None], eta, 1, dispersion)
    if tilt:
        logs[tilt[0]] += np.log(tilt[1](eta[tilt[0]]))
    names = [f"f{k}" for k in range(depth)]
    logs = pd.DataFrame(logs, index=pd.MultiIndex.from_frame(frame[names]))
    for k in reversed(range(depth)):
        logs = logs.groupby(level=names[: k + 1]).sum()
        kernel = np.exp(-((grid[:, None] - grid) ** 2) / (2 * variances[k]))
        kernel *= step / np.sqrt(2 * np.pi * variances[k])
        top = logs.to_numpy().max(axis=1, keepdims=True)
        logs[:] = top + np.log(np.exp(logs.to_numpy() - top) @ kernel + 1e-300)
    return logs[len(grid) // 2].sum()
