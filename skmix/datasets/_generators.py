"""Simulated data from Stringer (2024), from Wang (2010), and for the tutorial."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from skmix._utils.arguments import check_integer, check_positive
from skmix._utils.docstrings import documented
from skmix.datasets._bundle import pack

_GENERATOR = """
Parameters
----------
n_groups : int, default=100
    The number of groups.
as_frame : bool, default=False
    Whether X and y are pandas objects.
random_state : int, RandomState or Generator, default=None
    The seed, or the source of random numbers.
"""


@documented(_GENERATOR)
def make_schools(
    n_schools: int = 18, *, as_frame: bool = False, random_state: Any = None
) -> tuple[Any, Any]:
    """Simulate the test scores of pupils in schools of 3 to 40 pupils.

    Each school teaches by one of three methods, which add 0, 0 and 8 points to a base
    of 50. An hour of study adds 2 points. The schools differ in their score at 5 hours
    with a standard deviation (SD) of 4, and independently in what an hour adds with an
    SD of 1.5. The pupils differ with an SD of 9.

    Parameters
    ----------
    n_schools : int, default=18
        The number of schools.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_pupils, 3)
        The ``school`` and its ``method`` as text, and a pupil's weekly ``hours`` of
        study, of which about 5% are missing.
    y : ndarray or Series of shape (n_pupils,)
        The ``score``.

    Examples
    --------
    >>> from skmix.datasets import make_schools
    >>> X, y = make_schools(as_frame=True, random_state=0)
    >>> sorted(set(X.method))
    ['lecture', 'online', 'workshop']
    """
    check_integer(n_schools, "n_schools", 1)
    rng, schools = _generator(random_state), np.arange(n_schools)
    sizes = np.geomspace(3, 40, n_schools).round().astype(int)
    school = np.repeat(schools, rng.permutation(sizes))
    hours = rng.uniform(0, 10, len(school)).round(1)
    level, slope = rng.normal(0, [4, 1.5], (n_schools, 2))[school].T
    mean = 50 + 8 * (school % 3 == 2) + 2 * hours + level + slope * (hours - 5)
    columns = {
        "school": np.array([f"S{k + 1:02}" for k in schools], object)[school],
        "method": np.array(["lecture", "online", "workshop"], object)[school % 3],
        "hours": np.where(rng.random(len(school)) < 0.05, np.nan, hours),
    }
    return pack(columns, rng.normal(mean, 9).round(1), "score", as_frame)


@documented(_GENERATOR)
def make_logistic_intercepts(
    n_groups: int = 1000,
    group_size: int = 5,
    *,
    coef: ArrayLike = (-2.5, -0.15),
    variance: float = 2.0,
    as_frame: bool = False,
    random_state: Any = None,
) -> tuple[Any, Any]:
    """Simulate binary rows with a random intercept (Stringer 2024, equation 8).

    The log odds are ``coef[0] + coef[1] * x + u``, where x is 1 in half of the groups
    and 0 in the rest, and u is the group's normal random intercept. The defaults are
    the paper's.

    Parameters
    ----------
    n_groups, group_size : int, default=1000 and 5
        The number of groups, and of rows in each.
    coef : array-like of shape (2,), default=(-2.5, -0.15)
        The intercept and the coefficient of x.
    variance : float, default=2.0
        The variance of u.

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


@documented(_GENERATOR)
def make_logistic_slopes(
    n_groups: int = 1000,
    group_size: int = 5,
    *,
    coef: ArrayLike = (-2.5, -0.15, 0.1, 0.2),
    covariance: ArrayLike = ((2.0, 1.0), (1.0, 1.0)),
    as_frame: bool = False,
    random_state: Any = None,
) -> tuple[Any, Any]:
    """Simulate binary rows with random slopes (Stringer 2024, equation 7).

    The log odds are ``coef @ [1, x, time, x * time] + u[0] + u[1] * time``, where
    x is 1 in half of the groups and time runs evenly from -3 to 3 in each. The group's
    random intercept and slope u are normal. The defaults are the paper's.

    Parameters
    ----------
    n_groups, group_size : int, default=1000 and 5
        The number of groups, and of rows in each.
    coef : array-like of shape (4,), default=(-2.5, -0.15, 0.1, 0.2)
        The fixed effects, the intercept first.
    covariance : array-like of shape (2, 2), default=((2, 1), (1, 1))
        The covariance of u.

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


@documented(_GENERATOR)
def make_neyman_scott(
    n_groups: int = 100, *, as_frame: bool = False, random_state: Any = None
) -> tuple[Any, Any]:
    """Simulate normal rows around means from a mixture (Wang 2010, Example 2).

    Groups have 1 to 5 rows in turn. A group's mean is 0 with probability 0.7 and
    otherwise 4, and the standard deviation within groups is 3.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_rows, 1)
        The column ``group``.
    y : ndarray or Series of shape (n_rows,)
        The responses.

    Examples
    --------
    >>> from skmix.datasets import make_neyman_scott
    >>> make_neyman_scott(random_state=0)[0].shape
    (300, 1)
    """
    rng = _generator(random_state)
    group, means = _two_points(n_groups, [1, 2, 3, 4, 5], rng)
    return pack({"group": group}, rng.normal(means, 3), "y", as_frame)


@documented(_GENERATOR)
def make_logistic_mixture(
    n_groups: int = 100, *, as_frame: bool = False, random_state: Any = None
) -> tuple[Any, Any]:
    """Simulate proportions with intercepts from a mixture (Wang 2010, Example 3).

    Groups have 2 or 3 rows, of 6 to 10 trials each. The log odds are ``θ + a + 3 * b``,
    where a and b are normal with mean -0.5 and variance 1, and a group's intercept θ is
    0 with probability 0.7 and otherwise 4.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_rows, 4)
        The columns ``group``, ``trials``, ``a`` and ``b``.
    y : ndarray or Series of shape (n_rows,)
        The proportions of successes.

    Examples
    --------
    >>> from skmix.datasets import make_logistic_mixture
    >>> make_logistic_mixture(random_state=0)[0].shape
    (250, 4)
    """
    rng = _generator(random_state)
    group, intercepts = _two_points(n_groups, [2, 3], rng)
    trials, (a, b) = 6 + group % 5, rng.normal(-0.5, 1, (2, len(group)))
    y = rng.binomial(trials, expit(intercepts + a + 3 * b)) / trials
    return pack({"group": group, "trials": trials, "a": a, "b": b}, y, "y", as_frame)


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def _two_points(
    n_groups: int, sizes: list[int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's group, and its intercept."""
    check_integer(n_groups, "n_groups", 1)
    group = np.repeat(np.arange(n_groups), np.resize(sizes, n_groups))
    return group, rng.choice([0.0, 4.0], n_groups, p=[0.7, 0.3])[group]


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
    rng = _generator(random_state)
    effects = rng.multivariate_normal(
        np.zeros(d), covariance, group[-1] + 1, check_valid="raise"
    )
    probability = expit(fixed @ coef + np.sum(random * effects[group], axis=1))
    y = (rng.random(len(group)) < probability).astype(int)
    return pack(columns, y, "y", as_frame)
