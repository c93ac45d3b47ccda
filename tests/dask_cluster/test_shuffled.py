"""After a shuffle, each row keeps its own response, weight and group."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmix import AGHQMixedRegressor, MixedEffectsRegressor, TwoVarianceLMM
from skmix._model.row_order import count_shuffles, series_behind

pytestmark = pytest.mark.filterwarnings(
    "ignore:X is a Dask data frame, but there is no",
    "ignore:Running on a single-machine scheduler",  # beside the other tests' client
)

rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": rng.normal(size=600), "g": rng.integers(30, size=600)})
ROWS["w"] = rng.integers(1, 4, 600)
ROWS["y"] = 2 * ROWS.x + rng.normal(rng.normal(size=30)[ROWS.g])
SITES = pd.DataFrame({"g": range(30), "size": 1.0})


def regressor():
    return AGHQMixedRegressor(family="gaussian")


@pytest.fixture(scope="module")
def fitted():
    return regressor().fit(ROWS[["x"]], ROWS.y, groups=ROWS.g, sample_weight=ROWS.w)


@pytest.fixture(
    params=["no client", "p2p", pytest.param("disk", marks=pytest.mark.slow)]
)
def merged(request, monkeypatch):
    """The rows after a merge, which also leaves them an index that says nothing."""

    def no_client():
        raise ValueError("No global client found and no address provided")

    options = {"dataframe.shuffle.method": request.param}
    if request.param == "no client":
        monkeypatch.setattr("distributed.get_client", no_client)
        options = {"dataframe.shuffle.method": "disk", "scheduler": "threads"}
    else:
        request.getfixturevalue("client")
    with dask.config.set(options):
        yield dd.from_pandas(ROWS, 5).merge(dd.from_pandas(SITES, 5), broadcast=False)


@pytest.mark.parametrize("renamed", [False, True])
def test_series_of_the_same_frame_stay_paired(merged, fitted, renamed):
    # Renaming leads Dask's optimiser to shuffle once for X and once more for y.
    y = merged.rename(columns={"y": "z"}).z if renamed else merged.y
    far = merged[["x"]].astype({"x": float}), y
    far_vectors = {"groups": merged.g, "sample_weight": merged.w}
    assert_allclose(regressor().fit(*far, **far_vectors).params_, fitted.params_, 1e-5)
    for method in (fitted.score, fitted.log_likelihood):
        expected = method(ROWS[["x"]], ROWS.y, groups=ROWS.g, sample_weight=ROWS.w)
        assert method(*far, **far_vectors) == pytest.approx(expected)


@pytest.mark.slow
def test_the_values_of_a_column_stay_paired(merged, fitted):
    vectors = {"groups": merged.g.values, "sample_weight": merged.w.to_dask_array()}
    model = regressor().fit(merged[["x"]], merged.y.values, **vectors)
    assert_allclose(model.params_, fitted.params_, 1e-5)


def test_formulas_refuse_a_shuffled_vector_beside_rows_in_memory():
    shuffled = dd.from_pandas(ROWS, 5).shuffle("g", shuffle_method="disk")
    X = ROWS[["x", "g"]]
    model = MixedEffectsRegressor("x + (1 | g)").fit(X, ROWS.y)
    for method in (model.fit, model.score, model.log_likelihood):
        with pytest.raises(ValueError, match="rows of y cannot be paired"):
            method(X, shuffled.y)
        with pytest.raises(ValueError, match="rows of sample_weight cannot be paired"):
            method(X, ROWS.y, sample_weight=shuffled.w.values)
    with pytest.raises(ValueError, match=r"compute\(\) once on the whole frame"):
        model.fit(shuffled)


def test_what_is_computed_apart_is_refused(merged, fitted):
    X, before = merged[["x"]], dd.from_pandas(ROWS, 5)
    for rows, y in [
        (X, merged.y.values + 1),
        (X, before.shuffle("w").y.values),
        (X, ROWS.y.to_numpy()),
        (X, before.y),
        (X, before.shuffle("g").shuffle("w").y),
        (before[["x"]], merged.y.values),
        (ROWS[["x"]], merged.y),
    ]:
        groups = merged.g if rows is X else ROWS.g
        for method in (regressor().fit, fitted.score):
            with pytest.raises(
                ValueError, match=r"rows of y cannot be paired.*persist"
            ):
                method(rows, y, groups=groups)
    with pytest.raises(ValueError, match="rows of sample_weight cannot be paired"):
        regressor().fit(X, merged.y, groups=merged.g, sample_weight=2 * merged.w.values)
    with pytest.raises(ValueError, match="rows of groups cannot be paired"):
        TwoVarianceLMM().fit(ROWS[["x"]], ROWS.y, groups=merged.g)


@pytest.mark.slow
def test_a_persisted_frame_has_one_order(merged, fitted):
    rows = merged.persist()
    model = regressor().fit(
        rows[["x"]], rows.y.values, groups=rows.g, sample_weight=rows.w.compute().values
    )
    assert_allclose(model.params_, fitted.params_, rtol=1e-5)
    found = rows.assign(p=fitted.predict(rows[["x"]], groups=rows.g)).compute()
    assert_allclose(found.p, fitted.predict(found[["x"]], groups=found.g))


def test_predictions_warn_that_their_order_is_their_own(merged, fitted):
    with pytest.warns(UserWarning, match="may not line up"):
        lazy = fitted.predict(merged[["x"]], groups=merged.g)
    expected = fitted.predict(ROWS[["x"]], groups=ROWS.g)
    assert_allclose(np.sort(lazy.compute()), np.sort(expected))


def test_predictions_refuse_groups_in_another_order(fitted):
    X, groups = (dd.from_pandas(d, 2, sort=False) for d in (ROWS[["x"]], ROWS.g[::-1]))
    with pytest.raises(ValueError, match="different indices"):
        fitted.predict(X, groups=groups).compute(scheduler="sync")


@pytest.mark.parametrize(("method", "count"), [("disk", 1), ("p2p", 1), ("tasks", 0)])
def test_dask_still_names_its_shuffles_as_we_expect(method, count):
    rows = dd.from_pandas(ROWS, 3)
    assert count_shuffles(rows) == 0
    with dask.config.set({"dataframe.shuffle.method": method}):
        for moved in (rows.shuffle("g"), rows.set_index("g"), rows.sort_values("g")):
            assert count_shuffles(moved) == count_shuffles(moved.y.values) == count


@pytest.mark.parametrize("method", ["disk", "p2p"])
def test_dask_still_shows_the_series_behind_an_array(method):
    text = ROWS.assign(site="north")[["site", *ROWS]]
    rows = dd.from_pandas(text, 3).shuffle("g", shuffle_method=method)
    X = rows.drop(columns=["y", "w"]).assign(square=rows.x**2)
    for name in ROWS:
        assert series_behind(rows[name].values, X).name == name
    other = dd.from_pandas(ROWS[::-1], 3, sort=False).shuffle(
        "g", shuffle_method=method
    )
    for values in (other.y.values, (rows.y + 1).values):
        assert series_behind(values, X) is values
