import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal


def test_the_record(toenail_model):
    ci = toenail_model.conf_int(0.1, method="wald", parameters=["month", 0])
    assert ci.names == ["month", "intercept"]
    assert_allclose(
        ci["month"], -0.390831 + 0.044353 * np.array([-1.64485, 1.64485]), 1e-4
    )
    assert_array_equal(ci, [ci[0], ci["intercept"]])
    assert_array_equal(ci.to_frame()[["lower", "upper"]], ci)
    assert_array_equal(pickle.loads(pickle.dumps(ci)), ci)
    assert "90% wald" in repr(ci)
    with pytest.raises(KeyError):
        ci["treatment"]

    # Each end's point is the nearest one, in the metric of the covariance.
    assert_allclose(ci.points[0, :, 2], ci["month"])
    moves = ci.points.reshape(4, 5) - toenail_model.params_
    distances = np.sum(
        moves.T * np.linalg.solve(toenail_model.params_covariance_, moves.T), 0
    )
    assert_allclose(distances, 1.64485**2, rtol=1e-4)


def test_delta_method_for_a_function(toenail_model):
    model = toenail_model
    ci = model.conf_int(method="wald", function=lambda p: np.exp(p[2] + p[3]))
    ratio = np.exp(model.params_[2:4].sum())
    error = ratio * np.sqrt(model.params_covariance_[2:4, 2:4].sum())
    assert_allclose(ci[0], ratio + error * np.array([-1.959964, 1.959964]), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": 95}, "alpha must lie between"),
        ({"method": "magic"}, "method must be one of"),
        ({"parameters": ["age"]}, "parameters must be one of"),
        ({"parameters": [0], "function": sum}, "not both"),
        ({"function": 3}, "callable"),
        ({"function": np.diag}, "a number or a vector"),
        ({"function": lambda p: None}, "got None"),
        ({"function": lambda p: p[:0]}, "a number or a vector"),
    ],
)
def test_bad_requests(toenail_model, arguments, message):
    with pytest.raises(ValueError, match=message):
        toenail_model.conf_int(**{"method": "wald"} | arguments)
