"""Each family's mixed model, against SciPy's densities, and through every method."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, ndtr
from sklearn.base import clone
from sklearn.utils import estimator_checks

from skmix import (
    AGHQMixedRegressor,
    MixedEffectsRegressor,
    SemiparametricMixtureRegressor,
    likelihood_ratio_test,
    log_likelihood_scorer,
    plotting,
)
from skmix.exceptions import FamilyWarning, SeparationWarning
from skmix.families import Tweedie
from tests.support import reference_data

pytestmark = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.MultipleMaximaWarning"
)
TRIALS = 9


class Truncated:
    def __init__(self, parent):
        self.parent = parent

    def logpmf(self, y):
        return self.parent.logpmf(y) - self.parent.logsf(0)

    def cdf(self, y):
        return 1 - self.parent.sf(np.maximum(y, 0)) / self.parent.sf(0)

    def mean(self):
        return self.parent.mean() / self.parent.sf(0)

    def rvs(self, random_state):
        tail = self.parent.sf(0)
        return self.parent.isf(tail * random_state.random(tail.shape))


class Compound:
    """Tweedie's distribution, by its definition."""

    def __init__(self, mean, dispersion, power, terms=40):
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        self.shape, self.terms = (2 - power) / (power - 1), terms
        self.scale = mean / (self.rate * self.shape)

    def _each(self, method, y):
        j = np.arange(1, self.terms).reshape(-1, *[1] * np.broadcast(y, self.rate).ndim)
        amounts = method(y, j * self.shape, scale=self.scale)
        return stats.poisson.logpmf(j, self.rate), amounts

    def logpdf(self, y):
        terms = np.add(*self._each(stats.gamma.logpdf, np.where(y > 0, y, 1)))
        return np.where(y > 0, logsumexp(terms, axis=0), -self.rate)

    def cdf(self, y):
        weights, below = self._each(stats.gamma.cdf, y)
        return (np.exp(-self.rate) + np.sum(np.exp(weights) * below, 0)) * (y >= 0)

    def mean(self):
        return self.rate * self.shape * self.scale

    def rvs(self, random_state):
        counts = random_state.poisson(self.rate)
        return random_state.gamma(counts * self.shape, self.scale)


def nbinom(mean, phi):
    return stats.nbinom(1 / phi, 1 / (1 + phi * mean))


# From the mean before any truncation, and the family's parameters, to SciPy's version.
LAWS = {
    "beta": lambda m, dispersion=0.1: stats.beta(m / dispersion, (1 - m) / dispersion),
    "beta_binomial": lambda m, dispersion=0.3: stats.betabinom(
        TRIALS, m / dispersion, (1 - m) / dispersion
    ),
    "tweedie": lambda m, dispersion=1.5, power=1.5: Compound(m, dispersion, power),
    "negative_binomial_1": lambda m, dispersion=1.5: nbinom(m, dispersion / m),
    "truncated_poisson": lambda m: Truncated(stats.poisson(m)),
    "truncated_negative_binomial": lambda m, dispersion=0.5: Truncated(
        nbinom(m, dispersion)
    ),
    "inverse_gaussian": lambda m, dispersion=0.1: stats.invgauss(
        m * dispersion, scale=1 / dispersion
    ),
    "student_t": lambda m, dispersion=0.3, df=4: stats.t(df, m, dispersion**0.5),
    "gamma": lambda m, dispersion=0.02: stats.gamma(1 / dispersion, 0, m * dispersion),
    "poisson": stats.poisson,
    "binomial": lambda m: stats.binom(TRIALS, m),
    "gaussian": lambda m: stats.norm(m, 0.5),
}
# Each link's inverse, and the centre and the unit of the simulated predictor.
LINKS = {
    "logit": (expit, 0.2, 1),
    "probit": (ndtr, 0.2, 0.5),
    "log": (np.exp, 0.8, 1),
    "identity": (lambda eta: eta, 0, 1),
    "inverse": (np.reciprocal, 1e-3, 1.5e-4),
    "sqrt": (np.square, 4, 0.6),
}
MODELS = [
    "beta-logit",
    "beta-probit",
    "beta_binomial-logit",
    "tweedie-log",
    "negative_binomial_1-log",
    "truncated_poisson-log",
    "truncated_negative_binomial-log",
    "inverse_gaussian-log",
    "student_t-identity",
    "gamma-inverse",
    "poisson-sqrt",
]
every_model = pytest.mark.parametrize("name", MODELS)
Z, WEIGHTS = (z := np.linspace(-6.5, 6.5, 105))[:, None], stats.norm.pdf(z) / 8


def law(name, eta, **parameters):
    family, link = name.split("-")
    return LAWS[family](LINKS[link][0](eta), **parameters)


def trials(name):
    return TRIALS if name.split("-")[0] in ("beta_binomial", "binomial") else 1


def data(name, seed=0):
    rng, (_, centre, unit) = np.random.default_rng(seed), LINKS[name.split("-")[1]]
    g, x = np.arange(150) // 6, rng.normal(size=150)
    eta = centre + unit * (0.4 * x + 0.6 * rng.normal(size=25)[g])
    y = law(name, eta).rvs(random_state=rng) / trials(name)
    columns = {"y": y, "x": x, "g": g, "f": np.where(x > 0, "a", "b"), "n": TRIALS}
    return pd.DataFrame(columns).assign(h=np.arange(150) % 5, s=np.arange(150) % 2)


def make(name, right="x + (1 | g)", **options):
    family, link = name.split("-")
    formula = f"y ~ {right}{' + trials(n)' * (trials(name) > 1)}"
    return MixedEffectsRegressor(formula, family=family, link=link, **options)


@cache
def fitted(name):
    return make(name).fit(frame := data(name)), frame


def on_grid(name, x, variance=0.0):
    """Return the fitted distribution at each node of a new group's effect."""
    model = fitted(name)[0]
    sd = np.sqrt(model.params_[2] + variance)
    eta = model.intercept_ + model.coef_[0] * np.asarray(x) + sd * Z
    return law(name, eta, **model.family_params_)


@pytest.mark.parametrize(
    "name",
    [
        "beta_gasoline",
        "beta_binomial_cbpp",
        "beta_binomial",
        "tweedie",
        "negative_binomial_1",
        "student_t",
        "gamma_identity",
    ],
)
def test_fits_are_glmmtmbs(name):
    entry = reference_data("models.json")[name]
    model = MixedEffectsRegressor(**entry["arguments"])
    model.fit(reference_data(f"{entry['data']}.csv"))
    assert model.log_likelihood_ == pytest.approx(entry["loglik"], abs=1e-4)
    assert_allclose(model.params_[: len(entry["coef"])], entry["coef"], atol=1e-3)
    assert_allclose(model.standard_errors_[: len(entry["se"])], entry["se"], rtol=2e-3)


@every_model
def test_quadrature_is_a_grids(name):
    model, frame = fitted(name)
    grid, y = on_grid(name, frame.x), frame.y.to_numpy()
    discrete = hasattr(getattr(grid, "dist", grid), "logpmf")
    rows = grid.logpmf(np.rint(y * trials(name))) if discrete else grid.logpdf(y)
    groups = rows.reshape(len(Z), -1, 6).sum(axis=2)
    expected = logsumexp(groups, b=WEIGHTS[:, None], axis=0).sum()
    assert model.log_likelihood_ == pytest.approx(expected, abs=2e-3)
    assert model.log_likelihood(frame) == pytest.approx(expected, abs=2e-3)
    assert np.isfinite(log_likelihood_scorer(model, frame, frame.y))


@every_model
def test_predictions_for_a_new_group(name):
    model, frame = fitted(name)
    new, n = frame[:4].assign(g=-1), trials(name)
    mean = WEIGHTS @ on_grid(name, new.x).mean() / n
    assert_allclose(model.predict(new), mean, rtol=1e-6)
    means = model.marginal_means(
        "x", at={"x": list(new.x)}, scale="response", effects="marginal"
    )
    assert_allclose(np.sort(means["estimate"]), np.sort(mean), rtol=1e-6)
    assert np.all((means["lower"] < means["estimate"]) & (means["se"] > 0))

    design = np.c_[np.ones(4), new.x]
    error = np.sum(design @ model.params_covariance_[:2, :2] * design, axis=1)
    grid = on_grid(name, new.x, error)
    ends = np.sort(grid.mean()[[44, 60]], axis=0) / n  # at one SD from the centre
    assert_allclose(model.predict_interval(new, alpha=2 * ndtr(-1)), ends.T, rtol=1e-6)
    ends = model.predict_interval(new, kind="observation", alpha=0.1) * n
    for end, level in zip(ends.T, (0.05, 0.95), strict=True):
        assert np.all(WEIGHTS @ grid.cdf(end + 1e-9) > level - 1e-4)
        assert np.all(WEIGHTS @ grid.cdf(end - 1e-9) < level + 1e-4)


@every_model
@pytest.mark.slow
def test_simulated_rows_have_uniform_residuals(name):
    model, frame = fitted(name)
    many = pd.concat([frame.assign(g=frame.g + 25 * k) for k in range(4)])
    many["y"] = model.simulate(many, random_state=0)
    residuals = model.residuals(many, kind="quantile", random_state=0)
    assert stats.kstest(residuals, "uniform").pvalue > 0.001
    assert 0.6 < model.residuals(frame, kind="pearson").std() < 1.2
    assert_allclose(model.residuals(frame), frame.y - model.predict(frame))


@every_model
def test_tables_tests_and_pickles(name):
    model, frame = fitted(name)
    wald = model.conf_int(method="wald")
    assert np.all((wald.lower < model.params_) & (model.params_ < wald.upper))
    assert len(model.coef_table()) == 2
    assert len(model.anova()) >= 1
    assert len(model.variance_table()) >= 1
    assert 0 < model.r_squared().marginal < model.r_squared().conditional < 1
    assert all(parameter in str(model.summary()) for parameter in model.family_params_)
    test = likelihood_ratio_test(make(name, "x").fit(frame), model)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.predict(frame), model.predict(frame))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if "probit" not in name])
def test_profiles_bootstraps_and_plots(name):
    model, frame = fitted(name)
    profile = model.conf_int(parameters=["x"])
    held = make(name, f"offset({profile.upper[0]:.15f} * x) + (1 | g)").fit(frame)
    drop = model.log_likelihood_ - held.log_likelihood_
    assert drop == pytest.approx(stats.chi2.isf(0.05, 1) / 2, abs=0.01)
    drawn = model.conf_int(
        0.5, parameters=["x"], method="bootstrap", n_resamples=4, random_state=0
    )
    assert abs(drawn.lower[0] - model.coef_[0]) < 5 * model.standard_errors_[1]
    plotting.plot_residuals(model, frame)
    plotting.plot_groups(model, frame, feature="x", max_groups=2)
    plotting.plot_means(model, "x", at={"x": [-1, 0, 1]})
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skmix.exceptions.QuadratureWarning")
@pytest.mark.parametrize("name", [name for name in MODELS if "probit" not in name])
def test_the_engines_agree(name):
    model, frame = fitted(name)
    one = make(name, n_quadrature_points=1).fit(frame)
    for right in ("x + (x | g)", "x + (1 | g) + (1 | h)"):
        larger = make(name, right, n_quadrature_points=1).fit(frame)
        assert -1e-6 < larger.log_likelihood_ - one.log_likelihood_ < 5
    nested = make(name, "x + (1 | g/s)", n_quadrature_points=5).fit(frame)
    assert -0.01 < nested.log_likelihood_ - model.log_likelihood_ < 5
    counted = {"trials_column": "n"} if trials(name) > 1 else {}
    family = model._fit_record.family
    plain = AGHQMixedRegressor(family=family, group_column="g", **counted)
    plain.fit(frame[["g", "x", *counted.values()]], frame.y)
    assert_allclose(plain.params_, model.params_, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the checks' data are often fitted exactly
@pytest.mark.parametrize("family", list(LAWS)[:8])
def test_scikit_learns_checks(family, monkeypatch):
    def in_support(estimator, y):
        if family == "beta":
            return expit(np.arcsinh(y.astype(float)))
        return np.rint(1 + np.abs(y)) if "binomial" in family or "poi" in family else y

    if family == "beta_binomial":
        pytest.skip("The checks give no trials.")
    enforce = estimator_checks._enforce_estimator_tags_y
    monkeypatch.setattr(
        estimator_checks,
        "_enforce_estimator_tags_y",
        lambda estimator, y: in_support(estimator, enforce(estimator, y)),
    )
    model = MixedEffectsRegressor(family=family, max_iter=20)
    for check in (
        estimator_checks.check_estimators_pickle,
        estimator_checks.check_estimators_overwrite_params,
        estimator_checks.check_dict_unchanged,
        estimator_checks.check_fit_idempotent,
        estimator_checks.check_methods_subset_invariance,
        estimator_checks.check_n_features_in,
    ):
        check(type(model).__name__, clone(model))


@pytest.mark.parametrize(
    ("smaller", "larger", "limit"),
    [
        ("binomial-logit", "beta_binomial-logit", 0),
        ("poisson-log", "negative_binomial_1-log", 0),
        ("truncated_poisson-log", "truncated_negative_binomial-log", 0),
        ("gaussian-identity", "student_t-identity", np.inf),
        ("gamma-log", "tweedie-log", 2),
    ],
)
def test_a_parameter_at_its_limit_gives_the_smaller_model(smaller, larger, limit):
    options = {"criterion": "ml", "n_quadrature_points": 5}
    for seed in range(9):  # half of all samples lean towards the larger family
        frame = data(smaller, seed)
        large = make(larger, **options).fit(frame)
        if large.params_[-1] == limit:
            break
    small = make(smaller, **options).fit(frame)
    assert large.params_[-1] == limit
    assert large.log_likelihood_ == pytest.approx(small.log_likelihood_, abs=1e-6)
    assert_allclose(large.standard_errors_[:-1], small.standard_errors_, rtol=0.01)
    assert np.isnan(large.standard_errors_[-1])
    model, frame = fitted(larger)
    if frame.y.min() > 0 or limit != 2:
        with warnings.catch_warnings(action="ignore", category=FamilyWarning):
            small = make(smaller, criterion="ml").fit(frame)
        test = likelihood_ratio_test(small, model)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize(
    ("name", "value", "cure"),
    [
        ("beta-logit", 0, "zero_inflation"),
        ("beta-logit", 1, "inwards"),
        ("beta_binomial-logit", 0.5, "denominators"),
        ("truncated_poisson-log", 0, "family='poisson'"),
        ("truncated_negative_binomial-log", 1.5, "offset"),
        ("negative_binomial_1-log", 1.5, "offset"),
        ("tweedie-log", -1, "gaussian"),
        ("inverse_gaussian-log", 0, "tweedie"),
    ],
)
def test_impossible_responses_are_counted(name, value, cure):
    frame = data(name)
    with pytest.raises(ValueError, match=f"3 of 150 rows.*{cure}"):
        make(name).fit(frame.assign(y=np.where(frame.index < 3, value, frame.y)))


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("truncated_poisson-log", 1),
        ("truncated_negative_binomial-log", 1),
        ("negative_binomial_1-log", 0),
        ("beta_binomial-logit", 0),
        ("tweedie-log", 0),
    ],
)
def test_a_cell_at_the_least_response_is_separated(name, least):
    frame = data(name).eval("cell = 1.0 * (h == 0)")
    frame.loc[frame.h == 0, "y"] = least
    with pytest.warns(SeparationWarning, match="cell"):
        model = make(name, "x + cell + (1 | g)", n_quadrature_points=1).fit(frame)
    rest = make(name, n_quadrature_points=1).fit(frame[frame.h > 0])
    assert model.log_likelihood_ == pytest.approx(rest.log_likelihood_, abs=1e-5)


@pytest.mark.parametrize("name", ["tweedie-log", "inverse_gaussian-log"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_fit_does_not_depend_on_the_units(name, unit):
    model, frame = fitted(name)
    other = make(name).fit(frame.assign(y=frame.y * unit))
    expected = model.log_likelihood_ - np.log(unit) * np.sum(frame.y > 0)
    assert other.log_likelihood_ == pytest.approx(expected, abs=1e-6)
    same = [1, 2, 4][: len(model.params_) - 2]
    assert_allclose(other.standard_errors_[same], model.standard_errors_[same], 1e-3)


@pytest.mark.parametrize("power", [1.001, 1.01, 1.3, 1.7, 1.99, 1.999])
@pytest.mark.parametrize("mean", [1e-3, 1, 1e7])
def test_tweedies_density_is_its_series(power, mean):
    for rate in (0.05, 3, 2000):  # the first gives 95% of zeros
        dispersion = mean ** (2 - power) / (rate * (2 - power))
        exact = Compound(mean, dispersion, power, terms=int(60 + 1.5 * rate))
        y = mean * np.array([0, 0.9, 1, 1.1, 1 + 3 / rate, 1 + 1 / rate])
        arguments = np.log(mean), 1, dispersion
        for rows in (y, y[-1:]):  # a wide range is summed, and a narrow one tabulated
            found = Tweedie(power).log_density(rows, *arguments)
            assert_allclose(found, exact.logpdf(rows), rtol=1e-8, atol=1e-8)
        assert_allclose(Tweedie(power)._cdf(y, *arguments), exact.cdf(y), atol=1e-9)


@pytest.mark.parametrize("power", [1.05, 1.95])
def test_rare_amounts_of_any_size(power):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 2000)
    mean = 1e3 * np.exp(2 * x)
    y = Compound(mean, 1e3 ** (2 - power) / (0.05 * (2 - power)), power).rvs(rng)
    frame = pd.DataFrame({"y": y, "x": x})
    model = make("tweedie-log", "x").fit(frame)
    exact = Compound(model.predict(frame), **model.family_params_)
    assert model.log_likelihood_ == pytest.approx(exact.logpdf(y).sum(), abs=1e-6)
    assert abs(model.params_[-1] - power) < 3 * model.standard_errors_[-1]


def test_tweedies_power_stays_in_its_range():
    frame = data("tweedie-log")[:24]
    wald = make("tweedie-log", "1").fit(frame).conf_int(method="wald", alpha=1e-9)
    assert 1 < wald.lower[-1] < wald.upper[-1] < 2
    with pytest.warns(FamilyWarning, match="power is on its boundary of 1.01"):
        model = make("tweedie-log", "1").fit(frame.assign(y=np.arange(24) % 3))
    assert model.converged_
    assert np.isnan(model.standard_errors_[-1])
    for power in (1, 2, "1.5", np.nan):
        with pytest.raises(ValueError, match="above 1 and below 2"):
            Tweedie(power)


@pytest.mark.slow
def test_tweedies_profiles_in_large_units():
    frame = data("tweedie-log").eval("y = y * 1e6")
    model = make("tweedie-log", "x").fit(frame)
    ends = model.conf_int(parameters=["dispersion", "power"])
    for point in ends.points.reshape(4, 4):
        exact = Compound(np.exp(point[0] + point[1] * frame.x.to_numpy()), *point[2:])
        drop = model.log_likelihood_ - exact.logpdf(frame.y.to_numpy()).sum()
        assert drop == pytest.approx(stats.chi2.isf(0.05, 1) / 2, abs=0.01)
    assert ends.points[0, 0, 2] < ends.points[1, :, 2].min() * 1.001
    vague = make("tweedie-log", n_quadrature_points=1).fit(data("gamma-log", 2)[:18])
    ends = vague.conf_int(parameters=["power"])
    assert 1.01 <= ends.lower[0] < ends.upper[0] == 2


def test_a_given_power_is_tested_against_a_free_one():
    model, frame = fitted("tweedie-log")
    held = clone(model).set_params(family=Tweedie(1.3)).fit(frame)
    test = likelihood_ratio_test(held, model)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))


@pytest.mark.parametrize("dispersion", [0, 1e-7, 1e-3, 3])
def test_the_beta_binomial_cdf_of_many_trials(dispersion):
    family = fitted("beta_binomial-logit")[0]._fit_record.family
    k, p = np.array([0, 900, 1200, 1250, 3999, 4000]), 0.3
    exact = stats.binom(4000, p)
    if dispersion:
        exact = stats.betabinom(4000, p / dispersion, (1 - p) / dispersion)
    found = family._cdf(k / 4000, np.log(p / (1 - p)), 4000, dispersion)
    assert_allclose(found, exact.cdf(k), atol=1e-7)


@pytest.mark.filterwarnings("ignore::skmix.exceptions.QuadratureWarning")
def test_crossed_factors_with_a_level_of_outliers():
    frame = data("student_t-identity")[:48]
    frame.loc[:1, ["y", "h"]] = [[9.0, 7], [-9.0, 7]]  # where the density bends upwards
    crossed = make("student_t-identity", "x + (1 | g) + (1 | h)").fit(frame)
    one = make("student_t-identity", n_quadrature_points=1).fit(frame)
    assert crossed.log_likelihood_ > one.log_likelihood_ - 1e-6


def test_the_error_of_a_mean_under_a_link_with_units():
    model, _ = fitted("gamma-inverse")
    means = model.marginal_means("x", at={"x": [0]})
    delta = model.standard_errors_[0] / model.intercept_**2
    assert means["se"].item() == pytest.approx(delta, rel=0.05)


@pytest.mark.parametrize("family", list(LAWS)[2:7])
def test_a_mixture_refuses_a_family_that_it_cannot_scan(family):
    frame = data("truncated_poisson-log")
    model = SemiparametricMixtureRegressor(family=family, group_column="g")
    with pytest.raises(ValueError, match=f"cannot take the {family} family"):
        model.fit(frame[["g", "x"]], frame.y)
