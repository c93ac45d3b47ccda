import pickle
import time
import warnings

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from skmix import MarquardtLevenberg

METHOD = MarquardtLevenberg()
START = [-1.2, 1.0]


@pytest.mark.parametrize(
    "arguments",
    [
        {"options": {"maxiter": None, "disp": False}},
        {"options": {"maxiter": 1e4}},
        {"options": {"maxiter": np.inf}},
        {"constraints": []},
        {"constraints": None},
        {"hess": optimize.BFGS()},
        {"bounds": [(0, 2), (None, 3)]},
    ],
)
def test_what_scipy_may_pass(arguments):
    result = optimize.minimize(rosen, START, method=METHOD, **arguments)
    assert_allclose(result.x, 1, atol=1e-5)
    assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess([1, 1])), rtol=2e-3)


def test_what_is_ignored_is_named():
    with pytest.warns(optimize.OptimizeWarning, match="'hessp', 'gtol'"):
        result = optimize.minimize(
            rosen, START, method=METHOD, hessp=np.dot, options={"gtol": 1}
        )
    assert result.success


@pytest.mark.parametrize(
    "constraints", [optimize.LinearConstraint([1, 1], 0), [{"type": "eq", "fun": sum}]]
)
def test_constraints_are_refused(constraints):
    with pytest.raises(ValueError, match="no other constraints"):
        optimize.minimize(rosen, START, method=METHOD, constraints=constraints)


def test_a_result_saved_without_hess_inv_has_it():
    result = METHOD.maximize(lambda x: -rosen(x), START)
    assert_allclose(result.hess_inv @ result.hess, np.eye(2), atol=1e-8)
    expected = result.pop("hess_inv")
    assert_array_equal(pickle.loads(pickle.dumps(result)).hess_inv, expected)


@pytest.mark.parametrize("through_scipy", [False, True])
def test_a_value_and_its_gradient_take_one_call(through_scipy):
    seen, buffer = [], np.empty(2)

    def both(x):
        seen.append(tuple(x))
        buffer[:] = rosen_der(x)
        return rosen(x), buffer

    if through_scipy:
        result = optimize.minimize(both, START, jac=True, method=METHOD)
    else:
        result = METHOD.minimize(both, START, jac=True)
    assert len(seen) == len(set(seen))
    assert_array_equal(result.x, METHOD.minimize(rosen, START, jac=rosen_der).x)


def test_threads_do_not_share_what_scipy_remembers_for_jac_true():
    def both(x):
        time.sleep(1e-4)  # lets another thread in
        return rosen(x), rosen_der(x)

    method, start = MarquardtLevenberg(n_jobs=2), [0.5, 1, 2]
    with parallel_config(backend="threading"):
        result = optimize.minimize(both, start, jac=True, method=method)
    assert_array_equal(result.x, METHOD.minimize(rosen, start, jac=rosen_der).x)


def test_jac_true_needs_two_results():
    with pytest.raises(ValueError, match="its value and its gradient"):
        METHOD.minimize(rosen, START, jac=True)


def test_inside_global_searches():
    def waves(x):
        return np.cos(9 * x[0]) + 0.3 * (x[0] - 1) ** 2 + (x[1] - 0.2) ** 2

    bounds = [(0, 2), (0, 1)]
    local = {"method": METHOD, "bounds": bounds}
    hopped = optimize.basinhopping(waves, [0.1, 0], 30, minimizer_kwargs=local, seed=0)
    with warnings.catch_warnings(action="ignore", category=optimize.OptimizeWarning):
        sampled = optimize.shgo(waves, bounds, n=32, minimizer_kwargs=local)
    for result in hopped, sampled:
        assert_allclose([*result.x, result.fun], [1.04685, 0.2, -0.999337], atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [GaussianProcessRegressor, GaussianProcessClassifier])
def test_as_the_optimizer_of_a_gaussian_process(kind, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (40, 1))
    y, kernel = np.sin(X[:, 0]) + 0.4 * rng.normal(size=40), ConstantKernel() * RBF()
    if kind is GaussianProcessRegressor:
        kernel += WhiteKernel()
    else:
        y = y > 0
    ours, theirs = kind(kernel, optimizer=METHOD).fit(X, y), kind(kernel).fit(X, y)
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_an_ill_conditioned_kernel_is_not_called_singular(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 5, (30, 1))
    y, results = np.sin(X[:, 0]) + 1e-4 * rng.normal(size=30), []

    def optimizer(objective, theta, bounds):
        results.append(METHOD.minimize(objective, theta, jac=True, bounds=bounds))
        return results[0].x, results[0].fun

    kernel = ConstantKernel() * RBF()
    model = GaussianProcessRegressor(kernel, alpha=1e-8, optimizer=optimizer).fit(X, y)
    slopes = [
        model.log_marginal_likelihood(results[0].x + move, eval_gradient=True)[1]
        for move in 0.01 * np.vstack([np.eye(2), -np.eye(2)])
    ]
    hessian = np.subtract(slopes[2:], slopes[:2]) / 0.02
    assert results[0].success
    assert_allclose(results[0].hess, hessian, rtol=0.02)
