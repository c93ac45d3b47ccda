"""The warning for counts and proportions that vary too much."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skmix import (
    AGHQMixedRegressor,
    MixedEffectsRegressor,
    SemiparametricMixtureRegressor,
)
from skmix.datasets import load_epilepsy
from skmix.exceptions import FamilyWarning


def simulate(noise, level=1.5):
    rng, row = np.random.default_rng(0), np.arange(300)
    frame = pd.DataFrame({"g": row // 12, "h": row % 12, "row": row, "n": 25})
    frame["x"] = rng.normal(size=300)
    eta = rng.normal(level + frame.x / 3 + rng.normal(size=25)[frame.g] / 2, noise)
    return frame.assign(k=rng.poisson(np.exp(eta)), p=rng.binomial(25, expit(eta)) / 25)


def ratio(model):
    lines = str(model.summary()).splitlines()
    return next(
        (float(s.split()[-1]) for s in lines if s.startswith("Pearson c")), None
    )


@pytest.mark.parametrize("bars", ["", "+ (1 | g)", "+ (1 | g) + (1 | h)"])
@pytest.mark.parametrize(
    ("family", "start", "cure"),
    [
        ("poisson", "k ~ x", "negative_binomial"),
        ("binomial", "p ~ x + trials(n)", "row"),
    ],
)
def test_a_plain_case_warns_with_the_cure(family, start, cure, bars):
    frame = simulate(0.9)
    model = MixedEffectsRegressor(f"{start} {bars}", family=family)
    with pytest.warns(FamilyWarning, match=f"overdispersed.*{cure}"):
        model.fit(frame)
    mean = model.predict(frame, effects="mode")
    variance = mean if family == "poisson" else mean * (1 - mean) / 25
    pearson = np.sum((frame[start[0]] - mean) ** 2 / variance)
    assert ratio(model) == pytest.approx(
        pearson / (300 - len(model.params_)), abs=0.005
    )


def test_the_cures_work():
    frame = simulate(0.9)
    for bars, family in [("(1 | g)", "negative_binomial"), ("(1 | g/row)", "poisson")]:
        model = MixedEffectsRegressor(f"k ~ x + {bars}", family=family).fit(frame)
        assert ratio(model) is None


@pytest.mark.parametrize(
    "model",
    [
        AGHQMixedRegressor(group_column="g", store_data=False),
        SemiparametricMixtureRegressor(family="poisson", group_column="g", n_init=1),
    ],
)
@pytest.mark.filterwarnings("ignore::skmix.exceptions.MultipleMaximaWarning")
def test_estimators_without_a_formula(model):
    right, wrong = simulate(0), simulate(0.9)
    assert "overdispersed" not in str(model.fit(right[["g", "x"]], right.k).summary())
    with pytest.warns(FamilyWarning, match="overdispersed"):
        model.fit(wrong[["g", "x"]], wrong.k)
    assert "overdispersed" in str(model.summary())


def test_a_mild_case_is_only_shown():
    formula = "seizures ~ lbase * progabide + lage + v4 + (1 | subject)"
    model = MixedEffectsRegressor(formula, family="poisson")
    assert 1.5 < ratio(model.fit(load_epilepsy(as_frame=True).frame)) < 2


def test_one_event_against_long_odds_is_no_plain_case():
    frame = simulate(0).assign(t=1.0)
    frame.loc[0, ["k", "t"]] = 1, 1e-5
    model = MixedEffectsRegressor("k ~ x + offset(log(t)) + (1 | g)", family="poisson")
    assert ratio(model.fit(frame)) > 10


def test_rates_weighted_by_their_exposure_are_not_judged():
    frame = simulate(0).assign(k=lambda d: d.k / 0.13)
    model = MixedEffectsRegressor("k ~ x + (1 | g)", family="poisson")
    assert ratio(model.fit(frame, sample_weight=np.full(300, 0.13))) is None
