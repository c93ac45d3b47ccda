"""scikit-learn's estimator checks, without groups and with them."""

from dataclasses import replace

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmix import (
    AGHQLogisticMixedModel,
    AGHQMixedRegressor,
    MixedEffectsClassifier,
    MixedEffectsOrdinalClassifier,
    MixedEffectsRegressor,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
)

# The checks' data are often separated, wide or fitted exactly, and have no groups.
pytestmark = [
    pytest.mark.filterwarnings(f"ignore::skmix.exceptions.{name}Warning")
    for name in [
        "Groups",
        "Separation",
        "Collinearity",
        "MultipleMaxima",
        "Quadrature",
        "Family",
    ]
] + [pytest.mark.filterwarnings("ignore:The model reproduces y exactly")]


class SuppliesGroups:
    """Takes each row's group from its first value, so it moves with the row."""

    @staticmethod
    def _labels(X):
        try:
            array = X.toarray() if sparse.issparse(X) else np.asarray(X)
            first = np.nan_to_num(array[:, 0].real.astype(float), posinf=0, neginf=0)
        except (TypeError, ValueError, IndexError):
            return None  # for the estimator to refuse
        return np.floor(7.3 * first) % 4 if first.ndim == 1 and len(first) else None

    def _fit(self, X, given, *args, **options):
        given = replace(given, groups=self._labels(X))
        return super()._fit(X, given, *args, **options)

    def _predictor(self, X, given, effects):
        return super()._predictor(X, replace(given, groups=self._labels(X)), effects)


class GroupedLogistic(SuppliesGroups, AGHQLogisticMixedModel):
    pass


class GroupedRegressor(SuppliesGroups, AGHQMixedRegressor):
    pass


class GroupedLinear(SuppliesGroups, TwoVarianceLMM):
    pass


class GroupedMixture(SuppliesGroups, SemiparametricMixtureRegressor):
    pass


GROUPED = [GroupedLogistic(), GroupedRegressor(), GroupedLinear(), GroupedMixture()]

# Two crossed factors that are made from a row's first value, and so move with it.
CROSSED = ". + (1 | I(np.floor(7.3 * x0) % 4)) + (1 | I(np.floor(31.7 * x0) % 3))"


def two_classes(estimator, y):
    return np.where(y == y.min(), y, y.min() + 1) if y.size else y


@parametrize_with_checks(
    [
        AGHQLogisticMixedModel(),
        AGHQLogisticMixedModel(alpha=1.0),
        AGHQMixedRegressor(),
        AGHQMixedRegressor(family="gaussian"),
        TwoVarianceLMM(),
        SemiparametricMixtureRegressor(),
        *GROUPED,
        MixedEffectsRegressor(),
        MixedEffectsClassifier(),
        MixedEffectsRegressor(CROSSED),
        MixedEffectsOrdinalClassifier(". + (1 | I(np.floor(7.3 * x0) % 4))"),
    ],
    expected_failed_checks=lambda estimator: (
        {"check_classifiers_classes": "Text has no order, so it needs levels=."}
        if isinstance(estimator, MixedEffectsOrdinalClassifier)
        else {}
    ),
)
def test_estimator_checks(estimator, check, monkeypatch):
    binary = is_classifier(estimator) and not (
        get_tags(estimator).classifier_tags.multi_class
    )
    if sklearn.__version__.startswith("1.6.") and binary:
        # For a binary classifier, this release merges classes around the first row's.
        # A check that shuffles one of two copies of y then compares different data.
        monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_y", two_classes)
    check(estimator)


# Most of the checks have three classes, which makes six correlated effects.
@pytest.mark.slow
@parametrize_with_checks([MixedEffectsClassifier(f"x0 + {CROSSED}")])
def test_a_classifier_with_crossed_factors(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", GROUPED, ids=str)
def test_the_wrapper_does_supply_groups(estimator):
    X = np.random.default_rng(0).normal(size=(60, 2))
    assert len(type(estimator)().fit(X, np.arange(60) % 2).groups_) == 4
