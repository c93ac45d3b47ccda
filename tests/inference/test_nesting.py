"""Likelihood-ratio tests between covariance structures in different codings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmix import MixedEffectsRegressor, likelihood_ratio_test
from skmix.datasets import load_oats

rng = np.random.default_rng(0)
g, f = np.arange(360) // 12, np.arange(360) % 3
FRAME = pd.DataFrame(
    {"g": g, "f": np.array([*"pqr"])[f], "h": rng.integers(9, size=360)}
)
FRAME["arm"] = np.where(g % 2, "u", "v")
FRAME["half"] = np.where(np.arange(360) % 2, "u", "v")
FRAME["year"] = 2000 + rng.normal(size=360)
ETA = rng.normal(size=30)[g] + rng.normal(size=(30, 3))[g, f] * (1 + f / 4)
FRAME["y"] = rng.normal(ETA + rng.normal(size=9)[FRAME.h])


def fit(bars, **options):
    return MixedEffectsRegressor(f"y ~ f + {bars}", **options).fit(FRAME)


def test_compound_symmetry_as_lme4():
    oats = load_oats(as_frame=True).frame
    models = (
        MixedEffectsRegressor(f"grain ~ nitrogen + {bars}").fit(oats)
        for bars in ("(1 | block/variety)", "(0 + variety | block)")
    )
    expected = 3.840, 4, 0.4281
    assert likelihood_ratio_test(*models) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("smaller", "larger", "degrees"),
    [
        ("(1 | g/f)", "(f | g)", [4]),
        ("(1 | g:f)", "(0 + f || g)", [2]),
        ("(1 | g:f)", "(0 + f | g)", [5]),
        ("(1 | g) + (0 + f || g)", "(0 + f | g)", [2]),
        ("(1 | g)", "(0 + arm || g)", [1]),
        ("(1 | g)", "(0 + half | g)", [1, 2]),
        ("(1 | g/f) + (1 | h)", "(1 | h) + (0 + f | g)", [4]),
        ("(1 | g/f)", "(1 | h) + (0 + f | g)", [4, 5]),
        ("(0 + I(year - 2000) | g)", "(year | g)", [1, 2]),
    ],
)
def test_a_special_case_is_tested(smaller, larger, degrees):
    models = fit(smaller), fit(larger)
    statistic = 2 * (models[1].log_likelihood_ - models[0].log_likelihood_)
    pvalue = np.mean(stats.chi2.sf(statistic, degrees))
    expected = statistic, max(degrees), pvalue
    assert likelihood_ratio_test(*models) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        ("(1 | g/f)", "(0 + f || g)", "are not nested"),
        ("(0 + f | g)", "(1 | g/f)", "are not nested"),
        ("(1 | g/half)", "(0 + f | g)", "are not nested"),
        ("(1 | g)", "(0 + f | g)", "adds 2 variances"),
    ],
)
def test_other_pairs_are_refused(smaller, larger, message):
    with pytest.raises(ValueError, match=message):
        likelihood_ratio_test(fit(smaller), fit(larger))


def test_without_the_rows_nesting_is_not_denied():
    models = fit("(1 | g/f)", store_data=False), fit("(0 + f | g)")
    with pytest.raises(ValueError, match=r"^Term by term.*store_data=True"):
        likelihood_ratio_test(*models)
