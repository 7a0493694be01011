"""The values of a program that must be rounded as JAX rounds them, because a jump follows.

In float32, `10 * 0.7` is 7. In float64 the same two numbers give 6.9999999, whose `floor` is 6.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxph._tracing.program import Op, Program, Traced, closure, downstream, flow, passes

_STEPS = {"floor", "ceil", "round", "rem", "convert_element_type"}


@functools.lru_cache(maxsize=256)
def narrow_values(program: Program, decisions: bool = True) -> frozenset[int]:
    """The float32 values that a discontinuous operation depends on.

    With `decisions`, those are the program's first argument. A comparison that they enter only says where two
    pieces meet, and does not count. Nor does an operation that a restatement has added.
    """
    return _narrow(program, program.arguments[0] if decisions else ())


def rounding_state(functions: dict[str, Traced], decided: Sequence[int], count: int) -> dict[str, Traced]:
    """A "stage" and any "terminal" function that also round what feeds a jump through the state.

    The state has `count` leaves, on some of which decisions bear: those `decided`. It ends each function's
    first argument, and follows the cost in the stage's results.
    """
    stage, found = functions["stage"].program, {}
    first = len(stage.arguments[0]) - count
    old, new = stage.arguments[0][first:], stage.outputs[1 : 1 + count]
    if "terminal" in functions:
        terminal = functions["terminal"].program
        last = terminal.arguments[0]
        found["terminal"] = _narrow(terminal, [last[k] for k in decided])
        rounded = frozenset(a for a, b in zip(new, last, strict=True) if b in found["terminal"])
        stage = replace(stage, rounded=rounded)
    found["stage"] = _narrow(stage, stage.arguments[0][:first], passes(new, old))
    return {name: f._with(program=replace(f.program, rounded=found[name])) for name, f in functions.items()}


def _narrow(program: Program, decisions: Iterable[int], more: Sequence[Op] = ()) -> frozenset[int]:
    types = program.types
    if np.dtype(np.float32) not in {like.dtype for like in types}:
        return frozenset()
    moving = downstream(ops := [*_opened(program.ops), *more], decisions)

    def is_float(value: int) -> bool:
        return bool(jnp.issubdtype(types[value].dtype, jnp.inexact))

    def jumps(op: Op) -> bool:
        if op.outputs[0] >= (program.stated or len(types)) or not any(map(is_float, op.inputs)):
            return False
        if op.name == "convert_element_type" and is_float(op.outputs[0]):
            return bool(types[op.outputs[0]].dtype.itemsize < types[op.inputs[0]].dtype.itemsize)
        discrete = op.name == "sign" or not all(map(is_float, op.outputs))
        return op.name in _STEPS or (discrete and moving.isdisjoint(op.inputs))

    found = {value for op in ops if jumps(op) for value in op.inputs if is_float(value)} | program.rounded
    closure(ops[::-1], found, lambda op: () if found.isdisjoint(op.outputs) else filter(is_float, op.inputs))
    return frozenset(value for value in found if types[value].dtype == np.float32)


def _opened(ops: Iterable[Op]) -> Iterator[Op]:
    """As `flow` gives them, with the functions that have their own derivative opened too."""
    for op, _ in flow(ops):
        if op.name != "custom":
            yield op
            continue
        body = op.params["body"]
        yield from (*passes(op.given, body.inputs), *_opened(body.ops), *passes(body.outputs, op.outputs))
