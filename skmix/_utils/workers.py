"""One joblib pool for many rounds of work on the same large object.

joblib serialises a task's arguments with every call, so here a task carries only a
token for the shared object. A thread finds the object by that. A worker in another
process reports that it lacks it, and is sent it as an array, which joblib hands to each
worker once: its processes map one file, and Dask scatters it. The worker then keeps it.
"""

import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from skmix._utils.threads import single_threaded_blas

_Shared = TypeVar("_Shared")
_Result = TypeVar("_Result")

# The objects of the pools that this process has open, by token.
_own: dict[str, Any] = {}
# What it holds for the pools of other processes, by token, oldest first.
_held: dict[str, Any] = {}
# A worker that misses the end of a pool must not keep its object for ever.
_MAX_HELD = 4
# Several tasks for each worker even out their speeds.
_TASKS_PER_WORKER = 4
# An array of fewer bytes costs less to send with each task than to map.
_SMALL = 16_384


class Workers(Generic[_Shared]):
    """A context in which to call ``function(shared, item)`` for many items.

    BLAS has one thread here and in the workers alike, since its rounding depends
    on the count and ``n_jobs`` must not change a result.
    """

    def __init__(self, shared: _Shared, n_jobs: int | None) -> None:
        self.shared, self._n_jobs = shared, n_jobs
        self._size = effective_n_jobs(n_jobs)
        self._token = uuid.uuid4().hex
        self._sent = False

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._stack.enter_context(single_threaded_blas())
        if self._size > 1:
            pool = Parallel(
                self._n_jobs, batch_size=1, pre_dispatch="all", max_nbytes=_SMALL
            )
            self._pool = self._stack.enter_context(pool)
            _own[self._token] = self.shared
            self._stack.callback(_own.pop, self._token)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if self._sent and error is None:
                self._pool(
                    delayed(_release)(self._token) for _ in range(2 * self._size)
                )

    def map(
        self, function: Callable[[_Shared, Any], _Result], items: Sequence[Any]
    ) -> list[_Result]:
        """Return the results in the order of the items."""
        if self._size == 1 or len(items) < 2:
            return [function(self.shared, item) for item in items]
        n_tasks = min(_TASKS_PER_WORKER * self._size, len(items))
        results: list[Any] = [None] * len(items)
        waiting = list(range(n_tasks))
        parcel = None
        while waiting:
            answers = self._pool(
                delayed(_work)(self._token, parcel, function, items[first::n_tasks])
                for first in waiting
            )
            for first, answer in zip(list(waiting), answers, strict=True):
                if answer is not None:
                    results[first::n_tasks] = answer
                    waiting.remove(first)
            if waiting:
                parcel, self._sent = self._parcel, True
        return results

    @cached_property
    def _parcel(self) -> np.ndarray:
        # The wrapper turns to cloudpickle, which takes lambdas and closures.
        wrapped = wrap_non_picklable_objects([self.shared], keep_wrapper=False)
        return np.frombuffer(pickle.dumps(wrapped), np.uint8)

    def stream(
        self, function: Callable[[_Shared, Any], _Result], items: Sequence[Any]
    ) -> Iterator[_Result]:
        """Yield the results in order, a round at a time, so as to show progress."""
        size = 1 if self._size == 1 else _TASKS_PER_WORKER * self._size
        for start in range(0, len(items), size):
            yield from self.map(function, items[start : start + size])


def _work(
    token: str, parcel: Any, function: Callable, items: Sequence[Any]
) -> list[Any] | None:
    shared = _own.get(token, _held.get(token))
    if shared is None:
        if parcel is None:
            return None
        shared = _held[token] = pickle.loads(parcel.data)[0]
        for stale in list(_held)[:-_MAX_HELD]:
            _release(stale)
    with single_threaded_blas():
        return [function(shared, item) for item in items]


def _release(token: str) -> None:
    _held.pop(token, None)
