"""Models saved by each released format open whole, and give their results."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skmix._saving.state import FORMAT
from tests.pickles.write import HERE, attributes, call, read, results

SAVED = sorted(HERE.glob("format*/*.pickle"))


def test_every_format_has_its_files():
    assert {path.parent.name.split("-")[0] for path in SAVED} == {
        f"format{k + 1}" for k in range(FORMAT)
    }


@pytest.mark.parametrize("path", SAVED, ids=lambda path: str(path.relative_to(HERE)))
def test_a_saved_model(path):
    model = pickle.loads(path.read_bytes())
    record = json.loads(path.with_suffix(".json").read_text())
    X, y, extras = read(record)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = results(model, X, y, extras)
        drawn = call(model.simulate, X, extras=extras, random_state=0)
        refit = clone(model).fit(X, y, **extras)
    for name, expected in record["results"].items():
        assert_allclose(found[name], expected, rtol=1e-5, atol=1e-7, err_msg=name)
    for name, expected in record.get("attributes", {}).items():
        if np.asarray(expected).dtype.kind == "f":
            assert_allclose(
                attributes(model)[name], expected, 1e-9, 1e-12, err_msg=name
            )
        else:
            assert_array_equal(attributes(model)[name], expected, err_msg=name)
    assert "Log-likelihood" in str(model.summary())
    assert drawn.shape == y.shape
    assert vars(model).keys() == vars(refit).keys()
    # With few nodes, a singular covariance depends a little on the effects' order.
    if path.stem != "logistic":
        assert refit.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-4)


def test_code_saved_in_format_2_keeps_the_meaning_it_was_fitted_with():
    model = pickle.loads((HERE / "python-code.pickle").read_bytes())
    record = json.loads((HERE / "python-code.json").read_text())
    assert model.param_names_ == record["names"]
    with pytest.warns(UserWarning, match=r"max\(x1\)\) depends on the other"):
        assert_allclose(model.predict(pd.DataFrame(record["X"])), record["predictions"])
    assert_allclose(model.anova().statistic, record["F"], rtol=1e-5, atol=1e-7)


def test_a_saved_result_of_the_optimizer():
    result = pickle.loads((HERE / "optimizer-result.pickle").read_bytes())
    assert_allclose(result.x, 1, atol=1e-5)
    # The profile of Rosenbrock's first coordinate is (1 - x)².
    expected = 1 + np.array([-1, 1]) * 1.959964 / np.sqrt(2)
    assert_allclose(result.conf_int()[0], expected, atol=1e-4)
    assert "x0" in str(result.summary())


def test_a_saved_summary():
    assert "REML" in str(pickle.loads((HERE / "summary.pickle").read_bytes()))
