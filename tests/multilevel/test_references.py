"""Fits by lme4 and glmmTMB, and by direct integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix import MixedEffectsRegressor
from skmix.datasets import load_oats, load_penicillin
from tests.support import reference_data, reference_fit

LINEAR = [
    "penicillin",
    "penicillin_ml",
    "oats",
    "sleepstudy",
    "sleepstudy_diagonal",
    "machines",
    "egsingle",
    "ham",
    "insteval",
]


def assert_matches(model, expected, tol):
    p = len(expected["coef"])
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-3)
    assert_allclose(
        model.params_[:p] / expected["se"],
        np.divide(expected["coef"], expected["se"]),
        atol=tol,
    )
    assert_allclose(model.standard_errors_[:p], expected["se"], rtol=tol)
    assert list(model.covariances_) == list(expected["covariances"])
    for name, covariance in expected["covariances"].items():
        assert_allclose(
            model.covariances_[name], covariance, atol=tol * np.max(covariance)
        )


@pytest.mark.parametrize("name", LINEAR)
def test_linear_models(name):
    model, frame, expected = reference_fit(name)
    assert_matches(model, expected, 1e-4)
    assert model.dispersion_ == pytest.approx(expected["residual"], rel=1e-5)
    assert model.singular_ == expected["singular"]
    head = expected["fitted_head"]
    assert_allclose(model.predict(frame[: len(head)]), head, rtol=1e-6)


def test_the_profile_intervals_of_penicillin():
    model, _, expected = reference_fit("penicillin_ml")
    intervals = model.conf_int()
    for name, ends in expected["profile_95"].items():
        assert_allclose(intervals[name], ends, rtol=2e-4)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "laplace") for name in ("immunization", "melanoma", "soup")]
    + [(name, "exact") for name in ("immunization", "melanoma")],
)
def test_other_families(name, method):
    entry = reference_data("formulas.json")[name]
    model = MixedEffectsRegressor(
        entry["formula"],
        family=entry["family"],
        n_quadrature_points=1 if method == "laplace" else "auto",
    ).fit(frame := reference_data(f"{name}.csv"))
    assert_matches(model, entry[method], 1e-4 if method == "laplace" else 2e-3)
    assert model.method_ == method.replace("exact", "quadrature")
    assert model.log_likelihood(frame) == pytest.approx(model.log_likelihood_, abs=1e-6)


def test_balanced_designs_have_the_analysis_of_variance():
    frame = load_penicillin(as_frame=True).frame
    model = MixedEffectsRegressor("diameter ~ (1 | plate) + (1 | sample)").fit(frame)
    table = frame.pivot(index="plate", columns="sample", values="diameter").to_numpy()
    rows, columns = table.mean(1, keepdims=True), table.mean(0)
    residual = np.sum((table - rows - columns + table.mean()) ** 2) / (23 * 5)
    expected = rows.var(ddof=1) - residual / 6, columns.var(ddof=1) - residual / 24
    assert_allclose(model.params_, [table.mean(), *expected, residual], rtol=1e-5)

    formula = "grain ~ variety * C(nitrogen) + (1 | block/variety)"
    model = MixedEffectsRegressor(formula).fit(load_oats(as_frame=True).frame)
    # Yates's mean squares for blocks, plots and parts of plots.
    squares = 3175.06, 601.33, 177.08
    expected = (squares[0] - squares[1]) / 12, (squares[1] - squares[2]) / 4, squares[2]
    assert_allclose(model.params_[-3:], expected, rtol=1e-4)
