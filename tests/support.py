"""Data and comparisons that several test modules share."""

import json
import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import betaln, expit, gammaln, ndtr
from sklearn.base import is_classifier

from skmix import (
    AGHQLogisticMixedModel,
    AGHQMixedRegressor,
    MixedEffectsRegressor,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
)
from skmix.families import Binomial, Family, Gamma, Gaussian, NegativeBinomial, Poisson


def reference_path(name):
    """Locate a file that cannot ship with the project, or skip the test."""
    folder = os.environ.get("SKMIX_REFERENCE_DATA")
    if folder is None:
        pytest.skip(f"{name} is read from SKMIX_REFERENCE_DATA, which is unset")
    return Path(folder) / name


def reference_data(name):
    path = reference_path(name)
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


@cache
def reference_fit(name):
    """Return a linear model of formulas.json, with its frame and its entry."""
    entry = reference_data("formulas.json")[name]
    frame = reference_data(f"{entry['data']}.csv")
    model = MixedEffectsRegressor(entry["formula"], criterion=entry["criterion"])
    return model.fit(frame), frame, entry


def binary_data(seed=0, n_groups=60, sizes=(3, 9), sd=(1.2, 0.8)):
    """Return a frame with columns g, a, b, and outcomes with a random slope on a."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(*sizes, n_groups))
    a, b = rng.normal(size=(2, len(g)))
    u = rng.normal(size=(n_groups, 2)) * sd
    eta = -0.3 + 0.8 * a - 0.5 * b + u[g, 0] + u[g, 1] * a
    return pd.DataFrame({"g": g, "a": a, "b": b}), (rng.random(len(g)) < expit(eta)) * 1


def logistic(**options):
    return AGHQLogisticMixedModel(
        **{"group_column": 0, "n_quadrature_points": 9} | options
    )


def assert_same_fit(first, second, tol=1e-4):
    """Compare two fits, with the estimates in units of their standard errors."""
    assert first.log_likelihood_ == pytest.approx(second.log_likelihood_, abs=1e-7)
    scale = np.nan_to_num(second.standard_errors_, nan=1)
    assert_allclose(first.params_ / scale, second.params_ / scale, rtol=0, atol=tol)
    assert_allclose(first.standard_errors_, second.standard_errors_, rtol=5 * tol)


FAMILIES = {
    "logit": Binomial(),
    "probit": Binomial(link="probit"),
    "cloglog": Binomial(link="cloglog"),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "gaussian": Gaussian(),
}


def _law(name, eta, trials, dispersion):
    mean = np.exp(np.minimum(eta, 300))
    return {
        "logit": lambda: (stats.binom, trials, expit(eta)),
        "probit": lambda: (stats.binom, trials, ndtr(eta)),
        "cloglog": lambda: (stats.binom, trials, -np.expm1(-mean)),
        "poisson": lambda: (stats.poisson, mean),
        "negative_binomial": lambda: (
            stats.nbinom,
            1 / dispersion,
            1 / (1 + dispersion * mean),
        ),
        "gamma": lambda: (stats.gamma, 1 / dispersion, 0, dispersion * mean),
        "gaussian": lambda: (stats.norm, eta, np.sqrt(dispersion)),
    }[name]()


def distribution(name, eta, trials=1, dispersion=1.0):
    """Return SciPy's version of a family; a binomial one counts successes."""
    law, *parameters = _law(name, eta, trials, dispersion)
    return law(*parameters)


def log_density(name, y, eta, trials=1, dispersion=1.0):
    # Freezing a distribution takes far longer than evaluating it.
    law, *parameters = _law(name, eta, trials, dispersion)
    if name in ("gamma", "gaussian"):
        return law.logpdf(y, *parameters)
    return law.logpmf(np.rint(y * trials), *parameters)


def family_data(name, seed=0, n_groups=40, sizes=(3, 8), sd=(0.7, 0.0), level=0.3):
    """Return a frame with columns g, a, b and, if binomial, n; and a response."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(*sizes, n_groups))
    a, b = rng.normal(size=(2, len(g)))
    u = rng.normal(size=(n_groups, 2)) * sd
    eta = level + 0.5 * a - 0.3 * b + u[g, 0] + u[g, 1] * a
    X, trials = pd.DataFrame({"g": g, "a": a, "b": b}), 1
    if isinstance(FAMILIES[name], Binomial):
        X["n"] = trials = rng.integers(1, 9, len(g))
    return X, distribution(name, eta, trials, 0.4).rvs(random_state=rng) / trials


def family_options(name):
    binomial = isinstance(FAMILIES[name], Binomial)
    trials = {"trials_column": "n"} if binomial else {}
    return {"family": FAMILIES[name], "group_column": "g"} | trials


class StudentT(Family):
    """A user's family that has a dispersion and is not log-concave."""

    has_dispersion = True

    def log_density(self, y, eta, trials, dispersion):
        c = 5 * dispersion
        return -3 * np.log1p((y - eta) ** 2 / c) - np.log(c) / 2 - betaln(0.5, 2.5)

    def derivatives(self, y, eta, trials, dispersion):
        r, c = y - eta, 5 * dispersion
        d = c + r**2
        return 6 * r / d, 6 * (r**2 - c) / d**2, 12 * r * (r**2 - 3 * c) / d**3

    def mean(self, eta):
        return eta


class PlainPoisson(Family):
    """A user's family with a built-in twin."""

    def log_density(self, y, eta, trials, dispersion):
        return y * eta - np.exp(eta) - gammaln(y + 1)

    def derivatives(self, y, eta, trials, dispersion):
        mean = np.exp(eta)
        return y - mean, -mean, -mean

    def mean(self, eta):
        return np.exp(eta)

    def sample(self, eta, trials, dispersion, rng):
        return rng.poisson(np.exp(eta))


@dataclass(frozen=True)
class Subject:
    """An estimator with data to suit it: a frame with columns g, a, b, and y."""

    cls: type
    options: dict
    X: pd.DataFrame
    y: np.ndarray

    def make(self, **options):
        return self.cls(**{"group_column": 0} | self.options | options)

    @cached_property
    def fitted(self):
        return self.make().fit(self.X, self.y)


def mean(model, *arguments, **options):
    """Predict the mean response, be the model a classifier or a regressor."""
    if is_classifier(model):
        return model.predict_proba(*arguments, **options)[:, 1]
    return model.predict(*arguments, **options)


SUBJECTS = {
    "logistic": Subject(
        AGHQLogisticMixedModel, {"n_quadrature_points": 9}, *binary_data()
    ),
    "counts": Subject(
        AGHQMixedRegressor,
        {"family": "negative_binomial", "n_quadrature_points": 9},
        *family_data("negative_binomial", n_groups=60),
    ),
    "linear": Subject(TwoVarianceLMM, {}, *family_data("gaussian", n_groups=60)),
    "mixture": Subject(
        SemiparametricMixtureRegressor,
        {"n_init": 1},
        *family_data("gaussian", n_groups=60),
    ),
}
