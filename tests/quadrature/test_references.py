"""Fits against other programs' figures and against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.quadrature.oracles import adaptive, central_differences
from tests.support import binary_data, logistic, reference_data


def test_toenail_as_lme4_at_25_points(toenail_model):
    model = toenail_model
    assert model.param_names_ == [
        "intercept", "treatment", "month", "treatment:month", "var(intercept)"
    ]  # fmt: skip
    coef = [-1.614590434, -0.160023136, -0.390830712, -0.136750033]
    assert_allclose(model.params_[:4], coef, atol=1e-5)
    assert_allclose(model.coef_, [[0, *coef[1:]]], atol=1e-5)
    assert_allclose(model.intercept_, coef[:1], atol=1e-5)
    errors = [0.432749975, 0.582701338, 0.044353191, 0.067975677]
    assert_allclose(model.standard_errors_[:4], errors, rtol=1e-4)
    assert_allclose(model.covariance_, [[16.00307807]], rtol=1e-5)
    assert model.log_likelihood_ == pytest.approx(-625.4158959, abs=1e-6)
    modes = [3.729577862, 1.929463578, 0.94305135]
    assert_allclose(model.random_modes_[:3, 0], modes, atol=1e-5)
    assert model.aic_ == pytest.approx(2 * 625.4158959 + 10)
    assert model.bic_ == pytest.approx(2 * 625.4158959 + 5 * np.log(1908))
    assert (model.converged_, model.singular_, model.separated_) == (True, False, False)


def test_toenail_as_glmm_at_one_point(toenail):
    model = logistic(n_quadrature_points=1).fit(*toenail)
    assert_allclose(model.params_[:4], [-2.5233, -0.307, -0.4001, -0.1373], atol=1e-4)
    assert model.params_[4] == pytest.approx(20.893, abs=1e-3)
    assert model.log_likelihood_ == pytest.approx(-627.80894, abs=1e-5)
    assert "More quadrature points would change" in str(model.summary())


def assert_converged_to(model, params, log_likelihood):
    assert model.quadrature_converged_
    assert np.all(np.abs(model.params_ - params) < 0.01 * model.standard_errors_)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.01)


def test_toenail_converged(toenail):
    params = [-1.618283872, -0.1607735483, -0.3910009137, -0.1367904357, 16.052712]
    model = logistic(n_quadrature_points="auto").fit(*toenail)
    assert_converged_to(model, params, -625.3975179)
    model = logistic(n_quadrature_points=151).fit(*toenail)
    assert_allclose(model.params_, params, rtol=2e-5)
    assert model.log_likelihood_ == pytest.approx(-625.3975179, abs=1e-6)


def test_smoking():
    data = reference_data("smoking.csv").eval("both = support * time")
    X = data[["subject", "support", "time", "both"]]
    model = logistic(random_slopes=["time"], n_quadrature_points="auto").fit(
        X, data.quit
    )
    coef = [-2.782892416, 1.476612851, -0.4771779969, -0.3296131313]
    params = [*coef, 3.762855637, 0.1714984538, 1.293727232]
    assert_converged_to(model, params, -797.7861139)
    assert model.param_names_[4:] == [
        "var(intercept)",
        "cov(intercept,time)",
        "var(time)",
    ]


def test_contraception():
    data = reference_data("contraception.csv").eval("age2 = age ** 2")
    X = data[["district", "age", "age2", "urban", "children"]]
    model = logistic(random_slopes=["urban"], n_quadrature_points="auto").fit(
        X, data.use
    )
    coef = [-1.038076724, 0.005795344949, -0.004552562138, 0.7708074294, 0.8726299029]
    params = [*coef, 0.3903342447, -0.3721657586, 0.5652741828]
    assert_converged_to(model, params, -1180.19083)


def test_matched_pairs_give_the_conditional_estimate():
    y = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [42, 8, 18, 32], axis=0).ravel()
    X = np.column_stack([np.arange(200) // 2, np.tile([1, 0], 100)])
    model = logistic(n_quadrature_points=25).fit(X, y)
    assert model.coef_[0, 1] == pytest.approx(np.log(18 / 8), abs=1e-4)
    assert model.standard_errors_[1] == pytest.approx(np.sqrt(1 / 18 + 1 / 8), abs=1e-4)


@pytest.mark.parametrize("n_points", [1, 5])
def test_wald_intervals_are_the_inverse_log_cholesky_delta_method(n_points):
    X, y = binary_data(n_groups=25, sizes=(6, 12))
    model = logistic(random_slopes=["a"], n_quadrature_points=n_points).fit(X, y)
    design = np.column_stack([np.ones(len(X)), X.a, X.b])

    def covariance(theta):
        A = np.array([[1, 0], [theta[5], 1]])
        return np.linalg.inv(A @ np.diag(np.exp(theta[3:5])) @ A.T)

    def log_likelihood(theta):
        eta, groups = design @ theta[:3], X.g.to_numpy()
        return adaptive(eta, design[:, :2], y, groups, covariance(theta), n_points)

    def natural(theta):
        return np.r_[theta[:3], covariance(theta)[np.tril_indices(2)]]

    L = np.linalg.cholesky(np.linalg.inv(model.covariance_))
    theta = np.r_[model.params_[:3], 2 * np.log(np.diag(L)), L[1, 0] / L[0, 0]]
    assert log_likelihood(theta) == pytest.approx(model.log_likelihood_, abs=1e-8)
    steps, hessian = 1e-3 * np.eye(6), np.empty((6, 6))
    for i, j in zip(*np.tril_indices(6), strict=True):
        hessian[i, j] = hessian[j, i] = sum(
            s * t * log_likelihood(theta + s * steps[i] + t * steps[j]) / 4e-6
            for s in (1, -1)
            for t in (1, -1)
        )
    jacobian = central_differences(natural, theta)
    errors = np.sqrt(np.diag(jacobian @ np.linalg.solve(-hessian, jacobian.T)))
    assert_allclose(model.standard_errors_, errors, rtol=2e-4)

    reach = 1.959963985 * np.outer(errors, [-1, 1])
    expected = model.params_[:, None] + reach
    variances = model.params_[[3, 5], None]
    expected[[3, 5]] = variances * np.exp(reach[[3, 5]] / variances)
    assert_allclose(model.conf_int(method="wald"), expected, rtol=2e-3)
