"""Designs whose likelihood often has several maxima, or one on or near its boundary."""

from dataclasses import dataclass

import numpy as np

from benchmarks._brute_force import BruteForce
from skmix import AGHQMixedRegressor, families

FAMILIES = {
    "gaussian": families.Gaussian(),
    "logistic": families.Binomial(),
    "poisson": families.Poisson(),
    "negative binomial": families.NegativeBinomial(),
    "gamma": families.Gamma(),
}


@dataclass
class Case:
    family: families.Family
    groups: np.ndarray
    features: np.ndarray
    y: np.ndarray
    n_slopes: int
    diagonal: bool

    def model(self, **options):
        return AGHQMixedRegressor(
            family=self.family,
            group_column=0,
            random_slopes=range(1, 1 + self.n_slopes),
            covariance_type="diag" if self.diagonal else "full",
            **options,
        )

    @property
    def X(self):
        return np.c_[self.groups, self.features]

    def brute_force(self, n_points=11):
        fixed = np.c_[np.ones(len(self.y)), self.features]
        arrays = fixed, fixed[:, : 1 + self.n_slopes], self.groups, self.y
        return BruteForce(
            self.family, *arrays, diagonal=self.diagonal, n_points=n_points
        )


# Each design gives the groups, the features, and the SDs of the centred effects.


def one_large_group(rng):
    groups = np.repeat(np.arange(12), [rng.choice([200, 1000])] + [2] * 11)
    return groups, rng.normal(size=(len(groups), 1)), [rng.uniform(0.2, 0.8)]


def few_unequal_groups(rng):
    sizes = [3, 5, 10, 30, 60][: rng.integers(4, 6)]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(groups)) + rng.normal(size=len(sizes))[groups]
    return groups, x[:, None], [0.7, 0.5]


def skewed_slope(rng):
    groups = np.repeat(np.arange(15), rng.integers(2, 12, 15))
    x = rng.lognormal(sigma=1.2, size=len(groups))
    return groups, x[:, None] / x.std(), [0.6, 0.3]


def uncentred_diagonal(rng):
    times = rng.choice([5, 25, 60]) + np.tile(np.arange(6.0), 20)
    return np.repeat(np.arange(20), 6), times[:, None], [1, rng.uniform(0.6, 1.2)]


def nearly_singular(rng):
    groups, times = np.repeat(np.arange(60), 4), np.tile([-2.0, -1, 0, 1], 60)
    return groups, times[:, None], [rng.uniform(0.7, 1.8), rng.uniform(0, 0.15)]


def two_slopes(rng):
    groups = np.repeat(np.arange(8), np.ceil(rng.lognormal(2, 0.8, 8)).astype(int) + 1)
    features = rng.normal(size=(len(groups), 2)) + rng.normal(size=(8, 2))[groups]
    return groups, features, [0.7, 0.4, 0.1]


DESIGNS = {
    "One large group": one_large_group,
    "Four or five unequal groups": few_unequal_groups,
    "A skewed slope": skewed_slope,
    "An uncentred slope, diagonal": uncentred_diagonal,
    "A slope variance near 0": nearly_singular,
    "Two slopes, eight groups": two_slopes,
}


def simulate(design, family, seed):
    rng, family = np.random.default_rng(seed), FAMILIES[family]
    groups, features, sds = design(rng)
    centred = np.c_[np.ones(len(groups)), features - features.mean(axis=0)]
    effects = rng.normal(size=(groups.max() + 1, len(sds))) * sds
    eta = 0.3 * centred.sum(axis=1)
    eta += np.sum(centred[:, : len(sds)] * effects[groups], axis=1)
    y = family.sample(eta, 1, 0.4, rng)
    diagonal = design is uncentred_diagonal
    return Case(family, groups, features, y, len(sds) - 1, diagonal)
