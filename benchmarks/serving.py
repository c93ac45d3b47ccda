"""The time for one row's prediction and for an update, and the size of a pickle."""

import pickle
import time
import warnings

import numpy as np
import pandas as pd

from benchmarks._common import print_table
from skmix import (
    BoostedMixedClassifier,
    BoostedMixedRegressor,
    MixedEffectsClassifier,
    MixedEffectsRegressor,
)


def ratings(n_rows, n_users, n_items=100, n_features=2, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_rows, n_features))
    user, item = np.arange(n_rows) % n_users, rng.integers(n_items, size=n_rows)
    eta = np.sin(2 * x[:, 0]) + x.sum(axis=1) / n_features**0.5
    eta += rng.normal(size=n_users)[user] + rng.normal(size=n_items)[item]
    labels = {"user": [f"user {k}" for k in user], "item": [f"item {k}" for k in item]}
    return pd.DataFrame(x).add_prefix("x").assign(**labels), rng.normal(eta)


def milliseconds(function, count=30):
    """Return the median CPU time, after a first call that fills any cache."""
    times = []
    for k in range(count + 1):
        start = time.process_time()
        function(k)
        times.append(time.process_time() - start)
    return f"{1000 * np.median(times[1:]):.1f}"


def serve(name, model, X, y):
    predict = getattr(model.fit(X, y), "predict_proba", model.predict)
    known, new = X[:1].copy(), X[:1].assign(user="stranger")
    one, many = (
        [X[:n].assign(user=X.user[:n] + f" of {k}") for k in range(6)]
        for n in (1, 1000)
    )
    return {
        "Model": name,
        "Groups": f"{len(model.groups_['user']):,}",
        "Features": sum(column.startswith("x") for column in X),
        "Known group": milliseconds(lambda _: predict(known)),
        "New group": milliseconds(lambda _: predict(new)),
        "Update, 1 row": milliseconds(lambda k: model.update_effects(one[k], y[:1]), 5),
        "1,000 rows": milliseconds(
            lambda k: model.update_effects(many[k], y[:1000]), 5
        ),
    }


def latencies():
    one, two = "(1 | user)", "(1 | user) + (1 | item)"
    for shape in [
        (4000, 200, 100, 2),
        (400_000, 200_000, 100, 2),
        (4000, 200, 100, 200),
    ]:
        X, y = ratings(*shape)
        alone, laplace = X.drop(columns="item"), {"n_quadrature_points": 1}
        yield serve("Linear", MixedEffectsRegressor(f". + {one}"), alone, y)
        yield serve("Linear, crossed", MixedEffectsRegressor(f". + {two}"), X, y)
        yield serve(
            "Logistic, crossed",
            MixedEffectsClassifier(f". + {two}", **laplace),
            X,
            y > 0,
        )
        yield serve("Boosted, crossed", BoostedMixedRegressor(two), X, y)
        yield serve("Boosted, binary", BoostedMixedClassifier(one), alone, y > 0)


def pickles():
    for n_rows in (15_000, 50_000):
        X, y = ratings(n_rows, 5000, 3000)
        formula = "x0 + (1 | user) + (1 | item)"
        full = MixedEffectsRegressor(formula).fit(X, y)
        light = MixedEffectsRegressor(formula, store_data=False).fit(X, y)
        rows = pd.concat([X, X.assign(item=X.item.to_numpy()[::-1])])
        a, b = (np.diff(model.predict_interval(rows)) for model in (full, light))
        yield {
            "Rows": f"{n_rows:,}",
            "With the rows, MB": f"{len(pickle.dumps(full)) / 1e6:.1f}",
            "Without, MB": f"{len(pickle.dumps(light)) / 1e6:.1f}",
            "Largest change in an interval's width": f"{np.abs(b / a - 1).max():.2%}",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table("Milliseconds, with text labels", list(latencies()))
    print_table("5,000 users crossed with 3,000 items", list(pickles()))
