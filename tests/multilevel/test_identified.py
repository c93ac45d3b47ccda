"""What a design determines is estimated, and nothing else is counted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skmix import AGHQMixedRegressor, MixedEffectsRegressor, likelihood_ratio_test
from skmix.exceptions import CollinearityWarning, GroupsWarning


def fit(formula, frame, **options):
    return MixedEffectsRegressor(formula, **options).fit(frame)


def n_counted(model):
    return pytest.approx(model.aic_ / 2 + model.log_likelihood_)


@pytest.mark.parametrize("source", [np.random.default_rng, np.random.RandomState])
@pytest.mark.parametrize("seed", [0, 1, 42])
def test_features_from_the_head_of_a_common_stream(source, seed):
    columns, rng = source(seed).uniform(-1, 1, (4, 300)), np.random.default_rng(99)
    frame = pd.DataFrame(dict(zip("tuvw", columns, strict=True)))
    frame["a"], frame["b"] = rng.integers(12, size=(2, 300))
    a, b = rng.normal(size=(2, 12))
    frame["y"] = frame.t + a[frame.a] + b[frame.b] + rng.normal(size=300)
    bars = " + (1 | a) + (1 | b)"
    large, backwards = (
        fit("y ~ t + u + v + w" + bars, d) for d in (frame, frame[::-1])
    )
    assert_allclose(large.params_, backwards.params_, atol=1e-4)
    assert large.params_[-3:].min() > 0.2
    first, others = (
        fit(f"y ~ {features}{bars}", frame, criterion="ml", store_data=False)
        for features in ("t", "u + v")
    )
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(first, others)


@pytest.fixture(scope="module")
def unequal():
    rng, g = np.random.default_rng(4), np.arange(120) // 8
    frame = pd.DataFrame({"g": g, "row": range(120), "b": rng.integers(2, size=120)})
    frame["x"], frame["sign"] = rng.uniform(0, 2, 120), 2.0 * frame.b - 1
    noise = np.sqrt(1 + 5 * frame.b + 3 * frame.x**2) * rng.normal(size=120)
    return frame.assign(y=2 * rng.normal(size=15)[g] + noise)


def dense_maximum(frame, slopes, grouped=True):
    """Return the ML and the variances of the groups, of the slopes and of the rows."""
    g = frame.g.to_numpy()
    parts = [g[:, None] == g] * grouped + [np.diag(frame[s] ** 2) for s in slopes]
    parts = np.array([*parts, np.eye(len(g))])

    def cost(x):
        covariance = np.tensordot(np.exp(x[1:]), parts, 1)
        return -stats.multivariate_normal.logpdf(frame.y - x[0], cov=covariance)

    start = np.zeros(1 + len(parts))
    found = optimize.minimize(cost, start, bounds=[(-4, 4)] * len(start), tol=1e-12)
    return -found.fun, np.exp(found.x[1:])


@pytest.mark.parametrize("slopes", [["b"], ["x"], ["b", "x"]])
def test_slopes_of_single_rows_beside_another_factor(unequal, slopes):
    formula = f"y ~ 1 + (1 | g) + (0 + {' + '.join(slopes)} || row)"
    model = fit(formula, unequal, criterion="ml")
    value, variances = dense_maximum(unequal, slopes)
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-5)
    assert_allclose(model.params_[1:], variances, rtol=2e-3)
    assert np.isfinite(model.standard_errors_).all()


def test_an_intercept_of_single_rows_adds_nothing_to_their_slope(unequal):
    with pytest.warns(CollinearityWarning, match=r"intercept \| row.*residual"):
        model = fit("y ~ 1 + (1 | g) + (b || row)", unequal, criterion="ml")
    assert model.log_likelihood_ == pytest.approx(dense_maximum(unequal, "b")[0])
    assert n_counted(model) == 4


def test_slopes_of_single_rows_without_a_formula(unequal):
    model = AGHQMixedRegressor(
        family="gaussian", row_effects=True, random_slopes=["b"], random_intercept=False
    ).fit(unequal[["b"]], unequal.y)
    halves = [half.to_numpy() for _, half in unequal.groupby("b").y]
    assert_allclose(np.cumsum(model.params_[:1:-1]), [*map(np.var, halves)], rtol=1e-3)


def test_a_slope_of_one_size_is_the_residual(unequal):
    with pytest.warns(GroupsWarning, match="'row' is a single row"):
        model = fit("y ~ 1 + (1 | g) + (0 + sign | row)", unequal, criterion="ml")
    assert model.log_likelihood_ == pytest.approx(dense_maximum(unequal, [])[0])


@pytest.mark.parametrize("k", [2, 4])
def test_an_unstructured_covariance_counts_its_own_entries(k):
    rng = np.random.default_rng(k)
    wide = rng.normal(size=(40, k)) + rng.normal(size=(40, 1))
    subject, visit = np.divmod(np.arange(40 * k), k)
    frame = pd.DataFrame({"y": wide.ravel(), "id": subject, "visit": visit.astype(str)})
    with pytest.warns(CollinearityWarning, match="do not determine"):
        model = fit("y ~ visit + (0 + visit | id)", frame, criterion="ml")
    law = stats.multivariate_normal(wide.mean(axis=0), np.cov(wide.T, bias=True))
    deviance, count = -2 * law.logpdf(wide).sum(), k + k * (k + 1) / 2
    assert model.aic_ == pytest.approx(deviance + 2 * count)
    assert model.bic_ == pytest.approx(deviance + np.log(40 * k) * count)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("redundant", "plain"),
    [("(1 | g) + (1 | twin)", "(1 | g)"), ("(arm | g)", "(0 + arm + other || g)")],
)
def test_one_model_written_twice_has_one_aic(family, redundant, plain):
    rng, g = np.random.default_rng(0), np.arange(240) // 6
    frame = pd.DataFrame({"g": g, "twin": -g, "arm": g % 2, "other": 1 - g % 2})
    frame["y"] = rng.poisson(np.exp(1 + 0.6 * rng.normal(size=40)[g]))
    with pytest.warns(CollinearityWarning, match="do not determine"):
        model = fit(f"y ~ arm + {redundant}", frame, family=family)
    expected = fit(f"y ~ arm + {plain}", frame, family=family)
    assert model.aic_ == pytest.approx(expected.aic_, abs=0.02)
