"""A user's function, read as a minimisation over a box."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds

from skmix._utils.arguments import locate_all
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Mask

# Enough results of jac=True to span a line search and the differences after it.
_REMEMBERED = 1024


@dataclass(frozen=True)
class Problem:
    """Minimise ``sign * fun``. A parameter with equal bounds is fixed."""

    fun: Callable
    jac: Callable | None
    hess: Callable | None
    args: tuple
    sign: float
    lower: Floats
    upper: Floats

    def value(self, x: Floats) -> float:
        """Return the objective, or +inf where it is not finite."""
        value = self._call(self.fun, "The objective", x, ()).item()
        return value if np.isfinite(value) else np.inf

    def gradient(self, x: Floats) -> Floats:
        """Return the given gradient."""
        assert self.jac is not None
        return self._call(self.jac, "jac", x, x.shape)

    def hessian(self, x: Floats) -> Floats:
        """Return the given Hessian."""
        assert self.hess is not None
        hessian = self._call(self.hess, "hess", x, 2 * x.shape)
        return (hessian + hessian.T) / 2

    def clip(self, x: Floats) -> Floats:
        """Return the nearest point of the box."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def _call(self, function: Callable, name: str, x: Floats, shape: tuple) -> Floats:
        # Trial points may overflow; a result that is not finite is dealt with.
        with np.errstate(all="ignore"):
            answer = function(x.copy(), *self.args)
        try:
            result = np.asarray(answer.toarray() if sparse.issparse(answer) else answer)
            if result.dtype.kind == "c":  # a power of a negative Python float
                result = np.where(result.imag == 0, result.real, np.nan)
            if answer is not None:
                return self.sign * result.astype(float).reshape(shape)
        except (TypeError, ValueError):
            pass
        wanted = f"an array of shape {shape}" if shape else "one number"
        found = f"shape {answer.shape}" if hasattr(answer, "shape") else repr(answer)
        raise ValueError(f"{name} must return {wanted}; got {found:.80}.")


def read_problem(
    fun: Any,
    jac: Any,
    hess: Any,
    args: Any,
    sign: float,
    bounds: Any,
    points: Floats,
    names: Sequence[str],
) -> Problem:
    """Check a user's functions, and that the points lie within the bounds."""
    if not callable(fun):
        raise ValueError(f"The objective must be callable; got {fun!r}.")
    if jac is True:
        both = _Remembered(fun)
        fun, jac = _Part(both, 0), _Part(both, 1)
    lower, upper = read_bounds(bounds, names)
    outside = np.atleast_2d((points < lower) | (points > upper)).any(axis=0)
    if outside.any():
        raise ValueError(
            f"The given values lie outside the bounds for {_named(names, outside)}."
        )
    return Problem(
        fun,
        _read_derivative(jac, "jac"),
        _read_derivative(hess, "hess"),
        args if isinstance(args, tuple) else (args,),
        sign,
        lower,
        upper,
    )


def read_points(values: Any, name: str, max_ndim: int) -> Floats:
    """Return a finite copy of a vector of parameters, or of rows of them."""
    try:
        points = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None
    if points.ndim > max_ndim or not points.size:
        rows = ", or a row of them for each start" * (max_ndim > 1)
        raise ValueError(
            f"{name} must be a vector of parameters{rows}; got shape {points.shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return points


def read_names(names: Any, size: int) -> list[str]:
    """Return one name for each parameter: ``x0``, ``x1``, ... by default."""
    if names is None:
        return [f"x{position}" for position in range(size)]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if not len(names) == len(set(names)) == size:
        raise ValueError(
            f"names must hold {size} distinct names, one for each parameter; got "
            f"{listing(names)}."
        )
    return names


def read_fixed(fixed: Any, names: Sequence[str]) -> Mask:
    """Return a mask from a mask, or from names and positions."""
    mask = np.zeros(len(names), dtype=bool)
    if fixed is None:
        return mask
    if np.asarray(fixed).dtype != bool:
        mask[locate_all(fixed, names, "fixed")] = True
    elif np.shape(fixed) == mask.shape:
        mask[:] = fixed
    else:
        raise ValueError(f"As a mask, fixed must have {len(names)} entries.")
    return mask


def read_bounds(bounds: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the lower and the upper limits, infinite where there are none."""
    size = len(names)
    try:
        if isinstance(bounds, Bounds):
            lower, upper = (np.full(size, end, float) for end in (bounds.lb, bounds.ub))
        else:
            pairs = [(None, None)] * size if bounds is None else bounds
            ends = [
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in pairs
            ]
            lower, upper = np.array(ends, dtype=float).reshape(size, 2).T
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must hold a (low, high) pair for each of the {size} parameters, "
            f"with None for no limit, or be a scipy.optimize.Bounds; got {bounds!r}."
        ) from None
    wrong = ~(lower <= upper)
    if wrong.any():
        raise ValueError(f"bounds must have low <= high for {_named(names, wrong)}.")
    return lower, upper


def _read_derivative(derivative: Any, name: str) -> Callable | None:
    if callable(derivative):
        return derivative
    if derivative in (None, False, "2-point", "3-point"):
        return None
    raise ValueError(f"{name} must be callable or None; got {derivative!r}.")


def _named(names: Sequence[str], chosen: ArrayLike) -> str:
    return listing(names[position] for position in np.flatnonzero(chosen).tolist())


@dataclass(frozen=True)
class _Part:
    """One of the two results of a function that returns its gradient too."""

    function: Callable
    position: int

    def __call__(self, x: Floats, *args: Any) -> Any:
        return self.function(x, *args)[self.position]


class _Remembered:
    """Caches a function that returns a value and a gradient, for recent points."""

    def __init__(self, function: Callable) -> None:
        self._function = function
        self._results: dict[bytes, tuple] = {}

    def __call__(self, x: Floats, *args: Any) -> tuple:
        key = x.tobytes()
        if (result := self._results.get(key)) is None:
            answer = self._function(x, *args)
            try:
                value, gradient = answer
            except (TypeError, ValueError):
                raise ValueError(
                    "With jac=True the objective must return its value and its "
                    f"gradient; got {answer!r:.80}."
                ) from None
            # The function may fill the same arrays again at its next call.
            result = self._results[key] = copy(value), copy(gradient)
            if len(self._results) > 2 * _REMEMBERED:
                self._results = dict(list(self._results.items())[-_REMEMBERED:])
        return result

    def __reduce__(self) -> tuple[type, tuple[Callable]]:
        return _Remembered, (self._function,)
