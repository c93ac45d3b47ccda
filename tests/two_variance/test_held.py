"""A residual variance that is known, as in a meta-analysis."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from skmix import TwoVarianceLMM, likelihood_ratio_test
from tests.intervals.oracles import DEPTH
from tests.two_variance.dense import KINDS, Dense, instance

pytestmark = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.MultipleMaximaWarning"
)


def studies(**options):
    rng = np.random.default_rng(2)
    v, x = rng.uniform(0.02, 0.3, 15), rng.normal(size=(15, 1))
    y = rng.normal(0.3 * x[:, 0], np.sqrt(v + 1))
    model = TwoVarianceLMM(**{"row_effects": True, "residual_variance": 1.0} | options)
    dense = Dense(np.c_[np.ones(15), x], y, np.eye(15), np.eye(15), np.diag(v))
    return model.fit(x, y, residual_covariance=v), x, v, dense


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(
    st.integers(0, 10_000),
    st.sampled_from(["reml", "ml"]),
    st.sampled_from([None, ((1, 0.5), (0.5, 0.01))]),
    st.sampled_from([0.05, 1, 20]),
)
def test_no_random_variance_beats_the_fit(kind, seed, criterion, prior, held):
    model, arguments, dense = instance(kind, seed, criterion, prior)
    model.set_params(residual_variance=held).fit(**arguments)
    residual, random, top = model.local_maxima_[0]
    assert (residual, model.converged_) == (held, True)
    assert dense.value(held, random) == pytest.approx(top, abs=1e-5)
    assert max(dense.value(held, s) for s in np.geomspace(1e-4, 1e4, 50)) < top + 1e-5


@pytest.mark.parametrize("weight", [1, 0.5, 3])
def test_equal_variances_have_a_closed_form(weight):
    y = np.random.default_rng(0).normal(size=20)
    model = TwoVarianceLMM(row_effects=True, residual_variance=1, fit_intercept=False)
    model.fit(
        np.ones((20, 1)), y, sample_weight=weight, residual_covariance=np.full(20, 0.1)
    )
    total = y.var() * 20 * weight / (20 * weight - 1)
    assert_allclose(model.params_, [y.mean(), total - 0.1, 1])


def test_errors_and_intervals_of_a_meta_regression():
    model, _, _, dense = studies()
    s, top = model.random_variance_, model.log_likelihood_
    bend = np.diff([dense.value(1, s + h) for h in (-1e-4, 0, 1e-4)], 2)[0] / 1e-8
    assert_allclose(model.standard_errors_[2:], [(-bend) ** -0.5, 0], rtol=1e-4)
    assert model.aic_ == pytest.approx(6 - 2 * top)
    ci = pickle.loads(pickle.dumps(model)).conf_int()
    assert_allclose([top - dense.value(1, end) for end in ci[2]], DEPTH, atol=1e-4)
    for end in ci[1]:
        y = dense.y - end * dense.X[:, 1]
        rest = replace(dense, X=dense.X[:, :1], y=y, restricted=False)
        best = minimize_scalar(lambda t, m=rest: -m.value(1, t), bounds=(0, 9)).fun
        ml = studies(criterion="ml")[0].log_likelihood_
        assert ml + best == pytest.approx(DEPTH, abs=1e-4)
    for method in ("rvm", "wald", "bootstrap"):
        options = {"method": method, "n_resamples": 40, "random_state": 0}
        ci = model.conf_int(**options)
        assert ci["var(residual)"] == (1, 1)
        assert ci.lower[2] < s < ci.upper[2]
        share = model.conf_int(function=lambda p: p[2] / (p[2] + p[3]), **options)
        assert share.lower[0] < s / (s + 1) < share.upper[0]


def test_the_other_methods_use_the_known_variances():
    model, x, v, dense = studies()
    s, mean = model.random_variance_, model.predict(x, effects="zero")
    rows = {"X": x, "residual_covariance": v}
    density = norm(mean, np.sqrt(v + s)).logpdf(dense.y).sum()
    assert model.log_likelihood(y=dense.y, **rows) == pytest.approx(density)
    effects = model.estimate_random_effects(y=dense.y, **rows)
    assert_allclose(effects.mean[:, 0], (dense.y - mean) * s / (s + v))
    assert_allclose(effects.mean, model.random_effects_)
    wide = np.diff(model.predict_interval(kind="observation", **rows)) ** 2
    narrow = np.diff(model.predict_interval(x)) ** 2
    assert_allclose((wide - narrow)[:, 0], 8 * DEPTH * v)
    draws = [model.simulate(random_state=seed, **rows) for seed in range(50)]
    assert np.var((draws - mean) / np.sqrt(v + s)) == pytest.approx(1, abs=0.15)
    assert "held at 1" in str(model.summary())
    with pytest.raises(ValueError, match="no surface"):
        model.likelihood_surface()


@pytest.mark.parametrize("other", [None, 2.0])
def test_fits_that_hold_different_values_are_not_compared(other):
    smaller = studies(criterion="ml", fit_intercept=False)[0]
    assert likelihood_ratio_test(smaller, studies(criterion="ml")[0]).df == 1
    larger = studies(criterion="ml", residual_variance=other)[0]
    with pytest.raises(ValueError, match="does not hold"):
        likelihood_ratio_test(smaller, larger)


@pytest.mark.parametrize("value", [0, -1, np.inf, "1"])
def test_a_bad_value_is_refused(value):
    with pytest.raises(ValueError, match="residual_variance"):
        studies(residual_variance=value)
