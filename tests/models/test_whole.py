"""Every kind of model with every method, and under changes that must not matter."""

import pickle
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmix import (
    MixedEffectsClassifier,
    MixedEffectsOrdinalClassifier,
    MixedEffectsRegressor,
    likelihood_ratio_test,
    log_likelihood_scorer,
    plotting,
)
from skmix.exceptions import CollinearityWarning

rng = np.random.default_rng(3)
g = np.repeat(np.arange(16), rng.integers(6, 20, 16))
n = len(g)
X = pd.DataFrame(
    {
        "g": g,
        "half": rng.integers(0, 2, n),
        "item": rng.integers(0, 8, n),
        "x": rng.normal(size=n),
        "arm": rng.choice([*"abc"], n),
    }
)
eta = 0.6 * X.x + 0.4 * (X.arm == "b") + rng.normal(size=16)[g]
eta += 0.6 * rng.normal(size=8)[X.item] + 0.6 * rng.normal(size=(16, 2))[g, X.half]
eta = eta.to_numpy()
ratings = np.digitize(eta + rng.logistic(size=n), [-1.5, 0, 1.5])
counts = rng.poisson(rng.gamma(4, np.exp(eta / 2 + 1) / 4)) * (rng.random(n) > 0.25)
reals = eta + rng.normal(size=n) * np.exp(
    0.4 * X.half.to_numpy() + rng.normal(0, 0.4, 16)[g]
)
choices = np.argmax(
    np.c_[0 * eta, eta, rng.normal(size=16)[g]] + rng.gumbel(size=(n, 3)), 1
)


@dataclass(frozen=True)
class Case:
    cls: type
    random: str
    y: np.ndarray
    options: dict = field(default_factory=dict)

    def make(self, fixed="x + arm", **options):
        return self.cls(f"{fixed} + {self.random}", **self.options | options)

    @cached_property
    def fitted(self):
        return self.make().fit(X, self.y)

    @property
    def predictor(self):
        """The predictor whose coefficient of x is looked at."""
        return "1" if self.y is choices else None

    @property
    def slope(self):
        return "1: x" if self.predictor else "x"


LAPLACE, FEW = {"n_quadrature_points": 1}, {"n_quadrature_points": 5}
CASES = {
    "ordinal": Case(MixedEffectsOrdinalClassifier, "(1 | g)", ratings),
    "ordinal-nested": Case(
        MixedEffectsOrdinalClassifier, "(1 | g/half)", ratings, {"link": "probit"} | FEW
    ),
    "ordinal-crossed": Case(
        MixedEffectsOrdinalClassifier,
        "(1 | g) + (1 | item)",
        ratings,
        {"link": "cloglog"} | LAPLACE,
    ),
    "zeros": Case(
        MixedEffectsRegressor,
        "(1 | g)",
        counts,
        {"family": "poisson", "zero_inflation": "~ half"},
    ),
    "hurdle-crossed": Case(
        MixedEffectsRegressor,
        "(1 | g) + (1 | item)",
        counts,
        {"family": "truncated_poisson", "zero_inflation": "~ 1"},
    ),
    "variances": Case(
        MixedEffectsRegressor,
        "(1 | g)",
        reals,
        {"dispersion": "~ half", "criterion": "ml"},
    ),
    "random-scale": Case(
        MixedEffectsRegressor, "(1 | g)", reals, {"dispersion": "~ (1 | g)"} | LAPLACE
    ),
    "skewed": Case(
        MixedEffectsRegressor,
        "(1 | g)",
        reals,
        {"effect_distribution": stats.gumbel_r()} | FEW,
    ),
    "classes": Case(MixedEffectsClassifier, "(1 | g)", choices, FEW),
}


@pytest.fixture(params=CASES)
def case(request):
    yield CASES[request.param]
    plt.close("all")


def predictions(model, rows, **options):
    predict = model.predict_proba if is_classifier(model) else model.predict
    return predict(rows, **options)


def test_units_labels_and_order_do_not_matter(case):
    order = np.random.default_rng(0).permutation(n)
    changed = X.assign(x=1e4 * X.x + 1e7, g=[f"group {-k}" for k in g])
    model = case.make().fit(changed.iloc[order], case.y[order])
    assert_allclose(model.log_likelihood_, case.fitted.log_likelihood_, atol=1e-5)
    assert_allclose(predictions(model, changed), predictions(case.fitted, X), rtol=1e-3)
    expected = case.fitted.predict_interval(X[:5])
    assert_allclose(model.predict_interval(changed[:5]), expected, rtol=1e-3)


def test_weights_repeat_rows(case):
    weights = np.random.default_rng(0).integers(0, 3, n)
    rows = np.repeat(np.arange(n), weights)
    weighted = case.make().fit(X, case.y, sample_weight=weights)
    repeated = case.make().fit(X.iloc[rows], case.y[rows])
    assert_allclose(weighted.params_, repeated.params_, atol=1e-4)
    assert_allclose(weighted.standard_errors_, repeated.standard_errors_, rtol=2e-3)


def test_an_aliased_column_is_dropped(case):
    with pytest.warns(CollinearityWarning, match="2 \\* x"):
        model = case.make("x + arm + I(2 * x)").fit(X, case.y)
    assert_allclose(model.log_likelihood_, case.fitted.log_likelihood_, atol=1e-6)
    assert_allclose(model.coef_table()[:2], case.fitted.coef_table()[:2], rtol=5e-3)
    expected = case.fitted.marginal_means("arm").se
    assert_allclose(model.marginal_means("arm").se, expected, rtol=1e-3)


@pytest.mark.parametrize("effects", ["posterior", "mode", "marginal", "zero"])
def test_a_row_is_predicted_as_if_alone(case, effects):
    rows = X[:4].assign(g=[0, 99, 5, -1])
    alone = [
        predictions(case.fitted, rows[k : k + 1], effects=effects) for k in range(4)
    ]
    together = predictions(case.fitted, rows, effects=effects)
    assert_allclose(together, np.concatenate(alone), rtol=1e-9)


def test_intervals_hold_the_prediction_and_are_wider_for_a_new_group(case):
    seen, new = (case.fitted.predict_interval(X[:20].assign(g=k)) for k in (0, 99))
    centre = predictions(case.fitted, X[:20].assign(g=0))
    assert np.all((seen[..., 0] < centre) & (centre < seen[..., 1]))
    assert np.diff(new).mean() > np.diff(seen).mean()


def test_the_training_rows_give_the_fit_back(case):
    model = case.fitted
    assert_allclose(model.log_likelihood(X, case.y), model.log_likelihood_, atol=1e-6)
    effects = model.estimate_random_effects(X, case.y)["g"]
    assert_allclose(effects.mean, model.random_effects_["g"], atol=0.02)


def test_an_update_gives_a_new_group_its_effects(case):
    model, rows = deepcopy(case.fitted), g == 3
    new = X[rows].assign(g=99)
    if "effect_distribution" in case.options:
        with pytest.raises(ValueError, match="needs normal effects"):
            model.update_effects(new, case.y[rows])
        return
    model.update_effects(new, case.y[rows])
    twins = model.random_modes_["g"][[3, -1]]
    assert_allclose(*twins, atol=1e-4 if len(model.covariances_) == 1 else 0.1)
    assert_allclose(predictions(model, new), predictions(model, X[rows]), 0.1, 0.05)
    assert_allclose(model.params_, case.fitted.params_)


def test_simulated_responses_have_the_predicted_mean_and_uniform_residuals(case):
    model, rows = case.fitted, pd.concat([X] * 10, ignore_index=True)
    copy = np.repeat(np.arange(10), n)
    rows = rows.assign(g=rows.g + 100 * (copy + 1), item=rows.item + 100 * (copy + 1))
    y = model.simulate(rows, random_state=0)
    places = model.residuals(rows, y, kind="quantile", random_state=0)
    assert stats.kstest(places, "uniform").pvalue > 0.001
    if not case.predictor:
        assert abs(model.residuals(rows, y, kind="pearson").mean()) < 0.25


def test_tables_agree(case):
    model = case.fitted
    own = {"predictor": case.predictor}
    table = model.coef_table(**own)
    assert_allclose(model.contrast({"x": 1}, **own).iloc[0], table.loc["x"])
    assert_allclose(model.anova(**own).pvalue["x"], table.pvalue["x"])
    pairs = model.compare_means("arm", adjust=None, **own)
    ends = model.linear_predictor(
        X[:2].assign(x=[0, 1], arm="a"), effects="zero", **own
    )
    assert_allclose(np.diff(ends), table.estimate["x"])
    assert_allclose(pairs.pvalue[0], table.pvalue["arm[T.b]"])
    assert model.param_names_[-1] in str(model.summary())
    assert len(model.variance_table()) >= len(model.covariances_)


@pytest.mark.slow
def test_the_three_kinds_of_interval_and_the_likelihood_ratio_agree(case):
    model = case.fitted
    test = likelihood_ratio_test(case.make("arm").fit(X, case.y), model)
    assert test.df == 1 + bool(case.predictor)
    if test.df == 1:
        assert_allclose(
            model.conf_int(test.pvalue, parameters=["x"]).lower, 0, atol=2e-3
        )
    wald = np.asarray(model.conf_int(0.3, method="wald", parameters=[case.slope]))
    assert_allclose(
        model.conf_int(0.3, parameters=[case.slope]), wald, atol=np.ptp(wald) / 20
    )
    options = {"n_resamples": 9, "random_state": 0, "parameters": [case.slope]}
    drawn = model.conf_int(0.3, method="bootstrap", **options)
    assert_allclose(drawn, wald, atol=np.ptp(wald))


@pytest.mark.parametrize("store_data", [True, False])
def test_pickles(case, store_data):
    model = case.fitted if store_data else case.make(store_data=False).fit(X, case.y)
    saved = pickle.dumps(model)
    assert b"skmix._" not in saved
    loaded = pickle.loads(saved)
    assert_allclose(loaded.predict_interval(X[:9]), case.fitted.predict_interval(X[:9]))
    assert str(loaded.summary()) == str(model.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This log-likelihood is Laplace")
@pytest.mark.filterwarnings("ignore::skmix.exceptions.MultipleMaximaWarning")
def test_a_pipeline_in_a_search(case):
    pipeline = make_pipeline(FunctionTransformer(), clone(case.fitted))
    formulas = [f"{fixed} + {case.random}" for fixed in ("arm", "x + arm")]
    grid = {f"{pipeline.steps[-1][0]}__formula": formulas}
    options = {"scoring": log_likelihood_scorer, "refit": False, "error_score": "raise"}
    search = GridSearchCV(pipeline, grid, cv=[(g < 10, g >= 10)], **options)
    scores = search.fit(X, case.y).cv_results_["split0_test_score"]
    alone = case.make().fit(X[g < 10], case.y[g < 10])
    assert scores[1] == log_likelihood_scorer(alone, X[g >= 10], case.y[g >= 10])
    assert scores[0] != scores[1]


def test_plots(case):
    model = case.fitted
    means = plotting.plot_means(model, "arm").artists_["means"]
    drawn = np.concatenate([line.get_ydata() for line in means])
    assert_allclose(drawn, model.marginal_means("arm").estimate)
    own = {"predictor": case.predictor} if case.predictor else {}
    groups = plotting.plot_groups(model, X, case.y, "x", max_groups=2, **own)
    assert np.diff(groups.artists_["population"].get_ydata()).min() > 0
    residuals = plotting.plot_residuals(model, X, case.y).artists_["residuals"]
    assert np.isfinite(residuals.get_xydata()).all()
