"""The simulations of the papers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from skmix._arguments import check_integer, check_positive
from skmix.datasets._bundle import pack


def make_logistic_intercepts(
    n_groups: int = 1000,
    group_size: int = 5,
    *,
    coef: ArrayLike = (-2.5, -0.15),
    variance: float = 2.0,
    as_frame: bool = False,
    random_state: Any = None,
) -> tuple[Any, Any]:
    """Simulate binary rows with a random intercept (Stringer, Eq. 8).

    The log odds are ``coef[0] + coef[1] * x + u``, where x is 1 in half of the
    groups. The defaults are the paper's.

    Parameters
    ----------
    n_groups, group_size : int, default=1000 and 5
        The number of groups, and of rows in each.
    coef : array-like of shape (2,), default=(-2.5, -0.15)
        The intercept and the coefficient of x.
    variance : float, default=2.0
        The variance of u.
    as_frame : bool, default=False
        Whether X and y are pandas objects, which needs pandas.
    random_state : int, RandomState or Generator, default=None
        The seed, or the source of random numbers.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_groups * group_size, 2)
        The columns ``group`` and ``x``.
    y : ndarray or Series of shape (n_groups * group_size,)
        Zeros and ones.

    Examples
    --------
    >>> from skmix.datasets import make_logistic_intercepts
    >>> X, y = make_logistic_intercepts(n_groups=100, random_state=0)
    >>> X.shape
    (500, 2)
    """
    check_positive(variance, "variance", or_zero=True)
    columns = _two_arms(n_groups, group_size)
    return _draw(columns, [], coef, [[variance]], as_frame, random_state)


def make_logistic_slopes(
    n_groups: int = 1000,
    group_size: int = 5,
    *,
    coef: ArrayLike = (-2.5, -0.15, 0.1, 0.2),
    covariance: ArrayLike = ((2.0, 1.0), (1.0, 1.0)),
    as_frame: bool = False,
    random_state: Any = None,
) -> tuple[Any, Any]:
    """Simulate binary rows with a random intercept and slope (Stringer, Eq. 7).

    The log odds are ``coef @ [1, x, time, x * time] + u[0] + u[1] * time``, where
    x is 1 in half of the groups and time runs evenly from -3 to 3 in each. The
    defaults are the paper's.

    Parameters
    ----------
    n_groups, group_size : int, default=1000 and 5
        The number of groups, and of rows in each.
    coef : array-like of shape (4,), default=(-2.5, -0.15, 0.1, 0.2)
        The fixed effects, the intercept first.
    covariance : array-like of shape (2, 2), default=((2, 1), (1, 1))
        The covariance of u.
    as_frame : bool, default=False
        Whether X and y are pandas objects, which needs pandas.
    random_state : int, RandomState or Generator, default=None
        The seed, or the source of random numbers.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_groups * group_size, 4)
        The columns ``group``, ``x``, ``time`` and ``x:time``.
    y : ndarray or Series of shape (n_groups * group_size,)
        Zeros and ones.

    Examples
    --------
    >>> from skmix.datasets import make_logistic_slopes
    >>> X, y = make_logistic_slopes(n_groups=100, as_frame=True, random_state=0)
    >>> list(X.columns)
    ['group', 'x', 'time', 'x:time']
    """
    columns = _two_arms(n_groups, group_size)
    columns["time"] = np.tile(np.linspace(-3, 3, group_size), n_groups)
    columns["x:time"] = columns["x"] * columns["time"]
    return _draw(columns, ["time"], coef, covariance, as_frame, random_state)


def _two_arms(n_groups: int, group_size: int) -> dict[str, np.ndarray]:
    check_integer(n_groups, "n_groups", 1)
    check_integer(group_size, "group_size", 1)
    group = np.repeat(np.arange(n_groups), group_size)
    return {"group": group, "x": (group >= n_groups / 2).astype(int)}


def _draw(
    columns: dict[str, np.ndarray],
    slopes: list[str],
    coef: ArrayLike,
    covariance: ArrayLike,
    as_frame: bool,
    random_state: Any,
) -> tuple[Any, Any]:
    group, *features = columns.values()
    ones = np.ones(len(group))
    fixed = np.column_stack([ones, *features])
    random = np.column_stack([ones, *(columns[name] for name in slopes)])
    d = random.shape[1]
    coef, covariance = np.asarray(coef, float), np.asarray(covariance, float)
    if coef.shape != fixed.shape[1:]:
        raise ValueError(f"coef must hold {fixed.shape[1]} numbers; got {coef}.")
    if covariance.shape != (d, d):
        raise ValueError(f"covariance must have shape {d, d}; got {covariance.shape}.")
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    rng = np.random.default_rng(random_state)
    effects = rng.multivariate_normal(
        np.zeros(d), covariance, group[-1] + 1, check_valid="raise"
    )
    probability = expit(fixed @ coef + np.sum(random * effects[group], axis=1))
    return pack(
        columns, (rng.random(len(group)) < probability).astype(int), "y", as_frame
    )
