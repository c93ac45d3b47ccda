import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmix import AGHQLogisticMixedModel
from skmix.exceptions import GroupsWarning
from tests.support import assert_same_fit, binary_data, logistic

X, y = binary_data()
features = X[["a", "b"]]


# The checks pass no groups, and their data are often separated or wide.
@pytest.mark.filterwarnings("ignore::skmix.exceptions.GroupsWarning")
@pytest.mark.filterwarnings("ignore::skmix.exceptions.SeparationWarning")
@pytest.mark.filterwarnings("ignore::skmix.exceptions.CollinearityWarning")
@parametrize_with_checks([AGHQLogisticMixedModel(), AGHQLogisticMixedModel(alpha=1.0)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_grid_search_over_a_pipeline_scores_as_a_written_loop():
    scale = make_column_transformer(
        (StandardScaler(), ["a", "b"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scale, AGHQLogisticMixedModel(group_column="g"))
    folds, counts = KFold(3, shuffle=True, random_state=0), [1, 5, "auto"]
    grid = {"aghqlogisticmixedmodel__n_quadrature_points": counts}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=folds)
    search.fit(X.astype({"g": str}), y)

    def score(n_points, train, test):
        model = logistic(n_quadrature_points=n_points).fit(X.iloc[train], y[train])
        return -log_loss(y[test], model.predict_proba(X.iloc[test]))

    expected = [np.mean([score(k, *fold) for fold in folds.split(X)]) for k in counts]
    assert_allclose(search.cv_results_["mean_test_score"], expected, rtol=1e-6)


def test_groups_are_routed_by_default_without_a_group_column():
    folds = KFold(3, shuffle=True, random_state=0)
    with config_context(enable_metadata_routing=True):
        routed = cross_validate(
            logistic(group_column=None), features, y, cv=folds, params={"groups": X.g}
        )
    assert_allclose(routed["test_score"], cross_val_score(logistic(), X, y, cv=folds))


def test_groups_for_a_splitter_do_no_harm():
    wards = X.g // 10
    expected = cross_val_score(logistic(), X, y, cv=GroupKFold(3), groups=wards)
    with config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            logistic(), X, y, cv=GroupKFold(3), params={"groups": wards}
        )
        declined = logistic(group_column=None).set_fit_request(groups=False)
        assert declined.get_metadata_routing().fit.requests["groups"] is False
    assert_allclose(scores, expected)


def test_groups_may_come_both_ways_if_they_agree():
    assert_same_fit(logistic().fit(X, y, groups=X.g.astype(str)), logistic().fit(X, y))


def test_lost_groups_warn():
    model = logistic(group_column=None).fit(features, y, groups=X.g)
    marginal = model.predict_proba(features, effects="marginal")
    with pytest.warns(GroupsWarning, match="unseen group") as caught:
        assert_allclose(model.predict_proba(features), marginal)
    assert caught[0].filename == __file__
    with pytest.warns(GroupsWarning):
        model.log_likelihood(features, y)
    assert model.score(features, y, groups=X.g) == logistic().fit(X, y).score(X, y)


@pytest.mark.parametrize(
    ("options", "groups"),
    [({}, None), ({"row_effects": True}, None), ({}, np.arange(len(y)))],
)
def test_single_rows_give_the_ordinary_regression(options, groups):
    weights = 1.0 + np.arange(len(y)) % 3 if groups is None else np.ones(len(y))
    with pytest.warns(GroupsWarning, match="ordinary regression"):
        model = AGHQLogisticMixedModel(**options).fit(features, y, groups, weights)
    glm = LogisticRegression(C=1e12, tol=1e-10).fit(features, y, weights)
    probabilities = glm.predict_proba(features)
    assert_allclose(model.predict_proba(features, groups), probabilities, atol=1e-6)
    deviance = 2 * log_loss(y, probabilities, sample_weight=weights, normalize=False)
    assert model.aic_ == pytest.approx(deviance + 6)
    assert model.covariance_ == 0
