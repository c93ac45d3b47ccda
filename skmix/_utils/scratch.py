"""Room in which NumPy's temporary arrays reuse memory, for the length of one task.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, under which each large array comes
fresh from the system, and the page faults take longer than the arithmetic. But malloc
asks the system only when it has no free room, and gives back only the top of its heap.
So free room below a buffer that is still held serves one array after another.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# 61 MB in all, in pieces that are below the 128 kB at which malloc leaves the heap.
_N_PIECES, _PIECE_BYTES = 512, 120_000


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Hold such room until the block ends. No setting of the process changes."""
    n_pieces = _N_PIECES if "MALLOC_TRIM_THRESHOLD_" in os.environ else 0
    pieces = [np.empty(_PIECE_BYTES, np.uint8) for _ in range(n_pieces)]
    del pieces[:-1]
    yield
