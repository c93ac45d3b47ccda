"""Saved learners and updated effects go on giving their results.

Run as a module, on the oldest supported NumPy, this writes the current format's file.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix import BoostedMixedRegressor, MixedEffectsRegressor, RandomEffectsEncoder
from skmix._saving.state import FORMAT
from tests.learning.test_update import draw

HERE = Path(__file__).parent


def results(boosted, nested, encoder, X):
    nested = pickle.loads(pickle.dumps(nested)).update_effects(X[:9], X[:9, 4])
    intervals = [model.predict_interval(X) for model in (boosted, nested)]
    return np.hstack([*intervals, encoder.transform(X[:, :4])])


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("format*.pickle")), ids=lambda p: p.stem
)
def test_saved_models(path):
    *saved, expected = pickle.loads(path.read_bytes())
    assert_allclose(results(*saved), expected, rtol=1e-7)


if __name__ == "__main__":
    rows = draw(1, 300, 48, 8)
    X, y = rows.iloc[:, :5].to_numpy(), rows.y + 3 * abs(rows.x)
    boosted = BoostedMixedRegressor("(1 | x0) + (1 | x3)", random_state=0)
    nested = MixedEffectsRegressor("x4 + (1 | x0) + (1 | x2)", store_data=False)
    saved = (
        boosted.fit(X[:250], y[:250]).update_effects(X[250:], y[250:]),
        nested.fit(X, y),
        RandomEffectsEncoder().fit(X[:, :4], y),
        X[:20],
    )
    (HERE / f"format{FORMAT}.pickle").write_bytes(
        pickle.dumps((*saved, results(*saved)), 5)
    )
