"""MarquardtLevenberg beside BFGS and iminuit, with default settings."""

import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import least_squares, minimize

from benchmarks._common import print_table, python_peer, reference_file
from benchmarks._test_problems import likelihood_cases, mgh_cases, nist_cases
from skmix import MarquardtLevenberg

N_DATA_SETS, N_STARTS = 20, 50


def ours(fun, x0, jac):
    result = MarquardtLevenberg().minimize(fun, x0, jac=jac)
    return result.x, result.success


def bfgs(fun, x0, jac):
    result = minimize(fun, x0, jac=jac, method="BFGS")
    return result.x, result.success


def migrad(fun, x0, jac):
    from iminuit import Minuit

    fit = Minuit(fun, x0, grad=jac)
    fit.errordef = Minuit.LIKELIHOOD
    return np.array(fit.migrad().values), fit.valid


def run(method, case):
    """Return whether it was solved, whether a success was false, and the cost."""
    calls = []

    def counted(function, x):
        calls.append(None)
        return function(x)

    fun = partial(counted, case.seen or case.fun)
    jac = case.jac and partial(counted, case.jac)
    with warnings.catch_warnings(action="ignore"):
        x, success = method(fun, case.x0, jac)
        solved = case.solved_by(case.fun(x))
        # Another local minimum is no false success: Nelder-Mead must get lower.
        false = success and not solved and can_be_improved(case, x)
    return solved, false, len(calls)


def can_be_improved(case, x):
    units = np.where(x, x, 1)
    options = {"xatol": 1e-12, "fatol": 1e-12, "maxfev": 20_000, "adaptive": True}
    start = np.ones(len(x))
    options["initial_simplex"] = np.vstack([start, start + 1e-3 * np.eye(len(x))])
    lower = minimize(
        lambda z: case.fun(z * units), start, method="Nelder-Mead", options=options
    )
    return lower.fun < case.fun(x) - case.tolerance


def compare(title, cases, methods):
    row = {"Problems": f"{len(cases)} {title}"}
    for name, method in methods.items():
        solved, false, calls = np.array([run(method, case) for case in cases]).T
        row[name] = f"{solved.sum()} / {false.sum()} / {np.median(calls):.0f}"
    return row


def exponential_model(seed):
    """Appendix A4 of Philipps et al.: y = a exp(bx) + c, from starts in (-10, 10)."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 5, 100)
    y = 9 * np.exp(-x) + 6 + rng.normal(0, 0.1, len(x))

    def residuals(p):
        return y - p[0] * np.exp(p[1] * x) - p[2]

    best = 2 * least_squares(residuals, [9, -1, 6]).cost
    with warnings.catch_warnings(action="ignore"):
        results = [
            MarquardtLevenberg().minimize(lambda p: np.sum(residuals(p) ** 2), start)
            for start in rng.uniform(-10, 10, (N_STARTS, 3))
        ]
    return [(r.success, r.success and r.fun > best + 1e-4, r.nfev) for r in results]


def main():
    methods = {"skmix": ours, "BFGS": bfgs}
    if python_peer("iminuit"):
        methods["iminuit"] = migrad
    rows = []
    if path := reference_file("mgh.json"):
        cases, rng = list(mgh_cases(path)), np.random.default_rng(0)
        rows.append(compare("of Moré, Garbow and Hillstrom", cases, methods))
        rescaled = [case.rescaled(rng) for case in cases]
        rows.append(compare("of these, in other units", rescaled, methods))
    if path := reference_file("nist.json"):
        cases = list(nist_cases(path))
        rows.append(compare("NIST runs", cases, methods))
        rounded = [case.rounded(4) for case in cases]
        rows.append(compare("of these, rounded to 4 decimals", rounded, methods))
    for title, jac in ("likelihoods in float32", False), ("of these, with jac", True):
        rows.append(compare(title, list(likelihood_cases(np.float32, jac)), methods))
    for decimals in 4, 2:
        rounded = [case.rounded(decimals) for case in likelihood_cases()]
        title = f"likelihoods rounded to {decimals} decimals"
        rows.append(compare(title, rounded, methods))
    print_table("Solved / false successes / median evaluations", rows)

    runs = Parallel(-1)(map(delayed(exponential_model), range(N_DATA_SETS)))
    success, false, calls = np.concatenate(runs).T
    row = {
        "Runs": len(success),
        "Converged": f"{success.mean():.1%}",
        "False successes": false.sum(),
        "Median evaluations": f"{np.median(calls):.0f}",
    }
    print_table("The exponential model from random starts", [row])


if __name__ == "__main__":
    main()
