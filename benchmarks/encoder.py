"""RandomEffectsEncoder against TargetEncoder, in front of a line and of trees."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn import ensemble, linear_model, metrics
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from benchmarks._common import print_table
from benchmarks._learning_data import load
from skmix import RandomEffectsEncoder

LEARNERS = {
    "linear": (linear_model.LinearRegression, linear_model.LogisticRegression),
    "trees": (
        ensemble.HistGradientBoostingRegressor,
        ensemble.HistGradientBoostingClassifier,
    ),
}
TREES = {"max_depth": 3, "learning_rate": 0.07}


def encoded(encoder, learner, task, n_classes=0):
    """Return a pipeline that encodes a task's factors."""
    kind = {0: "continuous", 2: "binary"}.get(n_classes, "multiclass")
    columns = make_column_transformer(
        (encoder(target_type=kind), task.factors), remainder="passthrough"
    )
    options = TREES if learner == "trees" else {}
    return make_pipeline(columns, LEARNERS[learner][n_classes > 0](**options))


def score(encoder, learner, name, n_classes, seed):
    task = load(name, seed)
    y, held = task.train.y, task.known.y
    if n_classes:
        cuts = np.quantile(y, np.arange(1, n_classes) / n_classes)
        y, held = np.digitize(y, cuts), np.digitize(held, cuts)
    model, start = encoded(encoder, learner, task, n_classes), time.process_time()
    X, other = (task.X(part).apply(pd.to_numeric) for part in (task.train, task.known))
    model.fit(X, y)
    seconds = time.process_time() - start
    if n_classes:
        return metrics.log_loss(held, model.predict_proba(other)), seconds
    return metrics.root_mean_squared_error(held, model.predict(other)), seconds


def compare(name, n_classes):
    row = {"Data": name, "Target": f"{n_classes} classes" if n_classes else "numeric"}
    for learner in LEARNERS:
        theirs, ours = (
            np.mean([score(encoder, learner, name, n_classes, s) for s in range(3)], 0)
            for encoder in (TargetEncoder, RandomEffectsEncoder)
        )
        row[f"Loss, {learner}"] = (
            f"{theirs[0]:.3f}, {ours[0]:.3f} ({ours[0] / theirs[0] - 1:+.1%})"
        )
        row.setdefault("Seconds", f"{theirs[1]:.2f}, {ours[1]:.2f}")
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = [(name, k) for name in ("Friedman 3", "crossed") for k in (0, 2, 3)]
    cases += [("insteval", 0)] * (load("insteval", 0) is not None)
    print_table("TargetEncoder, then ours", [compare(*case) for case in cases])
