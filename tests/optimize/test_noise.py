import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import boxcox, expit
from scipy.stats import boxcox_normmax
from sklearn.exceptions import ConvergenceWarning

from skmix import MarquardtLevenberg
from skmix._solvers.noise import measure_noise

minimize = MarquardtLevenberg().minimize


class Logistic:
    """A negative log-likelihood in any precision, and its optimum by Newton."""

    def __init__(self, seed, dtype=np.float64):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(200), rng.normal(size=(200, 2))]
        y = rng.random(200) < expit(X @ [0.3, 1, -0.5])
        self.X, self.y, self.dtype = X.astype(dtype), y.astype(dtype), dtype

    def fun(self, b):
        eta = self.X @ b.astype(self.dtype)
        return np.sum(np.logaddexp(self.dtype(0), eta) - self.y * eta)

    def jac(self, b):
        return self.X.T @ (expit(self.X @ b.astype(self.dtype)) - self.y)

    def hess(self, b):
        p = expit(self.X @ b.astype(self.dtype))
        return self.X.T * (p * (1 - p)) @ self.X

    def check(self, result, distance, rtol):
        b = np.zeros(3)
        for _ in range(10):
            b -= np.linalg.solve(self.hess(b), self.jac(b))
        errors = np.sqrt(np.diag(np.linalg.inv(self.hess(b))))
        assert result.success
        assert_allclose((result.x - b) / errors, 0, atol=distance)
        assert_allclose(result.standard_errors, errors, rtol=rtol)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("names", [(), ("jac",), ("hess",), ("jac", "hess")], ids=str)
def test_single_precision(seed, names):
    single = Logistic(seed, np.float32)
    derivatives = {name: getattr(single, name) for name in names}
    result = minimize(single.fun, np.zeros(3), **derivatives)
    Logistic(seed).check(result, distance=0.01, rtol=0.01)


@given(st.integers(0, 1000), st.sampled_from([".6f", ".4f", ".3f", ".2f", ".6g"]))
def test_rounded_values(seed, form):
    exact = Logistic(seed)
    result = minimize(lambda b: float(format(exact.fun(b), form)), np.zeros(3))
    exact.check(result, distance=0.15, rtol=0.06)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decimals", [(4, 4), (2, 12), (12, 3)])
def test_rounded_gradients(seed, decimals):
    exact = Logistic(seed)
    result = minimize(
        lambda b: exact.fun(b).round(decimals[0]),
        np.zeros(3),
        jac=lambda b: exact.jac(b).round(decimals[1]),
    )
    exact.check(result, distance=0.05, rtol=0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("power", [1e-8, 1e-10, 1e-13])
def test_digits_lost_near_a_power_of_zero(seed, power):
    y = np.random.default_rng(seed).lognormal(1, 0.5, 100)

    def fun(p, transform):
        squares = np.sum((transform(y, p[2]) - p[0]) ** 2) / p[1] ** 2
        return 100 * np.log(p[1]) + squares / 2 - (p[2] - 1) * np.log(y).sum()

    naive = minimize(fun, [0, 1, power], args=lambda y, p: (y**p - 1) / p)
    assert_allclose(naive.x[2], boxcox_normmax(y, method="mle"), atol=1e-4)
    stable = minimize(fun, [0, 1, 0.1], args=boxcox)
    assert_allclose(naive.standard_errors, stable.standard_errors, rtol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_noise_does_not_hide_a_redundant_parameter(seed):
    single = Logistic(seed, np.float32)
    tie = np.c_[np.eye(3), [1, 0.7, 0]]
    with pytest.warns(ConvergenceWarning, match="singular"):
        result = minimize(
            lambda b: single.fun(tie @ b),
            np.zeros(4),
            jac=lambda b: tie.T @ single.jac(tie @ b),
        )
    assert "x3" in result.singular


def noise_of(function):
    def line(positions):
        return function(positions)[:, None]

    return measure_noise(line, function(np.zeros(1)), 1e-9, 10.0)[0]


@pytest.mark.parametrize("decimals", [2, 4, 6])
def test_the_unit_of_rounding_is_found_from_far_below(decimals):
    noise = noise_of(lambda t: np.exp(t + 0.3).round(decimals))
    assert 0.1 < noise * 10**decimals < 1.01


@pytest.mark.parametrize(
    "function",
    [np.zeros_like, lambda t: np.maximum(t - 0.01, 0) ** 3, lambda t: 1.0 * (t > 0.01)],
)
def test_a_plateau_is_not_noise(function):
    assert noise_of(function) == 0
