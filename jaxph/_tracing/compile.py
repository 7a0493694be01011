"""Compile the parts of a solve at the same time, with options that shorten compilation on a CPU."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

_ALWAYS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}  # its reductions are much slower here
_BARRIER_PASS = "cse_barrier_expander"  # it removes the barriers to fusion
_LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"  # half of the time on nested loops
_THREAD_PASS = "cpu-parallel-task-assigner"  # waking a thread costs more than a short operation
# XLA's older emitters compile twice as fast, but do not vectorise a loop that updates an array in place.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# From these sizes on, optimising machine code pays. Lightly: in the hot loop, in any loop, where felt. Fully:
# in the hot loop from the third, and anywhere from the last.
_TINY, _SMALL, _MEDIUM, _LARGE = 1000, 2000, 30_000, 300_000
_CROWDED = 0.7  # the share of the system's memory maps at which programs are dropped


class Effort(NamedTuple):
    level: int  # LLVM's, of optimisation
    simplified: bool  # loops
    vectorised: bool  # updates
    serial: bool


class Part(NamedTuple):
    """A function, and how it will be used on a problem of `size` numbers."""

    function: Callable[..., Any]
    size: int
    loops: bool = False  # whether it reads those numbers many times
    felt: bool = False  # whether the solve may be so short that reading them once shows
    hot: bool = False  # whether that is where most of a solve's time goes
    in_place: bool = False  # whether the time goes into updating arrays, and not into reading data
    spends: bool = False  # whether its results may overwrite its first argument

    @property
    def jitted(self) -> Any:
        """For calls from outside any transformation."""
        return _jitted(self.function, self.effort, self.spends)

    @property
    def effort(self) -> Effort:
        large = self.size >= _LARGE
        least = _TINY if self.hot else _SMALL if self.loops else _MEDIUM if self.felt else _LARGE
        level = 3 if large or (self.hot and self.size >= _MEDIUM) else int(self.size >= least)
        threaded = _MEDIUM if self.in_place else _LARGE
        return Effort(level, self.hot and level > 0, self.in_place and large, self.size < threaded)


@jax.tree_util.register_static
class Executables:
    """The executables for all problems of one structure and shape, on the default device."""

    def __init__(self) -> None:
        self._parts: dict[Any, tuple[futures.Future[Any], Any]] = {}

    def compile_ahead(self, part: Part, *args: Any) -> Any:
        """The shapes of a part's results, at once. It compiles meanwhile."""
        if part.function not in self._parts:
            self._parts[part.function] = _start(part, args)
        return self._parts[part.function][1]

    def call(self, part: Part, *args: Any) -> Any:
        self.compile_ahead(part, *args)
        return self._parts[part.function][0].result()(*args)

    def finish(self) -> None:
        """Wait for what was ordered and not needed, so that no work outlives the call."""
        futures.wait([future for future, _ in self._parts.values() if not future.done()])


class _PlacedExecutables(Executables):
    """Arrays that were placed on devices decide where a program runs, which is `jit`'s own job."""

    def compile_ahead(self, part: Part, *args: Any) -> Any:
        return part.jitted.eval_shape(*args)

    def call(self, part: Part, *args: Any) -> Any:
        return part.jitted(*args)


def executables_for(*args: Any) -> Executables:
    placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(args))
    if placed or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _PlacedExecutables()
    return _new_executables.eval_shape(*args)  # type: ignore[attr-defined]


@jax.jit
def _new_executables(*args: Any) -> Executables:
    """JAX runs this once per signature and configuration, and forgets the result with its caches."""
    make_room()
    return Executables()


def _start(part: Part, args: Any) -> tuple[futures.Future[Any], Any]:
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype), args)
    lowered = part.jitted.lower(*shapes)
    results = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), lowered.out_info)

    def build() -> Any:
        executable = lowered.compile()
        if part.size >= _LARGE:
            _return_memory()
        return executable

    return _workers(os.getpid()).submit(build), results


def _return_memory() -> None:
    """glibc keeps what the compiler and smaller arrays have freed, and large arrays cannot use it."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _workers(process: int) -> futures.ThreadPoolExecutor:
    """XLA releases Python's lock, so one part compiles while the next is traced."""
    return futures.ThreadPoolExecutor(thread_name_prefix="jaxph")


@functools.cache
def _jitted(function: Callable[..., Any], effort: Effort, spends: bool) -> Any:
    skipped = [_BARRIER_PASS] + [_LOOP_PASSES] * (not effort.simplified) + [_THREAD_PASS] * effort.serial
    wanted = _ALWAYS | {"xla_disable_hlo_passes": ",".join(skipped)}
    wanted |= {"xla_backend_optimization_level": effort.level} | (
        {} if effort.vectorised else _OLDER_EMITTERS
    )
    options = {name: value for name, value in wanted.items() if _is_accepted(name, value)}
    return jax.jit(function, donate_argnums=(0,) * spends, compiler_options=options)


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
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)  # which compiles nothing
