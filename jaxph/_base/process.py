"""Settings of the process that suit many short passes of NumPy."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

_LARGEST_HEAP_BLOCK = 31 * 2**20  # bytes


@functools.cache
def keep_freed_memory() -> None:
    """Let glibc reuse the memory of temporary arrays, where it would hand it back and fault it in again.

    Its thresholds follow the largest block that was freed (see `mallopt`). This block is never touched.
    """
    np.empty(_LARGEST_HEAP_BLOCK, np.uint8)


class _OneThread:
    """The number of threads belongs to the process, so the last solve to end restores it."""

    def __init__(self) -> None:
        self._lock, self._solves = threading.Lock(), 0
        self._limit: Any = None
        self._blas = ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._solves:
                self._limit = self._blas.limit(limits=1)
            self._solves += 1
        try:
            yield
        finally:
            with self._lock:
                self._solves -= 1
                if not self._solves:
                    self._limit.restore_original_limits()


#: A context in which BLAS has one thread. On short products more would only wait for each other.
one_blas_thread = _OneThread()
