"""Nonlinear models, against direct integration, differences and linear models."""

import pickle
import subprocess
import sys
import warnings
from itertools import combinations_with_replacement

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmix import (
    MixedEffectsRegressor,
    NonlinearMixedRegressor,
    likelihood_ratio_test,
    log_likelihood_scorer,
    plotting,
)
from skmix._engines.composite.engine import _likelihood
from skmix._engines.composite.rows import CompositeRows
from skmix._model.formula.curve import Curve
from skmix._model.formula.expressions import Expression
from skmix._model.formula.grammar import Atom
from skmix._model.formula.source import Source
from skmix._model.frame import Frame
from skmix.datasets import load_orange, load_sleepstudy, load_theophylline
from skmix.exceptions import CollinearityWarning, FamilyWarning
from skmix.families import Family, Gamma
from tests.support import reference_data
from tests.test_docstrings import assert_described

OWN = "1 + (1 | g)"
ORANGE = {
    "formula": "circumference ~ top / (1 + exp((middle - age) / width))",
    "parameters": {"top": "1 + (1 | tree)", "middle": "1", "width": "1"},
    "start": {"top": 200, "middle": 700, "width": 350},
}
ORAL = {
    "formula": "concentration ~ dose * exp(lke + lka - lcl) * (exp(-exp(lke) * time)"
    " - exp(-exp(lka) * time)) / (exp(lka) - exp(lke))",
    "parameters": {"lke": "1", "lka": "(1 | subject)", "lcl": "(1 | subject)"},
    "start": {"lke": -2.5, "lka": 0.5, "lcl": -3.0},
}
STUDIES = {
    "orange": (ORANGE, load_orange(as_frame=True).frame, -131.572),
    "theophylline": (ORAL, load_theophylline(as_frame=True).frame, -177.740),
}
TREES = STUDIES["orange"][1]

rng = np.random.default_rng(0)
g, dose = np.repeat(np.arange(12), 8), np.tile([0, 0, 1, 2, 4, 8, 16, 32.0], 12)
rise = rng.normal(10, 2, 12)[g] * dose**1.5 / (4**1.5 + dose**1.5)
DOSES = pd.DataFrame(
    {
        "g": g,
        "h": np.arange(96) % 5,
        "dose": dose,
        "arm": np.where(g % 2, "a", "b"),
        "y": rng.normal(1 + rise, 0.5),
        "count": rng.poisson(3 * rise),
        "amount": rng.gamma(20, (1 + rise) / 20),
        "hits": rng.binomial(30, rise / 16),
    }
)
SATURATING = "base + top * dose / (half + dose)"
EMAX = "top * dose^power / (half^power + dose^power)"


def model_of(formula, *, own=("top",), start=(), parameters=(), **options):
    """Return a model of the doses, with the parameters that its formula names."""
    usual = {"base": 1, "top": 8, "half": 3, "power": 1}
    start = {k: v for k, v in usual.items() if k in formula} | dict(start)
    parameters = {k: OWN if k in own else "1" for k in start} | dict(parameters)
    return NonlinearMixedRegressor(
        formula, parameters=parameters, start=start, **options
    )


@pytest.fixture(scope="module")
def orange():
    return NonlinearMixedRegressor(**ORANGE).fit(TREES)


@pytest.fixture(scope="module")
def saturating():
    return model_of(f"y ~ {SATURATING}").fit(DOSES)


def integrated(log_densities):
    """Integrate each group's rows over a standard normal effect, on a grid."""
    z = np.linspace(-8, 8, 801)[:, None]
    sums = np.nan_to_num(log_densities(z), nan=-1e9, neginf=-1e9) @ np.eye(12)[g]
    return logsumexp(sums + stats.norm.logpdf(z) + np.log(0.02), axis=0).sum()


# The curve


@pytest.mark.parametrize(
    "code",
    [
        "a * x^b / (b^a + x^3) - (a - x)^-2 + sqrt(a * b)",
        "plogis(a * x) * pnorm(b - a) + qlogis(a * b / 2) / qnorm(a / b / 9)",
        "expm1(a * b) + log1p(a) * log(b, base=a + x) + log2(a) * log10(b) - exp10(-a)",
        "sin(a) * cosh(b) + atan(a * b) + tan(b) * asin(a) + atan2(a, b * x) + tanh(a)",
        "pmax(a * x, b^2, 1) * abs(a - x) + pmin(a, b)^2 + np.arcsinh(np.power(a, b))",
        "ifelse(x > a * 2 & !(b < 0) | a >= b, exp(a * b), -a^2) + (x <= b) * pi * a",
    ],
)
def test_derivatives_are_differences_of_the_formula_codes_own_values(code):
    rows, point = pd.DataFrame({"x": [0.4, 1.1, 2.5]}), np.array([0.7, 1.3])
    curve = Curve.read(code, ("a", "b"), Source(Frame(rows, "")))
    source = Source(Frame(rows.assign(a=0.7, b=1.3), ""))
    expected, *covariates = (
        Expression.of(Atom(each, True), source).numbers(source, learning=True)[0]
        for each in (code, *curve.covariates)
    )

    def at(point):
        return curve.at([np.full(3, v) for v in point], covariates)

    assert_allclose(at(point)(()), expected, rtol=1e-12)
    for order in (1, 2, 3):
        for key in combinations_with_replacement((0, 1), order):
            step = 1e-5 * np.eye(2)[key[0]]
            up, down = (at(point + s)(key[1:]) for s in (step, -step))
            assert_allclose(at(point)(key), (up - down) / 2e-5, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_sympy_is_not_imported_with_skmix():
    program = "import sys, skmix; sys.exit('sympy' in sys.modules)"
    assert not subprocess.run([sys.executable, "-c", program]).returncode


@pytest.mark.parametrize(
    "code",
    [
        EMAX,
        "top / (1 + (half / dose)^power)",
        "top * plogis(power * (log(dose) - log(half)))",
    ],
)
def test_a_dose_of_zero_with_a_fitted_power(code):
    model, guarded = (
        model_of(f"y ~ base + {each}", own=["half"], n_quadrature_points=1).fit(DOSES)
        for each in (code, f"ifelse(dose > 0, {EMAX}, 0)")
    )
    assert_allclose(model.params_, guarded.params_, rtol=1e-4)
    assert_allclose(model.standard_errors_, guarded.standard_errors_, rtol=1e-3)


def test_the_other_branch_needs_no_value(saturating):
    rows = DOSES.assign(dose=DOSES.dose.where(dose > 0), on=np.where(dose, "y", "n"))
    model = model_of(f"y ~ ifelse(on == 'y', {SATURATING}, base)").fit(rows)
    assert_allclose(model.params_, saturating.params_, rtol=1e-5)
    assert_allclose(model.predict(rows), saturating.predict(DOSES), rtol=1e-5)
    off, on = saturating.marginal_means("dose", at={"dose": [0, 5]}).estimate
    mean = model.marginal_means("dose", at={"dose": 5}).estimate
    assert_allclose(mean, (off + on) / 2, rtol=1e-5)
    with pytest.raises(ValueError, match="dose"):
        model.predict(rows.assign(on="y"))


def test_names_mean_nothing_to_sympy(saturating):
    rows = DOSES.rename(columns={"dose": "lambda x"})
    start = {"E": 1, "I": 8, "beta": 3}
    model = model_of("E + I * `lambda x` / (beta + `lambda x`)", own="I", start=start)
    assert_allclose(model.fit(rows, DOSES.y).params_, saturating.params_, rtol=1e-5)
    other = model_of("y ~ S + F * dose / (pi + dose)", own="F", start={"S": 1})
    other.set_params(
        parameters={"pi": "1", "F": OWN, "S": "1"}, start={"S": 1, "F": 8, "pi": 3}
    )
    assert other.fit(DOSES).coef_names_[0] == "pi: intercept"
    assert_allclose(other.coef_[::-1], saturating.coef_, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ top * dose", {"start": {"dose": 1}}, "'dose' names both"),
        ("y ~ top * dose", {"start": {"rate": 1}}, "does not use 'rate'"),
        ("y ~ top * rate", {}, "'rate', which is not in parameters"),
        ("y ~ top * rate", {"parameters": {"rate": "1"}}, "start lacks 'rate'"),
        ("y ~ top", {"start": {"top": np.nan}}, r"start\['top'\] must be one finite"),
        ("y ~ top", {"parameters": {"top": 1}}, "parameters must be a dict"),
        ("y ~ dispersion", {"start": {"dispersion": 1}}, "is the family's"),
        ("y ~ top * dose + (1 | g)", {}, r"random term \(1 \| g\)"),
        ("y ~ top * y", {}, "predict itself"),
        ("y ~ top * arm", {}, "arm cannot be used"),
        ("y ~ floor(top)", {}, "no derivative in 'top'"),
        ("y ~ exp(top, 2)", {}, "wrong arguments"),
        ("y ~ ", {"start": {"a": 1}}, "needs a curve"),
        ("y ~ top * log(half - dose)", {}, "'half': 3.0}, the curve is not finite"),
        ("y ~ top * sqrt(half)", {"start": {"half": 0}}, "no finite slope in 'half'"),
        ("dose + 1 ~ top * dose", {"family": "poisson"}, "where dose = 0, y = 1"),
        ("amount ~ top", {"family": Gamma(link="inverse")}, "link .* no meaning"),
        ("y ~ top", {"parameters": {"top": "."}}, "must list its terms"),
        ("y ~ top", {"parameters": {"top": "~ ."}}, "must list its terms"),
    ],
)
def test_errors_name_the_cause(formula, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(formula, **options).fit(DOSES)


@pytest.mark.parametrize(
    ("code", "named"),
    [
        ("top * power * dose / (half + dose)", "'top: intercept', 'power: intercept'"),
        ("top * dose / (half + dose) + base * (dose > 99)", "'base: intercept':"),
    ],
)
def test_a_parameter_that_the_curve_does_not_determine(code, named):
    with pytest.warns(CollinearityWarning, match=f"do not determine {named}"):
        model = model_of(f"y ~ {code}", n_quadrature_points=1).fit(DOSES)
    assert np.isfinite(model.coef_table().se["half: intercept"])


# The likelihood


@pytest.mark.parametrize("name", STUDIES)
def test_the_reference_fits(name):
    entry = reference_data("models.json")[name]
    model = NonlinearMixedRegressor(**entry["arguments"]).fit(STUDIES[name][1])
    assert model.log_likelihood_ == pytest.approx(entry["loglik"], abs=0.01)
    assert_allclose(model.coef_, entry["fixed"], rtol=1e-3)
    assert_allclose(model.coef_table().se, entry["fixed_se"], rtol=2e-3)
    assert_allclose(model.params_[3:-1] ** 0.5, entry["effect_sd"], rtol=2e-3)
    assert_allclose(model.dispersion_, entry["residual"], rtol=1e-3)


def test_a_linear_curve_is_the_linear_model():
    sleep = load_sleepstudy(as_frame=True).frame
    formula = "log(reaction) ~ days + (days | subject)"
    linear = MixedEffectsRegressor(formula, criterion="ml").fit(sleep)
    model = NonlinearMixedRegressor(
        "log(reaction) ~ a + b * days",
        parameters=dict.fromkeys("ab", "1 + (1 | p | subject)"),
        start={"a": 0, "b": 0},
    ).fit(sleep)
    assert_allclose(model.log_likelihood_, linear.log_likelihood_, atol=1e-7)
    assert_allclose(model.params_, linear.params_, rtol=1e-4)
    assert_allclose(model.standard_errors_[:2], linear.standard_errors_[:2], rtol=1e-3)
    rows = sleep[8:12].assign(subject=["new", *sleep.subject[9:12]])
    assert_allclose(model.predict(rows), linear.predict(rows), rtol=1e-6)
    for kind in ("mean", "observation"):
        ours, exact = (m.predict_interval(rows, kind=kind) for m in (model, linear))
        assert np.all(np.abs(ours - exact) < 0.01 * np.diff(exact))


def test_crossed_factors_under_an_exponential_are_the_log_link():
    rows, options = DOSES[dose > 0], {"family": "poisson", "n_quadrature_points": 1}
    linear = MixedEffectsRegressor("count ~ log(dose) + (1 | g) + (1 | h)", **options)
    model = model_of(
        "count ~ exp(base) * dose^power",
        parameters={"base": "1 + (1 | g) + (1 | h)"},
        **options,
    )
    assert_allclose(model.fit(rows).params_, linear.fit(rows).params_, atol=1e-5)
    assert_allclose(model.log_likelihood_, linear.log_likelihood_, atol=1e-7)


class OwnPoisson(Family):
    def log_density(self, y, eta, trials, dispersion):
        return stats.poisson.logpmf(y, np.exp(eta))

    def derivatives(self, y, eta, trials, dispersion):
        return y - np.exp(eta), -np.exp(eta), -np.exp(eta)

    def mean(self, eta):
        return np.exp(eta)

    def sample(self, eta, trials, dispersion, rng):
        return rng.poisson(np.exp(eta))


@pytest.mark.parametrize(
    ("family", "left", "top", "density"),
    [
        ("poisson", "count", 20, lambda m: stats.poisson.logpmf(DOSES["count"], m)),
        (
            OwnPoisson(),
            "count",
            20,
            lambda m: stats.poisson.logpmf(DOSES["count"], m),
        ),
        (
            "binomial",
            "cbind(hits, 30 - hits)",
            0.5,
            lambda m: stats.binom.logpmf(DOSES.hits, 30, m),
        ),
        (
            "gamma",
            "amount",
            8,
            lambda m, v: stats.gamma.logpdf(DOSES.amount, 1 / v, scale=(1 + m) * v),
        ),
        (
            "student_t",
            "y",
            8,
            lambda m, v, df: stats.t.logpdf(DOSES.y, min(df, 1e12), 1 + m, np.sqrt(v)),
        ),
    ],
    ids=["poisson", "own", "binomial", "gamma", "student_t"],
)
def test_any_family_against_a_grid(family, left, top, density):
    formula = f"{left} ~ {'1 + ' * (left in ('y', 'amount'))}{EMAX}"
    model = model_of(formula, start={"top": top}, family=family).fit(DOSES)

    def direct(values):
        top, half, power, variance, *further = values
        shape = dose**power / (half**power + dose**power)
        return integrated(
            lambda z: density((top + variance**0.5 * z) * shape, *further)
        )

    assert direct(model.params_) == pytest.approx(model.log_likelihood_, abs=0.005)
    for move in 0.1 * np.diag(model.standard_errors_)[:4]:
        up, down = direct(model.params_ + move), direct(model.params_ - move)
        assert abs(up - down) < 0.003


def test_a_dispersion_formula_and_heavy_tailed_effects_against_a_grid():
    options = {"dispersion": "~ arm", "effect_distribution": stats.t(5)}
    model = model_of(f"y ~ {SATURATING}", **options).fit(DOSES)
    base, top, half, level, shift, variance = model.params_
    sd = np.exp((level + shift * (DOSES.arm == "b")) / 2)

    def density(z):
        own = top + np.sqrt(variance * 3 / 5) * stats.t.ppf(stats.norm.cdf(z), 5)
        return stats.norm.logpdf(DOSES.y, base + own * dose / (half + dose), sd)

    assert integrated(density) == pytest.approx(model.log_likelihood_, abs=0.002)


@pytest.mark.parametrize(
    ("left", "half", "options", "counts"),
    [
        ("y", "arm + (1 | p | g)", {"dispersion": "~ arm"}, [1, 4]),
        ("count", "1 + (1 | g)", {"family": "negative_binomial"}, [1, 3]),
        ("y", "1", {"effect_distribution": stats.logistic()}, [1, 5]),
        ("count", "1 + (1 | h)", {"family": "poisson"}, [1]),
    ],
)
def test_gradients_against_differences(left, half, options, counts):
    model = model_of(
        f"{left} ~ top * dose^power / (exp(half) + dose^power)",
        parameters={"top": "1 + (1 | p | g)", "half": half},
        n_quadrature_points=1,
        tol=1e-2,
        **options,
    )
    with warnings.catch_warnings(action="ignore"):  # any nearby point will do
        fitted = model.fit(DOSES)._fit_record
    scaled = fitted.build_model(fitted.design)
    rows = CompositeRows.for_fit(fitted.design, scaled)
    kept = ~fitted.aliased_effects
    likelihood = _likelihood(fitted.design, rows, scaled.structure, kept)
    x = scaled.structure.express(fitted.start_for(fitted.design, scaled))
    x = x + 0.05 * np.cos(np.arange(len(x)))
    for likelihood.n_points in counts:
        steps = 1e-5 * np.eye(len(x))
        ups, downs = (
            np.array([likelihood.evaluate(x + side * h).value for h in steps])
            for side in (1, -1)
        )
        gradient = likelihood.evaluate(x).gradient
        assert_allclose(gradient, (ups - downs) / 2e-5, rtol=1e-5, atol=1e-5)


# The search


def assert_reached(name, factor, count):
    arguments, rows, best = STUDIES[name]
    for moves in np.random.default_rng(1).uniform(-1, 1, (count, 3)):
        pairs = zip(arguments["start"].items(), factor**moves, strict=True)
        start = {key: value * move for (key, value), move in pairs}
        model = NonlinearMixedRegressor(**arguments | {"start": start}).fit(rows)
        assert model.log_likelihood_ == pytest.approx(best, abs=0.01), start


def test_a_rough_start():
    assert_reached("orange", 3, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_many_rough_starts(name):
    assert_reached(name, 3, 4)


def test_parameters_of_very_different_sizes(orange):
    model = NonlinearMixedRegressor(
        "y ~ top / (1 + exp((middle - 20 * age) * rate))",
        parameters={"top": "(1 | tree)", "middle": "1", "rate": "1"},
        start={"top": 6e-4, "middle": 5e3, "rate": 4e-4},
    ).fit(TREES.assign(y=1e-6 * TREES.circumference))
    top, middle, width = orange.coef_
    assert_allclose(model.coef_, [1e-6 * top, 20 * middle, 0.05 / width], rtol=1e-5)


@pytest.mark.slow
def test_rates_that_can_swap():
    rng, t = np.random.default_rng(0), np.tile([0.25, 0.5, 1, 2, 4, 6, 9, 12], 12)
    a = rng.lognormal(0.4, 0.2, 12)[g]
    y = rng.normal(10 * (np.exp(-0.2 * t) - np.exp(-a * t)) / (a - 0.2), 0.1)
    rows = pd.DataFrame({"g": g, "t": t, "y": y})
    formula = "y ~ v * (exp(-e * t) - exp(-a * t)) / (a - e)"

    def fit(own, a, e):
        start = {"v": 5, "a": a, "e": e}
        return model_of(formula, own=own, start=start, n_quadrature_points=1).fit(rows)

    # Of two equal fits, that nearer the start; but effects on one rate tell them apart.
    first, second = fit("v", 1, 0.1), fit("v", 0.1, 1)
    assert first.coef_[1] > first.coef_[2]
    assert_allclose(first.coef_, second.coef_[[0, 2, 1]], rtol=1e-5)
    assert_allclose(fit("a", 0.1, 1).coef_, [10, 1.5, 0.2], rtol=0.1)


@pytest.mark.slow
def test_effects_on_every_parameter_and_groups_of_one_row():
    rows = pd.concat([DOSES, DOSES[5::8].assign(g=100 + np.arange(12))])
    options = {"own": ("base", "top", "half", "power"), "n_quadrature_points": 1}
    model = model_of(f"y ~ base + {EMAX}", **options).fit(rows)
    smaller = clone(model).set_params(parameters=model.parameters | {"power": "1"})
    assert model.converged_
    assert model.singular_
    assert model.log_likelihood_ > smaller.fit(rows).log_likelihood_ - 1e-7


@pytest.mark.slow
def test_many_groups_give_the_likelihood_of_their_parts():
    # Only in a large block do the slow groups go on alone.
    model = model_of(f"y ~ base + {EMAX}", own=["top", "half"], n_quadrature_points=1)
    many = pd.concat([DOSES.assign(g=g + 12 * k) for k in range(40)])
    many["y"] = model.fit(DOSES).simulate(many, random_state=0)
    parts = [model.log_likelihood(many[k : k + 960]) for k in range(0, 3840, 960)]
    assert_allclose(model.log_likelihood(many), sum(parts), rtol=1e-10)


def test_a_search_that_stops_names_the_start():
    with pytest.warns(ConvergenceWarning, match="other values than start={'top': 200"):
        NonlinearMixedRegressor(**ORANGE, max_iter=1, tol=1e-30).fit(TREES)


@pytest.mark.slow
def test_data_without_noise():
    formula = f"1 + 9 * dose / (4 + dose) ~ {SATURATING}"
    with pytest.raises(ValueError, match="reproduces y exactly"):
        model_of(formula).fit(DOSES)
    with pytest.warns(ConvergenceWarning, match="reproduces y exactly"):
        model = model_of(formula, own=(), max_iter=10).fit(DOSES)
    assert_allclose(model.coef_, [1, 9, 4])


def test_weights_missing_values_and_unknown_levels():
    options = {"missing": "drop", "handle_unknown": "average"}
    model = model_of(f"y ~ {SATURATING}", parameters={"half": "arm"}, **options)
    weights = np.arange(96) % 3
    holed = DOSES.assign(dose=DOSES.dose.where(weights > 0))
    repeated = clone(model).fit(DOSES.iloc[np.repeat(np.arange(96), weights)])
    model.fit(holed, sample_weight=np.maximum(weights, 1))
    assert model.n_dropped_ == 32
    assert_allclose(model.params_, repeated.params_, rtol=1e-4)
    new = holed.iloc[[4, 4, 4, 3]].assign(arm=[*"azba"])
    a, unknown, b, lacking = model.predict(new)
    assert min(a, b) < unknown < max(a, b)
    assert np.isnan(lacking)


# After the fit


def test_predictions_integrate_over_the_effects():
    model = model_of("y ~ base + top * dose / (exp(half) + dose)", own=["half"])
    base, top, half, variance, residual = model.fit(DOSES).params_
    rows, z = DOSES[4:5].assign(g=99), stats.norm.ppf(np.arange(0.5, 20_000) / 20_000)
    means = base + top * 4 / (np.exp(half + variance**0.5 * z) + 4)
    assert_allclose(model.predict(rows), means.mean(), rtol=1e-5)
    assert_allclose(model.predict(rows, effects="zero"), np.median(means), rtol=1e-6)
    at = {"at": {"dose": 4}, "effects": "marginal"}
    assert_allclose(model.marginal_means("dose", **at).estimate, means.mean(), 1e-5)
    many = pd.DataFrame({"g": np.arange(20_000), "dose": 4}).reindex(
        columns=DOSES.columns
    )
    draws = model.simulate(many, random_state=0)
    assert_allclose(draws.var(), means.var() + residual, rtol=0.04)
    ((low, high),) = model.predict_interval(rows, kind="observation")
    assert 0.95 < np.mean((low < draws) & (draws < high)) < 0.97


def test_effects_at_which_the_curve_has_no_mean():
    rows = DOSES.assign(k=np.rint(dose * np.linspace(0.5, 2, 12)[g] ** 2))
    model = model_of("k ~ top * dose", family="poisson", n_quadrature_points=1).fit(
        rows
    )
    top, sd = model.coef_[0], model.params_[1] ** 0.5
    new = rows[2:4].assign(g=99, dose=[1, -1])
    with pytest.warns(FamilyWarning, match="2 of 2 rows the curve may give no valid"):
        means = model.predict(new)
    expected = stats.truncnorm.mean(-top / sd, np.inf, top, sd)
    assert_allclose(means, [expected, np.nan], rtol=0.03)
    with pytest.warns(FamilyWarning):
        assert model.predict_interval(new[:1], kind="observation")[0, 0] == 0
    assert np.isfinite(model.simulate(rows, random_state=0)).all()
    with pytest.raises(ValueError, match="cannot be simulated"):
        model.simulate(new)


def test_residuals_and_effects(orange):
    fitted = orange.predict(TREES)
    assert_allclose(orange.residuals(TREES), TREES.circumference - fitted)
    pearson = orange.residuals(TREES, kind="pearson")
    assert_allclose(pearson * orange.dispersion_**0.5, orange.residuals(TREES))
    places = orange.residuals(TREES, kind="quantile", random_state=0)
    assert stats.kstest(places, "uniform").pvalue > 0.01
    top, middle, width = orange.group_coefficients("tree").loc[TREES.tree].to_numpy().T
    assert_allclose(fitted, top * expit((TREES.age - middle) / width))
    assert_allclose(orange.log_likelihood(TREES), orange.log_likelihood_)


def test_tables_intervals_and_likelihood_ratios_agree(saturating):
    parameters = {"half": "1", "top": f"{OWN} + arm", "base": "1"}
    model = clone(saturating).set_params(parameters=parameters).fit(DOSES)
    table, name = model.coef_table(), "top: arm[T.b]"
    assert_allclose(model.anova().pvalue["top: arm"], table.pvalue[name])
    assert_allclose(model.compare_means("arm", predictor="top").se, table.se[name])
    means = model.marginal_means("arm", predictor="top")
    assert_allclose(means.estimate, np.cumsum(model.coef_[1:3]))
    half, top, _, base = model.coef_
    slopes = np.array([-top * 4 / (half + 4) ** 2, 4 / (half + 4), 0, 1])
    cell = model.marginal_means("arm", at={"dose": 4}).iloc[0]
    assert_allclose(cell.estimate, base + top * 4 / (half + 4))
    assert_allclose(
        cell.se**2, slopes @ model.params_covariance_[:4, :4] @ slopes, 1e-5
    )
    assert model.formula in str(model.summary())

    test = likelihood_ratio_test(saturating, model)
    ends = np.asarray(model.conf_int(test.pvalue, parameters=[name]))
    assert np.abs(ends).min() < 1e-3
    wald = np.asarray(model.conf_int(0.3, method="wald", parameters=[name]))
    options = {"n_resamples": 9, "random_state": 0, "parameters": [name]}
    drawn = model.conf_int(0.3, method="bootstrap", **options)
    assert_allclose(drawn, wald, atol=np.ptp(wald))
    other = clone(model).set_params(formula=f"y ~ 1 + {SATURATING}").fit(DOSES)
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(saturating, other)


def test_pickles_hold_plain_data(orange):
    saved = pickle.dumps(orange)
    assert b"skmix._" not in saved
    assert b"sympy" not in saved
    loaded = pickle.loads(saved)
    assert loaded._fit_record.columns.curve == orange._fit_record.columns.curve
    assert_allclose(loaded.predict_interval(TREES), orange.predict_interval(TREES))
    assert str(loaded.summary()) == str(orange.summary())


def test_a_warm_start(orange):
    model = pickle.loads(pickle.dumps(orange)).set_params(warm_start=True, n_jobs=2)
    assert_allclose(model.fit(TREES).params_, orange.params_, rtol=1e-4)


@pytest.mark.slow
def test_a_pipeline_in_a_search():
    pipeline = make_pipeline(FunctionTransformer(), model_of(SATURATING))
    formulas = [SATURATING, "base + top * (1 - exp(-dose / half))"]
    grid = {"nonlinearmixedregressor__formula": formulas}
    options = {"scoring": log_likelihood_scorer, "refit": False, "error_score": "raise"}
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), **options)
    assert search.fit(DOSES, DOSES.y, groups=g).best_index_ == 1


def test_each_groups_curve_is_drawn(orange):
    lines = plotting.plot_groups(orange, TREES, feature="age").artists_["groups"]
    plt.close("all")
    each = orange.group_coefficients("tree").to_numpy()
    for line, (top, middle, width) in zip(lines, each, strict=True):
        age, drawn = line.get_xydata().T
        assert_allclose(drawn, top * expit((age - middle) / width))


def test_the_docstring(orange):
    assert_described(orange)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # of data without any such curve
@parametrize_with_checks(
    [
        NonlinearMixedRegressor(
            "a + b * x0",
            parameters={"a": "1", "b": "1"},
            start={"a": 1, "b": 0},
            max_iter=10,
        )
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)
