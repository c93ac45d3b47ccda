"""GPBoost on a task of `_learning_data`, tuned on held-out training rows."""

import time
from itertools import product

import numpy as np

LIKELIHOODS = {"binomial": "bernoulli_logit"}
GRID = [
    {"max_depth": depth, "learning_rate": rate, "min_data_in_leaf": 20}
    for depth, rate in product([2, 3, 5], [0.03, 0.1])
]


def _groups(task, rows, suffix=""):
    arguments = {f"group_data{suffix}": rows[task.factors].to_numpy()}
    if task.slope:
        arguments[f"group_rand_coef_data{suffix}"] = rows[[task.slope]].to_numpy()
    return arguments


def _train(gpboost, task, rows, setting, n_trees, held=None):
    model = gpboost.GPModel(
        likelihood=LIKELIHOODS.get(task.family, task.family),
        **_groups(task, rows),
        **({"ind_effect_group_rand_coef": [1]} if task.slope else {}),
    )
    data, options = gpboost.Dataset(rows[task.features], rows.y), {}
    if held is not None:
        model.set_prediction_data(**_groups(task, held, "_pred"))
        options = {
            "valid_sets": gpboost.Dataset(held[task.features], held.y, reference=data),
            "early_stopping_rounds": 20,
            "verbose_eval": False,
        }
    fixed = {"num_leaves": 1024, "verbose": -1, "num_threads": 1}
    booster = gpboost.train(
        setting | fixed, data, gp_model=model, num_boost_round=n_trees, **options
    )
    return booster, model


def tune(gpboost, task):
    """Return the best setting and number of trees, for known and new groups alike."""
    rows, rng = task.train, np.random.default_rng(0)
    labels = rows[task.factors[0]]
    held = labels.isin(rng.permutation(labels.unique())[::10])
    held |= rng.random(len(rows)) < 0.12
    results = []
    for setting in GRID:
        booster, _ = _train(gpboost, task, rows[~held], setting, 1000, rows[held])
        (score,) = booster.best_score["valid_0"].values()
        results.append((score, setting, booster.best_iteration))
    return min(results, key=lambda result: result[0])[1:]


def run(gpboost, task, setting, n_trees):
    """Return the predictions for both test sets, the variances and the CPU time."""
    start = time.process_time()
    booster, model = _train(gpboost, task, task.train, setting, n_trees)
    seconds = time.process_time() - start
    means = [
        booster.predict(
            rows[task.features], pred_latent=False, **_groups(task, rows, "_pred")
        )["response_mean"]
        for rows in (task.known, task.new)
    ]
    variances = np.asarray(model.get_cov_pars()).ravel()
    return means, np.roll(variances, -(task.family == "gaussian")), seconds
