"""Labels and column names that are nearly, but not quite, the ordinary ones."""

import copy
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmix import MixedEffectsRegressor, TwoVarianceLMM
from skmix._model.labels import match_labels
from skmix.exceptions import GroupsWarning
from tests.support import assert_same_fit

rng = np.random.default_rng(0)
GROUPS = np.arange(120) % 10
FRAME = pd.DataFrame({"x": rng.normal(size=120), "g": GROUPS, "h": np.arange(120) % 3})
Y = FRAME.x + rng.normal(size=10)[GROUPS] + rng.normal(size=120)
MODELS = {
    "columns": TwoVarianceLMM(group_column="g"),
    "formula": MixedEffectsRegressor("x + (1 | g)"),
    "interaction": MixedEffectsRegressor("x + (1 | g:h)"),
}
TWINS = {
    "zeros before": ([f"{k:03}" for k in GROUPS], GROUPS.astype(str)),
    "zeros within": ([f"s{k:02}" for k in GROUPS], [f"s{k}" for k in GROUPS]),
    "zeros after": ([f"{k}.0" for k in GROUPS], GROUPS.astype(str)),
    "precision": ((GROUPS + 1) / 11, np.float32((GROUPS + 1) / 11)),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("twins", TWINS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_near_miss_at_predict_is_named(model, twins, order):
    before, after = TWINS[twins][::order]
    fitted = copy.copy(MODELS[model]).fit(FRAME.assign(g=before), Y)
    with pytest.warns(GroupsWarning, match="counts as an unseen group"):
        fitted.predict(FRAME.assign(g=after))


@pytest.mark.parametrize(
    ("known", "new"),
    [(["1", "10", "1.5"], ["100", "1.05"]), ([0.1, 1 / 3], [0.1 + 1e-12, 0.25])],
)
def test_other_new_labels_raise_no_alarm(known, new):
    assert_array_equal(match_labels(np.array(new), np.array(known)), -1)


@pytest.mark.parametrize("model", MODELS)
def test_dates_beyond_the_reach_of_nanoseconds(model):
    days = np.datetime64("1000-01-01", "s") + GROUPS * np.timedelta64(300_000, "D")
    dated = FRAME.assign(g=days)
    fitted, plain = (copy.copy(MODELS[model]).fit(X, Y) for X in (dated, FRAME))
    finer = dated.astype({"g": "M8[us]"})
    assert_allclose(fitted.predict(finer), plain.predict(FRAME))
    if model == "interaction":
        assert sorted({str(day)[:10] for day, _ in fitted.groups_["g:h"]}) == [
            str(day)[:10] for day in days[:10]
        ]


def test_an_arrow_dictionary_is_a_categorical():
    frame = FRAME.assign(f=pd.Categorical.from_codes(FRAME.h, [*"cab"]))
    read = pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")
    ours, plain = (
        MixedEffectsRegressor("f + (1 | g)").fit(X, Y) for X in (read, frame)
    )
    assert ours.coef_names_ == plain.coef_names_ == ["f[T.a]", "f[T.b]"]
    assert_same_fit(ours, plain)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, None])
def test_a_name_may_be_repeated_unless_it_is_used(convert):
    frame = pd.concat([FRAME, FRAME[["h"]]], axis=1)
    if convert is None:
        frame = pa.table([frame.iloc[:, k] for k in range(4)], names=list(frame))
    fitted = copy.copy(MODELS["formula"]).fit(frame, Y)
    assert_allclose(fitted.predict(frame), fitted.fit(FRAME, Y).predict(FRAME))
    for model in ("columns", "interaction"):
        with pytest.raises(ValueError, match="several columns named 'h'"):
            copy.copy(MODELS[model]).fit(frame, Y)


def test_a_column_may_be_named_as_a_key_of_the_saved_form():
    frame = FRAME.rename(columns={"x": "record"})
    fitted = MixedEffectsRegressor("record + (1 | g)").fit(frame, Y)
    assert_array_equal(copy.deepcopy(fitted).predict(frame), fitted.predict(frame))
