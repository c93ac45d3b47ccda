"""Optima on the edge of a support, against closed forms and linear programming."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from skmix import MarquardtLevenberg

Y = 3 + np.random.default_rng(0).exponential(2, 50)
LOW, HIGH, N = Y.min(), Y.max(), len(Y)


def on_edge(fun, start, **options):
    with pytest.warns(ConvergenceWarning, match="edge of the region"):
        result = MarquardtLevenberg().minimize(fun, start, **options)
    assert (result.success, result.status) == (False, 3)
    assert np.isnan(result.standard_errors).all()
    assert result.fun == fun(result.x)
    return result


def shifted(p):
    return N * np.log(p[1]) + np.sum(Y - p[0]) / p[1] if p[0] <= LOW else np.inf


def shifted_gradient(p):
    return np.array([-N / p[1], N / p[1] - np.sum(Y - p[0]) / p[1] ** 2])


def uniform(low, high):
    return N * np.log(high - low) if low <= LOW and high >= HIGH else np.nan


@pytest.mark.parametrize("start", [[0, 1], [LOW, 9]])
@pytest.mark.parametrize(
    "options", [{}, {"jac": shifted_gradient}, {"bounds": [(0, None), (0.1, None)]}]
)
def test_a_shifted_exponential(start, options):
    result = on_edge(shifted, start, names=["shift", "scale"], **options)
    assert_allclose(result.x, [LOW, Y.mean() - LOW], rtol=1e-4)
    assert result.on_edge == ["shift"]


def test_an_edge_in_single_precision():
    result = on_edge(lambda p: np.float32(shifted(p.astype(np.float32))), [0, 1])
    assert_allclose(result.x, [LOW, Y.mean() - LOW], rtol=3e-3)


@pytest.mark.parametrize(
    ("ends", "start"),
    [
        (lambda p: p, [0, 30]),
        (lambda p: p, [LOW, HIGH]),
        (np.cumsum, [0, 30]),
        (lambda p: p[0] + np.exp(p[1]) * np.array([-1, 1]), [5, 3]),
    ],
)
def test_the_corner_of_a_uniform(ends, start):
    result = on_edge(lambda p: uniform(*ends(p)), start)
    assert_allclose(ends(result.x), [LOW, HIGH], rtol=1e-8)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_a_frontier_regression_is_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(30), rng.normal(size=30)]
    y = X @ [1, 2] + rng.exponential(size=30)

    def fun(p):
        gaps = y - X @ p[:2]
        return 30 * np.log(p[2]) + gaps.sum() / p[2] if gaps.min() >= 0 else np.inf

    line = optimize.linprog(-X.sum(axis=0), X, y, bounds=(None, None)).x
    best = 30 * np.log(np.mean(y - X @ line)) + 30
    assert on_edge(fun, [y.min() - 1, 0, 1]).fun == pytest.approx(best, abs=1e-6)


def test_the_interval_from_an_edge():
    interval = on_edge(lambda p: uniform(0, p[0]), [30]).conf_int()[0]
    factor = np.exp(stats.chi2.ppf(0.95, 1) / 2 / N)
    assert_allclose(interval, [HIGH, HIGH * factor], rtol=1e-4)


def test_a_curved_edge():
    target = np.array([1.0, 2.0, 2.0])
    result = on_edge(
        lambda p: np.sum((p - target) ** 2) if p @ p <= 1 else np.nan, [0.5, 0, -0.5]
    )
    assert_allclose(result.x, target / 3, atol=1e-3)


def test_an_edge_on_the_way_is_left_behind():
    def fun(p):
        return optimize.rosen(p) if p[1] > p[0] ** 2 - 0.01 else np.nan

    result = MarquardtLevenberg().minimize(fun, [-1.2, 1.5])
    assert (result.success, result.on_edge) == (True, [])
    assert_allclose(result.x, 1, atol=1e-5)
