"""Fits of other families with several factors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from skmix import (
    AGHQLogisticMixedModel,
    MixedEffectsClassifier,
    MixedEffectsRegressor,
    likelihood_ratio_test,
    log_likelihood_scorer,
)
from skmix._engines.multilevel.laplace_error import LaplaceError
from skmix.exceptions import QuadratureWarning, SeparationWarning
from tests.multilevel.dense import Case, nested_data, on_a_grid
from tests.quadrature.oracles import central_differences
from tests.support import FAMILIES, PlainPoisson, assert_same_fit, distribution


def fit(case, family, **options):
    family = FAMILIES.get(family, family)
    return MixedEffectsRegressor(case.formula, family=family, **options).fit(case.frame)


def crossed(family, sizes=(40, 12), n=None, sds=(0.8, 0.6), seed=0):
    rng = np.random.default_rng(seed)
    cells = (
        np.arange(np.prod(sizes)) if n is None else rng.integers(np.prod(sizes), size=n)
    )
    frame = pd.DataFrame(np.transpose(np.divmod(cells, sizes[1])), columns=["f0", "f1"])
    frame["x"], frame["z"] = rng.normal(size=(2, len(frame)))
    eta = 0.5 * frame.x + sds[0] * rng.normal(size=sizes[0])[frame.f0]
    eta += sds[1] * rng.normal(size=sizes[1])[frame.f1]
    frame["y"] = distribution(family, eta, 1, 0.4).rvs(random_state=rng)
    return Case(frame, ["1 |", "1 |"])


@pytest.mark.parametrize(
    ("family", "sds", "counts", "options", "grid"),
    [
        ("logit", [1.5, 7], (25, 8), {"rows": (1, 3)}, (0.5, 90)),
        ("logit", [4, 1], (40, 2), {}, (0.25, 35)),
        ("logit", [1, 1, 2], (12, 3, 3), {}, (0.25, 25)),
        ("cloglog", [0.8, 1], (15, 5), {}, (0.1, 12)),
        ("poisson", [0.5, 0.3], (10, 4), {"level": 6}, (0.006, 3)),
        ("negative_binomial", [0.8, 0.7], (15, 4), {"level": 1}, (0.1, 8)),
        ("gamma", [0.8, 0.7], (15, 4), {}, (0.1, 8)),
    ],
)
def test_nested_quadrature_finds_the_maximum_of_the_integral(
    family, sds, counts, options, grid
):
    case = nested_data(3, family, sds, counts, **options)
    model = fit(case, family)
    assert (model.method_, model.quadrature_converged_) == ("quadrature", True)
    value = on_a_grid(case, family, model.params_, *grid)
    assert model.log_likelihood_ == pytest.approx(value, abs=0.01)
    # Along one standard error of each of some parameters, with the others following.
    for k in (0, 3, 4):
        move = 0.02 * model.params_covariance_[k] / model.standard_errors_[k]
        ahead, behind = (
            on_a_grid(case, family, model.params_ + t * move, *grid) for t in (1, -1)
        )
        assert (ahead - behind) / 0.04 == pytest.approx(0, abs=0.015)
        assert (ahead + behind - 2 * value) / 0.02**2 == pytest.approx(-1, abs=0.03)


@pytest.mark.parametrize("counts", [(15, 4), (8, 3, 3)])
def test_nested_predictions_have_the_posteriors_moments(counts):
    case = nested_data(5, "logit", [1.2] * len(counts), counts, rows=(2, 5))
    model = pickle.loads(pickle.dumps(fit(case, "logit")))
    whole = on_a_grid(case, "logit", model.params_, 0.2, 16)
    rows, fixed = case.frame[:3], case.fixed()[:3] @ model.params_[:3]
    law = model._fit_record.predictor(
        model._fit_record.design.select(np.arange(3)), "posterior"
    )
    for row in range(3):
        mean, square = (
            np.exp(on_a_grid(case, "logit", model.params_, 0.2, 16, (row, f)) - whole)
            for f in (lambda eta: eta + 50, lambda eta: (eta + 50) ** 2)
        )
        effects = [
            model.random_effects_[f][rows[f].iloc[row], 0] for f in model.groups_
        ]
        assert fixed[row] + sum(effects) == pytest.approx(mean - 50, abs=2e-3)
        assert law.sds[row, 0] ** 2 == pytest.approx(square - mean**2, rel=5e-3)
        chance = stats.norm(mean - 50, np.sqrt(square - mean**2)).expect(expit)
        assert model.predict(rows)[row] == pytest.approx(chance, abs=5e-4)
    for name, effects in model.estimate_random_effects(case.frame).items():
        assert_allclose(effects.mean, model.random_effects_[name], atol=2e-3)
        assert_allclose(effects.sd, model.random_effects_sd_[name], atol=2e-3)


def test_nested_profile_ends_lie_on_the_threshold():
    case = nested_data(2, "logit", [1.2, 1.5], (20, 4), rows=(2, 5))
    model = fit(case, "logit")
    intervals = model.conf_int(parameters=[1, 4])
    for point in intervals.points.reshape(4, -1):
        drop = model.log_likelihood_ - on_a_grid(case, "logit", point, 0.2, 25)
        assert 2 * drop == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    coarse = fit(case, "logit", n_quadrature_points=1)
    assert (coarse.method_, coarse.quadrature_converged_) == ("laplace", None)
    assert "More quadrature points" in str(coarse.summary())
    score = log_likelihood_scorer(coarse, case.frame) * len(case.frame)
    assert score == pytest.approx(
        on_a_grid(case, "logit", coarse.params_, 0.2, 25), abs=2e-3
    )
    with pytest.raises(ValueError, match="n_quadrature_points=1"):
        likelihood_ratio_test(
            MixedEffectsRegressor("y ~ x + z + (1 | f1)", family="binomial").fit(
                case.frame
            ),
            coarse,
        )


@pytest.mark.parametrize("name", ["logit", "poisson", "negative_binomial", "gamma"])
def test_a_crossed_fit_is_the_maximum_of_laplaces_approximation(name):
    case = crossed(name, (20, 12))
    model = fit(case, name)

    def value(t):
        parameters = np.r_[model.params_ + t * model.standard_errors_, 1]
        return case.laplace(
            name, parameters[:3], parameters[3:5, None, None], parameters[5]
        )

    assert model.method_ == "laplace"
    assert model.log_likelihood_ == pytest.approx(value(0), abs=1e-5)
    assert model.log_likelihood(case.frame) == pytest.approx(model.log_likelihood_)
    assert_allclose(central_differences(value, 0 * model.params_, 1e-3), 0, atol=1e-3)
    end = model.conf_int(parameters=[4]).points[0, 1]
    assert value((end - model.params_) / model.standard_errors_) == pytest.approx(
        model.log_likelihood_ - 1.9207, abs=1e-3
    )


def test_only_laplace_is_on_offer_for_crossed_factors():
    case = crossed("poisson")
    with pytest.raises(ValueError, match="only Laplace"):
        fit(case, "poisson", n_quadrature_points=5)
    model = fit(case, PlainPoisson())
    assert_same_fit(model, fit(case, "poisson"))
    with pytest.warns(QuadratureWarning, match="Laplace's approximation"):
        score = log_likelihood_scorer(model, case.frame)
    assert score == pytest.approx(model.log_likelihood_ / len(case.frame))
    resampled = model.conf_int(0.32, method="bootstrap", n_resamples=20, random_state=0)
    assert_allclose(np.diff(resampled)[:, 0] / 2, model.standard_errors_, rtol=0.6)


def test_laplace_warns_only_where_it_is_too_coarse():
    assert fit(crossed("logit", (300, 24), sds=(1.2, 1)), "logit").quadrature_converged_
    with pytest.warns(
        QuadratureWarning,
        match=r"coarse for 'f0',.*var\(intercept \| f0\)' by roughly \+",
    ):
        model = fit(crossed("logit", (600, 10), n=1500, sds=(2, 0.5)), "logit")
    assert model.quadrature_converged_ is False


@pytest.mark.parametrize(
    ("sds", "rows"), [([1, 0.8], (3, 7)), ([1, 1.5], (2, 5)), ([0.7, 1], (10, 20))]
)
def test_the_estimate_of_laplaces_error_is_near_the_truth(sds, rows, monkeypatch):
    case, seen = nested_data(0, "logit", sds, (30, 8), rows), []
    exact, moves = fit(case, "logit"), LaplaceError.moves
    monkeypatch.setattr(
        "skmix._engines.multilevel.generalised_engine.find_nesting", lambda design: None
    )
    monkeypatch.setattr(
        LaplaceError, "moves", lambda *a: 0 * (seen.append(moves(*a)) or seen[0])
    )
    coarse = fit(case, "logit")
    truth = (exact.params_ - coarse.params_) / coarse.standard_errors_
    assert_allclose(seen[0].sum(axis=0), truth, atol=0.35 * np.abs(truth).max())


@pytest.mark.parametrize("nested", [False, True])
def test_separation_and_the_penalty(nested):
    case = (
        nested_data(0, "logit", [1, 1], (15, 4), (3, 8)) if nested else crossed("logit")
    )
    frame = case.frame.assign(cell=(np.arange(len(case.frame)) < 9) * 1)
    frame["y"] *= 1 - frame.cell
    model = MixedEffectsClassifier(case.formula + " + cell")
    with pytest.warns(SeparationWarning, match="'cell'.*alpha"):
        model.fit(frame)
    rest = MixedEffectsClassifier(case.formula).fit(frame[9:])
    assert model.log_likelihood_ == pytest.approx(rest.log_likelihood_, abs=5e-3)
    assert model.predict_proba(frame[:9])[:, 1].max() < 1e-7
    assert list(model.conf_int(parameters=["cell"]).status[0]) == ["unbounded", "found"]
    assert -3 < model.set_params(alpha=1.0).fit(frame).coef_[0, -1] < 0
    assert not model.separated_


@pytest.mark.parametrize("bar", ["", "+ (1 | f0) + (1 | f1)", "+ (1 | f0/f1)"])
def test_without_variation_between_groups_it_is_the_plain_regression(bar):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=8), "y": ["no", "yes"] * 4})
    frame = pd.concat(rows.assign(f0=j // 4, f1=j % 4) for j in range(20))
    model = MixedEffectsClassifier(f"y ~ x {bar}").fit(frame)
    plain = LogisticRegression(C=np.inf, tol=1e-10).fit(frame[["x"]], frame.y)
    assert_allclose(
        model.predict_proba(frame), plain.predict_proba(frame[["x"]]), atol=1e-6
    )
    assert_allclose(model.coef_, plain.coef_, atol=1e-5)
    assert model.score(frame) == plain.score(frame[["x"]], frame.y)
    assert not model.params_[2:].any()
    assert model.singular_ == bool(bar)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_classifier_is_the_binomial_regressor(link):
    case = crossed(link, sds=(0.5, 0.5))
    frame = case.frame.assign(y=np.where(case.frame.y, "b", "a"))
    model, regressor = (
        MixedEffectsClassifier(case.formula, link=link).fit(frame),
        fit(case, link),
    )
    for options in (
        {},
        {"effects": "mode"},
        {"effects": "marginal"},
        {"factors": ["f1"]},
    ):
        chances = regressor.predict(frame, **options)
        assert_allclose(
            model.decision_function(frame, **options), logit(chances), atol=1e-6
        )
        assert_array_equal(model.predict(frame, **options) == "b", chances > 0.5)
    assert_array_equal(model.predict_interval(frame), regressor.predict_interval(frame))
    assert set(model.simulate(frame, random_state=0)) == {"a", "b"}


def test_one_factor_is_the_released_model(toenail, toenail_model):
    X, y = toenail
    model = MixedEffectsClassifier(". + (1 | patient)", n_quadrature_points=25).fit(
        X, y
    )
    assert_same_fit(model, toenail_model)
    assert_allclose(model.predict_proba(X), toenail_model.predict_proba(X))
    assert_array_equal(model.random_modes_["patient"], toenail_model.random_modes_)
    smaller = AGHQLogisticMixedModel(group_column=0, n_quadrature_points=25).fit(
        X.iloc[:, :3], y
    )
    assert likelihood_ratio_test(smaller, model).df == 1
