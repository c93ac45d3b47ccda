"""The test functions of Moré, Garbow and Hillstrom, and NIST's regressions.

The starts, minima and data tables are read from the reference data. Each test
function returns the residuals, whose sum of squares is the objective. Simulated
regression likelihoods serve for single precision and for rounded values.
"""

import json
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import arange, array, cos, exp, log, pi, r_, sin, sqrt
from scipy.optimize import minimize


def rosen(x, **_):
    return r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


def freud_roth(x, **_):
    a, b = x
    return array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_bs(x, **_):
    return array([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def brown_bs(x, **_):
    return array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x, **_):
    return array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** arange(1, 4))


def jenn_samp(x, i, **_):
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helical(x, **_):
    turn = np.arctan(x[1] / x[0]) / (2 * pi) + 0.5 * (x[0] < 0)
    return array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def bard(x, i, y, **_):
    return y - x[0] - i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2])


def gauss(x, i, y, **_):
    return x[0] * exp(-x[1] * ((8 - i) / 2 - x[2]) ** 2 / 2) - y


def meyer(x, i, y, **_):
    return x[0] * exp(x[1] / (45 + 5 * i + x[2])) - y


def gulf(x, i, **_):
    y = 25 + (-50 * log(i / 100)) ** (2 / 3)
    return exp(-(abs(y - x[1]) ** x[2]) / x[0]) - i / 100


def box_3d(x, i, **_):
    t = i / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-i))


def powell_s(x, **_):
    a, b, c, d = x.reshape(-1, 4).T
    return r_[a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2]


def wood(x, **_):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return array([*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)])


def kow_osb(x, y, u, **_):
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_den(x, i, **_):
    t = i / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def osborne_1(x, i, y, **_):
    t = 10 * (i - 1)
    return y - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def biggs_exp6(x, i, **_):
    t = i / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def osborne_2(x, i, y, **_):
    t = (i - 1) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return y - x[0] * exp(-t * x[4]) - peaks


def watson(x, **_):
    powers = np.vander(arange(1, 30) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (arange(1, len(x)) * x[1:])
    return r_[slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def penalty_1(x, **_):
    return r_[sqrt(1e-5) * (x - 1), x @ x - 0.25]


def penalty_2(x, j, **_):
    e, y = exp(x / 10), exp(j / 10)
    small = r_[e[1:] + e[:-1] - y[1:] - y[:-1], e[1:] - exp(-0.1)]
    return r_[x[0] - 0.2, sqrt(1e-5) * small, j[::-1] @ x**2 - 1]


def var_dim(x, j, **_):
    return r_[x - 1, j @ (x - 1), (j @ (x - 1)) ** 2]


def trigon(x, j, **_):
    return len(x) - cos(x).sum() + j * (1 - cos(x)) - sin(x)


def brown_al(x, **_):
    return r_[x[:-1] + x.sum() - len(x) - 1, x.prod() - 1]


def disc_bv(x, j, **_):
    h = 1 / (len(x) + 1)
    return 2 * x - r_[0, x[:-1]] - r_[x[1:], 0] + h**2 * (x + j * h + 1) ** 3 / 2


def disc_ie(x, j, **_):
    t = j / (len(x) + 1)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * green @ (x + t + 1) ** 3


def broyden_tri(x, **_):
    return (3 - 2 * x) * x - r_[0, x[:-1]] - 2 * r_[x[1:], 0] + 1


def broyden_band(x, j, **_):
    lag = j[:, None] - j
    return x * (2 + 5 * x**2) + 1 - ((lag >= -1) & (lag <= 5) & (lag != 0)) @ (x + x**2)


def linfun_fr(x, i, **_):
    return r_[x, np.zeros(len(i) - len(x))] - 2 * x.sum() / len(i) - 1


def linfun_r1(x, i, j, **_):
    return i * (j @ x) - 1


def linfun_r1z(x, i, j, **_):
    return r_[-1, (i[1:-1] - 1) * (j[1:-1] @ x[1:-1]) - 1, -1]


def chebyquad(x, j, **_):
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:]
    return means + (j % 2 == 0) / np.maximum(j**2 - 1, 1)


ex_rosen, ex_powell = rosen, powell_s


@dataclass
class Case:
    name: str
    fun: object
    x0: np.ndarray
    minima: list
    tolerance: float
    # What the optimizer is given, if not ``fun``, by which its answer is judged.
    seen: object = None
    jac: object = None

    def solved_by(self, value):
        return any(abs(value - minimum) <= self.tolerance for minimum in self.minima)

    def rounded(self, decimals):
        return replace(
            self,
            seen=lambda x: np.round(self.fun(x), decimals),
            tolerance=max(self.tolerance, 10.0**-decimals),
        )

    def rescaled(self, rng):
        units = 10 ** rng.uniform(-3, 3, len(self.x0))
        return Case(
            self.name,
            lambda x: self.fun(x / units),
            self.x0 * units,
            self.minima,
            self.tolerance,
        )


def sum_of_squares(residuals, tables, x):
    values = residuals(x, **tables)
    return values @ values


def mgh_cases(path):
    for name, entry in json.loads(path.read_text()).items():
        x0 = array(entry["x0"], dtype=float)
        j = arange(1, len(x0) + 1)
        tables = {key: array(entry[key]) for key in ("y", "u") if key in entry}
        tables |= {"i": arange(1, entry.get("m", 0) + 1), "j": j}
        fun = partial(sum_of_squares, globals()[name], tables)
        checks = [fun(x0), fun(x0 + 0.1 * cos(j))], [entry["f_x0"], entry["f_probe"]]
        np.testing.assert_allclose(*checks, rtol=1e-9, err_msg=name)
        minima = [entry[key] for key in ("minimum", "other_minimum") if key in entry]
        yield Case(name, fun, x0, minima, 5e-4 * max(minima[0], 1))


def nist_cases(path):
    """Yield each regression from each start, as the objective n/2 log RSS."""
    symbols = {"exp": exp, "cos": cos, "sin": sin, "atan": np.arctan, "pi": pi}
    for name, entry in json.loads(path.read_text()).items():
        slots = ", ".join(f"b{k + 1}" for k in range(len(entry["certified"])))
        # The reference data state each model as a formula.
        model = eval(f"lambda x, {slots}: {entry['model']}", symbols)
        x, y = array(entry["x"]), array(entry["y"])

        def fun(b, model=model, x=x, y=y):
            return len(y) / 2 * log(np.sum((y - model(x, *b)) ** 2))

        for number, start in enumerate(entry["starts"], start=1):
            minimum = len(y) / 2 * log(entry["rss"])
            yield Case(f"{name} {number}", fun, array(start), [minimum], 1e-3)


def regression(family, X, y, b):
    """Return a negative log-likelihood and its gradient, in the precision of X."""
    eta = X @ b.astype(X.dtype)
    if family == "logistic":
        return np.sum(np.logaddexp(0, eta) - y * eta), (1 / (1 + exp(-eta)) - y) @ X
    if family == "Poisson":
        return np.sum(exp(eta) - y * eta), (exp(eta) - y) @ X
    return np.sum(eta + y * exp(-eta)), (1 - y * exp(-eta)) @ X


def likelihood_cases(dtype=np.float64, jac=False):
    """Yield regressions of 100 to 1000 rows on 2 to 7 columns of unlike scales."""
    rng = np.random.default_rng(0)
    for family in 20 * ["logistic", "Poisson", "exponential"]:
        n, m = rng.integers(100, 1001), rng.integers(2, 8)
        X = np.c_[np.ones(n), rng.normal(1, 1, (n, m - 1))]
        mean = exp(X @ rng.normal(0, 0.3, m))
        y = {
            "logistic": rng.binomial(1, mean / (1 + mean)),
            "Poisson": rng.poisson(mean),
            "exponential": rng.exponential(mean),
        }[family]
        best = minimize(partial(regression, family, X, y), np.zeros(m), jac=True).fun
        X = X * 10 ** rng.uniform(-1, 1, m)
        exact = partial(regression, family, X, y)
        given = partial(regression, family, X.astype(dtype), y.astype(dtype))
        yield Case(
            family,
            lambda b, exact=exact: exact(b)[0],
            np.zeros(m),
            [best],
            1e-3,
            seen=lambda b, given=given: given(b)[0],
            jac=(lambda b, given=given: given(b)[1]) if jac else None,
        )
