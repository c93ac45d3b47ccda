"""RandomEffectsEncoder, against the mixed model and against TargetEncoder."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from skmix import MixedEffectsRegressor, RandomEffectsEncoder
from skmix.exceptions import GroupsWarning


def draw(seed=0, n=2000, counts=(200, 200)):
    rng, u = (
        np.random.default_rng(seed),
        np.random.default_rng(9).normal(size=(2, max(counts))),
    )
    X = pd.DataFrame(rng.integers(counts, size=(n, 2)), columns=["user", "item"])
    return X, rng.normal(5 + u[0, X.user] + u[1, X.item])


@pytest.mark.parametrize(
    ("columns", "tolerance"), [(["user"], 1e-3), (["user", "item"], 0.03)]
)
def test_the_codes_are_the_mixed_models_effects(columns, tolerance):
    X, y = draw()
    encoder = RandomEffectsEncoder().fit(X[columns], y)
    model = MixedEffectsRegressor(
        " + ".join(f"(1 | {c})" for c in columns), criterion="ml"
    ).fit(X, y)
    for k, name in enumerate(columns):
        assert_array_equal(encoder.categories_[k], model.groups_[name])
        assert_allclose(
            encoder.encodings_[k] - y.mean(),
            model.random_effects_[name][:, 0],
            atol=tolerance,
        )
        assert encoder.variances_[k] == pytest.approx(
            model.covariances_[name].item(), rel=2 * tolerance
        )


@pytest.mark.parametrize(
    ("columns", "most"), [(["user"], 1.005), (["user", "item"], 0.98)]
)
def test_against_target_encoding(columns, most):
    (X, y), (other, truth) = draw(), draw(1)
    errors = []
    for encoder in (RandomEffectsEncoder(), TargetEncoder()):
        model = make_pipeline(encoder, LinearRegression()).fit(X[columns], y)
        errors.append(np.std(model.predict(other[columns]) - truth))
    assert errors[0] < most * errors[1]


def test_a_rows_own_target_stays_out_of_its_code():
    X, y = draw(counts=(1000, 3))
    y = np.random.default_rng(1).permutation(y)
    X["row"] = np.arange(len(y))
    codes = RandomEffectsEncoder().fit_transform(X, y)
    assert np.abs(np.corrcoef(codes.T, y)[-1, :-1]).max() < 0.08
    X, y = draw()
    codes = RandomEffectsEncoder(cv=GroupKFold(2)).fit_transform(X, y, groups=X.user)
    assert len(np.unique(codes[:, 0])) == 2


@pytest.mark.parametrize("cuts", [[5], [4, 6]])
def test_classes_are_laid_out_as_by_target_encoding(cuts):
    X, y = draw(counts=(8, 5))
    y = np.array(["mid", "high", "low"])[np.digitize(y, cuts)]
    ours, theirs = (
        kind().set_output(transform="pandas").fit(X, y)
        for kind in (RandomEffectsEncoder, TargetEncoder)
    )
    assert ours.target_type_ == theirs.target_type_
    assert_array_equal(ours.classes_, theirs.classes_)
    assert_allclose(ours.target_mean_, theirs.target_mean_)
    pd.testing.assert_frame_equal(ours.transform(X), theirs.transform(X), atol=0.06)
    pd.testing.assert_frame_equal(
        ours.fit_transform(X, y), theirs.transform(X), atol=0.1
    )


def test_missing_and_unseen_categories_in_any_frame():
    X, y = draw(counts=(8, 5))
    expected = RandomEffectsEncoder().fit(X, y).transform(X)
    X = X.assign(
        user=np.array([*"abcdefg", None])[X.user], item=X.item.mask(X.item == 4)
    )
    for frame in (X, X.astype("category"), pl.from_pandas(X), X.to_numpy()):
        encoder = pickle.loads(pickle.dumps(RandomEffectsEncoder().fit(frame, y)))
        assert_allclose(encoder.transform(frame), expected)
        assert_allclose(encoder.transform(frame[:1]), expected[:1])
        assert np.isnan(encoder.categories_[0][-1])
    encoder.fit(X.dropna(), y[X.notna().all(axis=1)])
    assert_array_equal(
        encoder.transform(pd.DataFrame({"user": ["z", None], "item": 9})),
        encoder.target_mean_,
    )
    with pytest.warns(GroupsWarning, match="'A'"):
        encoder.transform(X.assign(user="A"))


def test_two_huge_factors_and_a_constant_target():
    X, y = draw(n=60_000, counts=(15_000, 15_000))
    assert_allclose(RandomEffectsEncoder().fit(X, y).variances_, 1, rtol=0.15)
    assert_array_equal(
        RandomEffectsEncoder().fit_transform(X[:50], np.full(50, 0.5)), 0.5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "cv must be an integer >= 2"),
        ({"cv": 50}, "at least as many rows"),
        ({"cv": ShuffleSplit(2)}, "exactly once"),
        ({"target_type": "binary", "cv": KFold()}, "needs two classes"),
        ({"target_type": "counts"}, "target_type must be one of"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        RandomEffectsEncoder(**options).fit_transform(*draw(n=20))
