"""Which of a program's values are affine in the decisions."""

from __future__ import annotations

import functools

import jax.numpy as jnp

from jaxph._tracing.program import Op, Program, closure

#: Operations that only copy entries, and which of their operands are data rather than indices.
MOVES = {
    "broadcast_in_dim": slice(1),
    "concatenate": slice(None),
    "copy": slice(1),
    "device_put": slice(None),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "pad": slice(2),
    "reshape": slice(1),
    "rev": slice(1),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
    "slice": slice(1),
    "split": slice(1),
    "squeeze": slice(1),
    "stack": slice(None),
    "tile": slice(1),
    "transpose": slice(1),
    "unstack": slice(1),
}
SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add", "scatter-sub"}


def curved_values(program: Program) -> set[int]:
    """The values that are not known to be affine in the program's first argument."""
    moving = program.reach(program.arguments[0])
    curved: set[int] = set()

    def adds(op: Op) -> tuple[int, ...]:
        depends = [value in moving for value in op.inputs]
        straight = not any(depends) or (curved.isdisjoint(op.inputs) and _is_affine(op, depends, program))
        return () if straight else op.outputs

    return closure(program.opened, curved, adds)


@functools.lru_cache(maxsize=256)
def is_affine(program: Program) -> bool:
    return curved_values(program).isdisjoint(program.outputs)


def _is_affine(op: Op, depends: list[bool], program: Program) -> bool:
    # An index that depends on the decisions is curved already: it went through an integer.
    if op.name in MOVES or op.name in SUMS or op.name == "pass":
        return True
    if op.name in ("mul", "dot_general", "scatter-mul", "conv_general_dilated"):
        return sum(depends) == 1
    if op.name == "div":
        return not depends[1]
    if op.name == "integer_pow":
        return op.params["y"] == 1
    if op.name == "convert_element_type":
        return bool(jnp.issubdtype(program.types[op.outputs[0]].dtype, jnp.floating))
    return False
