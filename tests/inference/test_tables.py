"""The tables, the residuals and R², on every estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmix import (
    AGHQMixedRegressor,
    MixedEffectsClassifier,
    MixedEffectsRegressor,
    TwoVarianceLMM,
)
from skmix.datasets import load_cbpp, load_sleepstudy
from skmix.exceptions import CollinearityWarning, FamilyWarning, SeparationWarning
from skmix.families._links import LINKS
from tests.multilevel.dense import nested_data
from tests.support import (
    FAMILIES,
    PlainPoisson,
    binary_data,
    distribution,
    family_data,
    family_options,
    logistic,
    mean,
)


def test_the_normal_table_is_walds(subject):
    table, model = subject.fitted.coef_table(0.1, df="normal"), subject.fitted
    assert list(table) == [
        "estimate",
        "se",
        "df",
        "statistic",
        "pvalue",
        "lower",
        "upper",
    ]
    assert_allclose(
        table.iloc[:, -2:],
        model.conf_int(0.1, method="wald", parameters=list(table.index)),
    )
    assert_allclose(table.pvalue, 2 * stats.norm.sf(np.abs(table.statistic)), rtol=1e-7)
    assert np.isinf(table.df).all()


def test_contrasts(subject):
    model = subject.fitted
    chosen = [model.param_names_.index(name) for name in "ab"]
    b, V = model.params_[chosen], model.params_covariance_[np.ix_(chosen, chosen)]
    row = model.contrast({"a": 1, "b": -2})
    assert list(row.index) == ["a - 2 * b"]
    assert_allclose(row.iloc[0, :2], [b @ [1, -2], np.sqrt(V @ [1, -2] @ [1, -2])])
    matrix = np.eye(len(model.coef_table()))[chosen]
    assert_allclose(model.contrast(matrix), model.coef_table().iloc[chosen])
    redundant = {"one": {"a": 1}, "two": {"b": 1}, "sum": {"a": 1, "b": 1}}
    assert list(model.contrast(redundant).index) == list(redundant)
    joint = model.contrast(redundant, joint=True).iloc[0]
    assert_allclose([joint.statistic, joint.df], [b @ np.linalg.solve(V, b) / 2, 2])
    for bad, message in [
        ({"c": 1}, "key of L"),
        ([1.0] * 9, "weight for each"),
        ({"a": 0}, "zeros"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.contrast(bad)


def test_coefficients_without_an_error_get_no_test():
    X, y = binary_data()
    X = X.assign(twice=2 * X.a, rare=(np.arange(len(y)) == y.argmax()) * 1)
    with pytest.warns((CollinearityWarning, SeparationWarning)):
        model = logistic().fit(X, y)
    table = model.coef_table()
    assert list(table.pvalue.isna()) == [False] * 3 + [True] * 2
    assert table.upper["rare"] == np.inf
    assert model.contrast([{"a": 1, "twice": 1}, {"a": 1, "rare": 1}]).se.isna().all()
    assert model.contrast([{"a": 1}, {"rare": 1}], joint=True).pvalue.isna().all()


def test_tables_of_the_random_effects(subject):
    model, table = subject.fitted, subject.fitted.random_effects_table()
    assert list(table.iloc[1, :3]) == ["g", 1, "intercept"]
    assert_allclose(
        table[["estimate", "sd"]],
        np.c_[model.random_effects_, model.random_effects_sd_],
    )
    variance = model.variance_table().iloc[0]
    assert variance.sd**2 == pytest.approx(variance.estimate)
    assert variance.estimate == pytest.approx(
        np.mean(table.sd**2) + np.var(table.estimate), rel=0.03
    )


def test_sleepstudy():
    frame = load_sleepstudy(as_frame=True).frame
    model = MixedEffectsRegressor(
        "reaction ~ days + (days | subject)", store_data=False
    ).fit(frame)
    # As lme4 prints them.
    table = model.variance_table()
    assert_allclose(table.sd, [24.741, np.nan, 5.922, 25.592], atol=1e-3)
    assert_allclose(table.correlation, [np.nan, 0.066, np.nan, np.nan], atol=1e-3)
    z = np.c_[np.ones(180), frame.days]
    parts = (
        np.var(model.coef_ * frame.days.to_numpy()),
        np.mean(np.sum(z @ model.covariances_["subject"] * z, 1)),
    )
    total = sum(parts) + model.dispersion_
    assert_allclose(
        model.r_squared(),
        [parts[0] / total, sum(parts) / total, parts[1] / (total - parts[0])],
    )


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("logit", lambda mean, phi: np.pi**2 / 3),
        ("probit", lambda mean, phi: 1),
        ("poisson", lambda mean, phi: np.log(1 + 1 / mean)),
        ("negative_binomial", lambda mean, phi: np.log(1 + 1 / mean + phi)),
        ("gamma", lambda mean, phi: np.log(1 + phi)),
    ],
)
def test_r_squared_and_pearson_residuals_of_other_families(name, own):
    X, y = family_data(name)
    model = AGHQMixedRegressor(n_quadrature_points=5, **family_options(name)).fit(X, y)
    phi, random = getattr(model, "dispersion_", 1), model.covariance_.item()
    assert model.r_squared().icc == pytest.approx(
        random / (random + own(y.mean(), phi))
    )
    trials, predicted = X.get("n", 1), model.predict(X)
    sd = (
        distribution(
            name, LINKS[FAMILIES[name].link].predictor(predicted), trials, phi
        ).std()
        / trials
    )
    assert_allclose(model.residuals(X, y, kind="pearson"), (y - predicted) / sd)


def test_residuals_of_every_estimator(subject):
    model, X, y = subject.fitted, subject.X, subject.y
    assert_allclose(model.residuals(X, y), y - mean(model, X), atol=1e-12)
    first, second = (
        model.residuals(X, y, kind="quantile", random_state=0) for _ in "12"
    )
    assert_allclose(first, second)
    assert stats.kstest(first, "uniform").pvalue > 0.02
    assert 0 < model.r_squared().marginal < model.r_squared().conditional < 1


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    "bars", ["(1 | f1)", pytest.param("(1 | f0) + (1 | f1)", marks=pytest.mark.slow)]
)
def test_quantile_residuals_are_uniform_even_in_tiny_groups(name, bars):
    case = nested_data(0, name, [0.6, 1.0], (20, 5), rows=(2, 4))
    model = MixedEffectsRegressor(
        f"y ~ x + z + {bars}", family=FAMILIES[name], n_quadrature_points=3
    )
    model.fit(case.frame)
    rows = pd.concat(
        case.frame.assign(f0=case.frame.f0 + 99 * k, f1=case.frame.f1 + 999 * k)
        for k in range(20)
    )
    rows["y"] = model.simulate(rows, random_state=0)
    places = model.residuals(rows, kind="quantile", random_state=1)
    assert stats.kstest(places, "uniform").pvalue > 1e-3
    assert stats.norm.ppf(places).std() == pytest.approx(1, abs=0.035)


def test_quantile_residuals_under_a_kinship_and_unequal_noise():
    rng, n = np.random.default_rng(0), 500
    K, v = 0.8 ** np.abs(np.subtract.outer(range(n), range(n))), rng.uniform(0.1, 2, n)
    y = np.linalg.cholesky(K) @ rng.normal(size=n) + rng.normal(0, v**0.5)
    X, given = (
        rng.normal(size=(n, 1)),
        {"groups": np.arange(n), "residual_covariance": v},
    )
    model = TwoVarianceLMM(random_covariance=K).fit(X, y, **given)
    scores = stats.norm.ppf(
        model.residuals(X, y, kind="quantile", random_state=0, **given)
    )
    assert scores.std() == pytest.approx(1, abs=0.07)
    assert model.residuals(X, y, kind="pearson", **given).std() < 0.88


def test_a_family_of_the_users_own_and_a_wrong_one():
    X, y = family_data("poisson", n_groups=100)
    own, built_in = (
        AGHQMixedRegressor(family=f, group_column="g").fit(X, y)
        for f in (PlainPoisson(), "poisson")
    )
    assert (
        stats.kstest(
            own.residuals(X, y, kind="quantile", random_state=0), "uniform"
        ).pvalue
        > 0.02
    )
    pearson = [model.residuals(X, y, kind="pearson") for model in (own, built_in)]
    assert_allclose(*pearson, rtol=0.25)
    with pytest.raises(ValueError, match="no meaning for PlainPoisson"):
        own.r_squared()
    X, y = family_data("negative_binomial", n_groups=100, level=2.5)
    with pytest.warns(FamilyWarning, match="overdispersed"):
        built_in.fit(X, y)
    wrong = built_in.residuals(X, y, kind="quantile", random_state=0)
    assert stats.kstest(wrong, "uniform").pvalue < 1e-6


@pytest.mark.parametrize(
    ("special", "family"), [("precision", "gaussian"), ("trials", "binomial")]
)
def test_plain_residuals_need_no_trials_or_precisions(special, family):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.arange(60) % 6, "n": rng.integers(2, 9, 60)})
    frame["y"] = rng.binomial(frame.n, (frame.g + 1) / 7) / frame.n
    model = MixedEffectsRegressor(f"y ~ {special}(n) + (1 | g)", family=family)
    found = model.fit(frame).residuals(frame.drop(columns="n"))
    assert_allclose(found, frame.y - model.predict(frame))


@pytest.mark.parametrize("store_data", [True, False])
def test_an_effect_for_each_row_explains_nothing(store_data):
    frame = load_cbpp(as_frame=True).frame.assign(row=range(56))
    fixed = "proportion ~ trials(size) + period2 + period3 + period4"
    options = {"family": "binomial", "n_quadrature_points": 1, "store_data": store_data}
    both, alone = (
        MixedEffectsRegressor(f"{fixed} + {bars}", **options).fit(frame)
        for bars in ("(1 | herd) + (1 | row)", "(1 | row)")
    )
    fixed, herd, row = 0.47672, 0.03384, 0.79400  # from lme4's fit
    rest = row + np.pi**2 / 3
    total = fixed + herd + rest
    expected = fixed / total, (fixed + herd) / total, herd / (herd + rest)
    assert_allclose(both.r_squared(), expected, atol=2e-4)
    explained = np.var(frame[alone.coef_names_] @ alone.coef_)
    share = explained / (explained + alone.covariances_["row"].item() + np.pi**2 / 3)
    assert_allclose(alone.r_squared(), [share, share, 0])


@pytest.mark.parametrize(("total", "words"), [(1, "as only 1. "), (25, "no group as")])
@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_relative_weights_are_not_taken_for_frequencies_in_silence(name, total, words):
    X, y = family_data(name)
    weights = np.full(len(y), total / len(y))
    model = AGHQMixedRegressor(n_quadrature_points=3, **family_options(name))
    with pytest.warns(UserWarning, match=f"{words}.*divide them by their mean"):
        model.fit(X, y, sample_weight=weights)


def test_each_table_of_a_classifier_names_the_event():
    X, y = binary_data()
    frame = X.assign(state=np.where(y, "ill", "well"), f=np.where(X.b > 0, "p", "q"))
    model = MixedEffectsClassifier("state ~ a + f + (1 | g)").fit(frame)
    for table in (
        model.coef_table().round(2),
        model.contrast({"a": 1}),
        model.contrast({"a": 1}, joint=True),
        model.anova(),
        model.variance_table(),
        model.random_effects_table(),
        model.group_coefficients("g"),
        model.marginal_means("f"),
        model.compare_means("f"),
        model.conf_int(method="wald"),
        model.summary(),
    ):
        assert "state = well" in repr(table)
    assert "P(y = 1)" in logistic().fit(X, y).coef_table().to_html()
