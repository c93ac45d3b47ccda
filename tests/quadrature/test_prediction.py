import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, log_expit, logit, logsumexp

from skmix.families._logistic_normal import averaged_log_odds
from tests.quadrature.oracles import on_grid
from tests.support import binary_data, logistic

EFFECTS = ["posterior", "mode", "marginal", "zero"]


def log_odds_on_a_grid(eta, sd):
    z = np.linspace(-60, 60, 40_001)
    success, failure = (
        logsumexp(log_expit(s * (eta + sd * z)) - z**2 / 2) for s in (1, -1)
    )
    return success - failure


@given(eta=st.floats(-60, 60), sd=st.floats(0, 200))
@example(eta=-900, sd=3)
@example(eta=-32, sd=8)
@example(eta=50, sd=10)
@example(eta=0.5, sd=1)
@example(eta=3, sd=1e-9)
def test_logistic_normal_integral(eta, sd):
    value = averaged_log_odds(np.array([eta], float), np.array([sd], float))[0]
    assert value == pytest.approx(log_odds_on_a_grid(eta, sd), abs=1e-8)


@pytest.mark.parametrize("n_points", [1, 4, "auto"])
@pytest.mark.parametrize("slopes", [[], ["a"]])
def test_conditional_moments_are_exact_whatever_the_nodes(slopes, n_points):
    X, y = binary_data(sd=(2, 1))
    X = X.assign(a=X.a + 1)
    model = logistic(random_slopes=slopes, n_quadrature_points=n_points).fit(X, y)
    eta = model.decision_function(X, effects="zero")
    Z = X.assign(one=1)[["one", *slopes]].to_numpy()
    for group in range(6):
        rows = (X.g == group).to_numpy()
        _, mean, covariance = on_grid(eta[rows], Z[rows], y[rows], model.covariance_)
        assert_allclose(model.random_effects_[group], mean, atol=2e-3)
        assert_allclose(
            model.random_effects_sd_[group], np.diag(covariance) ** 0.5, rtol=2e-3
        )

        z, row, first = Z[rows][0], X[rows][:1], eta[rows][0]
        expected = {
            "posterior": log_odds_on_a_grid(
                first + z @ mean, np.sqrt(z @ covariance @ z)
            ),
            "mode": first + z @ model.random_modes_[group],
            "marginal": log_odds_on_a_grid(first, np.sqrt(z @ model.covariance_ @ z)),
            "zero": (row.to_numpy() @ model.coef_[0] + model.intercept_)[0],
        }
        for effects, value in expected.items():
            tolerance = 3e-3 if effects == "posterior" else 1e-8
            assert_allclose(
                model.decision_function(row, effects=effects), value, atol=tolerance
            )


@pytest.mark.parametrize("effects", EFFECTS)
def test_each_row_is_predicted_as_if_alone(effects):
    X, y = binary_data()
    model = logistic(random_slopes=["a"]).fit(X, y)
    batch = X.sample(20, random_state=0)
    batch.iloc[::3, 0] += 1000
    together = model.predict_proba(batch, effects=effects)
    alone = [
        model.predict_proba(batch[i : i + 1], effects=effects)[0] for i in range(20)
    ]
    assert_allclose(together, alone, rtol=1e-12)
    assert_allclose(
        logit(together[:, 1]), model.decision_function(batch, effects=effects)
    )
    assert_array_equal(model.predict(batch, effects=effects), together.argmax(axis=1))
    fallback = {"posterior": "marginal", "mode": "zero"}.get(effects, effects)
    assert_allclose(together[::3], model.predict_proba(batch[::3], effects=fallback))


def test_offset_enters_predictions():
    X, y = binary_data()
    model = logistic(offset_column="b").fit(X, y)
    eta = model.intercept_ + model.coef_[0, 1] * X.a + X.b
    assert_allclose(model.predict_proba(X, effects="zero")[:, 1], expit(eta))
    assert model.coef_[0, 2] == 0


def test_log_likelihood_of_new_data_is_the_marginal_one():
    model = logistic(random_slopes=["a"], n_quadrature_points=25).fit(*binary_data())
    X, y = binary_data(1, n_groups=5)
    eta = model.decision_function(X, effects="zero")
    Z = np.column_stack([np.ones(len(X)), X.a])
    members = [(X.g == group).to_numpy() for group in range(5)]
    exact = sum(on_grid(eta[m], Z[m], y[m], model.covariance_)[0] for m in members)
    assert model.log_likelihood(X, y) == pytest.approx(exact, abs=1e-6)
    assert model.log_likelihood(X, np.ones_like(y)) < 0
    with pytest.raises(ValueError, match="not one of the classes"):
        model.log_likelihood(X, y + 1)
