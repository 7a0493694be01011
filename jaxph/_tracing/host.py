"""Call a function that is written for both NumPy and JAX from a traced program.

On a CPU the program calls it on the host, so that it is never traced or compiled. For another device, and for
`jax.export`, it is traced when the program is lowered. It has no derivative.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxph._base.arrays import in_jax, stop_gradient
from jaxph._base.batch import Batch, rows_of


class _Call(NamedTuple):
    function: Callable[..., list[Any]]
    types: tuple[jax.ShapeDtypeStruct, ...]
    together: int
    lock: Any


_call_p = core.Primitive("host_call")
_call_p.multiple_results = True


def host_call(function: Callable[..., Any], like: Any, *args: Any, together: int, lock: Any) -> Any:
    """`function(*args)`, whose result has the types of `like`. All arrays are numbers or vectors.

    Under `vmap` the host gives it a `Batch` of up to `together` members at a time. It runs under the `lock`,
    which functions that share work arrays must share too: threads, and XLA itself, make calls at once.
    """
    (leaves, given), (results, structure) = jax.tree.flatten(args), jax.tree.flatten(like)
    types = tuple(jax.ShapeDtypeStruct(np.shape(result), result.dtype) for result in results)
    call = _Call(lambda *a: jax.tree.leaves(function(*jax.tree.unflatten(given, a))), types, together, lock)
    leaves = [lax.expand_dims(stop_gradient(a), [0]) if in_jax(a) else np.asarray(a)[None] for a in leaves]
    return jax.tree.unflatten(structure, [lax.squeeze(a, [0]) for a in _call_p.bind(*leaves, call=call)])


def _members(args: Sequence[Any]) -> int:
    """Each argument has a first axis of members, or of length 1 if they share it."""
    return np.broadcast_shapes(*(arg.shape[:1] for arg in args))[0]


@_call_p.def_abstract_eval
def _result_types(*args: Any, call: _Call) -> list[Any]:
    return [jax.core.ShapedArray((_members(args), *like.shape), like.dtype) for like in call.types]


def _batched(args: Sequence[Any], axes: Sequence[int | None], call: _Call) -> tuple[Any, list[int]]:
    args = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)]
    grid = np.broadcast_shapes(*(arg.shape[:2] for arg in args))

    def flat(arg: Any) -> Any:
        return jnp.broadcast_to(arg, grid + arg.shape[2:]).reshape(grid[0] * grid[1], *arg.shape[2:])

    merged = [arg[0] if arg.shape[:2] == (1, 1) else flat(arg) for arg in args]
    results = [result.reshape(grid + result.shape[1:]) for result in _call_p.bind(*merged, call=call)]
    return results, [0] * len(results)


def _on_device(*args: Any, call: _Call) -> list[Any]:
    def one(*member: Any) -> list[Any]:
        return [jnp.asarray(a, b.dtype) for a, b in zip(call.function(*member), call.types, strict=True)]

    with call.lock:
        if _members(args) == 1:
            return [result[None] for result in one(*(arg[0] for arg in args))]
        axes = tuple(None if len(arg) == 1 else 0 for arg in args)
        return jax.vmap(one, axes)(*(arg[0] if len(arg) == 1 else arg for arg in args))


@np.errstate(all="ignore")
def _on_host(*args: np.ndarray, call: _Call) -> list[np.ndarray]:
    count = _members(args)
    args = tuple(np.broadcast_to(arg, (count, *arg.shape[1:])) for arg in args)
    results = [np.empty((count, *like.shape), like.dtype) for like in call.types]
    ends = np.linspace(0, count, -(-count // call.together) + 1).astype(int).tolist()
    with call.lock:
        for start, end in itertools.pairwise(ends):
            members = (arg[start] if end == start + 1 else Batch.of(arg[start:end]) for arg in args)
            for result, value in zip(results, call.function(*members), strict=True):
                result[start:end] = rows_of(value, end - start).reshape(result[start:end].shape)
    return results


def _by_callback(*args: Any, call: _Call) -> list[Any]:
    """All numbers cross as the bits of float64, which JAX would round in a float32 program."""
    count, sizes = _members(args), [int(np.prod(like.shape)) for like in call.types]
    given = [(arg.shape, arg.dtype) for arg in args]

    def callback(*bits: Any) -> np.ndarray:
        arrays = (np.asarray(part).view(np.float64) for part in bits)
        typed = (array.reshape(a).astype(b) for array, (a, b) in zip(arrays, given, strict=True))
        found = np.concatenate([array.ravel() for array in _on_host(*typed, call=call)], dtype=np.float64)
        return found.view(np.uint32).reshape(-1, 2)

    bits = [lax.bitcast_convert_type(arg.ravel().astype(jnp.float64), jnp.uint32) for arg in args]
    packed = jax.pure_callback(callback, jax.ShapeDtypeStruct((count * sum(sizes), 2), np.uint32), *bits)
    parts = jnp.split(lax.bitcast_convert_type(packed, jnp.float64), count * np.cumsum(sizes)[:-1])
    return [a.reshape(count, *b.shape).astype(b.dtype) for a, b in zip(parts, call.types, strict=True)]


def _lowering(way: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, *args: Any, call: _Call) -> Any:
        exported = context.module_context.lowering_parameters.for_export  # which cannot hold a callback
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            return mlir.lower_fun(_on_device if exported else way)(context, *args, call=call)

    return lower


@_call_p.def_impl
def _run(*args: Any, call: _Call) -> Any:
    return [jnp.asarray(result) for result in _on_host(*map(np.asarray, args), call=call)]


mlir.register_lowering(_call_p, _lowering(_on_device))
mlir.register_lowering(_call_p, _lowering(_by_callback), platform="cpu")
batching.primitive_batchers[_call_p] = _batched
