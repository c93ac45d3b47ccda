"""The converter from format 1 to format 2.

Format 1 held an estimator's private attributes, most of them in the solver's units.
This module works on plain containers alone, so that no later change to a class can
alter what it reads or writes.
"""

from typing import Any, TypeAlias

import numpy as np

from skmix._utils.linalg import square_root
from skmix._utils.typing import Floats
from skmix.families import Gaussian, NegativeBinomial

State: TypeAlias = dict[str, Any]

# The private attributes of all estimators, then of each kind. Any others were set by
# the user.
_PRIVATE = {
    "": "_columns _total_weight _n_free _grouped _positive _unbounded _sample _marked "
    "_warnings _no_maximum _warm_for _family _has_trials _model",
    "quadrature model": "_posterior _x _coefficient_covariance _undetermined "
    "_quadrature_error _mean_variance _maxima",
    "mixture model": "_posterior _undetermined _mixture _limit _only_finite _scanned "
    "_algorithm _plateaus _maxima _center _covariance _moves _blurs",
    "two-variance model": "_design _has_noise _structure _fit _criterion _method "
    "_restricted _design_marks _noise_marks _effects _typical_variance _share",
}
# Words that mark each kind of warning, which was saved as its text alone.
_KINDS = {
    "Separation": "separation",
    "not settled": "quadrature",
    "maxima": "maxima",
    "global maximum": "maxima",
    "Dropped": "collinearity",
    "standard error": "collinearity",
    "group": "groups",
}


def convert(old: State) -> State:
    """Return the state with its private attributes as one fitted model."""
    if "_model" not in old:
        return old
    kind = old["_model"]["record"]
    private = f"{_PRIVATE['']} {_PRIVATE[kind]}".split()
    kept = {name: value for name, value in old.items() if name not in private}
    engines = {
        "quadrature model": _quadrature,
        "mixture model": _mixture,
        "two-variance model": _two_variance,
    }
    return kept | {"_fit_record": engines[kind](old)}


def _quadrature(old: State) -> State:
    model = old["_model"]
    posterior = old["_posterior"]
    response = old["_model"]["response"]
    fixed, random = _to_user(model["fixed"]), _to_user(model["random"])
    d, p = random.shape[1], fixed.shape[1]
    order = tuple(model.get("order") or range(d))
    kinds: dict[str, tuple] = {"full": (order,), "diag": tuple(zip(order)), "none": ()}
    blocks = kinds[model["kind"]]
    entries = [
        (i, j) for block in blocks for k, j in enumerate(block) for i in block[: k + 1]
    ]

    def factor(x: Floats) -> Floats:
        matrix = np.zeros((d, d))
        for entry, value in zip(entries, x[p:], strict=False):
            matrix[entry] = value
        return matrix

    def parameters(x: Floats) -> Floats:
        coefficients = fixed @ x[:p]
        root = random @ factor(x)
        rest = x[p + len(entries) :]
        coefficients[:1] += response["level"]
        shown = (np.diag_indices if model["diagonal"] else np.tril_indices)(len(root))
        squared = response["floor"] > 0 or isinstance(
            response["family"], NegativeBinomial
        )
        dispersion = response["unit"] ** 2 * (rest**2 if squared else np.exp(rest))
        return np.r_[coefficients, (root @ root.T)[shown], dispersion]

    # Format 2 keeps the posterior of the standardised effects.
    inverse = np.linalg.pinv(factor(old["_x"]), rtol=1e-13)
    error_root = square_root(old["_coefficient_covariance"])
    features = _features(old)
    fit = _common(
        old,
        response["family"],
        model["fixed"],
        fixed=(
            old["params_"][: len(fixed)],
            fixed @ error_root,
            fixed @ old["_undetermined"],
        ),
        posterior={
            "record": "normal posterior",
            "root": random @ factor(old["_x"]),
            "modes": posterior["modes"] @ inverse.T,
            "means": posterior["means"] @ inverse.T,
            "covariances": inverse @ posterior["covariances"] @ inverse.T,
            "mode_derivatives": inverse @ posterior["pulls"] @ error_root,
        },
        slopes=[features[k] for k in model["slopes"]],
        random_intercept=model["random"]["intercept"],
        covariance="diag" if model["diagonal"] else "full",
    )
    if not blocks and response["family"].has_dispersion:
        fit["diagnostics"]["unidentified"][len(fixed) :] = True
    elif not blocks:
        fit["diagnostics"]["unbounded"][old["_positive"], 1] = True
    return fit | {
        "record": "quadrature fit",
        "blocks": blocks,
        "aliased_effects": ~random.any(axis=1),
        "n_points": old["n_quadrature_points_"],
        "enough_points": old["quadrature_converged_"],
        "quadrature_error": old["_quadrature_error"],
        "other_maxima": [parameters(x) for x in model.get("other_maxima", ())],
        "mean_variance": old["_mean_variance"],
        "scale": response["unit"],
        "least_dispersion": response["floor"],
        "alpha": model["alpha"],
        "tol": old["tol"],
        "max_iter": old["max_iter"],
    }


def _mixture(old: State) -> State:
    model, scaling = old["_model"], old["_model"]["scaling"]
    slopes = old["params_"][: len(old["_center"])]
    free = _to_user(scaling) @ old["_undetermined"]
    fixed = np.r_[[0.0] * scaling["intercept"], slopes], free[:, :0], free
    fit = _common(
        old, old["_family"], scaling, fixed, old["_posterior"], intercept=False
    )
    return fit | {
        "record": "mixture fit",
        "mixture": old["_mixture"],
        "at_infinity": old["support_at_infinity_"],
        "domain": model["domain"],
        "max_gradient": old["max_gradient_"],
        "center": old["_center"],
        "joint_covariance": old["_covariance"],
        "support_moves": old["_moves"],
        "support_variances": old["_blurs"],
        "other_maxima": old["_maxima"][1:],
        "plateaus": old["_plateaus"],
        "scanned": old["_scanned"],
        "scale": model["response"]["unit"],
        "settings": {
            "record": "mixture settings",
            "algorithm": old["_algorithm"],
            "tol": old["tol"],
            "max_iter": old["max_iter"],
            "limit": old["_limit"],
            "only_finite": old["_only_finite"],
        },
    }


def _two_variance(old: State) -> State:
    model, found, effects = old["_model"], old["_fit"], old["_effects"]
    to_user = _to_user(model["scaling"])
    root = square_root(found["coefficient_covariance"])
    fixed = (
        to_user @ (model["shift"] + found["coefficients"]),
        to_user @ root,
        to_user[:, :0],
    )
    posterior = effects | {"mean_derivatives": -effects["pull"] @ root}
    fit = _common(old, Gaussian(), model["scaling"], fixed, posterior)
    fit["diagnostics"]["no_maximum"] = found["kind"] == "exact"
    held, noise = found.get("held", False), old["_noise_marks"]
    setting = "" if noise is None else "noise {:.8g} {:.8g}".format(*noise)
    matrices = {"setting": setting + f" held at {old['residual_variance_']!r}" * held}
    if old["_design_marks"] is not None:
        matrices |= {"grouping": old["_design_marks"], "partition": np.full(2, np.nan)}
        if fit["signature"] and fit["signature"]["fingerprint"]:
            fit["signature"]["fingerprint"]["partition"] = matrices["partition"]
    solution = old["_criterion"] and {
        "record": "two-variance solution",
        "basis": model | {"record": "fixed basis"},
        "criterion": {"held": None}
        | old["_criterion"]
        | {"rounding": model["rounding"]},
        "maxima": found["maxima"][:, :2],
        "coefficients": found["coefficients"],
    }
    return fit | {
        "record": "two-variance fit",
        "known": {"factor": None, "error": 0.0}
        | old["_structure"]
        | {"record": "known covariance"},
        "free": model["free"],
        "restricted": old["_restricted"],
        "has_prior": old["_method"] == "posterior mode",
        "held": held,
        "identified": found["kind"] != "flat",
        "ratio": found["ratio"],
        "maxima": found["maxima"],
        "gap": found["gap"],
        "effective_df": old["effective_df_"],
        "typical_variance": old["_typical_variance"],
        "share": old["_share"],
        "rounding": model["rounding"],
        "matrix_signature": matrices,
        "solution": solution,
    }


def _common(
    old: State, family: Any, scaling: State, fixed: tuple, posterior: Any, **roles: Any
) -> State:
    """Return what every engine's fit has, given its coefficients and their errors."""
    given = {
        "groups": old["_grouped"],
        "trials": old.get("_has_trials"),
        "Z": old.get("_design") == "Z",
        "residual_covariance": old.get("_has_noise"),
    }
    columns = {
        "variance": None,
        **old["_columns"],
        "named": "feature_names_in_" in old,
        "slopes": [],
        "intercept": scaling["intercept"],
        "random_intercept": True,
        "covariance": "full",
        "given": [name for name in given if given[name]],
        "classes": old.get("classes_"),
    } | roles
    sample, n_params, sizes = old["_sample"], len(old["params_"]), None
    if sample and sample["grouped"]:
        sizes = np.quantile(
            np.bincount(sample["codes"], sample["weights"]), [0, 0.5, 1]
        )
    n_fixed = columns["intercept"] + len(_features(old))
    n_last = int("dispersion_" in old or "residual_variance_" in old)
    effects = {
        "groups": old["groups_"],
        "mean": old["random_effects_"],
        "sd": old["random_effects_sd_"],
    }
    return {
        "columns": columns,
        "family": family,
        "parameters": {
            "record": "parameters",
            "names": old["param_names_"],
            "blocks": {
                "fixed": n_fixed,
                "random": n_params - n_fixed - n_last,
                "dispersion": n_last,
            },
            "values": old["params_"],
            "covariance": old["params_covariance_"],
            "positive": old["_positive"],
        },
        "fixed": {
            "record": "fixed effects",
            "small_sample": None,
            "intercept": scaling["intercept"],
            "aliased": ~scaling["transform"].any(axis=1),
            **dict(
                zip(("coefficients", "error_root", "undetermined"), fixed, strict=True)
            ),
        },
        "terms": (
            {
                "record": "fitted term",
                "effects": {"record": "random effects", **effects},
                "grouped": old["_grouped"],
                "sizes": sizes,
                "posterior": posterior,
            },
        ),
        "diagnostics": {
            "record": "diagnostics",
            "converged": old["converged_"],
            "singular": old["singular_"],
            "separated": old.get("separated_", False),
            "no_maximum": old.get("_no_maximum", False),
            "n_iter": old["n_iter_"],
            "unbounded": np.array(old["_unbounded"]),
            "unidentified": np.zeros(n_params, dtype=bool),
            "findings": tuple(map(_finding, old["_warnings"])),
        },
        "log_likelihood": old["log_likelihood_"],
        "n_free": old["_n_free"],
        "averages": None,
        "n_rows": old["_total_weight"],
        "design": sample and _design(old, columns, family),
        "signature": old["_marked"]
        and {"fingerprint": None}
        | old["_marked"]
        | {"record": "signature", "blocks": None, "others": ()},
    }


def _design(old: State, columns: State, family: Any) -> State:
    sample, features = old["_sample"], _features(old)
    by_groups = old.get("_design", "groups") == "groups"
    size = columns["random_intercept"] + len(columns["slopes"])
    term = {
        "record": "random term",
        "factor": None
        if columns["group"] is None
        else columns["names"][columns["group"]],
        "labels": sample["labels"] if by_groups else np.arange(len(sample["y"])),
        "codes": sample["codes"],
        "grouped": sample["grouped"],
        "intercept": columns["random_intercept"],
        "slopes": sample["features"][:, [features.index(k) for k in columns["slopes"]]],
        "blocks": (size,) if columns["covariance"] == "full" else (1,) * size,
    }
    added = {"record": "design", "columns": columns, "family": family, "terms": (term,)}
    return {"variances": None} | sample | added


def _finding(message: str) -> State:
    kinds = (kind for words, kind in _KINDS.items() if words in message)
    kind = "convergence" if "no maximum" in message else next(kinds, "convergence")
    return {"record": "finding", "kind": kind, "message": message}


def _features(old: State) -> list[int]:
    columns = old["_columns"]
    roles = {columns.get(role) for role in ("group", "offset", "trials", "variance")}
    return [
        k
        for k in range(len(columns["names"]))
        if k not in roles.union(columns["random"])
    ]


def _to_user(scaling: State) -> Floats:
    matrix = np.array(scaling["transform"])
    if scaling["intercept"]:
        matrix[0] -= scaling["center"] @ matrix[1:]
    return matrix
