"""scikit-learn's estimator checks, and the docstrings."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmix import BoostedMixedClassifier, BoostedMixedRegressor, RandomEffectsEncoder
from tests.estimator import test_checks
from tests.test_docstrings import assert_described

pytestmark = test_checks.pytestmark

# Groups that are made from a row's first value, and so move with it.
RANDOM = "(1 | I(floor(7.3 * ifelse(is.na(x0), 0, x0)) % 4))"
ESTIMATORS = [
    BoostedMixedRegressor(RANDOM),
    BoostedMixedClassifier(RANDOM),
    RandomEffectsEncoder(),
]


@parametrize_with_checks(ESTIMATORS[::2])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(ESTIMATORS[1:2])
def test_the_classifiers_checks(estimator, check, monkeypatch):
    if sklearn.__version__.startswith("1.6."):
        monkeypatch.setattr(
            estimator_checks, "_enforce_estimator_tags_y", test_checks.two_classes
        )
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_set_output_transform,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_dataframe_column_names_consistency,
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_further_checks_of_a_transformer(check):
    check("RandomEffectsEncoder", RandomEffectsEncoder())


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_docstrings(estimator):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2))).add_prefix("x")
    assert_described(sklearn.clone(estimator).fit(X, np.arange(60) % 2))
