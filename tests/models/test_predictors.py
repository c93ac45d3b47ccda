"""Extra zeros, dispersion formulas, many classes and effects that are not normal."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold

import skmix
from skmix import (
    MixedEffectsClassifier,
    MixedEffectsRegressor,
    likelihood_ratio_test,
    log_likelihood_scorer,
)
from skmix._solvers import jets
from skmix.datasets import load_epilepsy, load_salamanders, load_sleepstudy
from skmix.exceptions import FamilyWarning, QuadratureWarning, SeparationWarning
from tests.support import reference_data

Model = MixedEffectsRegressor
SALAMANDERS = load_salamanders(as_frame=True).frame
EPILEPSY, SLEEP = (
    load(as_frame=True).frame for load in (load_epilepsy, load_sleepstudy)
)


def simulate(seed=0, n_groups=14):
    """Return a column for each kind of response, all with extra zeros but ``real``."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(1, 16, n_groups))
    n, (a, b) = len(g), 0.7 * rng.normal(size=(2, n_groups))
    x, h = rng.normal(size=n), rng.integers(0, 5, n)
    eta = 1 + 0.4 * x + a[g] + 0.3 * rng.normal(size=5)[h]
    kept, amount = (
        rng.random(n) > special.expit(b[g] - 1),
        rng.gamma(3, np.exp(eta) / 3),
    )
    utilities = np.c_[0 * x, eta - 1, b[g] - x] + rng.gumbel(size=(n, 3))
    columns = {
        "count": kept * rng.poisson(amount),
        "amount": kept * amount,
        "share": kept * rng.beta(3 * np.exp(eta - 1), 3),
        "wins": kept * rng.binomial(8, rng.beta(3 * np.exp(eta - 1), 3)) / 8,
        "real": eta + np.exp((b[g] + x / 2) / 2) * rng.standard_t(6, n) / 2,
        "mode": np.array(["bus", "car", "foot"])[utilities.argmax(axis=1)],
    }
    return pd.DataFrame({"g": g, "h": h, "x": x, "n": 8} | columns)


ROWS = simulate()
REFERENCES = [
    "zero_inflated_poisson",
    "zero_inflated_negative_binomial",
    "hurdle_poisson",
    "hurdle_negative_binomial",
    "hurdle_gamma",
    "dispersion_formula",
    "location_scale",
    "beta",
    "choices",
    "heavy_tailed_effects",
]


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_fits(name):
    entry = reference_data("models.json")[name]
    rows, model = (
        reference_data(f"{entry['data']}.csv"),
        getattr(skmix, entry["estimator"]),
    )
    shape = (
        {"effect_distribution": stats.t(4)} if "effect_distribution" in entry else {}
    )
    model = model(**entry["arguments"] | shape).fit(rows)
    assert_allclose(model.log_likelihood_, entry["loglik"], atol=1e-3)
    if name == "choices":
        expected = [[0, 0], *entry["against_first_class"]]
        assert_allclose(np.c_[model.intercept_, model.coef_], expected, atol=1e-3)
        return
    assert_allclose(np.r_[model.intercept_, model.coef_], entry["coef"], 1e-4, 1e-3)
    assert_allclose(model.coef_table().se, entry["se"], rtol=1e-3)
    for factor, expected in entry["covariances"].items():
        d = len(expected)
        assert_allclose(model.covariances_[factor][:d, :d], expected, rtol=2e-3)
    if "zero_coef" in entry:
        found = model.coef_table(predictor="zero").estimate
        assert_allclose(found, entry["zero_coef"], atol=1e-3)
    if "fitted_head" in entry:
        assert_allclose(
            model.predict(rows[:3], effects="mode"), entry["fitted_head"], 1e-3
        )


@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3))
def test_jets_follow_the_chain_rule(point):
    def function(values, keys):
        a, b, c = ({(): v, (k,): 1.0} for k, v in enumerate(values))
        inner = jets.softplus(jets.combine((2.0, a), (-1.0, b)), keys)
        product = {(): inner[()] * c[()], (0,): c[()], (1,): inner[()], (0, 1): 1.0}
        return jets.softplus(jets.compose(product.get, [inner, c], keys), keys)

    keys, point = jets.keys_up_to(3, (0, 1, 2)), np.array(point)
    found = function(point, keys)
    for key in keys[1:]:
        step = 1e-5 * np.eye(3)[key[0]]
        up, down = (function(point + h, keys).get(key[1:], 0) for h in (step, -step))
        assert_allclose(found.get(key, 0), (up - down) / 2e-5, atol=1e-8)


ONE, LINKED = "~ x + (1 | g)", "~ x + (1 | p | g)"
T, SKEWED = stats.t(5), stats.gumbel_r()
COMBINATIONS = {
    "zeros": ("count ~ x + (x | g)", "poisson", "~ x", None, None),
    "linked zeros": ("count ~ x + (1 | p | g)", "poisson", LINKED, None, None),
    "hurdle": ("count ~ x + (1 | g)", "truncated_negative_binomial", ONE, "~ x", None),
    "all three": ("count ~ (1 | p | g)", "negative_binomial", LINKED, LINKED, None),
    "linear counts": ("count ~ x", "negative_binomial_1", ONE, ONE, None),
    "gamma": ("amount ~ x + (1 | g)", "gamma", "~ 1", ONE, None),
    "inverse Gaussian": ("amount ~ (1 | g)", "inverse_gaussian", "~ 1", "~ x", None),
    "Tweedie": ("amount ~ x + (1 | g)", "tweedie", "~ 1", ONE, None),
    "beta": ("share ~ x + (1 | p | g)", "beta", "~ x", LINKED, None),
    "trials": ("wins ~ trials(n) + (1 | g)", "beta_binomial", ONE, "~ x", None),
    "scale": ("real ~ x + (1 | p | g)", "gaussian", None, LINKED, None),
    "variances": ("real ~ x + (x | g)", "gaussian", None, "~ x + offset(h / 9)", None),
    "t scale": ("real ~ x + (1 | g)", "student_t", None, ONE, None),
    "t effects": ("count ~ x + (x | g)", "negative_binomial", None, None, T),
    "skewed zeros": ("count ~ x + (1 | p | g)", "poisson", LINKED, None, SKEWED),
    "classes": ("mode ~ x + (1 | g)", None, None, None, None),
    "skewed binary": ("I(x > h) ~ h + (1 | g)", None, None, None, SKEWED),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::skmix.exceptions.QuadratureWarning")
@pytest.mark.filterwarnings("ignore::skmix.exceptions.CollinearityWarning")
@pytest.mark.parametrize("engine", ["one node", "several", "crossed"])
@pytest.mark.parametrize("name", COMBINATIONS)
def test_gradients_agree_with_differences(name, engine, monkeypatch):
    formula, family, zeros, dispersion, shape = COMBINATIONS[name]
    if engine == "crossed" and shape is None:
        formula += " + (1 | h)"
    options = {
        "effect_distribution": shape,
        "n_quadrature_points": 1 + 2 * (engine == "several"),
    }
    model = MixedEffectsClassifier(formula, **options)
    if family:
        model = Model(
            formula,
            family=family,
            zero_inflation=zeros,
            dispersion=dispersion,
            **options,
        )

    def check(likelihood, starts, settings, groups):
        likelihood.n_points = settings.n_points
        x = likelihood.structure.express(starts[0])
        x += 0.1 * np.cos(np.arange(len(x)))
        ends = [
            [likelihood.evaluate(x + h).value for h in (e, -e)]
            for e in 1e-5 * np.eye(len(x))
        ]
        expected = np.diff(ends)[:, 0] / -2e-5
        assert_allclose(likelihood.evaluate(x).gradient, expected, rtol=1e-6, atol=1e-6)
        raise StopIteration

    monkeypatch.setattr("skmix._engines.composite.engine.find_maxima", check)
    with pytest.raises(StopIteration):
        model.fit(ROWS)


def on_grid(model, log_densities, rows=ROWS, shape=None):
    """Integrate over two effects on a grid, given the rows' log densities in them."""
    z = np.linspace(-7, 7, 141)
    nodes = np.array(np.meshgrid(z, z)).reshape(2, -1)
    values, vectors = np.linalg.eigh(covariance := model.covariances_["g"])
    u, sds = (
        vectors * np.abs(values) ** 0.5 @ nodes,
        np.diag(covariance)[:, None] ** 0.5,
    )
    if shape:
        tails = special.ndtr(-np.abs(u / sds))
        u = (
            sds
            * (np.where(u < 0, shape.ppf(tails), shape.isf(tails)) - shape.mean())
            / shape.std()
        )
    weights = np.log(0.01) + stats.norm.logpdf(nodes).sum(axis=0)
    sums = (
        log_densities(*u[..., None]) @ np.eye(rows.g.max() + 1)[rows.g]
        + weights[:, None]
    )
    totals = special.logsumexp(sums, axis=0)
    return totals.sum(), (u @ np.exp(sums - totals)).T


@pytest.mark.parametrize("shape", [None, SKEWED])
def test_correlated_zeros_agree_with_a_grid(shape):
    options = {"zero_inflation": LINKED, "effect_distribution": shape}
    model = Model("count ~ x + (1 | p | g)", family="poisson", **options).fit(ROWS)
    (b0, b1, c0, c1), x, y = (
        model.params_[:4],
        ROWS.x.to_numpy(),
        ROWS["count"].to_numpy(),
    )

    def log_densities(u, v):
        extra = special.expit(c0 + c1 * x + v)
        own = stats.poisson.pmf(y, np.exp(b0 + b1 * x + u))
        return np.log(extra * (y == 0) + (1 - extra) * own + 1e-300)

    total, means = on_grid(model, log_densities, shape=shape)
    assert model.effect_names_["g"] == ["intercept", "zero: intercept"]
    assert_allclose(model.log_likelihood_, total, atol=0.01)
    assert_allclose(model.random_effects_["g"], means, atol=0.01)


def test_a_random_scale_agrees_with_a_grid():
    model = Model("real ~ x + (1 | p | g)", dispersion=LINKED).fit(ROWS)
    (b0, b1, c0, c1), x, y = model.params_[:4], ROWS.x.to_numpy(), ROWS.real.to_numpy()
    total, _ = on_grid(
        model,
        lambda u, v: stats.norm.logpdf(
            y, b0 + b1 * x + u, np.exp((c0 + c1 * x + v) / 2)
        ),
    )
    assert_allclose(model.log_likelihood_, total, atol=0.01)


def test_the_population_s_mean_integrates_over_every_predictor():
    model = Model("count ~ x + (1 | p | g)", family="poisson", zero_inflation=LINKED)
    b0, b1, c0, c1, *_ = model.fit(ROWS).params_
    (va, cov), (_, vb) = model.covariances_["g"]
    # Weighing by exp(u) moves the mean of v by their covariance.
    kept = stats.norm(c0 + c1 + cov, vb**0.5).expect(lambda v: special.expit(-v))
    expected = kept * np.exp(b0 + b1 + va / 2)
    assert_allclose(
        model.predict(pd.DataFrame({"x": [1]}), effects="marginal"), expected, 1e-5
    )
    means = model.marginal_means("x", at={"x": 1}, effects="marginal")
    assert_allclose(means.estimate, expected, rtol=1e-5)


def test_a_hurdle_is_two_independent_models():
    options = {"n_quadrature_points": 1}
    both = Model(
        "amount ~ x + (1 | g)", family="gamma", zero_inflation=ONE, **options
    ).fit(ROWS)
    zeros = MixedEffectsClassifier(f"I(amount == 0) {ONE}", **options).fit(ROWS)
    rest = Model(both.formula, family="gamma", **options).fit(ROWS[ROWS.amount > 0])
    assert_allclose(both.log_likelihood_, zeros.log_likelihood_ + rest.log_likelihood_)
    assert_allclose(both.coef_table(predictor="zero"), zeros.coef_table(), rtol=1e-3)
    assert_allclose(both.anova(), rest.anova(), rtol=1e-3)
    means = both.marginal_means("x", at={"x": [0, 1]}, predictor="zero")
    assert_allclose(means, zeros.marginal_means("x", at={"x": [0, 1]}), rtol=1e-3)


def test_a_variance_for_each_arm_gives_welch_s_test():
    arms = ROWS.assign(arm=ROWS.h == 0, y=1e3 + ROWS.real * (1 + 3 * (ROWS.h == 0)))
    found = Model("y ~ arm", dispersion="~ arm").fit(arms).coef_table().loc["arm"]
    test = stats.ttest_ind(arms.y[arms.arm], arms.y[~arms.arm], equal_var=False)
    assert_allclose(
        found[["statistic", "df", "pvalue"]], [test[0], test.df, test[1]], 1e-5
    )


def test_variances_by_diet_agree_with_nlme():
    rats, formula = reference_data("rats.csv"), "weight ~ day * diet + (day | rat)"
    model = Model(formula, dispersion="~ diet").fit(rats)
    assert_allclose(model.log_likelihood_, -569.9802735, atol=1e-5)
    errors = [13.05563, 0.08887833, 22.62299, 22.65499, 0.1549143, 0.1579934]
    assert_allclose(model.coef_table().se, errors, rtol=1e-4)
    assert likelihood_ratio_test(Model(formula).fit(rats), model).df == 2


@pytest.mark.parametrize("criterion", ["reml", "ml"])
@pytest.mark.parametrize("random", ["(days | subject)", "(1 | subject) + (1 | days)"])
def test_a_constant_dispersion_gives_the_usual_fit(random, criterion):
    rows = SLEEP.assign(w=1 + SLEEP.days % 3)
    usual = Model(
        f"reaction ~ days + precision(w) + {random}", criterion=criterion
    ).fit(rows)
    dispersion = "~ 1 + offset(-log(w))"
    model = Model(
        f"reaction ~ days + {random}", dispersion=dispersion, criterion=criterion
    )
    assert_allclose(model.fit(rows).log_likelihood_, usual.log_likelihood_)
    assert_allclose(
        model.coef_table().iloc[:, :4], usual.coef_table().iloc[:, :4], 1e-3
    )
    for kind in ("mean", "observation"):
        ends = (m.predict_interval(rows, kind=kind) for m in (model, usual))
        assert_allclose(*ends, rtol=1e-5)
    ends = (
        m.conf_int(parameters=["days", "var(intercept | subject)"])
        for m in (model, usual)
    )
    assert_allclose(*ends, rtol=1e-3)


@pytest.mark.parametrize("shape", [stats.norm(3, 2), stats.t(1e7)])
def test_normal_effects_give_the_usual_fit(shape):
    usual = Model(
        "seizures ~ lbase + (v4 | subject)", family="poisson", n_quadrature_points=5
    )
    model = Model(**usual.get_params() | {"effect_distribution": shape}).fit(EPILEPSY)
    assert_allclose(model.params_, usual.fit(EPILEPSY).params_, atol=1e-3)
    assert_allclose(model.standard_errors_, usual.standard_errors_, rtol=1e-2)
    assert_allclose(model.predict(EPILEPSY), usual.predict(EPILEPSY), rtol=1e-2)
    assert_allclose(model.r_squared(), usual.r_squared(), atol=1e-3)


def test_a_known_group_s_prediction_follows_its_skewed_posterior():
    rng, g = np.random.default_rng(0), np.arange(160) // 4
    y = rng.poisson(np.exp(2 + 0.7 * rng.normal(size=40)[g])) * (g > 0)
    rows, shape = pd.DataFrame({"g": g, "y": y}), stats.t(3)
    model = Model("y ~ (1 | g)", family="poisson", effect_distribution=shape).fit(rows)
    u = np.linspace(-60, 8, 20_001)[:, None]
    means = np.exp(model.intercept_ + (model.params_[1] / 3) ** 0.5 * u)
    each = stats.poisson.pmf(y[:12], means).reshape(-1, 3, 4).prod(axis=2) * shape.pdf(
        u
    )
    each /= each.sum(axis=0)
    assert_allclose(model.predict(rows[:12:4]), means[:, 0] @ each, rtol=0.02)
    upper = means[np.argmax(each.cumsum(axis=0) > 0.975, axis=0), 0]
    assert_allclose(model.predict_interval(rows[:12:4])[:, 1], upper, rtol=0.05)


@pytest.mark.parametrize(
    ("left", "family"), [("amount", "tweedie"), ("real", "student_t")]
)
def test_further_parameters_are_estimated_beside_a_dispersion_formula(left, family):
    usual = Model(f"{left} ~ x", family=family).fit(ROWS)
    model = Model(usual.formula, family=family, dispersion="~ 1").fit(ROWS)
    assert_allclose(model.log_likelihood(ROWS), usual.log_likelihood_)
    assert model.family_params_ == pytest.approx(usual.family_params_, rel=1e-3)
    assert np.isfinite(model.residuals(ROWS, kind="quantile")).all()


def test_the_mean_under_heavy_tails_is_infinite():
    model = Model("seizures ~ lbase + (1 | subject)", family="poisson")
    model.set_params(effect_distribution=stats.t(30)).fit(EPILEPSY)
    rows = EPILEPSY[:2].assign(subject=[EPILEPSY.subject[0], -1])
    with pytest.warns(
        FamilyWarning, match="1 of 2 rows the mean over new groups is inf"
    ):
        assert_array_equal(np.isinf(model.predict(rows)), [False, True])
    with pytest.warns(FamilyWarning, match="infinite"):
        assert model.marginal_means("lbase", effects="marginal").estimate[0] == np.inf
    assert np.isfinite(model.predict_interval(rows)).all()


@pytest.mark.parametrize(
    "shape", [stats.logistic(), stats.gumbel_l(), stats.beta(2, 5)]
)
def test_the_mean_under_lighter_tails_is_an_integral(shape):
    model = Model(
        "seizures ~ (1 | subject)", family="poisson", effect_distribution=shape
    )
    sd = model.set_params(n_quadrature_points=7).fit(EPILEPSY).params_[1] ** 0.5
    expected = integrate.quad(
        lambda u: np.exp(sd * (u - shape.mean()) / shape.std() + shape.logpdf(u)),
        *np.clip(shape.support(), -80, 80),
        points=[0.3],
    )[0]
    found = model.predict(EPILEPSY[:1], effects="marginal")
    assert_allclose(found, np.exp(model.intercept_) * expected, rtol=1e-4)
    assert_allclose(
        model.predict(EPILEPSY[:1], effects="zero"), np.exp(model.intercept_)
    )


def test_a_search_finds_the_effects_distribution():
    rng, g = np.random.default_rng(0), np.arange(600) // 4
    rows = pd.DataFrame(
        {"g": g, "y": rng.gamma(2, size=150)[g] + rng.normal(0, 0.3, 600)}
    )
    grid = {"effect_distribution": [None, stats.gamma(2), stats.gumbel_l()]}
    options = {"scoring": log_likelihood_scorer, "cv": GroupKFold(2), "refit": False}
    search = GridSearchCV(Model("y ~ (1 | g)", n_quadrature_points=5), grid, **options)
    assert search.fit(rows, groups=g).best_index_ == 1


@pytest.mark.slow
@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | h)"])
@pytest.mark.parametrize("alpha", [0, 2])
def test_the_first_class_does_not_matter(random, alpha):
    rows = simulate(n_groups=30)
    model = MixedEffectsClassifier(f"mode ~ x + {random}", alpha=alpha)
    first, each = model.fit(rows).log_likelihood_, model.predict_proba(rows)
    model.fit(rows.replace({"mode": {"bus": "tram"}}))
    assert_allclose(model.log_likelihood_, first, atol=1e-3)
    assert_allclose(model.predict_proba(rows), each[:, [1, 2, 0]], atol=1e-3)


def test_classes_without_groups_are_a_multinomial_regression():
    model = MixedEffectsClassifier("mode ~ x + h", alpha=0.5).fit(ROWS)
    peer = LogisticRegression(C=2, tol=1e-10).fit(ROWS[["x", "h"]], ROWS["mode"])
    assert_allclose(model.coef_, peer.coef_ - peer.coef_[0], atol=1e-4)
    expected = peer.predict_log_proba(ROWS[["x", "h"]])
    assert_allclose(model.predict_log_proba(ROWS), expected, atol=1e-4)
    assert_allclose(
        special.log_softmax(model.linear_predictor(ROWS), 1), expected, atol=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {"zero_inflation": "~ 1"},
        {"zero_inflation": "~ 1 + (1 | g)"},
        {"family": "negative_binomial", "dispersion": "~ 1"},
        {"family": "negative_binomial", "zero_inflation": "~ 1"},
    ],
    ids=str,
)
def test_a_predictor_that_vanishes_leaves_the_smaller_model(options):
    rng = np.random.default_rng(0)
    rows = ROWS.assign(y=rng.binomial(12, special.expit(ROWS.x / 2 + ROWS.g % 3 - 1)))
    rows["y"] = np.maximum(rows.y, 1)
    smaller = Model("y ~ x + (1 | g)", family="poisson").fit(rows)
    model = Model(**smaller.get_params() | options).fit(rows)
    assert model.converged_
    assert_allclose(model.log_likelihood_, smaller.log_likelihood_, atol=1e-5)
    assert_allclose(model.coef_table().se, smaller.coef_table().se, rtol=1e-3)
    assert np.isnan(model.standard_errors_[2])
    assert "boundary of 0" in str(model.summary())
    assert_allclose(model.predict_interval(rows), smaller.predict_interval(rows), 5e-3)
    if len(options) == 1 and "g" not in options["zero_inflation"]:
        assert likelihood_ratio_test(smaller, model).pvalue == pytest.approx(1)
        end = model.conf_int(parameters=["zero: intercept"])
        # Without any zero, the likelihood falls by n log(1 - π).
        assert end.lower == -np.inf
        assert_allclose(len(rows) * np.log1p(np.exp(end.upper)), 1.9207, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "zeros", "name", "value"),
    [
        ("count ~ x", "poisson", "~ cell", "zero: cell", 0),
        ("count ~ x + cell", "poisson", "~ 1", "'cell'", 0),
        ("count ~ x + cell", "truncated_poisson", "~ 1", "'cell'", 1),
    ],
)
def test_separation_names_the_column(formula, family, zeros, name, value):
    rows = ROWS.assign(
        cell=ROWS.h == 0, count=np.where(ROWS.h == 0, value, ROWS["count"])
    )
    with pytest.warns(SeparationWarning, match=name):
        model = Model(f"{formula} + (1 | g)", family=family, zero_inflation=zeros).fit(
            rows
        )
    lacking = np.array(model.param_names_)[np.isnan(model.standard_errors_)]
    assert [*lacking] == [name.strip("'")]
    assert np.nanmax(model.standard_errors_) < 1


def test_a_second_mode_is_caught_by_more_nodes_or_named():
    # A group of zeros has either a very low mean, or bad luck.
    rng, g = np.random.default_rng(0), np.arange(480) // 6
    y = rng.poisson(np.exp(3.5 + 1.2 * rng.normal(size=80))[g])
    y *= (rng.random(480) > 0.22) & (g > 0)
    rows = pd.DataFrame({"g": g, "y": y})
    model = Model("y ~ (1 | g)", family="poisson", zero_inflation="~ 1")
    with pytest.warns(QuadratureWarning, match="second mode"):
        model.set_params(n_quadrature_points=1).fit(rows)
    level, odds, variance = (
        model.set_params(n_quadrature_points="auto").fit(rows).params_
    )
    z, extra = np.linspace(-8, 8, 4001)[:, None], special.expit(odds)
    own = stats.poisson.pmf(y, np.exp(level + variance**0.5 * z))
    each = (extra * (y == 0) + (1 - extra) * own).reshape(len(z), 80, 6).prod(axis=2)
    expected = np.log(0.004 * stats.norm.pdf(z.T) @ each).sum()
    assert_allclose(model.log_likelihood_, expected, atol=0.01)


def test_a_dot_repeats_the_terms_and_missing_rows_are_dropped():
    rows = SALAMANDERS.assign(day=SALAMANDERS.day.where(SALAMANDERS.index > 4))
    options = {"family": "poisson", "missing": "drop"}
    model = Model(
        "count ~ mined + offset(day / 9)", zero_inflation="~ .", **options
    ).fit(rows)
    assert model.param_names_[2:] == ["zero: intercept", "zero: mined[T.yes]"]
    model = Model("count ~ mined", zero_inflation="~ day", **options).fit(rows)
    assert model.n_dropped_ == np.isnan(model.predict(rows)).sum() == 5


def test_terms_that_share_a_label_are_correlated_in_one_predictor_too():
    linked = Model("reaction ~ days + (0 + days | p | subject) + (1 | p | subject)")
    usual = Model("reaction ~ days + (days | subject)")
    assert_allclose(linked.fit(SLEEP).params_, usual.fit(SLEEP).params_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zero_inflation": True}, "must be a formula"),
        ({"zero_inflation": "~ y"}, "uses 'y'"),
        ({"zero_inflation": "h ~ x"}, "no left side"),
        ({"zero_inflation": "~ I(count > 0)"}, "predict itself"),
        ({"zero_inflation": "~ 0"}, "no term"),
        ({"dispersion": "~ x"}, "has no dispersion"),
        ({"effect_distribution": stats.t}, "frozen"),
        ({"effect_distribution": stats.t(2)}, "finite variance"),
        ({"effect_distribution": stats.poisson(2)}, "continuous"),
        (
            {"effect_distribution": T, "formula": "count ~ (1|g) + (1|h)"},
            "one grouping",
        ),
        ({"zero_inflation": "~ (1 | h)", "n_quadrature_points": 5}, "only Laplace"),
        ({"zero_inflation": "~ 1", "formula": "I(0 * count) ~ x"}, "0 in every row"),
        (
            {"family": "gaussian", "dispersion": ONE, "criterion": "reml"},
            "needs a linear",
        ),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        Model(**{"formula": "count ~ x + (1 | g)", "family": "poisson"} | options).fit(
            ROWS
        )


@pytest.mark.filterwarnings("ignore:The response is overdispersed")
def test_methods_without_a_meaning_say_why():
    classes = MixedEffectsClassifier("mode ~ x").fit(ROWS)
    zeros, other, plain = (
        Model(f"count ~ {fixed}", family="poisson", zero_inflation=formula).fit(ROWS)
        for fixed, formula in (("1", "~ x"), ("x + h", "~ 1"), ("1", None))
    )
    calls = {
        "no single linear predictor": lambda: classes.compare_means(
            "x", at={"x": [0, 1]}
        ),
        "no mean to differ": lambda: classes.residuals(ROWS),
        "one of 'zero'": lambda: zeros.coef_table(predictor="dispersion"),
        "single predictor": lambda: plain.anova(predictor="zero"),
        "no meaning for a model with several": zeros.r_squared,
        "not nested": lambda: likelihood_ratio_test(zeros, other),
        "zero_inflation='~ 1' first": lambda: likelihood_ratio_test(plain, zeros),
        "need link='logit'": lambda: classes.set_params(link="probit").fit(ROWS),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("random", ["", " + (1 | g)"])
def test_a_separated_class_is_named_and_leaves_the_others_fit(random):
    iris = load_iris(as_frame=True).frame.iloc[:, [2, 4]].set_axis([*"xy"], axis=1)
    iris["g"] = np.arange(150) // 10 % 5
    with pytest.warns(SeparationWarning, match="'1: x', '2: intercept', '2: x'"):
        model = MixedEffectsClassifier(f"y ~ x{random}").fit(iris)
    rest = MixedEffectsClassifier(model.formula).fit(iris[50:])
    assert_allclose(model.log_likelihood_, rest.log_likelihood_, atol=1e-3)
    assert_allclose(model.coef_[2] - model.coef_[1], rest.coef_[0], rtol=1e-3)
