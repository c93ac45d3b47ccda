"""Every family on the quadrature engine, against references and plain integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.linear_model import PoissonRegressor

from skmix import AGHQMixedRegressor, MarquardtLevenberg, TwoVarianceLMM
from skmix._engines.normal_effects.parametrisation import Parametrisation
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.quadrature.likelihood import Likelihood
from skmix.datasets import load_cbpp, load_epilepsy, load_overdispersed, load_sleepstudy
from skmix.exceptions import GroupsWarning, SeparationWarning
from skmix.families import Binomial
from tests.quadrature.oracles import central_differences
from tests.support import (
    FAMILIES,
    PlainPoisson,
    StudentT,
    assert_same_fit,
    family_data,
    family_options,
    log_density,
    logistic,
    reference_data,
)

every_family = pytest.mark.parametrize("name", FAMILIES)


def regressor(name, **options):
    return AGHQMixedRegressor(**family_options(name) | options)


def integrated(name, X, y, params):
    """The log-likelihood of a random intercept, by the trapezoid rule."""
    z = np.linspace(-8, 8, 801)[:, None]
    eta = params[0] + X[["a", "b"]].to_numpy() @ params[1:3] + np.sqrt(params[3]) * z
    rows = log_density(name, y, eta, np.asarray(X.get("n", 1)), params[-1])
    groups = np.add.reduceat(rows, np.flatnonzero(X.g.diff() != 0), axis=1)
    return logsumexp(groups + stats.norm.logpdf(z) + np.log(0.02), axis=0).sum()


def test_cbpp_as_lme4():
    X, y = load_cbpp(return_X_y=True, as_frame=True)
    model = AGHQMixedRegressor(
        family="binomial",
        group_column="herd",
        trials_column="size",
        n_quadrature_points=25,
    ).fit(X, y)
    params = [-1.399230439, -0.991403664, -1.127819475, -1.579470786, 0.419280174]
    assert_allclose(model.params_, params, atol=2e-5)
    errors = [0.23351154, 0.306767923, 0.326768308, 0.427594367]
    assert_allclose(model.standard_errors_[:4], errors, rtol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-91.98336904, abs=1e-6)
    profile = [
        [-1.904684055, -0.946213352],
        [-1.61608366, -0.406610821],
        [-1.800408174, -0.510449857],
        [-2.500191918, -0.799592025],
        [0.121662656, 1.234982058],
    ]
    assert_allclose(model.conf_int(), profile, atol=1e-4)
    assert "Odds ratios" in str(model.summary())


def test_epilepsy_as_lme4_and_glmmadaptive():
    X, y = load_epilepsy(return_X_y=True, as_frame=True)
    model = AGHQMixedRegressor(group_column="subject", n_quadrature_points=25).fit(X, y)
    coef = [1.8327644, 0.88340545, -0.33425606, 0.48056825, -0.15976961, 0.33878408]
    assert_allclose(model.params_, [*coef, 0.252393462], atol=2e-5)
    errors = [0.10550224, 0.13113738, 0.14794718, 0.34703752, 0.05458371, 0.20319459]
    assert_allclose(model.standard_errors_[:6], errors, rtol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-665.4065691, abs=1e-6)
    profile = [
        [1.62025668, 2.04127554],
        [0.621481025, 1.145435932],
        [-0.631755522, -0.041610297],
        [-0.216201264, 1.168508288],
        [-0.267843555, -0.053823141],
        [-0.065818016, 0.744916403],
        [0.161655571, 0.404753019],
    ]
    assert_allclose(model.conf_int(), profile, atol=1e-4)
    assert not hasattr(model, "dispersion_")

    model.set_params(family="negative_binomial").fit(X, y)
    coef = [1.84061694, 0.8836272, -0.33470041, 0.47939195, -0.11724237, 0.33792466]
    assert_allclose(model.params_, [*coef, 0.2167316, 1 / 7.403537], atol=2e-3)
    assert 0 < model.log_likelihood_ + 624.8247849 < 1e-3
    assert model.param_names_[-1] == "dispersion"


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_contraception_as_lme4(link):
    data = reference_data("contraception.csv")
    expected = reference_data("reference.json")[f"contraception, {link}"]
    model = AGHQMixedRegressor(
        family=Binomial(link=link), group_column="district", n_quadrature_points=25
    ).fit(data[["district", "age", "urban", "children"]], data.use)
    assert_allclose(model.params_, [*expected["coef"], expected["variance"]], atol=1e-3)
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-4)


@pytest.mark.parametrize("points", ["auto", 1, 2, 7])
def test_gaussian_slopes_as_lme4_at_any_node_count(points):
    model = AGHQMixedRegressor(
        family="gaussian",
        group_column="subject",
        random_slopes=["days"],
        n_quadrature_points=points,
    ).fit(*load_sleepstudy(return_X_y=True, as_frame=True))
    params = [251.4051048, 10.46728596, 565.515271, 11.05541446, 32.68219761, 654.94104]
    assert_allclose(model.params_, params, rtol=2e-5)
    assert model.log_likelihood_ == pytest.approx(-875.9696722, abs=1e-6)


def test_gaussian_intercepts_as_the_linear_model():
    X, y = family_data("gaussian")
    model = regressor("gaussian").fit(X, y)
    linear = TwoVarianceLMM(group_column="g", criterion="ml").fit(X, y)
    assert_allclose(model.params_, linear.params_, rtol=1e-5)
    assert_allclose(model.conf_int(), linear.conf_int(), atol=1e-5)
    assert_allclose(model.random_effects_sd_, linear.random_effects_sd_, rtol=1e-5)
    new = X.assign(g=X.g * 2)
    for kind in ("mean", "observation"):
        found = model.predict_interval(new, kind=kind)
        assert_allclose(found, linear.predict_interval(new, kind=kind), atol=2e-3)


@every_family
def test_the_fit_maximises_the_integrated_likelihood(name):
    X, y = family_data(name, n_groups=25)
    model = regressor(name, n_quadrature_points=31).fit(X, y)
    errors = model.standard_errors_

    def value(move):
        return integrated(name, X, y, model.params_ + move * errors)

    zero = np.zeros(len(errors))
    assert model.log_likelihood_ == pytest.approx(value(zero), abs=1e-7)
    assert model.log_likelihood(X, y) == pytest.approx(model.log_likelihood_)
    assert_allclose(central_differences(value, zero, 1e-2), 0, atol=1e-4)
    # Along a column of the covariance, the curvature is 1 in standard errors.
    for k in (1, -1):
        move = 0.01 * model.params_covariance_[k] / errors[k] / errors
        curvature = (value(move) + value(-move) - 2 * value(zero)) / 1e-4
        assert curvature == pytest.approx(-1, abs=2e-3)


@pytest.mark.parametrize("name", [*FAMILIES, "student"])
@pytest.mark.parametrize(
    ("slopes", "points"), [(None, 1), (["a"], 1), (None, 4), (["a"], 3)]
)
def test_gradient_and_information_are_exact(name, slopes, points):
    source = "gaussian" if name == "student" else name
    X, y = family_data(source, n_groups=20, sd=(0.7, 0.4))
    model = regressor(source, random_slopes=slopes, n_quadrature_points=15)
    if name == "student":
        model.set_params(family=StudentT())
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    fitted = model.fit(X, y, sample_weight=weights)._fit_record
    inner = Parametrisation.build(fitted.design, fitted.alpha)
    likelihood = Likelihood(
        ScaledRows.for_fit(fitted.design, inner), inner.structure, points
    )
    x = (
        inner.structure.express(
            inner.from_user(model.params_, fitted.term.posterior.root)
        )
        + 0.1
    )
    expected = central_differences(lambda x: likelihood.evaluate(x).value, x)
    assert_allclose(likelihood.evaluate(x).gradient, expected, atol=1e-6)
    if points == 1:
        hessian = central_differences(lambda x: likelihood.evaluate(x).gradient, x)
        found = likelihood.information(likelihood.evaluate(x))
        assert_allclose(found, -hessian, rtol=1e-5, atol=2e-5)
    if points == 4:
        likelihood.n_points = 61
        hessian = central_differences(lambda x: likelihood.evaluate(x).gradient, x)
        louis = likelihood.louis_information(likelihood.evaluate(x), 61)
        assert_allclose(louis, -hessian, atol=2e-3)


@every_family
def test_profile_ends_lie_on_the_threshold(name):
    X, y = family_data(name, n_groups=25)
    model = regressor(name, n_quadrature_points=25).fit(X, y)
    intervals = model.conf_int(parameters=[1, -1])
    assert (intervals.status == "found").all()
    for point in intervals.points.reshape(4, -1):
        drop = model.log_likelihood_ - integrated(name, X, y, point)
        assert 2 * drop == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_a_users_family_fits_as_its_twin():
    X, y = family_data("poisson", sd=(0.7, 0.4))
    own, built_in = (
        regressor("poisson", family=family, random_slopes=["a"]).fit(X, y)
        for family in (PlainPoisson(), "poisson")
    )
    assert_same_fit(own, built_in)
    assert_allclose(own.predict(X), built_in.predict(X), rtol=1e-5)
    found, exact = (
        m.predict_interval(X[:9], kind="observation") for m in (own, built_in)
    )
    assert_allclose(found, exact, atol=1)


def test_a_family_that_cannot_sample_says_so():
    X, y = family_data("gaussian")
    model = regressor("gaussian", family=StudentT()).fit(X, 1e4 * y)
    assert model.converged_
    with pytest.raises(NotImplementedError, match="StudentT needs the method sample"):
        model.simulate(X)


@pytest.mark.parametrize("name", ["poisson", "logit"])
def test_likelihoods_compare_across_node_counts(name):
    X, y = family_data(name)
    few, many = (regressor(name, n_quadrature_points=k).fit(X, y) for k in (1, 25))
    assert few.log_likelihood_ == pytest.approx(many.log_likelihood_, abs=0.3)


@pytest.mark.parametrize("points", [1, 25])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_no_excess_variation_gives_exactly_the_glm(family, points):
    X = pd.DataFrame({"g": np.repeat(np.arange(20), 4), "a": np.tile([0, 1, 2, 3], 20)})
    y = np.tile([1, 3, 4, 8], 20)
    model = regressor(family, n_quadrature_points=points).fit(X, y)
    glm = PoissonRegressor(alpha=0, tol=1e-12, solver="newton-cholesky").fit(
        X[["a"]], y
    )
    assert_allclose(model.params_[:2], [glm.intercept_, *glm.coef_], atol=1e-6)
    assert not model.params_[2:].any()
    assert model.singular_
    expected = stats.poisson.logpmf(y, glm.predict(X[["a"]])).sum()
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-9)
    assert (model.conf_int().status[2:] == ["bound", "found"]).all()


def test_totals_fit_as_their_binary_rows():
    X, y = family_data("logit")
    rows = X.index.repeat(X.n)
    outcomes = (X.loc[rows].groupby(level=0).cumcount() < np.rint(y * X.n)[rows]) * 1
    binary = logistic().fit(X.loc[rows].drop(columns="n"), outcomes)
    totals = AGHQMixedRegressor(family="binomial", n_quadrature_points=9)
    totals.fit(X[["a", "b"]], y, groups=X.g, trials=X.n)
    assert_allclose(totals.params_, binary.params_, atol=1e-5)
    assert_allclose(totals.standard_errors_, binary.standard_errors_, rtol=1e-3)
    with pytest.raises(ValueError, match="needs trials too"):
        totals.simulate(X[["a", "b"]], X.g)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("level", [14, 18])
def test_counts_in_the_millions(name, level):
    X, y = family_data("poisson", level=level)
    model = regressor(name).fit(X, y)
    # Such counts reveal each group's effect, to be read off by least squares on logs.
    design = np.column_stack([X[["a", "b"]], pd.get_dummies(X.g)]) * np.sqrt(y)[:, None]
    solution = np.linalg.lstsq(design, np.log(y) * np.sqrt(y))[0]
    expected = [solution[2:].mean(), *solution[:2], solution[2:].var()]
    assert np.all(
        np.abs(model.params_[:4] - expected) < 0.3 * model.standard_errors_[:4]
    )
    assert model.standard_errors_[0] == pytest.approx(
        np.sqrt(expected[3] / 40), rel=0.01
    )
    assert "failed" not in model.conf_int().status


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e8)])
def test_the_units_of_a_gaussian_response(scale, shift):
    X, y = family_data("gaussian", sd=(0.7, 0.4))
    model = regressor("gaussian", random_slopes=["a"]).fit(X, y)
    other = regressor("gaussian", random_slopes=["a"]).fit(X, scale * y + shift)
    units = scale ** np.repeat([1.0, 2.0], [3, 4])
    moved = other.params_ - shift * (np.arange(7) == 0)
    assert_allclose(moved / units, model.params_, atol=1e-5)
    assert_allclose(other.standard_errors_ / units, model.standard_errors_, rtol=1e-3)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "probit", "cloglog"])
def test_a_cell_of_zeros_is_separation(name):
    X, y = family_data(name)
    X["cell"] = (X.g < 3) * 1
    with pytest.warns(SeparationWarning, match="'cell'.*alpha"):
        model = regressor(name).fit(X, y * (1 - X.cell))
    rest = regressor(name).fit(X[X.g >= 3].drop(columns="cell"), y[X.g >= 3])
    assert model.log_likelihood_ == pytest.approx(rest.log_likelihood_, abs=1e-3)
    assert model.predict(X[X.g < 3]).max() < 1e-7
    assert list(model.conf_int(parameters=["cell"]).status[0]) == ["unbounded", "found"]
    ends = model.predict_interval(X.iloc[[0, -1]])
    assert list(ends[0]) == [0, 1 if "n" in X else np.inf]
    assert np.isfinite(ends[1]).all()


def test_single_rows():
    X, y = load_overdispersed(return_X_y=True, as_frame=True)
    model = AGHQMixedRegressor(family="binomial", trials_column="trials")
    with pytest.warns(GroupsWarning, match="row_effects=True"):
        unasked = model.fit(X, y).params_
    assert_allclose(model.set_params(row_effects=True).fit(X, y).params_, unasked)
    assert model.covariance_[0, 0] > 1
    with pytest.warns(GroupsWarning, match="ordinary regression"):
        model = AGHQMixedRegressor(family="gaussian", row_effects=True).fit(X[["x"]], y)
    line = np.polyfit(X.x, y, 1)
    expected = [*line[::-1], 0, np.var(y - np.polyval(line, X.x))]
    assert_allclose(model.params_, expected, rtol=1e-5)


@pytest.mark.parametrize("slope", [0, 2])
def test_an_exact_fit_is_flagged(slope):
    X, _ = family_data("gaussian")
    with pytest.warns(ConvergenceWarning, match="reproduces y exactly"):
        model = regressor("gaussian").fit(X, 1 + slope * X.a)
    assert not model.converged_
    assert_allclose(model.predict(X), 1 + slope * X.a, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("poisson", lambda X, y: (X, y - 1), "cannot be negative"),
        ("gamma", lambda X, y: (X, 0 * y), "must be positive"),
        ("logit", lambda X, y: (X, y * X.n), "proportion between 0 and 1"),
        ("logit", lambda X, y: (X.assign(n=X.n - 1), y), "at least 1"),
        ("logit", lambda X, y: (X.assign(n=X.n + 0.5), y), "whole numbers"),
    ],
)
def test_bad_responses(name, change, message):
    with pytest.raises(ValueError, match=message):
        regressor(name).fit(*change(*family_data(name)))


def test_bad_families_and_trials():
    X, y = family_data("logit")
    for options, message in [
        ({"family": "lognormal"}, "family must be one of"),
        ({"family": Binomial}, r"write Binomial\(\)"),
        ({"family": stats.poisson}, "lacks derivatives, log_density"),
        ({"family": "poisson"}, "offset_column"),
        ({"trials_column": None}, "must be 0 or 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            regressor("logit", **options).fit(X, y)
    with pytest.warns(DataConversionWarning, match="denominators"):
        regressor("logit").fit(X.assign(n=X.n + 1), y)


def test_a_large_dispersion_does_not_hide_a_large_variance():
    rng, g = np.random.default_rng(24), np.repeat(np.arange(8), 2)
    X = pd.DataFrame({"g": g, "a": rng.normal(size=16), "b": rng.normal(size=8)[g]})
    eta = 5 + 3 * rng.normal(size=8)[g] + 0.5 * X.a
    y = rng.poisson(rng.gamma(10, 0.1 * np.exp(eta)))
    model = regressor("negative_binomial").fit(X, y)
    truth = integrated("negative_binomial", X, y, [5, 0.5, 0, 9, 0.1])
    assert model.log_likelihood_ > truth


@pytest.mark.parametrize("seed", [40, 223])
def test_steep_random_slopes_of_counts(seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(15), 6)
    X = pd.DataFrame({"g": g, "a": rng.normal(size=90) + 3})
    y = rng.poisson(np.exp(1 + (0.3 + rng.normal(size=(3, 15))[1][g]) * X.a))
    model, other = (
        regressor("poisson", random_slopes=["a"], covariance_type=kind).fit(X, y)
        for kind in ("full", "diag")
    )
    assert 0 <= model.log_likelihood_ - other.log_likelihood_ + 1e-6 < 3


def test_a_gamma_dispersion_ends_at_the_lognormal():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 1))
    log_y = 0.5 * x[:, 0] + rng.gamma(8, 0.2, 80)  # skewed as no gamma's log can be
    model = AGHQMixedRegressor(family="gamma", row_effects=True).fit(x, np.exp(log_y))
    line = np.polyfit(x[:, 0], log_y, 1)
    variance = np.var(log_y - np.polyval(line, x[:, 0]))
    assert_allclose(model.params_, [*line[::-1], variance, 0], atol=1e-5)
    assert model.conf_int().status.tolist() == [["found"] * 2] * 3 + [
        ["bound", "found"]
    ]
    assert np.isfinite(model.predict_interval(x, kind="observation")).all()


@pytest.mark.parametrize("name", ["negative_binomial", "gamma", "gaussian"])
def test_warm_starts_and_the_other_optimizer_reach_the_same_fit(name):
    X, y = family_data(name)
    cold = regressor(name, n_quadrature_points=7).fit(X, y)
    warm = regressor(name, n_quadrature_points=7, warm_start=True).fit(X[:150], y[:150])
    assert_same_fit(warm.fit(X, y), cold)
    assert warm.fit(X, y).n_iter_ < cold.n_iter_ / 2
    assert_same_fit(warm.set_params(optimizer=MarquardtLevenberg()).fit(X, y), cold)
