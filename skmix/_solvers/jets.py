"""Partial derivatives up to the third order, carried through compositions.

A *jet* maps each sorted tuple of inputs to the derivative in them, so () is the value,
(0,) a first derivative and (0, 0, 2) a third. What is missing is 0. The *keys* are the
derivatives that are wanted; with each they must hold all its subsets.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, reduce
from itertools import combinations_with_replacement, product
from typing import Any, TypeAlias

import numpy as np

Key: TypeAlias = tuple[int, ...]
Jet: TypeAlias = dict[Key, Any]
# From a key to that derivative of a function in its arguments, or None if it is 0.
Outer: TypeAlias = Callable[[Key], Any]

VALUE: tuple[Key, ...] = ((),)
_PARTITIONS: dict[int, list[list[Key]]] = {
    1: [[(0,)]],
    2: [[(0, 1)], [(0,), (1,)]],
    3: [
        [(0, 1, 2)],
        [(0, 1), (2,)],
        [(0, 2), (1,)],
        [(1, 2), (0,)],
        [(0,), (1,), (2,)],
    ],
}


@cache
def keys_up_to(order: int, inner: Key, others: Key = ()) -> tuple[Key, ...]:
    """Return the derivatives in the ``inner`` inputs and at most one of the others."""
    return VALUE + tuple(
        dict.fromkeys(
            tuple(sorted((*rest, last)))
            for size in range(order)
            for rest in combinations_with_replacement(inner, size)
            for last in (*inner, *others)
        )
    )


def compose(outer: Outer, arguments: Sequence[Jet], keys: Iterable[Key]) -> Jet:
    """Return the jet of a function of some jets, by Faà di Bruno's formula."""
    known: Jet = {(): outer(())}
    result = known.copy()
    for key, own, factors in _terms(tuple(map(tuple, arguments)), tuple(keys)):
        if own not in known:
            known[own] = outer(own)
        if known[own] is not None:
            term = reduce(_times, [arguments[j][b] for j, b in factors])
            term = _times(known[own], term)
            result[key] = result[key] + term if key in result else term
    return result


@lru_cache(maxsize=256)
def _terms(present: tuple[tuple[Key, ...], ...], keys: tuple[Key, ...]) -> list[Any]:
    """List each term's key, its outer derivative, and its arguments' derivatives."""
    terms = []
    for key in filter(None, keys):
        for partition in _PARTITIONS[len(key)]:
            blocks = [tuple(key[i] for i in block) for block in partition]
            able = ([j for j, jet in enumerate(present) if b in jet] for b in blocks)
            terms += [
                (key, tuple(sorted(chosen)), [*zip(chosen, blocks, strict=True)])
                for chosen in product(*able)
            ]
    return terms


def apply(derivatives: Sequence[Any], argument: Jet, keys: Iterable[Key]) -> Jet:
    """Compose with a function of one variable, given its value and derivatives."""
    return compose(lambda key: derivatives[len(key)], [argument], keys)


def combine(*terms: tuple[Any, Jet]) -> Jet:
    """Return the sum of some jets, each times a constant."""
    total: Jet = {}
    for weight, jet in terms:
        for key, value in jet.items():
            term = _times(weight, value)
            total[key] = total[key] + term if key in total else term
    return total


def softplus(argument: Jet, keys: Iterable[Key]) -> Jet:
    """Return the jet of log(1 + exp(x))."""
    x = argument[()]
    small = np.exp(-np.abs(x))
    value = np.maximum(x, 0) + np.log1p(small)
    if len(argument) == 1:
        return {(): value}
    larger = 1 / (1 + small)
    first, second = np.where(x > 0, 1, small) * larger, small * larger**2
    return apply([value, first, second, second * (1 - 2 * first)], argument, keys)


def _times(first: Any, second: Any) -> Any:
    if type(first) is float and first == 1:
        return second
    return first if type(second) is float and second == 1 else first * second
