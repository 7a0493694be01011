"""Run each measurement in a fresh process, so that caches, memory and time limits are its own."""

from __future__ import annotations

import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Result = dict[str, Any]
_SETUP_LIMIT = 900.0
_pipe: Any = None


@contextmanager
def timed(result: Result, key: str = "seconds") -> Iterator[None]:
    """Times its block into `result[key]`. The parent's time limit runs during this block only."""
    _pipe.send(("start", None))
    start = time.perf_counter()
    yield
    result[key] = time.perf_counter() - start
    _pipe.send(("stop", None))


def _work(pipe: Any, function: Callable[..., Result], args: tuple[Any, ...]) -> None:
    global _pipe
    _pipe = pipe
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    warnings.simplefilter("ignore")
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    try:
        result = function(*args)
    except ImportError as error:
        result = {"status": f"not installed ({error.name})"}
    result["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    pipe.send(("result", result))


def measure(function: Callable[..., Result], *args: Any, limit: float = _SETUP_LIMIT) -> Result:
    """`function(*args)`. A run that exceeds `limit` counts as that long."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(theirs, function, args))
    process.start()
    theirs.close()
    wait = _SETUP_LIMIT
    try:
        while ours.poll(wait):
            event, result = ours.recv()
            if event == "result":
                return result
            wait = limit if event == "start" else _SETUP_LIMIT
        return {"status": "stopped", "seconds": wait}
    except EOFError:
        return {"status": "crashed"}
    finally:
        process.kill()
        process.join()
