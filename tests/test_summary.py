import numpy as np
import pytest

from skmix import MixedEffectsClassifier
from skmix.datasets import load_toenail
from skmix.exceptions import CollinearityWarning
from tests.support import binary_data, logistic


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
