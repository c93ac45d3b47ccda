"""Changes of the input that must not change the model."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skmix.exceptions import CollinearityWarning, GroupsWarning
from tests.support import assert_same_fit, binary_data, logistic

X, y = binary_data()
DAY = datetime.date(2020, 1, 1)


@pytest.fixture(scope="module")
def base():
    return logistic().fit(X, y)


@pytest.mark.parametrize("n_points", [1, 5, "auto"])
@pytest.mark.parametrize("covariance_type", ["full", "diag"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (-1, 0), (1, 1e6)])
def test_units_of_a_feature_with_a_random_slope(
    scale, shift, covariance_type, n_points
):
    # A diagonal covariance is a different model after a shift of its slope.
    column = "b" if shift and covariance_type == "diag" else "a"
    options = {"covariance_type": covariance_type, "n_quadrature_points": n_points}
    moved = X.assign(**{column: X[column] * scale + shift})
    first, second = (
        logistic(random_slopes=["a"], **options).fit(data, y) for data in (X, moved)
    )
    assert second.log_likelihood_ == pytest.approx(first.log_likelihood_, abs=1e-7)
    assert_allclose(second.predict_proba(moved), first.predict_proba(X), atol=1e-6)
    position = first.param_names_.index(column)
    assert second.params_[position] * scale == pytest.approx(
        first.params_[position], 1e-5
    )
    factor = scale**2 if column == "a" else 1
    assert_allclose(
        second.standard_errors_[-1] * factor, first.standard_errors_[-1], 1e-4
    )


LABELS = {
    "strings": lambda g: g.map("patient {}".format),
    "floats": lambda g: g / 7,
    "negative": lambda g: -g,
    "timestamps": lambda g: pd.Timestamp(DAY) + pd.to_timedelta(g, "D"),
    "zoned": lambda g: pd.Timestamp(DAY, tz="UTC") + pd.to_timedelta(g, "D"),
    "dates": lambda g: g.map(lambda k: DAY + datetime.timedelta(k)),
    "huge": lambda g: g + 2**60,
    "unsigned": lambda g: g.astype("uint64") + 2**63,
    "beyond int64": lambda g: g.astype(object) + 2**70,
    "nullable": lambda g: (g + 2**60).astype("Int64"),
    "arrow": lambda g: g.astype(str).astype("string[pyarrow]"),
    "categorical": lambda g: pd.Categorical(g, categories=np.arange(99, -5, -1)),
    "tuples": lambda g: g.map(lambda k: divmod(k, 7)),
    "mixed": lambda g: g.map(lambda k: str(k // 2) if k % 2 else k // 2),
}


@pytest.mark.parametrize("relabel", LABELS.values(), ids=LABELS)
def test_labels_of_any_type_in_any_order(base, relabel):
    order = np.random.default_rng(0).permutation(len(X))
    data = X.assign(g=relabel(X.g)).iloc[order]
    model = logistic().fit(data, pd.Series(y[order]))
    assert_same_fit(model, base)
    assert len(model.groups_) == 60
    assert_allclose(model.predict_proba(data), base.predict_proba(X)[order], atol=1e-6)

    features = data[["a", "b"]]
    model = logistic(group_column=None).fit(features, y[order], groups=data.g)
    predicted = model.predict_proba(features, groups=list(data.g))
    assert_allclose(predicted, base.predict_proba(X)[order], atol=1e-6)


def test_labels_match_across_types(base):
    assert_array_equal(base.predict_proba(X.astype(float)), base.predict_proba(X))
    model = logistic().fit(X.assign(g=LABELS["timestamps"](X.g)), y)
    dates = X.assign(g=LABELS["dates"](X.g))
    assert_allclose(model.predict_proba(dates), base.predict_proba(X))
    with pytest.warns(GroupsWarning, match="strings here but were numbers"):
        base.predict(X.astype({"g": str}))


def test_floats_that_may_have_merged_labels_warn():
    with pytest.warns(GroupsWarning, match=r"above 2\*\*53"):
        logistic().fit(X.assign(g=X.g + 2**54).to_numpy(), y)


def read_only(array):
    array.setflags(write=False)
    return array


CONTAINERS = {
    "array": lambda X: X.to_numpy(),
    "read-only": lambda X: read_only(X.to_numpy(copy=True)),
    "objects": lambda X: X.astype({"g": str}).to_numpy(),
    "lists": lambda X: [[g + 2**60, a, b] for g, a, b in X.itertuples(index=False)],
    "sparse": lambda X: sparse.csr_array(X.to_numpy()),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda X: pl.from_pandas(X.astype({"g": str})),
    "unnamed frame": lambda X: pd.DataFrame(X.to_numpy()),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_containers(base, convert):
    model = logistic().fit(convert(X), list(y))
    assert_same_fit(model, base)
    assert_allclose(model.predict_proba(convert(X)), base.predict_proba(X), atol=1e-6)


def test_any_two_classes(base):
    model = logistic().fit(X, np.array(["no", "yes"])[y])
    assert_same_fit(model, base)
    assert_array_equal(model.predict(X) == "yes", base.predict(X))


@given(seed=st.integers(0, 999), slopes=st.sampled_from([None, ["a"]]))
def test_integer_weights_repeat_and_delete_rows(seed, slopes):
    weights = np.random.default_rng(seed).integers(0, 3, len(y))
    weights[X.g < 2] = 0
    weighted = logistic(random_slopes=slopes).fit(X, y, sample_weight=weights)
    rows = np.repeat(np.arange(len(y)), weights)
    repeated = logistic(random_slopes=slopes).fit(X.iloc[rows], y[rows])
    assert_same_fit(weighted, repeated)
    assert_array_equal(weighted.groups_, repeated.groups_)
    assert weighted.bic_ == pytest.approx(repeated.bic_)
    assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-5)


def test_fractional_weights_add_up(base):
    share = np.random.default_rng(0).random(len(y))
    model = logistic().fit(
        pd.concat([X, X]), np.r_[y, y], None, np.r_[share, 1 - share]
    )
    assert_same_fit(model, base)


@pytest.mark.parametrize(
    "extra", [X.a, 0.1, 0, 1e6 + X.a - 3 * X.b], ids=["twin", "constant", "zero", "sum"]
)
def test_an_aliased_column_is_dropped(base, extra):
    data = X.assign(extra=extra)
    with pytest.warns(CollinearityWarning, match="0: 'extra'\\."):
        model = logistic().fit(data, y)
    assert_allclose(model.coef_, np.c_[base.coef_, 0], atol=1e-6)
    assert model.coef_[0, -1] == 0
    assert_allclose(model.predict_proba(data), base.predict_proba(X), atol=1e-6)
    assert model.aic_ == pytest.approx(base.aic_)
    assert model.conf_int(method="wald")["extra"] == (-np.inf, np.inf)


def test_full_one_hot_coding_loses_its_last_column():
    data = X.join(pd.get_dummies(np.arange(len(X)) % 3, prefix="level"))
    with pytest.warns(CollinearityWarning, match="0: 'level_2'\\."):
        with_intercept = logistic().fit(data, y)
    without = logistic(fit_intercept=False).fit(data, y)
    assert_allclose(
        with_intercept.predict_proba(data), without.predict_proba(data), atol=1e-6
    )


def test_nearly_collinear_polynomials_are_kept():
    year = 2000 + X.a
    raw = logistic().fit(X.assign(a=year, square=year**2), y)
    centred = logistic().fit(X.assign(square=X.a**2), y)
    assert raw.log_likelihood_ == pytest.approx(centred.log_likelihood_, abs=1e-6)
    assert raw.standard_errors_[3] == pytest.approx(
        centred.standard_errors_[3], rel=1e-4
    )
