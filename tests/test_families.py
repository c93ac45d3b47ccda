"""One suite of properties for every family, under each of its links."""

import pickle
from decimal import Decimal, getcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skmix import MixedEffectsRegressor
from skmix._engines.response import Response
from skmix._estimators.families import _FAMILIES
from skmix.datasets import load_epilepsy, load_sleepstudy
from skmix.families import (
    Binomial,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    StudentT,
)
from skmix.families._distribution import Distribution
from skmix.families._links import LINKS, Link
from tests.support import FAMILIES, distribution, log_density

# Every entry of the table, with each link that it declares.
DECLARED = {
    f"{name}-{link}": Distribution.of(family(link=link))
    for name, family in _FAMILIES.items()
    for link in family._declaration.links
}
every_pair = pytest.mark.parametrize("pair", DECLARED)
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


@given(st.floats(-3, 3), st.floats(0.01, 3), st.floats(0.3, 1e4))
def test_students_density_is_scipys(eta, dispersion, df):
    y = np.array([-1e4, -2, 0.1, 30])
    found = StudentT(df).log_density(y, np.array(eta), 1, dispersion)
    assert_allclose(found, stats.t.logpdf(y, df, eta, dispersion**0.5), atol=1e-9)


@pytest.mark.parametrize("name", LINKS)
@given(st.floats(0.02, 0.98))
def test_a_link_has_its_inverse_and_its_derivatives(name, mean):
    link = LINKS[name]
    eta = link.predictor(np.array([mean]))
    assert_allclose(link.mean(eta), mean)
    step = 1e-3 * (abs(eta[0]) if link.breaks_at_zero else 1)
    expected = slope(
        lambda h: np.array([link.mean(eta + h), *link.derivatives(eta + h)]), step
    )
    assert_allclose(link.derivatives(eta), expected[:-1], atol=1e-9, rtol=1e-8)


@every_pair
@given(st.floats(0.1, 0.9), st.integers(1, 30), st.floats(0.1, 1.5), st.integers(0, 99))
def test_derivatives(pair, mean, trials, coordinate, seed):
    response = Response(DECLARED[pair], dispersion_unit=1 + ("tweedie" in pair))
    response = response.with_drift()
    s = np.full(response.size, coordinate)
    at, trials = response.at(s), trials if response.distribution.is_proportion else 1
    eta = np.full(5, at.link.predictor(np.array(mean)))
    y = np.maximum(at.sample(eta, trials, np.random.default_rng(seed)), -1e3)

    def stacked(eta, s):
        return terms(response.at(s).family, y, eta, trials, response.dispersion(s))

    expected = slope(lambda h: stacked(eta + h, s), 1e-4)
    assert_allclose(stacked(eta, s)[1:], expected[:-1], atol=1e-7, rtol=1e-8)
    for k, unit in enumerate(np.eye(len(s))):
        expected = slope(lambda h, unit=unit: stacked(eta, s + h * unit), 1e-4)
        found = np.array(response.derivatives(y, eta, trials, s))[:, k]
        assert_allclose(found, expected[:-1], atol=1e-6, rtol=1e-6)


@every_family
@settings
def test_exact_derivatives_in_the_dispersion(name, eta, trials, dispersion):
    family, (y, trials) = FAMILIES[name], responses(name, eta, trials, dispersion)
    arguments = y, np.full(len(y), eta), trials, dispersion
    default = Family.dispersion_derivatives(family, *arguments)
    assert_allclose(
        family.dispersion_derivatives(*arguments), default, atol=1e-7, rtol=1e-8
    )


@every_pair
def test_the_density_sampler_mean_variance_and_cdf_agree(pair):
    at = DECLARED[pair].at({"dispersion": 0.3})
    trials, support = 7 if at.is_proportion else 1, at.support
    mean = 0.6 if support.upper == 1 else 1.5
    eta = at.mean_curve.predictor(np.array(mean))

    def moment(power, upto=np.inf):
        def term(y):
            return y**power * np.exp(at.log_density(y, eta, trials))

        if not support.discrete:
            mass = term(0.0) if support.mass_at_zero else 0
            ends = support.lower, min(upto, support.upper)
            return mass + integrate.quad(term, *ends)[0]
        y = np.arange(trials + 1) / trials if trials > 1 else np.arange(300.0)
        return term(y[(y >= support.lower) & (y <= upto)]).sum()

    assert moment(0) == pytest.approx(1, abs=1e-8)
    assert moment(1) == pytest.approx(mean, abs=1e-8)
    assert moment(2) - mean**2 == pytest.approx(at.variance(mean, trials), abs=1e-7)
    draws = at.sample(np.full(100_000, eta), trials, np.random.default_rng(0))
    for y in np.quantile(draws, [0.1, 0.5, 0.9], method="lower"):
        assert np.mean(draws <= y) == pytest.approx(moment(0, y), abs=0.006)
        assert at.cdf(y, eta, trials) == pytest.approx(moment(0, y), abs=1e-8)


@every_pair
def test_each_row_may_have_its_own_dispersion(pair):
    at, rng = DECLARED[pair], np.random.default_rng(0)
    family, trials = at.family, 7 if at.is_proportion else 1
    dispersions = np.array([0.02, 0.3, 2.0, 0.5])
    if at.parameters and at.parameters[0].even:
        dispersions[-1] = 0
    means = np.array([[0.3], [0.6]]) + np.zeros(4)
    theta = family._own_predictor(eta := at.link.predictor(means))[0]
    y = family.sample(eta, trials, dispersions, rng)[0]

    def everything(dispersion):
        arguments = y, eta, trials, dispersion
        further = family._further_derivatives(y, theta, trials, dispersion, 2)
        return np.array(
            np.broadcast_arrays(
                *terms(family, *arguments),
                *family.dispersion_derivatives(*arguments) * family.has_dispersion,
                *(change for changes in further for change in changes),
                family._cdf(y, theta, trials, dispersion),
                family._variance(means + (at.support.lower == 1), trials, dispersion),
                family._mean_curve(dispersion).mean(eta),
            )
        )

    together = everything(dispersions)
    for k, dispersion in enumerate(dispersions):
        assert_allclose(together[..., k], everything(dispersion)[..., k], atol=1e-10)
    draws = family.sample(np.tile(eta[0], (5000, 1)), trials, dispersions, rng)
    median = np.quantile(draws, 0.5, axis=0, method="lower")
    expected = family._cdf(median, theta[0], trials, dispersions)
    assert_allclose(np.mean(draws <= median, axis=0), expected, atol=0.03)


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("sd", [0, 0.3, 3])
def test_average_mean(name, sd):
    link = LINKS[name]
    eta = -0.7 - 16 * sd * (name == "inverse")  # far from its pole
    expected = integrate.quad(
        lambda z: link.mean(eta + sd * z) * stats.norm.pdf(z), -12, 15, points=[0, 3]
    )[0]
    arguments = np.array([eta]), np.array([float(sd)])
    assert_allclose(link.average(*arguments), expected, rtol=1e-8)
    assert_allclose(Link.average(link, *arguments), expected, rtol=1e-8)


@every_pair
def test_a_mean_that_cannot_be_has_no_density(pair):
    at, y, eta = DECLARED[pair], np.ones(1), np.array([-0.5])
    y /= 2 if pair.startswith("beta-") else 1
    impossible = at.family.mean(eta) < 0 <= at.support.lower
    assert (at.log_density(y, eta, 1) == -np.inf) == impossible
    assert np.isfinite(at.derivatives(y, eta, 1)).all()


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
    etas = LINKS[FAMILIES[name].link].predictor(count / trials) + np.array(
        [1e-5, 1.1e-5]
    )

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

    found = Distribution.of(Doubled()).link.average(np.zeros(1), np.ones(1))
    assert_allclose(found, 2 * np.exp(0.5))


class Heavy:
    def log_density(self, y, eta, trials, dispersion):
        return stats.t.logpdf(y, 4, eta, np.sqrt(dispersion))

    def derivatives(self, y, eta, trials, dispersion):
        return StudentT(4).derivatives(y, eta, trials, dispersion)


class FromMixin(Heavy, Gaussian):
    pass


class UnitVariance(Gaussian):
    has_dispersion = False


class Renamed(Gaussian):
    pass


@pytest.mark.parametrize(
    ("family", "unit", "expected"),
    [
        (FromMixin(), 1, -891.212),  # by R's integrate
        (UnitVariance(), 20, -399.649),  # by glmmTMB, with the dispersion fixed
        (Renamed(), 1, -893.233),  # by REML, as for the family itself
    ],
)
def test_a_subclass_is_fitted_as_what_it_has_become(family, unit, expected):
    model = MixedEffectsRegressor(
        f"reaction / {unit} ~ days + (1 | subject)", family=family
    )
    model.fit(load_sleepstudy(as_frame=True).frame)
    assert model.log_likelihood_ == pytest.approx(expected, abs=0.01)


def test_an_inherited_sampler_serves_only_an_unchanged_density():
    class Truncated(Poisson):
        def log_density(self, y, eta, *rest):
            return super().log_density(y, eta, *rest) - np.log(-np.expm1(-np.exp(eta)))

    class Rejecting(Truncated):
        def sample(self, eta, *rest):
            draws = super().sample(np.tile(eta, (99, 1)), *rest)
            return draws[(draws > 0).argmax(axis=0), np.arange(len(eta))]

    class Restated(Poisson):
        def log_density(self, y, eta, *rest):
            return stats.poisson.logpmf(y, np.exp(eta))

    arguments = np.zeros(50), 1, 1, np.random.default_rng(0)
    with pytest.raises(NotImplementedError, match="Truncated needs the method"):
        Truncated().sample(*arguments)
    assert Rejecting().sample(*arguments).min() == 1
    assert Restated().sample(*arguments).min() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson", "link": "logit"}, "poisson family, link must be one of"),
        ({"family": Poisson(link="sqrt"), "link": "identity"}, "contradicts"),
        ({"family": FromMixin(), "link": "log"}, "defines its own link"),
        ({"link": "log", "criterion": "reml"}, "identity link"),
        (
            {"link": "log", "formula": "-seizures ~ (1 | subject)"},
            "cannot give the mean",
        ),
    ],
)
def test_a_link_that_does_not_suit_is_refused(options, message):
    model = MixedEffectsRegressor("seizures ~ (1 | subject)").set_params(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(load_epilepsy(as_frame=True).frame)


@pytest.mark.parametrize("df", [0, -1, "4", np.nan])
def test_degrees_of_freedom_must_be_positive(df):
    with pytest.raises(ValueError, match="df must be None or above 0"):
        StudentT(df)


@every_pair
def test_pickles_name_the_public_path(pair):
    packed = pickle.dumps(family := DECLARED[pair].family)
    assert pickle.loads(packed) == family
    assert b"families._" not in packed
