"""Watch a solve from the host: progress, history, callbacks, time limits, checkpoints and Ctrl-C.

The compiled loop never calls back. It pauses about once a second, and is entered again.
"""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._hedging.driver import advance
from jaxph._hedging.inquiries import INQUIRIES
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Step
from jaxph._statement.status import Cause
from jaxph._tracing.compile import compiled

_PAUSE, _LONG_PAUSE = 0.5, 1.0  # seconds between looks


class Progress(NamedTuple):
    """The solve at one of its checks. The gap and residuals are relative, and compare with `tol`."""

    iteration: int
    seconds: float
    value: float
    bound: float
    gap: float
    primal_residual: float
    dual_residual: float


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
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function of a Progress; got {self.callback!r}")
        for name in ("time_limit", "checkpoint_interval"):
            seconds = getattr(self, name)
            is_number = isinstance(seconds, int | float | np.number)
            if not (is_number and seconds >= 0) and (name, seconds) != ("time_limit", None):
                raise ValueError(f"{name} must be a number of seconds, at least 0; got {seconds!r}")
        if self.checkpoint is not None:
            is_path = isinstance(self.checkpoint, str | os.PathLike)
            if not is_path or not os.path.isdir(os.path.dirname(self.checkpoint) or "."):
                raise ValueError(
                    f"checkpoint must be a path in a folder that exists; got {self.checkpoint!r}"
                )

    def refuse_under_transformation(self) -> None:
        """A bar is only a convenience and is left out; the others would change what the caller gets."""
        for name in ("history", "callback", "time_limit", "checkpoint"):
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise ValueError(f"{name} needs the host, so it cannot be used under jit or vmap")


def drive(
    step: Step,
    state: State,
    limits: Limits,
    watch: Watch,
    *,
    size: int,
    started: float,
    save: Callable[[State], None],
) -> tuple[State, list[Progress]]:
    """Run to a verdict, or until the user or the clock says stop."""
    records: list[Progress] = []
    every_check = watch.history or watch.callback is not None
    stride, checks, saved = (
        1 if every_check or watch.progress or watch.time_limit is not None else 4,
        0,
        time.monotonic(),
    )
    cause, run = int(state.cause), compiled(advance, size, repeated=True, in_place=step.in_place)
    # Each pause costs a fresh set of buffers, so there are fewer where only Ctrl-C needs them.
    pause = _PAUSE if watch.progress or watch.time_limit is not None else _LONG_PAUSE
    with _bar(watch.progress) as show:
        try:
            while cause == Cause.RUNNING:
                before = time.monotonic()
                state = run(step, state, limits._replace(checks=np.int32(checks + stride)))
                if inquiry := INQUIRIES.get(Cause(int(state.cause))):
                    state = compiled(inquiry, size, repeated=True)(step, state, limits)
                cause, checks = int(state.cause), int(state.checks)
                now, stop = time.monotonic(), False
                if every_check or watch.progress:
                    record = _progress(step, state, now - started)
                    show(record)
                    records += [record] * watch.history
                    stop = watch.callback is not None and watch.callback(record) in (True, np.True_)
                late = watch.time_limit is not None and now - started >= watch.time_limit
                due = watch.checkpoint is not None and now - saved >= watch.checkpoint_interval
                took = now - before
                stop, late, due, quick, slow = _agree(stop, late, due, took < pause / 2, took > 3 * pause)
                stride = (
                    1 if every_check else min(4 * stride, 2**20) if quick else max(stride // (1 + slow), 1)
                )
                if cause == Cause.RUNNING and (stop or late):
                    cause = Cause.INTERRUPTED if stop else Cause.TIME_LIMIT
                elif cause == Cause.RUNNING and due:
                    save(state)
                    saved = time.monotonic()
        except KeyboardInterrupt:
            cause = Cause.INTERRUPTED if int(state.cause) >= Cause.RUNNING else int(state.cause)
    if cause != int(state.cause):
        state = state._replace(cause=jax.device_put(np.int32(cause), state.cause.sharding))
    return state, records


def _agree(*flags: bool) -> list[bool]:
    """Each flag as any process has it: they must all pause and stop together."""
    if jax.process_count() == 1:
        return list(flags)
    from jax.experimental import multihost_utils

    return np.any(multihost_utils.process_allgather(np.array(flags)), axis=0).tolist()


def _progress(step: Step, state: State, seconds: float) -> Progress:
    latest, sign = jax.device_get(state.latest), -1 if step.instance.outline.maximize else 1
    numbers = (
        sign * latest.value,
        sign * latest.bound,
        latest.gap,
        latest.primal_residual,
        latest.dual_residual,
    )
    return Progress(int(state.iterations), seconds, *map(float, numbers))


@contextlib.contextmanager
def _bar(wanted: bool) -> Iterator[Callable[[Progress], None]]:
    if not wanted or jax.process_index() != 0:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="jaxph", bar_format="{desc}: iteration {n} [{elapsed}{postfix}]") as bar:

        def show(now: Progress) -> None:
            residuals = f"primal={now.primal_residual:.1e}, dual={now.dual_residual:.1e}"
            bar.set_postfix_str(f"value={now.value:.8g}, gap={now.gap:.1e}, {residuals}", refresh=False)
            bar.update(now.iteration - bar.n)

        yield show
