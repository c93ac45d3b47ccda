"""Designs on which a shortcut would give a wrong fit with a gap of 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skmix import TwoVarianceLMM
from skmix._engines.two_variance import rotation
from skmix.exceptions import GroupsWarning, IntervalWarning

GROUPS = np.repeat(np.arange(12), 5)
INDICATORS = np.eye(12)[GROUPS]


def grouped(noise=1.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 1))
    return x, x[:, 0] + 3 * rng.normal(size=12)[GROUPS] + noise * rng.normal(size=60)


def penalty(n, order):
    differences = np.diff(np.eye(n), order, axis=0)
    return differences.T @ differences


def kinship(n, markers):
    rng = np.random.default_rng(1)
    M = rng.binomial(2, 0.4, (n, markers)) * 1.0
    M = (M - M.mean(axis=0)) / M.std(axis=0) / markers**0.5
    return M @ M.T, M @ rng.normal(size=markers) + rng.normal(size=n)


def related(y, **options):
    return TwoVarianceLMM(group_column=0, **options).fit(np.c_[: len(y)], y)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("by_gram", [False, True])
def test_a_long_column_that_x_spans_leaves_reml_alone(size, by_gram, monkeypatch):
    if by_gram:
        monkeypatch.setattr(rotation, "_SVD_WORK", 0)
    x, y = grouped()
    model = TwoVarianceLMM().fit(x, y, Z=np.c_[INDICATORS, np.full(60, size)])
    plain = TwoVarianceLMM().fit(x, y, GROUPS)
    assert model.converged_
    assert_allclose(model.local_maxima_, plain.local_maxima_, rtol=1e-5)


@pytest.mark.parametrize("noise", [1e-6, 1e-8, 1e-11])
def test_a_tiny_residual_gives_the_anova_estimates(noise):
    x, y = grouped(noise)
    table = (y - x[:, 0]).reshape(12, 5)
    model = TwoVarianceLMM(group_column=0).fit(GROUPS[:, None], table.ravel())
    expected = table.mean(axis=1).var(ddof=1), table.var(axis=1, ddof=1).mean()
    assert_allclose(model.params_[1:], expected, rtol=1e-3)
    sloped = TwoVarianceLMM().fit(x, y, GROUPS)
    assert sloped.converged_
    assert sloped.random_variance_ == pytest.approx(expected[0], rel=1e-3)


@pytest.mark.parametrize(
    ("n", "order", "unit"), [(300, 2, 1e-9), (400, 3, 1), (300, 4, 0.37), (200, 5, 1e7)]
)
def test_a_difference_penalty_is_a_model_of_the_differences(n, order, unit):
    rng = np.random.default_rng(0)
    y = np.sin(np.arange(n) / 12) + 0.1 * rng.normal(size=n)
    model = related(y, random_precision=unit * penalty(n, order))
    left, singular, _ = np.linalg.svd(np.diff(np.eye(n), order, axis=0))
    squares = (np.diff(y, order) @ left) ** 2
    variances = model.residual_variance_ * singular**2 + model.random_variance_ / unit
    scores = 1 - squares / variances
    assert model.converged_
    assert scores.sum() == pytest.approx(0, abs=1e-3)
    assert scores @ (model.random_variance_ / unit / variances) == pytest.approx(
        0, abs=1e-3
    )
    assert np.all((model.random_effects_sd_ > 0.005) & (model.random_effects_sd_ < 0.1))


def test_a_rank_that_rounding_hides_has_no_proof():
    rng = np.random.default_rng(0)
    D = np.diff(np.eye(300), 5, axis=0) * rng.uniform(1, 2, (295, 1))
    with pytest.warns(ConvergenceWarning, match="lost in rounding"):
        model = related(rng.normal(size=300), random_precision=D.T @ D)
    assert (model.optimality_gap_, model.converged_) == (np.inf, False)


@pytest.mark.parametrize(("n", "markers"), [(60, 20), (60, 300), (300, 100)])
@pytest.mark.parametrize("digits", [2, 3, 4, 6, "single", "significant"])
def test_a_rounded_kinship_fits_as_the_exact_one(n, markers, digits):
    K, y = kinship(n, markers)
    if digits == "significant":
        saved = np.char.mod("%.4g", K).astype(float)
    else:
        saved = K.astype(np.float32) if digits == "single" else K.round(digits)
    assert_allclose(
        related(y, random_covariance=saved).params_,
        related(y, random_covariance=K).params_,
        atol={2: 0.1, 3: 0.01}.get(digits, 0.001),  # ten steps of rounding
    )


@pytest.mark.parametrize("order", [1, 2])
def test_a_rounded_precision_fits_as_the_exact_one(order):
    y = np.sin(np.arange(80) / 6) + np.random.default_rng(0).normal(0, 0.3, 80)
    P = penalty(80, order) / np.e
    assert_allclose(
        related(y, random_precision=P.round(4)).params_,
        related(y, random_precision=P).params_,
        rtol=2e-3,
    )


def test_an_indefinite_matrix_is_refused_with_its_eigenvalue():
    K, y = kinship(60, 20)
    with pytest.raises(ValueError, match=r"eigenvalue of -0\.05"):
        related(y, random_covariance=(K - 0.05 * np.eye(60)).round(4))


@pytest.mark.filterwarnings("ignore", category=GroupsWarning)
def test_single_rows_bound_only_the_total_variance():
    x, y = grouped()
    model = TwoVarianceLMM(row_effects=True).fit(x, y)
    ci = model.conf_int()
    assert_allclose(ci, TwoVarianceLMM().fit(x, y, np.arange(60)).conf_int(), rtol=1e-5)
    assert_allclose(ci["var(random)"], ci["var(residual)"], rtol=1e-4)
    with pytest.warns(IntervalWarning, match="NaN end"):
        ci = model.conf_int(method="bootstrap", n_resamples=5, random_state=0)
    assert np.isnan(ci["var(random)"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1])
def test_a_z_that_adds_nothing_has_an_unbounded_variance(size):
    x, y = grouped()
    with pytest.warns(GroupsWarning, match="cannot tell"):
        model = TwoVarianceLMM().fit(x, y, Z=size * np.c_[x, x + 1])
    assert model.conf_int()["var(random)"] == (0, np.inf)
    assert model.conf_int(method="bootstrap", n_resamples=3)[2] == (0, np.inf)
    assert model.conf_int(function=lambda p: p[2] ** 0.5)[0][1] == np.inf


@pytest.mark.parametrize("y", [np.full(60, 3.0), 1.0 * GROUPS])
def test_a_reproduced_response_has_no_errors_and_no_proof(y):
    with pytest.warns(ConvergenceWarning, match="no standard errors"):
        model = TwoVarianceLMM().fit(grouped()[0], y, GROUPS)
    assert np.isnan(model.standard_errors_).all()
    assert model.optimality_gap_ == np.inf
    assert "NO" in str(model.summary())
    with pytest.warns(IntervalWarning):
        assert np.all(model.conf_int().status == "failed")
