import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skmix import MixedEffectsRegressor, datasets
from tests.support import logistic


@pytest.mark.parametrize(
    ("load", "study", "weight", "total"),
    [
        (datasets.load_toenail, "De Backer", None, 408),
        (datasets.load_cbpp, "Lesnoff", "size", 99),
        (datasets.load_sleepstudy, "Belenky", None, 180 * 298.5079),
        (datasets.load_epilepsy, "Thall", None, 1948),
        (datasets.load_penicillin, "Davies", None, 3308),
        (datasets.load_oats, "Yates", None, 7486),
    ],
)
def test_loaders(load, study, weight, total):
    bunch = load(as_frame=True)
    X, y = load(return_X_y=True)
    assert study in bunch.DESCR
    assert list(bunch.frame) == [*bunch.feature_names, bunch.target_name]
    assert_array_equal(np.column_stack([X, y]), bunch.frame)
    assert np.sum(y * (bunch.frame[weight] if weight else 1)) == pytest.approx(total)


def test_overdispersed_holds_whole_counts():
    X, y = datasets.load_overdispersed(return_X_y=True)
    assert X[:, 0] * y == pytest.approx(np.round(X[:, 0] * y))


@pytest.mark.parametrize(
    ("make", "slopes", "truth"),
    [
        (datasets.make_logistic_intercepts, None, [-2.5, -0.15, 2]),
        (datasets.make_logistic_slopes, [2], [-2.5, -0.15, 0.1, 0.2, 2, 1, 1]),
    ],
)
def test_generators_draw_from_the_papers_models(make, slopes, truth):
    X, y = make(40_000, random_state=0)
    assert_array_equal(y, make(40_000, random_state=0)[1])
    model = logistic(random_slopes=slopes, n_quadrature_points="auto").fit(X, y)
    assert np.abs((model.params_ - truth) / model.standard_errors_).max() < 3.5


def test_the_schools_have_the_stated_effects():
    X, y = datasets.make_schools(900, as_frame=True, random_state=0)
    assert X.hours.isna().mean() == pytest.approx(0.05, abs=0.01)
    assert set(X.groupby("school").size().agg(["min", "max"])) == {3, 40}
    model = MixedEffectsRegressor("score ~ method + hours + (I(hours - 5) | school)")
    model.fit(X.assign(score=y).dropna())
    truth = [50, 0, 8, 2, 16, 0, 2.25, 81]
    assert np.all(np.abs(model.params_ - truth) < 3 * model.standard_errors_)
