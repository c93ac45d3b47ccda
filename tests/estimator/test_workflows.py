"""The estimators inside scikit-learn's pipelines, searches and inspection tools."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skmix import AGHQLogisticMixedModel, log_likelihood_scorer
from skmix._utils import workers
from skmix.exceptions import GroupsWarning
from tests.support import SUBJECTS, assert_same_fit, binary_data, logistic, mean

FOLDS = KFold(3, shuffle=True, random_state=0)
either_routing = pytest.mark.parametrize("routing", [False, True])


@pytest.fixture(autouse=True)
def one_pool():
    """Use the settings of skmix's own pool, so that joblib keeps its processes."""
    with parallel_config(max_nbytes=workers._SMALL):
        yield


def scoring(model):
    return "neg_log_loss" if is_classifier(model) else "neg_mean_squared_error"


def written_out(subject, score, folds=FOLDS, **options):
    X, y = subject.X, subject.y
    return [
        score(subject.make(**options).fit(X.iloc[a], y[a]), X.iloc[b], y[b])
        for a, b in folds.split(X, y, X.g if isinstance(folds, GroupKFold) else None)
    ]


@pytest.mark.parametrize("container", ["pandas", "polars", "array", "array output"])
def test_a_pipeline_with_a_column_transformer(subject, container):
    scaler = StandardScaler().fit(pl.from_pandas(subject.X))
    if container == "polars" and not hasattr(scaler, "feature_names_in_"):
        pytest.skip("this scikit-learn's own transformers lose polars' column names")
    X = subject.X.assign(c=np.array([*"xyz"])[np.arange(len(subject.y)) % 3])
    plain = pd.get_dummies(X, columns=["c"], drop_first=True)
    expected = mean(subject.make().fit(plain, subject.y), plain)
    X["g"] = X.g.map("ward {}".format)
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    columns = make_column_transformer(
        (StandardScaler(), [1, 2]),
        (encoder, [3]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    named = container in ("pandas", "polars")
    columns.set_output(transform=container if named else "default")
    data = {"polars": pl.from_pandas(X), "array": X.to_numpy()}.get(container, X)
    pipeline = make_pipeline(columns, subject.make(group_column="g" if named else -1))
    assert_allclose(mean(pipeline.fit(data, subject.y), data), expected, atol=1e-5)


@either_routing
def test_named_scorers_and_predictions_keep_the_groups(subject, routing):
    X, y, model = subject.X, subject.y, subject.make()
    method = "predict_proba" if is_classifier(model) else "predict"
    with config_context(enable_metadata_routing=routing):
        scores = cross_validate(
            model, X, y, cv=FOLDS, scoring=[scoring(model)], n_jobs=2
        )
        predicted = cross_val_predict(model, X, y, cv=FOLDS, method=method)
    expected = written_out(subject, get_scorer(scoring(model)))
    assert_allclose(scores[f"test_{scoring(model)}"], expected)
    parts = written_out(subject, lambda model, X, y: getattr(model, method)(X))
    for part, (_, test) in zip(parts, FOLDS.split(X), strict=True):
        assert_allclose(predicted[test], part)


@pytest.mark.parametrize(
    ("name", "key", "values"),
    [
        ("logistic", "n_quadrature_points", [1, 5, "auto"]),
        ("counts", "family", ["poisson", "negative_binomial"]),
        ("linear", "criterion", ["reml", "ml"]),
        ("mixture", "algorithm", ["cnm-ms", "cnm-pl", "cnm-ap"]),
    ],
)
@either_routing
def test_grid_search_by_the_log_likelihood(name, key, values, routing):
    subject, folds = SUBJECTS[name], GroupKFold(3)
    scale = make_column_transformer(
        ("passthrough", ["g"]), (StandardScaler(), ["a", "b"])
    )
    pipeline = Pipeline([("scale", scale), ("model", subject.make())])
    grid = {f"model__{key}": values}
    search = GridSearchCV(
        pipeline, grid, scoring=log_likelihood_scorer, cv=folds, n_jobs=2
    )
    with config_context(enable_metadata_routing=routing):
        search.fit(subject.X, subject.y, groups=subject.X.g)

    def score(model, X, y):
        if hasattr(model, "n_quadrature_points_"):
            model.n_quadrature_points_ = 101
        return model.log_likelihood(X, y) / len(y)

    expected = [np.mean(written_out(subject, score, folds, **{key: v})) for v in values]
    assert_allclose(search.cv_results_["mean_test_score"], expected, rtol=1e-5)
    packed = pickle.dumps(search)
    assert b"skmix._" not in packed
    found = pickle.loads(packed).score(subject.X, subject.y)
    assert found == log_likelihood_scorer(search, subject.X, subject.y)


def test_groups_are_routed_by_default_without_a_group_column(subject):
    X, y, model = subject.X, subject.y, subject.make(group_column=None)
    for scorer in (None, log_likelihood_scorer):
        options = {"cv": FOLDS, "scoring": scorer}
        with config_context(enable_metadata_routing=True):
            params = {"groups": X.g}
            routed = cross_val_score(model, X[["a", "b"]], y, params=params, **options)
        assert_allclose(routed, cross_val_score(subject.make(), X, y, **options))


def test_the_scorer_weighs_rows_as_copies(subject):
    X, y, model = subject.X, subject.y, subject.fitted
    weights = np.arange(len(y)) % 3
    rows = np.repeat(np.arange(len(y)), weights)
    expected = log_likelihood_scorer(model, X.iloc[rows], y[rows])
    assert log_likelihood_scorer(model, X, y, weights) == pytest.approx(expected)
    with pytest.raises(ValueError, match="got LogisticRegression"):
        log_likelihood_scorer(LogisticRegression(), X, y)


@pytest.mark.skipif(
    sklearn.__version__.startswith("1.6."),
    reason="its searches give scorers no weights",
)
def test_a_search_gives_its_weights_to_the_scorer_among_others():
    subject = SUBJECTS["logistic"]
    X, y, weights = subject.X, subject.y, 1 + np.arange(len(subject.y)) % 3
    train, test = np.flatnonzero(X.g % 2), np.flatnonzero(X.g % 2 == 0)

    def search(scorer):
        options = {"scoring": {"a": scorer}, "cv": [(train, test)], "refit": False}
        return GridSearchCV(subject.make(), {}, **options).fit(
            X, y, sample_weight=weights
        )

    model = subject.make().fit(X.iloc[train], y[train], sample_weight=weights[train])
    expected = log_likelihood_scorer(model, X.iloc[test], y[test], weights[test])
    found = search(log_likelihood_scorer).cv_results_["mean_test_a"]
    assert_allclose(found, expected)
    # Once a plain function works here, the scorer can do without this private method.
    with pytest.raises(AttributeError, match="_accept_sample_weight"):
        search(lambda estimator, X, y, sample_weight=None: 0.0)


def test_groups_for_a_splitter_do_no_harm(subject):
    X, y, wards = subject.X, subject.y, subject.X.g // 10
    expected = cross_val_score(subject.make(), X, y, cv=GroupKFold(3), groups=wards)
    with config_context(enable_metadata_routing=True):
        params = {"groups": wards}
        scores = cross_val_score(subject.make(), X, y, cv=GroupKFold(3), params=params)
        declined = subject.make(group_column=None).set_fit_request(groups=False)
        assert declined.get_metadata_routing().fit.requests["groups"] is False
    assert_allclose(scores, expected)


def test_groups_may_come_both_ways_if_they_agree(subject):
    model = subject.make().fit(subject.X, subject.y, groups=subject.X.g.astype(str))
    assert_same_fit(model, subject.fitted)


def test_lost_groups_warn(subject):
    features, y, g = subject.X[["a", "b"]], subject.y, subject.X.g
    model = subject.make(group_column=None).fit(features, y, groups=g)
    marginal = mean(model, features, effects="marginal")
    with pytest.warns(GroupsWarning, match="unseen group") as caught:
        assert_allclose(mean(model, features), marginal)
    assert "skmix" not in caught[0].filename.split("/")[-2:]
    for lose in (
        lambda: model.log_likelihood(features, y),
        lambda: model.simulate(features),
        lambda: model.predict_interval(features),
        lambda: log_likelihood_scorer(model, features, y),
        lambda: cross_val_predict(model, features, y, cv=FOLDS, params={"groups": g}),
        lambda: cross_val_score(model, features, y, groups=g, cv=GroupKFold(3)),
    ):
        with pytest.warns(GroupsWarning):
            lose()
    assert model.score(features, y, groups=g) == subject.fitted.score(subject.X, y)


def test_calibration_sees_the_groups():
    X, y = binary_data()
    calibrated = CalibratedClassifierCV(logistic(), cv=FOLDS).fit(X, y)
    for member, (train, _) in zip(
        calibrated.calibrated_classifiers_, FOLDS.split(X), strict=True
    ):
        assert_same_fit(member.estimator, logistic().fit(X.iloc[train], y[train]))
    assert np.corrcoef(mean(calibrated, X), mean(logistic().fit(X, y), X))[0, 1] > 0.95


def test_stacking_and_inspection(subject):
    X, y, model = subject.X.astype({"g": str}), subject.y, subject.make()
    stack = StackingClassifier if is_classifier(model) else StackingRegressor
    stacked = stack([("mixed", model)], cv=FOLDS).fit(X, y)
    assert_allclose(stacked.transform(X)[:, 0], mean(model.fit(X, y), X))

    options = {"scoring": scoring(model), "n_repeats": 2, "random_state": 0}
    assert permutation_importance(model, X, y, **options).importances_mean.min() > 0
    curve = partial_dependence(model, X, ["a"], grid_resolution=3)
    expected = [mean(model, X.assign(a=a)).mean() for a in curve["grid_values"][0]]
    assert_allclose(curve["average"][0], expected)


@pytest.mark.parametrize("way", ["none", "row_effects", "distinct"])
def test_single_rows_give_the_ordinary_regression(way):
    X, y = binary_data()
    features, groups = X[["a", "b"]], np.arange(len(y)) if way == "distinct" else None
    weights = 1.0 + np.arange(len(y)) % 3 if groups is None else np.ones(len(y))
    model = AGHQLogisticMixedModel(row_effects=way == "row_effects")
    with pytest.warns(GroupsWarning, match="ordinary regression"):
        model.fit(features, y, groups, weights)
    glm = LogisticRegression(C=1e12, tol=1e-10).fit(features, y, weights)
    probabilities = glm.predict_proba(features)
    assert_allclose(model.predict_proba(features, groups), probabilities, atol=1e-6)
    deviance = 2 * log_loss(y, probabilities, sample_weight=weights, normalize=False)
    assert model.aic_ == pytest.approx(deviance + 6)
    assert model.covariance_ == 0
