"""One joblib pool for many rounds of work on the same large object.

joblib serialises a task's arguments with every call. Here the shared object is
serialised at most once, and a worker keeps it: tasks carry only a token, and the
object follows to a worker that reports not having it. That needs no shared memory
or disk, so it holds on any backend.
"""

import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from skmix._threads import single_threaded_blas

_Shared = TypeVar("_Shared")
_Result = TypeVar("_Result")

# What this process holds for the pools that it serves, by token, oldest first.
_held: dict[str, Any] = {}
# A worker that misses the end of a pool must not keep its object for ever.
_MAX_HELD = 4
# Several tasks for each worker even out their speeds.
_TASKS_PER_WORKER = 4


class Workers(Generic[_Shared]):
    """A context in which to call ``function(shared, item)`` for many items.

    BLAS has one thread here and in the workers alike, since its rounding depends
    on the count and ``n_jobs`` must not change a result.
    """

    def __init__(self, shared: _Shared, n_jobs: int | None) -> None:
        self.shared, self._n_jobs = shared, n_jobs
        self._size = effective_n_jobs(n_jobs)
        self._token, self._parcel = uuid.uuid4().hex, _Parcel(shared)
        self._sent = False

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._stack.enter_context(single_threaded_blas())
        if self._size > 1:
            pool = Parallel(self._n_jobs, batch_size=1, pre_dispatch="all")
            self._pool = self._stack.enter_context(pool)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if self._sent and error is None:
                self._pool(
                    delayed(_release)(self._token) for _ in range(2 * self._size)
                )
            _release(self._token)

    def map(
        self, function: Callable[[_Shared, Any], _Result], items: Sequence[Any]
    ) -> list[_Result]:
        """Return the results in the order of the items."""
        if self._size == 1 or len(items) < 2:
            return [function(self.shared, item) for item in items]
        n_tasks = min(_TASKS_PER_WORKER * self._size, len(items))
        results: list[Any] = [None] * len(items)
        waiting = list(range(n_tasks))
        parcel = None if self._sent else self._parcel
        self._sent = True
        while waiting:
            answers = self._pool(
                delayed(_work)(self._token, parcel, function, items[first::n_tasks])
                for first in waiting
            )
            for first, answer in zip(list(waiting), answers, strict=True):
                if answer is not None:
                    results[first::n_tasks] = answer
                    waiting.remove(first)
            parcel = self._parcel
        return results

    def stream(
        self, function: Callable[[_Shared, Any], _Result], items: Sequence[Any]
    ) -> Iterator[_Result]:
        """Yield the results in order, a round at a time, so as to show progress."""
        size = 1 if self._size == 1 else _TASKS_PER_WORKER * self._size
        for start in range(0, len(items), size):
            yield from self.map(function, items[start : start + size])


class _Parcel:
    """An object that is serialised once, and only if a backend needs that."""

    def __init__(self, content: Any, packed: bytes | None = None) -> None:
        self._content, self._packed = content, packed

    def open(self) -> Any:
        return self._content if self._packed is None else pickle.loads(self._packed)[0]

    @cached_property
    def _bytes(self) -> bytes:
        # The wrapper turns to cloudpickle, which takes lambdas and closures.
        wrapped = wrap_non_picklable_objects([self._content], keep_wrapper=False)
        return self._packed or pickle.dumps(wrapped)

    def __reduce__(self) -> tuple[type, tuple[None, bytes]]:
        return _Parcel, (None, self._bytes)


def _work(
    token: str, parcel: _Parcel | None, function: Callable, items: Sequence[Any]
) -> list[Any] | None:
    shared = _held.get(token)
    if shared is None:
        if parcel is None:
            return None
        shared = _held[token] = parcel.open()
        for stale in list(_held)[:-_MAX_HELD]:
            _release(stale)
    with single_threaded_blas():
        return [function(shared, item) for item in items]


def _release(token: str) -> None:
    _held.pop(token, None)
