import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

from tests.support import SUBJECTS, binary_data, logistic, mean

X, y = binary_data(n_groups=20)
third = np.arange(len(y)) == 3

BAD_DATA = [
    ({"X": X.assign(g=X.g.mask(third))}, "group column 'g' has missing labels"),
    ({"X": X.assign(g=X.g.astype(str).mask(third))}, "'g' has missing labels"),
    ({"X": X.assign(g=X.g.astype("Int64").mask(third))}, "'g' has missing labels"),
    (
        {"X": X.assign(g=X.g.astype(object).mask(third, None)).to_numpy()},
        "'x0' has missing",
    ),
    ({"X": X.assign(g=[[1]] * len(y))}, "hashable"),
    ({"X": X.assign(a=X.a.mask(third))}, "'a' of X contains NaN, first in row 3"),
    ({"X": X.assign(a=X.a.astype("Float64").mask(third))}, "'a' of X contains NaN"),
    (
        {"X": X.assign(a=(X.a > 0).astype("boolean").mask(third))},
        "'a' of X contains NaN",
    ),
    ({"X": pl.from_pandas(X.assign(a=X.a.mask(third)))}, "'a' of X contains NaN"),
    ({"X": X.assign(b=X.b.mask(third, np.inf))}, "'b' of X contains infinity"),
    ({"X": X.assign(b="red")}, "'b' of X is not numeric.*OneHotEncoder"),
    ({"X": X.assign(b="red").to_numpy()}, "'x2' of X is not numeric"),
    ({"X": X.assign(b=pd.Categorical(X.g % 3))}, "'b' of X is not numeric"),
    ({"X": X.assign(b=pd.Timestamp("2020"))}, "'b' of X is not numeric"),
    ({"X": X.assign(b=X.b * 1e200)}, "overflow"),
    ({"X": X[:0], "y": y[:0]}, "0 sample"),
    ({"y": y[1:]}, "rows but y has"),
    ({"y": np.where(third, np.nan, y)}, "y contains NaN.*row 3"),
    ({"y": np.where(third, np.inf, y)}, "y contains NaN, None or infinity"),
    ({"y": [None, *"ab" * len(y)][: len(y)]}, "y contains NaN, None"),
    ({"sample_weight": -y}, "negative"),
    ({"sample_weight": 0 * y}, "zero for every row"),
    ({"sample_weight": np.where(third, np.nan, 1)}, "sample_weight contains NaN"),
    ({"sample_weight": [1, 2]}, "rows but sample_weight has 2"),
    ({"groups": [1, 2]}, "rows but groups has 2"),
    ({"groups": X.g // 2}, "disagrees with the group column 'g'"),
    ({"groups": "g"}, "use group_column"),
    ({"groups": X[["g", "a"]]}, "one grouping factor"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD_DATA)
def test_bad_data(subject, arguments, message):
    with pytest.raises(ValueError, match=message):
        subject.make().fit(**{"X": X, "y": y} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": y * 0}, "only one class"),
        ({"y": X.g % 5}, "Only binary.*counts"),
        ({"y": y / 2 + 0.1}, "continuous"),
        ({"sample_weight": y}, "only one class"),
    ],
)
def test_bad_classes(arguments, message):
    with pytest.raises(ValueError, match=message):
        logistic().fit(**{"X": X, "y": y} | arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"group_column": "nobody"},
        {"group_column": 3},
        {"group_column": 1.0},
        {"offset_column": "g"},
        {"random_slopes": ["g"]},
        {"random_slopes": ["a", 1]},
        {"random_slopes": ["z"]},
        {"random_intercept": False},
        {"covariance_type": "tied"},
        {"n_quadrature_points": 0},
        {"n_quadrature_points": 2.5},
        {"n_quadrature_points": "many"},
        {"n_quadrature_points": 1001},
        {"alpha": -1},
        {"alpha": np.nan},
        {"tol": 0},
        {"max_iter": 0},
        {"n_jobs": 0},
        {"verbose": -1},
        {"fit_intercept": "yes"},
        {"row_effects": True},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    name = next(iter(options))
    for subject in SUBJECTS.values():
        if name in subject.make().get_params():
            with pytest.raises(ValueError, match=name):
                subject.make(**options).fit(X, y)


def test_bad_calls_after_the_fit(subject):
    model = subject.fitted
    with pytest.raises(ValueError, match="kind must be one of"):
        model.predict_interval(X, kind="both")
    with pytest.raises(ValueError, match="effects must be one of"):
        model.predict(X, effects="best")
    with pytest.raises(ValueError, match="same order"):
        model.predict(X[["g", "b", "a"]])


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failed_fit_changes_nothing(subject, error, monkeypatch):
    def fail(*_, **__):
        raise error

    fresh, fitted = subject.make(), subject.make().fit(subject.X, subject.y)
    expected = mean(fitted, X)
    monkeypatch.setattr(subject.cls, "_run", fail)
    for model in (fresh, fitted):
        with pytest.raises(error):
            model.fit(X[["g", "a"]], y)
    for method in (fresh.summary, fresh.conf_int, lambda: fresh.predict(X)):
        with pytest.raises(NotFittedError):
            method()
    assert_array_equal(mean(fitted, X), expected)
