"""`jit` for a plain call, with options that shorten compilation on a CPU."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

_ALWAYS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}  # its reductions are much slower here
# XLA's older emitters compile twice as fast, but do not vectorise a loop that updates an array in place.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_BARRIER_PASS = "cse_barrier_expander"  # it removes the barriers to fusion
_LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"  # half of the time on nested loops
_THREAD_PASS = "cpu-parallel-task-assigner"  # waking a thread costs more than a short operation
# From these many numbers on it pays to optimise a loop lightly, to do so fully, and to optimise anything.
_SMALL, _MEDIUM, _LARGE = 1000, 30_000, 300_000
_VECTORISED = 100_000  # and to vectorise a loop that works in place
_CROWDED = 0.7  # the share of the system's memory maps at which programs are dropped

with jax.core.eval_context():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def compiled(function: Callable[..., Any], size: int, loops: bool = False, in_place: bool = False) -> Any:
    """For calls from outside any transformation, on a problem of `size` numbers.

    A function that `loops` reads them many times. If it works `in_place`, its time goes into updating arrays.
    """
    level = (size >= _SMALL) + (size >= _MEDIUM) if loops else int(size >= _LARGE)
    threaded = size >= (_MEDIUM if in_place else _LARGE)
    return _jitted(function, level, in_place and size >= _VECTORISED, threaded)


@functools.cache
def _jitted(function: Callable[..., Any], level: int, vectorised: bool, threaded: bool) -> Any:
    skipped = [_BARRIER_PASS] + [_LOOP_PASSES] * (not level) + [_THREAD_PASS] * (not threaded)
    wanted = _ALWAYS | {"xla_disable_hlo_passes": ",".join(skipped), "xla_backend_optimization_level": level}
    wanted |= {} if vectorised else _OLDER_EMITTERS
    return jax.jit(function, compiler_options={k: v for k, v in wanted.items() if _is_accepted(k, v)})


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """XLA's options come and go between releases, so each is tried first."""
    if jax.default_backend() != "cpu":
        return False
    try:
        _nothing.lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def make_room() -> None:
    """Drop JAX's compiled programs if their memory maps near Linux's limit, at which XLA aborts.

    On a CPU each shape of problem takes about a thousand, and the usual limit is 65,530.
    """
    with contextlib.suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _CROWDED * _map_limit():
            jax.clear_caches()


def _map_limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


@contextlib.contextmanager
def default_promotion() -> Iterator[None]:
    """The solver broadcasts and mixes types, whatever the caller has asked of their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@jax.jit
def _nothing() -> int:
    return 0


def is_tracing() -> bool:
    """Whether the caller is being staged out, by `jit` or `scan` for example."""
    if core.get_opaque_trace_state() == _UNTRANSFORMED:
        return False
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)  # which compiles nothing
