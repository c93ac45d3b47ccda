"""Satterthwaite's and Kenward and Roger's methods."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from skmix import (
    AGHQMixedRegressor,
    MarquardtLevenberg,
    MixedEffectsRegressor,
    TwoVarianceLMM,
)
from tests.multilevel.dense import random_case
from tests.pickles.write import HERE
from tests.support import SUBJECTS, family_data, reference_fit

NAMES = [
    "penicillin",
    "oats",
    "sleepstudy",
    "sleepstudy_diagonal",
    "machines",
    "egsingle",
    "ham",
]


def dense_kenward_roger(X, V, changes):
    """Return the adjusted standard errors and the degrees of freedom of each."""
    inverse = np.linalg.inv(V)
    phi = np.linalg.inv(X.T @ inverse @ X)
    P = inverse - inverse @ X @ phi @ X.T @ inverse
    moved = np.array([P @ change for change in changes])
    W = np.linalg.inv(np.einsum("iab,jba->ij", moved, moved) / 2)
    B = np.array([change @ inverse @ X @ phi for change in changes])
    adjusted = phi + 2 * np.einsum("ij,iak,jal->kl", W, B, P @ B)
    slopes = np.einsum("ak,iak->ik", inverse @ X @ phi, B)
    df = 2 * np.diag(phi) ** 2 / np.einsum("ik,ij,jk->k", slopes, W, slopes)
    return np.sqrt(np.diag(adjusted)), df


def dense_satterthwaite(model, X, V, changes):
    """Return the degrees of freedom, given the model's covariance of the variances."""
    gains = np.linalg.solve(V, X) @ model.params_covariance_[:3, :3]
    slopes = np.array([np.sum(gains * (change @ gains), axis=0) for change in changes])
    variances = np.sum(slopes * (model.params_covariance_[3:, 3:] @ slopes), axis=0)
    return 2 * model.standard_errors_[:3] ** 4 / variances


@pytest.mark.parametrize("name", NAMES)
def test_as_lmertest_and_pbkrtest(name):
    model, _, expected = reference_fit(name)
    table = model.coef_table()
    assert_allclose(table.df, expected["satterthwaite_df"], rtol=2e-5)
    assert_allclose(table.se, model.standard_errors_[: len(table)])
    if "kenward_roger" in expected:
        table = model.coef_table(df="kenward-roger")
        assert_allclose(
            table[["se", "df"]], pd.DataFrame(expected["kenward_roger"]), rtol=1e-5
        )


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_a_paired_design_gives_the_paired_t_test(df):
    rng, g = np.random.default_rng(0), np.arange(18) // 2
    frame = pd.DataFrame({"g": g, "x": np.arange(18) % 2})
    frame["y"] = 2 * rng.normal(size=9)[g] + frame.x + rng.normal(size=18)
    expected = stats.ttest_rel(frame.y[1::2].to_numpy(), frame.y[::2].to_numpy())
    for model in (
        MixedEffectsRegressor("y ~ x + (1 | g)").fit(frame),
        TwoVarianceLMM(group_column="g").fit(frame[["g", "x"]], frame.y),
    ):
        row = model.coef_table(0.1, df=df).loc["x", "df":]
        assert_allclose(
            row, [8, *expected, *expected.confidence_interval(0.9)], rtol=1e-5
        )
    line = [line for line in str(model.summary()).splitlines() if line[:2] == "x "]
    assert line[0].split()[3:5] == ["8.000", f"{expected.statistic:#.4g}"]


@settings(max_examples=12)
@given(st.integers(0, 1000))
def test_any_formula_against_dense_matrices(seed):
    case = random_case(seed, n=90, sizes=(6, 20))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = MixedEffectsRegressor(case.formula + " + precision(w)").fit(case.frame)
    if any("Maxima" not in warning.category.__name__ for warning in caught):
        return
    X, factors = case.fixed(), model._fit_record.columns.factors

    def covariance(values):
        values = list(values)
        blocks = [f.covariance([values.pop(0) for _ in f.entries[0]]) for f in factors]
        return case.covariance(blocks, values[0], case.frame.w)

    V, changes = (
        covariance(model.params_[3:]),
        [*map(covariance, np.eye(len(model.params_) - 3))],
    )
    table = model.coef_table(df="kenward-roger")
    assert_allclose([table.se, table.df], dense_kenward_roger(X, V, changes), rtol=1e-4)
    if not model.singular_:
        assert_allclose(
            model.coef_table().df, dense_satterthwaite(model, X, V, changes)
        )


@pytest.mark.parametrize("design", ["groups", "kinship", "columns", "meta"])
def test_two_variance_designs_against_dense_matrices(design):
    (X, y), rng = family_data("gaussian", n_groups=12), np.random.default_rng(0)
    Z, K, v = np.eye(12)[X.g], np.eye(12), rng.uniform(0.2, 0.6, len(y))
    options, given = {}, {"groups": X.g}
    if design == "kinship":
        options["random_covariance"] = K = 0.6 ** np.abs(
            np.subtract.outer(range(12), range(12))
        )
    elif design == "columns":
        Z += rng.normal(0, 0.1, Z.shape)
        given = {"Z": Z}
    elif design == "meta":
        options["residual_variance"] = 1.0
    model = TwoVarianceLMM(**options).fit(
        X[["a", "b"]], y, residual_covariance=v, **given
    )
    changes = [Z @ K @ Z.T, np.diag(v)]
    V = np.tensordot(model.params_[-2:], changes, 1)
    expected = dense_kenward_roger(
        X.assign(g=1).to_numpy(), V, changes[: 1 + (design != "meta")]
    )
    table = model.coef_table(df="kenward-roger")
    assert_allclose([table.se, table.df], expected, rtol=1e-7)
    expected = dense_satterthwaite(model, X.assign(g=1).to_numpy(), V, changes)
    assert_allclose(model.coef_table().df, expected)


@pytest.mark.parametrize("store_data", [True, False])
def test_every_linear_engine_gives_the_same_degrees_of_freedom(store_data):
    X, y = family_data("gaussian", n_groups=8)
    options = {"group_column": "g", "store_data": store_data}
    models = [
        TwoVarianceLMM(criterion="ml", **options),
        AGHQMixedRegressor(family="gaussian", **options),
        AGHQMixedRegressor(
            family="gaussian", optimizer=MarquardtLevenberg(), **options
        ),
    ]
    first, *others = (
        pickle.loads(pickle.dumps(m.fit(X, y))).coef_table().df for m in models
    )
    assert_allclose(others, [first] * 2, rtol=2e-4)
    assert first["intercept"] < 9


@pytest.mark.parametrize("bars", ["(1 | g)", "(1 | g) + (1 | h)", ""])
def test_at_a_variance_of_zero_it_is_the_ordinary_t_test(bars):
    rows = pd.DataFrame(
        np.random.default_rng(0).normal(size=(5, 2)), columns=["x", "y"]
    )
    frame = pd.concat(rows.assign(g=j // 3, h=j % 3) for j in range(12))
    table = MixedEffectsRegressor(f"y ~ x + {bars or 1}").fit(frame).coef_table()
    expected = stats.linregress(frame.x, frame.y)
    assert_allclose(
        table.loc["x", ["se", "df", "pvalue"]],
        [expected.stderr, 58, expected.pvalue],
        rtol=1e-4,
    )


def test_a_method_that_does_not_apply_says_why():
    X, y = family_data("gaussian")
    for model, df, message in [
        (TwoVarianceLMM(group_column="g", criterion="ml"), "kenward-roger", "by ML"),
        (
            TwoVarianceLMM(group_column="g", store_data=False),
            "kenward-roger",
            "store_data",
        ),
        (
            TwoVarianceLMM(group_column="g", prior=((1, 1), (1, 1))),
            "satterthwaite",
            "prior",
        ),
        (MixedEffectsRegressor(". + (1 | g)", alpha=1.0), "satterthwaite", "penalty"),
        (SUBJECTS["mixture"].make(), "satterthwaite", "linear models"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, y).coef_table(df=df)
        assert np.isinf(model.coef_table().df).all() == (df == "satterthwaite")


def test_models_of_the_first_format():
    def load(name):
        return pickle.loads((HERE / f"{name}.pickle").read_bytes())

    for name in ("linear", "gaussian-slopes", "kinship"):
        assert_frame_equal(
            load(f"format1/{name}").coef_table(),
            load(f"format2/{name}").coef_table(),
            rtol=1e-3,
        )
    light = load("format1/linear-light")
    with pytest.warns(UserWarning, match="normal distribution"):
        assert np.isinf(light.coef_table().df[:2]).all()
    assert "Refit it" in " ".join(str(light.summary()).split())
    with pytest.raises(ValueError, match="Refit it"):
        light.r_squared()


def test_conf_int_says_when_it_is_too_short():
    X, y = family_data("gaussian", n_groups=6, sizes=(9, 12))
    model = TwoVarianceLMM(group_column="g").fit(X, y)
    assert "'intercept'. coef_table()" in " ".join(repr(model.conf_int()).split())
    assert "coef_table" not in repr(model.conf_int(parameters=["a", "var(random)"]))


@pytest.mark.parametrize("arms", ["abcc", "abcdd", "abbcc", "aabbcc"])
def test_a_joint_test_between_very_few_groups_is_the_exact_one(arms):
    rng, g = np.random.default_rng(1), np.arange(5 * len(arms)) // 5
    frame = pd.DataFrame({"g": g, "arm": np.array([*arms])[g]})
    frame["y"] = 20 * rng.normal(size=len(arms))[g] + rng.normal(size=len(g))
    means = frame.groupby(["arm", "g"]).y.mean()
    exact = stats.f_oneway(*(own.to_numpy() for _, own in means.groupby("arm")))
    row = MixedEffectsRegressor("y ~ arm + (1 | g)").fit(frame).anova().loc["arm"]
    df = len(arms) - len(set(arms))
    assert_allclose(row, [exact.statistic, row.df, df, exact.pvalue], rtol=1e-4)
