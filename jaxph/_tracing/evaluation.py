"""JAX's operations on data that have a first axis of nodes, without compiling them.

Floats are held in float64, whatever the precision that the operation was traced in.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.arrays import in_jax, segment_sum, stop_gradient, xp
from jaxph._tracing.program import Op

_SAME_NAME: tuple[str, ...] = (
    "abs",
    "sign",
    "square",
    "sqrt",
    "cbrt",
    "exp",
    "exp2",
    "expm1",
    "log",
    "log1p",
    "floor",
    "ceil",
)
_SAME_NAME += ("tanh", "sinh", "cosh", "sin", "cos", "add")
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(xp, name) for name in _SAME_NAME},
    "add_any": xp.add,
    "sub": xp.subtract,
    "neg": xp.negative,
    "mul": xp.multiply,
    "div": lambda a, b: a / b if a.dtype.kind in "fc" else xp.sign(a) * xp.sign(b) * (abs(a) // abs(b)),
    "rem": xp.fmod,
    "pow": xp.power,
    "rsqrt": lambda a: 1 / xp.sqrt(a),
    "logistic": lambda a: xp.exp(-xp.logaddexp(0.0, -a)),
    "logaddexp": xp.logaddexp,
    "hypot": xp.hypot,
    "max": xp.maximum,
    "min": xp.minimum,
    "clamp": lambda low, a, high: xp.minimum(xp.maximum(a, low), high),
    "lt": xp.less,
    "le": xp.less_equal,
    "gt": xp.greater,
    "ge": xp.greater_equal,
    "eq": xp.equal,
    "ne": xp.not_equal,
    "and": xp.bitwise_and,
    "or": xp.bitwise_or,
    "not": xp.invert,
    "is_finite": xp.isfinite,
    "copy": lambda a: a,
    "stop_gradient": stop_gradient,
}
_REDUCTIONS = {"sum": "sum", "max": "max", "min": "min", "prod": "prod", "and": "all", "or": "any"}


def widened(array: Any) -> Any:
    """With floats in float64, and in NumPy unless it is traced."""
    array = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
    return (
        array.astype(np.float64)
        if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype != np.float64
        else array
    )


def name_of(op: Op) -> str:
    """The operation's name, or for one of JAX's own functions that is known here, that function's."""
    name = op.params.get("name") if op.name == "custom_jvp_call" else None
    if op.name == "custom_jvp_call" and name is None:
        body = op.params["call_jaxpr"]
        name = getattr(body, "jaxpr", body).debug_info.func_name
    return name if name in ("logaddexp", "xlogy") else op.name


def evaluate(op: Op, args: Sequence[Any], types: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    """The results of an operation, whose operands and results have these types in one scenario."""
    name = name_of(op)
    if name in _ELEMENTWISE:
        return [_ELEMENTWISE[name](*aligned(args))]
    if name.startswith("reduce_") and name[7:] in _REDUCTIONS and 0 not in args[0].shape:
        return [getattr(xp, _REDUCTIONS[name[7:]])(args[0], axis=_shifted(op.params["axes"]))]
    found = _RULES[name](op.params, results[0], *args) if name in _RULES else None
    if found is None:
        return by_jax(op, args, types)
    return found if isinstance(found, list) else [found]


def by_jax(op: Any, args: Sequence[Any], types: Sequence[Any]) -> list[Any]:
    """For an operation that has no rule here. It is compiled, and runs in the traced precision."""
    width = max((len(arg) for arg in args), default=1)
    given = [
        (arg if len(arg) > 1 else arg[0]).astype(like.dtype) for arg, like in zip(args, types, strict=True)
    ]
    axes = tuple(0 if len(arg) > 1 else None for arg in args)
    function = jax.vmap(op, axes) if width > 1 else lambda *operands: [r[None] for r in op(*operands)]
    if in_jax(*args):
        return [widened(result) for result in function(*given)]
    with jax.core.eval_context():
        return [widened(result) for result in jax.jit(function)(*given)]


def aligned(args: Sequence[Any]) -> list[Any]:
    """Scalars get the others' number of axes."""
    rank = max(arg.ndim for arg in args)
    return [arg if arg.ndim == rank else arg.reshape(len(arg), *[1] * (rank - 1)) for arg in args]


def _shifted(axes: Sequence[int]) -> tuple[int, ...]:
    return tuple(int(axis) + 1 for axis in axes)


def _full(args: Sequence[Any]) -> list[Any]:
    width = max(map(len, args))
    return [arg if len(arg) == width else xp.broadcast_to(arg, (width, *arg.shape[1:])) for arg in args]


def _reshaped(params: Any, like: Any, a: Any, *_: Any) -> Any:
    if params.get("dimensions") is not None and "new_sizes" in params:
        a = xp.transpose(a, (0, *_shifted(params["dimensions"])))
    return a.reshape(len(a), *like.shape)


def _broadcast(params: Any, like: Any, a: Any, *_: Any) -> Any:
    sizes = dict(zip(params["broadcast_dimensions"], a.shape[1:], strict=True))
    narrow = a.reshape(len(a), *(sizes.get(axis, 1) for axis in range(like.ndim)))
    return xp.broadcast_to(narrow, (len(a), *like.shape))


def _slice(params: Any, like: Any, a: Any) -> Any:
    strides = params["strides"] or [1] * like.ndim
    return a[(slice(None), *map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: Any, like: Any, a: Any, filler: Any) -> Any:
    a, filler = _full(aligned([a, filler]))
    for axis, (low, _, gap) in enumerate(params["padding_config"], 1):
        source, between = np.divmod(np.arange(like.shape[axis - 1]) - low, gap + 1)
        source = np.where((between == 0) & (source >= 0) & (source < a.shape[axis]), source, a.shape[axis])
        edge = xp.broadcast_to(filler, (*a.shape[:axis], 1, *a.shape[axis + 1 :]))
        a = xp.take(xp.concatenate([a, edge], axis=axis), source, axis=axis)
    return a


def _convert(params: Any, like: Any, a: Any) -> Any:
    if a.dtype.kind == "c" or like.dtype.kind == "c":
        return None
    return a.astype(np.float64 if jnp.issubdtype(like.dtype, jnp.floating) else like.dtype)


def _select(params: Any, like: Any, *args: Any) -> Any:
    which, result, *others = aligned(args)
    for number, case in enumerate(others, 1):
        result = xp.where(which == number, case, result)
    return result


def product_layout(params: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """A `dot_general`'s operands as `(nodes, batch, rows, inner)` and `(nodes, batch, inner, columns)`."""

    def arranged(array: Any, *groups: Sequence[int]) -> Any:
        sizes = (math.prod(array.shape[axis + 1] for axis in group) for group in groups)
        return xp.transpose(array, (0, *_shifted([k for group in groups for k in group]))).reshape(
            len(array), *sizes
        )

    (inner_a, inner_b), (batch_a, batch_b) = params["dimension_numbers"]
    free_a = [axis for axis in range(a.ndim - 1) if axis not in (*inner_a, *batch_a)]
    free_b = [axis for axis in range(b.ndim - 1) if axis not in (*inner_b, *batch_b)]
    return arranged(a, batch_a, free_a, inner_a), arranged(b, batch_b, inner_b, free_b)


def _dot(params: Any, like: Any, a: Any, b: Any) -> Any:
    a, b = product_layout(params, a, b)
    if len(b) == 1 == b.shape[1]:  # one matrix product for all nodes
        return (a.reshape(len(a) * a.shape[2], a.shape[3]) @ b[0, 0]).reshape(len(a), *like.shape)
    return (a @ b).reshape(max(len(a), len(b)), *like.shape)


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """The entries' numbers in a dynamic slice, a row for each node."""
    places: Any = np.zeros((1, 1), np.int64)
    for length, start, size in zip(shape, starts, sizes, strict=True):
        along = xp.clip(start, 0, length - size)[:, None] + np.arange(size)
        places = places[:, :, None] * length + along[:, None, :]
        places = places.reshape(len(places), -1)
    return places


def _gathered(
    shape: Sequence[int], indices: Any, dims: Sequence[Any], sizes: Sequence[int], mode: Any
) -> Any:
    """The entries' numbers that a gather reads, a row for each node; -1 where it is out of bounds."""
    offsets, collapsed, mapped, operand_batch, index_batch = dims
    rank = len(offsets) + indices.ndim - 2
    batch = [axis for axis in range(rank) if axis not in offsets]
    windowed = [axis for axis in range(len(shape)) if axis not in (*collapsed, *operand_batch)]

    def along(axis: int, size: int) -> np.ndarray:
        return np.arange(size).reshape(1, *(size if other == axis else 1 for other in range(rank)))

    indices = xp.expand_dims(indices, _shifted(offsets)).astype(np.int64)
    places, inside = 0 * indices.sum(axis=-1), True
    for axis, length in enumerate(shape):
        places = places * length
        if axis in mapped:
            start = indices[..., list(mapped).index(axis)]
            inside = inside & (start >= 0) & (start <= length - sizes[axis])
            places = places + xp.clip(start, 0, length - sizes[axis])
        if axis in operand_batch:
            places = places + along(batch[index_batch[list(operand_batch).index(axis)]], length)
        if axis in windowed:
            places = places + along(offsets[windowed.index(axis)], sizes[axis])
    places = xp.where(inside, places, -1) if mode == lax.GatherScatterMode.FILL_OR_DROP else places
    return places.reshape(len(places), math.prod(places.shape[1:]))


def scatter_targets(params: Any, shape: Sequence[int], indices: Any, updates: Sequence[int]) -> Any:
    """The number of the entry that each update goes to, a row for each node; -1 where it is dropped."""
    dims = params["dimension_numbers"]
    windows = (updates[axis] for axis in dims.update_window_dims)
    single = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(len(shape))]
    return _gathered(shape, indices, dims, sizes, params["mode"])


def _read(a: Any, places: Any, like: Any) -> Any:
    flat = a.reshape(len(a), math.prod(a.shape[1:]))
    if in_jax(places):
        flat = jnp.asarray(flat)
    found = flat[:, places[0]] if len(places) == 1 else flat[np.arange(len(flat))[:, None], places]
    return found.reshape(len(found), *like.shape)


def _gather(params: Any, like: Any, a: Any, indices: Any) -> Any:
    places = _gathered(
        a.shape[1:], indices, params["dimension_numbers"], params["slice_sizes"], params["mode"]
    )
    found = _read(a, places, like)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    filler = np.nan if params["fill_value"] is None else params["fill_value"]
    return xp.where(places.reshape(len(places), *like.shape) < 0, filler, found).astype(a.dtype)


def _write(a: Any, targets: Any, updates: Any, sign: int = 0) -> Any:
    """`a` with the updates in place of its entries at `targets`, or else added to them with a `sign`."""
    size = math.prod(a.shape[1:])
    if len(targets) == 1 and not in_jax(a, targets, updates):  # one map for all nodes
        a, updates = _full([a, updates])
        columns, given = np.where(targets[0] < 0, size, targets[0]), updates.reshape(len(a), targets.size)
        if sign:
            return a + (sign * segment_sum(given.T, columns, size + 1)[:-1].T).reshape(a.shape).astype(
                a.dtype
            )
        written = np.concatenate([a.reshape(len(a), size), np.zeros((len(a), 1), a.dtype)], axis=1)
        written[:, columns] = given
        return written[:, :-1].reshape(a.shape)
    a, targets, updates = _full([a, targets, updates])
    places = xp.where(targets < 0, a.size, targets + size * np.arange(len(a))[:, None]).ravel()
    if sign:
        return a + sign * segment_sum(updates.ravel(), places, a.size + 1)[:-1].reshape(a.shape).astype(
            a.dtype
        )
    flat = xp.concatenate([a.ravel(), np.zeros(1, a.dtype)])
    if in_jax(flat, places, updates):
        return jnp.asarray(flat).at[places].set(updates.ravel())[:-1].reshape(a.shape)
    flat[places] = updates.ravel()
    return flat[:-1].reshape(a.shape)


def _scatter(sign: int, params: Any, like: Any, a: Any, indices: Any, updates: Any) -> Any:
    return _write(a, scatter_targets(params, like.shape, indices, updates.shape[1:]), updates, sign)


def _running(name: str, params: Any, like: Any, a: Any) -> Any:
    axis = params["axis"] + 1
    if in_jax(a):
        return getattr(lax, name)(a, axis, params["reverse"])
    function = {"cumsum": np.add, "cumprod": np.multiply, "cummax": np.maximum, "cummin": np.minimum}[name]
    flipped = (axis,) * params["reverse"]
    return np.flip(function.accumulate(np.flip(a, flipped), axis), flipped)


def _norm(params: Any, like: Any, a: Any) -> Any:
    square = xp.sum(a * a, axis=_shifted(params["axes"]))
    return xp.where(square == 0, 0, xp.sqrt(xp.where(square == 0, 1, square))).reshape(len(a), *like.shape)


def _top(params: Any, like: Any, a: Any) -> Any:
    axis = params.get("axis", -1) % like.ndim + 1
    order = xp.take(xp.argsort(-a, axis=axis, stable=True), np.arange(params["k"]), axis=axis)
    return [xp.take_along_axis(a, order, axis), order]


def _largest(params: Any, like: Any, a: Any) -> Any:
    return xp.cumsum(-xp.sort(-a, axis=-1), axis=-1)[..., 0, np.array(params["counts"]) - 1]


def _xlogy(params: Any, like: Any, *args: Any) -> Any:
    a, b = aligned(args)
    return a * xp.log(xp.where(a == 0, 1.0, b))


#: Each takes the parameters, the first result's type and the operands, and gives `None` if it does not apply.
_RULES: dict[str, Callable[..., Any]] = {
    "literal": lambda params, like: widened(params["value"])[None],
    "number": lambda params, like, numbers: numbers[:, params["position"]],
    "iota": lambda params, like: widened(np.indices(like.shape, like.dtype)[params["dimension"]])[None],
    "integer_pow": lambda params, like, a: a ** params["y"],
    "convert_element_type": _convert,
    "device_put": lambda params, like, *args: list(args),
    "reshape": _reshaped,
    "squeeze": _reshaped,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda params, like, a: xp.transpose(a, (0, *_shifted(params["permutation"]))),
    "rev": lambda params, like, a: xp.flip(a, _shifted(params["dimensions"])),
    "tile": lambda params, like, a: xp.tile(a, (1, *params["reps"])),
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda params, like, *args: xp.concatenate(_full(args), axis=params["dimension"] + 1),
    "stack": lambda params, like, *args: xp.stack(_full(args), axis=params["axis"] + 1),
    "unstack": lambda params, like, a: list(xp.moveaxis(a, params["axis"] + 1, 0)),
    "split": lambda params, like, a: xp.split(a, np.cumsum(params["sizes"])[:-1], axis=params["axis"] + 1),
    "select_n": _select,
    "seam": _select,
    "dot_general": _dot,
    "gather": _gather,
    "dynamic_slice": lambda params, like, a, *at: _read(a, _window(a.shape[1:], at, like.shape), like),
    "dynamic_update_slice": lambda params, like, a, new, *at: _write(
        a, _window(like.shape, at, new.shape[1:]), new
    ),
    "scatter": functools.partial(_scatter, 0),
    "scatter-add": functools.partial(_scatter, 1),
    "scatter-sub": functools.partial(_scatter, -1),
    **{name: functools.partial(_running, name) for name in ("cumsum", "cumprod", "cummax", "cummin")},
    "norm": _norm,
    "sort": lambda params, like, a, *more: None if more else xp.sort(a, axis=params["dimension"] + 1),
    "top_k": _top,
    "largest": _largest,
    "xlogy": _xlogy,
}
