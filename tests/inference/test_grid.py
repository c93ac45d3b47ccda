"""Means and tests over computed and nested factors. The figures are emmeans'."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skmix import MixedEffectsRegressor, plotting
from skmix.datasets import load_oats
from skmix.exceptions import CollinearityWarning

OATS = load_oats(as_frame=True).frame.drop(index=[0, 5, 10, 19, 32])
OATS = OATS.assign(
    kind=np.where(OATS.variety == "Victory", "old", "new"),
    plot=np.where(OATS.variety == "Marvellous", "2", "1"),
    fed=OATS.nitrogen > 0.1,
    treated=1 * (OATS.nitrogen > 0.1),
)


def fit(fixed, frame=OATS):
    return MixedEffectsRegressor(f"grain ~ {fixed} + (1 | block/variety)").fit(frame)


@pytest.fixture(scope="module")
def nested():
    with pytest.warns(CollinearityWarning):
        return pickle.loads(pickle.dumps(fit("kind/variety * fed")))


@pytest.mark.parametrize(
    ("of", "by", "means", "errors"),
    [
        ("kind", None, [99.46784, 88.85197], [7.87211, 8.732799]),
        ("fed", None, [77.24881, 111.071], [8.438328, 7.630584]),
        ("variety", None, [96.22937, 102.70631, 88.85197], [8.6199, 8.74272, 8.7328]),
        ("variety", "kind", [96.22937, 102.70631, 88.85197], [8.6199, 8.74272, 8.7328]),
        (
            "kind",
            "fed",
            [83.12702, 71.37061, 115.80866, 106.33333],
            [8.783466, 10.517309, 7.869568, 8.591806],
        ),
    ],
)
def test_means_of_nested_factors(nested, of, by, means, errors):
    table = nested.marginal_means(of, by=by)
    assert_allclose(table.estimate, means, rtol=1e-5)
    assert_allclose(table.se, errors, rtol=1e-4)


def test_tests_of_nested_factors(nested):
    table = nested.anova().loc[["kind", "fed", "kind:variety", "kind:fed"]]
    assert_allclose(table.statistic, [2.746, 48.79, 0.783, 0.055], atol=2e-3)
    assert_allclose(table.df_denominator, [13.62, 47.17, 13.18, 46.64], atol=0.01)
    for of in ("variety", ["variety", "kind"]):
        pvalues = nested.compare_means(of).pvalue
        assert_allclose(pvalues, [0.6588, 0.5838, 0.1871], atol=1e-4)
    within = nested.compare_means("variety", by="kind")
    assert list(within.contrast) == ["GoldenRain - Marvellous"]
    assert_allclose(within.pvalue, 0.392155, atol=1e-4)


def test_at_picks_among_the_levels_that_occur_together(nested):
    table = nested.marginal_means("kind", at={"variety": "Marvellous"})
    assert (list(table.kind), *table.estimate.round(2)) == (["new"], 102.71)
    with pytest.raises(ValueError, match="never occur together"):
        nested.marginal_means("fed", at={"variety": "Victory", "kind": "new"})


def test_a_plot_of_nested_means(nested):
    display = plotting.plot_means(nested, "variety", by="kind")
    labels = [label.get_text() for label in display.ax_.get_xticklabels()]
    assert labels == ["GoldenRain", "Marvellous", "Victory"]


@pytest.mark.parametrize("fixed", ["kind/plot", "kind + variety", "plot %in% kind"])
def test_nesting_is_read_from_the_formula_or_the_data(fixed):
    with pytest.warns(CollinearityWarning):
        table = fit(f"{fixed} + nitrogen").marginal_means("kind")
    assert_allclose(table.estimate, [108.02089, 98.26866], rtol=1e-5)


def test_an_empty_cell_of_crossed_factors_is_no_nest():
    with pytest.warns(CollinearityWarning):
        table = fit("kind * plot").marginal_means("kind")
    assert list(table.estimate.isna()) == [False, True]


@pytest.mark.parametrize(
    "factor",
    ["I(nitrogen > 0.1)", "C(nitrogen > 0.1)", "cut(nitrogen, c(-1, 0.1, 1))", "fed"],
)
def test_a_computed_factor_follows_its_number_unless_it_is_named(factor):
    model = fit(f"variety * {factor} + nitrogen")
    found = model.marginal_means("variety").estimate
    averaged = [102.03017, 108.74701, 94.86448]
    followed = [107.242747, 113.785971, 101.057225]
    assert_allclose(found, averaged if factor == "fed" else followed, rtol=1e-5)
    levels = model.marginal_means(factor)[factor]
    found = model.marginal_means("variety", at={factor: levels}).estimate
    assert_allclose(found, averaged, rtol=1e-5)
    found = model.marginal_means(factor.replace(" ", "")).estimate
    assert_allclose(found, [96.39912, 107.36198], rtol=1e-5)


def test_a_computed_factor_without_its_number_is_averaged():
    computed, column = (
        fit(f"variety * {factor}").marginal_means("variety")
        for factor in ("I(nitrogen > 0.1)", "fed")
    )
    assert_frame_equal(computed, column)


def test_a_broken_line_has_its_mean_on_the_line():
    model = fit("variety + nitrogen * I(nitrogen > 0.3)")
    table = model.marginal_means("variety")
    rows = table.assign(nitrogen=OATS.nitrogen.mean())
    assert_allclose(table.estimate, model.predict(rows, effects="zero"))


@pytest.mark.parametrize(
    "term", ["scale(nitrogen)", "log(nitrogen + 1)", "C(1 - treated)", "I(!fed)"]
)
def test_at_refuses_a_term_whose_values_are_not_its_columns(term):
    model = fit(f"variety + {term}")
    with pytest.raises(ValueError, match=r"at cannot set .* in its own units"):
        model.marginal_means("variety", at={term: 1})


def test_at_takes_a_factor_whose_levels_are_its_columns():
    model = fit("variety + C(nitrogen)")
    table = model.marginal_means("variety", at={"C(nitrogen)": 0.2})
    rows = table.assign(nitrogen=0.2)
    assert_allclose(table.estimate, model.predict(rows, effects="zero"))


@pytest.mark.parametrize("names", [[["kind"]], [{"kind"}], [np.array(["kind"])], 0])
def test_names_must_be_strings(nested, names):
    with pytest.raises(ValueError, match="of must name columns by strings"):
        nested.marginal_means(names)
    with pytest.raises(ValueError, match="by must name columns by strings"):
        nested.compare_means("fed", by=names)


def test_a_computed_factor_follows_its_column_when_that_is_set():
    model, rows = fit("I(nitrogen > 0.1) + nitrogen"), OATS[:3]
    table = model.marginal_means("nitrogen", at={"nitrogen": rows.nitrogen})
    assert_allclose(table.estimate, model.predict(rows, effects="zero"))
    alone = fit("C(nitrogen > 0.1)").marginal_means("nitrogen")
    assert_allclose(alone.estimate, fit("fed").marginal_means("fed").estimate)


def test_a_factor_of_a_random_term_leaves_a_fixed_number_at_its_mean():
    formula = "grain ~ variety + nitrogen + (0 + C(nitrogen) || block)"
    model = MixedEffectsRegressor(formula).fit(OATS)
    expected = model.intercept_ + model.coef_[-1] * OATS.nitrogen.mean()
    assert model.marginal_means("variety").estimate[0] == pytest.approx(expected)


@pytest.mark.parametrize("shift", [0, 1])
def test_a_number_with_two_values_has_a_mean_for_each(shift):
    model = fit("variety * treated", OATS.assign(treated=OATS.treated + shift))
    as_factor = fit("variety * fed")
    table = model.marginal_means("treated")
    assert list(table.treated) == [shift, shift + 1]
    assert_allclose(table.estimate, as_factor.marginal_means("fed").estimate)
    assert_allclose(
        model.compare_means("variety", by="treated").estimate,
        as_factor.compare_means("variety", by="fed").estimate,
    )
    held = model.marginal_means("variety", at={"treated": OATS.treated.mean() + shift})
    assert_frame_equal(model.marginal_means("variety"), held)


def test_within_and_between_are_covariates_of_their_own():
    middle = OATS.groupby("block").nitrogen.transform("mean")
    by_hand = fit(
        "variety * w + I(w^2) + b", OATS.assign(w=OATS.nitrogen - middle, b=middle)
    )
    w, b = "within(nitrogen, block)", "between(nitrogen, block)"
    model = fit(f"variety * {w} + I({w}^2) + {b}")
    for at in (None, [-0.1, 0.2]):
        assert_allclose(
            model.marginal_means("variety", at=at and {w: at}).estimate,
            by_hand.marginal_means("variety", at=at and {"w": at}).estimate,
        )
    with pytest.raises(
        ValueError, match=r"'within\(nitrogen, block\)'; got 'nitrogen'"
    ):
        model.marginal_means("nitrogen")
