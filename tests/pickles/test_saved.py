"""Models saved by each released format open whole, and give their results."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skmix._estimator.state import FORMAT
from tests.pickles.write import HERE, results

SAVED = sorted(HERE.glob("format*/*.pickle"))


def test_every_format_has_its_files():
    assert {path.parent.name for path in SAVED} == {
        f"format{k + 1}" for k in range(FORMAT)
    }


@pytest.mark.filterwarnings("ignore::skmix.exceptions.MultipleMaximaWarning")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: str(path.relative_to(HERE)))
def test_a_saved_model(path):
    model = pickle.loads(path.read_bytes())
    record = json.loads(path.with_suffix(".json").read_text())
    X, y = np.array(record["X"]), np.array(record["y"])
    found = results(model, X, y)
    for name, expected in record["results"].items():
        assert_allclose(found[name], expected, rtol=1e-5, atol=1e-7, err_msg=name)
    assert "Log-likelihood" in str(model.summary())
    assert model.simulate(X, random_state=0).shape == y.shape
    assert vars(model).keys() == vars(clone(model).fit(X, y)).keys()
