import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks._test_problems import mgh_cases, nist_cases
from skmix import MarquardtLevenberg
from tests.support import reference_data, reference_path


def test_the_papers_mixed_model():
    data = reference_data("longitudinal.csv")
    X = np.c_[np.ones(len(data)), data.t, data.x1, data.x3, data.t * data.x1]
    y, (_, group, sizes) = (
        data.y.to_numpy(),
        np.unique(data.subject, return_inverse=True, return_counts=True),
    )

    def log_likelihood(b):
        residuals, random, noise = y - X @ b[:5], b[5] ** 2, b[6] ** 2
        total = noise + sizes * random
        explained = random * np.bincount(group, residuals) ** 2 @ (1 / total)
        determinant = np.log(total).sum() + (len(y) - len(sizes)) * np.log(noise)
        squares = (residuals @ residuals - explained) / noise
        return -(len(y) * np.log(2 * np.pi) + determinant + squares) / 2

    result = MarquardtLevenberg().maximize(log_likelihood, [0, 0, 0, 0, 0, 1, 1])
    assert result.success
    assert result.fun == pytest.approx(-6836.754, abs=5e-4)
    table = [50.1153, 0.1055, 2.4372, 2.9489, -0.3764, 5.6183, 3.0145]
    errors = [0.4260, 0.0264, 0.5498, 0.0321, 0.0368, 0.1891, 0.0485]
    assert_allclose(np.r_[result.x[:5], abs(result.x[5:])], table, atol=5.1e-5)
    assert_allclose(result.standard_errors, errors, atol=5.1e-5)
    assert_allclose(result.conf_int(method="wald")[0], [49.280, 50.950], atol=5e-4)
    assert "49.28" in str(result.summary())


@pytest.mark.slow
def test_the_wild_function_from_a_grid_of_starts():
    def wild(x):
        return 10 * np.sin(0.3 * x) * np.sin(1.3 * x**2) + 1e-5 * x**4 + 0.2 * x + 80

    result = MarquardtLevenberg().minimize(wild, np.linspace(-50, 50, 200)[:, None])
    assert (result.success, len(result.starts)) == (True, 200)
    assert_allclose([result.fun, *result.x], [67.4677, -15.8152], atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cases", "name", "needed"),
    [(mgh_cases, "mgh.json", 35), (nist_cases, "nist.json", 50)],
)
def test_standard_problems(cases, name, needed):
    n_solved = 0
    for case in cases(reference_path(name)):
        with warnings.catch_warnings(action="ignore"):
            result = MarquardtLevenberg().minimize(case.fun, case.x0)
        n_solved += case.solved_by(result.fun)
        assert case.solved_by(result.fun) or not result.success, case.name
    assert n_solved >= needed
