"""JAX's operations on data that have a first axis of nodes, without compiling them.

Floats are held in float64, whatever the precision that the operation was traced in, and random keys as their
bits. A rule applies only to the dtypes and parameters that it lists, for which the tests compare it with JAX.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import add_at, in_jax, put, stop_gradient, xp
from jaxph._tracing.program import Op, Traced, hashable
from jaxph._tracing.trace import from_jaxpr

_BOOLEAN = frozenset({np.dtype(bool)})
_FLOAT = frozenset(map(np.dtype, ("float32", "float64")))
_INTEGER = frozenset(map(np.dtype, ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32")))
_NUMBER, _BITS, _REAL = _FLOAT | _INTEGER, _BOOLEAN | _INTEGER, _BOOLEAN | _FLOAT | _INTEGER
_RANK = operator.attrgetter("ndim")
_PLACEMENT = frozenset({"sharding", "out_sharding", "weak_type"})  # parameters that change no value


class Rule(NamedTuple):
    """How to evaluate one operation without compiling it.

    Attributes:
        apply: Takes the parameters, the first result's type and the operands; `None` if it does not apply.
        dtypes: Those that the operands and the results may have.
        params: The parameters that may be other than `None`.
    """

    apply: Callable[..., Any]
    dtypes: frozenset[np.dtype] = _REAL
    params: tuple[str, ...] = ()


def is_key(array: Any) -> bool:
    return not isinstance(array.dtype, np.dtype) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


@functools.cache
def is_float(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def widened(array: AnyArray) -> AnyArray:
    """In NumPy unless it is traced, and with floats in float64 unless JAX then has none."""
    if type(array) is not np.ndarray:
        if isinstance(array, jax.Array) and is_key(array):
            array = jax.random.key_data(array)
        if not isinstance(array, jax.core.Tracer):
            array = np.asarray(array)
        elif not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return array
    return array.astype(np.float64) if is_float(array.dtype) and array.dtype.itemsize != 8 else array


def constants_of(function: Traced) -> list[AnyArray]:
    """In float64, with an axis of nodes."""
    return [widened(constant)[None] for constant in function.constants]


def name_of(op: Op) -> str:
    """The operation's name, or for one of JAX's own functions that is known here, that function's."""
    if op.name != "custom_jvp_call":
        return op.name
    body = op.params["call_jaxpr"]
    name = op.params.get("name") or getattr(body, "jaxpr", body).debug_info.func_name
    return name if name in ("logaddexp", "xlogy") else op.name


class Step:
    """An operation whose operands and results have these types in one scenario, with its rule looked up.

    With `narrow`, floats are rounded to the precision of their types, though still held in float64.
    """

    def __init__(self, op: Op, types: Sequence[Any], results: Sequence[Any], narrow: bool = False) -> None:
        self.op, self.name, self.types, self.results = op, name_of(op), types, results
        self.narrow = narrow or (op.name == "convert_element_type" and types[0].dtype == np.float64)
        self._rule = rule_for(op, types, results)

    def evaluate(self, args: Sequence[AnyArray]) -> list[AnyArray]:
        found = self._rule and self._rule.apply(self.op.params, self.results[0], *args)
        if found is None:
            return by_jax(self.op, args, self.types)
        return self.typed(found) if type(found) is list else [_as_typed(found, self.results[0], self.narrow)]

    def origins(self, args: Sequence[AnyArray], copied: range) -> list[np.ndarray]:
        """For an operation that only copies entries, the number of the one that each result's entry is.

        The entries of the `copied` operands are numbered in order, and a gather's filler comes last.
        """
        op, numbers, types, count = self.op, list(args), list(self.types), 0
        for k in copied:
            types[k] = like = jax.ShapeDtypeStruct(types[k].shape, np.int32)
            numbers[k] = np.arange(count, count := count + like.size, dtype=np.int32).reshape(1, *like.shape)
        if op.name == "gather":
            op = op._replace(params=op.params | {"fill_value": count})
        results = [jax.ShapeDtypeStruct(like.shape, np.int32) for like in self.results]
        return [found.astype(np.int64) for found in Step(op, types, results).evaluate(numbers)]

    @functools.cached_property
    def inside(self) -> Traced:
        """The body of one of JAX's functions that have their own derivative."""
        return from_jaxpr(self.op.params["call_jaxpr"], self.types)

    def typed(self, arrays: Sequence[AnyArray]) -> list[AnyArray]:
        """Results as their types would hold them."""
        return [_as_typed(array, like, self.narrow) for array, like in zip(arrays, self.results, strict=True)]


class Steps:
    """The steps of a program, each made when it is first needed. The values in `narrow` are rounded."""

    def __init__(self, types: Sequence[Any], narrow: frozenset[int]) -> None:
        self._types, self._narrow, self._known = types, narrow, dict[tuple[str, int], Step]()

    def of(self, op: Op) -> Step:
        if (step := self._known.get(key := (op.name, op.outputs[0]))) is None:
            types, results = ([self._types[k] for k in numbers] for numbers in (op.inputs, op.outputs))
            step = self._known[key] = Step(op, types, results, not self._narrow.isdisjoint(op.outputs))
        return step


def rule_for(op: Op, types: Sequence[Any], results: Sequence[Any]) -> Rule | None:
    rule = RULES.get(name_of(op))
    if rule is None or not rule.dtypes.issuperset([like.dtype for like in (*types, *results)]):
        return None
    given = {name for name, value in op.params.items() if value is not None} - _PLACEMENT
    whole = op.name in ("custom_jvp_call", "hypot")  # whose parameters describe a call
    return rule if whole or given.issubset(rule.params) else None


def _as_typed(array: Any, like: Any, narrow: bool) -> Any:
    """An integer wrapped round into its type; with `narrow`, also a float32 rounded."""
    if like.dtype in _BITS:
        return array if array.dtype == like.dtype else array.astype(like.dtype)
    if not narrow or like.dtype != np.float32:
        return array
    if in_jax(array):  # XLA may drop a cast there and back
        return lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)
    return array.astype(np.float32).astype(np.float64)


@dataclass(frozen=True)
class _Mapped:
    """A function of one node's operands, applied to all nodes. Equal ones share a compilation."""

    key: Any
    dtypes: tuple[Any, ...]
    axes: tuple[int | None, ...]
    function: Any = field(compare=False)

    def __call__(self, *args: Any) -> list[Any]:
        def one(*operands: Any) -> list[Any]:
            typed = map(_as_operand, operands, self.dtypes)
            results = map(jnp.asarray, self.function(*typed))
            return [jax.random.key_data(result) if is_key(result) else result for result in results]

        return jax.vmap(one, self.axes)(*args) if 0 in self.axes else [result[None] for result in one(*args)]


def _as_operand(array: AnyArray, dtype: Any) -> AnyArray:
    """Keys from their bits, if `dtype` is a key's. Any other array stays as it is."""
    if isinstance(dtype, np.dtype):
        return array
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), jax.ShapeDtypeStruct((), dtype))
    return jax.random.wrap_key_data(array, impl=found[0])


@functools.lru_cache(maxsize=256)
def _jitted(function: _Mapped) -> Any:
    return jax.jit(lambda *args: function(*args))


def by_jax(op: Any, args: Sequence[Any], types: Sequence[Any]) -> list[Any]:
    """For an operation that has no rule here. It is compiled, and runs in the traced precision."""
    given = [
        (arg if len(arg) > 1 else arg[0]).astype(arg.dtype if is_key(like) else like.dtype)
        for arg, like in zip(args, types, strict=True)
    ]
    key = (op.name, hashable(op.params)) if isinstance(op, Op) else op
    axes = tuple(0 if len(arg) > 1 else None for arg in args)
    function = _Mapped(key, tuple(like.dtype for like in types), axes, op)
    if in_jax(*args):
        return [widened(result) for result in function(*given)]
    with jax.core.eval_context():
        return [widened(result) for result in _jitted(function)(*given)]


def aligned(args: Sequence[AnyArray]) -> Sequence[AnyArray]:
    """With equally many axes, so that they broadcast as they would without the axis of nodes."""
    if len(ranks := set(map(_RANK, args))) == 1:
        return args
    return [arg.reshape(len(arg), *[1] * (max(ranks) - arg.ndim), *arg.shape[1:]) for arg in args]


def _shifted(axes: Sequence[int]) -> tuple[int, ...]:
    return tuple([int(axis) + 1 for axis in axes])


def equally_wide(args: Sequence[AnyArray]) -> list[AnyArray]:
    """With an array that all nodes share repeated for each."""
    width = max(map(len, args))
    return [arg if len(arg) == width else xp.broadcast_to(arg, (width, *arg.shape[1:])) for arg in args]


def _reshaped(params: Any, like: Any, a: Any, *_: Any) -> Any:
    if params.get("dimensions") is not None and "new_sizes" in params:
        a = xp.transpose(a, (0, *_shifted(params["dimensions"])))
    return a.reshape(len(a), *like.shape)


def _broadcast(params: Any, like: Any, a: Any, *_: Any) -> Any:
    sizes = [1] * len(like.shape)
    for axis, size in zip(params["broadcast_dimensions"], a.shape[1:], strict=True):
        sizes[axis] = size
    narrow = a.reshape(len(a), *sizes)
    return narrow if narrow.shape[1:] == like.shape else xp.broadcast_to(narrow, (len(a), *like.shape))


def _slice(params: Any, like: Any, a: Any) -> Any:
    strides = params["strides"] or [1] * (a.ndim - 1)
    return a[(slice(None), *map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: Any, like: Any, a: Any, filler: Any) -> Any:
    a, filler = equally_wide(aligned([a, filler]))
    for axis, (low, _, gap) in enumerate(params["padding_config"], 1):
        source, between = np.divmod(np.arange(like.shape[axis - 1]) - low, gap + 1)
        source = np.where((between == 0) & (source >= 0) & (source < a.shape[axis]), source, a.shape[axis])
        edge = xp.broadcast_to(filler, (*a.shape[:axis], 1, *a.shape[axis + 1 :]))
        a = xp.take(xp.concatenate([a, edge], axis=axis), source, axis=axis)
    return a


def _convert(params: Any, like: Any, a: Any) -> Any:
    """A float that is out of an integer's range goes to its nearest end, and NaN to 0."""
    if like.dtype.kind == "f":
        return a.astype(np.float64)
    if like.dtype.kind == "b" or a.dtype.kind != "f" or in_jax(a):
        return a.astype(like.dtype)
    ends = np.iinfo(like.dtype)
    inside = np.where((a > ends.min) & (a < ends.max), a, 0).astype(like.dtype)
    return np.where(a >= ends.max, ends.max, np.where(a <= ends.min, ends.min, inside))


def _divide(a: Any, b: Any) -> Any:
    """Integers are rounded towards zero, and have all bits set after a division by 0."""
    if a.dtype.kind == "f":
        return a / b
    a, b = a.astype(np.int64), b.astype(np.int64)
    return xp.where(b == 0, -1, (a - _remainder(a, b)) // xp.where(b == 0, 1, b))


def _remainder(a: Any, b: Any) -> Any:
    return xp.fmod(a, b) if a.dtype.kind == "f" else xp.where(b == 0, a, xp.fmod(a, xp.where(b == 0, 1, b)))


def _reduce(name: str, params: Any, like: Any, a: Any) -> Any:
    if 0 in a.shape and name in ("max", "min"):
        return None
    return getattr(xp, name)(a, axis=_shifted(params["axes"]))


def _select(params: Any, like: Any, *args: Any) -> Any:
    which, result, *others = aligned(args)
    for number, case in enumerate(others, 1):
        result = xp.where(which == number, case, result)
    return result


def product_layout(params: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """A `dot_general`'s operands as `(nodes, batch, rows, inner)` and `(nodes, batch, inner, columns)`."""

    def arranged(array: Any, *groups: Sequence[int]) -> Any:
        sizes = [math.prod([array.shape[axis + 1] for axis in group]) for group in groups]
        axes = _shifted([axis for group in groups for axis in group])
        return array.transpose(0, *axes).reshape(len(array), *sizes)

    (inner_a, inner_b), (batch_a, batch_b) = params["dimension_numbers"]
    free_a = [axis for axis in range(a.ndim - 1) if axis not in (*inner_a, *batch_a)]
    free_b = [axis for axis in range(b.ndim - 1) if axis not in (*inner_b, *batch_b)]
    return arranged(a, batch_a, free_a, inner_a), arranged(b, batch_b, inner_b, free_b)


def _dot(params: Any, like: Any, a: Any, b: Any) -> Any:
    if not isinstance(params["precision"], tuple | lax.Precision | None):
        return None  # an algorithm may round its operands
    if like.dtype.kind == "b" or (like.dtype.kind != "f" and "f" in (a.dtype.kind, b.dtype.kind)):
        return None
    held = np.float64 if like.dtype.kind == "f" else like.dtype
    a, b = product_layout(params, *(x if x.dtype == held else x.astype(held) for x in (a, b)))
    if len(b) == 1 == b.shape[1]:  # one matrix product for all nodes
        return (a.reshape(len(a) * a.shape[2], a.shape[3]) @ b[0, 0]).reshape(len(a), *like.shape)
    return (a @ b).reshape(max(len(a), len(b)), *like.shape)


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """The entries' numbers in a dynamic slice, a row for each node."""
    places: Any = np.zeros((1, 1), np.int64)
    for length, start, size in zip(shape, starts, sizes, strict=True):
        along = xp.clip(start.astype(int), 0, length - size)[:, None] + np.arange(size)
        places = places[:, :, None] * length + along[:, None, :]
        places = places.reshape(len(places), -1)
    return places


def _gathered(
    shape: Sequence[int], indices: Any, dims: Sequence[Any], sizes: Sequence[int], clips: bool
) -> Any:
    """The entries' numbers that a gather reads, by node. Unless it `clips`, -1 is out of bounds."""
    offsets, collapsed, mapped, operand_batch, index_batch = dims
    rank = len(offsets) + indices.ndim - 2
    batch = [axis for axis in range(rank) if axis not in offsets]
    windowed = [axis for axis in range(len(shape)) if axis not in (*collapsed, *operand_batch)]

    def along(axis: int, size: int) -> np.ndarray:
        return np.arange(size).reshape(1, *(size if other == axis else 1 for other in range(rank)))

    indices = xp.expand_dims(indices, _shifted(offsets)).astype(int)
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
    places = places if clips else xp.where(inside, places, -1)
    return places.reshape(len(places), math.prod(places.shape[1:]))


def scatter_targets(params: Any, shape: Sequence[int], indices: Any, updates: Sequence[int]) -> Any:
    """The number of the entry that each update goes to, a row for each node; -1 where it is dropped."""
    dims = params["dimension_numbers"]
    windows = (updates[axis] for axis in dims.update_window_dims)
    single = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(len(shape))]
    return _gathered(shape, indices, dims, sizes, params["mode"] == lax.GatherScatterMode.CLIP)


def _read(a: Any, places: Any, like: Any) -> Any:
    flat = a.reshape(len(a), math.prod(a.shape[1:]))
    if in_jax(places):
        flat = jnp.asarray(flat)
    found = flat[:, places[0]] if len(places) == 1 else flat[np.arange(len(flat))[:, None], places]
    return found.reshape(len(found), *like.shape)


def _gather(params: Any, like: Any, a: Any, indices: Any) -> Any:
    clips = params["mode"] in (lax.GatherScatterMode.CLIP, lax.GatherScatterMode.PROMISE_IN_BOUNDS)
    if 0 in a.shape or not (clips or params["mode"] == lax.GatherScatterMode.FILL_OR_DROP):
        return None
    indices = indices if clips else indices.astype(np.int32)  # as JAX does, before it looks at the bounds
    places = _gathered(a.shape[1:], indices, params["dimension_numbers"], params["slice_sizes"], clips)
    found = _read(a, places, like)
    if clips:
        return found
    filler = np.nan if params["fill_value"] is None else params["fill_value"]
    return xp.where(places.reshape(len(places), *like.shape) < 0, filler, found).astype(a.dtype)


def _write(a: AnyArray, targets: AnyArray, updates: AnyArray, sign: int = 0) -> AnyArray:
    """`a` with the updates in place of its entries at `targets`, or else added to them with a `sign`."""
    a, targets, updates = equally_wide([a, targets, updates])
    places = xp.where(targets < 0, a.size, targets + a.size // len(a) * np.arange(len(a))[:, None]).ravel()
    flat = xp.concatenate([a.ravel(), np.zeros(1, a.dtype)])  # the last entry takes what is dropped
    flat, updates = jnp.asarray(flat) if in_jax(places) else flat, updates.ravel()
    flat = (add_at if sign else put)(flat, places, -updates if sign < 0 else updates)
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
    ranked = a.astype(np.int64) if a.dtype.kind != "f" else stop_gradient(a).view(np.int64)
    if a.dtype.kind == "f":  # the total order, in which -0.0 is below 0.0 and NaN is beyond infinity
        ranked = xp.where(ranked < 0, ranked ^ np.iinfo(np.int64).max, ranked)
    order = xp.take(xp.argsort(~ranked, axis=axis, stable=True), np.arange(params["k"]), axis=axis)
    return [xp.take_along_axis(a, order, axis), order]


def _largest(params: Any, like: Any, a: Any) -> Any:
    return xp.cumsum(-xp.sort(-a, axis=-1), axis=-1)[..., 0, np.array(params["counts"]) - 1]


def _xlogy(a: Any, b: Any) -> Any:
    return a * xp.log(xp.where((a == 0) & (b == b), 1.0, b))


def _entrywise(function: Callable[..., Any], dtypes: frozenset[np.dtype]) -> Rule:
    return Rule(lambda params, like, *args: function(*aligned(args)), dtypes)


def _of_floats(function: Callable[..., Any]) -> Rule:
    """A function of `jax.numpy`, which takes integers for floats."""
    return _entrywise(lambda *args: function(*(xp.asarray(arg, np.float64) for arg in args)), _NUMBER)


def _joining(join: Callable[..., AnyArray], axis: str) -> Rule:
    return Rule(lambda params, like, *args: join(equally_wide(args), axis=params[axis] + 1), _REAL, (axis,))


_SAME_NAME = ["sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "floor", "ceil"]
_SAME_NAME += ["tanh", "sinh", "cosh", "sin", "cos"]
_COMPARISONS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
_INDEXED = ("dimension_numbers", "mode", "indices_are_sorted", "unique_indices")
_UPDATED = (*_INDEXED, "update_jaxpr", "update_consts")

RULES: dict[str, Rule] = {
    **{name: _entrywise(getattr(xp, name), _FLOAT) for name in _SAME_NAME},
    **{name: _entrywise(getattr(xp, name), _NUMBER) for name in ("sign", "square", "add")},
    **{name: _entrywise(getattr(xp, function), _REAL) for name, function in _COMPARISONS.items()},
    "abs": _entrywise(xp.abs, frozenset(dtype for dtype in _NUMBER if dtype.kind != "u")),
    "add_any": _entrywise(xp.add, _FLOAT),
    "sub": _entrywise(xp.subtract, _NUMBER),
    "neg": _entrywise(xp.negative, _NUMBER),
    "mul": _entrywise(xp.multiply, _NUMBER),
    "div": _entrywise(_divide, _NUMBER),
    "rem": _entrywise(_remainder, _NUMBER),
    "pow": _entrywise(xp.power, _FLOAT | {np.dtype("int32"), np.dtype("int64")}),
    "rsqrt": _entrywise(lambda a: 1 / xp.sqrt(a), _FLOAT),
    "logistic": _entrywise(lambda a: xp.exp(-xp.logaddexp(0.0, -a)), _FLOAT),
    "logaddexp": _entrywise(xp.logaddexp, _FLOAT),
    "hypot": _of_floats(xp.hypot),
    "xlogy": _of_floats(_xlogy),
    "max": _entrywise(xp.maximum, _REAL),
    "min": _entrywise(xp.minimum, _REAL),
    "clamp": _entrywise(lambda low, a, high: xp.minimum(xp.maximum(a, low), high), _NUMBER),
    "and": _entrywise(xp.bitwise_and, _BITS),
    "or": _entrywise(xp.bitwise_or, _BITS),
    "not": _entrywise(xp.invert, _BITS),
    "is_finite": _entrywise(xp.isfinite, _FLOAT | _BOOLEAN),
    "copy": _entrywise(lambda a: a, _REAL),
    "stop_gradient": _entrywise(stop_gradient, _REAL),
    **{f"reduce_{n}": Rule(functools.partial(_reduce, n), _NUMBER, ("axes",)) for n in ("sum", "prod")},
    **{f"reduce_{n}": Rule(functools.partial(_reduce, n), _REAL, ("axes",)) for n in ("max", "min")},
    "reduce_and": Rule(functools.partial(_reduce, "all"), _BOOLEAN, ("axes",)),
    "reduce_or": Rule(functools.partial(_reduce, "any"), _BOOLEAN, ("axes",)),
    "literal": Rule(lambda params, like: widened(params["value"])[None], _REAL, ("value",)),
    "number": Rule(lambda params, like, numbers: numbers[:, params["position"]], _FLOAT, ("position",)),
    "iota": Rule(
        lambda params, like: widened(np.indices(like.shape)[params["dimension"]].astype(like.dtype))[None],
        _NUMBER,
        ("dtype", "shape", "dimension"),
    ),
    "integer_pow": Rule(lambda params, like, a: a ** params["y"], _NUMBER, ("y",)),
    "convert_element_type": Rule(_convert, _REAL, ("new_dtype",)),
    "device_put": Rule(lambda params, like, *args: list(args), _REAL, ("devices", "srcs", "copy_semantics")),
    "reshape": Rule(_reshaped, _REAL, ("new_sizes", "dimensions")),
    "squeeze": Rule(_reshaped, _REAL, ("dimensions",)),
    "broadcast_in_dim": Rule(_broadcast, _REAL, ("shape", "broadcast_dimensions")),
    "transpose": Rule(
        lambda params, like, a: xp.transpose(a, (0, *_shifted(params["permutation"]))),
        _REAL,
        ("permutation",),
    ),
    "rev": Rule(lambda params, like, a: xp.flip(a, _shifted(params["dimensions"])), _REAL, ("dimensions",)),
    "tile": Rule(lambda params, like, a: xp.tile(a, (1, *params["reps"])), _REAL, ("reps",)),
    "slice": Rule(_slice, _REAL, ("start_indices", "limit_indices", "strides")),
    "pad": Rule(_pad, _REAL, ("padding_config",)),
    "concatenate": _joining(xp.concatenate, "dimension"),
    "stack": _joining(xp.stack, "axis"),
    "unstack": Rule(lambda params, like, a: list(xp.moveaxis(a, params["axis"] + 1, 0)), _REAL, ("axis",)),
    "split": Rule(
        lambda params, like, a: xp.split(a, np.cumsum(params["sizes"])[:-1], axis=params["axis"] + 1),
        _REAL,
        ("sizes", "axis"),
    ),
    "select_n": Rule(_select),
    "seam": Rule(_select, _FLOAT | _BOOLEAN),
    "dot_general": Rule(_dot, _REAL, ("dimension_numbers", "precision", "preferred_element_type")),
    "gather": Rule(_gather, _REAL, (*_INDEXED, "slice_sizes", "fill_value")),
    "dynamic_slice": Rule(
        lambda params, like, a, *at: _read(a, _window(a.shape[1:], at, like.shape), like),
        _REAL,
        ("slice_sizes",),
    ),
    "dynamic_update_slice": Rule(
        lambda params, like, a, new, *at: _write(a, _window(like.shape, at, new.shape[1:]), new)
    ),
    "scatter": Rule(functools.partial(_scatter, 0), _REAL, (*_INDEXED, "update_consts")),
    "scatter-add": Rule(functools.partial(_scatter, 1), _NUMBER, _UPDATED),
    "scatter-sub": Rule(functools.partial(_scatter, -1), _NUMBER, _UPDATED),
    **{
        name: Rule(functools.partial(_running, name), _NUMBER, ("axis", "reverse"))
        for name in ("cumsum", "cumprod", "cummax", "cummin")
    },
    "norm": Rule(_norm, _FLOAT, ("axes", "shape")),
    "sort": Rule(
        lambda params, like, a, *more: None if more else xp.sort(a, axis=params["dimension"] + 1),
        _REAL,
        ("dimension", "is_stable", "num_keys"),
    ),
    "top_k": Rule(_top, _NUMBER, ("k", "axis", "is_stable")),
    "largest": Rule(_largest, _FLOAT, ("counts", "axes")),
}
