"""A covariance structure is one class and one entry of a table, in every engine."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skmix import MixedEffectsRegressor, likelihood_ratio_test
from skmix._model.structures import STRUCTURES, TiedStructure
from tests.support import assert_same_fit


class Autoregressive(TiedStructure):
    """One variance, and a correlation that decays with the distance between effects."""

    def entries(self, d):
        return np.array([0, 1]), np.array([0, 0])

    def cholesky(self, x, d):
        rho, (i, j) = np.tanh(x[1]), np.indices((d, d))
        innovations = np.where(j < d - 1, np.sqrt(1 - rho**2), 1)
        return x[0] * np.triu(rho ** abs(j - i)) * innovations

    def coordinates(self, values, d):
        rho = values[1] / values[0] if values[0] else 0.0
        return np.array(
            [values[0] ** 0.5, np.arctanh(np.clip(rho, -0.999999, 0.999999))]
        )


@pytest.fixture(autouse=True)
def _table(monkeypatch):
    monkeypatch.setitem(STRUCTURES, "decay", Autoregressive())


def make(seed, sd=0.8):
    rng, d = np.random.default_rng(seed), 3
    g, t = np.divmod(np.arange(40 * d).repeat(3), d)
    covariance = sd**2 * 0.6 ** abs(np.subtract.outer(range(d), range(d)))
    h, x = rng.integers(8, size=len(g)), rng.normal(size=len(g))
    eta = x / 2 + rng.multivariate_normal(np.zeros(d), covariance, 40)[g, t]
    frame = pd.DataFrame({"g": g, "t": t, "h": h, "x": x, "y": rng.normal(eta)})
    return frame.assign(k=rng.poisson(np.exp(eta + 1)))


def dense(frame, params):
    """Return the log-likelihood at the coefficients and at σ², the covariance and φ."""
    *beta, variance, covariance, residual = params
    t, g = frame.t.to_numpy(), frame.g.to_numpy()
    V = variance * (covariance / variance) ** abs(t[:, None] - t) * (g[:, None] == g)
    mean = beta[0] + beta[1] * frame.x
    return stats.multivariate_normal(mean, V + residual * np.eye(len(t))).logpdf(
        frame.y
    )


def test_a_linear_fit_and_its_intervals_against_a_dense_likelihood():
    frame = make(0)[:180]
    model = MixedEffectsRegressor("y ~ x + decay(0 + C(t) | g)", criterion="ml").fit(
        frame
    )
    model = pickle.loads(pickle.dumps(model))
    assert model.param_names_[2:4] == ["var(C(t)[0] | g)", "cov(C(t)[0],C(t)[1] | g)"]
    assert model.log_likelihood_ == pytest.approx(dense(frame, model.params_))
    slopes = optimize.approx_fprime(model.params_, lambda p: dense(frame, p), 1e-7)
    assert_allclose(slopes, 0, atol=1e-3)
    sigma = model.covariances_["g"]
    assert_allclose(
        sigma[2], sigma[0, 0] * (sigma[0, 1] / sigma[0, 0]) ** np.r_[2, 1, 0]
    )
    end = model.conf_int(parameters=[2]).upper[0]
    others = np.delete(model.params_, 2)
    best = optimize.minimize(
        lambda p: -dense(frame, np.insert(p, 2, end)),
        others,
        method="Nelder-Mead",
        tol=1e-4,
    )
    assert 2 * (model.log_likelihood_ + best.fun) == pytest.approx(3.841, abs=0.01)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + {}", {}),
        ("y ~ x + {} + (1 | h)", {}),
        ("k ~ x + {}", {"family": "poisson", "n_quadrature_points": 1}),
        ("k ~ x + {}", {"family": "poisson", "n_quadrature_points": 15}),
        ("k ~ x + {} + (1 | h)", {"family": "poisson"}),
    ],
)
def test_it_is_unstructured_for_two_effects_of_equal_variance(formula, options):
    # With each group's mirror image, the unstructured variances are equal.
    frame = make(1).query("t < 2")
    frame = pd.concat([frame, frame.assign(t=1 - frame.t, g=frame.g + 40)])
    tied, free = (
        MixedEffectsRegressor(formula.format(f"{name}(0 + C(t) | g)"), **options).fit(
            frame
        )
        for name in ("decay", "us")
    )
    assert tied.log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-6)
    assert_allclose(tied.covariances_["g"], free.covariances_["g"], atol=1e-4)
    assert_allclose(
        tied.standard_errors_[[0, 1, 3]], free.standard_errors_[[0, 1, 3]], 2e-3
    )
    assert_allclose(
        tied.predict_interval(frame), free.predict_interval(frame), 1e-3, 1e-4
    )
    assert tied.aic_ == pytest.approx(free.aic_ - 2, abs=1e-5)
    means = (
        m.marginal_means("x", effects="marginal").iloc[0, 1:3] for m in (tied, free)
    )
    assert_allclose(*means, rtol=2e-3)
    with pytest.raises(ValueError, match="does not hold between"):
        likelihood_ratio_test(tied, free, refit=True)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_its_variance_may_be_zero(family):
    frame = make(0, sd=0).assign(y=lambda d: 2 + np.arange(len(d)) % 3, x=0)
    model = MixedEffectsRegressor("y ~ decay(0 + C(t) | g)", family=family).fit(frame)
    assert model.singular_
    assert not model.covariances_["g"].any()


def test_diag_is_the_double_bar():
    fits = (
        MixedEffectsRegressor(f"y ~ {term}").fit(make(2))
        for term in ("diag(x | g)", "(x || g)")
    )
    assert_same_fit(*fits)
    with pytest.raises(ValueError, match=r"diag\(\) takes one term"):
        MixedEffectsRegressor("y ~ diag(x || g)").fit(make(2))
