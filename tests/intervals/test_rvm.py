import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.special import expit, gammaln

from benchmarks._power_model import PowerModel
from skmix import MarquardtLevenberg, profile_conf_int
from skmix._solvers.rvm.end_search import EndSearch
from skmix._solvers.rvm.subproblem import Parabola
from skmix.exceptions import IntervalWarning
from tests.intervals.oracles import DEPTH, assert_on_threshold, end_between, profile

Z = np.sqrt(2 * DEPTH)
DRAWS = np.random.default_rng(0).gamma(2.0, 1.5, 12)


def gamma(x):
    shape, scale = x
    if min(x) <= 0:
        return np.nan
    terms = (shape - 1) * np.log(DRAWS) - DRAWS / scale
    return terms.sum() - len(DRAWS) * (gammaln(shape) + shape * np.log(scale))


@pytest.fixture(scope="module")
def gamma_fit():
    return MarquardtLevenberg().maximize(gamma, [1, 1], names=["shape", "scale"])


def assert_ends(ci, ends, statuses, tol=1e-5):
    assert ci.status.ravel().tolist() == statuses.split()
    assert_allclose(np.ravel(ci), ends, rtol=tol, atol=tol)


@given(st.integers(0, 1000), st.integers(1, 5), st.booleans())
def test_a_quadratic_is_exact_in_any_units(seed, size, derivatives):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 7, size)
    root = (rng.normal(size=(size, size)) + 2 * np.eye(size)) / units
    center, precision = rng.normal(size=size) * units, root.T @ root
    given = {"jac": lambda x: precision @ (center - x), "hess": lambda x: -precision}
    ci = profile_conf_int(
        lambda x: -np.sum((root @ (x - center)) ** 2) / 2 - 100,
        center,
        **(given if derivatives else {}),
    )
    errors = np.linalg.norm(np.linalg.inv(root * units), axis=1) * units
    assert np.all(ci.status == "found")
    assert_allclose((ci.upper - center) / errors, Z, rtol=1e-7)
    assert_allclose((ci.lower - center) / errors, -Z, rtol=1e-7)


def test_against_root_finding(gamma_fit):
    ci = gamma_fit.conf_int()
    fars = [(0, 0.2), (0, 20), (1, 0.1), (1, 20)]
    ends = [end_between(gamma, gamma_fit.x, *far) for far in fars]
    assert_ends(ci, ends, "found found found found", 1e-6)
    assert_on_threshold(ci, gamma, gamma_fit.fun, 1e-6)
    assert (ci.method, ci.names) == ("rvm", ["shape", "scale"])


@pytest.mark.parametrize(
    ("forward", "back"), [(np.log, np.exp), (np.reciprocal,) * 2, (np.square, np.sqrt)]
)
def test_a_monotone_change_of_parameter(gamma_fit, forward, back):
    ci = profile_conf_int(lambda t: gamma(back(t)), forward(gamma_fit.x))
    assert_allclose(np.sort(back(np.asarray(ci))), gamma_fit.conf_int(), rtol=1e-5)


def test_a_function_matches_a_reparametrisation(gamma_fit):
    shape, scale = gamma_fit.x
    by_mean = profile_conf_int(
        lambda t: gamma([t[1], t[0] / t[1]]), [shape * scale, shape]
    )
    ci = gamma_fit.conf_int(function=np.prod)
    assert_ends(ci, by_mean[0], "found found")
    assert_on_threshold(ci, gamma, gamma_fit.fun)


@pytest.mark.parametrize(
    ("function", "ends", "statuses"),
    [
        (lambda x: x @ x, [0, (1 + Z) ** 2], "bound found"),
        (lambda x: np.sin(3 * x[0]), [-1, 1], "bound bound"),
        (
            lambda x: 1e-9 * (x[0] - x[1]),
            1e-9 * (1 + Z * 2**0.5 * np.r_[-1, 1]),
            "found found",
        ),
        (lambda x: 1 / x[0] ** 2, [(1 + Z) ** -2, np.inf], "found unbounded"),
        (lambda x: 7.0, [7, 7], "bound bound"),
    ],
)
def test_functions_with_edges_and_poles(function, ends, statuses):
    ci = profile_conf_int(
        lambda x: -((x[0] - 1) ** 2 + x[1] ** 2) / 2, [1, 0], function=function
    )
    assert ci.status.ravel().tolist() == statuses.split()
    size = np.abs(ends)[np.isfinite(ends)].max()
    assert_allclose(np.ravel(ci), ends, atol=1e-5 * size)


def test_functions_of_inestimable_parameters():
    def redundant(x):
        return -((x[0] + x[1]) ** 2) / 2

    def ask(function):
        return profile_conf_int(redundant, [1, -1], function=function)

    assert_ends(ask(np.sum), [-Z, Z], "found found")
    assert_ends(ask(lambda x: x[0] - x[1]), [-np.inf, np.inf], "unbounded unbounded")
    assert_ends(ask(lambda x: expit(x[0])), [0, 1], "bound bound")


@pytest.mark.parametrize(
    ("parabola", "step"),
    [
        ((0, -2, 1), 0.5),  # Eq. 15, a line
        ((1, -3, 2), 1),  # the nearer of two roots
        ((1, -2, 2), 2),  # Eq. 16: over the minimum
        ((-1, 1, 2), 2),  # Eq. 17
        ((1, 0, 1), 1),  # Eq. 18: one unit higher
        ((0, 0, 1), np.inf),  # case 3
        ((-1, -3, -2), -1),  # Eq. 19, backwards
        ((-1, 3, -2), 1),  # Eq. 19, forwards
        ((-1, 2, -2), 1),  # Eq. 20: to the top
        ((-1, 0, -2), None),  # at the top already
    ],
)
def test_each_case_of_the_step_choice(parabola, step):
    assert Parabola(*parabola).step(DEPTH) == pytest.approx(step)


@pytest.mark.parametrize("combine", [np.add, np.multiply])
def test_dependent_nuisance_parameters(combine):
    def log_likelihood(x):
        return -(x[0] ** 2 + (combine(x[1], x[2]) - 4 - x[0]) ** 2) / 2

    ci = profile_conf_int(log_likelihood, [0, 2, 2], parameters=[0])
    assert_ends(ci, [-Z, Z], "found found")
    assert profile_conf_int(log_likelihood, [0, 2, 2], parameters=[1]).upper == np.inf


def test_an_unbounded_subproblem_at_a_bifurcation():
    def log_likelihood(x):
        return -(x[0] ** 2) + (x[0] - 0.5) * x[1] ** 2 - x[1] ** 4 / 2

    # Beyond 0.5, staying at x1 = 0 is a minimum; the profile gains (x0 - 0.5)**2 / 2.
    upper = np.roots([0.5, 0.5, -0.125 - DEPTH]).max()
    ci = profile_conf_int(log_likelihood, [0, 0], parameters=[0])
    assert_ends(ci, [-(DEPTH**0.5), upper], "found found")


def test_a_hollow_below_the_threshold_is_left_by_bisection(monkeypatch):
    calls, retreat = [], EndSearch._retreat
    monkeypatch.setattr(
        EndSearch, "_retreat", lambda *a: calls.append(1) or retreat(*a)
    )

    def log_likelihood(x):
        return -min(x[0] ** 2 / 2 + x[0] ** 4, 2.2)

    end = np.roots([1, 0.5, -DEPTH]).max() ** 0.5
    assert_ends(profile_conf_int(log_likelihood, [0]), [-end, end], "found found")
    assert calls


def test_a_dip_that_stays_above_the_threshold_is_crossed():
    def log_likelihood(x):
        return np.logaddexp(-(x[0] ** 2) / 2, -((x[0] - 4) ** 2) / 2 - 0.5)

    fit = MarquardtLevenberg().maximize(log_likelihood, [0])
    ends = [end_between(log_likelihood, fit.x, 0, far) for far in (-9, 9)]
    assert ends[1] > 5
    assert_ends(fit.conf_int(), ends, "found found")


@pytest.mark.parametrize(
    "ridge", [lambda t: 0, lambda t: 3 * t, lambda t: t**2, np.arcsinh, np.tanh]
)
def test_infinite_ends_on_straight_and_curved_ridges(ridge):
    def log_likelihood(x):
        return 1 / (1 + x[0] ** 2) - (x[1] - ridge(x[0])) ** 2 / 2

    ci = profile_conf_int(log_likelihood, [0, 0], parameters=[0])
    assert_ends(ci, [-np.inf, np.inf], "unbounded unbounded")


def test_a_heavy_tail_is_not_taken_for_infinite():
    ci = profile_conf_int(lambda x: -0.06 * np.log1p(x[0] ** 2), [0])
    end = np.expm1(DEPTH / 0.06) ** 0.5
    assert_ends(ci, [-end, end], "found found", 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Profiling found a point")  # SciPy stops short on 18
@pytest.mark.parametrize("seed", [0, 2, 3, 18, 29])
def test_the_papers_power_model(seed):
    model = PowerModel.simulate("3 parameters", 500, seed)
    ci = profile_conf_int(
        model.value, model.estimate(), jac=model.gradient, hess=model.hessian
    )
    ends = [model.natural(k, pair) for k, pair in enumerate(np.asarray(ci))]
    assert_allclose(ends, model.exact_ends(), rtol=1e-3)


def correlated(x):
    return -(x[0] ** 2 + (x[1] - x[0]) ** 2) / 2


def test_bounds_are_never_crossed():
    def log_likelihood(x):
        assert x[0] >= -1
        assert x[1] <= 1
        return correlated(x)

    ci = profile_conf_int(log_likelihood, [0, 0], bounds=[(-1, None), (None, 1)])
    upper = np.roots([1, -1, 0.5 - DEPTH]).max()
    lower = -1 - (2 * DEPTH - 1) ** 0.5
    assert_ends(ci, [-1, upper, lower, 1], "bound found found bound")


def test_a_fixed_parameter_stays():
    fit = MarquardtLevenberg().minimize(lambda x: -correlated(x), [1, 0], fixed=[1])
    assert_ends(fit.conf_int(), np.r_[-Z, Z, 0, 0] / 2**0.5, "found found bound bound")


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("drop", "end", "status"),
    [(5, 1, "jump"), (np.inf, 1, "jump"), (0.5, (Z**2 - 1) ** 0.5, "found")],
)
def test_a_jump_in_the_parameter(drop, end, status, exact):
    given = {
        "jac": lambda x: [x[1] - 2 * x[0], x[0] - x[1]],
        "hess": lambda x: [[-2, 1], [1, -1]],
    }
    ci = profile_conf_int(
        lambda x: correlated(x) - (drop if x[0] > 1 else 0),
        [0, 0],
        parameters=[0],
        **(given if exact else {}),
    )
    assert_ends(ci, [-Z, end], f"found {status}")


def test_a_jump_upwards_is_crossed():
    ci = profile_conf_int(
        lambda x: correlated(x) + (x[0] > 1.5), [0, 0], parameters=[0]
    )
    assert_ends(ci, [-Z, (Z**2 + 2) ** 0.5], "found found")


@pytest.mark.parametrize(
    ("beyond", "edge"),
    [(lambda x: x[1] > 1, lambda t: 1), (lambda x: x[0] + x[1] > 2, lambda t: 2 - t)],
)
@pytest.mark.parametrize("drop", [5, np.nan])
def test_a_jump_in_a_nuisance_parameter(beyond, edge, drop):
    ci = profile_conf_int(
        lambda x: correlated(x) - (drop if beyond(x) else 0), [0, 0], parameters=[0]
    )
    upper = end_between(lambda t: correlated([t[0], min(t[0], edge(t[0]))]), [0], 0, 3)
    assert_ends(ci, [-Z, upper], "found found", 2e-4)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("slope", "corner"), [(3, 0), (0.5, 0), (2, 0.5)])
def test_a_kink_in_a_nuisance_parameter(slope, corner, exact):
    def log_likelihood(x):
        return correlated(x) - slope * max(abs(x[1]) - corner, 0)

    def jac(x):
        return [
            x[1] - 2 * x[0],
            x[0] - x[1] - slope * np.sign(x[1]) * (abs(x[1]) > corner),
        ]

    given = {"jac": jac, "hess": lambda x: [[-2, 1], [1, -1]]} if exact else {}
    ci = profile_conf_int(log_likelihood, [0, 0], parameters=[0], **given)
    end = end_between(log_likelihood, np.zeros(2), 0, 3)
    assert_ends(ci, [-end, end], "found found", 2e-4)


def test_a_higher_maximum_is_reported_and_used():
    def log_likelihood(x):
        return np.logaddexp(-(x[0] ** 2) / 2, 3 - (x[0] - 5) ** 2 / 2) - x[1] ** 2

    lesser, best = (
        MarquardtLevenberg().maximize(log_likelihood, [t, 0]) for t in (0, 5)
    )
    with pytest.warns(IntervalWarning, match=r"3 above the fit.*x0 = 5"):
        ci = lesser.conf_int()
    assert_allclose(ci, best.conf_int(), atol=1e-5)
    assert_allclose(ci.estimate, best.x, atol=1e-3)


@pytest.mark.slow
def test_a_likelihood_without_a_maximum_fails_openly():
    with pytest.warns(IntervalWarning) as caught:
        ci = profile_conf_int(lambda x: np.log(x[0]), [1])
    assert "NaN end" in str(caught[-1].message)
    assert np.isnan(ci.upper[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Profiling found a point")
@pytest.mark.parametrize("seed", range(3))
def test_two_exponentials_in_noise(seed):
    t = np.linspace(1, 10, 60)
    y = 3 * np.exp(-t / 2) - 5 * np.exp(-(t - 0.1) / 10)
    y += np.random.default_rng(seed).normal(0, 0.1, len(t))

    def log_likelihood(x):
        fitted = x[0] * np.exp(-t / x[1]) + x[2] * np.exp(-(t - 0.1) / x[3])
        return -len(t) / 2 * np.log(np.sum((y - fitted) ** 2))

    fit = MarquardtLevenberg().maximize(log_likelihood, [3, 2, -5, 10])
    ci = fit.conf_int()
    assert np.all(ci.status != "failed")
    assert np.all((ci.lower < ci.estimate) & (ci.estimate < ci.upper))
    assert_on_threshold(ci, log_likelihood, log_likelihood(ci.estimate), 2e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_differential_equation_with_rates_at_zero():
    """Binding and release between three pools, of which the third is never reached."""
    times = np.arange(1, 13)
    noise = np.random.default_rng(2).normal(0, 0.01, (len(times), 2))

    def pools(k):
        flows = [[-k[0] - k[2], k[1], 0], [k[0], -k[1] - k[3], 0], [k[2], k[3], 0]]
        step, states = expm(np.array(flows)), [np.array([1.0, 0, 0])]
        for _ in times:
            states.append(step @ states[-1])
        return np.array(states)[1:, :2]

    y = pools([0.3, 0.1, 0, 0]) + noise

    def log_likelihood(k):
        return -y.size / 2 * np.log(np.sum((y - pools(k)) ** 2))

    bounds = [(0, None)] * 4
    fit = MarquardtLevenberg().maximize(log_likelihood, [0.2] * 4, bounds=bounds)
    ci = fit.conf_int()
    assert np.any(fit.x == 0)
    assert ci.status[:, 0].tolist() == ["found", "found", "bound", "bound"]
    for k, end in enumerate(ci.upper):
        drop = fit.fun - profile(log_likelihood, fit.x + 1e-3, k, end, bounds)
        assert drop == pytest.approx(DEPTH, abs=1e-4)
    # On the log scale, as in the paper, the zeros are infinitely far.
    logged = profile_conf_int(lambda t: log_likelihood(np.exp(t)), np.log(fit.x + 1e-9))
    assert logged.status[:, 0].tolist() == ["found", "found", "unbounded", "unbounded"]
    assert_allclose(np.exp(logged), ci, rtol=1e-3)


def test_workers_and_progress(gamma_fit, capsys):
    ci = profile_conf_int(lambda x: gamma(x), gamma_fit.x, n_jobs=2, verbose=1)
    assert_array_equal(ci.points, gamma_fit.conf_int().points)
    assert capsys.readouterr().out.splitlines()[-1] == "4 of 4  upper end of x1: found"


def test_bad_input(gamma_fit):
    with pytest.raises(ValueError, match="not finite at the estimate"):
        profile_conf_int(gamma, [-1, 1])
    with pytest.raises(ValueError, match="outside the bounds"):
        profile_conf_int(gamma, [1, 1], bounds=[(2, 3), (0, 3)])
    with pytest.raises(ZeroDivisionError):
        profile_conf_int(lambda x: -(x[0] ** 2) if x[0] < 1 else 1 / 0, [0])
    assert_array_equal(
        pickle.loads(pickle.dumps(gamma_fit)).conf_int(), gamma_fit.conf_int()
    )
    local = MarquardtLevenberg().maximize(lambda x: gamma(x), [1, 1])
    with pytest.raises(ValueError, match="could not be pickled"):
        pickle.loads(pickle.dumps(local)).conf_int()
