"""The boosted estimators against the linear model, encoded trees and GPBoost."""

import time
import warnings

import numpy as np
from sklearn.preprocessing import TargetEncoder

from benchmarks import _learning_peer
from benchmarks._common import print_table, python_peer
from benchmarks._learning_data import REAL, SIMULATED, load, loss, simulate
from benchmarks.encoder import encoded
from skmix import (
    BoostedMixedClassifier,
    BoostedMixedRegressor,
    MixedEffectsClassifier,
    MixedEffectsRegressor,
)

SEEDS = range(3)


def models(task):
    formula = f". + {task.random}"
    if task.family == "binomial":
        linear = MixedEffectsClassifier(formula)
        ours = BoostedMixedClassifier(task.random, random_state=0)
    else:
        linear = MixedEffectsRegressor(formula, family=task.family)
        ours = BoostedMixedRegressor(task.random, family=task.family, random_state=0)
    trees = encoded(TargetEncoder, "trees", task, 2 * (task.family == "binomial"))
    if task.family == "poisson":
        trees[-1].set_params(loss="poisson")
    return {"Linear": linear, "Trees, encoded": trees, "skmix": ours}


def run(model, task):
    """Return what `_learning_peer.run` does."""
    start = time.process_time()
    model.fit(task.X(task.train), task.train.y)
    seconds, parts = time.process_time() - start, map(task.X, (task.known, task.new))
    binary = task.family == "binomial"
    means = [
        model.predict_proba(X)[:, 1] if binary else model.predict(X) for X in parts
    ]
    variances = [
        v for c in getattr(model, "covariances_", {}).values() for v in np.diag(c)
    ]
    return (
        means,
        variances + [getattr(model, "dispersion_", 0)] * (task.family == "gaussian"),
        seconds,
    )


def coverage(model, task):
    found = {}
    for kind, truth in [("mean", "mean"), ("observation", "y")][
        : 2 - (task.family == "binomial")
    ]:
        for groups, rows in [("known", task.known), ("new", task.new)]:
            ends = model.predict_interval(task.X(rows), kind=kind).T
            found[f"{kind.title()}, {groups}"] = rows[truth].between(*ends).mean()
    return found


def run_peer(gpboost, name, tasks):
    setting = _learning_peer.tune(gpboost, tasks[0])
    return [_learning_peer.run(gpboost, task, *setting) for task in tasks]


def compare(name, gpboost):
    """Return a row of the table of losses, and one of variances and coverage."""
    tasks = [load(name, seed) for seed in SEEDS]
    each = list(map(models, tasks))
    results = {
        key: [run(m[key], t) for m, t in zip(each, tasks, strict=True)]
        for key in each[0]
    }
    if gpboost:
        results["GPBoost"] = run_peer(gpboost, name, tasks)
    losses, honesty = {"Data": name}, {"Data": name}
    for key, runs in results.items():
        found = [
            [loss(t, t.known.y, known), loss(t, t.new.y, new)]
            for t, ((known, new), _, _) in zip(tasks, runs, strict=True)
        ]
        losses[key] = "{:.3f}, {:.3f}".format(*np.mean(found, axis=0))
    for key in [key for key in ("skmix", "GPBoost") if key in results]:
        _, variances, seconds = zip(*results[key], strict=True)
        losses[f"Seconds, {key}"] = f"{np.mean(seconds):.2f}"
        if name in SIMULATED:
            ratios = np.mean(np.divide(variances, [t.variances for t in tasks]), axis=0)
            honesty[f"Variances, {key}"] = ", ".join(f"{r:.2f}" for r in ratios)
    if name in SIMULATED:
        found = [coverage(m["skmix"], t) for m, t in zip(each, tasks, strict=True)]
        honesty |= {k: f"{np.mean([f[k] for f in found]):.1%}" for k in found[0]}
    return losses, honesty


def large(name):
    task = simulate(name, 0, 1_000_000, 1000 if name == "crossed" else 50_000, width=10)
    task.known, task.new = task.known[:50_000], task.new[:1]
    (known, _), _, seconds = run(models(task)["skmix"], task)
    found, least = (loss(task, task.known.y, p) for p in (known, task.known["mean"]))
    return {
        "Data": name,
        "Seconds": f"{seconds:.0f}",
        "Loss": f"{found:.3f}",
        "With the true means": f"{least:.3f}",
    }


def main():
    warnings.simplefilter("ignore")
    gpboost = python_peer("gpboost")
    rows = [compare(name, gpboost) for name in SIMULATED + REAL if load(name, 0)]
    print_table("Loss for known and new groups", [row[0] for row in rows])
    print_table(
        "Variances over the true ones, and coverage",
        [row[1] for row in rows[: len(SIMULATED)]],
    )
    print_table("A million rows", list(map(large, ["Friedman 3", "binary", "crossed"])))


if __name__ == "__main__":
    main()
