"""Letting NumPy reuse its temporary arrays in a process that was told to free eagerly.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, under which glibc maps every array
above 128 kB anew from the system. The page faults then take longer than the arithmetic.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# mallopt's codes for the two thresholds, the variables that set them, and our values.
_THRESHOLDS = {
    -1: ("MALLOC_TRIM_THRESHOLD_", 2**26),
    -3: ("MALLOC_MMAP_THRESHOLD_", 2**24),
}
_DEFAULT = 2**17
_lock, _users = threading.Lock(), set[object]()


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise the thresholds while any thread is inside, and then put them back."""
    if not (settings := _settings()):
        yield
        return
    user = object()
    with _lock:
        _users.add(user)
        _apply({code: ours for code, (_, ours) in _THRESHOLDS.items()})
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _apply(settings)


@cache
def _settings() -> dict[int, int]:
    """Return the thresholds of this process, unless glibc is adapting them itself."""
    texts = {code: os.environ.get(name, "") for code, (name, _) in _THRESHOLDS.items()}
    if not any(texts.values()) or platform.libc_ver()[0] != "glibc":
        return {}
    return {
        code: int(text) if text.isdigit() else _DEFAULT for code, text in texts.items()
    }


def _apply(settings: dict[int, int]) -> None:
    for code, size in settings.items():
        ctypes.CDLL(None).mallopt(code, min(size, 2**31 - 1))
