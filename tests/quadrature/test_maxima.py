"""The highest maximum on awkward designs, and what such designs cannot determine."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from sklearn.linear_model import PoissonRegressor

from benchmarks._hard_designs import DESIGNS, FAMILIES, simulate
from skmix import AGHQLogisticMixedModel, AGHQMixedRegressor, MarquardtLevenberg
from skmix._engines.normal_effects.covariance import Covariance
from skmix.exceptions import (
    CollinearityWarning,
    GroupsWarning,
    IntervalWarning,
    MultipleMaximaWarning,
    SeparationWarning,
)
from skmix.families import Binomial

DEPTH = 1.920729410347062
rivals_allowed = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.MultipleMaximaWarning"
)


def linear(**options):
    return AGHQMixedRegressor(family="gaussian", group_column=0, **options)


def dense_profile(g, x, y, covariance, residual):
    """The Gaussian log-likelihood at the best intercept and slope."""
    A = np.c_[np.ones(len(x)), x]
    V = (A @ covariance @ A.T) * (g[:, None] == g) + residual * np.eye(len(y))
    P = np.linalg.inv(V)
    e = y - A @ np.linalg.solve(A.T @ P @ A, A.T @ P @ y)
    return -0.5 * (np.linalg.slogdet(2 * np.pi * V)[1] + e @ P @ e)


@pytest.mark.parametrize("optimizer", [None, MarquardtLevenberg()])
def test_a_slope_variance_near_zero_is_no_false_boundary(optimizer):
    rng = np.random.default_rng(3)
    g, t = np.repeat(np.arange(300), 4), np.tile([-2.0, -1, 0, 1], 300)
    u = rng.multivariate_normal([0, 0], [[5, 0.15], [0.15, 0.03]], 300)
    y = rng.random(1200) < expit(u[g, 0] + (u[g, 1] - 0.2) * t - 2)
    model = AGHQLogisticMixedModel(
        group_column=0, random_slopes=[1], optimizer=optimizer
    ).fit(np.c_[g, t], y)
    assert model.log_likelihood_ == pytest.approx(-587.1567, abs=0.01)
    assert not model.singular_
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.log_likelihood(np.c_[g, t], y) == pytest.approx(model.log_likelihood_)


def test_one_large_group_leaves_the_plain_regression_highest():
    rng = np.random.default_rng(25)
    g = np.repeat(np.arange(12), [1000] + [2] * 11)
    x = rng.normal(size=(len(g), 1))
    y = rng.poisson(np.exp(0.5 + 0.3 * x[:, 0] + 0.4 * rng.normal(size=12)[g]))
    model = AGHQMixedRegressor(group_column=0)
    with pytest.warns(MultipleMaximaWarning, match=r"0.706 lower.*= 0.0264"):
        model.fit(np.c_[g, x], y)
    plain = PoissonRegressor(alpha=0, tol=1e-10).fit(x, y)
    expected = stats.poisson.logpmf(y, plain.predict(x)).sum()
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-6)
    assert model.covariance_ == 0
    # The interval spans both maxima.
    assert model.conf_int(parameters=[-1])[0][1] > 0.0264


@pytest.mark.parametrize("n_copies", [1, 20])
def test_a_diagonal_covariance_far_from_the_origin(n_copies):
    rng = np.random.default_rng(11)
    rng.normal(size=120)
    g, t = np.repeat(np.arange(20), 6), np.tile(np.arange(30.0, 36), 20)
    y = rng.normal(size=20)[g] + 0.7 * rng.normal(size=20)[g] * (t - 32.5)
    y += 0.5 * rng.normal(size=120)
    X = np.vstack([np.c_[g + 20 * k, t] for k in range(n_copies)])
    model = linear(random_slopes=[1], covariance_type="diag")
    model.fit(X, np.tile(y, n_copies))
    assert_allclose(model.params_[2:], [545.8, 0.5253, 0.1941], rtol=1e-3)
    expected = dense_profile(g, t, y, model.covariance_, model.dispersion_)
    assert model.log_likelihood_ / n_copies == pytest.approx(expected)
    assert expected == pytest.approx(-208.230, abs=1e-3)


@pytest.mark.slow
@rivals_allowed
@settings(max_examples=10)
@given(
    st.sampled_from(list(DESIGNS.values())[:5]),
    st.sampled_from(list(FAMILIES)),
    st.integers(0, 1000),
)
def test_no_random_start_ends_higher(design, family, seed):
    case = simulate(design, family, seed)
    model = case.model().fit(case.X, case.y)
    highest = case.brute_force(7).highest(np.zeros(2), n_starts=5)
    assert model.log_likelihood_ > highest - (1e-3 if family == "gaussian" else 0.02)


@given(st.integers(0, 1000), st.integers(2, 4))
def test_pivoting_keeps_the_covariance_and_bounds_the_factor(seed, d):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(d, rng.integers(1, d + 1))) * 10 ** rng.uniform(
        -4, 1, (d, 1)
    )
    structure = Covariance.of(d, "full").pivoted(root @ root.T)
    factor = structure.cholesky(structure.root(root @ root.T)[structure.entries])
    assert_allclose(factor @ factor.T, root @ root.T, atol=1e-9 * np.sum(root**2))
    assert np.all(np.abs(factor) <= 10.001 * np.diag(factor) + 1e-4)
    assert structure.pivoted(root @ root.T) == structure


def test_a_profile_changes_to_a_higher_maximum_of_the_other_parameters():
    rng = np.random.default_rng(19)
    g = np.repeat(np.arange(4), [3, 5, 10, 30])
    x = rng.normal(size=48) + rng.normal(size=4)[g]
    y = 0.7 * rng.normal(size=4)[g] + 0.5 * rng.normal(size=4)[g] * x
    y += rng.normal(size=48)
    model = linear(random_slopes=[1]).fit(np.c_[g, x], y)
    intervals = model.conf_int(parameters=["intercept", "var(x1)"])
    assert intervals["intercept"][0] == pytest.approx(-0.364, abs=1e-3)
    end = intervals["var(x1)"][1]

    def cost(free):
        root = np.array([[free[0], free[1]], [0, end**0.5]])
        return -dense_profile(g, x, y, root @ root.T, np.exp(free[2]))

    lowest = min(optimize.minimize(cost, [0.1, b, 0]).fun for b in (-1, 0, 1))
    assert model.log_likelihood_ + lowest == pytest.approx(DEPTH, abs=1e-4)
    assert end == pytest.approx(1.097, abs=1e-3)


def pairs(seed, n_groups=20):
    rng = np.random.default_rng(seed)
    g, c = np.repeat(np.arange(n_groups), 2), np.tile([0.0, 1.0], n_groups)
    return np.c_[g, c], rng.normal(size=n_groups)[g] + c + rng.normal(size=len(g))


@pytest.mark.parametrize("seed", range(6))
def test_two_rows_a_group_cannot_show_a_slope_and_a_residual(seed):
    X, y = pairs(seed)
    with pytest.warns(CollinearityWarning, match="'dispersion'.*more rows than"):
        model = linear(random_slopes=[1]).fit(X, y)
    assert np.isnan(model.standard_errors_[2:]).all()
    # The coefficients are the first mean and the paired difference.
    wide = y.reshape(-1, 2) @ [[1, -1], [0, 1]]
    assert_allclose(model.params_[:2], wide.mean(axis=0), rtol=1e-5)
    assert_allclose(model.standard_errors_[:2], stats.sem(wide, ddof=0), rtol=1e-3)


def test_two_rows_a_group_are_enough_otherwise():
    X, y = pairs(0, 200)
    diagonal = linear(random_slopes=[1], covariance_type="diag").fit(X, y)
    assert np.isfinite(diagonal.standard_errors_[-1])
    X[:, 1] = np.random.default_rng(0).normal(size=400)
    assert np.isfinite(linear(random_slopes=[1]).fit(X, y).standard_errors_[-1])


def test_two_binary_rows_a_group_cannot_show_a_slope():
    X, y = pairs(0, 100)
    model = linear(random_slopes=[1], n_quadrature_points=7)
    with pytest.warns(CollinearityWarning, match="more rows than"):
        model.set_params(family=Binomial(link="probit")).fit(X, y > 0.5)
    assert np.isnan(model.standard_errors_).all()


def test_the_interval_of_a_variance_that_single_rows_cannot_show():
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(200), rng.normal(size=200)]
    y = X[:, 1] + rng.normal(size=200)
    with pytest.warns(GroupsWarning):
        model = linear().fit(X, y)
    # Either variance may be anything up to the upper end for their sum.
    ratio = optimize.brentq(lambda r: 100 * (np.log(r) + 1 / r - 1) - DEPTH, 1, 2)
    intervals = model.conf_int(parameters=[2, 3])
    assert_allclose(intervals, [[0, ratio * model.dispersion_]] * 2, rtol=1e-4)
    with pytest.warns(IntervalWarning, match="var"):
        resampled = model.conf_int(method="bootstrap", n_resamples=10, random_state=0)
    assert np.isnan(resampled["var(intercept)"]).all()


@pytest.mark.parametrize("method", ["rvm", "bootstrap"])
@pytest.mark.parametrize("cause", [GroupsWarning, SeparationWarning])
def test_a_variance_without_evidence_has_no_upper_end(cause, method):
    rng = np.random.default_rng(0)
    x, single = rng.normal(size=60), cause is GroupsWarning
    X = pd.DataFrame({"g": np.arange(60) // (1 if single else 6), "x": x})
    with pytest.warns(cause):
        model = AGHQLogisticMixedModel(group_column="g").fit(
            X, x > single * rng.logistic(size=60)
        )
    options = {"method": method, "n_resamples": 5, "parameters": [-1]}
    assert model.conf_int(**options, random_state=0)[0] == (0, np.inf)


def test_an_aliased_random_slope_has_no_upper_end():
    X, y = pairs(0)
    with pytest.warns(CollinearityWarning):
        model = linear(random_slopes=[2]).fit(np.c_[X, np.full(40, 2.0)], y)
    intervals = model.conf_int(parameters=["cov(intercept,x2)", "var(x2)"])
    assert_allclose(intervals, [[-np.inf, np.inf], [0, np.inf]])


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_constant_response_gets_no_test(family):
    X = np.c_[np.arange(40) // 5, np.random.default_rng(0).normal(size=40)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = linear().set_params(family=family).fit(X, np.full(40, 3.0))
        model.summary()
        intervals = model.conf_int()
    assert RuntimeWarning not in {warning.category for warning in caught}
    assert not model.converged_
    assert np.isnan(model.standard_errors_).all()
    assert np.isnan(intervals).all()
