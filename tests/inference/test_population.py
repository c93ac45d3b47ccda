"""The error of means over the population of groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import approx_fprime
from scipy.special import roots_hermitenorm

from skmix import MixedEffectsRegressor
from skmix.exceptions import CollinearityWarning
from tests.support import FAMILIES, distribution

Z, WEIGHTS = roots_hermitenorm(80)


def simulate(name, seed=0, slope=0.6, other=0.7, n_groups=30, size=10):
    rng, rows = np.random.default_rng(seed), np.arange(n_groups * size)
    g, h, x = rows // size, rows % size, rng.normal(size=len(rows))
    u = rng.normal(size=(3, len(rows)))
    eta = 0.8 + x / 3 + u[0, g] + slope * u[1, g] * x + other * u[2, h]
    trials = 1 if name in ("poisson", "negative_binomial", "gamma") else 6
    y = distribution(name, eta, trials, 0.3).rvs(random_state=rng) / trials
    return pd.DataFrame({"g": g, "h": h, "x": x, "y": y, "n": trials})


def fit(right, frame, name="poisson", **options):
    trials = " + trials(n)" * bool(frame.n[0] > 1)
    options |= {"family": FAMILIES[name], "n_quadrature_points": 1}
    return MixedEffectsRegressor(f"y ~ {right}{trials}", **options).fit(frame)


def means(model, at):
    return model.marginal_means("x", at={"x": at}, effects="marginal")


@pytest.mark.parametrize("name", sorted(FAMILIES.keys() - {"gaussian"}))
def test_the_error_is_the_delta_methods_on_all_parameters(name):
    model = fit("x + (x | g) + (1 | h)", simulate(name), name, store_data=False)
    x = np.array([-1, 0, 1.5])

    def mean(p):
        sd = np.sqrt(p[2] + 2 * p[3] * x + p[4] * x**2 + p[5])
        eta = p[0] + p[1] * x + np.outer(Z, sd)
        return WEIGHTS @ FAMILIES[name].mean(eta) / WEIGHTS.sum()

    gradient, table = approx_fprime(model.params_, mean, 1e-6), means(model, x)
    variances = np.sum(gradient @ model.params_covariance_ * gradient, axis=1)
    assert_allclose(table.estimate, mean(model.params_), rtol=1e-5)
    assert_allclose(table.se, np.sqrt(variances), rtol=2e-4)
    assert np.all((table.lower < table.estimate) & (table.estimate < table.upper))


def test_a_singular_fit_keeps_the_error_of_its_variance():
    frame = simulate("poisson", slope=0, other=0, n_groups=60)
    singular, plain = fit("x + (x | g)", frame), fit("x + (1 | g)", frame)
    assert np.isnan(singular.standard_errors_[2:]).all()
    assert_allclose(means(singular, 0).se, means(plain, 0).se, rtol=0.05)


def test_an_undetermined_covariance_that_no_mean_needs_does_not_matter():
    frame = simulate("poisson", slope=0, other=0)
    frame["arm"] = np.where(frame.g % 2, "a", "b")
    with pytest.warns(CollinearityWarning):
        free = fit("arm + x + (0 + arm | g)", frame)
    diagonal = fit("arm + x + (0 + arm || g)", frame)
    tables = (m.marginal_means("arm", effects="marginal") for m in (free, diagonal))
    assert_frame_equal(*tables, rtol=1e-3)


def test_without_random_effects_there_is_one_kind_of_mean():
    model = fit("x", simulate("gamma"), "gamma")
    assert_frame_equal(
        means(model, [0, 1]), model.marginal_means("x", at={"x": [0, 1]})
    )


@pytest.mark.slow
def test_the_intervals_cover():
    frames = (simulate("poisson", seed, 0, 0, 40, 4) for seed in range(1000))
    table = pd.concat(means(fit("x + (1 | g)", frame), 0) for frame in frames)
    truth = np.exp(0.8 + 1 / 2)
    assert 0.93 < np.mean((table.lower < truth) & (truth < table.upper)) < 0.97
