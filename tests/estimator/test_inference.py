"""What follows a fit: simulation, the bootstrap, prediction intervals, new groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skmix import AGHQMixedRegressor, SemiparametricMixtureRegressor
from skmix._model.predictor import Predictor
from skmix.exceptions import IntervalWarning
from skmix.families._distribution import Distribution
from tests.support import (
    FAMILIES,
    SUBJECTS,
    distribution,
    family_data,
    family_options,
    logistic,
    mean,
)


def test_simulation_has_the_models_mean_and_shares_effects_within_groups(subject):
    model = subject.fitted
    X = pd.DataFrame({"g": np.arange(80_000) // 2, "a": 0.5, "b": -1.0})
    draws = model.simulate(X, random_state=0)
    assert_array_equal(draws, model.simulate(X, random_state=0))
    pairs = draws.reshape(-1, 2)
    expected = mean(model, X[:1], effects="marginal")[0]
    assert abs(draws.mean() - expected) < 4 * stats.sem(pairs.mean(axis=1))
    assert np.corrcoef(pairs.T)[0, 1] > 0.1
    assert abs(np.corrcoef(pairs[1:, 0], pairs[:-1, 1])[0, 1]) < 0.02
    refit = subject.make().fit(subject.X, model.simulate(subject.X, random_state=1))
    assert np.all(np.abs(refit.params_ - model.params_) < 4 * model.standard_errors_)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_profile(subject, capsys):
    model = subject.make().fit(subject.X, subject.y).set_params(verbose=1)
    options = {"alpha": 0.2, "parameters": ["a", "b"]}
    found = model.conf_int(
        method="bootstrap", n_resamples=150, random_state=0, **options
    )
    assert "resample 150 of 150  failed 0" in capsys.readouterr().out
    expected = np.asarray(model.conf_int(**options))
    assert np.all(np.abs(found - expected) < 0.25 * np.diff(expected))


@pytest.mark.slow
def test_the_bootstrap_redraws_each_copy_of_a_weighted_row(subject):
    weights, options = np.full(len(subject.y), 4), {"alpha": 0.2, "parameters": ["a"]}
    model = subject.make().fit(subject.X, subject.y, sample_weight=weights)
    found = model.conf_int(
        method="bootstrap", n_resamples=60, random_state=0, **options
    )
    expected = model.conf_int(method="wald", **options)
    assert np.diff(found) / np.diff(expected) == pytest.approx(1, abs=0.35)


def test_failed_and_separated_refits_are_shown():
    X, y = SUBJECTS["logistic"].X[:60], SUBJECTS["logistic"].y[:60]
    rare = X.assign(b=np.isin(np.arange(60), [np.argmin(y), np.argmax(y)]))
    options = {"method": "bootstrap", "n_resamples": 40, "random_state": 0}
    model = logistic().fit(rare, y)
    assert model.conf_int(parameters=["b"], **options)["b"] == (-np.inf, np.inf)
    with pytest.warns(IntervalWarning) as caught:
        found = model.set_params(max_iter=1).conf_int(**options)
    assert f"{found.n_failed} of 40 bootstrap refits failed" in str(caught[0].message)
    assert (found.status == "failed").all()


def test_new_groups_get_the_effects_that_a_fit_would_give_them(subject):
    model, some = subject.fitted, (subject.X.g >= 50).to_numpy()
    X = subject.X[some].assign(g=lambda X: X.g + 1000)
    effects = model.estimate_random_effects(X, subject.y[some])
    assert_array_equal(effects.groups, np.arange(1050, 1060))
    assert_allclose(effects.mean, model.random_effects_[50:], atol=1e-4)
    assert_allclose(effects.sd, model.random_effects_sd_[50:], atol=1e-4)


def test_intervals_hold_the_prediction_and_widen_for_unseen_groups(subject):
    model, X = subject.fitted, subject.X
    seen, unseen = model.predict_interval(X), model.predict_interval(X.assign(g=-1))
    assert np.all((seen[:, 0] < mean(model, X)) & (mean(model, X) < seen[:, 1]))
    assert np.diff(seen).mean() < 0.9 * np.diff(unseen).mean()
    assert np.all(np.diff(model.predict_interval(X, alpha=0.5)) < np.diff(seen))


def test_a_binary_observation_has_no_interval():
    subject = SUBJECTS["logistic"]
    with pytest.raises(ValueError, match="kind='mean'"):
        subject.fitted.predict_interval(subject.X, kind="observation")


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("sd", [0.0, 0.05, 1.5])
def test_observation_quantiles_against_a_fine_sum(name, sd):
    binomial = "n" in family_options(name).values()
    centres = np.add.outer([-3.0, 0.5, 1.0 if binomial else 4.0], [0, 1.2])
    weights, trials = np.tile([0.7, 0.3], (3, 1)), np.array([40, 7, 300]) ** binomial
    law = Predictor(weights, centres, np.full((3, 2), sd))
    at = Distribution.of(FAMILIES[name]).at({"dispersion": 0.4})
    ends = law.observation_interval(at, trials * 1.0, 0.1)
    z = np.linspace(-7, 7, 4001)[:, None, None]
    given = distribution(name, centres + sd * z, trials[:, None], 0.4)

    def cdf(counts):
        terms = given.cdf(counts[:, None]) * stats.norm.pdf(z) * 0.0035
        return np.sum(weights * terms.sum(axis=0), axis=1)

    for level, counts in zip([0.05, 0.95], ends.T * trials, strict=True):
        if name in ("gamma", "gaussian"):
            assert_allclose(cdf(counts), level, atol=2e-5)
        else:
            counts = np.rint(counts)
            assert np.all((cdf(counts - 1) < level) & (level <= cdf(counts)))


def test_an_observation_of_millions_is_as_uncertain_as_its_mean():
    law = Predictor.normal(np.array([16.0]), np.array([0.7]))
    poisson = Distribution.of(FAMILIES["poisson"])
    found = law.observation_interval(poisson, np.ones(1), 0.05)
    assert_allclose(found, law.mean_interval(poisson, 0.05), rtol=1e-5)


@pytest.mark.parametrize("cls", [AGHQMixedRegressor, SemiparametricMixtureRegressor])
def test_new_proportions_are_covered(cls):
    X, y = family_data("logit", n_groups=150, sizes=(6, 7))
    train = X.index % 2 == 0
    model = cls(**family_options("logit")).fit(X[train], y[train])
    low, high = model.predict_interval(X[~train], kind="observation", alpha=0.2).T
    assert np.mean((low <= y[~train]) & (y[~train] <= high)) > 0.8
    assert np.mean(high - low) < 0.75


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "linear", "mixture"])
def test_the_bootstrap_gives_a_fraction_of_a_row_its_share(name):
    subject = SUBJECTS[name]
    X, y = pd.concat([subject.X] * 5), np.tile(subject.y, 5)
    model = subject.make().fit(X, y, sample_weight=np.full(len(y), 0.2))
    options = {"alpha": 0.2, "parameters": ["a"]}
    found = model.conf_int(
        method="bootstrap", n_resamples=200, random_state=0, **options
    )
    expected = model.conf_int(method="wald", **options)
    assert np.diff(found) / np.diff(expected) == pytest.approx(1, abs=0.35)


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    subject = SUBJECTS["linear"]
    model = subject.make().fit(subject.X, subject.y).set_params(verbose=1)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model.conf_int(method="bootstrap", n_resamples=20)
    assert "20/20" in capsys.readouterr().err
