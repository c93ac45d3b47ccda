import copy
import dataclasses
import importlib
import inspect
import pickle
import pickletools

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.base import clone

import skmix
from skmix._saving import state
from skmix._saving.schema import SCHEMA
from tests.support import mean

# Fields that a fitted model has emptied, or that only steer a running fit.
NOT_SAVED = {
    "design": {"residual_root", "remote", "moments", "group_order", "kept"},
    "random term": {"matrix"},
    "quadrature fit": {"settle_nodes"},
    "linear fit": {"settle_nodes"},
    "generalised fit": {"settle_nodes"},
    "composite fit": {"settle_nodes"},
    "columns": {"levels"},
    "ordinal family": {"gaps"},
    "mixture settings": {"n_jobs", "verbose", "row_effects"},
}


def test_a_fitted_model_is_independent_of_its_input(subject):
    X, y = subject.X.to_numpy(copy=True), subject.y.astype(float)
    weights = np.ones(len(y))
    model = subject.make().fit(X, y, sample_weight=weights)
    assert_array_equal(X, subject.X)
    assert_array_equal(y, subject.y)
    before = pickle.dumps(model)
    X[:], y[:], weights[:] = 0, 0, 0
    model.conf_int()
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_round_trips(subject, tmp_path, mmap_mode):
    model = subject.fitted
    joblib.dump(pickle.loads(pickle.dumps(model)), tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode=mmap_mode)
    assert_array_equal(mean(loaded, subject.X), mean(model, subject.X))
    assert_array_equal(loaded.conf_int(), model.conf_int())
    assert str(loaded.summary()) == str(model.summary())


def test_a_pickle_names_no_private_path(subject):
    strings = [text for _, text, _ in pickletools.genops(pickle.dumps(subject.fitted))]
    packages = "skmix", "sklearn", "pandas", "scipy"
    paths = {text for text in strings if str(text).startswith(packages)}
    assert paths <= {"skmix", "skmix.families"}


def test_store_data_false_keeps_no_rows(subject):
    X, y = pd.concat([subject.X] * 30), np.tile(subject.y, 30)
    X["g"] %= 4
    full, light = (subject.make(store_data=flag).fit(X, y) for flag in (True, False))
    assert len(pickle.dumps(light)) < 10_000
    assert_array_equal(mean(light, X), mean(full, X))
    assert_array_equal(light.predict_interval(X[:5]), full.predict_interval(X[:5]))
    options = {"method": "wald", "parameters": ["a"]}
    assert_array_equal(light.conf_int(**options), full.conf_int(**options))
    for method in ("rvm", "bootstrap"):
        with pytest.raises(ValueError, match="store_data=True"):
            light.conf_int(method=method)


def test_formats(toenail_model, monkeypatch):
    current, old = state.FORMAT, pickle.dumps(toenail_model)
    with monkeypatch.context() as future:
        future.setattr(state, "FORMAT", current + 1)
        future.setitem(state._MIGRATIONS, current, lambda flat: flat | {"added_": 1})
        assert pickle.loads(old).added_ == 1
        new = pickle.dumps(toenail_model)
    with pytest.raises(ValueError, match="Upgrade skmix"):
        pickle.loads(new)


def test_an_argument_that_a_pickle_lacks_takes_its_default(subject):
    saved = subject.fitted.__getstate__()
    del saved["verbose"]
    loaded = subject.cls.__new__(subject.cls)
    loaded.__setstate__(saved)
    assert loaded.get_params() == subject.fitted.get_params()


def test_requests_for_metadata_are_saved_without_a_private_class(subject):
    model = copy.deepcopy(subject.fitted)
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight="counts").set_score_request(groups=False)
    saved = pickle.dumps(model)
    assert b"sklearn" not in saved
    for method in ("fit", "score"):
        before, after = (
            getattr(m.get_metadata_routing(), method).requests
            for m in (model, clone(pickle.loads(saved)))
        )
        assert before == after


def test_an_estimator_holds_its_arguments_and_one_record(subject):
    model = subject.fitted
    assert [name for name in vars(model) if name[0] == "_"] == ["_fit_record"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        model._fit_record.log_likelihood = 0


def test_attributes_of_the_user_survive(subject):
    model = copy.deepcopy(subject.fitted)
    model.note_ = "trial 7"
    assert pickle.loads(pickle.dumps(model)).note_ == "trial 7"


def test_released_module_paths():
    from skmix.quadrature import AGHQLogisticMixedModel, AGHQMixedRegressor

    assert AGHQLogisticMixedModel is skmix.AGHQLogisticMixedModel
    assert AGHQMixedRegressor is skmix.AGHQMixedRegressor
    for name in ("intervals", "mixture", "optimize", "quadrature", "two_variance"):
        assert importlib.import_module(f"skmix.{name}") is getattr(skmix, name)


@pytest.mark.parametrize("tag", SCHEMA)
def test_the_schema_names_every_field_that_a_record_needs(tag):
    cls, names = SCHEMA[tag]
    saved = {name.split(":")[-1] for name in names.split()}
    arguments = inspect.signature(cls).parameters
    assert saved == arguments.keys() - NOT_SAVED.get(tag, set())


def test_attributes_that_were_set_after_the_fit_count_and_are_saved(subject):
    model, X = copy.deepcopy(subject.fitted), subject.X
    model.params_covariance_ = 4 * model.params_covariance_
    model.groups_ = model.groups_ + 100
    model.feature_names_in_ = np.array([name.upper() for name in X], dtype=object)
    model = pickle.loads(pickle.dumps(model))
    moved = X.assign(g=X.g + 100).rename(columns=str.upper)
    assert_array_equal(mean(model, moved), mean(subject.fitted, X))
    wide, narrow = (
        np.diff(m.conf_int(method="wald")[0]) for m in (model, subject.fitted)
    )
    assert wide == pytest.approx(2 * narrow)


def test_the_scorer_calls_the_method_of_a_subclass(subject):
    class Doubled(subject.cls):
        def log_likelihood(self, *args, **options):
            return 2 * super().log_likelihood(*args, **options)

    data, score = (subject.X, subject.y), skmix.log_likelihood_scorer
    model = Doubled(**subject.fitted.get_params()).fit(*data)
    assert score(model, *data) == pytest.approx(2 * score(subject.fitted, *data))
