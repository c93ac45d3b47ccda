"""A function's ends against its extremes over the edge of the likelihood region."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr

from skmix import profile_conf_int
from tests.intervals.oracles import DEPTH

N = 8


def normal(p):
    """The mean and log SD of N values that have mean 0 and variance 1."""
    return -N * p[1] - N / 2 * (1 + p[0] ** 2) * np.exp(-2 * p[1])


def extremes(function):
    log_sd = np.linspace(-1, 1, 200_001)
    square = (1 + 2 * DEPTH / N - 2 * log_sd) * np.exp(2 * log_sd) - 1
    mean, log_sd = np.sqrt(square[square > 0]), log_sd[square > 0]
    values = function(np.hstack([[mean, log_sd], [-mean, log_sd]]))
    return values.min(), values.max()


@settings(max_examples=4)
@given(st.floats(2, 15), st.sampled_from([1, -1e5]))
def test_a_tail_probability(limit, factor):
    def tail(p):
        return factor * ndtr((p[0] - limit) / np.exp(p[1]))

    ci = profile_conf_int(normal, [0, 0], function=tail)
    assert np.all(ci.status == "found")
    assert_allclose(ci[0], extremes(tail), rtol=1e-3)


def test_a_probability_near_one():
    def below(p):
        return ndtr((4 - p[0]) / np.exp(p[1]))

    ci = profile_conf_int(normal, [0, 0], function=below)
    assert_allclose(1 - np.array(ci[0]), 1 - np.array(extremes(below)), rtol=0.01)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: p[0] * p[1],
        lambda p: (p[0] - 0.02) * (p[1] + 0.05),  # the slope leads to a lesser extreme
        lambda p: p[0] ** 3,
        lambda p: np.sinh(100 * p[0]),
        lambda p: np.clip(p[0] + p[1], 0.9, 5),
        lambda p: np.clip(p[0], -0.3, 5),
        lambda p: np.exp(-np.exp(7 + 5 * p[0])),
        lambda p: 1.0 * (p[0] > 0.7),
    ],
)
def test_flat_and_steep_functions(function):
    ci = profile_conf_int(normal, [0, 0], function=function)
    assert_allclose(ci[0], extremes(function), rtol=1e-3)


def test_a_function_that_is_flat_but_for_a_small_cap():
    ci = profile_conf_int(
        lambda x: -x @ x / 2, np.zeros(5), function=lambda x: max(x.sum() - 4.3, 0)
    )
    assert_allclose(ci[0], [0, np.sqrt(10 * DEPTH) - 4.3], atol=1e-5)
