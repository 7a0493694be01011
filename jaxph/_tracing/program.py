"""A user's function as a list of operations, apart from the numbers that it closes over.

Two functions that differ only in their numbers give equal programs and so share a compilation, and
those numbers become pytree leaves that can be differentiated.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxph._base.numerics import norm
from jaxph._base.struct import Struct


class Body(NamedTuple):
    """The inside of a loop, or of a function with its own derivative. It may read outer values too."""

    ops: tuple[Op, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def __call__(self, outer: dict[int, Any], args: Sequence[Any]) -> list[Any]:
        values = run(self.ops, outer | dict(zip(self.inputs, args, strict=True)))
        return [values[value] for value in self.outputs]


class Op(NamedTuple):
    """One operation, reading and writing numbered values.

    One with a `Body` reads the outer values that the body uses first, and then the body's inputs.
    """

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
        if self.name == "seam":  # a choice between two pieces that join smoothly
            return [lax.select_n(*args)]
        if self.name == "largest":  # the sums of the largest `counts` entries, from a row of them
            ranked = -jnp.sort(-args[0], axis=-1)
            return [jnp.cumsum(ranked, axis=-1)[..., 0, np.array(self.params["counts"]) - 1]]
        if self.name == "loop":
            return self.loop(args, lambda values, _: (run(self.params["body"].ops, values), None))[0]
        if self.name == "custom":
            return self._custom(args)
        result = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return list(result) if self.primitive.multiple_results else [result]

    def loop(
        self, args: Sequence[Any], turn: Callable[[dict[int, Any], Any], Any], extras: Any = None
    ) -> tuple[list[Any], Any]:
        """Run a loop, in which `turn(values, extra)` completes the body's values and gives a by-product."""
        body, carried = self.params["body"], self.params["carried"]
        outer, operands = self.split(args)

        def once(carry: list[Any], sliced: Any) -> tuple[list[Any], Any]:
            values, product = turn(outer | dict(zip(body.inputs, carry + sliced[0], strict=True)), sliced[1])
            results = [values[value] for value in body.outputs]
            return results[:carried], (results[carried:], product)

        scan = functools.partial(lax.scan, length=self.params["length"], reverse=self.params["reverse"])
        last, (stacked, products) = scan(once, operands[:carried], (operands[carried:], extras))
        return last + stacked, products

    def _custom(self, args: Sequence[Any]) -> list[Any]:
        body, rule = self.params["body"], self.params["rule"]
        function = jax.custom_jvp(lambda outer, operands: body(outer, operands))

        @function.defjvp
        def _(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            moving = [tangent for tangent in tangents[1] if tangent.dtype != jax.dtypes.float0]
            results = rule(primals[0], primals[1] + moving)
            return results[: len(self.outputs)], results[len(self.outputs) :]

        return function(*self.split(args))

    @property
    def given(self) -> tuple[int, ...]:
        """The operands that its body takes as inputs."""
        return self.inputs[len(self.inputs) - len(self.params["body"].inputs) :]

    def split(self, args: Sequence[Any]) -> tuple[dict[int, Any], list[Any]]:
        count = len(args) - len(self.given)
        return dict(zip(self.inputs[:count], args, strict=False)), list(args[count:])


def flow(ops: Iterable[Op], steps: tuple[int, ...] = ()) -> Iterator[tuple[Op, tuple[int, ...]]]:
    """The operations with loops opened, each with the lengths of the loops around it.

    Values pass into a loop, round it and out of it by copies, so a value may be read before it is written.
    """
    for op in ops:
        if op.name != "loop":
            yield op, steps
            continue
        body, inner = op.params["body"], (*steps, op.params["length"])
        for k, (source, target) in enumerate(zip(op.given, body.inputs, strict=True)):
            again = body.outputs[k : k + 1] if k < op.params["carried"] else ()
            yield Op("pass", (source, *again), (target,), {}), inner
        yield from flow(body.ops, inner)
        yield from ((copy, steps) for copy in passes(body.outputs, op.outputs))


def closure(ops: Sequence[Op], found: set[int], adds: Callable[[Op], Iterable[int]]) -> set[int]:
    """Grow `found` by what each operation `adds`, until nothing is new."""
    size = -1
    while size != len(found):
        size = len(found)
        for op in ops:
            found.update(adds(op))
    return found


def downstream(ops: Sequence[Op], sources: Iterable[int]) -> set[int]:
    """The `sources`, and the results of `ops` that depend on them."""
    reached = set(sources)
    return closure(ops, reached, lambda op: () if reached.isdisjoint(op.inputs) else op.outputs)


def upstream(ops: Sequence[Op], results: Iterable[int]) -> set[int]:
    """The `results`, and the operands of `ops` that they depend on."""
    needed = set(results)
    return closure(ops[::-1], needed, lambda op: () if needed.isdisjoint(op.outputs) else op.inputs)


def passes(sources: Iterable[int], targets: Iterable[int]) -> list[Op]:
    """Operations that copy each source to its target, for analyses that follow values into a body."""
    return [Op("pass", (source,), (target,), {}) for source, target in zip(sources, targets, strict=True)]


@dataclass(frozen=True, eq=False)
class Program:
    """Operations in order. `arguments[k]` numbers the leaves of the function's argument `k`.

    In a program that has been edited, only the first `stated` values are the function's own. The
    `rounded` values feed a jump in a way that the program alone does not show, such as at a later stage.
    """

    ops: tuple[Op, ...]
    constants: tuple[int, ...]
    arguments: tuple[tuple[int, ...], ...]
    outputs: tuple[int, ...]
    types: tuple[jax.ShapeDtypeStruct, ...]
    structure: Any
    stated: int | None = None
    rounded: frozenset[int] = frozenset()

    @functools.cached_property
    def _key(self) -> Any:
        types = tuple((like.shape, like.dtype) for like in self.types)
        values = (self.constants, self.arguments, self.outputs, self.stated, self.rounded)
        return (hashable(self.ops), *values, types, self.structure)

    @functools.cached_property
    def _hash(self) -> int:
        """Of the outline alone, since the parameters take far longer to read."""
        return hash((*[op[:3] for op in self.ops], self.outputs, *[like.shape for like in self.types]))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    @functools.cached_property
    def opened(self) -> list[Op]:
        return [op for op, _ in flow(self.ops)]

    @functools.cached_property
    def moving(self) -> set[int]:
        """The values that depend on the first argument."""
        return self.reach(self.arguments[0])

    def reach(self, sources: Iterable[int]) -> set[int]:
        """The values that depend on any of `sources`. A loop's results count as one."""
        return downstream(self.opened + [op for op in self.ops if op.name == "loop"], sources)

    def select(self, outputs: Sequence[int], structure: Any = None) -> Program:
        """The part that computes `outputs`."""
        needed = upstream(self.ops, outputs)
        ops = tuple(op for op in self.ops if not needed.isdisjoint(op.outputs))
        structure = structure or jax.tree.structure(list(outputs))
        return _first_seen(replace(self, ops=ops, outputs=tuple(outputs), structure=structure))

    def bind(self, constants: Iterable[Any], args: Sequence[Any]) -> dict[int, Any]:
        """The constants and the leaves of the arguments, by their numbers."""
        values = dict(zip(self.constants, constants, strict=True))
        for numbers, arg in zip(self.arguments, args, strict=True):
            values.update(zip(numbers, jax.tree.leaves(arg), strict=True))
        return values

    def result_types(self) -> Any:
        return self.structure.unflatten([self.types[value] for value in self.outputs])


@functools.lru_cache(maxsize=256)
def _first_seen(program: Program) -> Program:
    """One object for equal programs, so that each later comparison is of identity."""
    return program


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
        values = run(self.program.ops, self.program.bind(self.constants, args))
        return self.program.structure.unflatten([jnp.asarray(values[i]) for i in self.program.outputs])


def hashable(value: Any) -> Any:
    if value is None or type(value) in (int, bool, str):
        return value
    if isinstance(value, dict):
        # Only JAX's own derivative rules are still attached. Their function decides them.
        return tuple((k, hashable(v)) for k, v in sorted(value.items()) if k != "jvp_jaxpr_fun")
    if isinstance(value, Op):
        return value.name, value.inputs, value.outputs, hashable(value.params)
    if isinstance(value, tuple | list):
        return tuple(map(hashable, value))
    if isinstance(value, np.generic | np.ndarray):
        return _content(value)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_key(value)
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing else
    return value


def _content(value: Any) -> Any:
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


def _jaxpr_key(closed: Any) -> Any:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers = {var: k for k, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def key(var: Any) -> Any:
        if isinstance(var, core.Literal):
            return _content(var.val)
        return var.aval, numbers.setdefault(var, len(numbers))

    eqns = tuple((e.primitive, hashable(e.params), *map(key, [*e.invars, *e.outvars])) for e in jaxpr.eqns)
    return eqns, tuple(map(key, jaxpr.outvars)), tuple(map(_content, getattr(closed, "consts", ())))
