"""`jit` with options that shorten compilation on a CPU, where it would outlast most solves."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

_ALWAYS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # its reductions are several times slower here
    "xla_disable_hlo_passes": "cse_barrier_expander",  # it removes the barriers to fusion
}
# XLA's older emitters compile twice as fast, but do not vectorise a loop that updates an array in place.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_LIGHT = {"xla_backend_optimization_level": 0}
_LARGE = 300_000


@functools.cache
def _accepted(name: str, value: Any) -> dict[str, Any]:
    """XLA's options come and go between releases, so each is tried first."""
    if jax.default_backend() != "cpu":
        return {}
    options = {name: value}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiled(
    function: Callable[..., Any], size: int, repeated: bool = False, in_place: bool = False
) -> Callable[..., Any]:
    """For calls from outside any transformation, on a problem of `size` numbers.

    Machine code is optimised only where that saves more time than it takes. `in_place` says that
    the time goes into updating arrays, and not into reading data.
    """
    return _jitted(function, size < (2000 if repeated else _LARGE), in_place and size >= _LARGE)


@functools.cache
def _jitted(function: Callable[..., Any], light: bool, vectorised: bool) -> Callable[..., Any]:
    options: dict[str, Any] = {}
    wanted = _ALWAYS | (_LIGHT if light else {}) | ({} if vectorised else _OLDER_EMITTERS)
    for name, value in wanted.items():
        options |= _accepted(name, value)
    return jax.jit(function, compiler_options=options)


def make_room() -> None:
    """Drop JAX's compiled programs if their memory maps near Linux's limit, at which XLA aborts.

    On a CPU each shape of problem takes about a thousand, and the usual limit is 65,530.
    """
    with contextlib.suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > 0.7 * _map_limit():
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
    return isinstance(_nothing(), jax.core.Tracer)
