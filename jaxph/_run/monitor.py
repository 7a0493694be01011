"""Watch a solve from the host: progress, history, callbacks, time limits, checkpoints and Ctrl-C.

A compiled loop never calls back. It pauses about twice a second, and is entered again.
"""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np

from jaxph._io.files import why_unwritable
from jaxph._io.saved import save
from jaxph._statement.data import expect
from jaxph._statement.progress import Progress
from jaxph._statement.solution import Solution
from jaxph._statement.status import Cause

_PAUSE = 0.5  # seconds between looks: each costs a dispatch and a fresh set of buffers
_GROWTH, _LONGEST = 4, 2**20  # of the checks between looks, while those come much sooner than that
_BAR = "{desc}: iteration {n} [{elapsed}{postfix}]"
_NOTE = "value={value:.8g}, gap={gap:.1e}, primal={primal_residual:.1e}, dual={dual_residual:.1e}"


@dataclass(frozen=True)
class Watch:
    """The arguments of `solve` that need the host."""

    progress: bool
    history: bool
    callback: Callable[[Progress], Any] | None
    time_limit: float | None
    checkpoint: Any
    checkpoint_interval: float

    def __post_init__(self) -> None:
        holds = self.callback is None or callable(self.callback)
        expect(holds, "callback", "a function of a Progress", self.callback)
        for name in ("time_limit", "checkpoint_interval"):
            seconds = getattr(self, name)
            holds = isinstance(seconds, int | float | np.number) and bool(seconds >= 0)
            if seconds is not None or name != "time_limit":
                expect(holds, name, "a number of seconds, at least 0", seconds)
        if self.checkpoint is not None:
            is_path = isinstance(self.checkpoint, str | os.PathLike)
            expect(is_path, "checkpoint", "a path in a folder that exists", self.checkpoint)
            fault = why_unwritable(self.checkpoint) if jax.process_index() == 0 else None
            if agree(fault is not None)[0]:
                raise ValueError(
                    f"checkpoint must be a file that can be written, in a folder that exists; got "
                    f"{self.checkpoint!r}: {fault or 'the first process cannot write it'}"
                )

    @property
    def needs_host(self) -> bool:
        return self.history or (self.callback, self.time_limit, self.checkpoint) != (None, None, None)

    def deadline(self, started: float) -> float:
        """The reading of `time.monotonic` at which a call that `started` then is out of time."""
        return np.inf if self.time_limit is None else started + self.time_limit

    def is_late(self, started: float) -> bool:
        return time.monotonic() >= self.deadline(started)

    def refuse_under_transformation(self) -> None:
        """Raise for an option that needs the host. A progress bar changes no result, and is left out."""
        for name in ("history", "callback", "time_limit", "checkpoint"):
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise ValueError(f"{name} needs the host, so it cannot be used under jit or vmap")


class Runner(Protocol):
    """A solve under way, by either method."""

    @property
    def cause(self) -> int:
        """`Cause.RUNNING` or more, until it has ended."""

    def advance(self, checks: int) -> None:
        """Go on for at least one check, and at most this many."""

    def stop(self, cause: int) -> None: ...

    def progress(self, seconds: float) -> Progress: ...


def drive(
    runner: Runner, watch: Watch, started: float, best: Callable[[], Solution]
) -> dict[str, Any] | None:
    """Run to a verdict, or until the user or the clock says stop. Gives the history, if that is wanted."""
    records: list[Progress] = []
    saved = time.monotonic()
    every_check = watch.history or watch.callback is not None
    # Processes may have been given different arguments, and must still pause at the same checks.
    in_step, prompt = agree(every_check, watch.progress or watch.time_limit is not None)
    stride = 1 if in_step or prompt else _GROWTH
    with progress_bar(watch.progress, bar_format=_BAR) as show, _deferred_interrupts() as interrupts:
        try:
            while runner.cause >= Cause.RUNNING:
                before = time.monotonic()
                runner.advance(stride)
                running, now, stop = runner.cause >= Cause.RUNNING, time.monotonic(), False
                if every_check or watch.progress:
                    record = runner.progress(now - started)
                    show(record.iteration, _NOTE.format(**record._asdict()))
                    records += [record] * watch.history
                    stop = watch.callback is not None and _asks_to_stop(watch.callback, record)
                late = now >= watch.deadline(started)
                due = watch.checkpoint is not None and now - saved >= watch.checkpoint_interval
                left = watch.deadline(started) - now  # the next look should come before the limit
                pace = (now - before < min(_PAUSE / 2, left / _GROWTH), now - before > min(3 * _PAUSE, left))
                stop, late, due, quick, slow = agree(stop or bool(interrupts), late, due, *pace)
                if not in_step and (slow or quick):
                    stride = max(stride // 2, 1) if slow else min(stride * _GROWTH, _LONGEST)
                if running and (stop or late):
                    runner.stop(Cause.INTERRUPTED if stop else Cause.TIME_LIMIT)
                elif running and due:
                    save(watch.checkpoint, best())
                    saved = time.monotonic()
        except KeyboardInterrupt:
            if runner.cause >= Cause.RUNNING:
                runner.stop(Cause.INTERRUPTED)
    if not watch.history:
        return None
    return {name: np.array([getattr(record, name) for record in records]) for name in Progress._fields}


def _asks_to_stop(callback: Callable[[Progress], Any], record: Progress) -> bool:
    try:
        return callback(record) in (True, np.True_)
    except KeyboardInterrupt:
        return True


@contextlib.contextmanager
def _deferred_interrupts() -> Iterator[list[int]]:
    """With several processes, note the first Ctrl-C: a process that left alone would strand the others."""
    noted: list[int] = []
    usual = signal.getsignal(signal.SIGINT)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if jax.process_count() == 1 or not in_main_thread or not callable(usual):
        yield noted
        return

    def note(number: int, _: Any) -> None:
        noted.append(number)
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield noted
    finally:
        signal.signal(signal.SIGINT, usual)


def agree(*flags: bool) -> list[bool]:
    """Each flag as any process has it: they must all pause and stop together."""
    if jax.process_count() == 1:
        return list(flags)
    from jax.experimental import multihost_utils

    return np.any(multihost_utils.process_allgather(np.array(flags)), axis=0).tolist()


@contextlib.contextmanager
def progress_bar(wanted: bool, **options: Any) -> Iterator[Callable[..., None]]:
    """Gives a function that shows a count and a note. `options` are tqdm's."""
    if not wanted or jax.process_index() != 0:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="jaxph", **options) as bar:

        def show(count: int, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count - bar.n)

        yield show
