"""The functions that a formula sees.

A transform that learns from the data keeps its numbers in a *state*. formulaic's
transforms learn from unweighted rows, so with weights their states are worked out here.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from skmix._utils.messages import warn
from skmix._utils.typing import Floats

# Integer weights are written out as copies, up to _MAX_COPIES rows. Other weights are
# approximated by at least _SAMPLE copies, in proportion to the weights.
_MAX_COPIES, _SAMPLE = 2_000_000, 100_000
LEARNING = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "ns")


@dataclass(frozen=True)
class Categorical:
    """Values that are to be taken as levels."""

    values: Any
    contrasts: Any = None
    levels: Any = None  # in the order wanted
    reference: Any = None  # the level to put first
    spans_intercept: bool = True
    keeps_unused: bool = False


@cache
def functions() -> dict[str, Any]:
    """Return the functions and constants that a formula may use, by name."""
    from formulaic.transforms import TRANSFORMS

    builtins = abs, bool, dict, float, int, len, list, max, min, range, round, str, sum
    return (
        {function.__name__: function for function in builtins}  # type: ignore[attr-defined]
        | dict(TRANSFORMS)
        | {
            "C": _categorical,
            "factor": _factor,
            "relevel": _relevel,
            "hashed": partial(_hashed, TRANSFORMS["hashed"]),
            "bs": partial(_b_spline, TRANSFORMS["bs"]),
            "ns": _natural_spline,
            "sqrt": np.sqrt,
            "log1p": np.log1p,
            "cbind": _successes_and_failures,
            "TRUE": True,
            "FALSE": False,
        }
    )


def with_state(
    states: dict[str, dict], weights: Floats | None, key: str, function: Callable
) -> Callable:
    """Tie a transform to its state, which it learns if there are ``weights``."""
    name = key.partition(" ")[0]
    if name not in LEARNING:
        return function

    def transform(x: Any, *arguments: Any, **options: Any) -> Any:
        x, call = (
            np.asarray(x, dtype=float),
            partial(_call, function, arguments, options),
        )
        if weights is None and key not in states:
            raise ValueError(f"the fit had no such column to learn {name}() from")
        if weights is None or not np.isfinite(x).all():
            return call(x, dict(states[key])) if key in states else x
        states[key] = {}
        state = states[key]
        if np.all(weights == 1):
            return call(x, state)
        if name in ("center", "scale", "standardize"):
            call(x, state)
            _reweigh_scale(x, weights, state)
        elif name == "poly":
            call(x, state)
            _reweigh_polynomials(x, weights, state)
        else:
            call(_as_copies(x, weights), state)
        return call(x, state)

    return transform


def _call(
    function: Callable, arguments: tuple, options: dict, x: Floats, state: dict
) -> Any:
    return function(x, *arguments, **options, _state=state)


def _reweigh_scale(x: Floats, weights: Floats, state: dict) -> None:
    """Replace the mean and the SD by weighted ones, unless they were given."""
    center, scale = state["center"], state["scale"]
    if center is not None and not isinstance(center, np.ndarray):
        state["center"] = center = np.average(x, weights=weights)
    if scale is not None and not isinstance(scale, np.ndarray):
        df = weights.sum() - state["ddof"]
        squares = weights @ (x - (0 if center is None else center)) ** 2
        state["scale"] = np.sqrt(squares / (df if df > 0 else weights.sum()))


def _reweigh_polynomials(x: Floats, weights: Floats, state: dict) -> None:
    """Run the three-term recurrence of orthogonal polynomials under the weights."""
    previous, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(len(state.get("norms2", ()))):
        state["norms2"][k] = norm = weights @ current**2
        state["alpha"][k] = center = weights @ (x * current**2) / norm
        ratio = norm / state["norms2"][k - 1] if k else 0
        previous, current = current, (x - center) * current - ratio * previous


def _as_copies(x: Floats, weights: Floats) -> Floats:
    """Return unweighted values with the same distribution, and every distinct one."""
    if np.all(weights == np.rint(weights)) and weights.sum() <= _MAX_COPIES:
        return np.repeat(x, weights.astype(np.intp))
    copies = np.ceil(weights / weights.sum() * max(_SAMPLE, 10 * len(x)))
    return np.repeat(x, copies.astype(np.intp))


def _categorical(
    values: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
) -> Categorical:
    inner = values if isinstance(values, Categorical) else Categorical(values)
    inner = inner if levels is None else replace(inner, levels=[*dict.fromkeys(levels)])
    return replace(inner, contrasts=contrasts, spans_intercept=spans_intercept)


def _factor(values: Any, levels: Any = None) -> Categorical:
    return _categorical(values, levels=levels)


def _relevel(values: Any, ref: Any) -> Categorical:
    if not isinstance(ref, Hashable):
        raise TypeError("ref must be a single level")
    return replace(_categorical(values), reference=ref)


def _hashed(
    hashed: Callable, values: Any, levels: int, contrasts: Any = None, **options: Any
) -> Categorical:
    spans = options.get("spans_intercept", False)
    buckets = np.asarray(hashed(values, levels, **options))
    return Categorical(
        buckets, contrasts, range(levels), None, spans, keeps_unused=True
    )


def _successes_and_failures(successes: Any, failures: Any) -> Floats:
    return np.column_stack(np.broadcast_arrays(successes, failures))


def _b_spline(
    bs: Callable, x: Floats, *arguments: Any, _state: dict, **options: Any
) -> Any:
    """Extrapolate beyond the training range, as held-out rows need, with a warning."""
    if _state and "extrapolation" not in options:
        low, high = _state["lower_bound"], _state["upper_bound"]
        options["extrapolation"] = "extend"
        if beyond := np.count_nonzero((x < low) | (x > high)):
            warn(
                f"{beyond:,} of {len(x):,} rows lie outside the range of bs(), {low:g} "
                f"to {high:g}, where the spline is extrapolated. Give it lower_bound, "
                "upper_bound or extrapolation, or use ns().",
                UserWarning,
            )
    return bs(x, *arguments, _state=_state, **options)


def _natural_spline(
    x: Floats, df: int = 1, knots: Any = None, *, _state: dict
) -> dict[int, Floats]:
    """Return cubic B-splines that are straight beyond the range, without a constant."""
    from scipy.interpolate import BSpline

    if not _state:
        if not 1 <= df <= len(x):
            raise ValueError("df must lie between 1 and the number of rows")
        inner = (
            np.quantile(x, np.linspace(0, 1, df + 1)[1:-1]) if knots is None else knots
        )
        _state["knots"] = np.r_[[x.min()] * 4, np.sort(np.ravel(inner)), [x.max()] * 4]
    grid = _state["knots"]
    ends, size = grid[[0, -1]], len(grid) - 4
    if not ends[0] < grid[4] or not grid[-5] < ends[1]:
        raise ValueError("the knots must lie inside the range of the values")
    bends = BSpline(grid, np.eye(size)[:, 1:], 3)(ends, 2)
    natural = np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
    spline, inside = BSpline(grid, np.eye(size)[:, 1:] @ natural, 3), np.clip(x, *ends)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    return dict(enumerate(basis.T, start=1))
