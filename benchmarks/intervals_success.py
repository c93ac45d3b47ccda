"""Profile intervals beside ci-rvm on the problems of Fischer and Lewis, 3.3 and 3.4.

By their rule an end is right if the method claims it, and it is within 5% or 0.001
of the truth; beyond 1000 an end counts as infinite. The truth is exact for three
parameters, and otherwise the widest admissible end that either method reached.
"""

import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO

import numpy as np
from joblib import Parallel, delayed

from benchmarks._common import print_table, python_peer
from benchmarks._power_model import DEPTH, PowerModel
from skmix import profile_conf_int

CASES = [
    ("3 parameters", 500, 200),
    ("3 parameters", 10_000, 40),
    ("11 parameters", 500, 20),
    ("11 parameters", 3_000, 20),
    ("GLM", 50, 40),
    ("GLM", 1_000, 20),
]


def ours(model, x, hessian):
    ci = profile_conf_int(model.value, x, jac=model.gradient, hess=hessian)
    return np.asarray(ci), ci.status != "failed", ci.points


def theirs(model, x, hessian):
    from ci_rvm import find_CI_bound

    shape = (len(x), 2)
    claimed, points = np.zeros(shape, bool), np.full((*shape, len(x)), np.nan)
    known = {"fun0": model.value(x), "jac0": model.gradient(x), "hess0": hessian(x)}
    for k, side in np.ndindex(shape):
        try:
            with redirect_stdout(None), redirect_stderr(StringIO()):
                found = find_CI_bound(
                    x.copy(), model.value, k, side, model.gradient, hessian, **known
                )
        except (ValueError, np.linalg.LinAlgError):
            continue
        claimed[k, side], points[k, side] = found.success, found.x
    return np.einsum("ksk->ks", points), claimed, points


def judge(scenario, n_rows, seed, methods):
    """Return each method's right ends, inadmissible finite ends, and Hessians."""
    np.seterr(all="ignore")
    model = PowerModel.simulate(scenario, n_rows, seed)
    outward, runs = np.array([-1, 1]), []
    with warnings.catch_warnings(action="ignore"):
        x = model.estimate()
        for method in methods:
            calls = []

            def hessian(x, calls=calls):
                calls.append(None)
                return model.hessian(x)

            runs.append((*method(model, x, hessian), len(calls)))
    target = model.value(x) - DEPTH - 0.001
    reached = []
    for ends, _, points, _ in runs:
        admissible = np.apply_along_axis(model.value, 2, points) >= target
        natural = np.array([model.natural(k, pair) for k, pair in enumerate(ends)])
        reached.append((natural, admissible))
    widths = [np.where(fine, ends * outward, -np.inf) for ends, fine in reached]
    truth = outward * np.max(widths, axis=0)
    if scenario == "3 parameters":
        truth = model.exact_ends()
    truth = np.clip(truth, -1000, 1000)
    counts = []
    for (ends, fine), (_, claimed, _, calls) in zip(reached, runs, strict=True):
        error = np.abs(np.clip(ends, -1000, 1000) - truth)
        right = claimed & (error <= np.maximum(0.05 * np.abs(truth), 0.001))
        wrong = claimed & np.isfinite(ends) & ~fine
        counts.append([right.mean(), wrong.sum(), calls / right.size])
    return counts


def main():
    methods = {"skmix": ours} | ({"ci-rvm": theirs} if python_peer("ci_rvm") else {})
    rows = []
    for scenario, n_rows, n_data_sets in CASES:
        results = Parallel(-1)(
            delayed(judge)(scenario, n_rows, seed, list(methods.values()))
            for seed in range(n_data_sets)
        )
        row = {"Model": scenario, "Rows": n_rows, "Data sets": n_data_sets}
        for name, (right, wrong, calls) in zip(
            methods, np.transpose(results, (1, 2, 0)), strict=True
        ):
            row[name] = f"{right.mean():.1%} / {wrong.sum():.0f} / {calls.mean():.1f}"
        rows.append(row)
    print_table("Right ends / inadmissible ends / Hessians an end", rows)


if __name__ == "__main__":
    main()
