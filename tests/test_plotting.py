"""The plots show the fits' own numbers."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import rosen

from skmix import (
    MarquardtLevenberg,
    MixedEffectsRegressor,
    TwoVarianceLMM,
    plotting,
    profile_conf_int,
)
from skmix.datasets import load_oats, load_sleepstudy
from tests.support import SUBJECTS, mean

AWKWARD = {"a": r"$\bad{$", "b": "_<b>x</b>"}


def test_forest_and_caterpillar(subject):
    model = subject.make().fit(subject.X.rename(columns=AWKWARD), subject.y)
    intervals, (_, (left, right)) = model.conf_int(), pyplot.subplots(1, 2)
    forest = plotting.plot_intervals(intervals, ax=left)
    assert forest.ax_ is left
    segments = np.array(forest.artists_["intervals"].get_segments())
    assert_allclose(segments[:, :, 0], intervals)
    assert [t.get_text() for t in left.get_yticklabels()] == model.param_names_
    points = plotting.plot_random_effects(model, ax=right).artists_["estimates"]
    assert_allclose(points.get_xdata(), np.sort(model.random_effects_[:, 0]))
    forest.figure_.canvas.draw()
    assert "<b>" not in model.summary()._repr_html_()


def test_an_unbounded_end_is_an_arrow():
    intervals = profile_conf_int(lambda x: -np.logaddexp(0, -x[0]), [30.0])
    ends = plotting.plot_intervals(intervals).artists_["ends"]
    assert {end.get_marker() for end in ends} == {">", "|"}


def test_the_profile_crosses_its_threshold_at_the_intervals_ends(subject):
    model = subject.make().fit(subject.X.rename(columns=AWKWARD), subject.y)
    display = plotting.plot_profile(model, AWKWARD["a"], n_points=6)
    ends = model.conf_int()[AWKWARD["a"]]
    heights = np.interp(ends, *display.artists_["profile"].get_data())
    assert_allclose(heights, -1.92, atol=0.04)
    display.figure_.canvas.draw()


def test_quadrature():
    subject = SUBJECTS["logistic"]
    X = subject.X.rename(columns=AWKWARD)
    display = plotting.plot_quadrature(subject.make(), X, subject.y, points=[9, 1])
    laplace, last = (
        subject.make(n_quadrature_points=1).fit(X, subject.y),
        subject.fitted,
    )
    expected = (laplace.params_ - last.params_) / last.standard_errors_
    assert_allclose(
        [line.get_ydata()[0] for line in display.artists_["lines"]], expected
    )
    assert [
        t.get_text() for t in display.ax_.get_legend().texts
    ] == laplace.param_names_
    display.figure_.canvas.draw()


def test_the_surface_is_highest_at_the_fit():
    model = SUBJECTS["linear"].fitted
    mesh = model.likelihood_surface(tol=0.1, depth=1).plot().artists_["mesh"]
    top = np.unravel_index(np.argmax(mesh.get_array()), mesh.get_array().shape)
    assert_allclose(mesh.get_coordinates()[top], model.local_maxima_[0, :2], rtol=0.05)


def test_the_mixing_distribution():
    model = SUBJECTS["mixture"].fitted
    artists = plotting.plot_mixing_distribution(model).artists_
    assert_allclose(artists["points"][0].get_data(), [model.support_, model.weights_])
    assert abs(artists["gradient"].get_ydata().max()) < 1e-6


def test_the_trace():
    result = MarquardtLevenberg().minimize(rosen, [-1.2, 1])
    assert plotting.plot_trace(result).artists_["rdm"].get_ydata()[-1] == result.rdm


def test_the_wrong_argument_is_named():
    with pytest.raises(ValueError, match=r"conf_int.*got TwoVarianceLMM"):
        plotting.plot_intervals(SUBJECTS["linear"].fitted)


def test_variances_get_an_axis_of_their_own_if_they_need_one():
    X, y = load_sleepstudy(return_X_y=True, as_frame=True)
    intervals = TwoVarianceLMM(group_column="subject").fit(X, y).conf_int()
    display = plotting.plot_intervals(intervals)
    for name, rows in (("intervals", slice(2)), ("variance intervals", slice(2, 4))):
        segments = np.array(display.artists_[name].get_segments())
        assert_allclose(segments[:, :, 0], np.asarray(intervals)[rows])
    assert display.ax_.get_xlim()[1] < 300


def test_the_wald_curve_of_a_variance_gives_the_reported_interval():
    model = SUBJECTS["linear"].fitted
    curve = plotting.plot_profile(model, "var(random)", n_points=3).artists_["wald"]
    heights = np.interp(model.conf_int(method="wald")["var(random)"], *curve.get_data())
    assert_allclose(heights, -1.92, atol=2e-3)


def test_residuals_and_groups(subject):
    X, y = subject.X.rename(columns=AWKWARD), subject.y
    model = subject.make().fit(X, y)
    display = plotting.plot_residuals(model, X, y, random_state=3)
    expected = stats.norm.ppf(model.residuals(X, y, kind="quantile", random_state=3))
    assert_allclose(display.artists_["residuals"].get_ydata(), expected)
    assert_allclose(display.artists_["quantiles"].get_ydata(), np.sort(expected))
    display = plotting.plot_groups(model, X, y, AWKWARD["a"], max_groups=3)
    first = X[X.g == 0]
    assert_allclose(display.artists_["rows"][0].get_ydata(), y[X.g == 0])
    start = display.artists_["groups"][0].get_xydata()[0]
    assert start[1] == pytest.approx(
        mean(model, first.assign(**{AWKWARD["a"]: start[0]})).mean()
    )
    display.figure_.canvas.draw()


def test_means_and_groups_along_a_factor():
    oats = load_oats(as_frame=True).frame.replace("Victory", AWKWARD["a"])
    model = MixedEffectsRegressor(
        "grain ~ variety * C(nitrogen) + (1 | block/variety)"
    ).fit(oats)
    display = plotting.plot_means(model, "nitrogen", by="variety")
    table = model.marginal_means("nitrogen", by="variety")
    assert_allclose(
        np.ravel([line.get_ydata() for line in display.artists_["means"]]),
        table.estimate,
    )
    ends = [line.get_ydata().reshape(-1, 3) for line in display.artists_["intervals"]]
    assert_allclose(np.vstack(ends)[:, :2], table[["lower", "upper"]])
    display.figure_.canvas.draw()
    with pytest.raises(ValueError, match="feature must name"):
        plotting.plot_groups(model, oats, "nitrogen")
    line = plotting.plot_groups(model, oats, feature="nitrogen").artists_["population"]
    assert_allclose(line.get_ydata(), oats.groupby("nitrogen").grain.mean())


def test_means_along_a_number_need_its_values():
    oats = load_oats(as_frame=True).frame
    model = MixedEffectsRegressor("grain ~ variety * nitrogen + (1 | block)").fit(oats)
    for of, by in (("nitrogen", "variety"), ("variety", "nitrogen")):
        with pytest.raises(ValueError, match=r"'nitrogen' is numeric.*at="):
            plotting.plot_means(model, of, by=by)
    display = plotting.plot_means(model, "nitrogen", at={"nitrogen": [0, 0.3, 0.6]})
    assert_allclose(display.artists_["means"][0].get_xdata(), [0, 0.3, 0.6])
