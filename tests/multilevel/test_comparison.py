"""Likelihood-ratio tests between formulas."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from skmix import MixedEffectsRegressor, likelihood_ratio_test
from tests.multilevel.test_linear import crossed

FRAME = crossed().frame.assign(
    twin=lambda d: [f"t{99 - j}" for j in d.f0], other=np.arange(400) % 12
)
both = pytest.mark.parametrize("store_data", [True, False])


@cache
def fit(right, criterion="reml", store_data=True, order=1):
    model = MixedEffectsRegressor(
        f"y ~ {right}", criterion=criterion, store_data=store_data
    )
    return model.fit(FRAME[::order])


@both
@pytest.mark.parametrize(
    ("smaller", "larger", "degrees"),
    [
        ("x", "x + (1 | f1)", [0, 1]),
        ("x + (1 | f1)", "x + (1 | other) + (1 | f1)", [0, 1]),
        ("x + (1 | f1) + (1 | f0)", "x + (x | twin) + (1 | f1)", [1, 2]),
        ("x + (0 + x | f0)", "x + (x || f0)", [0, 1]),
        ("x + (x || f0) + (1 | f1)", "x + (1 | f1) + (x | f0)", [1]),
    ],
)
def test_factors_are_matched_by_their_groups(smaller, larger, degrees, store_data):
    models = fit(smaller, "reml", store_data), fit(larger, "reml", store_data, -1)
    test = likelihood_ratio_test(*models)
    statistic = max(2 * (models[1].log_likelihood_ - models[0].log_likelihood_), 0)
    tails = [stats.chi2.sf(statistic, k) if k else statistic < 1e-7 for k in degrees]
    assert test == pytest.approx((statistic, max(degrees), np.mean(tails)))


@both
@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        ("x", "x + (1 | f0) + (1 | f1)", "adds 2 variances"),
        ("x + (1 | f1)", "x + (1 | f0) + (1 | other)", "not nested"),
        ("x + (x | f0) + (1 | f1)", "x + (1 | f0) + (x | f1)", "not nested"),
        (
            "x + (x | f0) + (0 + z | f0)",
            "x + (z | f0) + (0 + x | f0) + (1 | f1)",
            "not nested",
        ),
        ("x + (1 | f0)", "x + (x | f0) + precision(w)", "precision"),
        ("(x | f0)", "x + (x | f0)", "refit=True"),
    ],
)
def test_what_cannot_be_tested(smaller, larger, message, store_data):
    with pytest.raises(ValueError, match=message):
        likelihood_ratio_test(
            fit(smaller, "reml", store_data), fit(larger, "reml", store_data)
        )


@pytest.mark.parametrize("bars", ["(1 | f0)", "(x | f0) + (1 | f1)"])
def test_reml_models_are_refitted(bars):
    found = likelihood_ratio_test(
        fit(f"x + {bars}"), fit(f"x * z + {bars}"), refit=True
    )
    expected = likelihood_ratio_test(
        fit(f"x + {bars}", "ml"), fit(f"x * z + {bars}", "ml")
    )
    assert found == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match="store_data"):
        likelihood_ratio_test(fit(bars, "reml", False), fit(f"x + {bars}"), refit=True)


@pytest.mark.parametrize(
    ("recoded", "plain"),
    [
        ("I(5 * x + 1) + (x | f0)", "x + (x | f0)"),
        ("x + (0 + I(x + 1) + I(x - 1) | f0)", "x + (x | f0)"),
    ],
)
def test_the_coding_of_the_larger_model_does_not_matter(recoded, plain):
    tests = (
        likelihood_ratio_test(fit("x + (1 | f0)"), fit(f)) for f in (recoded, plain)
    )
    assert next(tests) == pytest.approx(next(tests), abs=1e-5)
