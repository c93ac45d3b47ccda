import numpy as np
import pandas as pd
import pytest

from skmix import (
    MixedEffectsClassifier,
    MixedEffectsRegressor,
    likelihood_ratio_test,
)
from skmix.datasets import load_sleepstudy, load_toenail
from skmix.exceptions import CollinearityWarning
from tests.support import binary_data, logistic

SLEEP = load_sleepstudy(as_frame=True).frame


def fit(formula, frame=SLEEP):
    return MixedEffectsRegressor(formula).fit(frame)


def row(summary, start):
    return next(s for s in str(summary).splitlines() if s.startswith(start)).split()


def test_summary_holds_the_odds_ratios_and_the_icc(toenail_model):
    lines = [line.split() for line in str(toenail_model.summary()).splitlines()]
    month, error, variance = -0.390830712, 0.044353191, 16.00307807
    ratios = np.exp(month + error * np.array([0, -1.96, 1.96]))
    assert ["month", *(f"{ratio:.4f}" for ratio in ratios)] in lines
    icc = variance / (variance + np.pi**2 / 3)
    assert ["ICC", "(latent", "scale)", f"{icc:.3f}"] in lines
    assert ["Groups", "294"] in lines


def test_an_array_fit_can_borrow_names():
    X, y = binary_data()
    named, plain = (logistic(random_slopes=[1]).fit(data, y) for data in (X, X.values))
    assert "cov(intercept,x1)" in str(plain.summary())
    assert str(plain.summary(feature_names=X.columns)) == str(named.summary())


def test_names_are_plain_text_in_html():
    X, y = binary_data()
    X = X.rename(columns={"a": "<b>x</b>", "b": "$p_1$"})
    html = logistic().fit(X, y).summary()._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "<b>" not in html
    assert "$" not in html


def test_warnings_stand_out_in_html():
    X, y = binary_data()
    with pytest.warns(CollinearityWarning):
        html = logistic().fit(X.assign(c=X.a), y).summary()._repr_html_()
    assert html.index('role="alert"') < html.index("Dropped") < html.index("<table")


def test_the_event_is_named_by_the_formula():
    X, y = load_toenail(return_X_y=True, as_frame=True)
    model = MixedEffectsClassifier("ill ~ month + (1 | patient)").fit(X.assign(ill=y))
    assert "ill = 1" in str(model.summary())


def test_sds_and_correlations_as_lme4_prints_them():
    summary = fit("reaction ~ days + (days | subject)").summary()
    assert row(summary, "Random effects")[-2:] == ["SD", "corr"]
    assert row(summary, "var(intercept")[-2:] == ["24.74", "-"]
    assert row(summary, "cov(")[-2:] == ["-", "0.06555"]
    assert row(summary, "var(residual")[-1] == "25.59"


@pytest.mark.parametrize("bars", ["(1 | subject)", "(0 + days | subject)"])
def test_every_engine_has_one_layout(bars):
    def layout(model):
        head, *parts = str(model.summary()).split("\n\n")
        labels = [line.split("  ")[0] for line in head.splitlines()]
        return labels, [part.splitlines()[0].split() for part in parts]

    model = fit(f"reaction ~ days + {bars}")
    assert layout(model) == layout(fit("reaction ~ days + (days | subject)"))
    assert row(model.summary(), "ICC")[1] == f"{model.r_squared().icc:.3f}"


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger", "normal"])
def test_it_has_the_tests_of_coef_table(df):
    model = fit("reaction ~ days + (days | subject)", SLEEP[::7])
    expected = model.coef_table(df=df).loc["days"]
    found = np.array(row(model.summary(df=df), "days")[1:], dtype=float)
    assert found == pytest.approx(expected[np.isfinite(expected)].to_numpy(), rel=5e-3)
    assert ("Kenward" in str(model.summary(df=df))) == (df == "kenward-roger")
    with pytest.raises(ValueError, match="df must be"):
        model.summary(df="exact")


@pytest.mark.parametrize(
    ("response", "bars", "place"),
    [
        ("noise", "(1 | g)", "the variance of 'intercept' in 'g' is 0"),
        ("u", "(x || g)", "the variance of 'x' in 'g' is 0"),
        (
            "u * (1 - x)",
            "(x | g)",
            "the correlation of 'intercept' and 'x' in 'g' is -1",
        ),
        (
            "u + v * x + (u + v) * z",
            "(x + z | g)",
            "the effects 'intercept', 'x', 'z' in 'g' are linearly dependent",
        ),
    ],
)
def test_it_says_where_a_fit_is_singular(response, bars, place):
    rng, g = np.random.default_rng(0), np.arange(120) // 8
    # Every group has the same noise, so that adds nothing to the effects.
    x, z, noise = np.tile(rng.normal(size=(3, 8)), 15)
    u, v = 2 * rng.normal(size=(2, 15))[:, g]
    frame = pd.DataFrame({"g": g, "x": x, "z": z, "u": u, "v": v, "noise": noise})
    model = fit(f"y ~ x + z + {bars}", frame.assign(y=frame.eval(response) + noise))
    assert f"The fit is singular: {place}. " in " ".join(str(model.summary()).split())


def test_no_p_value_is_0():
    frame = SLEEP.assign(y=SLEEP.reaction + 1e6 * SLEEP.days)
    model, null = fit("y ~ days + (1 | subject)", frame), fit("y ~ 1", frame)
    for df in ("auto", "normal"):
        assert row(model.summary(df=df), "days")[-3] == "<1e-300"
        for table in (model.coef_table(df=df), model.anova(df=df)):
            assert table.pvalue["days"] == 1e-300
    assert likelihood_ratio_test(null, model, refit=True).pvalue == 1e-300
