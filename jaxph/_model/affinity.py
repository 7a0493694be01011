"""Which of a program's values are affine in the decisions."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from jaxph._tracing.program import Op, Program, downstream

#: Operations that only copy entries, and which of their operands are data rather than indices.
MOVES = {
    **dict.fromkeys(["copy", "reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "tile"], slice(1)),
    **dict.fromkeys(["slice", "dynamic_slice", "gather", "split", "unstack"], slice(1)),
    **dict.fromkeys(["pad", "dynamic_update_slice"], slice(2)),
    **dict.fromkeys(["concatenate", "stack", "device_put"], slice(None)),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add", "scatter-sub"}
#: Other operations that are linear, and the operands that must not depend on the decisions for that.
_LINEAR = {
    **dict.fromkeys(["fft", "real", "imag", "conj", "complex", "reduce_window_sum"], slice(0)),
    **dict.fromkeys(["triangular_solve", "polynomial"], slice(1)),
    "div": slice(1, 2),
    "_interp": slice(2),
    "tridiagonal_solve": slice(3),
}
_BILINEAR = {
    "mul",
    "dot_general",
    "scatter-mul",
    "conv_general_dilated",
    "bcoo_dot_general",
    "bcsr_dot_general",
}
#: Operations on each entry by itself.
ELEMENTWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "copy", "convert_element_type", "select_n", "max", "min"),
    *("abs", "sign", "square", "integer_pow", "pow", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "tanh", "sinh", "cosh", "sin", "cos", "erf", "erfc", "lgamma", "stop_gradient"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite", "seam"),
}


def is_elementwise(op: Op) -> bool:
    """Functions with their own derivatives, such as `softplus`, count if all that they call does."""

    def is_plain(eqn: Any) -> bool:
        if bodies := list(core.jaxprs_in_params(eqn.params)):
            return all(is_plain(inner) for body in bodies for inner in body.eqns)
        fills = eqn.primitive.name == "broadcast_in_dim" and not eqn.invars[0].aval.shape
        return fills or eqn.primitive.name in ELEMENTWISE

    if op.name == "custom_jvp_call":
        return len(op.outputs) == 1 and all(map(is_plain, op.params["call_jaxpr"].eqns))
    return op.name in ELEMENTWISE


def curved_values(program: Program) -> set[int]:
    """The values that are not known to be affine in the program's first argument."""
    return curved_among(program.opened, program.moving, program.types)


def curved_among(ops: Sequence[Op], moving: set[int], types: Sequence[Any]) -> set[int]:
    """The results of `ops` that are not known to be affine in the `moving` values that they start from."""
    ops = [op for op in ops if not moving.isdisjoint(op.inputs)]
    bent = [op for op in ops if not is_straight(op, moving, types)]
    return downstream(ops, (value for op in bent for value in op.outputs))


@functools.lru_cache(maxsize=256)
def is_affine(program: Program) -> bool:
    return curved_values(program).isdisjoint(program.outputs)


def culprit(program: Program, value: int, curved: set[int]) -> str:
    """The first operation that makes `value` curved."""
    op = next(op for op in program.select([value]).opened if op.outputs[0] in curved)
    return op.params["name"] if op.name == "custom" else op.name.strip("_")


def refuse_curved_equalities(constraints: Program) -> None:
    """Raise `ValueError` for an equality that is not affine, in a program that gives the constraints."""
    curved = curved_values(constraints)
    for (name, row), value in zip(constraints.result_types().items(), constraints.outputs, strict=True):
        if row.equality and value in curved and row.residual.size:
            raise ValueError(
                f"constraint {name!r} is an equality but is not affine in x (it uses "
                f"{culprit(constraints, value, curved)}), so its feasible set is not convex: use leq or geq"
            )


def is_straight(op: Op, moving: set[int], types: Sequence[Any] | dict[int, Any]) -> bool:
    """Whether an operation is affine in those of its operands that are `moving`."""
    # An index that depends on the decisions is curved already: it went through an integer.
    if op.name in MOVES or op.name in SUMS or op.name == "pass":
        return True
    depends = [value in moving for value in op.inputs]
    if op.name in _BILINEAR:
        return sum(depends) == 1
    if op.name in _LINEAR:
        return not any(depends[_LINEAR[op.name]])
    if op.name == "custom_linear_solve":
        return not any(depends[: op.params["const_lengths"].matvec])
    if op.name == "integer_pow":
        return op.params["y"] == 1
    if op.name == "convert_element_type":
        dtype = types[op.outputs[0]].dtype  # a cast to half precision is a staircase
        return bool(jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4)
    return False
