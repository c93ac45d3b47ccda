"""The mixture against the paper, nspmix, and a plain gradient function."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from skmix import SemiparametricMixtureRegressor
from skmix._engines.mixture.cnm import npmle
from skmix._engines.mixture.newton import expand
from skmix._engines.mixture.state import State
from skmix.datasets import load_overdispersed, make_logistic_mixture, make_neyman_scott
from skmix.exceptions import (
    CollinearityWarning,
    GroupsWarning,
    IntervalWarning,
    MultipleMaximaWarning,
    SeparationWarning,
)
from tests.quadrature.oracles import central_differences
from tests.support import (
    FAMILIES,
    PlainPoisson,
    StudentT,
    family_data,
    family_options,
    log_density,
    reference_data,
)

every_algorithm = pytest.mark.parametrize("algorithm", ["cnm-ms", "cnm-pl", "cnm-ap"])


def mixture(name, **options):
    options = family_options(name) | {"n_init": 1} | options
    return SemiparametricMixtureRegressor(**options)


def example_one(**options):
    return SemiparametricMixtureRegressor(
        family="binomial", trials_column="trials", row_effects=True, **options
    ).fit(*load_overdispersed(return_X_y=True, as_frame=True))


def group_logs(name, X, y, params, points):
    """Each group's log density at each point, by SciPy."""
    eta = X[["a", "b"]].to_numpy() @ params[:2] + np.asarray(points)[:, None]
    rows = log_density(name, y, eta, np.asarray(X.get("n", 1)), params[-1])
    return np.add.reduceat(rows, np.flatnonzero(X.g.diff() != 0), axis=1)


def plain_log_f(name, X, y, params, support, weights):
    logs = group_logs(name, X, y, params, support)
    return logsumexp(logs, b=np.asarray(weights)[:, None], axis=0)


def assert_optimal(model, name, X, y, grid=None):
    """Check the paper's conditions 6 and 7 with independent code."""
    support, weights, params = model.support_, model.weights_, model.params_
    log_f = plain_log_f(name, X, y, params, support, weights)
    assert model.log_likelihood_ == pytest.approx(log_f.sum(), abs=1e-7)
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1)
    grid = np.linspace(-12, 12, 3001) if grid is None else grid
    gradient = np.exp(group_logs(name, X, y, params, grid) - log_f).sum(1) - len(log_f)
    assert gradient.max() < 2e-6
    assert_allclose(model.gradient_function(grid), gradient, atol=1e-6)
    assert model.max_gradient_ < 2e-6
    if params[-1] > 1e-3:
        slopes = central_differences(
            lambda x: plain_log_f(name, X, y, x, support, weights).sum(), params
        )
        assert_allclose(slopes, 0, atol=2e-3)


@every_algorithm
def test_example_one(algorithm):
    model = example_one(algorithm=algorithm, n_init=1)
    assert_allclose(model.params_, [0.97008732], atol=2e-5)
    support = [-3.244943901, -2.981356772, -0.705340739, 0.885970372]
    assert_allclose(model.support_, support, atol=2e-4)
    weights = [0.269648546, 0.130234907, 0.068450054, 0.531666493]
    assert_allclose(model.weights_, weights, atol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-48.98384156, abs=1e-7)
    assert model.aic_ == pytest.approx(2 * 48.98384156 + 2 * 8)
    assert model.intercept_ == model.support_[3]
    assert (model.n_iter_ > 20) == (algorithm == "cnm-ap")


def test_example_one_has_several_maxima():
    with pytest.warns(MultipleMaximaWarning, match="x = 1.88"):
        model = example_one()
    assert_allclose(model.params_, [0.97008732], atol=1e-6)
    slopes = np.arange(-1.2, 2.6, 0.02)
    profile = model.profile_log_likelihood("x", slopes)
    peaks = slopes[1:-1][(np.diff(profile)[:-1] > 0) & (np.diff(profile)[1:] < 0)]
    # EM on a fine grid confirms all five; the one at 1.44 is 0.003 log units high.
    assert_allclose(peaks, [-0.86, -0.08, 0.97, 1.44, 1.88], atol=0.015)
    for fitted in (model, example_one(n_init=1)):
        assert_allclose(fitted.conf_int(), [[0.505, 2.409]], atol=5e-4)
    with pytest.warns(MultipleMaximaWarning):
        assert_array_equal(example_one(n_jobs=2).support_, model.support_)


def test_a_slow_alternation_says_so():
    with pytest.warns(ConvergenceWarning, match="CNM-AP is slow"):
        model = example_one(algorithm="cnm-ap", n_init=1, max_iter=5)
    assert not model.converged_


@pytest.mark.filterwarnings("ignore::skmix.exceptions.MultipleMaximaWarning")
@pytest.mark.parametrize(
    ("name", "columns", "successes"),
    [
        ("betablockers", ["center", "patients", "treatment"], "deaths"),
        ("toxoplasmosis", ["city", "tested", "rainfall"], "positive"),
    ],
)
def test_as_nspmix(name, columns, successes):
    data = reference_data(f"{name}.csv")
    expected = reference_data("reference.json")[f"{name}, mixture"]
    model = SemiparametricMixtureRegressor(
        family="binomial", group_column=0, trials_column=1
    ).fit(data[columns], data[successes] / data[columns[1]])
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose(model.params_, expected["coef"], atol=1e-5)
    assert_allclose(model.support_, expected["support"], atol=1e-3)
    assert_allclose(model.weights_, expected["weights"], atol=1e-3)
    if "profile_95" in expected:
        # The reference gives the last admissible points of a grid of step 0.001.
        inside = np.trunc(1e3 * np.asarray(model.conf_int())[0]) / 1e3
        assert_allclose(inside, expected["profile_95"])


@pytest.mark.parametrize("name", FAMILIES)
@every_algorithm
def test_every_family_meets_the_conditions(name, algorithm):
    X, y = family_data(name, sd=(1.0, 0))
    assert_optimal(mixture(name, algorithm=algorithm).fit(X, y), name, X, y)


@given(
    seed=st.integers(0, 10_000),
    name=st.sampled_from(["logit", "poisson", "gaussian"]),
    sd=st.sampled_from([0.0, 0.5, 2.5]),
)
def test_any_data_meet_the_conditions(seed, name, sd):
    X, y = family_data(name, seed, n_groups=25, sizes=(2, 6), sd=(sd, 0))
    assert_optimal(mixture(name).fit(X, y), name, X, y)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.filterwarnings("ignore:The response is overdispersed")  # with one point
def test_the_hessian_is_exact(name):
    X, y = family_data(name, n_groups=15)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    model = mixture(name, max_components=1).fit(X, y, sample_weight=weights)
    start = model._fit_record.plain_profile()[1]

    def state(x):
        return State(start.at(x[6:]).components, x[3:6], x[:3])

    def objective(x):
        return state(x).value + 15 * (np.log(x[:3].sum()) - x[:3].sum())

    x = np.r_[0.2, 0.5, 0.3, -0.5, 0.2, 0.9, start.b + 0.05]
    found = expand(state(x))
    assert_allclose(found.gradient, central_differences(objective, x), atol=1e-6)
    directions = np.random.default_rng(1).normal(size=(4, len(x))) * 1e-4
    for move in directions:
        bend = objective(x + move) + objective(x - move) - 2 * objective(x)
        assert -bend == pytest.approx(move @ found.information @ move, rel=1e-4)


@pytest.mark.parametrize("point", [-200.0, 0.0, 50.0])
def test_any_start_reaches_the_same_distribution(point):
    X, y = family_data("gaussian", sizes=(40, 60), sd=(3, 0))
    model = mixture("gaussian").fit(X, y)
    best = model._fit_record.plain_profile()[1]
    with np.errstate(all="ignore"):
        found = npmle(State(best.components, np.array([point]), np.ones(1)), 1e-6)
    assert found.value == pytest.approx(best.value, abs=1e-6)
    assert found.weights.min() > 0


def test_totals_fit_as_their_binary_rows():
    X, y = family_data("logit", sd=(1.5, 0))
    rows = X.index.repeat(X.n)
    outcomes = (X.loc[rows].groupby(level=0).cumcount() < np.rint(y * X.n)[rows]) * 1
    totals = mixture("logit").fit(X, y)
    binary = mixture("logit", trials_column=None)
    binary.fit(X.loc[rows].drop(columns="n"), outcomes)
    assert_allclose(binary.params_, totals.params_, atol=1e-6)
    assert_array_equal(binary.support_at_infinity_, totals.support_at_infinity_)
    finite = ~totals.support_at_infinity_
    assert_allclose(binary.support_[finite], totals.support_[finite], atol=1e-4)


def test_a_users_family_and_an_offset():
    X, y = family_data("poisson")
    plain = mixture("poisson").fit(X, y)
    for family in ("poisson", PlainPoisson()):
        model = mixture("poisson", family=family, offset_column="o")
        model.fit(X.assign(o=2 * X.a + 1), y)
        assert_allclose(model.params_, plain.params_ - [2, 0], atol=1e-6)
        assert_allclose(model.predict(X.assign(o=2 * X.a + 1)), plain.predict(X), 1e-5)
    X, y = family_data("gaussian")
    model = mixture("gaussian", family=StudentT()).fit(X, y)
    assert model.gradient_function(np.linspace(-9, 9, 2000)).max() < 1e-6


def test_neyman_scott_is_consistent():
    X, y = make_neyman_scott(5000, random_state=0)
    model = SemiparametricMixtureRegressor(group_column=0, n_init=2).fit(X, y)
    assert model.param_names_ == ["dispersion"]
    assert abs(model.dispersion_ - 9) < 3 * model.standard_errors_[0]
    assert model.weights_[model.support_ > 2].sum() == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("name", ["logit", "gaussian"])
def test_interval_ends_are_on_the_threshold_over_all_distributions(name):
    X, y = family_data(name, n_groups=25, sd=(1.2, 0))
    model = mixture(name).fit(X, y)
    intervals = model.conf_int(parameters=[-1])
    grid = np.r_[-30, np.linspace(-6, 6, 481), 30]
    threshold = model.log_likelihood_ - 1.920729
    for point in intervals.points[0]:
        densities = np.exp(group_logs(name, X, y, point, grid))
        weights = np.full(len(grid), 1 / len(grid))
        for _ in range(4000):  # EM, whose gradient function bounds what is left
            ratios = densities @ (1 / (weights @ densities)) / 25
            weights *= ratios
        value = np.log(weights @ densities).sum()
        assert value - 1e-6 < threshold < value + 25 * (ratios.max() - 1) + 0.01
    found = model.profile_log_likelihood(-1, np.asarray(intervals)[0])
    assert_allclose(found, threshold, atol=1e-4)
    step = model.params_[0] + model.standard_errors_[0] * np.array([-0.01, 0, 0.01])
    curvature = np.diff(model.profile_log_likelihood(0, step), 2)[0] / 1e-4
    assert curvature == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_single_gaussian_rows_are_a_finite_mixture(limit):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([-4, 0, 5], 300, p=[0.2, 0.5, 0.3]))
    model = SemiparametricMixtureRegressor(row_effects=True, max_components=limit)
    with pytest.warns(CollinearityWarning, match="'x0'"):
        model.fit(np.ones((300, 1)), y)
    peer = GaussianMixture(
        limit, covariance_type="tied", tol=1e-12, reg_covar=0, max_iter=9999, n_init=5
    )
    peer.set_params(random_state=0).fit(y[:, None])
    assert model.log_likelihood_ == pytest.approx(
        300 * peer.score(y[:, None]), abs=1e-6
    )
    assert_allclose(model.support_, np.sort(peer.means_[:, 0]), atol=1e-3)
    assert model.converged_


def test_single_rows_without_a_limit_are_a_regression():
    X, y = family_data("gaussian")
    with pytest.warns(GroupsWarning, match="ordinary regression"):
        model = SemiparametricMixtureRegressor(row_effects=True).fit(X[["a"]], y)
    assert_allclose([*model.coef_, model.intercept_], np.polyfit(X.a, y, 1), atol=1e-8)
    assert model.singular_


def test_a_limit_binds_or_changes_nothing():
    X, y = family_data("poisson", sd=(1, 0))
    free, slack, two = (
        mixture("poisson", max_components=limit).fit(X, y) for limit in (None, 30, 2)
    )
    assert_array_equal(slack.support_, free.support_)
    assert len(two.support_) == 2
    assert two.converged_
    assert two.max_gradient_ > 1

    def cost(x):
        weights = stats.logistic.cdf([x[4], -x[4]])
        return -plain_log_f("poisson", X, y, x[:2], x[2:4], weights).sum()

    starts = np.random.default_rng(0).normal(size=(8, 5))
    best = min(optimize.minimize(cost, start).fun for start in starts)
    assert two.log_likelihood_ == pytest.approx(-best, abs=1e-6)
    assert (two.conf_int().status == "found").all()


@every_algorithm
@pytest.mark.parametrize("support", [(0.0, 0.8), (0.5, np.inf), [-1.0, 0.0, 0.5, 2.0]])
def test_a_restricted_support(algorithm, support):
    X, y = family_data("gaussian")
    X["a"] += 1
    model = mixture("gaussian", support=support, algorithm=algorithm).fit(X, y)
    grid = support
    if isinstance(support, tuple):
        grid = np.linspace(support[0], min(support[1], 9), 500)
        assert support[0] <= model.support_.min() <= model.support_.max() <= support[1]
    else:
        assert np.isin(model.support_, support).all()
    assert_optimal(model, "gaussian", X, y, np.array(grid))


@every_algorithm
def test_points_at_infinity(algorithm):
    X, y = family_data("logit", sizes=(5, 9))
    y = np.select([X.g < 8, X.g < 12], [0, 1], y)
    model = mixture("logit", algorithm=algorithm).fit(X, y)
    assert list(np.flatnonzero(model.support_at_infinity_)) == [
        0,
        len(model.support_) - 1,
    ]
    assert_optimal(model, "logit", X, y)
    for effects in ("posterior", "mode", "marginal", "zero"):
        assert np.isfinite(model.predict(X, effects=effects)).all()
    assert np.isfinite([model.intercept_, *model.standard_errors_]).all()
    assert "(infinite)" in str(model.summary())
    assert (model.conf_int().status == "found").all()


def test_predictions_are_averages_over_the_points():
    X, y = family_data("poisson")
    model = mixture("poisson").fit(X, y)
    logs = group_logs("poisson", X, y, model.params_, model.support_).T
    posterior = np.exp(logs) * model.weights_
    posterior /= posterior.sum(axis=1, keepdims=True)
    new = X.assign(g=X.g + 20)
    seen = (new.g < 40).to_numpy()
    expected = np.where(seen[:, None], posterior[np.minimum(new.g, 39)], model.weights_)
    assert_allclose(model.predict_component_proba(new), expected, atol=1e-300)
    rate, points = np.exp(new.to_numpy() @ model.coef_), np.exp(model.support_)
    mode = np.where(seen, points[expected.argmax(axis=1)], np.exp(model.intercept_))
    for effects, factor in [
        ("posterior", expected @ points),
        ("mode", mode),
        ("marginal", model.weights_ @ points),
        ("zero", np.exp(model.intercept_)),
    ]:
        assert_allclose(model.predict(new, effects=effects), rate * factor)
    means = model.random_effects_[:, 0] + model.intercept_
    assert_allclose(means, posterior @ model.support_)
    variances = posterior @ model.support_**2 - means**2
    assert_allclose(model.random_effects_sd_[:, 0] ** 2, variances, atol=1e-12)


@pytest.mark.parametrize("n_groups", [2, 4])
def test_a_feature_that_the_intercepts_can_imitate(n_groups):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(n_groups), 200)
    X = pd.DataFrame({"g": g, "arm": g % 2, "a": rng.normal(size=len(g))})
    y = rng.normal(3 * g**2 + X.a)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MultipleMaximaWarning)
        with pytest.warns(CollinearityWarning, match="cannot tell 'arm'"):
            model = mixture("gaussian", n_init=5).fit(X, y)
    assert np.isnan(model.standard_errors_).tolist() == [True, False, False]
    assert model.conf_int().status[:2].tolist() == [["unbounded"] * 2, ["found"] * 2]


@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_a_cell_of_zeros_is_separation(name):
    X, y = family_data(name)
    X["cell"] = (X.g < 3) * 1
    with pytest.warns(SeparationWarning, match="'cell'"):
        model = mixture(name).fit(X, y * (1 - X.cell))
    rest = mixture(name).fit(X[X.g >= 3].drop(columns="cell"), y[X.g >= 3])
    assert model.log_likelihood_ == pytest.approx(rest.log_likelihood_, abs=1e-6)
    assert model.predict(X[X.g < 3]).max() < 1e-7
    assert list(model.conf_int(parameters=["cell"]).status[0]) == ["unbounded", "found"]


def test_pairs_that_never_disagree_one_way():
    y = np.repeat([[0, 0], [0, 1], [1, 1]], [20, 10, 20], axis=0).ravel()
    X = pd.DataFrame({"g": np.arange(100) // 2, "treated": np.arange(100) % 2})
    with pytest.warns(SeparationWarning, match="'treated'"):
        model = mixture("logit", trials_column=None).fit(X, y)
    assert list(model.conf_int().status[0]) == ["found", "unbounded"]


def test_an_exact_fit_within_groups_is_flagged():
    X, _ = family_data("gaussian", n_groups=10)
    with pytest.warns(ConvergenceWarning, match="reproduces y exactly"):
        model = mixture("gaussian").fit(X, np.sin(X.g) + X.a)
    assert_allclose(model.predict(X), np.sin(X.g) + X.a, atol=1e-8)


def test_counts_in_the_millions():
    X, y = family_data("poisson", level=14)
    model = mixture("poisson").fit(X, y)
    assert len(model.support_) >= 38
    assert_allclose(model.params_, [0.5, -0.3], atol=3e-4)


def test_a_warm_start_is_already_there():
    X, y = make_logistic_mixture(random_state=0, as_frame=True)
    model = mixture("logit", group_column=0, trials_column=1, warm_start=True)
    cold = model.set_params(algorithm="cnm-ap").fit(X, y).log_likelihood_
    assert model.n_iter_ > 5
    assert model.fit(X, y).n_iter_ <= 2
    assert model.log_likelihood_ == pytest.approx(cold, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "em"},
        {"support": (1, 0)},
        {"support": (0, 1, 2)},
        {"support": [0, np.nan]},
        {"max_components": 0},
        {"n_init": 0},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mixture("gaussian", **options).fit(*family_data("gaussian"))


@pytest.mark.parametrize("seed", [0, 12])
def test_the_many_maxima_of_a_slope_between_groups(seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(25), 4)
    X = pd.DataFrame({"g": g, "arm": g % 2})
    y = rng.poisson(np.exp(3 + rng.normal(size=25)[g] + 0.5 * X.arm))
    with pytest.warns(MultipleMaximaWarning):
        model = mixture("poisson", n_init=2).fit(X, y)
    slopes = np.linspace(-1, 2.5, 36)
    drops = model.log_likelihood_ - model.profile_log_likelihood("arm", slopes)
    assert drops.min() > 0
    low, high = model.conf_int()["arm"]
    assert low < slopes[drops < 1.92].min() < slopes[drops < 1.92].max() < high


def test_a_limit_rescues_an_exact_fit():
    X, y = family_data("gaussian", n_groups=8, sizes=(1, 2))
    model = mixture("gaussian", max_components=2).fit(X, y, sample_weight=2.0)
    assert model.converged_
    assert model.dispersion_ > 1e-3


def test_too_few_repeats_for_a_dispersion_warn():
    X, y = family_data("gaussian", n_groups=40, sizes=(1, 2))
    with pytest.warns(GroupsWarning, match="Only 2 rows repeat"):
        mixture("gaussian").fit(X[["g"]] % 38, y)


def test_profiling_reports_a_maximum_that_one_start_missed():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(25), 4)
    X = pd.DataFrame({"g": g, "arm": g % 2})
    y = rng.poisson(np.exp(3 + rng.normal(size=25)[g] + 0.5 * X.arm))
    model = mixture("poisson").fit(X, y)
    with pytest.warns(IntervalWarning, match="above the fit.*arm = 1.0"):
        low, high = model.conf_int()["arm"]
    assert model.params_[0] < low < 1 < high


def test_matched_pairs_give_the_conditional_estimate():
    y = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [42, 8, 18, 32], axis=0).ravel()
    X = pd.DataFrame({"g": np.arange(200) // 2, "treated": 1 - np.arange(200) % 2})
    model = mixture("logit", trials_column=None, n_init=5).fit(X, y)
    assert_allclose(model.params_, np.log(18 / 8), atol=1e-5)
    assert_allclose(model.standard_errors_, np.sqrt(1 / 18 + 1 / 8), atol=1e-4)
