"""The search: boundaries, node counts, penalties, scale and its options."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from skmix.exceptions import (
    CollinearityWarning,
    IntervalWarning,
    QuadratureWarning,
    SeparationWarning,
)
from tests.quadrature.oracles import adaptive, central_differences
from tests.support import assert_same_fit, binary_data, logistic


def groups_on_the_line():
    """Groups of 10 whose share of ones is 1/5, 1/2 or 4/5 at x = -1, 0, 1."""
    x = np.tile([-1, 0, 1], 4)
    y = (np.arange(10) < (5 + 3 * x)[:, None]).ravel()
    return np.column_stack([np.repeat(np.arange(12), 10), np.repeat(x, 10)]), y


@pytest.mark.parametrize("n_points", [1, 2, 25, "auto"])
def test_a_variance_of_zero_is_exactly_the_glm(n_points):
    X, y = groups_on_the_line()
    model = logistic(n_quadrature_points=n_points).fit(X, y)
    assert model.covariance_[0, 0] == 0
    assert model.singular_
    assert model.converged_
    assert_allclose(model.params_, [0, np.log(4), 0], atol=1e-5)
    p = expit(np.log(4) * X[:, 1])
    assert model.log_likelihood_ == pytest.approx(
        -log_loss(y, p, normalize=False), abs=1e-9
    )
    information = [np.sum(p * (1 - p)), np.sum(p * (1 - p) * X[:, 1] ** 2), np.nan]
    assert_allclose(model.standard_errors_, np.power(information, -0.5), rtol=1e-4)
    assert not model.random_effects_.any()
    with pytest.warns(IntervalWarning, match=r"var\(intercept\)"):
        ci = model.conf_int(method="wald")
    assert ci.status.tolist() == [["found"] * 2] * 2 + [["failed"] * 2]
    assert np.isnan(ci["var(intercept)"]).all()


@pytest.mark.parametrize("covariance_type", ["full", "diag"])
def test_singular_fits_are_maxima_over_all_covariances(covariance_type):
    n_singular = 0
    for seed in range(6):
        X, y = binary_data(seed, n_groups=15, sd=(0.7, 0.1))
        model = logistic(
            random_slopes=["a"], covariance_type=covariance_type, n_quadrature_points=1
        ).fit(X, y)
        smallest = np.linalg.eigvalsh(model.covariance_)[0]
        assert model.singular_ == (smallest < 1e-14)
        n_singular += model.singular_
        Z = np.column_stack([np.ones(len(X)), X.a])
        eta = model.decision_function(X, effects="zero")
        angles = np.linspace(
            0, np.pi, 12 if covariance_type == "full" else 2, endpoint=False
        )
        for direction in np.column_stack([np.cos(angles), np.sin(angles)]):
            wider = model.covariance_ + 1e-3 * np.outer(direction, direction)
            value = adaptive(eta, Z, y, X.g.to_numpy(), wider + 1e-7 * np.eye(2), 1)
            assert value < model.log_likelihood_ + 1e-6
    assert n_singular >= 3


@pytest.mark.parametrize("slopes", [None, ["a"]])
def test_a_warm_start_at_zero_leaves_it(slopes):
    X, y = binary_data()
    model = logistic(random_slopes=slopes, warm_start=True)
    model.fit(X.assign(a=np.arange(len(X)) // 2 % 2), np.arange(len(X)) % 2)
    assert not model.covariance_.any()
    assert_same_fit(model.fit(X, y), logistic(random_slopes=slopes).fit(X, y))


def test_the_search_leaves_a_false_zero():
    # So little variance that the stationary point at 0 is the better start.
    X, y = binary_data(1, n_groups=400, sd=(0.3, 0))
    model = logistic(warm_start=True).fit(X, y)
    expected = model.covariance_[0, 0]
    assert expected > 0.01
    model.covariance_[:] = 0
    assert model.fit(X, y).covariance_[0, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("n_points", [15, "auto"])
def test_warm_start_saves_iterations(toenail, n_points):
    model = logistic(n_quadrature_points=n_points, warm_start=True).fit(*toenail)
    cold, params = model.n_iter_, model.params_
    assert model.fit(*toenail).n_iter_ < cold / 2
    assert_allclose(model.params_, params, rtol=1e-3)
    X, y = toenail
    assert model.fit(X.iloc[:, :3], y).converged_


@pytest.mark.parametrize("seed", range(20))
def test_tiny_groups_at_one_node(seed):
    X, y = binary_data(seed, n_groups=30, sizes=(1, 5), sd=(1.5, 0))
    assert logistic(n_quadrature_points=1).fit(X, y).converged_


@pytest.mark.parametrize("n_groups", [200, 2_000, 20_000])
def test_convergence_does_not_depend_on_the_sample_size(n_groups):
    X, y = binary_data(n_groups=n_groups, sizes=(3, 8), sd=(1.2, 0))
    model = logistic(n_quadrature_points="auto").fit(X, y)
    assert model.converged_
    errors = (model.params_ - [-0.3, 0.8, -0.5, 1.44]) / model.standard_errors_
    assert np.abs(errors).max() < 3.5


def test_memory_is_linear_with_one_huge_group_among_pairs():
    rng = np.random.default_rng(0)
    g = rng.permutation(np.r_[np.zeros(100_000, int), 1 + np.arange(100_000) // 2])
    x = rng.normal(size=len(g))
    y = rng.random(len(g)) < expit(x + rng.normal(size=g.max() + 1)[g])
    tracemalloc.start()
    model = logistic(n_quadrature_points=25).fit(np.column_stack([g, x]), y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(model.params_, [0, 1, 1], atol=0.08)
    assert peak < 600 * len(g)


def test_the_larger_blocks_of_large_data_change_only_rounding(monkeypatch):
    X, y = binary_data(n_groups=60_000, sizes=(3, 9), sd=(1.2, 0))
    large = logistic().fit(X, y)
    monkeypatch.setattr(
        "skmix._engines.quadrature.arrangement._BLOCK_ROWS", (3_000, 3_000)
    )
    small = logistic().fit(X, y)
    assert len(y) > 300_000
    assert_allclose(large.params_, small.params_, rtol=1e-8)
    assert_allclose(large.standard_errors_, small.standard_errors_, rtol=1e-6)
    assert_allclose(large.random_effects_, small.random_effects_, atol=1e-8)


def test_threads_change_nothing():
    X, y = binary_data(n_groups=6000)
    one, two = (logistic(n_jobs=n_jobs).fit(X, y) for n_jobs in (None, 2))
    assert_array_equal(one.params_, two.params_)
    assert_array_equal(one.params_covariance_, two.params_covariance_)
    assert_array_equal(one.random_effects_, two.random_effects_)


@given(seed=st.integers(0, 999), sd=st.floats(0, 3))
def test_auto_is_within_its_tolerances_of_the_limit(seed, sd):
    X, y = binary_data(seed, sd=(sd, 0))
    auto, limit = (logistic(n_quadrature_points=k).fit(X, y) for k in ("auto", 201))
    scale = np.nan_to_num(limit.standard_errors_, nan=1)
    assert np.all(np.abs(auto.params_ - limit.params_) < 0.01 * scale)
    assert auto.log_likelihood_ == pytest.approx(limit.log_likelihood_, abs=0.01)


def test_auto_warns_at_its_limit():
    X, y = binary_data(n_groups=400, sd=(30, 0))
    with pytest.warns(QuadratureWarning, match="187 quadrature points"):
        model = logistic(n_quadrature_points="auto").fit(X, y)
    assert model.quadrature_converged_ is False
    assert "NOT settled" in str(model.summary())


def test_too_many_nodes_are_refused():
    X = np.random.default_rng(0).normal(size=(20, 9))
    model = logistic(random_slopes=range(1, 9), n_quadrature_points=25)
    with pytest.raises(
        ValueError, match=r"3,814,697,265,625 nodes.*limit is 1,000,000"
    ):
        model.fit(X, np.arange(20) % 2)


@pytest.mark.parametrize("n_points", [9, "auto"])
def test_too_few_iterations_warn(toenail, n_points):
    with pytest.warns(ConvergenceWarning, match="after 2 iterations"):
        model = logistic(max_iter=2, n_quadrature_points=n_points).fit(*toenail)
    assert not model.converged_
    assert model.n_iter_ == 2


def test_verbose_prints_each_iteration(capsys):
    model = logistic(verbose=1).fit(*binary_data())
    assert capsys.readouterr().out.count("iteration") == model.n_iter_
    model.set_params(verbose=0).fit(*binary_data())
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 7.0},
        {"alpha": 0.5, "fit_intercept": False},
        {"offset_column": "b"},
        {"random_slopes": ["a"], "covariance_type": "diag"},
        {"random_slopes": ["a"], "random_intercept": False},
        {"random_slopes": ["b", "a"]},
    ],
)
def test_the_fit_is_stationary_for_the_users_own_model(options):
    X, y = binary_data(3, n_groups=25, sizes=(25, 35))
    flipped = np.where(X.g % 3, 1, -1)  # gives b a random slope too
    X = X.assign(a=3 * X.a + 0.5, b=2 * X.b * flipped - 1)
    model = logistic(n_quadrature_points=3, **options).fit(X, y)
    data = X.assign(intercept=1.0)
    fixed = [name for name in model.param_names_ if "(" not in name]
    Z = data[["intercept"] * model.random_intercept + (model.random_slopes or [])]
    d, p = Z.shape[1], len(fixed)
    entries = (
        np.diag_indices(d) if model.covariance_type == "diag" else np.tril_indices(d)
    )

    def log_likelihood(params):
        covariance = np.zeros((d, d))
        covariance[entries] = covariance[entries[::-1]] = params[p:]
        eta = data[fixed] @ params[:p] + (X.b if model.offset_column else 0)
        return adaptive(eta.to_numpy(), Z.to_numpy(), y, X.g.to_numpy(), covariance, 3)

    def objective(params):
        slopes = params[int(model.fit_intercept) : p]
        return log_likelihood(params) - model.alpha / 2 * slopes @ slopes

    assert log_likelihood(model.params_) == pytest.approx(model.log_likelihood_)
    assert model.log_likelihood(X, y) == pytest.approx(model.log_likelihood_)
    gradient = central_differences(objective, model.params_, 1e-5)
    assert gradient @ model.params_covariance_ @ gradient < 1e-8


def test_intercept_only_model():
    X, y = binary_data(n_groups=20)
    model = logistic().fit(X[["g"]], y)
    ones, g = np.ones((len(y), 1)), X.g.to_numpy()
    best = minimize(
        lambda t: -adaptive(ones[:, 0] * t[0], ones, y, g, np.exp([[t[1]]]), 9), [0, 0]
    )
    assert_allclose(model.params_, [best.x[0], np.exp(best.x[1])], atol=1e-4)
    assert_array_equal(model.coef_, [[0]])
    assert logistic(fit_intercept=False).fit(X[["g"]], y).param_names_ == [
        "var(intercept)"
    ]


@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.parametrize("n_rows", [1, 12])
def test_a_separating_dummy_is_named(n_rows, outcome):
    X, y = binary_data()
    cell = np.isin(np.arange(len(y)), np.flatnonzero(y == outcome)[::7][:n_rows])
    X = X.assign(rare=cell)
    with pytest.warns(SeparationWarning, match="estimate for 'rare'\\..*alpha"):
        model = logistic().fit(X, y)
    assert model.separated_
    probabilities = model.predict_proba(X, effects="marginal")
    assert np.all((probabilities > 0) & (probabilities < 1))
    assert probabilities[cell, outcome].min() > 1 - 1e-8
    with pytest.warns(IntervalWarning):
        ci = model.conf_int(method="wald")
    assert ci.status[3, outcome] == "unbounded"
    assert ci["rare"][outcome] == (np.inf if outcome else -np.inf)

    rest = logistic().fit(X[~cell].drop(columns="rare"), y[~cell])
    assert_allclose(np.delete(model.params_, 3), rest.params_, atol=1e-5)
    assert_allclose(
        np.delete(model.standard_errors_, 3), rest.standard_errors_, rtol=1e-3
    )
    assert model.log_likelihood(X, y) == pytest.approx(rest.log_likelihood_, abs=1e-6)
    assert np.isfinite(logistic(alpha=1.0).fit(X, y).standard_errors_).all()


def test_separation_by_a_combination_of_columns():
    X, _ = binary_data()
    y = X.a + X.b > 0.2
    with pytest.warns(SeparationWarning, match="'a', 'b'"):
        model = logistic().fit(X, y)
    assert model.score(X, y) == 1


def test_an_extreme_row_is_not_separation():
    X, y = binary_data()
    X.loc[np.argmax(y), "a"] = 500
    assert not logistic().fit(X, y).separated_


def test_groups_that_are_all_pure_separate():
    X, _ = binary_data()
    with pytest.warns(SeparationWarning, match="no group holds both outcomes"):
        model = logistic().fit(X, X.g % 2)
    assert model.separated_
    assert np.isnan(model.standard_errors_).all()


def test_a_slope_that_is_constant_in_groups_is_not_given_errors():
    X, y = binary_data(n_groups=150)
    X = X.assign(arm=X.g % 2)
    with pytest.warns(CollinearityWarning, match=r"do not determine.*var\(arm\)"):
        model = logistic(random_slopes=["arm"], n_quadrature_points="auto").fit(X, y)
    assert np.isfinite(model.standard_errors_[:4]).all()
    assert np.isnan(model.standard_errors_[-2:]).all()


def test_an_aliased_random_slope_is_dropped():
    X, y = binary_data()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = logistic(random_slopes=["a", "twin"]).fit(X.assign(twin=X.a), y)
    assert [w.category for w in caught] == [CollinearityWarning] * 2
    plain = logistic(random_slopes=["a"]).fit(X, y)
    assert_allclose(model.covariance_, np.pad(plain.covariance_, (0, 1)), atol=1e-5)


def test_a_penalty_keeps_collinear_columns_as_scikit_learn_does():
    X, y = groups_on_the_line()
    X = np.column_stack([X, 2 * X[:, 1] + 1])
    glm = LogisticRegression(C=1 / 3, tol=1e-10).fit(X[:, 1:], y)
    assert_allclose(logistic(alpha=3.0).fit(X, y).coef_[:, 1:], glm.coef_, atol=1e-5)
