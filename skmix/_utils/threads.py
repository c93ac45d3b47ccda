"""Thread control: BLAS held to one thread, and a light pool for NumPy work."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

_owner = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    # Building one takes milliseconds, as long as a small fit.
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, which is fastest for small matrices.

    The limit belongs to the process, and threadpoolctl lets only the thread that set it
    lift it. So among fits in several threads, the first holds it while it runs.
    """
    with ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


@contextmanager
def thread_map(n_jobs: int | None) -> Iterator[Callable]:
    """Yield an ordered ``map`` over ``n_jobs`` threads.

    joblib polls for results every 10 ms, which is longer than the tasks here.
    """
    n_threads = effective_n_jobs(n_jobs)
    if n_threads == 1:
        yield map
    else:
        with ThreadPoolExecutor(n_threads) as pool:
            yield pool.map
