"""Save fitted models of the current format, with their results, if that is new.

Run it on the oldest supported NumPy, whose pickles every later one opens.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np

from skmix import (
    AGHQLogisticMixedModel,
    AGHQMixedRegressor,
    MarquardtLevenberg,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
    families,
)
from skmix._estimator.state import FORMAT
from tests.support import mean

HERE = Path(__file__).parent


def results(model, X, y):
    """Return what a saved model must go on giving."""
    found = {
        "params": model.params_,
        "predictions": mean(model, X),
        "prediction intervals": model.predict_interval(X),
        "log-likelihood": model.log_likelihood(X, y),
        "effects": model.estimate_random_effects(X, y).mean,
        "wald": model.conf_int(method="wald", parameters=["x1"]),
    }
    if model.store_data:
        found["rvm"] = model.conf_int(parameters=["x1"])
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def models():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(12), 6), rng.normal(size=72)
    X, eta = np.c_[g, x], 0.5 * x + 1.2 * rng.normal(size=12)[g]
    y, counts = rng.normal(eta), rng.negative_binomial(3, 3 / (3 + np.exp(eta + 1)))
    proportions = np.c_[X, np.full(72, 5)], rng.binomial(5, 1 / (1 + np.exp(-eta))) / 5
    slopes = {"random_slopes": [1], "n_quadrature_points": 7}
    probit = {"family": families.Binomial(link="probit"), "trials_column": 2}
    yield "logistic", AGHQLogisticMixedModel(**slopes), X, (y > 0) * 1
    yield "counts", AGHQMixedRegressor(family="negative_binomial"), X, counts
    light = {"store_data": False, "optimizer": MarquardtLevenberg()}
    yield "probit", AGHQMixedRegressor(**probit, **light), *proportions
    yield "linear", TwoVarianceLMM(), X, y
    related = 0.5 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    yield "kinship", TwoVarianceLMM(random_covariance=related), X, y
    yield "mixture", SemiparametricMixtureRegressor(), X, y


if __name__ == "__main__":
    folder = HERE / f"format{FORMAT}"
    folder.mkdir()  # a released format's files are never rewritten
    for name, model, X, y in models():
        with warnings.catch_warnings(action="ignore"):
            model.set_params(group_column=0).fit(X, y)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=5))
        record = {"X": X.tolist(), "y": y.tolist(), "results": results(model, X, y)}
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n")
