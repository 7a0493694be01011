"""Keep a function inside its domain in the entries that nothing reads.

The gradient of `sqrt(x)[0]` is NaN where `x[1]` is negative, since 0 times NaN is. With 1 as the argument in
such entries, the values stay as they are and the gradient is finite.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxph._base.struct import is_float
from jaxph._model.affinity import MOVES, is_elementwise
from jaxph._tracing.editing import Editor
from jaxph._tracing.evaluation import name_of
from jaxph._tracing.program import Op, Program

#: Operations that are not finite everywhere, and the operand that decides it.
_CONFINED = dict.fromkeys(["sqrt", "rsqrt", "cbrt", "log", "log1p", "pow"], 0) | {"div": 1, "xlogy": 1}
_SELECTIVE = {
    "slice",
    "gather",
    "select_n",
    "split",
    "unstack",
    "scatter",
    "dynamic_slice",
    "dynamic_update_slice",
}


@functools.lru_cache(maxsize=256)
def guard_unread(program: Program) -> Program:
    """The program with 1 as the argument of `sqrt`, `log` and the like in the entries that nothing reads."""
    editor, moving = Editor(program), program.moving
    guarded: list[Op] = []

    def edit(ops: Sequence[Op], outputs: Sequence[int]) -> Iterator[Op]:
        readers = defaultdict(list)
        for op in ops:
            for value in moving.intersection(op.inputs):
                readers[value].append(op)
        partly = _partly_read(program, ops, outputs, readers, moving)
        chosen = {op.outputs[0] for op in ops if op.outputs[0] in partly and _argument(op) in moving}
        if chosen:  # the masks need all the data first
            editor.ops += [op for op in ops if op.outputs[0] not in moving]
            ops = [op for op in ops if op.outputs[0] in moving]
        masks = _masks(editor, ops, readers, partly & program.reach(chosen), moving) if chosen else {}
        for op in ops:
            if op.outputs[0] in chosen:
                guarded.append(op)
                place, inputs = _CONFINED.get(name_of(op), 0), list(op.inputs)
                operands = [masks[op.outputs[0]], inputs[place]]
                (inputs[place],) = editor.call(lambda read, x: jnp.where(read > 0, x, 1), operands)
                editor.define(op.outputs, op.__call__, inputs)
            else:
                yield op

    if not any(_argument(op) in moving for op in program.opened):
        return program
    edited = editor.edited(edit)
    return edited if guarded else program


def _argument(op: Op) -> int | None:
    """The operand on which it depends whether the result is finite, if there is one."""
    if op.name == "integer_pow" and op.params["y"] < 0:
        return op.inputs[0]
    return op.inputs[_CONFINED[name_of(op)]] if name_of(op) in _CONFINED else None


def _copies(op: Op, moving: set[int]) -> bool:
    """Whether it copies entries by indices that are data."""
    return op.name in MOVES and moving.intersection(op.inputs) <= set(op.inputs[MOVES[op.name]])


def _partly_read(
    program: Program, ops: Sequence[Op], outputs: Sequence[int], readers: Any, moving: set[int]
) -> set[int]:
    """The values of which the data may leave some entries unread."""
    found: set[int] = set()

    def passes(reader: Op) -> bool:
        if _copies(reader, moving):
            return reader.name in _SELECTIVE or not found.isdisjoint(reader.outputs)
        return is_elementwise(reader) and reader.outputs[0] in found

    for op in reversed(ops):
        for value in moving.intersection(op.outputs).difference(outputs):
            if is_float(program.types[value]) and all(map(passes, readers[value])):
                found.add(value)
    return found


def _masks(
    editor: Editor, ops: Sequence[Op], readers: Any, wanted: set[int], moving: set[int]
) -> dict[int, int]:
    """For each of the `wanted` values, an array that is positive in the entries that are read."""
    masks: dict[int, int] = {}
    types = editor.types

    def pulled_back(value: int, reader: Op) -> int:
        copies = _copies(reader, moving)
        data = [v for v in reader.inputs if v not in moving] if copies else []
        known = [v for v in reader.outputs if v in masks]

        def function(*operands: Array) -> Array:
            given = dict(zip([*data, *known], operands, strict=True))
            zeros = {v: jnp.zeros_like(types[v]) for v in reader.inputs}

            def forward(x: Array) -> list[Array]:
                if copies:
                    return reader(*((zeros | given | {value: x})[v] for v in reader.inputs))
                return [jnp.broadcast_to(x, types[reader.outputs[0]].shape)]

            results, pull_back = jax.vjp(forward, zeros[value])
            pairs = zip(reader.outputs, results, strict=True)
            return pull_back([jnp.ones_like(r) * (given.get(v, 1) > 0) for v, r in pairs])[0]

        return editor.call(function, [*data, *(masks[v] for v in known)])[0]

    for value in [value for op in reversed(ops) for value in op.outputs if value in wanted]:
        parts = [pulled_back(value, reader) for reader in readers[value]]
        (masks[value],) = editor.call(lambda *a, like=types[value]: sum(a, jnp.zeros_like(like)), parts)
    return masks
