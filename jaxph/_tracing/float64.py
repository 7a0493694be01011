"""Run a function in float64 inside a float32 program, without changing the user's setting.

JAX's `enable_x64` does not outlive tracing, so the function is held in a primitive that enters it again
whenever JAX looks inside: to run, lower, batch or differentiate it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxph._base.numerics import with_tangent
from jaxph._base.struct import float_dtype, is_float


class _InFloat64(core.Primitive):
    multiple_results = True

    def is_high(self, *types: Any, **params: Any) -> bool:
        """Newer JAX would otherwise want to open it early. `_lowering` expands whatever it holds."""
        return False


_float64_p = _InFloat64("in_float64")


def in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` with 64-bit types enabled. It must close over no tracer, and return 32-bit arrays."""
    if float_dtype() == np.float64:
        return function(*args)
    leaves = jax.tree.leaves(args := jax.tree.map(jnp.asarray, args))
    types = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), args)
    with jax.enable_x64(True):
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*types)
    return jax.tree.unflatten(jax.tree.structure(results), _float64_p.bind(*leaves, jaxpr=jaxpr))


@_float64_p.def_impl
def _run(*args: Any, jaxpr: Any) -> Any:
    with jax.enable_x64(True):
        return jax.jit(core.jaxpr_as_fun(jaxpr))(*args)


@_float64_p.def_abstract_eval
def _result_types(*args: Any, jaxpr: Any) -> Any:
    return jaxpr.out_avals


def _lowering(context: Any, *args: Any, jaxpr: Any) -> Any:
    # An export for several platforms passes the platform's number to each function, as a default integer.
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    context = context.replace(dim_var_values=[stablehlo.convert(wide, n) for n in context.dim_var_values])
    with jax.enable_x64(True):
        return mlir.lower_fun(core.jaxpr_as_fun(jaxpr), multiple_results=True)(context, *args)


def _batched(args: Sequence[Any], axes: Sequence[int | None], jaxpr: Any) -> tuple[Any, list[int]]:
    results = in_float64(jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes)), *args)
    return results, [0] * len(results)


def _packed(array: Any) -> Any:
    """A 64-bit array as its bits. A float also keeps a rounded copy, which carries its derivative."""
    if array.dtype.itemsize < 8:
        return array
    bits = lax.bitcast_convert_type(lax.stop_gradient(array), jnp.uint32)
    return (bits, array.astype(jnp.float32)) if is_float(array) else (bits,)


def _unpacked(parts: Any) -> Any:
    if not isinstance(parts, tuple):
        return parts
    if len(parts) == 1:
        return lax.bitcast_convert_type(parts[0], jnp.int64)
    return with_tangent(lax.bitcast_convert_type(parts[0], jnp.float64), parts[1].astype(jnp.float64))


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], jaxpr: Any) -> tuple[Any, Any]:
    """Two calls: one for the results and what the derivative keeps of them, and one that is linear."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    floating = [k for k, aval in enumerate(jaxpr.out_avals) if is_float(aval)]
    layout: list[Any] = []

    def forward(*args: Any) -> Any:
        def function(*changed: Any) -> Any:
            given = dict(enumerate(args)) | dict(zip(moving, changed, strict=True))
            results = core.jaxpr_as_fun(jaxpr)(*given.values())
            return [results[k] for k in floating], results

        _, linear, results = jax.linearize(function, *(args[k] for k in moving), has_aux=True)
        kept, structure = jax.tree.flatten(linear)
        layout[:] = [structure, [None if isinstance(leaf, jax.core.Tracer) else leaf for leaf in kept]]
        return results, [_packed(leaf) for leaf in kept if isinstance(leaf, jax.core.Tracer)]

    def derivative(kept: Any, *changes: Any) -> Any:
        traced = map(_unpacked, kept)
        return layout[0].unflatten([next(traced) if leaf is None else leaf for leaf in layout[1]])(*changes)

    results, kept = in_float64(forward, *primals)
    changes = dict(zip(floating, in_float64(derivative, kept, *(tangents[k] for k in moving)), strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [changes.get(k, zero) for k, zero in enumerate(zeros)]


def _transposed(cotangents: Sequence[Any], *args: Any, jaxpr: Any) -> list[Any]:
    linear = [k for k, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    types = [jax.ShapeDtypeStruct(args[k].aval.shape, args[k].aval.dtype) for k in linear]

    def backward(known: dict[int, Any], weights: list[Any]) -> Any:
        def function(*changes: Any) -> Any:
            given = known | dict(zip(linear, changes, strict=True))
            results = core.jaxpr_as_fun(jaxpr)(*(given[k] for k in range(len(args))))
            return [results[k] for k in used]

        return jax.linear_transpose(function, *types)(weights)

    known = {k: arg for k, arg in enumerate(args) if k not in linear}
    found = dict(zip(linear, in_float64(backward, known, [cotangents[k] for k in used]), strict=True))
    return [found.get(k) for k in range(len(args))]


mlir.register_lowering(_float64_p, _lowering)
batching.primitive_batchers[_float64_p] = _batched
ad.primitive_jvps[_float64_p] = _jvp
ad.primitive_transposes[_float64_p] = _transposed
