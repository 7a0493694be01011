"""Programs in HiGHS."""

from __future__ import annotations

import concurrent.futures
import functools
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import numpy as np

from jaxph._base.optional import optional_module
from jaxph._integer.program import Program

# HiGHS's statuses, by their names
OPTIMAL, INFEASIBLE, UNBOUNDED = "kOptimal", "kInfeasible", "kUnbounded"
FEASIBILITY = 1e-7  # its tolerance on rows and bounds
INTEGRALITY = 1e-9  # a number this near to a whole one is whole
_BY_ROW, _MINIMISE = 2, 1
POLL_SECONDS = 0.2  # between looks at the clock, while other threads work


class UndecidedError(Exception):
    """A search cannot reach a verdict, for numerical reasons or within its share of the work."""


@functools.cache
def highspy() -> Any:
    return optional_module("highspy", "mip")


def load(program: Program, **options: Any) -> Any:
    highs, matrix = highspy().Highs(), program.matrix
    for name, value in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
        highs.setOptionValue(name, value)
    status = highs.passModel(
        *(*matrix.shape[::-1], matrix.nnz, _BY_ROW, _MINIMISE, program.constant, program.cost),
        *(program.lower, program.upper, program.row_lower, program.row_upper),
        *(matrix.indptr, matrix.indices, matrix.data, program.integer.astype(np.int32)),
    )
    if status.name == "kError":
        raise UndecidedError
    return highs


def solve_lp(highs: Any) -> str:
    """Solve a linear program, and give its status. If its last basis leads nowhere, start afresh."""
    for _ in range(2):
        highs.run()
        if (status := highs.getModelStatus().name) in (OPTIMAL, INFEASIBLE, UNBOUNDED):
            return str(status)
        highs.clearSolver()
    raise UndecidedError


def watch(highs: Any, stops: Callable[[Any], bool], improves: Callable[[Any], None] | None = None) -> None:
    """While HiGHS solves an integer program, show its state to `stops`, and each better one to `improves`."""
    kinds = highspy().cb.HighsCallbackType

    def callback(kind: int, _: str, state: Any, reply: Any, __: Any) -> None:
        if improves is not None and kind == kinds.kCallbackMipImprovingSolution:
            improves(state)
        elif stops(state):
            reply.user_interrupt = True

    highs.setCallback(callback, None)
    highs.startCallback(kinds.kCallbackMipInterrupt)
    if improves is not None:
        highs.startCallback(kinds.kCallbackMipImprovingSolution)


def waiting(futures: Sequence[concurrent.futures.Future[Any]]) -> Iterator[None]:
    """Yields now and then until they are done."""
    while concurrent.futures.wait(futures, POLL_SECONDS).not_done:
        yield


def interruptible(highs: Any, stopping: threading.Event) -> Generator[None, None, str]:
    """As `solve_lp`, in a thread, which ends early once `stopping` is set."""

    def callback(*arguments: Any) -> None:
        arguments[3].user_interrupt = stopping.is_set()

    highs.setCallback(callback, None)
    highs.startCallback(highspy().cb.HighsCallbackType.kCallbackSimplexInterrupt)
    yield from waiting([future := in_thread(solve_lp, highs)])
    return str(future.result())


def in_thread(function: Callable[..., Any], *args: Any) -> concurrent.futures.Future[Any]:
    thread = concurrent.futures.ThreadPoolExecutor(1)
    future = thread.submit(function, *args)
    thread.shutdown(wait=False)
    return future
