import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skmix import MarquardtLevenberg
from tests.quadrature.oracles import central_differences

minimize = MarquardtLevenberg().minimize
START = [-1.2, 1.0]
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(params=[(), ("jac",), ("hess",), ("jac", "hess")], ids=str)
def given_derivatives(request):
    """Pick which of the derivatives a test hands over."""
    return lambda **both: {name: both[name] for name in request.param}


def test_each_source_of_derivatives(given_derivatives):
    calls = {"fun": 0, "jac": 0, "hess": 0}

    def counted(name, function):
        def call(x):
            calls[name] += 1
            return function(x)

        return call

    options = given_derivatives(
        jac=counted("jac", rosen_der), hess=counted("hess", rosen_hess)
    )
    result = minimize(counted("fun", rosen), START, **options)
    assert (result.success, result.status) == (True, 0)
    assert_allclose(result.x, 1, atol=1e-5)
    assert_allclose(result.covariance, np.linalg.inv(rosen_hess([1, 1])), rtol=2e-3)
    assert (result.nfev, result.njev, result.nhev) == tuple(calls.values())


@pytest.mark.parametrize("strict", ["tol_params", "tol_objective", "tol_rdm"])
def test_success_needs_each_criterion(strict):
    loose = dict.fromkeys(["tol_params", "tol_objective", "tol_rdm"], 1e3)
    optimizer = MarquardtLevenberg(**loose | {strict: 1e-14})
    last = optimizer.minimize(rosen, START, jac=rosen_der).history[-1]
    keys = {"tol_params": "params_change", "tol_objective": "objective_change"}
    assert last[keys.get(strict, "rdm")] < 1e-14
    assert MarquardtLevenberg(**loose).minimize(rosen, START).rdm > 1e-14


def test_maximize_mirrors_minimize():
    low = minimize(rosen, START, jac=rosen_der)
    high = MarquardtLevenberg().maximize(
        lambda x, c: -c * rosen(x), START, args=1, jac=lambda x, c: -c * rosen_der(x)
    )
    assert_array_equal(high.x, low.x)
    assert_array_equal(high.covariance, low.covariance)
    assert [p["fun"] for p in high.history] == [-p["fun"] for p in low.history]


@given(seeds)
def test_units_change_nothing(seed):
    units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 3)
    plain = minimize(rosen, [-1.2, 1, 0.5])
    scaled = minimize(lambda x: rosen(x / units), [-1.2, 1, 0.5] * units)
    assert scaled.success
    assert_allclose(scaled.x / units, plain.x, atol=1e-5)
    assert_allclose(scaled.standard_errors / units, plain.standard_errors, rtol=1e-2)
    assert_allclose(scaled.history[2]["x"] / units, plain.history[2]["x"], atol=1e-2)


@pytest.mark.parametrize(
    ("fun", "start", "optimum", "error"),
    [
        (lambda x: rosen(x - 1e6), [1e6 - 1.2, 1e6 + 1], 1e6 + 1, 1e-4),
        (lambda x: rosen(x * 1e9), [0, 0], 1e-9, 1e-13),
        (lambda x: rosen(x / 1e9), [0, 0], 1e9, 1e5),
        (rosen, [1e-12, 1], 1, 1e-4),
        (lambda x: rosen(x) * 1e-12, START, 1, 1e-3),
        (lambda x: rosen(x) * 1e12, START, 1, 1e-6),
        (lambda x: rosen(x) + 1e6, START, 1, 1e-4),
        (lambda x: 1 + rosen(x.astype("float32")), START, 1, 1e-2),
        (lambda x: rosen(x) + 1e-8 * np.sin(1e14 * x).sum(), START, 1, 1e-2),
    ],
)
def test_awkward_scales_origins_and_noise(fun, start, optimum, error):
    result = minimize(fun, start)
    assert result.success
    assert_allclose(result.x, optimum, rtol=0, atol=error)


@given(seeds)
def test_bounded_quadratics_agree_with_an_active_set_solver(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(8, 4)), 3 * rng.normal(size=8)
    lower, upper = -rng.random(4), np.r_[rng.random(3), np.inf]

    def fun(x):
        assert np.all((lower <= x) & (x <= upper))
        return np.sum((A @ x - b) ** 2) / 2

    start = np.where(rng.random(4) < 0.3, lower, 0)
    result = minimize(fun, start, bounds=optimize.Bounds(lower, upper))
    exact = optimize.lsq_linear(A, b, (lower, upper), method="bvls")
    assert result.success
    assert_allclose(result.x, exact.x, atol=1e-5)
    free = exact.active_mask == 0
    assert_array_equal(np.isnan(result.standard_errors), ~free)
    expected = np.linalg.inv(A[:, free].T @ A[:, free])
    assert_allclose(result.covariance[free][:, free], expected, atol=1e-3)


@pytest.mark.parametrize("fixed", [[1], ["b"], "b", [False, True, False]])
def test_fixed_parameters(fixed, given_derivatives):
    options = given_derivatives(jac=rosen_der, hess=rosen_hess)
    result = minimize(rosen, [1, 2, 0], fixed=fixed, names=list("abc"), **options)
    reduced = optimize.minimize(lambda z: rosen([z[0], 2, z[1]]), [1, 0])
    assert result.success
    assert_allclose(result.x, np.insert(reduced.x, 1, 2), atol=1e-5)
    assert result.x[1] == 2
    assert not result.covariance[1].any()
    assert "Fixed: b = 2" in str(result.summary())


def with_derivatives(fun):
    def jac(x):
        return np.array([fun(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))])

    return {"jac": jac, "hess": lambda x: central_differences(jac, x, 1e-5)}


@pytest.mark.parametrize(
    ("fun", "start", "minimum"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [0, 0], -1 / 4),
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [3, 0], -1 / 4),
        (lambda x: x[0] * x[1] + x[0] ** 4 + x[1] ** 4, [0, 0], -1 / 8),
        (lambda x: x[0] ** 2 - x[1] ** 4 + x[1] ** 6, [0, 0], -4 / 27),
        (lambda x: x[0] ** 3 + x[0] ** 4 / 4, [1], -27 / 4),
    ],
)
def test_saddles_and_inflections_are_left(fun, start, minimum, given_derivatives):
    result = minimize(fun, start, **given_derivatives(**with_derivatives(fun)))
    assert result.success
    assert result.fun == pytest.approx(minimum, abs=1e-8)


def test_a_stationary_bound_is_left():
    result = minimize(lambda s: (s[0] ** 2 - 1) ** 2, [0], bounds=[(0, None)])
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("flat", "involved"),
    [
        (lambda a, b: (a + b - 3) ** 2, ["a", "b"]),
        (lambda a, b: (a * b - 3) ** 2, ["a", "b"]),
        (lambda a, b: (a - 3) ** 2, ["b"]),
        (lambda a, b: np.exp(-a) + b**2, ["a"]),
    ],
)
@pytest.mark.parametrize("floor", [0, 7])
def test_singular_hessians_are_named(flat, involved, floor, given_derivatives):
    def fun(x):
        return flat(x[0], x[1]) + (x[2] - 1) ** 2 / 2 + floor

    options = given_derivatives(**with_derivatives(fun))
    with pytest.warns(ConvergenceWarning, match=f"singular in '{involved[0]}'"):
        result = minimize(fun, [1, 1.5, 0], names=["a", "b", "c"], **options)
    assert (result.success, result.status, result.singular) == (False, 2, involved)
    assert result.nit < 20
    assert result.fun == pytest.approx(floor, abs=1e-9)
    assert np.isnan(result.standard_errors).sum() == len(involved)
    assert result.standard_errors[2] == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize("start", [100, 1e-9, 0, -1])
def test_values_that_are_not_finite(start):
    result = minimize(lambda x: x[0] - np.log(x[0]), [start])
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("fun", "options", "status"),
    [
        (lambda x: np.nan, {}, 4),
        (rosen, {"jac": lambda x: x * np.nan}, 4),
        (rosen, {"jac": lambda x: -rosen_der(x)}, 3),
        (lambda x: x[0] + x[1] ** 2, {}, 3),
        (lambda x: np.nan if x[0] > 0.5 else rosen(x), {}, 3),
    ],
)
def test_no_success_without_an_optimum(fun, options, status):
    with pytest.warns(ConvergenceWarning):
        result = minimize(fun, START, **options)
    assert (result.success, result.status) == (False, status)
    assert np.isnan(result.covariance).all()
    assert "Warning" in str(result.summary())


def test_the_iteration_limit():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = MarquardtLevenberg(max_iter=3).minimize(rosen, START)
    assert (result.status, result.nit, len(result.history)) == (1, 3, 4)


def test_a_parameter_without_effect_is_not_sent_far():
    def fun(x):  # math.exp raises on overflow, and b does nothing while a is 0
        return sum((x[0] * math.exp(x[1] * t) - 2 * 1.5**t) ** 2 for t in range(5))

    assert_allclose(minimize(fun, [0, 0]).x, [2, math.log(1.5)], atol=1e-6)


@pytest.mark.parametrize("error", [ZeroDivisionError, ValueError, TypeError])
def test_an_exception_reaches_the_user(error):
    def fun(x):
        if x[0] > 0:
            raise error("mine")
        return rosen(x)

    with pytest.raises(error, match=r"^mine$"):
        minimize(fun, START)


def test_history_callback_and_verbose(capsys):
    seen = []
    result = MarquardtLevenberg(verbose=1).minimize(rosen, START, callback=seen.append)
    assert_array_equal([START, *seen], [point["x"] for point in result.history])
    assert_array_equal(seen[-1], result.x)
    assert all(a["fun"] >= b["fun"] for a, b in pairwise(result.history))
    assert capsys.readouterr().out.count("iteration") == result.nit + 1

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosen, START, callback=stop)
    assert (result.success, result.status) == (False, 99)
    assert result.history[-2]["fun"] >= 1 > result.fun


def test_as_a_method_of_scipy():
    method = MarquardtLevenberg()
    result = optimize.minimize(
        lambda x, c: (c * rosen(x), c * rosen_der(x)),
        START,
        args=(2,),
        jac=True,
        method=method,
        bounds=[(None, 0.5), (None, None)],
        tol=1e-12,
    )
    assert isinstance(result, optimize.OptimizeResult)
    assert_allclose(result.x, [0.5, 0.25], atol=1e-10)
    with pytest.warns(ConvergenceWarning):
        short = optimize.minimize(rosen, START, method=method, options={"maxiter": 2})
    assert (short.nit, method.max_iter) == (2, 500)
    with pytest.raises(ValueError, match="constraints"):
        optimize.minimize(rosen, START, method=method, constraints={"type": "eq"})
    with pytest.warns(optimize.OptimizeWarning, match="no option 'gtol'"):
        optimize.minimize(rosen, START, method=method, options={"gtol": 1})


def test_clones_and_pickles():
    optimizer = clone(MarquardtLevenberg(max_iter=70).set_params(tol_rdm=1e-6))
    assert pickle.loads(pickle.dumps(optimizer)).get_params() == optimizer.get_params()
    result = optimizer.minimize(lambda x: rosen(x), START)
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [np.nan, 1]}, "x0 contains NaN"),
        ({"x0": []}, "x0 must be a vector"),
        ({"fun": lambda x: x}, "must return one number"),
        ({"fun": lambda x: None}, "must return one number"),
        ({"jac": lambda x: [1, 2, 3]}, r"jac must return an array of shape \(2,\)"),
        ({"hess": 3}, "hess must be callable"),
        ({"bounds": [(0, 1)]}, "pair for each of the 2"),
        ({"bounds": [(0, 1), (0, 1)]}, "outside the bounds for 'x0'"),
        ({"bounds": [(-2, 1), (2, 1)]}, "low <= high for 'x1'"),
        ({"fixed": ["z"]}, "fixed must be one of"),
        ({"names": ["a", "a"]}, "2 distinct names"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": rosen, "x0": START} | options)
