"""Changes of the input that must not change the model."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skmix.exceptions import CollinearityWarning, GroupsWarning
from tests.support import SUBJECTS, assert_same_fit, binary_data, logistic, mean

DAY = datetime.date(2020, 1, 1)


@pytest.mark.parametrize("n_points", [1, 5, "auto"])
@pytest.mark.parametrize("covariance_type", ["full", "diag"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (-1, 0), (1, 1e6)])
def test_units_of_a_feature_with_a_random_slope(
    scale, shift, covariance_type, n_points
):
    X, y = binary_data()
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


@pytest.mark.filterwarnings("ignore:The labels 0 and '0' count as two groups")
@pytest.mark.parametrize("relabel", LABELS.values(), ids=LABELS)
def test_labels_of_any_type_in_any_order(subject, relabel):
    X, y = subject.X, subject.y
    order = np.random.default_rng(0).permutation(len(X))
    data = X.assign(g=relabel(X.g)).iloc[order]
    model = subject.make().fit(data, pd.Series(y[order]))
    assert_same_fit(model, subject.fitted)
    assert len(model.groups_) == 60
    assert_allclose(mean(model, data), mean(subject.fitted, X)[order], atol=1e-6)

    features = data[["a", "b"]]
    model = subject.make(group_column=None).fit(features, y[order], groups=data.g)
    predicted = mean(model, features, groups=list(data.g))
    assert_allclose(predicted, mean(subject.fitted, X)[order], atol=1e-6)


def test_labels_match_across_types(subject):
    X, y = subject.X, subject.y
    assert_array_equal(mean(subject.fitted, X.astype(float)), mean(subject.fitted, X))
    model = subject.make().fit(X.assign(g=LABELS["timestamps"](X.g)), y)
    dates = X.assign(g=LABELS["dates"](X.g))
    assert_allclose(mean(model, dates), mean(subject.fitted, X))
    with pytest.warns(GroupsWarning, match="strings here but were numbers"):
        subject.fitted.predict(X.astype({"g": str}))


def test_floats_that_may_have_merged_labels_warn(subject):
    X, y = subject.X, subject.y
    with pytest.warns(GroupsWarning, match=r"above 2\*\*53"):
        subject.make().fit(X.assign(g=X.g + 2**54).to_numpy(), y)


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
def test_containers(subject, convert):
    X, y = subject.X, subject.y
    model = subject.make().fit(convert(X), list(y))
    assert_same_fit(model, subject.fitted)
    assert_allclose(mean(model, convert(X)), mean(subject.fitted, X), atol=1e-6)


def test_any_two_classes():
    X, y = binary_data()
    base = logistic().fit(X, y)
    model = logistic().fit(X, np.array(["no", "yes"])[y])
    assert_same_fit(model, base)
    assert_array_equal(model.predict(X) == "yes", base.predict(X))


@given(seed=st.integers(0, 999), slopes=st.booleans())
@settings(max_examples=10)
def test_integer_weights_repeat_and_delete_rows(subject, seed, slopes):
    quadrature = "n_quadrature_points" in subject.options
    options = {"random_slopes": ["a"]} if slopes and quadrature else {}
    X, y = subject.X, subject.y
    weights = np.random.default_rng(seed).integers(0, 3, len(y))
    weights[X.g < 2] = 0
    y = np.where(X.g < 2, y.max(), y)  # outlying groups
    weighted = subject.make(**options).fit(X, y, sample_weight=weights)
    rows = np.repeat(np.arange(len(y)), weights)
    repeated = subject.make(**options).fit(X.iloc[rows], y[rows])
    assert_same_fit(weighted, repeated)
    assert_array_equal(weighted.groups_, repeated.groups_)
    assert weighted.bic_ == pytest.approx(repeated.bic_)
    assert_allclose(mean(weighted, X), mean(repeated, X), atol=1e-5)


def test_fractional_weights_add_up(subject):
    X, y = subject.X, subject.y
    share = np.random.default_rng(0).random(len(y))
    model = subject.make().fit(
        pd.concat([X, X]), np.r_[y, y], None, np.r_[share, 1 - share]
    )
    assert_same_fit(model, subject.fitted)


@pytest.mark.parametrize("extra", ["a", "0.1", "0", "1e6 + a - 3 * b"])
def test_an_aliased_column_is_dropped(subject, extra):
    X, y = subject.X, subject.y
    data = X.assign(extra=X.eval(extra))
    with pytest.warns(CollinearityWarning, match="0: 'extra'\\."):
        model = subject.make().fit(data, y)
    assert_allclose(
        np.atleast_2d(model.coef_),
        np.c_[np.atleast_2d(subject.fitted.coef_), 0],
        atol=1e-6,
    )
    assert model.coef_.flat[-1] == 0
    assert_allclose(mean(model, data), mean(subject.fitted, X), atol=1e-6)
    assert model.aic_ == pytest.approx(subject.fitted.aic_)
    assert model.conf_int(method="wald")["extra"] == (-np.inf, np.inf)


def test_full_one_hot_coding_loses_its_last_column(subject):
    X, y = subject.X, subject.y
    data = X.join(pd.get_dummies(np.arange(len(X)) % 3, prefix="level"))
    with pytest.warns(CollinearityWarning, match="0: 'level_2'\\."):
        with_intercept = subject.make().fit(data, y)
    without = subject.make().fit(data.iloc[:, :-1], y)
    assert_allclose(
        mean(with_intercept, data), mean(without, data.iloc[:, :-1]), atol=1e-6
    )


def test_nearly_collinear_polynomials_are_kept(subject):
    X, y = subject.X, subject.y
    year = 2000 + X.a
    raw = subject.make().fit(X.assign(a=year, square=year**2), y)
    centred = subject.make().fit(X.assign(square=X.a**2), y)
    assert raw.log_likelihood_ == pytest.approx(centred.log_likelihood_, abs=1e-6)
    square = raw.param_names_.index("square")
    errors = raw.standard_errors_[square], centred.standard_errors_[square]
    assert errors[0] == pytest.approx(errors[1], rel=1e-4)


@given(
    scale=st.sampled_from([1e-6, -3.0, 1e6]),
    shift=st.sampled_from([0, 1e6]),
    seed=st.integers(0, 99),
)
@settings(max_examples=8)
def test_units_order_and_labels_together(subject, scale, shift, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(subject.y))
    X = subject.X.iloc[order]
    moved = X.assign(a=(X.a + shift) * scale, g=rng.permutation(60)[X.g])
    model, base = subject.make().fit(moved, subject.y[order]), subject.fitted
    assert_allclose(mean(model, moved), mean(base, X), atol=1e-5)
    found, expected = (m.conf_int(parameters=["a"]) for m in (model, base))
    assert_allclose(np.sort(np.asarray(found) * scale), expected, atol=1e-5)
    found, expected = model.predict_interval(moved), base.predict_interval(X)
    assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["linear", "mixture"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (-1, 1e6)])
def test_units_of_the_response(name, scale, shift):
    subject = SUBJECTS[name]
    model = subject.make().fit(subject.X, subject.y * scale + shift)
    predicted = (model.predict(subject.X) - shift) / scale
    assert_allclose(predicted, subject.fitted.predict(subject.X), atol=1e-6)
    found = np.asarray(model.conf_int(parameters=[-1])) / scale**2
    assert_allclose(found, subject.fitted.conf_int(parameters=[-1]), rtol=1e-5)


def test_narrow_types(subject):
    X = subject.X.assign(a=subject.X.a.astype("float32"), b=subject.X.b > 0)
    narrow, wide = (subject.make().fit(d, subject.y) for d in (X, X.astype(float)))
    assert_array_equal(narrow.params_, wide.params_)


@pytest.mark.parametrize("effects", ["posterior", "mode", "marginal", "zero"])
def test_each_row_of_a_batch_is_predicted_as_if_alone(subject, effects):
    batch, model = subject.X[::37].assign(g=lambda X: 2 * X.g), subject.fitted
    alone = [mean(model, batch[k : k + 1], effects=effects) for k in range(len(batch))]
    assert_allclose(mean(model, batch, effects=effects), np.ravel(alone), rtol=1e-12)


def test_n_jobs_changes_nothing(subject):
    X, y = subject.X, subject.y
    more = {"n_init": 3} if "n_init" in subject.options else {}
    one, two = (subject.make(n_jobs=n, **more).fit(X, y) for n in (1, 2))
    assert_array_equal(one.params_, two.params_)
    assert_array_equal(one.conf_int(), two.conf_int())
    options = {"method": "bootstrap", "n_resamples": 12, "random_state": 0}
    assert_array_equal(one.conf_int(**options), two.conf_int(**options))


@pytest.mark.parametrize("n_rows", [1_000, 10_000])
def test_more_rows_raise_no_false_warning(subject, n_rows):
    X = subject.X.sample(n_rows, replace=True, random_state=0)
    X["g"] = np.arange(n_rows) // 5
    assert subject.make().fit(X, subject.fitted.simulate(X, random_state=0)).converged_
