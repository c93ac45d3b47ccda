"""Profile intervals for a user's own log-likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skmix._inference.intervals import ConfidenceIntervals
from skmix._inference.profile import profile_intervals
from skmix._inference.request import Request
from skmix._solvers.problem import Problem, read_names, read_points, read_problem
from skmix._solvers.rvm.support import bound_support
from skmix._solvers.rvm.surface import FunctionSurface, Profile
from skmix._utils.arguments import check_verbose
from skmix._utils.docstrings import documented
from skmix._utils.typing import Floats

# What the optimizer and its result describe in the same way.
OWN_FUNCTION = """
Parameters
----------
alpha : float, default=0.05
    One minus the confidence level.
parameters : list of str or int, default=None
    Names or positions. None means all.
function : callable, default=None
    Maps a vector ordered as ``x`` to a number or a vector. There is then an
    interval for each element, as for a pointwise confidence band.
bounds : list of (low, high) or scipy.optimize.Bounds, default=None
    The limits of each parameter, where None means no limit. No point outside them
    is evaluated.
names : list of str, default=None
    The parameters' names; by default ``x0``, ``x1``, ...

Returns
-------
ConfidenceIntervals
    The intervals, with a status for each end.
"""


@documented(OWN_FUNCTION)
def profile_conf_int(
    log_likelihood: Callable,
    x: ArrayLike,
    *,
    jac: Callable | bool | None = None,
    hess: Callable | None = None,
    args: Any = (),
    alpha: float = 0.05,
    parameters: Any = None,
    function: Callable[[Floats], ArrayLike] | None = None,
    bounds: Any = None,
    names: Sequence[str] | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> ConfidenceIntervals:
    """Compute profile-likelihood intervals by the robust Venzon-Moolgavkar method.

    An end is the furthest value at which the log-likelihood, maximised over the
    other parameters, is within half a chi-squared quantile of its maximum [1]_.
    The search does not depend on the parameters' units.

    Parameters
    ----------
    log_likelihood : callable
        ``log_likelihood(x, *args)`` returns a number, which may be NaN or infinite
        outside the model.
    x : array-like of shape (n_params,)
        The parameters at the maximum. If a higher point turns up, an
        ``IntervalWarning`` gives it, and the intervals and their estimates are taken
        from there.
    jac : callable or True, default=None
        The gradient. True means that ``log_likelihood`` returns it too.
    hess : callable, default=None
        The Hessian. Derivatives that are not given come from finite differences.
    args : tuple, default=()
        Further arguments of the three functions.
    n_jobs : int, default=None
        The number of joblib workers over the ends. It never changes the result.
    verbose : int, default=0
        If positive, print each end as it is found.

    References
    ----------
    .. [1] S. M. Fischer and M. A. Lewis, "A robust and efficient algorithm to find
       profile likelihood confidence intervals", 2021.

    Examples
    --------
    The rate of a Poisson count of 3:

    >>> import numpy as np
    >>> from skmix import profile_conf_int
    >>> ci = profile_conf_int(lambda x: 3 * np.log(x[0]) - x[0], [3.0])
    >>> np.asarray(ci).round(3)
    array([[0.746, 7.779]])
    """
    check_verbose(verbose)
    point = read_points(x, "x", max_ndim=1)
    labels = read_names(names, len(point))
    problem = read_problem(log_likelihood, jac, hess, args, -1.0, bounds, point, labels)
    request = Request.read(labels, point, alpha, parameters, function, n_jobs)
    return profile_intervals(function_profile(problem, point, labels), request, verbose)


def function_profile(problem: Problem, x: Floats, names: Sequence[str]) -> Profile:
    """Set up the profile of a user's log-likelihood around its maximum ``x``."""
    never = np.zeros((len(x), 2), dtype=bool)
    parameters: Callable[[Floats], Floats] = np.array
    directions = np.eye(len(x))
    if found := bound_support(problem, x):
        problem, x, matrix = found
        parameters, directions = matrix.dot, matrix.copy()
        directions[np.count_nonzero(matrix, axis=1) > 1] = np.nan
    directions[problem.lower == problem.upper] = 0
    surface = FunctionSurface(problem)
    return Profile(surface, [x], names, parameters, directions, never[:, 0], never)
