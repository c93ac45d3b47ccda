import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp
from scipy.stats import norm

from benchmarks._hard_designs import few_unequal_groups, nearly_singular, simulate
from skmix import AGHQLogisticMixedModel, AGHQMixedRegressor, profile_conf_int
from skmix.exceptions import (
    CollinearityWarning,
    IntervalWarning,
    MultipleMaximaWarning,
    SeparationWarning,
)
from tests.intervals.oracles import DEPTH, end_between
from tests.quadrature.test_fit import groups_on_the_line
from tests.support import binary_data, logistic, reference_data

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
LOG_WEIGHTS = np.log(WEIGHTS / WEIGHTS.sum())


def plain_likelihood(X, y, slope=False):
    """A fixed Gauss-Hermite grid, over the coefficients and a Cholesky factor."""
    design, signs = np.c_[np.ones(len(y)), X.iloc[:, 1:]], 2 * y[:, None] - 1
    members = np.eye(X.g.max() + 1)[X.g].T
    first, second = (z.ravel() for z in np.meshgrid(NODES, NODES if slope else 0))
    log_weights = np.add.outer(LOG_WEIGHTS if slope else [0], LOG_WEIGHTS).ravel()
    p = design.shape[1]

    def log_likelihood(x):
        eta = (design @ x[:p])[:, None] + x[p] * first
        if slope:
            eta += np.outer(X.a, x[p + 1] * first + x[p + 2] * second)
        return logsumexp(members @ log_expit(signs * eta) + log_weights, axis=1).sum()

    return log_likelihood


def test_toenail(toenail_model):
    expected = np.array(
        reference_data("reference.json")["toenail, 25 points"]["profile_95"]
    )
    before = pickle.dumps(toenail_model)
    ci = toenail_model.conf_int()
    assert np.all(np.abs(ci - expected) < 1e-3 * np.diff(expected))
    assert np.all(ci.status == "found")
    assert_allclose(ci.estimate, toenail_model.params_, rtol=1e-12)
    assert pickle.dumps(toenail_model) == before
    assert_array_equal(toenail_model.conf_int(n_jobs=2).points, ci.points)


def test_against_root_finding():
    X, y = binary_data(1, n_groups=30, sd=(1.2, 0))
    X = X.drop(columns="b")
    model = logistic(n_quadrature_points=25).fit(X, y)
    x, plain = np.r_[model.params_[:2], model.params_[2] ** 0.5], plain_likelihood(X, y)
    ci = model.conf_int()
    assert ci["a"][0] == pytest.approx(end_between(plain, x, 1, -1), abs=1e-4)
    assert ci.upper[2] == pytest.approx(end_between(plain, x, 2, 3) ** 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_a_full_covariance_has_its_ends_on_the_true_threshold(seed):
    X, y = binary_data(seed, n_groups=40, sd=(1, 0.4))
    X = X.drop(columns="b")
    model = logistic(random_slopes=["a"], n_quadrature_points=15).fit(X, y)
    ci, plain = model.conf_int(parameters=[2, 3, 4]), plain_likelihood(X, y, slope=True)
    assert (ci.lower[2], ci.status[2, 0]) == (0, "bound")
    for point in ci.points[ci.status == "found"]:
        sd, lean = point[2] ** 0.5, point[3] / point[2] ** 0.5
        x = np.r_[point[:2], sd, lean, max(point[4] - lean**2, 0) ** 0.5]
        assert model.log_likelihood_ - plain(x) == pytest.approx(DEPTH, abs=3e-3)


def test_a_variance_of_zero_is_a_bound():
    model = logistic().fit(*groups_on_the_line())
    ci = model.conf_int(parameters="var(intercept)")
    assert (ci.lower[0], *ci.status[0]) == (0, "bound", "found")
    logged = model.conf_int(function=lambda p: np.log(p[-1]))
    assert_allclose(np.exp(logged), ci, rtol=1e-4)


def test_the_icc_is_the_variance_transformed(toenail_model):
    ci = toenail_model.conf_int(function=lambda p: p[4] / (p[4] + np.pi**2 / 3))
    variance = np.asarray(toenail_model.conf_int(parameters=[4]))
    assert_allclose(ci, variance / (variance + np.pi**2 / 3), rtol=1e-5)


def test_separated_and_aliased_columns():
    X, y = binary_data()
    X["rare"], X["copy"] = 1.0 * (X.index == y.argmax()), X.a
    with pytest.warns(SeparationWarning), pytest.warns(CollinearityWarning):
        model = logistic(n_quadrature_points=25).fit(X, y)
    ci = model.conf_int(parameters=["rare", "copy"])
    assert ci.status.ravel().tolist() == ["found", *["unbounded"] * 3]
    x = np.r_[model.params_[:4], model.params_[5] ** 0.5]
    plain = plain_likelihood(X.drop(columns="copy"), y)
    assert ci.lower[0] == pytest.approx(end_between(plain, x, 3, -9), abs=1e-3)


def test_units_change_nothing():
    X, y = binary_data()
    ci = logistic().fit(X, y).conf_int(parameters=[1, 2, 3])
    moved = logistic().fit(X.assign(a=X.a * 1e-6, b=X.b + 1e6), y)
    assert_allclose(
        moved.conf_int(parameters=[1, 2, 3]) * np.c_[[1e-6, 1, 1]], ci, rtol=1e-5
    )


def test_the_penalty_is_profiled():
    X, y = binary_data(1, n_groups=30, sd=(1.2, 0))
    model, plain = (
        logistic(alpha=5, n_quadrature_points=25).fit(X, y),
        plain_likelihood(X, y),
    )
    x = np.r_[model.params_[:3], model.params_[3] ** 0.5]
    expected = profile_conf_int(
        lambda t: plain(t) - 2.5 * t[1:3] @ t[1:3], x, parameters=[1]
    )
    assert_allclose(model.conf_int(parameters=[1]), expected, atol=1e-4)


def test_auto_adds_points_for_a_wide_end():
    rng = np.random.default_rng(5)
    g = np.repeat(np.arange(12), 4)
    y = rng.random(48) < expit(2.5 * rng.normal(size=12)[g])
    auto, fine = (
        logistic(n_quadrature_points=k).fit(g[:, None], y) for k in ("auto", 150)
    )
    assert_allclose(auto.conf_int(), fine.conf_int(), rtol=1e-2)


def test_an_unfinished_fit_is_profiled_from_the_maximum(toenail, toenail_model):
    with pytest.warns(Warning, match="without converging"):
        early = logistic(n_quadrature_points=25, max_iter=2).fit(*toenail)
    with pytest.warns(IntervalWarning, match="higher maximum"):
        assert_allclose(early.conf_int(), toenail_model.conf_int(), rtol=1e-4)


def test_the_rows_are_needed():
    with pytest.raises(ValueError, match="store_data=False"):
        logistic(store_data=False).fit(*binary_data()).conf_int()


@pytest.mark.parametrize(("seed", "unbounded"), [(16, True), (24, True), (20, False)])
def test_the_variance_of_a_handful_of_pairs(seed, unbounded):
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n := rng.integers(4, 10)), 2)
    x = rng.normal(size=2 * n)
    y = rng.logistic(x + 2 * rng.normal(size=n)[groups]) > 0
    model = AGHQLogisticMixedModel().fit(x[:, None], y, groups=groups)
    found = model.conf_int(parameters=[-1])
    assert found.status[0, 1] == ("unbounded" if unbounded else "found")

    b, sd = np.linspace(-7, 7, 14_001), min(found.upper[0] ** 0.5, 1000)

    def cost(ratios):
        eta = sd * (ratios[0] + ratios[1] * x + b[:, None])
        logs = -np.logaddexp(0, np.where(y, -eta, eta)).reshape(-1, n, 2).sum(axis=2)
        return -logsumexp(logs + norm.logpdf(b)[:, None] + np.log(1e-3), axis=0).sum()

    best = minimize(cost, model.params_[:2] / model.params_[2] ** 0.5, tol=1e-3).fun
    drop = model.log_likelihood_ + best
    assert drop < 1.92 if unbounded else drop == pytest.approx(1.9207, abs=0.01)
    if unbounded:
        share = model.conf_int(function=lambda p: p[2] / (p[2] + np.pi**2 / 3))
        assert (share.status[0, 1], share.upper[0]) == ("bound", pytest.approx(1))


@pytest.mark.parametrize(
    ("design", "seed"), [(few_unequal_groups, 56), (nearly_singular, 8)]
)
def test_a_variance_in_a_singular_matrix_reaches_0(design, seed):
    case = simulate(design, "gaussian", seed)
    with warnings.catch_warnings(action="ignore", category=MultipleMaximaWarning):
        model = case.model().fit(case.X, case.y)
        without = case.model().set_params(random_slopes=None).fit(case.X, case.y)
    assert model.log_likelihood_ - without.log_likelihood_ < 1.92
    ci = model.conf_int(parameters=["var(x1)"])
    assert (ci.lower[0], ci.status[0, 0]) == (0, "bound")


@pytest.mark.slow
def test_entries_of_a_covariance_end_where_functions_of_them_do():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(30), 12), rng.normal(2, 1, size=(360, 2))
    y = rng.normal(np.sum(np.c_[np.ones(360), x] * rng.normal(size=(30, 3))[g], axis=1))
    model = AGHQMixedRegressor(family="gaussian", group_column=0, random_slopes=[1, 2])
    entries = model.fit(np.c_[g, x], y).conf_int(parameters=range(3, 9))
    assert_allclose(entries, model.conf_int(function=lambda p: p[3:9]), atol=1e-3)
