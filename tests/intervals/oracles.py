"""Profile ends by root finding on repeated optimisation: slow, and independent."""

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.stats import chi2

DEPTH = chi2.ppf(0.95, 1) / 2


def profile(log_likelihood, x, position, value, bounds=None):
    rest = np.delete(x, position)
    if not len(rest):
        return log_likelihood(np.array([value]))
    found = minimize(
        lambda z: -log_likelihood(np.insert(z, position, value)),
        rest,
        method="Nelder-Mead",
        bounds=bounds and [pair for j, pair in enumerate(bounds) if j != position],
        options={"xatol": 1e-8, "fatol": 1e-11, "maxfev": 20_000, "maxiter": 20_000},
    )
    return -found.fun


def end_between(log_likelihood, x, position, far, bounds=None):
    target = log_likelihood(x) - DEPTH

    def margin(value):
        return profile(log_likelihood, x, position, value, bounds) - target

    return brentq(margin, x[position], far, xtol=1e-9)


def assert_on_threshold(ci, log_likelihood, top, tol=1e-4):
    """Check that the point of every found end is admissible, and only just."""
    found = ci.points[ci.status == "found"]
    assert len(found)
    drops = [top - log_likelihood(point) for point in found]
    np.testing.assert_allclose(drops, DEPTH, atol=tol, rtol=0)
