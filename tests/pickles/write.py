"""Save fitted models of the current format, with their data and their results.

Run it on the oldest supported NumPy, whose pickles every later one opens. A file that
exists is never rewritten. The arguments are a folder, and perhaps the kinds to save.
"""

import inspect
import json
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from scipy import stats

from skmix import (
    AGHQLogisticMixedModel,
    AGHQMixedRegressor,
    MarquardtLevenberg,
    MixedEffectsClassifier,
    MixedEffectsOrdinalClassifier,
    MixedEffectsRegressor,
    NonlinearMixedRegressor,
    SemiparametricMixtureRegressor,
    TwoVarianceLMM,
    families,
)
from tests.support import PlainPoisson, mean

HERE = Path(__file__).parent


def read(record):
    """Return the X, y and further arguments of a saved record."""
    X = np.array(record["X"])
    if "columns" in record:
        X = pd.DataFrame(record["X"], columns=record["columns"])
    extras = {name: np.array(value) for name, value in record.get("extras", {}).items()}
    return X, np.array(record["y"]), extras


def call(method, *arguments, extras, **options):
    """Call a method with those of the further arguments that it takes."""
    taken = inspect.signature(method).parameters
    return method(*arguments, **{k: extras[k] for k in extras if k in taken}, **options)


def results(model, X, y, extras):
    """Return what a saved model must go on giving."""
    placed = {name: extras[name] for name in extras.keys() & {"groups", "Z"}}
    effects = call(model.estimate_random_effects, X, y, extras=extras)
    drawn = call(model.simulate, X, extras=extras, random_state=0)
    shown = {"parameters": [k for k in model.param_names_ if k == "x1"] or [0]}
    found = {
        "params": model.params_,
        "predictions": mean(model, X, **placed),
        "prediction intervals": model.predict_interval(X, **placed),
        "log-likelihood": call(model.log_likelihood, X, y, extras=extras),
        "simulated": drawn == y if y.dtype.kind == "U" else drawn,
        "wald": model.conf_int(method="wald", **shown),
    }
    by_factor = effects if isinstance(effects, dict) else {"": effects}
    for factor, each in by_factor.items():
        found[f"{factor}effects"], found[f"{factor}effects' SDs"] = each.mean, each.sd
    if isinstance(effects, dict):
        found["anova"] = model.anova().loc[:, :"pvalue"]
        found["means"] = model.marginal_means("arm").drop(columns="arm")
        with suppress(ValueError):  # which several predictors do not have
            found["R²"] = model.r_squared().conditional
    for kind in ("mode", "marginal", "zero"):
        found[kind] = mean(model, X, effects=kind, **placed)
    if model.store_data:
        found["rvm"] = model.conf_int(**shown)
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}


def attributes(model):
    """Return the public fitted attributes."""
    found = {}
    for name, value in vars(model).items():
        if name[0] != "_" == name[-1]:
            parts = value if isinstance(value, dict) else {"": value}
            for factor, part in parts.items():
                part = np.asarray(part)
                labels = factor and part.dtype == object
                found[name + factor] = (
                    [*map(repr, part.tolist())] if labels else part.tolist()
                )
    return found


def kinds():
    """Return, by name: a class, its arguments, X, y, and further arguments of fit."""
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(12), 6), rng.normal(size=72)
    X, eta = np.c_[g, x], 0.5 * x + 1.2 * rng.normal(size=12)[g]
    y, counts = rng.normal(eta), rng.negative_binomial(3, 3 / (3 + np.exp(eta + 1)))
    shares = rng.binomial(5, 1 / (1 + np.exp(-eta))) / 5
    related = 0.5 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    sloped = y + x * rng.normal(size=12)[g]
    variances, weights = rng.uniform(0.2, 1, 72), rng.integers(0, 3, 72)
    frame = pd.DataFrame({"site": [f"s{k}" for k in g], "x1": x, "twice": 2 * x})
    rare = np.c_[X, (np.arange(72) == y.argmax())]
    basis = np.maximum(x[:, None] - np.linspace(-1.5, 1.5, 6), 0)
    steps = np.diff(np.eye(12), 2, axis=0)
    giant = np.repeat(np.arange(7), [60] + [2] * 6)
    rivalled = np.tile([-1, 1], 36) + np.r_[0, 2.0, -2, 1, -1, 1.5, -1.5][giant]

    logistic, general = AGHQLogisticMixedModel, AGHQMixedRegressor
    linear, mixture = TwoVarianceLMM, SemiparametricMixtureRegressor
    first, light = {"group_column": 0}, {"group_column": 0, "store_data": False}
    slopes, gaussian = {"random_slopes": [1], **first}, {"family": "gaussian"}
    probit = {"family": families.Binomial(link="probit"), "trials_column": 2}
    probit |= {"optimizer": MarquardtLevenberg(), **light}
    offset = {"offset_column": 2, **first}
    return {
        "logistic": (logistic, {"n_quadrature_points": 7, **slopes}, X, (y > 0) * 1),
        "counts": (general, {"family": "negative_binomial", **first}, X, counts),
        "probit": (general, probit, np.c_[X, np.full(72, 5)], shares),
        "linear": (linear, first, X, y),
        "kinship": (linear, {"random_covariance": related, **first}, X, y),
        "mixture": (mixture, first, X, y),
        "text-labels": (
            logistic,
            {"group_column": "site"},
            frame,
            np.where(y > 0, *"ba"),
        ),
        "separated": (logistic, first, rare, (y > 0) * 1),
        "penalised": (
            logistic,
            {"alpha": 2.0, "fit_intercept": False, **first},
            X,
            y > 0,
        ),
        "ungrouped": (logistic, {}, x[:, None], y > 0),
        "routed": (general, {}, x[:, None], counts, {"groups": g}),
        "gaussian-slopes": (general, gaussian | slopes, np.c_[g, x + 50], 1e3 * sloped),
        "gaussian-light": (general, gaussian | slopes | light, X, sloped),
        "singular": (general, gaussian | slopes, X, y),
        "diagonal": (
            general,
            {"family": "gamma", "covariance_type": "diag", **slopes},
            X,
            np.exp(sloped / 2),
        ),
        "trials": (
            general,
            {"family": "binomial", **first},
            X,
            shares,
            {"trials": np.full(72, 5), "sample_weight": weights},
        ),
        "own-family": (
            general,
            {"family": PlainPoisson(), **offset},
            np.c_[X, variances],
            counts,
        ),
        "row-effects": (general, {"row_effects": True}, x[:, None], counts),
        "rivals": (general, gaussian | first, np.c_[giant, x], rivalled),
        "linear-light": (linear, {"criterion": "ml", **light}, frame, y),
        "linear-prior": (linear, {"prior": ((1, 1), (1, 1)), **first}, X, y),
        "linear-weights": (
            linear,
            {},
            x[:, None],
            y,
            {"groups": g, "sample_weight": weights, "residual_covariance": variances},
        ),
        "spline": (
            linear,
            {"random_columns": slice(1, None)},
            np.c_[x, basis],
            y + 2 * abs(x),
        ),
        "given-z": (linear, {}, x[:, None], y + 2 * abs(x), {"Z": basis}),
        "random-walk": (linear, {"random_precision": steps.T @ steps, **first}, X, y),
        "mixture-light": (mixture, {"family": "poisson", **light}, X, counts),
        "mixture-finite": (
            mixture,
            {"max_components": 2, **offset},
            np.c_[X, variances],
            y,
        ),
        "mixture-grid": (mixture, {"support": [-2, 0, 2], **first}, X, y),
        "mixture-binary": (
            mixture,
            {"family": "binomial", "n_init": 1, **first},
            rare,
            y > 0,
        ),
        "meta-analysis": (
            linear,
            {"residual_variance": 1.0, "row_effects": True},
            x[:, None],
            y,
            {"residual_covariance": variances},
        ),
        "normal-means": (
            mixture,
            {"variance_column": 0, "row_effects": True},
            np.c_[variances, x],
            y,
        ),
    }


def formula_kinds():
    """Return the same for the estimators that take a formula."""
    rng = np.random.default_rng(1)
    g, h, x = np.arange(144) // 12, np.arange(144) % 6, rng.normal(size=144)
    columns = {"site": [f"s{k}" for k in g], "half": h // 3, "item": h, "x1": x}
    frame = pd.DataFrame(columns | {"arm": rng.choice([*"abc"], 144)})
    frame["t"] = rng.integers(1, 5, 144)
    eta = rng.normal(size=12)[g] + rng.normal(size=24)[2 * g + h // 3] + 0.5 * x
    eta += 0.7 * rng.normal(size=6)[h]
    y, counts = (
        rng.normal(eta + x * rng.normal(size=12)[g]),
        rng.poisson(np.exp(eta + 2)),
    )
    linear, classifier = MixedEffectsRegressor, MixedEffectsClassifier
    poisson, light = {"family": "poisson"}, {"store_data": False}
    crossed = "x1 + arm + (1 | site) + (1 | item)"
    coded = (
        "arm * I(t > 2 & !half) + cut(x1, 3) + within(x1, site) + between(x1, site) + "
        "I(t - mean(t)) + cr(item, df=2, constraints='center') + (1 | site)"
    )
    cases = {
        "code": (linear, coded, {"handle_unknown": "average"}, y),
        "crossed": (linear, "x1 * arm + (x1 | site) + (1 | item)", {}, y),
        "light": (linear, "arm + scale(x1) + (x1 || site) + precision(t)", light, y),
        "one-variance": (linear, "arm + bs(x1, df=4) + (1 | site)", {}, y),
        "no-factor": (linear, "arm + poly(x1, 2)", {"criterion": "ml"}, y),
        "one-factor": (linear, "arm + offset(log(t)) + (1 | site)", poisson, counts),
        "nested": (
            classifier,
            "x1 + arm + (1 | site/half)",
            {},
            np.where(y > 0, *"ba"),
        ),
        "laplace": (linear, crossed, {"family": "negative_binomial"}, counts),
        "laplace-light": (classifier, crossed, {"link": "probit"} | light, y > 0),
    }
    one, ordinal = "x1 + arm + (1 | site)", MixedEffectsOrdinalClassifier
    zeros = rng.random(144) < 0.3
    amounts = np.exp(y / 3) * ~zeros
    grades = np.digitize(y, [-1, 0.5, 2])
    curve = {
        "parameters": {"top": "arm + (1 | site)", "rate": "1"},
        "start": {"top": 8, "rate": 1},
    }
    grown = (10 + eta) * (1 - np.exp(-0.7 * frame["t"].to_numpy()))
    cases |= {
        "student-t": (linear, one, {"family": "student_t"}, y + zeros * y),
        "link": (linear, one, poisson | {"link": "sqrt"}, counts // 10 + 20),
        "beta": (linear, one, {"family": "beta"}, 1 / (1 + np.exp(-y / 2))),
        "tweedie": (linear, one, {"family": "tweedie"}, amounts),
        "truncated": (linear, one, {"family": "truncated_poisson"}, counts + 1),
        "ordinal": (ordinal, one, {}, grades),
        "ordinal-light": (ordinal, crossed, {"link": "probit"} | light, grades),
        "zeros": (linear, one, poisson | {"zero_inflation": "~ half"}, counts * ~zeros),
        "hurdle-light": (
            linear,
            crossed,
            {"family": "gamma", "zero_inflation": "~ 1"} | light,
            amounts,
        ),
        "variances": (linear, one, {"dispersion": "~ arm"}, y),
        "dispersion": (
            linear,
            one,
            {"family": "negative_binomial", "dispersion": "~ half"},
            counts,
        ),
        "heavy-tails": (linear, one, {"effect_distribution": stats.t(5)}, y),
        "classes": (classifier, one, {}, np.digitize(y, [-0.7, 0.7])),
        "curve": (
            NonlinearMixedRegressor,
            "top * (1 - exp(-rate * t))",
            curve,
            rng.normal(grown, 0.5),
        ),
    }
    return {
        f"formula-{name}": (cls, {"formula": formula} | options, frame, response)
        for name, (cls, formula, options, response) in cases.items()
    }


def write(path, cls, arguments, X, y, extras=None):
    extras = extras or {}
    model = cls(**arguments)
    if path.stem == "routed":
        with sklearn.config_context(enable_metadata_routing=True):
            model.set_fit_request(groups="site", sample_weight=True)
    record = {
        "X": np.asarray(X).tolist(),
        "y": y.tolist(),
        "extras": {name: value.tolist() for name, value in extras.items()},
    }
    if isinstance(X, pd.DataFrame):
        record["columns"] = list(X)
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, y, **extras)
        record["results"] = results(model, *read(record))
    if arguments.keys() & {"random_covariance", "random_precision"}:
        del record["results"]["simulated"]  # the signs of eigenvectors are arbitrary
    record["attributes"] = attributes(model)
    path.write_bytes(pickle.dumps(model, protocol=5))
    path.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    folder = HERE / sys.argv[1]
    folder.mkdir(exist_ok=True)
    for name, kind in (kinds() | formula_kinds()).items():
        path = folder / f"{name}.pickle"
        if name in (sys.argv[2:] or [name]) and not path.exists():
            write(path, *kind)
