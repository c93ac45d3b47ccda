"""A few rows take their own paths, and a light fit its own summary of the effects."""

import gc
import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmix import MixedEffectsClassifier, MixedEffectsRegressor
from skmix._engines.multilevel import record
from skmix._model import labels

pytestmark = pytest.mark.filterwarnings("ignore::skmix.exceptions.QuadratureWarning")


def ratings(n_users, n_items, n, clusters=1):
    rng = np.random.default_rng(0)
    user, item, x = (
        rng.integers(n_users, size=n),
        rng.integers(n_items, size=n),
        rng.normal(size=n),
    )
    item = np.where(
        rng.random(n) < 0.99, item - item % clusters + user % clusters, item
    )
    u = rng.normal(size=(4, n_users + n_items))
    y = rng.normal(x + u[0, user] + u[1, item] + u[2, user // 10] + u[3, item] * x / 2)
    return pd.DataFrame(
        {"user": user, "item": item, "town": user // 10, "x": x, "y": y}
    )


CROSSED = "y ~ x + (1 | user) + (1 | item)"
HARDER = [
    (MixedEffectsRegressor, CROSSED, 20),
    (MixedEffectsRegressor, "y ~ x + (1 | user) + (1 | town) + (x | item)", 1),
    (partial(MixedEffectsRegressor, dispersion="~ x"), CROSSED, 1),
    (MixedEffectsClassifier, "I(y > 0) ~ x + (1 | user) + (1 | item)", 1),
]


@pytest.mark.parametrize(
    ("kind", "formula", "clusters"),
    [(MixedEffectsRegressor, CROSSED, 1)]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in HARDER],
)
def test_a_light_fit_keeps_its_intervals_within_one_percent(
    kind, formula, clusters, monkeypatch
):
    monkeypatch.setattr(record, "_SMALL", 0)
    monkeypatch.setattr(record, "PAIRS_PER_EFFECT", 0)
    rows = ratings(300, 100, 2000, clusters)
    full = kind(formula).fit(rows)
    light = pickle.loads(pickle.dumps(kind(formula, store_data=False).fit(rows)))
    assert not hasattr(light._fit_record.joint, "dense")
    rows = pd.concat(
        [rows, rows.assign(item=rows.item.to_numpy()[::-1]), rows.assign(user=-1)]
    )
    assert_allclose(
        *(np.diff(m.predict_interval(rows)) for m in (light, full)), rtol=0.01
    )
    predict = "predict_proba" if kind is MixedEffectsClassifier else "predict"
    assert_allclose(*(getattr(m, predict)(rows) for m in (light, full)), rtol=0.01)
    for model in (light, full):
        each = [model.predict_interval(rows[k : k + 1])[0] for k in range(0, 6000, 500)]
        assert_allclose(each, model.predict_interval(rows[::500]), rtol=1e-10)
    if not isinstance(kind, partial):
        light.update_effects(rows[:30]), full.update_effects(rows[:30])
    assert_allclose(
        light.random_effects_["item"], full.random_effects_["item"], atol=1e-9
    )


def test_a_light_pickle_is_linear_in_the_levels():
    model = MixedEffectsRegressor("y ~ x + (1 | user) + (1 | item)", store_data=False)
    small, large = (
        len(pickle.dumps(model.fit(ratings(500 * k, 350 * k, 4000 * k))))
        for k in (1, 2)
    )
    assert large < 2.1 * small < 700_000


def test_one_row_is_read_as_it_is_among_many():
    rows = ratings(100, 5, 600)
    rows = rows.assign(
        user="u" + rows.user.astype(str),
        item=("i" + rows.item.astype(str)).astype("category"),
        narrow=(rows.x**2).round(2).astype(np.float32),
        flag=rows.x > 1,
        count=(rows.town % 3).astype("Int64").mask(rows.index == 2),
        coded=(rows.town % 2).astype("category"),
    )
    formula = (
        "y ~ x + narrow + I(narrow == 0.01) + flag + count + coded + item + (1 | user)"
    )
    model = MixedEffectsRegressor(formula, missing="drop").fit(rows)
    expected = model.predict(rows)
    for frame in (rows, pl.from_pandas(rows)):
        for k in [0, 1, 2, *np.flatnonzero(rows.narrow == np.float32(0.01))[:1]]:
            assert_allclose(model.predict(frame[k : k + 1]), expected[k], rtol=1e-12)
        assert_allclose(model.predict(frame[:9]), expected[:9], rtol=1e-12)
    with pytest.raises(ValueError, match="'x' of X is not numeric"):
        model.predict(rows[:1].astype({"x": "category"}))
    with pytest.raises(ValueError, match="'x' of X contains infinity"):
        model.predict(rows[:1].assign(x=np.inf))


def test_a_look_up_does_not_go_through_the_known_labels(monkeypatch):
    known = np.array(sorted(f"u{k}" for k in range(1000)), dtype=object)
    sought = np.array(["a", "u10", "u999", "z", labels.Unlabelled()], dtype=object)
    assert_array_equal(labels.match_labels(sought, known), [-1, 2, 999, -1, -1])
    keys, sizes = labels._keys, []
    monkeypatch.setattr(labels, "_keys", lambda v: sizes.append(len(v)) or keys(v))
    known = labels.insert_labels(known, sought[:1]).labels
    assert_array_equal(labels.match_labels(sought, known), [0, 3, 1000, -1, -1])
    assert max(sizes) <= len(sought)
    key = id(known)
    del known
    gc.collect()
    assert key not in labels._indexes
