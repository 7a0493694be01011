"""`jit` with options that shorten compilation on a CPU, where it would outlast most solves."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax

_QUICKER = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@functools.cache
def _accepted(**options: Any) -> dict[str, Any]:
    """XLA's options come and go between releases, so each is tried first."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.cache
def compiled(function: Callable[..., Any], light: bool = False) -> Callable[..., Any]:
    """For calls from outside any transformation. `light` work is not worth optimising."""
    options = _accepted(**_QUICKER) | (_accepted(**_UNOPTIMISED) if light else {})
    return jax.jit(function, compiler_options=options)


@jax.jit
def _nothing() -> int:
    return 0


def is_tracing() -> bool:
    """Whether the caller is being staged out, by `jit` or `scan` for example."""
    return isinstance(_nothing(), jax.core.Tracer)
