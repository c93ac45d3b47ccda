"""The search for the highest maximum, against a plain EM on a grid of slopes."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from skmix import SemiparametricMixtureRegressor as Mixture
from skmix._engines.mixture.tuned import make_components
from skmix.exceptions import (
    CollinearityWarning,
    IntervalWarning,
    MultipleMaximaWarning,
    SeparationWarning,
)
from tests.support import family_data

several_maxima = pytest.mark.filterwarnings(
    "ignore::skmix.exceptions.MultipleMaximaWarning"
)
DEPTH = stats.chi2.ppf(0.95, 1) / 2


def em_profile(log_density, links, x, slopes):
    """Bound the profile from below, with a point at each row's own intercept."""
    fixed = slopes @ x.T
    densities = np.exp(log_density((links - fixed)[:, :, None] + fixed[:, None]))
    weights = np.full((len(slopes), 1, len(x)), 1 / len(x))
    for _ in range(30):
        weights *= np.mean(densities / (weights @ densities), axis=2)[:, None]
    return np.log(weights @ densities).sum(axis=(1, 2))


def large_counts(seed, n_rows=50, level=9):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_rows, 1))
    return x, rng.poisson(np.exp(level + 0.5 * x[:, 0] + 0.5 * rng.normal(size=n_rows)))


def poisson_profile(x, y, slopes):
    return em_profile(
        lambda e: stats.poisson.logpmf(y, np.exp(e)), np.log(y), x, slopes
    )


def test_a_narrow_peak_under_large_counts():
    x, y = large_counts(6)
    with pytest.warns(MultipleMaximaWarning):
        model = Mixture(family="poisson", row_effects=True).fit(x, y)
    assert model.params_[0] == pytest.approx(0.26, abs=0.005)
    assert model.log_likelihood_ > poisson_profile(x, y, np.array([[0.26]]))[0]


@pytest.mark.slow
@several_maxima
@settings(max_examples=3)
@given(seed=st.integers(0, 10_000), binomial=st.booleans())
def test_no_slope_beats_the_fit_or_escapes_its_interval(seed, binomial):
    rng, slopes = np.random.default_rng(seed), np.arange(-0.5, 1.5, 0.003)[:, None]
    x, sd = rng.normal(size=(20, 1)), rng.uniform(0.005, 0.02, 20)
    eta = 0.5 * x[:, 0] + rng.normal(0, 0.5, 20)
    if binomial:
        n = np.rint(4 / sd**2)
        y = rng.binomial(n.astype(int), expit(eta))
        model = Mixture(family="binomial", row_effects=True).fit(x, y / n, trials=n)
        density, links = lambda e: stats.binom.logpmf(y, n, expit(e)), logit(y / n)
    else:
        y = rng.normal(eta, sd)
        model = Mixture(variance_column=1, row_effects=True).fit(np.c_[x, sd**2], y)
        density, links = lambda e: stats.norm.logpdf(y, e, sd), y
    drops = model.log_likelihood_ - em_profile(density, links, x, slopes)
    assert drops.min() > -1e-6
    low, high = model.conf_int()["x0"]
    assert np.all(drops[(slopes[:, 0] < low) | (slopes[:, 0] > high)] > DEPTH)


@several_maxima
def test_two_slopes_line_up_tight_groups():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(24), 3)
    x, intercepts = rng.normal(size=(24, 2)), rng.normal(size=24)
    intercepts[:7] = 1.0  # only the true slopes make these seven coincide
    y = (intercepts + x @ [0.5, -0.3])[g] + rng.normal(0, 0.01, len(g))
    model = Mixture(group_column=2, n_init=2).fit(np.c_[x[g], g], y)
    assert_allclose(model.params_[:2], [0.5, -0.3], atol=0.01)


@several_maxima
def test_holding_one_slope_finds_the_best_peak_of_the_other():
    x, y = large_counts(6, n_rows=20, level=7)
    x = np.c_[x, np.random.default_rng(0).normal(size=20)]
    model = Mixture(family="poisson", row_effects=True, n_init=1).fit(x, y)
    others, held = np.arange(-0.6, 0.6, 0.005), model.params_[0] + 0.15
    profile = poisson_profile(x, y, np.c_[np.full(len(others), held), others])
    assert model.profile_log_likelihood(0, held) > profile.max()

    scaled, _, plain = model._fit_record.plain_profile()
    surface = plain.surface
    worst = scaled.vector(np.array([held, others[profile.argmin()]]))
    with np.errstate(all="ignore"):
        found = surface.lowest_under_constraint(
            worst, lambda b: scaled.parameters(b)[0] ** 3
        )
    assert scaled.parameters(found)[0] == pytest.approx(held, abs=1e-6)
    assert -surface.value(found) > profile.max()


def test_equal_maxima_are_both_reported():
    g = np.repeat(np.arange(40), 4)
    y = np.repeat([0, -3, 3], [20, 10, 10])[g] + np.tile([-1, -0.3, 0.3, 1], 40)
    with pytest.warns(MultipleMaximaWarning):
        model = Mixture(group_column=0).fit(np.c_[g, g >= 20], y)
    low, high = model.conf_int(parameters=[0])["x1"]
    assert abs(model.params_[0]) == pytest.approx(3, abs=1e-3)
    assert high > 3
    assert low == pytest.approx(-high, abs=1e-3)


def test_a_level_ridge_is_one_maximum():
    # Within wide limits, G can make up for any slope of a constant column.
    model = Mixture(variance_column=1, row_effects=True, support=(-1e3, 1e3))
    with pytest.warns(CollinearityWarning, match="cannot tell 'x0'"):
        model.fit([[1, 0.01], [1, 0.01]], [0.0, 1.0])
    assert len(model._fit_record.plain_profile()[2].maxima) == 1
    with pytest.warns(IntervalWarning):
        drawn = model.conf_int(method="bootstrap", n_resamples=5, random_state=0)
    assert drawn.status.tolist() == [["failed", "failed"]]


@several_maxima
def test_heavy_tailed_counts_reach_the_poisson_maximum():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 1))
    y = rng.poisson(np.exp(2 + 0.5 * x[:, 0] + rng.standard_t(3, 200)))
    model = Mixture(family="negative_binomial", row_effects=True).fit(x, y)
    assert model.log_likelihood_ == pytest.approx(-747.296, abs=1e-3)
    assert model.dispersion_ == 0
    with pytest.warns(IntervalWarning, match="gave no value"):
        drawn = model.conf_int(method="bootstrap", n_resamples=3, random_state=0)
    assert drawn.status[:, 0].tolist() == ["found", "failed"]

    # The peak that stands in for a count of 0 stays near, however flat its density.
    design = model._fit_record.plain_profile()[1].arrays
    with np.errstate(all="ignore"):
        modes = make_components(design, np.array([0.1, 3.0])).modes[0]
    assert np.abs(modes).max() < 10


@several_maxima
@settings(max_examples=6)
@example(seed=1260)
@given(seed=st.integers(0, 10_000))
def test_a_negative_binomial_is_no_lower_than_its_poisson(seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(15), 2)
    X = np.c_[g, rng.normal(size=15)[g]]
    y = rng.poisson(np.exp(4 + 0.5 * X[:, 1] + rng.normal(size=15)[g]))
    poisson, larger = (
        Mixture(family=family, group_column=0, n_init=1).fit(X, y).log_likelihood_
        for family in ("poisson", "negative_binomial")
    )
    assert larger > poisson - 1e-4


@pytest.mark.parametrize("name", ["gaussian", "negative_binomial"])
def test_a_wild_warm_start_is_dropped(name):
    X, y = family_data(name)
    model = Mixture(family=name, group_column="g", n_init=1, warm_start=True)
    model.fit(X.assign(a=X.a / 1e4), y).fit(X, y)
    cold = Mixture(family=name, group_column="g", n_init=1).fit(X, y)
    assert model.n_iter_ == cold.n_iter_
    assert_allclose(model.params_, cold.params_)


def test_counts_that_are_all_zero_determine_nothing():
    X, y = family_data("poisson")
    with (
        pytest.warns(SeparationWarning),
        pytest.warns(CollinearityWarning, match="cannot tell 'dispersion'"),
    ):
        model = Mixture(family="negative_binomial", group_column="g").fit(X, 0 * y)
    assert np.isnan(model.standard_errors_).all()
    assert "Separation" in str(model.summary())
    assert_allclose(model.conf_int(), [[-np.inf, np.inf]] * 2 + [[0, np.inf]])
    with pytest.warns(IntervalWarning):
        drawn = model.conf_int(method="bootstrap", n_resamples=3, random_state=0)
    assert_allclose(drawn, [[-np.inf, np.inf]] * 2 + [[np.nan, np.nan]])
