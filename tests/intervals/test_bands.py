"""Functions that return a vector, and Wald's interval for one with no slope."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmix import MarquardtLevenberg, TwoVarianceLMM, profile_conf_int
from skmix.datasets import load_sleepstudy
from skmix.exceptions import IntervalWarning
from tests.intervals.oracles import DEPTH


@pytest.fixture(scope="module")
def bowl():
    return MarquardtLevenberg().minimize(lambda x: x @ x / 2, [1.0, 2.0])


@pytest.mark.parametrize("method", ["rvm", "wald"])
def test_the_band_of_a_line(bowl, method):
    t = np.arange(4.0)
    ci = bowl.conf_int(method=method, function=lambda x: x[0] + x[1] * t)
    assert ci.names == [f"function[{k}]" for k in range(4)]
    assert ci.points.shape == (4, 2, 2)
    assert_allclose(ci, np.outer(np.sqrt(2 * DEPTH * (1 + t**2)), [-1, 1]), rtol=1e-5)


@pytest.mark.parametrize("method", ["rvm", "wald", "bootstrap"])
def test_each_element_is_as_if_asked_alone(method):
    X, y = load_sleepstudy(return_X_y=True, as_frame=True)
    model = TwoVarianceLMM(group_column="subject").fit(X, y)
    # The first is profiled under ML, and the second under REML.
    functions = [lambda p: p[0] + 5 * p[1], lambda p: p[2] / p[2:].sum()]
    options = {"method": method, "n_resamples": 40, "random_state": 0}
    band = model.conf_int(function=lambda p: [f(p) for f in functions], **options)
    for row, function in enumerate(functions):
        alone = model.conf_int(function=function, **options)
        assert alone.names == ["function"]
        assert_array_equal(band[row], alone[0])
        assert band.estimate[row] == function(model.params_)


def test_a_vector_must_keep_its_length():
    with pytest.raises(ValueError, match="as many numbers"):
        profile_conf_int(lambda x: -x @ x, [0, 0], function=lambda x: x[x < 0.5])


@pytest.mark.parametrize(
    "function",
    [
        np.prod,
        lambda x: x[0] ** 2,
        lambda x: x[0] ** 3,
        lambda x: abs(x[1]),
        lambda x: max(x[0] - 1.5, 0),
        lambda x: np.exp(-np.exp(7 + 3 * x[0])),
    ],
)
def test_wald_fails_openly_without_a_slope(bowl, function):
    with pytest.warns(IntervalWarning, match=r"'function\[0\]'\. .*no slope"):
        ci = bowl.conf_int(method="wald", function=lambda x: [function(x), x[0], 7])
    assert ci.status[:, 0].tolist() == ["failed", "found", "found"]
    assert ci[2] == (7, 7)
