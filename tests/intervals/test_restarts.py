"""An end goes on where the other parameters have a higher maximum."""

import numpy as np
import pytest

from skmix._inference.profile import Profile, profile_intervals
from skmix._inference.request import Request
from skmix._solvers.problem import Problem
from skmix._solvers.rvm.surface import FunctionSurface

DEPTH = 1.920729410347062


def cost(x):
    """Two ridges, at x[1] = 0 and 20; the second starts 1 lower and falls slowly."""
    near = x[0] ** 2 / 2 + x[1] ** 2 / 2
    return -np.logaddexp(-near, -(1 + x[0] ** 2 / 50 + (x[1] - 20) ** 2 / 2))


class TwoRidges(FunctionSurface):
    def lowest_under_constraint(self, x, quantity, is_parameter):
        return np.array([x[0], 20.0])


@pytest.mark.parametrize(
    ("surface", "end"),
    [(FunctionSurface, (2 * DEPTH) ** 0.5), (TwoRidges, (50 * (DEPTH - 1)) ** 0.5)],
)
def test_the_end_is_on_the_highest_ridge_known(surface, end):
    far, never = np.full(2, np.inf), np.zeros((2, 2), dtype=bool)
    problem = Problem(cost, None, None, (), 1.0, -far, far)
    profile = Profile(
        surface(problem), [np.zeros(2)], "ab", np.array, np.eye(2), never[0], never
    )
    intervals = profile_intervals(profile, Request(0.05, [0], None, None))
    assert intervals["a"] == pytest.approx((-end, end), rel=1e-5)
