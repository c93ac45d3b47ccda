import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skmix._estimator import state
from tests.support import binary_data, logistic


def test_a_fitted_model_is_independent_of_its_input_and_survives_pickling():
    frame, y = binary_data()
    X, weights = frame.to_numpy(copy=True), np.ones(len(y))
    model = logistic(random_slopes=[1]).fit(X, y, sample_weight=weights)
    assert_array_equal(X, frame)
    before = pickle.dumps(model)
    X[:], y[:], weights[:] = 0, 0, 0
    assert pickle.dumps(model) == before

    loaded, new = pickle.loads(before), frame.to_numpy()
    assert_array_equal(loaded.predict_proba(new), model.predict_proba(new))
    assert str(loaded.summary()) == str(model.summary())


def test_a_pickle_names_no_private_path(toenail_model):
    strings = [text for _, text, _ in pickletools.genops(pickle.dumps(toenail_model))]
    paths = {
        text for text in strings if str(text).startswith(("skmix", "sklearn", "pandas"))
    }
    assert paths == {"skmix", "skmix.families"}


def test_store_data_false_keeps_no_rows():
    X, y = binary_data(n_groups=10, sizes=(2000, 2001))
    full, light = (logistic(store_data=flag).fit(X, y) for flag in (True, False))
    assert len(pickle.dumps(light)) < 10_000
    assert_array_equal(light.predict_proba(X), full.predict_proba(X))
    assert_array_equal(light.conf_int(method="wald"), full.conf_int(method="wald"))


def test_formats(toenail_model, monkeypatch):
    current, old = state.FORMAT, pickle.dumps(toenail_model)
    with monkeypatch.context() as future:
        future.setattr(state, "FORMAT", current + 1)
        future.setitem(state._MIGRATIONS, current, lambda flat: flat | {"added_": 1})
        assert pickle.loads(old).added_ == 1
        new = pickle.dumps(toenail_model)
    with pytest.raises(ValueError, match="Upgrade skmix"):
        pickle.loads(new)
