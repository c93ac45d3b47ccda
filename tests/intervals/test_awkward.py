"""Plateaus, supports that move with the parameters, noise, and the wrong sign."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from benchmarks._power_model import PowerModel
from skmix import MarquardtLevenberg, profile_conf_int
from skmix.exceptions import IntervalWarning
from tests.intervals.oracles import DEPTH


@pytest.mark.parametrize(
    ("ridge", "length"),
    [(lambda t: 0, 1e9), (lambda t: 3 * t, 1e7), (lambda t: t**3, 300)],
)
@pytest.mark.parametrize("power", [2, 4])
def test_an_end_behind_a_plateau(ridge, length, power):
    def log_likelihood(x):
        profile = 1 / (1 + x[0] ** 2) - (x[0] / length) ** power
        return profile - (x[1] - ridge(x[0])) ** 2 / 2

    ci = profile_conf_int(log_likelihood, [0, 0], parameters=[0])
    end = length * (DEPTH - 1) ** (1 / power)
    assert_allclose(ci[0], [-end, end], rtol=1e-3)


def test_a_profile_that_falls_as_a_logarithm():
    ci = profile_conf_int(lambda x: -0.02 * np.log1p(x[0] ** 2), [0])
    assert_allclose(ci.upper, np.exp(DEPTH / 0.04), rtol=1e-3)


@settings(max_examples=5)
@given(st.integers(3, 500), st.integers(-3, 3))
def test_uniform_samples(n, exponent):
    low, high = 10.0**exponent * np.array([1.1, 2.9])
    width, growth = high - low, np.exp(DEPTH / n)

    def uniform(a, b):
        return -n * np.log(b - a) if a <= low and high <= b else -np.inf

    ci = profile_conf_int(lambda x: uniform(0, x[0]), [high])
    assert ci.status.tolist() == [["bound", "found"]]
    assert_allclose(ci[0], [high, high * growth], rtol=1e-6)
    starts = [high - width * growth, low]
    ci = profile_conf_int(lambda x: uniform(*x), [low, high])
    assert_allclose(ci, [starts, [high, low + width * growth]], atol=1e-5 * width)
    # With the width as a parameter, one edge is oblique.
    ci = profile_conf_int(lambda x: uniform(x[0], x.sum()), [low, width * (1 + 1e-12)])
    assert_allclose(ci, [starts, [width, width * growth]], atol=1e-4 * width)


def test_a_shifted_exponential_and_a_pareto():
    y = 2 + np.random.default_rng(0).exponential(size=20)
    n, least, scale = len(y), y.min(), y.mean() - y.min()

    def shifted(shift, scale):
        inside = shift <= least and scale > 0
        return -n * np.log(scale) - np.sum(y - shift) / scale if inside else -np.inf

    def drop(ratio):
        return n * (np.log(ratio) + 1 / ratio - 1) - DEPTH

    shifts = np.array([least - scale * np.expm1(DEPTH / n), least])
    scales = scale * np.array([brentq(drop, 0.1, 1), brentq(drop, 1, 10)])
    ci = profile_conf_int(lambda x: shifted(*x), [least, scale])
    assert_allclose(ci, [shifts, scales], rtol=1e-5)
    # The exponentials of the sample are Pareto's.
    start = [np.exp(least - 1e-12), 1 / scale]
    ci = profile_conf_int(lambda x: shifted(np.log(x[0]), 1 / x[1]), start)
    assert_allclose(ci, [np.exp(shifts), 1 / scales[::-1]], rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"jac": lambda x: 2 * x}, {"bounds": [(-1, 2)] * 2}]
)
def test_a_negative_log_likelihood(options):
    with pytest.raises(ValueError, match=r"no maximum.*Check the sign"):
        profile_conf_int(lambda x: x @ x, [0, 0], **options)


def test_a_negative_log_likelihood_that_was_maximised():
    with pytest.warns(ConvergenceWarning):
        fit = MarquardtLevenberg().maximize(lambda x: np.logaddexp(x[0], -x[0]), [1])
    with pytest.raises(ValueError, match=r"no maximum.*heck the sign"):
        fit.conf_int()


RNG = np.random.default_rng(0)
X = np.c_[np.ones(200), RNG.normal(size=(200, 2))]
Y = RNG.random(200) < expit(X @ [0.3, 1, -0.5])


def logistic(beta, dtype=float):
    design, y = X.astype(dtype), Y.astype(dtype)
    eta = design @ beta.astype(dtype)
    return np.sum(y * eta - np.logaddexp(0, eta)), (y - expit(eta)) @ design


@pytest.fixture(scope="module")
def exact():
    return MarquardtLevenberg().maximize(logistic, np.zeros(3), jac=True).conf_int()


@pytest.mark.parametrize(
    ("function", "jac", "tolerance"),
    [
        (lambda x: logistic(x, np.float32), True, 1e-4),
        (lambda x: logistic(x, np.float32)[0], None, 1e-4),
        (lambda x: round(logistic(x)[0], 6), None, 1e-5),
        (lambda x: round(logistic(x)[0], 4), None, 1e-4),
        (lambda x: round(logistic(x)[0], 2), None, 5e-3),
    ],
)
def test_noisy_values(exact, function, jac, tolerance):
    ci = profile_conf_int(function, exact.estimate, jac=jac)
    assert np.all(ci.status == "found")
    assert_allclose(ci, exact, atol=tolerance)


def test_too_much_noise_is_announced(exact):
    with pytest.warns(IntervalWarning, match="noise of about"):
        ci = profile_conf_int(lambda x: round(logistic(x)[0] * 4) / 4, exact.estimate)
    assert np.all(ci.status == "failed")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The interval has a NaN end")
def test_a_point_that_is_higher_only_by_rounding_is_no_maximum():
    model = PowerModel.simulate("3 parameters", 500, 6)
    single = model.in_float32()
    with np.errstate(all="ignore"):
        x, exact = model.estimate(), model.exact_ends()
        found = profile_conf_int(single.value, x, jac=single.gradient)
    assert found.estimate == pytest.approx(x, rel=0.01)
    # Whether the noise lets this end be placed depends on the processor's float32.
    if found.status[1, 0] != "failed":
        assert found.lower[1] == pytest.approx(exact[1, 0], rel=0.01)
