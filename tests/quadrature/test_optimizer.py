import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skmix import MarquardtLevenberg
from tests.quadrature.test_fit import groups_on_the_line
from tests.support import assert_same_fit, binary_data, logistic


@pytest.mark.parametrize("n_points", [1, 25, "auto"])
def test_toenail_reaches_the_same_optimum(toenail, n_points):
    model = logistic(n_quadrature_points=n_points, optimizer=MarquardtLevenberg())
    assert model.fit(*toenail).converged_
    assert_same_fit(model, logistic(n_quadrature_points=n_points).fit(*toenail))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("kind", ["full", "diag"])
def test_slopes_and_singular_covariances(seed, kind):
    data = binary_data(seed, sd=(1, 0.3))
    options = {"random_slopes": ["a"], "covariance_type": kind}
    # Near a singular covariance, turning the factor changes only the quadrature error.
    # With fewer points, that error alone decides where the maximum is.
    options["n_quadrature_points"] = 15
    model = logistic(optimizer=MarquardtLevenberg(), **options).fit(*data)
    built_in = logistic(**options).fit(*data)
    assert_same_fit(model, built_in)
    assert model.singular_ == built_in.singular_


def test_a_variance_of_zero_is_exact():
    model = logistic(optimizer=MarquardtLevenberg()).fit(*groups_on_the_line())
    assert model.singular_
    assert not np.any(model.covariance_)


def test_the_optimizers_own_settings_apply(toenail):
    model = logistic(optimizer=MarquardtLevenberg()).fit(*toenail)
    parallel = pickle.loads(pickle.dumps(model)).set_params(optimizer__n_jobs=2)
    assert_array_equal(parallel.fit(*toenail).params_, model.params_)
    with pytest.warns(ConvergenceWarning):
        assert model.set_params(optimizer__max_iter=2).fit(*toenail).n_iter_ == 2
    with pytest.raises(ValueError, match="optimizer must be"):
        logistic(optimizer="bfgs").fit(*toenail)
