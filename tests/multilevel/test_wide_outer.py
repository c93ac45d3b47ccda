"""Nested quadrature where whole outer groups hold one outcome."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks._nested_grid import compare, make_model, simulate
from skmix import MixedEffectsClassifier


@pytest.mark.parametrize(
    ("seed", "family", "n_levels"),
    [
        pytest.param(11, "binary", 2, id="an inner variance of 0"),
        pytest.param(52, "binary", 2, id="an inner variance near 0"),
        pytest.param(4, "binary", 2, id="a value that feels where the nodes are"),
        pytest.param(27, "binary", 2, id="an outer SD above 15"),
        pytest.param(71, "binary", 2, id="two inner rules that agree by chance"),
        pytest.param(43, "poisson", 2, id="outer nodes far up an exponential"),
        pytest.param(
            32,
            "binary",
            3,
            id="a second start that needs other nodes",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_estimates_and_their_errors_are_those_of_a_grid(seed, family, n_levels):
    frame = simulate(seed, family, n_levels)
    model = make_model(frame, family).fit(frame)
    assert model.converged_
    assert model.quadrature_converged_
    error, distance = compare(model, frame, family)
    assert error < 0.01
    assert distance < 0.005


def test_without_an_inner_variance_it_is_the_fit_of_one_factor():
    frame = simulate(14)
    nested = MixedEffectsClassifier("y ~ x + (1 | a/b)").fit(frame)
    one = MixedEffectsClassifier("y ~ x + (1 | a)", n_quadrature_points=300).fit(frame)
    assert nested.n_iter_ < 50
    assert nested.log_likelihood_ == pytest.approx(one.log_likelihood_, abs=1e-3)
    assert_allclose(nested.params_, np.r_[one.params_, 0], rtol=2e-3)
    assert_allclose(nested.standard_errors_[:3], one.standard_errors_, rtol=5e-3)
