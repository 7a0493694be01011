"""Suites whose peer is the first release, taken from the git history."""

from __future__ import annotations

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import first_calls
import instances
from isolate import Result, measure

RELEASE = "598f6f7"
Row = dict[str, Any]


@contextlib.contextmanager
def release(commit: str = RELEASE) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxph"], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def row(problem: str, own: Result, old: Result) -> Row:
    times = {"jaxph s": own["seconds"], "peer": "release", "peer s": old["seconds"]}
    return {
        "problem": problem,
        **times,
        "ratio": old["seconds"] / own["seconds"],
        "at least": "status" in old,
    }


def first_call(limit: float) -> Iterator[Row]:
    """From the call to the answer, in a new process. The release has no cache in any row."""
    with release() as source:
        for case in first_calls.CASES:
            old = measure(first_calls.first, source, case, None)
            yield row(f"{case}, nothing cached", measure(first_calls.first, None, case, None), old)
            with tempfile.TemporaryDirectory() as cache:
                measure(first_calls.first, None, case, cache)
                yield row(f"{case}, cached", measure(first_calls.first, None, case, cache), old)
        for steps in (10, 365):
            times = (measure(first_calls.looped, s, steps, limit=min(limit, 30)) for s in (None, source))
            yield row(f"a loop of {steps} steps", *times)


def later_calls(limit: float) -> Iterator[Row]:
    """Compiled solves, verdict and tracing included."""
    cases = [("farmer", None), ("hydro", None), ("portfolio", None), ("portfolio", 100_000), ("farmer", 1000)]
    if instances.smps_folder():
        cases += [
            ("pgp2", None),
            ("stocfor3", None),
            ("lands3", 10_000),
            ("20term", 100),
            ("storm", 100),
            ("ssn", 100),
        ]
    with release() as source:
        for name, count in cases:
            times = (measure(first_calls.compiled, s, name, count) for s in (None, source))
            yield row(name + (f", {count:,}" if count else ""), *times)
