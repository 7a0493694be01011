"""A user's function as a flat list of operations, apart from the numbers that it closes over.

Two functions that differ only in their numbers give equal programs and so share a compilation, and
those numbers become pytree leaves that can be differentiated.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxph._numerics import norm
from jaxph._struct import Struct


class Op(NamedTuple):
    """One operation, reading and writing numbered values."""

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    params: dict[str, Any]
    primitive: Any = None

    def __call__(self, *args: Any) -> list[Any]:
        if self.name == "literal":
            return [self.params["value"]]
        if self.name == "number":
            return [args[0][self.params["position"]]]
        if self.name == "norm":
            return [norm(args[0], self.params["axes"]).reshape(self.params["shape"])]
        result = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return list(result) if self.primitive.multiple_results else [result]


@dataclass(frozen=True, eq=False)
class Program:
    """Operations in order. `arguments[k]` numbers the leaves of the function's argument `k`."""

    ops: tuple[Op, ...]
    constants: tuple[int, ...]
    arguments: tuple[tuple[int, ...], ...]
    outputs: tuple[int, ...]
    types: tuple[jax.ShapeDtypeStruct, ...]
    structure: Any

    @functools.cached_property
    def _key(self) -> tuple[int, Any]:
        ops = tuple((op.name, op.inputs, op.outputs, _hashable(op.params)) for op in self.ops)
        key = (ops, self.constants, self.arguments, self.outputs, self.types, self.structure)
        return hash(key), key

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def reach(self, sources: Iterable[int]) -> set[int]:
        """The values that depend on any of `sources`."""
        reached = set(sources)
        for op in self.ops:
            if not reached.isdisjoint(op.inputs):
                reached.update(op.outputs)
        return reached

    def select(self, outputs: Sequence[int], structure: Any = None) -> Program:
        """The part that computes `outputs`."""
        needed, ops = set(outputs), []
        for op in reversed(self.ops):
            if not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                ops.append(op)
        structure = structure or jax.tree.structure(list(outputs))
        return Program(
            tuple(ops[::-1]), self.constants, self.arguments, tuple(outputs), self.types, structure
        )

    def result_types(self) -> Any:
        return self.structure.unflatten([self.types[value] for value in self.outputs])


def run(ops: Iterable[Op], values: dict[int, Any]) -> dict[int, Any]:
    """Apply `ops`, adding their results to `values`."""
    for op in ops:
        values.update(zip(op.outputs, op(*(values[i] for i in op.inputs)), strict=True))
    return values


@dataclass(frozen=True, repr=False)
class Traced(Struct):
    """A program with its numbers; called like the function that it came from."""

    _static = ("program",)
    program: Program
    constants: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        program = self.program
        values = dict(zip(program.constants, self.constants, strict=True))
        for numbers, arg in zip(program.arguments, args, strict=True):
            values.update(zip(numbers, jax.tree.leaves(arg), strict=True))
        run(program.ops, values)
        return program.structure.unflatten([jnp.asarray(values[i]) for i in program.outputs])


def trace(function: Callable[..., Any], *args: Any) -> Traced:
    """Trace `function` at arguments of the given shapes."""
    # With jit off, nested calls are inlined and scans unrolled, which exposes their kinks.
    with jax.disable_jit(), jax.default_matmul_precision("highest"):
        closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    builder = _Builder()
    arguments = tuple(tuple(builder.new(leaf) for leaf in jax.tree.leaves(arg)) for arg in args)
    outputs = builder.inline(closed, [i for numbers in arguments for i in numbers])
    numbers = np.array(builder.numbers, builder.types[0].dtype)
    builder.types[0] = jax.ShapeDtypeStruct(numbers.shape, numbers.dtype)
    structure = jax.tree.structure(result)
    ops = tuple(_fuse_norms(builder.ops, builder.types))
    program = Program(ops, (0, *builder.constants), arguments, (), tuple(builder.types), None)
    return Traced(program.select(outputs, structure), (numbers, *builder.constants.values()))


class _Builder:
    """Flattens a jaxpr. Value 0 is the vector of all the float scalars written in the function."""

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.types = [jax.ShapeDtypeStruct((), jnp.result_type(float))]
        self.constants: dict[int, Any] = {}
        self.numbers: list[float] = []

    def new(self, like: Any) -> int:
        self.types.append(jax.ShapeDtypeStruct(like.shape, like.dtype))
        return len(self.types) - 1

    def constant(self, value: Any, like: Any, structural: bool = False) -> int:
        number = self.new(like)
        if not isinstance(value, jax.Array):
            value = np.array(value, like.dtype)
        if isinstance(value, jax.Array) or value.ndim:
            self.constants[number] = value
        elif structural or value == 0 or value.dtype != self.types[0].dtype:
            self.ops.append(Op("literal", (), (number,), {"value": value[()]}))
        else:
            self.ops.append(Op("number", (0,), (number,), {"position": len(self.numbers)}))
            self.numbers.append(value.item())
        return number

    def inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[var] = self.constant(value, var.aval)

        def read(var: Any, structural: bool = False) -> int:
            if isinstance(var, core.Literal):
                return self.constant(var.val, var.aval, structural)
            return numbers[var]

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            operands = tuple(read(var, structural=name == "pow") for var in eqn.invars)
            body = _transparent_body(eqn)
            if body is not None:
                results = self.inline(body, operands)
            else:
                results = [self.new(var.aval) for var in eqn.outvars]
                self.ops.append(Op(name, operands, tuple(results), eqn.params, eqn.primitive))
            numbers.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]


_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"}
_PLAIN_KINKS = {"max", "min", "convert_element_type"}


def _transparent_body(eqn: Any) -> Any:
    """The body of a call that can be inlined. A custom derivative stays, unless it is `relu`'s."""
    body = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
    if eqn.primitive.name in _CALLS:
        return body
    if eqn.primitive.name == "custom_jvp_call":
        eqns = getattr(body, "jaxpr", body).eqns
        if all(e.primitive.name in _PLAIN_KINKS or _transparent_body(e) is not None for e in eqns):
            return body
    return None


def _fuse_norms(ops: list[Op], types: list[jax.ShapeDtypeStruct]) -> Iterable[Op]:
    """Turn the root of a sum of squares into one operation, so that its kink at 0 can be found."""
    source = {value: op for op in ops for value in op.outputs}
    nothing = Op("input", (), (), {})

    def squared(value: int) -> tuple[int, tuple[int, ...]] | None:
        op = source.get(value, nothing)
        twice = len(op.inputs) == 2 and op.inputs[0] == op.inputs[1]
        if op.name == "square" or (op.name == "mul" and twice):
            return op.inputs[0], ()
        if op.name == "integer_pow" and op.params["y"] == 2:
            return op.inputs[0], ()
        if op.name == "dot_general" and twice and len(types[op.inputs[0]].shape) == 1:
            return (op.inputs[0], (0,)) if types[value].shape == () else None
        if op.name == "reduce_sum" and (inner := squared(op.inputs[0])) and not inner[1]:
            return inner[0], tuple(op.params["axes"])
        if op.name in ("broadcast_in_dim", "reshape") and (inner := squared(op.inputs[0])):
            return inner if inner[1] and types[value].size == types[op.inputs[0]].size else None
        return None

    for op in ops:
        found = squared(op.inputs[0]) if op.name == "sqrt" else None
        if found is None:
            yield op
        else:
            params = {"axes": found[1], "shape": types[op.outputs[0]].shape}
            yield Op("norm", (found[0],), op.outputs, params)


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):
        # A custom derivative rule is a new object at each trace; the function it belongs to decides.
        return tuple((k, _hashable(v)) for k, v in sorted(value.items()) if k != "jvp_jaxpr_fun")
    if isinstance(value, tuple | list):
        return tuple(_hashable(item) for item in value)
    if isinstance(value, np.generic):
        return value.dtype, value.tobytes()
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_key(value)
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _jaxpr_key(closed: Any) -> Any:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers = {var: k for k, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def key(var: Any) -> Any:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    eqns = tuple(
        (e.primitive, _hashable(e.params), tuple(map(key, [*e.invars, *e.outvars]))) for e in jaxpr.eqns
    )
    return eqns, tuple(map(key, jaxpr.outvars)), tuple(map(id, getattr(closed, "consts", ())))
