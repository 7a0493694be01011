"""Run each measurement in a fresh process, so that caches, memory and time limits are its own."""

from __future__ import annotations

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

Result = dict[str, Any]
RELEASE = "a38b5fe"
_CHECKOUT = str(Path(__file__).resolve().parents[1])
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


@contextmanager
def release() -> Iterator[str]:
    """A folder with the package as it was at `RELEASE`, taken from the git history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxph"], cwd=_CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield folder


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


def measure(
    function: Callable[..., Result], *args: Any, limit: float = _SETUP_LIMIT, source: str = _CHECKOUT
) -> Result:
    """`function(*args)`, with jaxph from the folder `source`. A run past `limit` counts as that long."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(theirs, function, args))
    with mock.patch.object(sys, "path", [source, *sys.path]):  # which the child inherits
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
