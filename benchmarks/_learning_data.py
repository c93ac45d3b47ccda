"""Tasks for learners with groups: training rows, and rows of known and new groups."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._common import reference_file

SIMULATED = ["Friedman 3", "group features", "crossed", "binary", "slopes", "counts"]
REAL = ["insteval", "contraception"]


@dataclass
class Task:
    """Each part holds the features, the factors, y and, if simulated, its mean."""

    train: pd.DataFrame
    known: pd.DataFrame
    new: pd.DataFrame
    features: list[str]
    factors: list[str]
    family: str = "gaussian"
    slope: str | None = None
    variances: list[float] = field(default_factory=list)

    @property
    def random(self):
        return " + ".join(f"({self.slope or 1} | {name})" for name in self.factors)

    def X(self, part):
        return part[self.features + self.factors]


def friedman_3(x):
    """Return Friedman's third function of uniform columns, with variance 1."""
    frequency = 40 * np.pi + 520 * np.pi * x[:, 1]
    reactance = frequency * x[:, 2] - 1 / (frequency * (1 + 10 * x[:, 3]))
    return (np.arctan(reactance / (100 * x[:, 0])) - 1.32) / 0.317


def simulate(name, seed, n_rows=5000, n_groups=500, function=friedman_3, width=4):
    rng = np.random.default_rng(seed)
    factors = ["g", "h"] if name == "crossed" else ["g"]
    family = {"binary": "binomial", "counts": "poisson"}.get(name, "gaussian")
    scale = 0.5 if name == "counts" else 1.0
    u, v, slopes = rng.normal(size=(3, 2 * n_groups))
    traits = rng.uniform(size=(2 * n_groups, 3))

    def draw(first):
        x, g = rng.uniform(size=(n_rows, width)), first + np.arange(n_rows) % n_groups
        rows = pd.DataFrame(x).add_prefix("x").assign(g=g)
        eta = function(x) + u[g]
        if name == "group features":
            rows[["w0", "w1", "w2"]] = w = traits[g]
            eta += np.sin(2 * np.pi * w[:, 0]) + 1.5 * (w[:, 1] - 0.5)
        if name == "crossed":
            rows["h"] = first + rng.integers(n_groups, size=n_rows)
            eta += v[rows.h]
        if name == "slopes":
            rows["t"] = rng.normal(size=n_rows)
            eta += (1 + slopes[g]) * rows.t.to_numpy()
        if family == "binomial":
            return rows.assign(mean=expit(eta), y=rng.binomial(1, expit(eta)))
        if family == "poisson":
            mean = np.exp(0.5 + scale * eta)
            return rows.assign(mean=mean, y=rng.poisson(mean))
        return rows.assign(mean=eta, y=rng.normal(eta))

    parts = draw(0), draw(0), draw(n_groups)
    features = [c for c in parts[0] if c not in [*factors, "mean", "y"]]
    effects = [u] + [v] * (name == "crossed") + [slopes] * (name == "slopes")
    variances = [np.var(scale * each[:n_groups]) for each in effects]
    variances += [1.0] * (family == "gaussian")
    slope = "t" if name == "slopes" else None
    return Task(*parts, features, factors, family, slope, variances)


def split_real(name, seed):
    """Hold out a fifth of the first factor's groups, and a fifth of the other rows."""
    if (path := reference_file(f"{name}.csv")) is None:
        return None
    rows, rng = pd.read_csv(path), np.random.default_rng(seed)
    if name == "insteval":
        rows = rows[rows.student % 5 == 0].rename(columns={"rating": "y"})
        rows["department"] = rows.department.astype(str).astype("category")
        roles = ["department", "service"], ["lecturer", "student"], "gaussian"
    else:
        rows = rows.rename(columns={"use": "y"})
        roles = ["age", "urban", "children"], ["district"], "binomial"
    labels = rows[roles[1][0]]
    new = labels.isin(rng.permutation(labels.unique())[::5])
    known = ~new & (rng.random(len(rows)) < 0.2)
    return Task(rows[~new & ~known], rows[known], rows[new], *roles)


def load(name, seed):
    return simulate(name, seed) if name in SIMULATED else split_real(name, seed)


def loss(task, y, mean):
    """Return the RMSE, the log loss or the mean Poisson deviance."""
    from sklearn import metrics

    return {
        "gaussian": metrics.root_mean_squared_error,
        "binomial": metrics.log_loss,
        "poisson": metrics.mean_poisson_deviance,
    }[task.family](y, mean)
