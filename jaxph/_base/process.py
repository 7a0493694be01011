"""Settings of the process that suit many short passes of NumPy."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import gc
import threading
from collections.abc import Iterator

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
from threadpoolctl import LibController, ThreadpoolController

_LARGEST_HEAP_BLOCK = 31 * 2**20  # bytes
_MANY_UNKNOWNS = 1_000_000


@functools.cache
def keep_freed_memory() -> None:
    """Let glibc reuse the memory of temporary arrays, where it would hand it back and fault it in again.

    Its thresholds follow the largest block that was freed (see `mallopt`). This block is never touched.
    """
    np.empty(_LARGEST_HEAP_BLOCK, np.uint8)


def release_freed_memory(unknowns: int) -> None:
    """After a large solve, let glibc hand back the free parts of its heap, which other arrays may not fit."""
    if unknowns > _MANY_UNKNOWNS:
        with contextlib.suppress(OSError, TypeError, AttributeError):  # there is no glibc
            ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Pause the cyclic garbage collector during work that makes many small objects and few cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _OneThread:
    """The number of threads belongs to the process, so the last solve to end restores it."""

    def __init__(self) -> None:
        self._lock, self._solves = threading.Lock(), 0
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._threads: list[tuple[LibController, int]] = []

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._solves:
                counts = ((blas, blas.num_threads or 1) for blas in self._libraries)
                self._threads = [(blas, count) for blas, count in counts if count > 1]
                for blas, _ in self._threads:
                    blas.set_num_threads(1)
            self._solves += 1
        try:
            yield
        finally:
            with self._lock:
                self._solves -= 1
                for blas, count in () if self._solves else self._threads:
                    blas.set_num_threads(count)


#: A context in which BLAS has one thread. On short products more would only wait for each other.
one_blas_thread = _OneThread()
