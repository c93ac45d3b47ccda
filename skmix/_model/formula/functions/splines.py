"""Bases for a curve in one column: polynomials and regression splines."""

from typing import Any

import numpy as np

from skmix._model.formula.calling import UNDEFINED, Context
from skmix._model.formula.functions.summaries import weighted_quantiles
from skmix._model.formula.values import (
    Basis,
    Count,
    Flag,
    Number,
    NumberColumn,
    Points,
    Word,
    WrongKindError,
    check_width,
    read_numbers,
)
from skmix._utils.messages import listing, warn
from skmix._utils.typing import Floats, Mask

_EXTRAPOLATIONS = ("extend", "clip", "zero", "na", "raise")
_MAX_DEGREE = 100


def polynomials(
    context: Context, x: NumberColumn, degree: Count = 1, raw: Flag = False
) -> Basis:
    """Return powers of x, made orthonormal over the training rows unless raw.

    They follow p[k + 1] = (x - alpha[k]) p[k] - norms[k] / norms[k - 1] p[k - 1].
    """
    check_width(degree, len(x))
    if not degree:
        raise ValueError("the degree must be at least 1")
    if raw:
        return Basis(range(degree), lambda: x[:, None] ** np.arange(1.0, degree + 1))
    x, weights = _finite(context, x)

    def learn() -> dict[str, Any]:
        if degree >= len(np.unique(x[weights > 0])):
            raise ValueError(
                "the degree must be less than the number of distinct values"
            )
        alpha, norms = np.zeros((2, degree + 1))
        previous, current = np.zeros(len(x)), np.ones(len(x))
        for k in range(degree + 1):
            norms[k] = weights @ current**2
            alpha[k] = weights @ (x * current**2) / norms[k]
            ratio = norms[k] / norms[k - 1] if k else 0
            previous, current = current, (x - alpha[k]) * current - ratio * previous
        return {"alpha": alpha[:-1], "norms": norms}

    state = context.learned(learn)

    def build() -> Floats:
        alpha, norms = state["alpha"], state["norms"]
        powers = np.ones((degree + 1, len(x)))
        for k in range(degree):
            ratio = norms[k] / norms[k - 1] if k else 0
            powers[k + 1] = (x - alpha[k]) * powers[k] - ratio * powers[k - 1]
        return powers[1:].T / np.sqrt(norms[1:])

    return Basis(range(1, degree + 1), build)


def b_spline(
    context: Context,
    x: NumberColumn,
    df: Count | None = None,
    knots: Points | None = None,
    degree: Count = 3,
    include_intercept: Flag = False,
    lower_bound: Number | None = None,
    upper_bound: Number | None = None,
    extrapolation: Word | None = None,
    *,
    intercept: Flag = False,
    boundary_knots: Points | None = None,
) -> Basis:
    """Return B-splines, whose end pieces continue beyond the bounds."""
    x, weights = _finite(context, x)
    first = int(not (include_intercept or intercept))
    if degree > _MAX_DEGREE:
        raise ValueError(f"the degree must be at most {_MAX_DEGREE}")

    def learn() -> dict[str, Any]:
        ends = _ends(x[weights > 0], boundary_knots, lower_bound, upper_bound)
        used = weights * (_inside(x, ends) | (extrapolation == "extend"))
        inner = _inner_knots(x, used, ends, df, knots, n_free=degree + 1 - first)
        return {
            "knots": np.r_[[ends[0]] * (degree + 1), inner, [ends[1]] * (degree + 1)]
        }

    grid = np.asarray(context.learned(learn)["knots"])
    x, kept = _extrapolated(context, x, grid[[0, -1]], extrapolation)
    keys = range(first, len(grid) - degree - 1)
    return Basis(
        keys,
        lambda: _b_splines(x, grid, degree)[:, first:] * kept,
        spans_intercept=not first,
    )


def natural_spline(
    context: Context,
    x: NumberColumn,
    df: Count | None = None,
    knots: Points | None = None,
    intercept: Flag = False,
    boundary_knots: Points | None = None,
) -> Basis:
    """Return cubic B-splines that are straight beyond the bounds."""
    x, weights = _finite(context, x)

    def learn() -> dict[str, Any]:
        ends = _ends(x[weights > 0], boundary_knots)
        used, size = weights * _inside(x, ends), df if knots is None else None
        inner = _inner_knots(x, used, ends, size, knots, n_free=1 + intercept)
        if np.isin(inner, ends).any():
            raise ValueError("the knots must lie inside the range of the values")
        return {"knots": np.r_[[ends[0]] * 4, inner, [ends[1]] * 4]}

    grid = context.learned(learn)["knots"]

    def build() -> Floats:
        from scipy.interpolate import BSpline

        ends, splines = grid[[0, -1]], np.eye(len(grid) - 4)[:, int(not intercept) :]
        curvatures = BSpline(grid, splines, 3)(ends, 2)
        natural = np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:]
        return _straight_beyond(BSpline(grid, splines @ natural, 3), x, ends)

    return Basis(range(1, len(grid) - 6 + intercept), build)


def cardinal_spline(
    context: Context,
    x: NumberColumn,
    df: Count | None = None,
    knots: Points | None = None,
    lower_bound: Number | None = None,
    upper_bound: Number | None = None,
    constraints: Any = None,
    *,
    cyclic: Flag = False,
    extrapolation: Word = "extend",
) -> Basis:
    """Return Wood's cubic regression splines, each 1 at one knot and 0 at the others.

    Each row of ``constraints`` is a combination of them that is taken out, and
    "center" takes out their mean.
    """
    x, weights = _finite(context, x)
    centred = isinstance(constraints, str) and constraints == "center"

    def learn() -> dict[str, Any]:
        if df is None and knots is None:
            raise ValueError("it needs df or knots")
        rows = None if centred or constraints is None else _matrix(constraints)
        n_taken = int(centred) if rows is None else len(rows)
        ends = _ends(x[weights > 0], None, lower_bound, upper_bound)
        distinct = np.unique(x[(weights > 0) & _inside(x, ends)])
        check_width(df or 0, len(x))
        inner = _inner_knots(
            distinct,
            np.ones(len(distinct)),
            ends,
            df,
            knots,
            n_free=2 - cyclic - n_taken,
        )
        grid = np.unique(np.r_[ends, inner])
        if knots is None and len(grid) < len(inner) + 2:
            raise ValueError("it has too few distinct values for so many knots")
        if centred:
            inside, kept = _extrapolated(context, x, ends, extrapolation)
            rows = (weights @ (_cardinal(inside, grid, cyclic) * kept))[
                None
            ] / weights.sum()
        if rows is not None and rows.shape[1] != len(grid) - cyclic:
            raise ValueError(f"each constraint needs {len(grid) - cyclic} numbers")
        return {"knots": grid, "constraints": rows}

    state = context.learned(learn)
    grid, taken = np.asarray(state["knots"]), state["constraints"]
    values, kept = _extrapolated(context, x, grid[[0, -1]], extrapolation)
    n_taken = 0 if taken is None else len(taken)

    def build() -> Floats:
        basis = _cardinal(values, grid, cyclic) * kept
        if taken is None:
            return basis
        return (
            basis @ np.linalg.qr(np.transpose(taken), mode="complete")[0][:, n_taken:]
        )

    return Basis(range(1, len(grid) - cyclic - n_taken + 1), build)


def _finite(context: Context, x: Floats) -> tuple[Floats, Floats]:
    """Return values that are all finite, and weights of 0 where they were not."""
    if not (finite := np.isfinite(x)).all():
        context.gaps = context.gaps | UNDEFINED * ~finite
        x = np.where(finite, x, 0)
    return x, context.weights


def _ends(
    x: Floats,
    given: Floats | None,
    lower: float | None = None,
    upper: float | None = None,
) -> Floats:
    if given is None:
        given = np.array(
            [x.min() if lower is None else lower, x.max() if upper is None else upper]
        )
    if len(given) != 2 or not -np.inf < given[0] < given[1] < np.inf:
        raise ValueError("a spline needs two finite bounds, the lower below the upper")
    return given


def _inside(x: Floats, ends: Floats) -> Mask:
    return np.asarray((x >= ends[0]) & (x <= ends[1]))


def _inner_knots(
    x: Floats,
    weights: Floats,
    ends: Floats,
    df: int | None,
    knots: Floats | None,
    *,
    n_free: int,
) -> Floats:
    """Return the given knots, or df - n_free of them at evenly spaced quantiles."""
    if df is not None and knots is not None:
        raise ValueError("it takes either df or knots, not both")
    check_width(df or n_free + (0 if knots is None else len(knots)), len(x))
    if df is not None:
        if df < max(n_free, 1):
            raise ValueError(f"df must be at least {max(n_free, 1)}")
        if not weights.any():
            raise ValueError("no value lies between the bounds")
        levels = np.linspace(0, 1, df - n_free + 2)[1:-1]
        knots = weighted_quantiles(x[weights > 0], weights[weights > 0], levels)
    inner = np.zeros(0) if knots is None else np.sort(knots)
    if not _inside(inner, ends).all():
        raise ValueError(f"the knots must lie between {ends[0]:g} and {ends[1]:g}")
    return inner


def _extrapolated(
    context: Context, x: Floats, ends: Floats, rule: str | None
) -> tuple[Floats, Any]:
    """Return the values to evaluate a spline at, and a factor for each row's result."""
    if rule not in (None, *_EXTRAPOLATIONS):
        raise ValueError(f"extrapolation must be one of {listing(_EXTRAPOLATIONS)}")
    beyond = ~_inside(x, ends) & (context.gaps == 0)
    problem = (
        f"{np.count_nonzero(beyond):,} of {len(x):,} rows lie outside the range of"
    )
    if beyond.any() and rule in ("raise", "na"):
        raise ValueError(f"{problem} the spline, {ends[0]:g} to {ends[1]:g}")
    if beyond.any() and rule is None:
        warn(
            f"{problem} bs(), {ends[0]:g} to {ends[1]:g}, where the spline is "
            "extrapolated. Give it lower_bound, upper_bound or extrapolation, or use "
            "ns().",
            UserWarning,
        )
    return np.clip(x, *ends) if rule == "clip" else x, ~beyond[
        :, None
    ] if rule == "zero" else 1


def _b_splines(x: Floats, grid: Floats, degree: int) -> Floats:
    from scipy.interpolate import BSpline

    # An inner knot on a bound adds a spline that is 0 everywhere.
    before, after = (int(np.sum(grid == end)) - degree - 1 for end in grid[[0, -1]])
    needed = grid[before : len(grid) - after]
    basis = BSpline.design_matrix(x, needed, degree, extrapolate=True).toarray()
    return np.pad(basis, [(0, 0), (before, after)]) if before or after else basis


def _cardinal(x: Floats, grid: Floats, cyclic: bool) -> Floats:
    from scipy.interpolate import CubicSpline

    if not cyclic:
        spline = CubicSpline(grid, np.eye(len(grid)), bc_type="natural")
        return _straight_beyond(spline, x, grid[[0, -1]])
    heights = np.eye(len(grid) - 1)
    return np.asarray(
        CubicSpline(grid, np.vstack([heights, heights[0]]), bc_type="periodic")(x)
    )


def _straight_beyond(spline: Any, x: Floats, ends: Floats) -> Floats:
    inside = np.clip(x, *ends)
    return np.asarray(spline(inside) + (x - inside)[:, None] * spline(inside, 1))


def _matrix(constraints: Any) -> Floats:
    try:
        return np.atleast_2d(read_numbers(constraints))
    except WrongKindError:
        raise ValueError("constraints must be 'center' or a matrix") from None
