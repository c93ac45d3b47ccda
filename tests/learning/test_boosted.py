"""The boosted estimators, against the truth of simulations and the linear model."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from skmix import BoostedMixedClassifier, BoostedMixedRegressor, MixedEffectsRegressor
from skmix._engines.boosting import descent
from skmix._engines.boosting.trees import Grower
from skmix._model.features import Table
from skmix.families import Gamma, NegativeBinomial, StudentT


def draw(seed=0, n=1500, n_groups=150):
    """Return features, each row's curve and effect, and noise."""
    rng, u = (
        np.random.default_rng(seed),
        np.random.default_rng(99).normal(size=n_groups),
    )
    X = pd.DataFrame(rng.uniform(-2, 2, (n, 2)), columns=["a", "b"])
    X["g"] = np.arange(n) % n_groups
    u = (u - u.mean()) / (u.std() or 1)
    return (
        X,
        np.cos(2 * X.a.to_numpy()) + (X.b.to_numpy() > 0),
        u[X.g],
        rng.normal(size=n),
    )


def boosted(random="(1 | g)", **options):
    return BoostedMixedRegressor(random, random_state=0, **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def model():
    X, f, u, e = draw()
    return boosted().fit(X, f + u + e)


@pytest.mark.parametrize("depth", [1, 4])
def test_a_tree_is_scikit_learns(depth):
    rng = np.random.default_rng(0)
    bins = rng.integers(40, size=(3, 500)).astype(np.uint8)
    w, y = (
        rng.uniform(1, 2, 500),
        np.sin(bins[0] / 6) * bins[1] / 20 + rng.normal(size=500),
    )
    shape = {
        "depth": depth,
        "n_bins": 64,
        "chosen": np.arange(3),
        "is_text": np.zeros(3, bool),
    }
    grower = Grower(**shape, rate=1.0, penalty=1e-12, least=20.0, longest=np.inf)
    forest = grower.grow(bins, np.zeros(500, np.intp), 1, w * y + 1j * w)
    tree = DecisionTreeRegressor(max_depth=depth, min_weight_fraction_leaf=20 / w.sum())
    expected = tree.fit(bins.T, y, sample_weight=w).predict(bins.T)
    assert_allclose(forest.predict(Table(bins, bins))[0], expected, atol=1e-9)


def test_it_learns_the_curve_and_the_effects(model):
    X, f, u, _ = draw(1)
    assert rms(model.predict(X, effects="zero") - f) < 0.25
    assert rms(model.predict(X) - f - u) < 0.4  # the effects alone leave 0.3
    assert_array_equal(
        model.predict(X.assign(g=-1)), model.predict(X, effects="marginal")
    )
    assert_array_equal(
        model.predict(X[["b", "a"]], factors=[]), model.predict(X, effects="zero")
    )


def test_the_effects_are_those_of_the_averaged_learner(model):
    X, f, u, e = draw()
    means = (f + u + e - model.predict(X, effects="zero")).reshape(10, 150).mean(axis=0)
    variance = model.covariances_["g"].item()
    reliability = variance / (variance + model.dispersion_ / 10)
    assert_allclose(model.random_effects_["g"][:, 0], reliability * means, atol=1e-8)


def test_variances_and_intervals_are_honest():
    X, f, u, e = draw(0, 5000, 500)
    model = boosted().fit(X, f + u + e)
    assert model.covariances_["g"].item() == pytest.approx(1, rel=0.1)
    assert model.dispersion_ == pytest.approx(1, rel=0.1)
    X, f, u, e = draw(1, 5000, 500)
    for rows in (X, X.assign(g=X.g + 500)):
        for kind, truth in [("mean", f + u), ("observation", f + u + e)]:
            low, high = model.predict_interval(rows, kind=kind).T
            assert 0.93 < np.mean((low < truth) & (truth < high)) < 0.97


@pytest.mark.parametrize(
    "estimator", [None, RandomForestRegressor(5, min_samples_leaf=10)]
)
@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_useless_features_of_groups_do_not_absorb_their_variance(random, estimator):
    X, f, u, e = draw(0, 1500, 50)
    rng, expected = np.random.default_rng(5), {"g": 1.0}
    X[["c", "d", "e"]] = rng.normal(size=(50, 3))[X.g]
    if "h" in random:
        X["h"], v = rng.integers(150, size=1500), rng.normal(size=150)
        X[["i", "j", "k"]], u = rng.normal(size=(150, 3))[X.h], u + v[X.h]
        expected["h"] = v.var()
    model = boosted(random, estimator=estimator).fit(X, f + u + e)
    for name, variance in expected.items():
        assert model.covariances_[name].item() == pytest.approx(variance, rel=0.2)
        assert model.random_effects_[name].var() > 0.7 * variance


@pytest.mark.slow
def test_features_of_groups_explain_intercepts_and_slopes_of_new_groups():
    X, f, u, e = draw(0, 4000, 400)
    rng = np.random.default_rng(1)
    X["w"], slopes = rng.uniform(-2, 2, 400)[X.g], 0.5 * rng.normal(size=400)[X.g]
    f = f + 2 * np.cos(2 * X.w) + (1 + np.sign(X.w)) * X.b
    model = boosted("(b | g)").fit(X, f + u + slopes * X.b + e)
    assert rms(model.predict(X.assign(g=-1)) - f) < 0.45
    assert_allclose(np.diag(model.covariances_["g"]), [1, 0.25], atol=0.15)
    assert model.effect_names_ == {"g": ["intercept", "b"]}


@pytest.mark.parametrize("estimator", [None, LinearRegression()])
def test_a_linear_truth_costs_under_half_a_percent(estimator):
    (X, _, u, e), (other, *_) = draw(), draw(1)
    models = MixedEffectsRegressor("a + b + (1 | g)"), boosted(estimator=estimator)
    errors = (
        m.fit(X, X.a - X.b + u + e).predict(other) - other.a + other.b - u
        for m in models
    )
    linear, found = (np.hypot(1, rms(each)) for each in errors)
    assert found < 1.005 * linear


def test_text_gaps_and_dates():
    X, _, u, e = draw()
    rng = np.random.default_rng(1)
    kind, days = rng.integers(8, size=1500), rng.integers(100, size=1500)
    gap = rng.random(1500) < 0.2
    f = 2.0 * (kind % 2) + np.where(gap, -1, np.sign(X.a)) + (days > 50)
    X = X.assign(
        kind=np.array([*"pqrstuv", None])[kind],
        a=X.a.mask(gap),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(days, unit="D"),
        name=[f"n{k}" for k in range(1500)],
        empty=np.nan,
    )
    model = boosted().fit(X, f + u + e)
    expected = model.predict(X, effects="zero")
    assert rms(expected - f) < 0.3
    frames = X.astype({"kind": "category", "a": "Float64"}), pl.from_pandas(X)
    for frame in frames:
        assert_array_equal(model.predict(frame, effects="zero"), expected)
    for k in range(12):
        for frame in (X, *frames):
            assert_allclose(
                model.predict(frame[k : k + 1], effects="zero"), expected[k], rtol=1e-12
            )
    unknown = model.predict(X[:50].assign(kind="z", b=np.inf))
    assert_array_equal(unknown, model.predict(X[:50].assign(kind=None, b=1e9)))
    with pytest.raises(ValueError, match="'b' of X is not numeric"):
        model.predict(X.assign(b="high"))
    with pytest.raises(ValueError, match="'day' of X held dates"):
        model.predict(X.assign(day=3))


def test_counts_with_an_exposure():
    X, f, u, _ = draw()
    rng = np.random.default_rng(1)
    X["t"] = rng.uniform(1, 10, 1500)
    y = rng.poisson(X.t * np.exp((f + u) / 2))
    model = boosted("(1 | g) + offset(log(t))", family="poisson").fit(X, y)
    assert rms(np.log(model.predict(X, effects="zero") / X.t) - f / 2) < 0.1
    assert model.covariances_["g"].item() == pytest.approx(0.25, rel=0.15)
    assert_allclose(model.predict(X.assign(t=2 * X.t)), 2 * model.predict(X))
    assert not hasattr(model, "dispersion_")


@pytest.mark.parametrize(
    "family", [NegativeBinomial(), Gamma(), StudentT(df=3)], ids=str
)
@pytest.mark.slow
def test_other_families(family):
    X, f, u, _ = draw(0, 1000, 50)
    model = boosted(family=family).fit(
        X, family.sample(f + u, 1, 0.3, np.random.default_rng(0))
    )
    mean = model.predict(X, effects="zero")
    assert rms((mean if isinstance(family, StudentT) else np.log(mean)) - f) < 0.25
    assert model.dispersion_ == pytest.approx(0.3, rel=0.3)


@pytest.mark.slow
def test_a_feature_that_varies_little_within_groups():
    X, f, u, e = draw(0, 3000, 300)
    X["age"] = np.random.default_rng(1).uniform(20, 70, 300)[X.g] + X.index // 300 / 10
    model = boosted().fit(X, f + 2 * np.sin(X.age / 5) + u + e)
    assert model.covariances_["g"].item() == pytest.approx(1, abs=0.25)  # not 3


@pytest.mark.slow
def test_binary_pairs_do_not_flatten_the_curve():
    X, f, u, _ = draw(0, 4000, 2000)
    y = np.random.default_rng(1).logistic(2 * (f - 0.3 + u)) > 0
    model = BoostedMixedClassifier("(1 | g)", random_state=0).fit(X, y)
    slope = np.polyfit(2 * f, model.decision_function(X, effects="zero"), 1)[0]
    assert slope == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "estimator", [None, pytest.param(KNeighborsRegressor(60), marks=pytest.mark.slow)]
)
def test_classes(estimator):
    X, f, u, _ = draw(0, 3000)
    y = np.where(np.random.default_rng(1).logistic(f + u) > 0, "yes", "no")
    model = BoostedMixedClassifier("(1 | g)", estimator=estimator, random_state=0).fit(
        X, y
    )
    probabilities = model.predict_proba(X)
    assert rms(probabilities[:, 1] - expit(f + u)) < 0.11
    assert model.covariances_["g"].item() == pytest.approx(1, rel=0.25)
    assert model.score(X, y) == np.mean(model.predict(X) == y)
    before = log_loss(y, model.predict_proba(X.assign(g=X.g + 1000)))
    model.update_effects(X.assign(g=X.g + 1000), y)
    assert log_loss(y, model.predict_proba(X.assign(g=X.g + 1000))) < before - 0.05
    assert_allclose(
        model.random_effects_["g"][150:], model.random_effects_["g"][:150], atol=0.01
    )
    with pytest.raises(ValueError, match="kind='mean'"):
        model.predict_interval(X, kind="observation")


def test_weights_are_copies_and_units_and_order_do_not_matter():
    X, f, u, e = draw(0, 600, 60)
    y, weights = f + u + e, np.random.default_rng(0).integers(3, size=600)
    expected = boosted().fit(X, y, sample_weight=weights).predict(X)
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(600), weights))
    X = X.assign(a=1e6 * X.a + 1e9)
    found = boosted().fit(X.iloc[rows], 1e-5 * y[rows] + 3).predict(X)
    assert_allclose(1e5 * (found - 3), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::skmix.exceptions.GroupsWarning")
@pytest.mark.parametrize("n_groups", [1, 2, 4, 1500])
@pytest.mark.parametrize("estimator", [None, KNeighborsRegressor(30)])
def test_fewer_groups_than_folds_or_one_for_each_row(n_groups, estimator):
    X, f, u, e = draw(0, 1500, n_groups)
    model = boosted(estimator=estimator).fit(X, f + u + e)
    assert np.std(model.predict(X, effects="zero") - f) < 0.45


def test_few_groups_keep_their_variance_beside_features_that_name_them():
    X, f, u, e = draw(0, 600, 3)
    model = boosted().fit(X.assign(w=np.array([0.3, 0.1, 0.7])[X.g]), f + u + e)
    assert model.random_effects_["g"].var() == pytest.approx(1, rel=0.3)


@pytest.mark.slow
def test_degenerate_data():
    X, f, u, e = draw(0, 300, 30)
    plain = MixedEffectsRegressor("(1 | g)").fit(X, u + e).predict(X)
    assert_allclose(boosted().fit(X[["g"]], u + e).predict(X), plain, atol=1e-6)
    with pytest.warns(UserWarning, match="exactly"):
        assert_allclose(boosted().fit(X, np.full(300, 2.0)).predict(X), 2)
    assert rms(boosted().fit(X, f + u).predict(X) - f - u) < 0.1


def test_any_regressor():
    X, _, u, e = draw(0, 600, 60)
    X["kind"] = np.where(X.b > 0, "high", "low")
    y, weights = X.a + (X.b > 0) + u + e, 1 + np.arange(600) % 2
    columns = make_column_transformer(
        (OneHotEncoder(), ["kind"]), (StandardScaler(), ["a", "b"])
    )
    pipeline = boosted(estimator=make_pipeline(columns, Ridge(1e-6)))
    with sklearn.config_context(enable_metadata_routing=True):
        expected = pipeline.fit(X, y, sample_weight=weights).predict(X)
    bare = boosted(estimator=Ridge(1e-6), n_jobs=2).fit(X, y, sample_weight=weights)
    assert_allclose(bare.predict(X), expected, atol=1e-5)
    assert_array_equal(pickle.loads(pickle.dumps(bare)).predict(X), bare.predict(X))
    with pytest.raises(ValueError, match=r"takes no sample_weight.*repeat the rows"):
        boosted(estimator=KNeighborsRegressor()).fit(X, y, sample_weight=weights)
    search = GridSearchCV(
        pipeline, {"estimator__ridge__alpha": [1, 1e6]}, cv=GroupKFold(2)
    )
    assert search.fit(X, y, groups=X.g).best_params_ == {"estimator__ridge__alpha": 1}


def test_inspection(model):
    X, f, u, e = draw(1, 300)
    found = permutation_importance(model, X.assign(unused=0.0), f + u + e, n_repeats=2)
    assert found.importances_mean[:3].min() > 0.05
    assert found.importances_mean[3] == 0
    curve = partial_dependence(model, X, ["a"], grid_resolution=10)
    assert np.std(curve["average"][0] - np.cos(2 * curve["grid_values"][0])) < 0.2


def test_a_pickle_is_plain_and_updates_alike(model):
    saved = pickle.dumps(model)
    strings = {str(text) for _, text, _ in pickletools.genops(saved)}
    packages = "skmix", "sklearn", "pandas", "scipy"
    assert {s for s in strings if s.startswith(packages)} <= {"skmix", "skmix.families"}
    X, f, u, e = draw(1, 200, 200)
    whole, stepwise = pickle.loads(saved), pickle.loads(saved)
    assert_array_equal(whole.predict_interval(X), model.predict_interval(X))
    whole.update_effects(X, f + u + e)
    for rows in np.split(np.arange(200), 10):
        stepwise.update_effects(X.iloc[rows], (f + u + e)[rows])
    assert_allclose(stepwise.predict(X), whole.predict(X), atol=1e-10)
    share = 1 / (1 + model.dispersion_ / model.covariances_["g"].item())
    assert_allclose(
        whole.random_effects_["g"][150:, 0],
        share * (f + u + e - model.predict(X))[150:],
    )
    assert not hasattr(pickle.loads(pickle.dumps(clone(model))), "_learner")


@pytest.mark.slow
def test_threads_change_nothing(model, monkeypatch):
    X, f, u, e = draw()
    monkeypatch.setattr(descent, "_MANY_ROWS", 100)
    assert_allclose(
        boosted(n_jobs=2).fit(X, f + u + e).predict(X), model.predict(X), rtol=1e-12
    )


def test_dropped_rows_progress_and_the_limit(capsys):
    X, f, u, e = draw(0, 600, 60)
    y, X = np.r_[np.nan, (f + u + e)[1:]], X.assign(g=X.g.mask(X.index == 1))
    with pytest.raises(ValueError, match="contains NaN"):
        boosted().fit(X, y)
    model = boosted(missing="drop", verbose=1).fit(X, y)
    assert "held-out log-likelihood" in capsys.readouterr().out
    assert_array_equal(model.predict(X[2:]), boosted().fit(X[2:], y[2:]).predict(X[2:]))
    assert model.predict(X)[1] == model.predict(X, effects="zero")[1]
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        assert boosted(max_iter=3).fit(X[2:], y[2:]).n_iter_ == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "g"}, r"random terms alone, such as '\(1 \| user"),
        ({"random": "y ~ (1 | g)"}, "response is given to fit"),
        ({"random": "a + (1 | g)"}, "learned from the other columns"),
        ({"random": ["g"]}, "random terms alone"),
        ({"random": "(1 | G)"}, "Did you mean 'g'"),
        ({"estimator": LogisticRegression()}, "instance of a regressor"),
        ({"estimator": Ridge}, "instance of a regressor"),
        ({"family": Gamma(link="identity")}, "Use the log link"),
        ({"family": "normal"}, "family must be one of"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_arguments(options, message):
    X, f, *_ = draw(0, 100, 10)
    with pytest.raises(ValueError, match=message):
        boosted(**options).fit(X, f)


@pytest.mark.parametrize(
    "random",
    ["1 | g", "b || g", "(`a b` | g)", "(log(a + 3) | g)", "(1 | g/h)", "(0 + h | g)"],
)
@pytest.mark.slow
def test_spellings_of_the_terms(random):
    X, f, u, e = draw(0, 400, 20)
    X = X.assign(**{"a b": X.b**2, "h": np.where(X.a > 1, "p", "q")})
    assert boosted(random).fit(X, f + u + e).score(X, f + u) > 0.7
