"""Gaussian rows of known variance, against SciPy's densities and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

from skmix import (
    SemiparametricMixtureRegressor,
    likelihood_ratio_test,
    log_likelihood_scorer,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.MultipleMaximaWarning"
)


def means_data(seed=0, n_groups=60, size=1, slope=None):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    X = pd.DataFrame({"v": rng.uniform(0.2, 2, len(g))})
    y = rng.normal(rng.choice([0, 4], n_groups)[g], np.sqrt(X.v))
    if size > 1:
        X["g"] = g
    if slope is not None:
        X["a"] = rng.normal(size=len(g))
        y += slope * X.a.to_numpy()
    return X, y


def known(X, y, sample_weight=None, **options):
    options |= {"group_column": "g"} if "g" in X else {"row_effects": True}
    model = SemiparametricMixtureRegressor(**{"variance_column": "v"} | options)
    return model.fit(X, y, sample_weight=sample_weight)


def group_logs(X, y, coef, points):
    eta = X.to_numpy() @ coef + np.asarray(points)[:, None]
    rows = stats.norm.logpdf(y, eta, np.sqrt(X.v))
    return np.add.reduceat(rows, np.unique(X.get("g", X.index), True)[1], axis=1)


def assert_optimal(model, X, y, grid):
    """The likelihood is concave in G, so its gradient function proves the optimum."""

    def log_f(coef):
        logs = group_logs(X, y, coef, model.support_)
        return logsumexp(logs, b=model.weights_[:, None], axis=0)

    fitted = log_f(model.coef_)
    assert model.log_likelihood_ == pytest.approx(fitted.sum(), abs=1e-8)
    gradient = np.expm1(group_logs(X, y, model.coef_, grid) - fitted).sum(axis=1)
    assert gradient.max() < 2e-6
    assert_allclose(model.gradient_function(grid), gradient, atol=1e-7)
    step = 1e-5 * (X.columns == "a")
    assert abs(np.sum(log_f(model.coef_ + step) - log_f(model.coef_ - step))) < 1e-7


@pytest.mark.parametrize("algorithm", ["cnm-ms", "cnm-pl", "cnm-ap"])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("slope", [None, 0.7])
def test_the_fit_is_optimal(algorithm, size, slope):
    X, y = means_data(size=size, slope=slope)
    model = known(X, y, algorithm=algorithm, n_init=1)
    assert_optimal(model, X, y, np.linspace(-6, 10, 800))
    assert model.param_names_ == ["a"] * (slope is not None)
    assert not hasattr(model, "dispersion_")
    assert "known variances" in str(model.summary())


@settings(max_examples=15)
@given(seed=st.integers(0, 10_000), power=st.integers(-6, 6))
def test_any_units_and_very_unequal_variances(seed, power):
    rng, unit = np.random.default_rng(seed), 10.0**power
    sd = unit * np.exp(rng.normal(0, 1.5, 40))
    X, y = pd.DataFrame({"v": sd**2}), rng.normal(unit * rng.standard_t(3, 40), sd)
    assert_optimal(known(X, y), X, y, np.r_[y, np.linspace(y.min(), y.max(), 800)])


@pytest.mark.parametrize("support", [(0.5, 3.0), [-1.0, 0.0, 2.0, 4.0]])
def test_a_restricted_support(support):
    X, y = means_data(slope=0.7)
    grid = np.linspace(*support, 200) if isinstance(support, tuple) else support
    assert_optimal(known(X, y, support=support), X, y, np.array(grid))


def test_one_point_is_weighted_least_squares():
    X, y = means_data(slope=0.7)
    model = known(X, y, max_components=1)
    line, covariance = np.polyfit(X.a, y, 1, w=X.v**-0.5, cov="unscaled")
    assert_allclose([*model.params_, model.intercept_], line)
    ends = stats.norm.interval(0.95, line[0], covariance[0, 0] ** 0.5)
    for method in ("rvm", "wald"):
        assert_allclose(model.conf_int(method=method), [ends], atol=1e-4)
    drawn = model.conf_int(method="bootstrap", n_resamples=200, random_state=0)
    assert_allclose(drawn, [ends], atol=0.6 * covariance[0, 0] ** 0.5)
    design = np.c_[X.a, np.ones(len(y))]
    variance = np.sum(design @ covariance * design, axis=1)
    mean, new = (model.predict_interval(X, kind=k) for k in ("mean", "observation"))
    spread = np.diff(mean)[:, 0] / (2 * stats.norm.ppf(0.975))
    assert (spread**2 >= variance).all()
    expected = stats.norm.interval(0.95, design @ line, np.sqrt(spread**2 + X.v))
    assert_allclose(new.T, expected)


def test_posteriors_scores_and_draws():
    X, y = means_data()
    model = pickle.loads(pickle.dumps(known(X, y)))
    assert b"Known" not in pickle.dumps(model)
    joint = np.exp(group_logs(X, y, model.coef_, model.support_).T) * model.weights_
    posterior = joint / joint.sum(axis=1, keepdims=True)
    mean = posterior @ model.support_
    sd = np.sqrt(posterior @ model.support_**2 - mean**2)
    effects = model.estimate_random_effects(X[:9], y[:9])
    assert_allclose(model.intercept_ + model.random_effects_[:, 0], mean, atol=1e-10)
    assert_allclose(model.random_effects_sd_[:, 0], sd, atol=1e-7)
    assert_allclose(effects.mean, model.random_effects_[:9], atol=1e-10)
    assert_allclose(model.predict(X), model.weights_ @ model.support_)
    score = log_likelihood_scorer(model, X[:9], y[:9])
    assert score == pytest.approx(np.log(joint[:9].sum(axis=1)).mean())
    prior = np.cov(model.support_, aweights=model.weights_, bias=True)
    draws = model.simulate(pd.DataFrame({"v": [1, 30] * 10_000}), random_state=0)
    assert_allclose(draws.reshape(-1, 2).var(axis=0), np.add(prior, [1, 30]), rtol=0.05)
    for method in ("rvm", "wald", "bootstrap"):
        assert model.conf_int(method=method, n_resamples=2).names == []


@pytest.mark.parametrize("size", [1, 3])
def test_weights_are_copies(size):
    X, y = means_data(size=size, slope=0.7)
    weights = np.arange(len(y)) % 3
    rows = np.repeat(np.arange(len(y)), weights)
    weighted = known(X.assign(v=X.v * (weights > 0)), y, weights)
    copied = known(X.iloc[rows], y[rows])
    assert weighted.log_likelihood_ == pytest.approx(copied.log_likelihood_, abs=1e-6)
    assert_allclose(weighted.params_, copied.params_, atol=1e-5)


def test_a_constant_response_is_one_point():
    X, y = means_data()
    model = known(X, np.full(len(y), 3.0))
    assert_allclose(model.support_, [3])
    assert model.converged_


def test_only_the_same_variances_can_be_tested():
    X, y = means_data(size=3, slope=0.7)
    larger, rows = known(X, y), X[["v", "g"]]
    smaller = known(rows, y)
    gain = larger.log_likelihood_ - smaller.log_likelihood_
    assert_array_equal(likelihood_ratio_test(smaller, larger)[:2], [2 * gain, 1])
    for other in (
        known(rows.assign(v=X.v.to_numpy()[::-1]), y),
        known(X[["g"]], y, variance_column=None),
    ):
        with pytest.raises(ValueError, match="does not hold between these models"):
            likelihood_ratio_test(other, larger)


def test_bad_variances():
    X, y = means_data()
    with pytest.raises(ValueError, match="variance_column is for family='gaussian'"):
        known(X, np.abs(y), family="gamma")
    with pytest.raises(ValueError, match="offset_column and variance_column both"):
        known(X, y, offset_column="v")
    model, bad = known(X, y), X.assign(v=X.v * (X.index != 4))
    for call in (
        lambda: known(bad, y),
        lambda: model.log_likelihood(bad, y),
        lambda: model.simulate(bad),
        lambda: model.predict_interval(bad, kind="observation"),
    ):
        with pytest.raises(ValueError, match=r"positive variances.*row 4 has 0"):
            call()
