"""Profile intervals beside ci-rvm on the problems of Fischer and Lewis, 3.3 and 3.4.

By their rule an end is right if the method claims it, and it is within 5% or 0.001
of the truth; an admissible end beyond 1000 counts as infinite, claimed or not. The
truth is exact for three parameters, and otherwise the widest admissible end that
either method reached. A second table repeats some problems with noisy values.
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
NOISY_CASES = [
    ("3 parameters", 500, 10),
    ("3 parameters", 10_000, 10),
    ("GLM", 1_000, 2),
]
# The decimals that are kept, or None for float32; and whether the gradient is given.
NOISES = {
    "float32, with gradient": (None, True),
    "float32": (None, False),
    "6 decimals": (6, False),
    "4 decimals": (4, False),
    "2 decimals": (2, False),
}
FAR, OUTWARD = 1000, np.array([-1, 1])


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


def run(method, model, x):
    """Return a method's ends, which it claims, their points, and its Hessians."""
    calls = []

    def hessian(x):
        calls.append(None)
        return model.hessian(x)

    return *method(model, x, hessian), len(calls)


def natural(model, ends):
    """Return ends with the powers on their own scale, cut off at 1000."""
    return np.clip([model.natural(k, pair) for k, pair in enumerate(ends)], -FAR, FAR)


def agree(ends, truth):
    return np.abs(ends - truth) <= np.maximum(0.05 * np.abs(truth), 0.001)


def judge(scenario, n_rows, seed, methods):
    """Count right, inadmissible and infinite ends, and Hessians, for each method."""
    model = PowerModel.simulate(scenario, n_rows, seed)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        x = model.estimate()
        runs = [run(method, model, x) for method in methods]
        target = model.value(x) - DEPTH - 0.001
        admissible = [np.apply_along_axis(model.value, 2, r[2]) >= target for r in runs]
        widths = [
            np.where(fine, natural(model, ends) * OUTWARD, -FAR)
            for (ends, *_), fine in zip(runs, admissible, strict=True)
        ]
        truth = OUTWARD * np.max(widths, axis=0)
        if scenario == "3 parameters":
            truth = np.clip(model.exact_ends(), -FAR, FAR)
        infinite = truth == natural(model, np.tile(OUTWARD * np.inf, (len(x), 1)))
        counts = []
        for (ends, claimed, _, calls), fine in zip(runs, admissible, strict=True):
            far = fine & (ends * OUTWARD > FAR)
            right = (claimed | far) & agree(natural(model, ends), truth)
            wrong = claimed & np.isfinite(ends) & ~fine
            said = claimed & np.isinf(ends) & infinite
            counts.append([right.sum(), wrong.sum(), said.sum(), calls])
    return np.c_[counts, np.tile([infinite.sum(), infinite.size], (len(runs), 1))]


def judge_noise(scenario, n_rows, seed):
    """Count right, failed and wrong ends under each noise, against double precision."""
    model = PowerModel.simulate(scenario, n_rows, seed)
    single, counts = model.in_float32(), []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        x = model.estimate()
        truth = natural(model, ours(model, x, model.hessian)[0])
        for decimals, has_gradient in NOISES.values():

            def rounded(x, decimals=decimals):
                return round(model.value(x), decimals)

            value = single.value if decimals is None else rounded
            ci = profile_conf_int(value, x, jac=has_gradient and single.gradient)
            right = agree(natural(model, np.asarray(ci)), truth)
            failed = ci.status == "failed"
            counts.append([right.sum(), failed.sum(), np.sum(~right & ~failed)])
    return counts


def over_data_sets(function, scenario, n_rows, n_data_sets, *arguments):
    """Return the start of a table's row, and the sum of a function's counts."""
    counts = Parallel(-1)(
        delayed(function)(scenario, n_rows, seed, *arguments)
        for seed in range(n_data_sets)
    )
    row = {"Model": scenario, "Rows": n_rows, "Data sets": n_data_sets}
    return row, np.sum(counts, axis=0)


def compare(methods):
    rows = []
    for case in CASES:
        row, totals = over_data_sets(judge, *case, list(methods.values()))
        cells = dict(zip(methods, totals, strict=True))
        for name, (right, wrong, _, calls, _, n_ends) in cells.items():
            row[name] = f"{right / n_ends:.1%} / {wrong} / {calls / n_ends:.1f}"
        row["Infinite ends"] = int(totals[0, 4])
        row["Reported as infinite"] = " / ".join(map(str, totals[:, 2]))
        rows.append(row)
    print_table("Right ends / inadmissible ends / Hessians an end", rows)


def add_noise():
    rows = []
    for case in NOISY_CASES:
        row, totals = over_data_sets(judge_noise, *case)
        for name, counts in zip(NOISES, totals, strict=True):
            row[name] = " / ".join(map(str, counts))
        rows.append(row)
    print_table("With noise: right / failed / wrong ends", rows)


def main():
    compare({"skmix": ours} | ({"ci-rvm": theirs} if python_peer("ci_rvm") else {}))
    add_noise()


if __name__ == "__main__":
    main()
