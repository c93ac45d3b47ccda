"""ANOVA tables, marginal means and their comparisons."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit

from skmix import MixedEffectsClassifier, MixedEffectsRegressor
from skmix.datasets import load_oats
from skmix.exceptions import CollinearityWarning
from tests.support import reference_fit

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "g": rng.integers(14, size=200),
        "b": rng.choice(["p", "q"], 200, p=[0.7, 0.3]),
        "x": rng.uniform(1, 3, 200),
        "t": rng.uniform(1, 5, 200),
    }
)
FRAME["a"] = np.array(list("uuuuuuvvvvvwww"))[FRAME.g]
FRAME["y"] = (
    (FRAME.a == "v") + FRAME.x / 2 + rng.normal(size=14)[FRAME.g] + rng.normal(size=200)
)


def fit(formula, frame=FRAME, **options):
    return MixedEffectsRegressor(formula, **options).fit(frame)


@pytest.mark.parametrize("name", ["oats", "machines", "ham"])
def test_as_lmertest_and_emmeans(name):
    model, _, expected = reference_fit(name)
    kinds = {
        "anova3": {},
        "anova2": {"type": 2},
        "anova3_kenward_roger": {"df": "kenward-roger"},
    }
    for key in kinds.keys() & expected.keys():
        table, theirs = model.anova(**kinds[key]), pd.DataFrame(expected[key])
        assert list(table.index) == list(theirs.term)
        assert_allclose(table[["statistic", "df"]], theirs[["F", "df"]], rtol=1e-5)
        # The basis of a joint test is ours, and matters a little.
        assert_allclose(table.iloc[:, 2:], theirs[["df_denominator", "p"]], rtol=3e-3)
    if "means" in expected:
        of, shown = expected["means"]["of"], ["estimate", "se", "df"]
        table, theirs = model.marginal_means(of), pd.DataFrame(expected["means"])
        assert list(table[of]) == list(theirs.level)
        assert_allclose(table[shown], theirs[shown], rtol=1e-5)
        table, theirs = model.compare_means(of), pd.DataFrame(expected["tukey"])
        assert list(table.contrast) == list(theirs.contrast)
        assert_allclose(table[[*shown, "pvalue"]], theirs[[*shown, "p"]], rtol=2e-5)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_a_split_plot_has_its_classical_table(df):
    formula = "grain ~ variety * C(nitrogen) + (1 | block/variety)"
    table = fit(
        formula, load_oats(as_frame=True).frame, store_data=df != "satterthwaite"
    ).anova(df=df)
    assert_allclose(table.df_denominator, [10, 45, 45], rtol=2e-6)
    # From Yates's mean squares.
    assert_allclose(
        table.statistic, [893.18 / 601.33, 6673.5 / 177.08, 53.625 / 177.08], rtol=1e-4
    )


@pytest.mark.parametrize("kind", [2, 3])
def test_without_random_effects_they_are_tests_of_sums_of_squares(kind):
    def squares(right):
        return np.sum(fit(f"y ~ {right}").residuals(FRAME) ** 2)

    if kind == 2:
        gain = squares("b * x") - squares("a + b * x")
    else:
        coded = "C(b, Sum) * x + " + " + ".join(
            f"I(1.0 * (a == '{k}') - (a == 'w')):I(1.0 * (b == 'p') - 0.5)"
            for k in "uv"
        )
        gain = squares(coded) - squares("a * b + b * x")
    statistic = gain / 2 / (squares("a * b + b * x") / 192)
    expected = [statistic, 2, 192, stats.f.sf(statistic, 2, 192)]
    assert_allclose(fit("y ~ a * b + b * x").anova(kind).loc["a"], expected, rtol=1e-4)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_codings_and_orders_do_not_matter(df):
    first = fit("y ~ a * b + a * x + (1 | g)")
    other = FRAME[::-1].assign(a=lambda d: pd.Categorical(d.a, list("wuv")))
    second = fit("y ~ (1 | g) + x + C(b, Sum) + a + x:a + C(b, Sum):a", other)
    for kind in (2, 3):
        assert_allclose(
            second.anova(kind, df=df).iloc[[2, 1, 0, 4, 3]],
            first.anova(kind, df=df),
            rtol=1e-5,
        )
    means = [
        m.marginal_means("a", df=df).set_index("a").sort_index()
        for m in (first, second)
    ]
    assert_frame_equal(*means, rtol=1e-5)


def test_an_empty_cell():
    frame = FRAME[(FRAME.a != "v") | (FRAME.b != "p")]
    with pytest.warns(CollinearityWarning):
        model = fit("y ~ a * b + x + (1 | g)", frame)
    assert list(model.marginal_means("a").estimate.isna()) == [False, True, False]
    cells = model.marginal_means(["a", "b"])
    whole = fit("y ~ cell + x + (1 | g)", frame.assign(cell=frame.b + frame.a))
    assert_allclose(
        cells.dropna().iloc[:, 2:], whole.marginal_means("cell").iloc[:, 1:], rtol=1e-5
    )
    assert list(model.anova().df) == [1, 0, 1, 1]
    assert list(model.anova(2).df) == [2, 1, 1, 1]
    pairs = model.compare_means("a")
    assert list(pairs.pvalue.isna()) == [True, False, True]
    assert pairs.pvalue[1] == pytest.approx(model.anova().pvalue["a"])


def test_means_are_averages_of_predictions():
    model = fit("y ~ a * log(x) + b + offset(t / 10) + (x | g)")
    grid = pd.MultiIndex.from_product(
        [[1.5, 2.5], list("uvw"), list("pq")], names=["x", "a", "b"]
    )
    predicted = model.predict(grid.to_frame().assign(t=FRAME.t.mean()), effects="zero")
    table = model.marginal_means("a", by="x", at={"x": [1.5, 2.5]})
    assert list(table)[:3] == ["a", "x", "estimate"]
    assert_allclose(table.estimate, predicted.reshape(6, 2).mean(axis=1))
    at_mean = pd.DataFrame({"a": list("uvw"), "b": "q", "x": FRAME.x.mean(), "t": 0})
    found = model.marginal_means("a", at={"b": "q", "t": 0})
    assert_allclose(found.estimate, model.predict(at_mean, effects="zero"))
    for options, message in [
        ({"of": "g"}, "must name columns"),
        ({"of": "a", "at": {"b": "r"}}, "did not see"),
        ({"of": "x"}, "with at"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.compare_means(**options)


def test_means_of_a_binary_response():
    model = MixedEffectsClassifier("I(y > 1) ~ a + x + (1 | g)").fit(FRAME)
    link, mean = (
        model.marginal_means("a", scale=scale) for scale in ("link", "response")
    )
    ends = ["estimate", "lower", "upper"]
    assert_allclose(mean[ends], expit(link[ends]))
    assert_allclose(mean.se, link.se * mean.estimate * (1 - mean.estimate))
    rows = pd.DataFrame({"a": list("uvw"), "x": FRAME.x.mean()})
    expected = model.predict_proba(rows, effects="marginal")[:, 1]
    assert_allclose(model.marginal_means("a", effects="marginal").estimate, expected)
    test = model.anova().loc["a"]
    assert test.df_denominator == np.inf
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * test.statistic, 2))
    assert_allclose(model.compare_means("a").estimate[0], -model.coef_[0, 0])


def test_adjustments():
    groups = [
        rng.normal(shift, 1, n) for shift, n in [(0, 5), (0.5, 9), (2, 7), (0, 4)]
    ]
    frame = pd.DataFrame(
        {"y": np.concatenate(groups), "k": np.repeat(range(4), [*map(len, groups)])}
    )
    model, pairs = fit("y ~ C(k)", frame), np.triu_indices(4, 1)
    expected, table = stats.tukey_hsd(*groups), model.compare_means("k", alpha=0.1)
    assert_allclose(table.pvalue, expected.pvalue[pairs], rtol=1e-4)
    assert_allclose(
        table.lower, expected.confidence_interval(0.9).low[pairs], rtol=1e-4
    )
    plain, holm, bonferroni = (
        model.compare_means("k", adjust=a).pvalue for a in (None, "holm", "bonferroni")
    )
    assert_allclose(bonferroni, np.minimum(6 * plain, 1))
    assert_allclose(
        np.sort(holm)[:2], np.maximum.accumulate(np.sort(plain)[:2] * [6, 5])
    )


def test_tukeys_intervals_agree_with_its_tests_at_many_degrees_of_freedom():
    table = fit("y ~ a * b + (1 | g)").compare_means(["a", "b"]).iloc[[0, 2, 14]]
    critical = (table.upper - table.estimate) / table.se
    assert_allclose(
        stats.studentized_range.sf(critical * 2**0.5, 6, table.df), 0.05, rtol=1e-4
    )


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("flag", ["flag", "I(b == 'q')", "I(~flag)"])
def test_a_truth_value_is_tested_as_a_factor(flag, kind):
    frame = FRAME.assign(flag=FRAME.b == "p")
    tables = [fit(f"y ~ {v} * a + (1 | g)", frame).anova(kind) for v in (flag, "b")]
    assert_allclose(*tables, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Dropped from the fit")
@pytest.mark.parametrize("shift", [2000, 1e5, 1e6])
@pytest.mark.parametrize("empty", [False, True])
@pytest.mark.parametrize("right", ["a * b * x", "a * b + a * x"])
def test_the_origin_of_a_number_leaves_its_tests_and_the_means(right, empty, shift):
    frame = FRAME[~((FRAME.a == "v") & (FRAME.b == "p") & empty)]
    near, far = (
        fit(f"y ~ {right} + (1 | g)", frame.assign(x=frame.x + s)) for s in (0, shift)
    )
    for kind in (2, 3):
        tables = [model.anova(kind).filter(like="x", axis=0) for model in (far, near)]
        assert_allclose(*tables, rtol=2e-4)
    means = [model.marginal_means("a").iloc[:, 1:] for model in (far, near)]
    assert_allclose(*means, rtol=2e-4)


def test_a_factor_with_one_level_is_named():
    with pytest.warns(CollinearityWarning, match="'site' has the one level 'A'"):
        fit("y ~ site * x + (1 | g)", FRAME.assign(site="A"))


def test_columns_may_have_the_names_that_tables_use():
    frame = FRAME.assign(intercept=FRAME.x, contrast=FRAME.b)
    model = fit("y ~ intercept + a + contrast + (1 | g)", frame)
    same = fit("y ~ x + a + b + (1 | g)")
    assert_allclose(model.group_coefficients("g"), same.group_coefficients("g"))
    tables = model.compare_means("a", by="contrast"), same.compare_means("a", by="b")
    assert tables[0].to_numpy().tolist() == tables[1].to_numpy().tolist()


def test_labelled_contrasts_are_never_read_by_position():
    model, rows = fit("y ~ b + x + (1 | g)"), [{"x": 1}, {"b[T.q]": 1}]
    assert_allclose(model.contrast(pd.DataFrame(rows)), model.contrast(rows))
    wrong = pd.Series({"x": 1, "b[T.q]": 0, "Intercept": 0})
    for given in (wrong, wrong.to_frame().T):
        with pytest.raises(ValueError, match="Each key of L"):
            model.contrast(given)


def test_an_offset_is_at_its_own_mean_unless_its_column_is_set():
    frame = FRAME.assign(log_t=np.log(FRAME.t))
    coded, plain = (
        fit(f"y ~ a + offset({v}) + (1 | g)", frame) for v in ("log(t)", "log_t")
    )
    assert_frame_equal(coded.marginal_means("a"), plain.marginal_means("a"))
    assert_frame_equal(
        coded.marginal_means("a", at={"t": 1}),
        plain.marginal_means("a", at={"log_t": 0}),
    )


def test_no_means_for_a_transform_that_depends_on_other_rows():
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit("y ~ a + I(x / x.max()) + (1 | g)").marginal_means("a")


def test_chi_squared_tests_show_their_usual_statistic():
    model = MixedEffectsClassifier("I(y > 1) ~ a + x + (1 | g)").fit(FRAME)
    b, V = model.params_[1:3], model.params_covariance_[1:3, 1:3]
    for table in (model.anova(), model.contrast(np.eye(4)[1:3], joint=True)):
        assert list(table) == ["statistic", "df", "df_denominator", "pvalue", "chi2"]
        assert table.chi2.iloc[0] == pytest.approx(b @ np.linalg.solve(V, b))
        assert_allclose(table.pvalue, stats.chi2.sf(table.chi2, table.df))
    linear = fit("y ~ a + x + (1 | g)")
    assert "chi2" not in linear.anova()
    assert "chi2" in linear.anova(df="normal")


def test_many_cells_take_a_few_times_the_memory_of_their_design():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers([70, 70, 12], size=(900, 3)), columns=[*"abg"])
    frame["x"], frame["z"] = rng.normal(size=(2, 900))
    effects = rng.normal(size=(3, 12))[:, frame.g]
    frame["y"] = rng.normal(effects[0] + effects[1] * frame.x + effects[2] * frame.z)
    model = fit("y ~ C(a) + C(b) + (x + z | g)", frame)
    tracemalloc.start()
    table = model.marginal_means(["a", "b"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 8 * 70**2 * 139
    last = model.marginal_means("a", at={"a": 69, "b": 69})
    assert_allclose(table.iloc[-1, 2:], last.iloc[0, 1:])


@pytest.mark.parametrize("term", ["b:x:t", "t:x:b", "x:b:t"])
def test_an_interaction_is_one_coefficient_of_a_group_in_any_order(term):
    frame = FRAME.assign(b=FRAME.b.map({"p": "9:00", "q": "9:30"}))
    frame["y"] += np.sin(frame.g) * frame.x * frame.t
    model = fit(f"y ~ b:x:t + (0 + {term} || g)", frame)
    table = model.group_coefficients("g")
    assert list(table) == list(model.coef_table().index)
    own = table.loc[frame.g].to_numpy()
    slopes = np.where(frame.b == "9:00", own[:, 1], own[:, 2])
    assert_allclose(own[:, 0] + slopes * frame.x * frame.t, model.predict(frame))
