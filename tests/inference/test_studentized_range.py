"""Tukey's p-values and critical values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skmix import MixedEffectsRegressor
from skmix._inference.studentized_range import range_quantile, range_tail


@pytest.mark.parametrize("df", [0.5, 1, 4.3, 30, 2000, np.inf])
def test_two_means_have_students_tail(df):
    q = np.array([0, 0.01, 1, 3, 8, 20, 45])
    expected = 2 * stats.t.sf(q / np.sqrt(2), min(df, 1e12))
    assert_allclose(range_tail(q, 2, np.full(7, df)), expected, rtol=1e-8)


@pytest.mark.parametrize("n_means", [3, 20, 400])
def test_the_body_as_scipy(n_means):
    q, df = np.array([2, 4, 6, 7, 30]), np.array([3, 1, 12.5, 200, 2])
    expected = stats.studentized_range.sf(q, n_means, df)
    assert_allclose(range_tail(q, n_means, df), expected, rtol=1e-7)


@pytest.mark.parametrize("n_means", [3, 400])
def test_the_far_tail_of_a_normal_range_is_bonferronis(n_means):
    q = np.array([20.0, 30, 50])
    expected = n_means * (n_means - 1) * stats.norm.sf(q / np.sqrt(2))
    assert_allclose(range_tail(q, n_means, np.full(3, np.inf)), expected, rtol=1e-6)


@pytest.mark.parametrize("n_means", [3, 400])
def test_the_far_tail_at_one_degree_of_freedom_is_set_by_the_mean_range(n_means):
    def inside(z):
        return 1 - stats.norm.cdf(z) ** n_means - stats.norm.sf(z) ** n_means

    # P(|Z| < R / q) tends to 2 φ(0) E[R] / q.
    expected = np.sqrt(2 / np.pi) * integrate.quad(inside, -10, 10)[0] / 1e30
    assert_allclose(range_tail(np.array([1e30]), n_means, np.ones(1)), expected, 1e-7)


@pytest.mark.parametrize("alpha", [0.3, 0.05, 1e-5])
@pytest.mark.parametrize("df", [np.array([1, 9, np.inf]), np.geomspace(1, 1e5, 70)])
def test_the_quantile_inverts_the_tail(alpha, df):
    assert_allclose(range_tail(range_quantile(alpha, 150, df), 150, df), alpha, 1e-6)


def test_hundreds_of_levels_from_ties_to_vast_differences():
    rng, level = np.random.default_rng(0), np.arange(660) % 220
    frame = pd.DataFrame({"level": level, "y": rng.normal(level**3 / 2e4)})
    table = MixedEffectsRegressor("y ~ C(level)").fit(frame).compare_means("level")
    assert len(table) == 220 * 219 / 2
    assert list(table.pvalue < 0.05) == list(table.lower * table.upper > 0)
    ranked = table.pvalue[np.argsort(table.statistic.abs())]
    assert np.all(np.diff(ranked) <= 1e-8 * ranked[1:])
    assert (ranked.iloc[0], ranked.iloc[-1]) == (pytest.approx(1), 1e-300)
    critical = (table.upper - table.estimate) / table.se
    assert_allclose(critical * np.sqrt(2), stats.studentized_range.isf(0.05, 220, 440))
