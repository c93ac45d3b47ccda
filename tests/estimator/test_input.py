"""Input that is nearly right: it is read as meant, or its fault is named."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

from skmix import (
    AGHQMixedRegressor,
    MarquardtLevenberg,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
)
from skmix._model.labels import read_groups
from skmix.datasets import load_epilepsy, load_sleepstudy
from skmix.exceptions import FamilyWarning, GroupsWarning
from tests.support import logistic, mean

X, y = load_sleepstudy(return_X_y=True, as_frame=True)
VARIANTS = {
    "case": str.upper,
    "blank": lambda label: f" {label}",
    "no-break blank": lambda label: label.replace(" ", "\xa0"),
    "zero-width blank": lambda label: f"{label}\u200b",
    "Unicode form": lambda label: label.replace("\xe9", "e\u0301"),
}
CONTAINERS = {
    "list": list,
    "array": np.array,
    "object": lambda labels: pd.Series(labels, dtype=object),
    "string": lambda labels: pd.Series(labels, dtype="string"),
    "categorical": lambda labels: pd.Categorical(labels, [*"zyxwcba"]),
    "categorical series": lambda labels: pd.Series(labels, dtype="category"),
    "polars": pl.Series,
    "polars categorical": lambda labels: pl.Series(labels, dtype=pl.Categorical),
    "polars enum": lambda labels: pl.Series(labels, dtype=pl.Enum([*"zyxwcba"])),
    "arrow": lambda labels: pa.chunked_array([labels[:1], labels[1:]], pa.string()),
    "arrow dictionary": lambda labels: pa.chunked_array([labels]).dictionary_encode(),
}


def linear(**options):
    return TwoVarianceLMM(**{"group_column": "subject"} | options)


@pytest.mark.parametrize("container", CONTAINERS)
@given(st.lists(st.sampled_from("abcxy"), min_size=1))
def test_text_labels_are_numbered_as_by_sorting(container, labels):
    found = read_groups(CONTAINERS[container](labels), "groups")
    for ours, theirs in zip(found, np.unique(labels, return_inverse=True), strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("container", sorted(CONTAINERS.keys() - {"array"}))
def test_a_missing_text_label_is_refused(container):
    with pytest.raises(ValueError, match="missing labels"):
        read_groups(CONTAINERS[container](["a", None, "b"]), "groups")


@pytest.mark.parametrize("variant", VARIANTS)
def test_labels_that_look_alike_are_named_and_not_merged(subject, variant):
    labels = "caf\xe9 " + subject.X.g.astype(str)
    dirty = labels.mask(labels.index == 1, VARIANTS[variant](labels[1]))
    clean, mixed = subject.X.assign(g=labels), subject.X.assign(g=dirty)
    with pytest.warns(GroupsWarning, match="count as two groups") as caught:
        model = subject.make().fit(mixed, subject.y)
    assert ascii(dirty[1]) in str(caught[0].message)
    assert len(model.groups_) == labels.nunique() + 1
    assert "count as two groups" in " ".join(str(model.summary()).split())

    model.fit(clean, subject.y)
    with pytest.warns(GroupsWarning, match="unseen group, though"):
        predicted = mean(model, mixed)
    assert predicted[1] == pytest.approx(mean(model, clean, effects="marginal")[1])
    with pytest.warns(GroupsWarning, match="count as two groups"):
        model.log_likelihood(mixed, subject.y)


def test_a_number_beside_its_text():
    mixed = X.assign(subject=X.subject.astype(object).mask(X.index == 0, "308"))
    with pytest.warns(GroupsWarning, match="308 and '308'"):
        assert len(linear().fit(mixed, y).groups_) == 19
    with pytest.warns(GroupsWarning, match="'308' counts as an unseen"):
        linear().fit(X, y).predict(mixed)
    with pytest.warns(GroupsWarning, match="'308' to 308"):
        linear().fit(X, y).predict(X.astype({"subject": str}))


@pytest.mark.parametrize("effects", ["marginal", "zero"])
def test_labels_may_be_missing_where_they_do_not_matter(subject, effects):
    model, blank = subject.fitted, subject.X.assign(g=None)
    assert_array_equal(
        *(mean(model, rows, effects=effects) for rows in (blank, subject.X))
    )
    with pytest.raises(ValueError, match="missing labels"):
        mean(model, blank)


@pytest.mark.parametrize("cls", [AGHQMixedRegressor, SemiparametricMixtureRegressor])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_fractions_are_no_counts(cls, family):
    with pytest.warns(FamilyWarning, match="0.24956.*gaussian"):
        cls(family=family, group_column="subject").fit(X, y / 1000)


def test_a_rate_weighted_by_its_exposure_is_a_count():
    rows, counts = load_epilepsy(return_X_y=True, as_frame=True)
    model = AGHQMixedRegressor(group_column="subject")
    weighted = model.fit(rows, counts / 2, sample_weight=2.0).coef_
    assert_allclose(weighted, model.fit(rows, counts).coef_, atol=1e-4)


@pytest.mark.parametrize("frame", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame])
def test_column_names_are_checked(frame):
    model = linear().fit(frame(X), y)
    assert list(model.feature_names_in_) == list(X)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame(X[X.columns[::-1]]))
    with pytest.raises(ValueError, match="unseen at fit time:\n- day\n"):
        model.predict(frame(X.rename(columns={"days": "day"})))
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.predict(X.to_numpy())
    assert not hasattr(
        linear(group_column=0).fit(X, y).fit(X.values, y), "feature_names_in_"
    )


DURATIONS = pd.to_timedelta(y, unit="ms")
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(X.days, unit="D")


@pytest.mark.parametrize(
    ("rows", "response", "message"),
    [
        (X, DURATIONS, "durations.*timedelta64"),
        (X, DURATIONS.astype(object), "durations"),
        (X, pl.from_pandas(DURATIONS), "durations"),
        (X, DURATIONS.mask(X.index == 3), "NaT.*row 3"),
        (X.assign(days=DATES), y, "'days'.*elapsed time"),
        (X.assign(days=DATES.dt.date), y, "'days'.*elapsed time"),
        (pl.from_pandas(X).lazy(), y, "collect"),
    ],
)
def test_refusals_name_the_cure(rows, response, message):
    with pytest.raises(ValueError, match=message):
        linear().fit(rows, response)


def test_integer_names_that_are_not_positions():
    rows = X[["subject", "days"]].set_axis([1, 2], axis=1)
    with pytest.warns(UserWarning, match="named 1 is at position 0.*astype"):
        assert len(linear(group_column=1).fit(rows, y).groups_) == 10
    with pytest.raises(ValueError, match="named 2 is at position 1"):
        linear(group_column=2).fit(rows, y)
    assert (
        len(linear(group_column=0).fit(rows.set_axis([0, 1], axis=1), y).groups_) == 18
    )


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_name_lost_in_a_column_transformer(output):
    columns = make_column_transformer(
        (StandardScaler(), ["days"]), remainder="passthrough"
    )
    with pytest.raises(
        ValueError, match=r"verbose_feature_names_out=False.*set_output"
    ):
        make_pipeline(columns.set_output(transform=output), linear()).fit(X, y)


def test_the_summary_shows_what_the_groups_are(subject):
    sizes, text = subject.X.groupby("g").size(), str(subject.fitted.summary())
    assert "Group column g" in " ".join(text.split())
    assert (
        f"smallest {sizes.min()}, median {sizes.median():g}, largest {sizes.max()}"
        in text
    )


def test_other_names_for_the_same_things():
    model = linear().fit(X, y)
    assert_array_equal(model.random_modes_, model.random_effects_)
    assert_array_equal(model.conf_int(method="profile"), model.conf_int())
    result = MarquardtLevenberg().minimize(lambda x: x @ x / 2, [1.0])
    assert_allclose(result.conf_int(method="profile"), [[-1.96, 1.96]], atol=1e-3)


@pytest.mark.parametrize("verbose", [0, 1])
def test_the_bootstrap_without_a_console(verbose):
    model = linear(verbose=verbose).fit(X, y)
    options = {"method": "bootstrap", "n_resamples": 5, "random_state": 0}
    with contextlib.redirect_stderr(None):
        intervals = model.conf_int(**options)
    assert_array_equal(intervals, model.conf_int(**options))


def test_fits_in_threads_leave_blas_as_it_was(toenail):
    def counts():
        return [p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"]

    def set_elsewhere(count):  # a thread that has ended keeps no control of the limit
        setter = threading.Thread(target=threadpool_limits, args=(count, "blas"))
        setter.start()
        setter.join()

    original = max(counts())
    set_elsewhere(2)
    try:
        before = counts()
        with ThreadPoolExecutor(2) as pool:
            for _ in range(3):
                [
                    *pool.map(
                        lambda k: logistic(n_quadrature_points=k).fit(*toenail),
                        [1, 100],
                    )
                ]
        assert counts() == before
    finally:
        set_elsewhere(original)


def test_an_index_of_several_levels_gives_the_groups(subject):
    X, y = subject.X[["a", "b"]], subject.y
    index = pd.MultiIndex.from_arrays(divmod(subject.X.g, 7))
    model = subject.make(group_column=None).fit(X, y, groups=index)
    assert model.log_likelihood_ == pytest.approx(subject.fitted.log_likelihood_)
