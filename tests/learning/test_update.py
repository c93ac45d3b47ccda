"""update_effects, against dense algebra and against integration on a grid."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.special import expit

from skmix import (
    MixedEffectsClassifier,
    MixedEffectsOrdinalClassifier,
    MixedEffectsRegressor,
    families,
)
from skmix._engines.updating import conditioning
from skmix.exceptions import GroupsWarning


def draw(seed, n=600, pupils=120, items=20):
    """Pupils lie in rooms and rooms in schools; items cross them all."""
    u, rng = (
        np.random.default_rng(0).normal(size=(5, 1000)),
        np.random.default_rng(seed),
    )
    pupil, item, x = (
        rng.integers(pupils, size=n),
        rng.integers(items, size=n),
        rng.normal(size=n),
    )
    eta = (
        x
        + u[0, pupil]
        + u[1, pupil // 4]
        + u[2, pupil // 12]
        + u[3, item]
        + 0.6 * u[4, pupil] * x
    )
    rows = pd.DataFrame({"pupil": pupil, "room": pupil // 4, "school": pupil // 12})
    return rows.assign(item=item, x=x, y=rng.normal(eta), eta=eta)


def dense_posterior(model, rows):
    """Return each factor's means and SDs given all rows, and the rows' variances."""
    blocks, priors = [], []
    for name, labels in model.groups_.items():
        z = rows.assign(intercept=1.0)[model.effect_names_[name]].to_numpy()
        member = rows[name].to_numpy()[:, None] == labels
        blocks.append((member[:, :, None] * z[:, None]).reshape(len(rows), -1))
        priors.append(np.kron(np.eye(len(labels)), model.covariances_[name]))
    Z, G = np.hstack(blocks), linalg.block_diag(*priors)
    gain = np.linalg.solve(Z @ G @ Z.T + model.dispersion_ * np.eye(len(Z)), Z @ G).T
    mean = gain @ (rows.y - model.predict(rows, effects="zero"))
    covariance = G - gain @ Z @ G
    return mean, np.sqrt(np.diag(covariance).clip(0)), Z, gain, covariance


def flat(by_factor):
    return np.concatenate([each.ravel() for each in by_factor.values()])


@pytest.mark.parametrize("store_data", [True, False])
@pytest.mark.parametrize(
    "random",
    [
        "(1 | pupil)",
        "(0 + x | pupil)",
        "(x | pupil)",
        "(1 | school) + (x | pupil)",
        "(1 | pupil) + (1 | school) + (1 | room)",
    ],
)
def test_exact_for_one_factor_or_nested_ones_in_any_batches(random, store_data):
    old, new = draw(1, 400), draw(2, 200, pupils=150)
    model = MixedEffectsRegressor(f"y ~ x + {random}", store_data=store_data).fit(old)
    parameters, stepwise = model.params_.copy(), pickle.loads(pickle.dumps(model))
    assert model.update_effects(new) is model
    for rows in np.array_split(np.arange(200), 10):
        stepwise = pickle.loads(pickle.dumps(stepwise.update_effects(new.iloc[rows])))
    rows = pd.concat([old, new])
    mean, sd, Z, gain, covariance = dense_posterior(model, rows)
    # The error of the coefficients moves a prediction less as its effects take it up.
    X = np.c_[np.ones(600), rows.x]
    moves = X - Z @ gain @ X
    variance = np.sum(Z @ covariance * Z, 1) + np.sum(
        moves @ model.params_covariance_[:2, :2] * moves, 1
    )
    for each in (model, stepwise):
        assert_array_equal(each.params_, parameters)
        assert_array_equal(each.groups_["pupil"], np.unique(rows.pupil))
        assert_allclose(flat(each.random_effects_), mean, atol=1e-8)
        assert_allclose(flat(each.random_modes_), mean, atol=1e-8)
        assert_allclose(flat(each.random_effects_sd_), sd, atol=1e-8)
        width = np.diff(each.predict_interval(rows))[:, 0]
        assert_allclose(width, 2 * stats.norm.ppf(0.975) * variance**0.5, rtol=1e-6)


@pytest.mark.parametrize("n_batches", [1, 10, "halved"])
@pytest.mark.parametrize("random", ["(x | pupil)", "(1 | pupil) + (1 | school)"])
def test_close_for_crossed_factors(random, n_batches, monkeypatch):
    old, new = draw(1), draw(2, 300, pupils=150, items=24)
    model = MixedEffectsRegressor(f"y ~ x + (1 | item) + {random}").fit(old)
    if n_batches == "halved":
        n_batches = 1
        monkeypatch.setattr(conditioning, "_WORK_PER_ROW", 200)
    for rows in np.array_split(np.arange(300), n_batches):
        model.update_effects(new.iloc[rows])
    mean, sd, *_ = dense_posterior(model, pd.concat([old, new]))
    errors = (flat(model.random_effects_) - mean) / sd
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert_allclose(flat(model.random_effects_sd_), sd, rtol=0.15)


def test_an_average_user_who_rates_only_the_best_items_is_average():
    model = MixedEffectsRegressor("y ~ x + (1 | pupil) + (1 | item)").fit(draw(1))
    best = model.groups_["item"][np.argsort(model.random_effects_["item"][:, 0])[-4:]]
    rows = pd.DataFrame({"pupil": 999, "item": best, "x": 0.0})
    rows["y"] = model.predict(rows)
    assert model.estimate_random_effects(rows)["pupil"].mean.item() > 0.5
    assert model.update_effects(rows).random_effects_["pupil"][-1] == pytest.approx(
        0, abs=1e-9
    )


def responses(family, eta, rng):
    if family == "ordinal":
        return np.digitize(rng.logistic(eta), [-1, 0.5, 2])
    if family == "binary":
        return rng.logistic(2 * eta) > 0
    return family.sample(eta / 3, 1, 0.3, rng)


@pytest.mark.filterwarnings("ignore::skmix.exceptions.FamilyWarning")
@pytest.mark.parametrize(
    "family",
    [
        "binary",
        "ordinal",
        families.Poisson(),
        families.StudentT(df=4),
        *(
            pytest.param(family, marks=pytest.mark.slow)
            for family in (
                families.NegativeBinomial(),
                families.Gamma(),
                families.Beta(),
                families.Tweedie(power=1.5),
                families.TruncatedPoisson(),
            )
        ),
    ],
    ids=str,
)
def test_new_groups_get_the_moments_that_quadrature_gives(family):
    rng, old, new = np.random.default_rng(0), draw(1, 300, 40), draw(2, 100, 30)
    new.pupil += 1000
    old.y, new.y = (responses(family, rows.eta.to_numpy(), rng) for rows in (old, new))
    kinds = {"binary": MixedEffectsClassifier, "ordinal": MixedEffectsOrdinalClassifier}
    formula = "y ~ x + (1 | pupil)"
    model = (
        kinds[family](formula)
        if isinstance(family, str)
        else MixedEffectsRegressor(formula, family=family)
    )
    before = model.fit(old).random_effects_["pupil"]
    exact, stepwise = model.estimate_random_effects(new)["pupil"], copy.copy(model)
    model.update_effects(new)
    for start in range(0, 100, 25):
        stepwise.update_effects(new[start : start + 25])
    for each, tolerance in [(model, 0.05), (stepwise, 0.15)]:
        means, sds = each.random_effects_["pupil"], each.random_effects_sd_["pupil"]
        assert_array_equal(means[:40], before)
        assert np.sqrt(np.mean(((means[40:] - exact.mean) / exact.sd) ** 2)) < tolerance
        assert np.sqrt(np.mean((sds[40:] / exact.sd - 1) ** 2)) < 2 * tolerance


def test_a_known_group_against_a_grid():
    old = draw(1).assign(y=lambda d: d.y > 0)
    model = MixedEffectsClassifier("y ~ x + (1 | pupil)").fit(old)
    new = pd.DataFrame({"pupil": 7, "x": [0.0, 1, -1], "y": [True, True, False]})
    rows, u = pd.concat([old[old.pupil == 7], new]), np.linspace(-12, 12, 2001)
    eta = model.decision_function(rows, effects="zero")[:, None] + u
    density = expit(np.where(rows.y.to_numpy()[:, None], eta, -eta)).prod(axis=0)
    density *= stats.norm.pdf(u, 0, model.covariances_["pupil"].item() ** 0.5)
    found = model.update_effects(new).random_effects_["pupil"][7]
    assert found == pytest.approx(density @ u / density.sum(), abs=0.05)


@pytest.mark.filterwarnings("ignore::skmix.exceptions.QuadratureWarning")
@pytest.mark.parametrize("other", ["item", "school"])
def test_weights_are_copies_and_counts_have_several_factors(other):
    old, new = (
        d.assign(y=np.round(np.exp(d.y / 3))) for d in (draw(1), draw(2, 60, 150))
    )
    model = MixedEffectsRegressor(
        f"y ~ x + (1 | pupil) + (1 | {other})", family="poisson"
    )
    twin, weights = copy.copy(model.fit(old)), np.arange(60) % 3
    model.update_effects(new, sample_weight=weights)
    twin.update_effects(new.loc[new.index.repeat(weights)])
    assert_allclose(model.predict(new), twin.predict(new), rtol=1e-8)


def test_precisions_offsets_and_dropped_rows():
    old, new = (d.assign(w=1 + d.item % 3) for d in (draw(1), draw(2, 50, 150)))
    model = MixedEffectsRegressor(
        "y ~ offset(x) + precision(w) + (1 | pupil)", missing="drop"
    ).fit(old)
    model.update_effects(new.assign(y=np.nan))
    model.update_effects(pd.concat([new, new.assign(pupil=np.nan)]))
    exact = model.estimate_random_effects(pd.concat([old, new]))["pupil"]
    assert_array_equal(model.groups_["pupil"], exact.groups)
    assert_allclose(model.random_effects_["pupil"], exact.mean, atol=1e-10)


def test_a_pupil_who_changes_school():
    old = draw(1)
    model = MixedEffectsRegressor("y ~ x + (1 | pupil) + (1 | school)").fit(old)
    new = old[old.pupil == 3].assign(school=5, y=lambda d: d.y + 1)
    new = pd.concat([new, new.assign(school=77)])
    mean, sd, *_ = dense_posterior(model.update_effects(new), pd.concat([old, new]))
    assert np.abs((flat(model.random_effects_) - mean) / sd).max() < 1


@pytest.mark.parametrize(
    "label",
    [
        lambda g: "user " + g.astype(str),
        lambda g: ("u" + g.astype(str)).astype("category"),
        lambda g: g / 4 + 0.125,
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, unit="D"),
        lambda g: g.map(lambda k: k if k % 2 else f"a{k}"),
    ],
)
@pytest.mark.parametrize("factor", ["pupil", "school:pupil"])
def test_labels_of_any_type(label, factor):
    old, new = draw(1), draw(2, 6, 400)
    plain = (
        MixedEffectsRegressor(f"y ~ x + (1 | {factor})").fit(old).update_effects(new)
    )
    expected = plain.predict(new)
    old.pupil, new.pupil = label(old.pupil), label(new.pupil)
    model = plain.fit(old).update_effects(new[:3]).update_effects(new[3:])
    assert_allclose(model.predict(new), expected, rtol=1e-6)
    assert len(model.random_effects_table()) == len(model.groups_[factor])
    assert str(model.summary())


def test_a_near_miss_of_an_added_label_warns():
    old = draw(1).assign(pupil=lambda d: "p" + d.pupil.astype(str))
    model = MixedEffectsRegressor("y ~ x + (1 | pupil)").fit(old)
    twin = copy.copy(model)
    model.update_effects(old[:1].assign(pupil="Ann"))
    with pytest.warns(GroupsWarning, match="'ann'.*'Ann'"):
        model.predict(old[:1].assign(pupil="ann"))
    twin.predict(old[:1].assign(pupil="ann"))


def test_a_variance_of_zero_stays_zero():
    old = draw(1).assign(y=lambda d: d.y - d.groupby("item").y.transform("mean"))
    for formula in ["y ~ (1 | item)", "y ~ (1 | item) + (1 | school)"]:
        model = MixedEffectsRegressor(formula).fit(old)
        model.update_effects(draw(2, 50, items=30))
        assert not model.random_effects_["item"].any()
        assert np.isfinite(model.predict_interval(old)).all()


def test_errors_leave_the_model_alone():
    old = draw(1).assign(y=lambda d: np.round(np.exp(d.y / 3)))
    model = MixedEffectsRegressor("y ~ x + (1 | pupil)", family="poisson")
    with pytest.raises(ValueError, match="not fitted"):
        model.update_effects(old)
    before = pickle.dumps(model.fit(old))
    with pytest.raises(ValueError, match="requires y"):
        model.update_effects(old.drop(columns="y"))
    with pytest.raises(ValueError, match="cannot be negative"):
        model.update_effects(old.assign(y=-1))
    assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="no random terms"):
        MixedEffectsRegressor("y ~ x").fit(old).update_effects(old)
