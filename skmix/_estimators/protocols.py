"""How SciPy and scikit-learn's Gaussian processes call an optimizer."""

import inspect
from collections.abc import Callable, Collection
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy, OptimizeWarning

from skmix._solvers.problem import read_bounds, read_names, read_points
from skmix._utils.messages import listing, warn
from skmix._utils.typing import Floats

TOLERANCES = ("tol_params", "tol_objective", "tol_rdm")
_ARGUMENTS = ("jac", "hess", "bounds", "fixed", "names", "callback")
_SYNONYMS = {"maxiter": "max_iter", "disp": "verbose"}


def is_gaussian_process(fun: Callable, options: dict[str, Any]) -> bool:
    """Recognise ``optimizer(obj_func, theta, bounds=...)``; SciPy also passes jac."""
    try:
        parameters = inspect.signature(fun).parameters
    except (TypeError, ValueError):
        return False
    return options.keys() == {"bounds"} and "eval_gradient" in parameters


def read_scipy_call(
    fun: Any,
    x0: Any,
    constraints: Any,
    tol: float | None,
    options: dict[str, Any],
    known: Collection[str],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the optimizer's settings, and the arguments of its ``minimize``."""
    if constraints:
        raise ValueError(
            "MarquardtLevenberg takes bounds but no other constraints. Reparametrise "
            "the problem, or use SciPy's method 'SLSQP' or 'trust-constr'."
        )
    arguments = {name: options.get(name) for name in _ARGUMENTS}
    jac: Any = arguments["jac"]
    if getattr(jac, "__self__", None) is fun and _is_scipys(fun):
        # SciPy turns jac=True into an object that remembers one point, and its method.
        fun, arguments["jac"] = partial(_call_both, fun, jac.__func__), True
    if isinstance(arguments["hess"], HessianUpdateStrategy):
        arguments["hess"] = None
    start = read_points(x0, "x0", max_ndim=2)
    names = read_names(arguments["names"], start.shape[-1])
    start = np.clip(start, *read_bounds(arguments["bounds"], names))

    settings: dict[str, Any] = {} if tol is None else dict.fromkeys(TOLERANCES, tol)
    for key, value in options.items():
        # None asks for the default, as it does of SciPy's own methods.
        if key not in _ARGUMENTS and value is not None:
            settings[_SYNONYMS.get(key, key)] = value
    if unknown := [key for key in settings if key not in known]:
        message = f"MarquardtLevenberg has no option {listing(unknown)} to apply."
        warn(message, OptimizeWarning)
    limit = settings.get("max_iter")
    if isinstance(limit, float | np.floating) and limit >= 1:
        settings["max_iter"] = int(min(float(limit), np.iinfo(np.int32).max))
    settings = {key: value for key, value in settings.items() if key in known}
    return settings, {"fun": fun, "x0": start, **arguments}


def _is_scipys(fun: Any) -> bool:
    return type(fun).__module__.startswith("scipy.optimize")


def _call_both(fun: Any, gradient: Callable, x: Floats, *args: Any) -> tuple:
    """Return the value and the gradient, from a copy that no other thread uses."""
    own = copy(fun)
    return own(x.copy(), *args), gradient(own, x, *args)
