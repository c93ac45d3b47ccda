"""Checks of constructor and method arguments."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from skmix._utils.messages import listing


def check_option(value: Any, name: str, options: Sequence[str]) -> None:
    """Require one of a few strings."""
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {listing(options)}; got {value!r}.")


def check_flag(value: Any, name: str) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def is_integer(value: Any) -> bool:
    """Tell whether a value is an integer, and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(value: Any, name: str, minimum: int) -> None:
    """Require an integer no less than ``minimum``."""
    if not (is_integer(value) and value >= minimum):
        raise ValueError(f"{name} must be an integer >= {minimum}; got {value!r}.")


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    """Require a finite positive number."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        sign = ">=" if or_zero else ">"
        raise ValueError(f"{name} must be a finite number {sign} 0; got {value!r}.")


def check_level(alpha: Any) -> None:
    """Require a significance level."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise ValueError(
            f"alpha must lie between 0 and 1, as 0.05 for a 95% interval; "
            f"got {alpha!r}."
        )


def check_interval(alpha: Any, kind: Any) -> None:
    """Require the level and the kind of a prediction interval."""
    check_level(alpha)
    check_option(kind, "kind", ["mean", "observation"])


def read_generator(random_state: Any) -> np.random.Generator:
    """Return a generator, from one or from scikit-learn's kinds of seed."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(
        check_random_state(random_state).randint(2**31 - 1, size=4)
    )


def check_n_jobs(n_jobs: Any) -> None:
    """Require a count of workers as joblib reads it."""
    if not (n_jobs is None or (is_integer(n_jobs) and n_jobs != 0)):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")


def check_verbose(verbose: Any) -> None:
    """Require a verbosity: a flag or a count."""
    if not isinstance(verbose, bool | np.bool_):
        check_integer(verbose, "verbose", 0)


def locate(key: Any, names: Sequence[str], argument: str) -> int:
    """Return the position that a name or a position stands for."""
    if isinstance(key, str) and key in names:
        return list(names).index(key)
    if is_integer(key) and -len(names) <= key < len(names):
        return int(key) % len(names)
    if not len(names):
        raise ValueError(f"{argument} has nothing that it could name; got {key!r}.")
    raise ValueError(
        f"{argument} must be one of {listing(names)}, or a position from 0 to "
        f"{len(names) - 1}; got {key!r}."
    )


def locate_all(keys: Any, names: Sequence[str], argument: str) -> list[int]:
    """Return the positions for a list of names or positions, or for a single one."""
    if isinstance(keys, str) or not np.iterable(keys):
        keys = [keys]
    index = {name: position for position, name in enumerate(names)}
    positions = [
        index[key]
        if isinstance(key, str) and key in index
        else locate(key, names, f"Each entry of {argument}")
        for key in keys
    ]
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} has a repeated entry: {keys!r}.")
    return positions
