import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

from skmix import (
    AGHQMixedRegressor,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
    likelihood_ratio_test,
)
from skmix.datasets import load_sleepstudy
from skmix.exceptions import GroupsWarning, QuadratureWarning
from tests.support import family_data, logistic

X, y = family_data("gaussian", sd=(0.3, 0.3))


def linear(columns="gab", y=y, **options):
    options = {"group_column": "g", "criterion": "ml"} | options
    return TwoVarianceLMM(**options).fit(X[[*columns]], y)


def general(y=y, **options):
    options = {"group_column": "g", "family": "gaussian"} | options
    return AGHQMixedRegressor(**options).fit(X, y)


def mixture(columns="gab", **options):
    model = SemiparametricMixtureRegressor(group_column="g", n_init=1, **options)
    return model.fit(X[[*columns]], y)


@pytest.mark.parametrize("store_data", [True, False])
def test_a_coefficient(subject, store_data):
    options = {"criterion": "ml"} if subject.cls is TwoVarianceLMM else {}
    larger = subject.make(store_data=store_data, **options).fit(subject.X, subject.y)
    smaller = subject.make(store_data=store_data, **options)
    smaller.fit(subject.X[["g", "b"]].to_numpy()[::-1], subject.y[::-1])
    statistic, df, pvalue = likelihood_ratio_test(smaller, larger)
    assert statistic == 2 * (larger.log_likelihood_ - smaller.log_likelihood_)
    assert df == 1
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(larger, smaller)


def test_a_random_slope_as_lme4_with_the_boundary_correction():
    data = load_sleepstudy(return_X_y=True, as_frame=True)
    smaller = TwoVarianceLMM(group_column="subject", criterion="ml").fit(*data)
    options = {
        "family": "gaussian",
        "group_column": "subject",
        "random_slopes": ["days"],
    }
    full, diagonal = (
        AGHQMixedRegressor(covariance_type=kind, **options).fit(*data)
        for kind in ("full", "diag")
    )
    test = likelihood_ratio_test(smaller, full)
    assert (test.statistic, test.df) == (pytest.approx(42.139, abs=1e-3), 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())
    test = likelihood_ratio_test(diagonal, full)
    assert (test.pvalue, test.df) == (pytest.approx(0.8004, abs=1e-4), 1)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_a_variance_has_its_nominal_size(criterion):
    pvalues = []
    for seed in range(200):
        noise = np.random.default_rng(seed).normal(size=len(y))
        with pytest.warns(GroupsWarning):
            plain = linear("ab", noise, group_column=None, criterion=criterion)
        test = likelihood_ratio_test(plain, linear(y=noise, criterion=criterion))
        pvalues.append(test.pvalue)
    assert np.mean(np.less(pvalues, 0.2)) == pytest.approx(0.2, abs=0.06)
    assert np.mean(np.equal(pvalues, 1)) == pytest.approx(0.5, abs=0.1)


def test_overdispersion_is_on_a_boundary():
    counts = family_data("negative_binomial", sd=(0.3, 0.3))[1]
    test = likelihood_ratio_test(
        general(counts, family="poisson"), general(counts, family="negative_binomial")
    )
    assert test.df == 1
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_a_combination_of_columns_is_nested():
    summed = TwoVarianceLMM(group_column="g", criterion="ml")
    summed.fit(X[["g"]].assign(total=X.a + X.b), y)
    assert likelihood_ratio_test(summed, linear()).df == 1


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (lambda: (linear("ga", criterion="reml"), linear(criterion="reml")), "REML"),
        (lambda: (linear(criterion="reml"), general(random_slopes=["a"])), "REML"),
        (lambda: (linear("ga", y + 1e-3), linear()), "different data"),
        (lambda: (linear("ga", y[::-1]), linear()), "not nested"),
        (lambda: (linear("gb"), linear("ga")), "not nested"),
        (lambda: (linear(), general()), "adds no parameter"),
        (lambda: (linear("ga"), general(alpha=1.0)), "penalty"),
        (lambda: (linear("ga"), linear(prior=((1, 1), (1, 1)))), "prior"),
        (lambda: (linear(), general(random_slopes=["a", "b"])), "one at a time"),
        (lambda: (general(y**2, family="gamma"), general(y**2)), "family"),
        (lambda: (mixture(max_components=1), mixture(max_components=2)), "mixture"),
        (lambda: (linear(), mixture()), "mixture"),
        (lambda: (linear(), stats.norm), "skmix's estimators"),
        (lambda: (linear(), TwoVarianceLMM()), "not fitted"),
    ],
)
def test_refusals(pair, message):
    models = pair()
    with pytest.raises(ValueError, match=message):
        likelihood_ratio_test(*models)


def test_other_groups_are_refused():
    coarse = TwoVarianceLMM(group_column="g", criterion="ml")
    with pytest.raises(ValueError, match="grouping"):
        likelihood_ratio_test(coarse.fit(X[["g"]] // 2, y), linear())


def test_unequal_quadrature_errors_warn(toenail, toenail_model):
    laplace = logistic(n_quadrature_points=1).fit(toenail[0].iloc[:, :3], toenail[1])
    with pytest.warns(QuadratureWarning, match="different numbers"):
        likelihood_ratio_test(laplace, toenail_model)


def test_one_component_is_the_model_without_random_effects():
    counts = family_data("poisson", sd=(0.3, 0.3))[1]
    plain = SemiparametricMixtureRegressor(
        family="poisson", group_column="g", max_components=1
    )
    test = likelihood_ratio_test(
        plain.fit(X, counts), general(counts, family="poisson")
    )
    assert test.df == 1
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def balanced(seed):
    """Return three crossed factors in each of 15 groups, and binary outcomes."""
    rng = np.random.default_rng(seed)
    cells = np.tile(np.indices((2, 2, 2)).reshape(3, -1).T, (15, 1))
    frame = pd.DataFrame(cells, columns=[*"abc"]).assign(g=np.arange(120) // 8)
    eta = 0.8 * (frame.a + frame.b - 1) + rng.normal(size=15)[frame.g]
    return frame, (rng.logistic(size=120) < eta).to_numpy() * 1


TIED = [s for s in range(60) if np.ptp(balanced(s)[1] @ balanced(s)[0][[*"ab"]]) == 0]


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("store_data", [True, False])
@pytest.mark.parametrize("seed", TIED[:3])
def test_columns_with_the_same_totals_are_told_apart(seed, store_data, shuffled):
    frame, outcomes = balanced(seed)
    order = np.random.default_rng(0).permutation(120) if shuffled else np.arange(120)

    def fit(columns, rows=slice(None)):
        model = logistic(n_quadrature_points=3, store_data=store_data)
        return model.fit(frame[[*columns]].iloc[rows], outcomes[rows])

    smaller = fit("ga", order)
    assert likelihood_ratio_test(smaller, fit("gba")).df == 1
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(smaller, fit("gbc"))


@pytest.mark.parametrize("store_data", [True, False])
def test_a_column_permuted_within_groups_and_outcomes_is_another(store_data):
    frame, outcomes = balanced(0)
    twin = frame.a.groupby([frame.g, outcomes]).transform(lambda a: a.to_numpy()[::-1])
    model = logistic(n_quadrature_points=3, store_data=store_data)
    smaller = clone(model).fit(frame[["g"]].assign(twin=twin), outcomes)
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(smaller, model.fit(frame[[*"gab"]], outcomes))


@pytest.mark.parametrize("store_data", [True, False])
def test_groups_with_the_same_sizes_and_totals_are_told_apart(store_data):
    frame, outcomes = balanced(0)
    other = frame.g.groupby(outcomes).transform(lambda g: g.to_numpy()[::-1])
    model = logistic(n_quadrature_points=3, store_data=store_data)
    smaller = clone(model).fit(frame[["g"]].assign(g=other), outcomes)
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(smaller, model.fit(frame[[*"ga"]], outcomes))


@pytest.mark.parametrize("store_data", [True, False])
def test_weights_match_copies(store_data):
    weights = 1 + np.arange(len(y)) % 3
    rows = np.repeat(np.arange(len(y)), weights)
    model = TwoVarianceLMM(group_column="g", criterion="ml", store_data=store_data)
    smaller = clone(model).fit(X[[*"ga"]], y, sample_weight=weights)
    assert likelihood_ratio_test(smaller, model.fit(X.iloc[rows], y[rows])).df == 1


def test_a_saved_model_without_fingerprints_is_known_by_its_moments():
    smaller, larger = linear("ga", store_data=False), linear(store_data=False)
    saved = smaller.__getstate__()
    saved["_fit_record"]["signature"]["fingerprint"] = None
    smaller.__setstate__(saved)
    assert likelihood_ratio_test(smaller, larger).df == 1
    larger.fit(X.rename(columns={"a": "c"}), y)
    with pytest.warns(UserWarning, match="cannot prove"):
        likelihood_ratio_test(smaller, larger)


@pytest.mark.parametrize("store_data", [True, False])
def test_a_given_design_matches_its_groups(store_data):
    model = TwoVarianceLMM(criterion="ml", store_data=store_data)
    model.fit(X[["a"]], y, Z=pd.get_dummies(X.g))
    assert likelihood_ratio_test(model, linear(store_data=store_data)).df == 1
