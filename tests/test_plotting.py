"""The plots show the fits' own numbers."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from skmix import MarquardtLevenberg, plotting, profile_conf_int
from tests.support import SUBJECTS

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
