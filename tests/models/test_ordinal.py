"""Ordered levels, against clmm, grids and the binary classifier."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.metrics import get_scorer

from skmix import (
    MixedEffectsClassifier,
    MixedEffectsOrdinalClassifier,
    likelihood_ratio_test,
)
from skmix._engines.quadrature import tuned
from skmix._engines.quadrature.kernels import Kernel
from skmix._engines.response import Response
from skmix.datasets import load_wine
from skmix.exceptions import GroupsWarning, SeparationWarning
from skmix.families._distribution import Distribution
from skmix.families._ordinal import Ordinal
from tests.support import reference_data

Model = MixedEffectsOrdinalClassifier
LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
every_link = pytest.mark.parametrize("link", LATENT)
WINE, FORMULA = load_wine(as_frame=True).frame, "temperature + contact + (1 | judge)"


def ratings(seed=0, cuts=(-1.5, 0, 0.6, 2), n_groups=30, link="logit"):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(2, 14, n_groups))
    x, half = rng.normal(size=len(g)), rng.integers(0, 2, len(g))
    eta = 0.7 * x + rng.normal(size=n_groups)[g]
    eta += 0.7 * rng.normal(size=(n_groups, 2))[g, half]
    y = np.digitize(eta + LATENT[link].rvs(size=len(g), random_state=rng), cuts)
    return pd.DataFrame({"g": g, "half": half, "x": x, "y": y})


def densities(model, y, eta):
    cuts, cdf = np.r_[-np.inf, model.thresholds_, np.inf], LATENT[model.link].cdf
    return cdf(cuts[y + 1] - eta) - cdf(cuts[y] - eta)


@pytest.fixture(scope="module")
def wine():
    return Model(f"rating ~ {FORMULA}").fit(WINE)


@pytest.mark.parametrize("name", ["ordinal_wine", "ordinal_probit", "ordinal_slopes"])
def test_agrees_with_clmm(name):
    entry = reference_data("models.json")[name]
    model = Model(**entry["arguments"]).fit(reference_data(f"{entry['data']}.csv"))
    assert_allclose(model.log_likelihood_, entry["loglik"], atol=1e-4)
    assert_allclose(model.thresholds_, entry["thresholds"], atol=1e-4)
    assert_allclose(model.coef_[0], entry["slopes"], atol=1e-4)
    assert_allclose(model.coef_table().se, entry["slope_se"], rtol=1e-4)


@every_link
@given(st.floats(-4, 3), st.lists(st.floats(0.2, 3), min_size=3, max_size=3))
def test_the_family_has_its_density_and_derivatives(link, eta, s):
    response = Response(Distribution.of(Ordinal.of(link, "abcde", np.ones(5))))
    y, eta, s = np.arange(5.0), np.full(5, eta / 2), np.array(s) / 2

    def terms(eta, s):
        at = response.at(s)
        return np.array([at.log_density(y, eta, 1), *at.derivatives(y, eta, 1)])

    at = response.at(s)
    below = LATENT[link].cdf(at.family.cuts - eta[0])
    chances = np.exp(terms(eta, s)[0])
    assert_allclose(chances, np.diff(below), atol=1e-14)
    assert_allclose(at.cdf(y, eta, 1), below[1:])
    assert_allclose(mean := at.mean_curve.mean(eta[0]), y @ chances)
    assert_allclose(at.variance(mean, 1), (y - mean) ** 2 @ chances, atol=1e-9)
    expected = (terms(eta + 1e-5, s) - terms(eta - 1e-5, s)) / 2e-5
    assert_allclose(terms(eta, s)[1:], expected[:3], rtol=1e-6, atol=1e-6)
    for k, step in enumerate(1e-5 * np.eye(3)):
        expected = (terms(eta, s + step) - terms(eta, s - step)) / 2e-5
        found = np.array(response.derivatives(y, eta, 1, s))[:, k]
        assert_allclose(found, expected[:3], rtol=1e-6, atol=1e-6)


@every_link
@pytest.mark.parametrize("random", ["(x | g)", "(1 | g/half)"])
def test_quadrature_agrees_with_a_grid(link, random):
    rows = ratings(link=link, n_groups=15)
    model = Model(f"y ~ x + {random}", link=link).fit(rows)
    z = np.linspace(-6, 6, 121)
    weights, total = stats.norm.pdf(z) * (z[1] - z[0]), 0.0
    first, second = (v[..., None] for v in np.meshgrid(z, z, indexing="ij"))
    for _, group in rows.groupby("g"):
        x, y = group.x.to_numpy(), group.y.to_numpy()
        if random == "(x | g)":
            values, vectors = np.linalg.eigh(model.covariances_["g"])
            a, b = (np.c_[np.ones(len(x)), x] @ vectors * np.abs(values) ** 0.5).T
            each = densities(model, y, model.coef_[0] * x + a * first + b * second)
            total += np.log(weights @ each.prod(axis=2) @ weights)
            continue
        outer, inner = (model.covariances_[k].item() ** 0.5 for k in ("g", "g:half"))
        each = densities(model, y, model.coef_[0] * x + outer * first + inner * second)
        halves = [each[..., group.half == k].prod(axis=2) @ weights for k in (0, 1)]
        total += np.log(weights @ np.prod(halves, axis=0))
    assert model.method_ == "quadrature"
    assert_allclose(model.log_likelihood_, total, atol=0.01)


@pytest.mark.parametrize("n_points", [1, 7])
def test_the_tuned_kernel_agrees_with_the_plain_one(monkeypatch, n_points):
    rows, model = ratings(), Model("y ~ x + (x | g)", n_quadrature_points=n_points)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(rows))
    fast = vars(model.fit(rows, sample_weight=weights)).copy()
    monkeypatch.setattr(tuned, "OrdinalKernel", lambda *given: Kernel(*given, 1.0))
    model.fit(rows, sample_weight=weights)
    assert_allclose(fast["params_"], model.params_, atol=1e-5)
    assert_allclose(fast["standard_errors_"], model.standard_errors_, rtol=1e-3)


@every_link
@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | half)"])
def test_two_levels_give_the_binary_fit(link, random):
    rows, options = ratings(cuts=[0.3]), {"link": link, "n_quadrature_points": 1}
    ordinal = Model(f"y ~ x + {random}", **options).fit(rows)
    # The threshold is about the lower level, which matters if F is not symmetric.
    binary = MixedEffectsClassifier(f"I(y == 0) ~ x + {random}", **options).fit(rows)
    assert_allclose(ordinal.log_likelihood_, binary.log_likelihood_, atol=1e-8)
    assert_allclose(ordinal.thresholds_, binary.intercept_, atol=1e-4)
    assert_allclose(ordinal.coef_, -binary.coef_, atol=1e-4)
    found, expected = ordinal.predict_interval(rows), binary.predict_interval(rows)
    assert_allclose(found[:, 0], expected, atol=2e-3)


@every_link
@pytest.mark.parametrize("x", [-40, -3, 0, 4, 12])
def test_probabilities_keep_their_digits_in_the_tails(link, x):
    model = Model("y ~ x + (1 | g)", link=link).fit(ratings(link=link))
    row, latent = pd.DataFrame({"x": [x]}), LATENT[link]
    cuts = np.r_[-np.inf, model.thresholds_, np.inf] - model.coef_.item() * x
    z, sd = np.linspace(-40, 40, 8001)[:, None], model.covariances_["g"].item() ** 0.5
    with np.errstate(all="ignore"):
        at = cuts - sd * z
        each = np.diff(latent.cdf(at)) if x > 0 else -np.diff(latent.sf(at))
    expected = integrate.trapezoid(each * stats.norm.pdf(z), z, axis=0)
    found = model.predict_proba(row, effects="marginal")[0]
    assert_allclose(found, expected, rtol=1e-5, atol=1e-250)
    assert_allclose(found.sum(), 1)


@pytest.mark.parametrize("levels", [[1, 2, 2.5, 3, 4, 5], [0, 1, 2, 3, 4, 5, 6]])
def test_a_level_without_rows_keeps_its_column(wine, levels):
    model = Model(f"rating ~ {FORMULA}", levels=levels).fit(WINE)
    present = np.isin(levels, WINE.rating)
    probabilities = model.predict_proba(WINE)
    assert_allclose(probabilities[:, present], wine.predict_proba(WINE))
    assert not probabilities[:, ~present].any()
    assert_allclose(
        np.diff(special.expit(np.r_[-np.inf, model.thresholds_, np.inf])) > 0, present
    )
    assert set(model.simulate(WINE, random_state=0)) <= set(WINE.rating)
    with pytest.raises(ValueError, match="not one of the levels seen at fit"):
        model.log_likelihood(WINE.assign(rating=np.array(levels)[~present][0]))


@every_link
def test_nine_levels_with_rare_outer_ones(link):
    cuts = -5, -3, -1.5, -0.3, -0.28, 1.5, 3, 4
    rows = ratings(cuts=cuts, n_groups=60, link=link)
    rows.loc[[0, 1, 2], "y"] = [0, 4, 8]
    model = Model("y ~ x + (1 | g)", link=link).fit(rows)
    assert model.converged_
    assert (np.diff(model.thresholds_) > 0).all()
    assert np.isfinite(model.standard_errors_).all()


NAMES = np.array(["none", "low", "mid", "high", "extreme"])
WORDS = NAMES[WINE.rating - 1]
ORDERED = pd.Categorical(WORDS, NAMES, ordered=True)
LISTED = ", ".join(f"'{name}'" for name in NAMES)
SPELLINGS = {
    "levels": (FORMULA, {"levels": list(NAMES)}, WINE, WORDS),
    "series": (FORMULA, {}, WINE, pd.Series(ORDERED)),
    "array": (FORMULA, {}, WINE, ORDERED),
    "column": (f"rating ~ {FORMULA}", {}, WINE.assign(rating=ORDERED), None),
    "polars": (FORMULA, {}, WINE, pl.Series(WORDS, dtype=pl.Enum(list(NAMES)))),
    "code": (
        f"ordered(rating, levels=c({LISTED})) ~ {FORMULA}",
        {},
        WINE.assign(rating=WORDS),
        None,
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_levels_that_do_not_sort_in_their_order(wine, spelling):
    formula, options, X, y = SPELLINGS[spelling]
    model, scorer = Model(formula, **options).fit(X, y), get_scorer("neg_log_loss")
    assert_array_equal(model.levels_, NAMES)
    assert_array_equal(model.classes_, sorted(NAMES))
    assert_allclose(scorer(model, X, WORDS), scorer(wine, WINE, WINE.rating))
    assert_array_equal(model.predict(X), NAMES[wine.predict(WINE) - 1])
    ends = wine.predict_interval(WINE[:3], kind="observation")
    assert_array_equal(
        model.predict_interval(X[:3], kind="observation"), NAMES[ends - 1]
    )


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, WORDS, "order of y's levels"),
        ({}, pd.Series(WORDS, dtype="category"), "order of y's levels"),
        ({"levels": [1, 2, 3]}, WINE.rating, "y holds '4', '5', but the levels are"),
        ({"levels": [1, 2, 2, 3, 4, 5]}, WINE.rating, "twice"),
        ({"levels": "12345"}, WINE.rating, "must list"),
        ({}, np.ones(72), "only one class"),
        ({}, np.linspace(0, 1, 72), "too many for levels"),
        ({"formula": "0 + contact"}, WINE.rating, "take the place of its intercept"),
        ({"link": "log"}, WINE.rating, "link must be"),
    ],
)
def test_bad_input(options, y, message):
    with pytest.raises(ValueError, match=message):
        Model(**{"formula": FORMULA} | options).fit(WINE.drop(columns="rating"), y)


@every_link
@pytest.mark.parametrize("lowest", [4, 2], ids=["top level", "one threshold"])
def test_separation_names_the_column(link, lowest):
    rows = ratings(link=link)
    flag = (rows.y >= lowest) & ((rows.y > lowest) | (rows.index % 2 == 0))
    with pytest.warns(SeparationWarning, match="flag"):
        model = Model("y ~ x + flag + (1 | g)", link=link).fit(rows.assign(flag=flag))
    table = model.coef_table()
    assert np.isnan(table.se.iloc[1])
    assert table.upper.iloc[1] == np.inf
    assert 0.03 < table.se["x"] < 0.3


def test_groups_that_show_no_variance_or_an_infinite_one():
    rows = ratings()
    with pytest.warns(GroupsWarning, match="single row"):
        Model("y ~ x + (1 | g)").fit(rows.assign(g=rows.index))
    with pytest.warns() as caught:
        Model("y ~ x + (1 | g)").fit(rows.assign(y=rows.g % 4))
    assert any("by the random effects" in str(each.message) for each in caught)


def test_the_means_are_those_of_emmeans(wine):
    latent = wine.marginal_means("temperature", scale="link")
    assert_allclose(latent.estimate, [-1.63391, 1.42799], atol=1e-4)
    assert_allclose(latent.se, [0.54793, 0.53234], atol=1e-4)
    table = wine.marginal_means("temperature", at={"contact": "no"})
    cold = table[table.temperature == "cold"]
    assert_array_equal(cold.rating, [1, 2, 3, 4, 5])
    assert_allclose(
        cold.estimate, [0.16472, 0.65475, 0.16614, 0.01212, 0.00227], atol=1e-5
    )
    assert_allclose(cold.se, [0.09403, 0.09034, 0.08082, 0.00963, 0.0022], atol=1e-5)


def test_population_means_are_the_marginal_predictions(wine):
    table = wine.marginal_means("temperature", by="contact", effects="marginal")
    probabilities = wine.predict_proba(table, effects="marginal")
    assert_allclose(table.estimate, probabilities[table.index, table.rating - 1])


def test_a_threshold_s_interval_is_where_the_likelihood_has_fallen():
    rows = ratings(cuts=[0.3])
    ordinal = Model("y ~ x + (1 | g)").fit(rows).conf_int(parameters=[2])
    binary = (
        MixedEffectsClassifier("y ~ x + (1 | g)").fit(rows).conf_int(parameters=[0])
    )
    assert_allclose(ordinal, -np.asarray(binary)[:, ::-1], atol=1e-3)


def test_the_bootstrap_keeps_resamples_that_lack_a_level():
    rows = ratings(cuts=(-1, 1), n_groups=12)
    rows.loc[rows.x.idxmax(), "y"] = 3
    model = Model("y ~ x + (1 | g)", n_quadrature_points=1).fit(rows)
    intervals = model.conf_int(method="bootstrap", n_resamples=20, random_state=0)
    assert (intervals.n_failed, intervals.upper[-1]) == (0, np.inf)


def test_only_models_with_the_same_levels_are_compared(wine):
    smaller = Model("rating ~ contact + (1 | judge)")
    assert likelihood_ratio_test(smaller.fit(WINE), wine).df == 1
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(smaller.set_params(link="probit").fit(WINE), wine)
