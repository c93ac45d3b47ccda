"""One suite of properties for every family."""

import pickle
from decimal import Decimal, getcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skmix.families import Binomial, Family, NegativeBinomial, Poisson
from tests.support import FAMILIES, distribution, log_density

every_family = pytest.mark.parametrize("name", FAMILIES)
settings = given(
    eta=st.floats(-2.5, 1.5), trials=st.integers(1, 30), dispersion=st.floats(0.01, 3)
)


def responses(name, eta, trials, dispersion):
    """Return responses across the range, and the trials that the family takes."""
    trials = trials if isinstance(FAMILIES[name], Binomial) else 1
    law = distribution(name, eta, trials, dispersion)
    return law.ppf(np.array([1e-6, 0.05, 0.5, 0.95, 1 - 1e-6])) / trials, trials


def terms(family, *arguments):
    return np.array(
        np.broadcast_arrays(
            family.log_density(*arguments), *family.derivatives(*arguments)
        )
    )


def slope(function, step):
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


@every_family
@settings
def test_density_is_scipys(name, eta, trials, dispersion):
    y, trials = responses(name, eta, trials, dispersion)
    found = FAMILIES[name].log_density(y, np.array(eta), trials, dispersion)
    assert_allclose(found, log_density(name, y, eta, trials, dispersion), atol=1e-9)


@every_family
@settings
def test_derivatives(name, eta, trials, dispersion):
    family, (y, trials) = FAMILIES[name], responses(name, eta, trials, dispersion)
    etas = np.full(len(y), eta)
    expected = slope(lambda h: terms(family, y, etas + h, trials, dispersion), 1e-3)
    found = terms(family, y, etas, trials, dispersion)
    assert_allclose(found[1:], expected[:-1], atol=1e-7, rtol=1e-8)
    if family.has_dispersion:
        exact = family.dispersion_derivatives(y, etas, trials, dispersion)
        default = Family.dispersion_derivatives(family, y, etas, trials, dispersion)
        assert_allclose(exact, default, atol=1e-7, rtol=1e-8)


@every_family
def test_normalisation_mean_and_sampling(name):
    family, eta, dispersion = FAMILIES[name], np.array(0.4), 0.6
    trials = 7 if isinstance(family, Binomial) else 1

    def moment(power, upto=np.inf):
        def term(y):
            return y**power * np.exp(family.log_density(y, eta, trials, dispersion))

        if name in ("gamma", "gaussian"):
            return integrate.quad(term, 0 if name == "gamma" else -np.inf, upto)[0]
        y = np.arange(trials + 1) / trials if trials > 1 else np.arange(300.0)
        return term(y[y <= upto]).sum()

    assert moment(0) == pytest.approx(1, abs=1e-8)
    assert moment(1) == pytest.approx(family.mean(eta), abs=1e-8)
    rng = np.random.default_rng(0)
    draws = family.sample(np.full(100_000, eta), trials, dispersion, rng)
    for y in np.quantile(draws, [0.1, 0.5, 0.9], method="lower"):
        assert np.mean(draws <= y) == pytest.approx(moment(0, y), abs=0.006)
        found = family._cdf(y, eta, trials, dispersion)
        assert found == pytest.approx(moment(0, y), abs=1e-8)


@every_family
@pytest.mark.parametrize("sd", [0, 0.3, 3])
def test_average_mean(name, sd):
    family = FAMILIES[name]
    expected = integrate.quad(
        lambda z: family.mean(-0.7 + sd * z) * stats.norm.pdf(z), -12, 15, points=[0, 3]
    )[0]
    arguments = np.array([-0.7]), np.array([float(sd)])
    assert_allclose(family._average_mean(*arguments), expected, rtol=1e-8)
    assert_allclose(Family._average_mean(family, *arguments), expected, rtol=1e-8)


@every_family
def test_far_predictors_give_numbers(name):
    y, trials = responses(name, 0.0, 5, 0.5)
    eta = np.array([[-1e3], [-40.0], [40.0], [1e3]])
    assert np.isfinite(terms(FAMILIES[name], y, eta, trials, 0.5)).all()


def test_negative_binomial_tends_to_poisson():
    y, eta = np.array([0.0, 1, 7, 300]), np.array([0.5, -1, 2, 5.5])
    for dispersion in (0.0, 1e-14):
        found = terms(NegativeBinomial(), y, eta, 1, dispersion)
        assert_allclose(found, terms(Poisson(), y, eta, 1, 1), rtol=1e-9)
        score = NegativeBinomial().dispersion_derivatives(y, eta, 1, dispersion)[0]
        assert_allclose(score, ((y - np.exp(eta)) ** 2 - y) / 2, rtol=1e-9)


@pytest.mark.parametrize("name", ["poisson", "logit"])
def test_huge_counts_keep_their_digits(name):
    getcontext().prec = 50
    count, trials = 3e8, 1e9 if name == "logit" else 1
    etas = FAMILIES[name]._predictor_for(count / trials) + np.array([1e-5, 1.1e-5])

    def exact(eta):
        mean = Decimal(eta).exp()
        loss = Decimal(trials) * (1 + mean).ln() if name == "logit" else mean
        return Decimal(count) * Decimal(eta) - loss

    found = FAMILIES[name].log_density(np.array(count / trials), etas, trials, 1)
    assert np.diff(found)[0] == pytest.approx(
        float(exact(etas[1]) - exact(etas[0])), abs=1e-10
    )


def test_a_missing_method_is_named():
    class Partial(Family):
        def log_density(self, y, eta, trials, dispersion):
            return -eta

        def mean(self, eta):
            return eta

    with pytest.raises(TypeError, match="derivatives"):
        Partial()
    with pytest.raises(ValueError, match="link must be one of"):
        Binomial(link="cauchit")


def test_a_changed_density_inherits_no_shortcut():
    class Doubled(Poisson):
        def mean(self, eta):
            return 2 * np.exp(eta)

    found = Doubled()._average_mean(np.zeros(1), np.ones(1))
    assert_allclose(found, 2 * np.exp(0.5))


@every_family
def test_pickles_name_the_public_path(name):
    packed = pickle.dumps(FAMILIES[name])
    assert pickle.loads(packed) == FAMILIES[name]
    assert b"families._" not in packed
