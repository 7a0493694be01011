"""Restate the kinks that hide inside other operations in terms of those that `kinks.py` knows.

Each rule keeps the function's values, up to rounding.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.arrays import take
from jaxph._model.affinity import MOVES, curved_among, curved_values, is_straight
from jaxph._model.kinks import live_ops
from jaxph._model.switches import SWITCHES, Switches, infinite_literal
from jaxph._tracing.editing import Editor
from jaxph._tracing.program import Op, Program, downstream, flow, passes, upstream
from jaxph._tracing.trace import WHOLE_CALLS

_MOST_MULTIPLIERS = 1_000_000  # of a sort, which has one for each entry and each rank that is read
_LONGEST_SCAN = 100
_RUNNING, _RANKING = {"cummax": lax.max, "cummin": lax.min}, {"sort", "top_k"}
_CANDIDATES = {"clamp", "custom", "select_n", *_RUNNING, *_RANKING, *WHOLE_CALLS, *SWITCHES}
_JAGGED = {"sort", "top_k", "sign", "floor", "ceil", "round", "rem", "while", "_interp"}
_JAGGED |= {"reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"}


@functools.lru_cache(maxsize=256)
def expose_kinks(program: Program, kept: tuple[str, ...] = ()) -> Program:
    """Operations whose names are in `kept` stay as they are."""
    if not any(
        op.name in _CANDIDATES or (op.name == "dot_general" and _negated_data(program, op))
        for op in program.opened
        if op.name not in kept and op.outputs[0] in program.moving
    ):
        return program
    program = _without_chosen_factors(_without_absorbed_infinities(program))
    editor, moving = Editor(program), program.moving
    live = {value for op, _ in live_ops(program) for value in op.outputs}

    def edit(ops: Sequence[Op], outputs: Sequence[int]) -> Iterator[Op]:
        switches = Switches(editor, ops, moving)
        for op in ops:
            is_open = op.name not in kept and (op.outputs[0] in live or op.name == "abs")
            if not (is_open and (switches.restate(op) or _restate(editor, op, ops, outputs, moving))):
                yield op

    return editor.edited(edit)


def _without_absorbed_infinities(program: Program) -> Program:
    """Put `c` for `-inf` in `max(where(test, a, -inf), c)`, which `max(a, where=test, initial=c)` gives."""
    if not any(op.name == "literal" and np.isinf(op.params["value"]).any() for op in program.opened):
        return program
    source, moving = {op.outputs[0]: op for op in program.opened}, program.moving
    editor, unknown = Editor(program), Op("input", (), (), {})

    def restate(op: Op, inner: int, floor: int) -> bool:
        chain = [source.get(inner, unknown)]
        if chain[0].name == f"reduce_{op.name}" and not program.types[floor].shape:
            chain.insert(0, source.get(chain[0].inputs[0], unknown))
        choice, sign = chain[0], -1 if op.name == "max" else 1
        absorbed = [infinite_literal(source, value) == sign for value in choice.inputs[1:]]
        if choice.name != "select_n" or choice.inputs[0] not in moving or not any(absorbed):
            return False
        if program.types[floor].shape not in ((), program.types[inner].shape):
            return False

        def function(floor: Array, test: Array, *pieces: Array) -> Any:
            pairs = zip(pieces, absorbed, strict=True)
            result = choice(test, *(jnp.broadcast_to(floor, p.shape) if flag else p for p, flag in pairs))
            return op(*(chain[1](*result) if chain[1:] else result), floor)

        editor.define(op.outputs, function, [floor, *choice.inputs])
        return True

    def stays(op: Op) -> bool:
        return op.name not in ("max", "min") or not (restate(op, *op.inputs) or restate(op, *op.inputs[::-1]))

    return editor.edited(lambda ops, _: filter(stays, ops))


def _without_chosen_factors(program: Program) -> Program:
    """Put `where(test, a * u, b * u)` for `where(test, a, b) * u`, if `a` and `b` are data.

    Only where `u` is affine and the result is just added up: `where(u > 0, a, b) * u * u` is smooth.
    """
    source, moving, editor = {op.outputs[0]: op for op in program.opened}, program.moving, Editor(program)

    def choice_of_data(value: int, shape: tuple[int, ...]) -> Op | None:
        op = source.get(value) if value in moving and program.types[value].shape == shape else None
        if op and op.name == "convert_element_type":
            return choice_of_data(op.inputs[0], shape)
        return op if op and op.name == "select_n" and moving.isdisjoint(op.inputs[1:]) else None

    curved = curved_values(program)
    bent = (
        op for op in program.opened if op.outputs[0] in moving and not is_straight(op, moving, program.types)
    )
    inner = upstream(program.opened, [value for op in bent for value in op.inputs])

    def chosen(op: Op) -> tuple[Op, int] | None:
        for factor, other in (
            (op.inputs, op.inputs[::-1]) if op.name == "mul" and op.outputs[0] not in inner else ()
        ):
            if (
                other in moving
                and other not in curved
                and (choice := choice_of_data(factor, program.types[op.outputs[0]].shape))
            ):
                return choice, other
        return None

    def products(u: Array, test: Array, *factors: Array) -> Array:
        return lax.select_n(test, *(factor.astype(u.dtype) * u for factor in factors))

    def stays(op: Op) -> bool:
        if found := chosen(op):
            editor.define(op.outputs, products, [found[1], *found[0].inputs])
        return not found

    return editor.edited(lambda ops, _: filter(stays, ops)) if any(map(chosen, program.opened)) else program


def hidden_kinks(program: Program) -> set[str]:
    """The names of the operations that may have kinks which the solver cannot see."""
    moving, curved, found = program.moving, curved_values(program), set()
    for op, _ in live_ops(program):
        data = op.inputs[MOVES.get(op.name, slice(None))]
        indices = op.inputs[:1] if op.name == "select_n" else set(op.inputs) - set(data)
        if op.name in _JAGGED and op.outputs[0] in curved:
            found.add(op.name.strip("_"))
        elif op.name == "seam" and not curved.isdisjoint(op.inputs[1:]):
            found.add("where (between curved pieces)")
        elif not moving.isdisjoint(indices):
            found.add("where" if op.name == "select_n" else "an index that depends on x")
    return found


def _restate(editor: Editor, op: Op, ops: Sequence[Op], outputs: Sequence[int], moving: set[int]) -> bool:
    """Add another form of `op`, if there is one."""
    if op.name == "clamp":
        editor.define(op.outputs, lambda low, x, high: lax.min(lax.max(x, low), high), op.inputs)
    elif op.name == "custom" and _is_affine_inside(editor.program, op, moving):
        editor.define(op.outputs, lambda *operands: op.params["body"](*op.split(operands)), op.inputs)
    elif op.name == "hypot":
        editor.define(op.outputs, _hypot, op.inputs)
    elif op.name == "_interp" and moving.isdisjoint(op.inputs[1:]) and (ends := _ends(op)):
        dtype = editor.types[op.outputs[0]].dtype
        editor.define(op.outputs, functools.partial(_hinges, ends, dtype), op.inputs)
    elif op.name == "dot_general" and (negated := _negated_data(editor.program, op)):
        operands = [negated.inputs[0] if value in negated.outputs else value for value in op.inputs]
        editor.define(op.outputs, lambda *operands: -op(*operands)[0], operands)
    elif op.name in _RUNNING:
        editor.define(op.outputs, functools.partial(_running, op), op.inputs)
    else:
        return op.name in _RANKING and _rank(editor, op, ops, outputs)
    return True


def _is_affine_inside(program: Program, op: Op, moving: set[int]) -> bool:
    """Whether a function with its own derivative is affine in the decisions, which leaves no use for that."""
    body = op.params["body"]
    ops = [*passes(op.given, body.inputs), *(inner for inner, _ in flow(body.ops))]
    return curved_among(ops, downstream(ops, moving), program.types).isdisjoint(body.outputs)


def _negated_data(program: Program, op: Op) -> Op | None:
    """The minus in `-data @ x`. Moved outside the product, it needs no copy of the data."""
    signs = (sign for sign in program.ops if sign.name == "neg" and sign.inputs[0] in program.arguments[1])
    return next((sign for sign in signs if op.inputs.count(sign.outputs[0]) == 1), None)


def _hypot(a: Array, b: Array) -> Array:
    return jnp.sqrt(jnp.sum(jnp.stack(jnp.broadcast_arrays(a, b)).astype(float) ** 2, axis=0))


def _ends(op: Op) -> tuple[str, str] | None:
    """How a call of `jnp.interp` goes on to the left and the right: "level", "extrapolate" or "given".

    Its options are no operands, so they are read from its body, which compares `x` with each end that it does
    not extrapolate. A periodic one gives `None`.
    """
    body = op.params["jaxpr"].jaxpr
    names = body.debug_info.arg_names or ()
    if len(names) != len(op.inputs) or not {"left", "right"}.issuperset(names[3:]):
        return None
    tests = {eqn.primitive.name for eqn in body.eqns if eqn.invars and eqn.invars[0].aval.dtype.kind == "f"}
    left, right = (
        "given" if side in names else "level" if test in tests else "extrapolate"
        for side, test in (("left", "lt"), ("right", "gt"))
    )
    return left, right


def _hinges(ends: tuple[str, str], dtype: Any, *operands: Array) -> Array:
    """`jnp.interp`. Hinges cannot state a jump at a repeated knot, so the result is then NaN."""
    x, knots, heights, *given = (operand.astype(dtype) for operand in operands)
    widths, rises = jnp.diff(knots), jnp.diff(heights)
    slopes = rises / jnp.where(widths > 0, widths, jnp.inf)
    before, after = (
        slope if end != "level" and len(slopes) else jnp.zeros(1, dtype)
        for slope, end in zip((slopes[:1], slopes[-1:]), ends, strict=True)
    )
    bends = jnp.diff(jnp.concatenate([before, slopes, after]))
    first = jnp.where(jnp.all((widths > 0) | (rises == 0)), heights[0], jnp.nan)
    result = first + jnp.sum(bends * jnp.maximum(x[..., None] - knots, 0), axis=-1)
    result += before[0] * (x - knots[0]) if ends[0] != "level" else 0
    result = jnp.where(x < knots[0], given[0], result) if ends[0] == "given" else result
    return jnp.where(x > knots[-1], given[-1], result) if ends[1] == "given" else result


def _running(op: Op, values: Array) -> Array:
    """A long scan is cut into blocks, which are scanned side by side and then joined."""
    axis, pick, order = op.params["axis"], _RUNNING[op.name], -1 if op.params["reverse"] else 1

    def scanned(values: Array) -> Array:
        later = lax.scan(lambda best, entry: (pick(best, entry),) * 2, values[0], values[1:])[1]
        return jnp.concatenate([values[:1], later])

    values = jnp.moveaxis(values, axis, 0)[::order]
    size, width = len(values), math.isqrt(len(values))
    if size <= _LONGEST_SCAN:
        return jnp.moveaxis(scanned(values)[::order], 0, axis)
    padded = jnp.concatenate([values, values[: -size % width]])
    blocks = jnp.moveaxis(scanned(jnp.moveaxis(padded.reshape(-1, width, *values.shape[1:]), 1, 0)), 0, 1)
    later = pick(jnp.broadcast_to(scanned(blocks[:-1, -1])[:, None], blocks[1:].shape), blocks[1:])
    return jnp.moveaxis(jnp.concatenate([blocks[:1], later]).reshape(padded.shape)[:size][::order], 0, axis)


def _rank(editor: Editor, op: Op, ops: Sequence[Op], outputs: Sequence[int]) -> bool:
    """Ranked entries are differences of the sums of the largest `k`, each of which is a kink.

    Ranks that are not read, or are only added up, need no sums between them, and each gets their mean.
    """
    source = editor.types[op.inputs[0]]
    axis = op.params.get("dimension", op.params.get("axis", -1)) % source.ndim
    size, ascending = source.shape[axis], op.name == "sort"
    ranks = np.arange(size)[::-1] if ascending else np.arange(op.params["k"])
    cuts = np.array(sorted({0, size} | _cuts(op.outputs[0], ranks, axis, ops, outputs)))
    if len(op.inputs) > 1 or source.size * len(cuts) > _MOST_MULTIPLIERS:
        return False
    if len(op.outputs) > 1:  # the indices
        editor.ops.append(op._replace(outputs=(editor.new(editor.types[op.outputs[0]]), op.outputs[1])))
    lead, counts = source.shape[:axis] + source.shape[axis + 1 :], tuple(cuts[1:-1].tolist())
    last, order = len(lead), (*range(axis), *range(axis + 1, source.ndim), axis)
    (row,) = editor.call(lambda values: lax.reshape(values, (*lead, 1, size), order), op.inputs)
    like = editor.like(row, (*lead, len(counts)))
    sums = [editor.emit("largest", [row], like, counts=counts, axes=(last + 1,))] if counts else []
    run = np.searchsorted(cuts, ranks, side="right") - 1

    def entries(row: Array, *sums: Array) -> Array:
        """In `lax`, which is traced several times as fast as `jax.numpy`."""
        total = lax.reduce_sum(row, [last + 1])
        ends = lax.concatenate([*sums, total], last)
        runs = lax.sub(ends, lax.concatenate([np.zeros(total.shape, row.dtype), *sums], last))
        means = lax.div(runs, np.diff(cuts).astype(row.dtype).reshape(*[1] * last, -1))
        ranked = take(lax.transpose(means, (last, *range(last))), run)
        return lax.transpose(ranked, np.argsort((axis, *order[:-1])))

    editor.define(op.outputs[:1], entries, [row, *sums])
    return True


def _cuts(value: int, ranks: np.ndarray, axis: int, ops: Sequence[Op], outputs: Sequence[int]) -> set[int]:
    """The counts `k` that the readers of `value` need, if its entries along `axis` have these `ranks`."""
    apart, cuts = {*ranks.tolist(), *(ranks + 1).tolist()}, set()
    if value in outputs:
        return apart
    for op in (op for op in ops if value in op.inputs):
        if op.name == "reduce_sum" and axis in op.params["axes"] and len(ranks):
            cuts |= {int(ranks.min()), int(ranks.max()) + 1}
        elif op.name == "rev":
            order = -1 if axis in op.params["dimensions"] else 1
            cuts |= _cuts(op.outputs[0], ranks[::order], axis, ops, outputs)
        elif op.name == "slice" and (op.params["strides"] is None or op.params["strides"][axis] == 1):
            kept = ranks[op.params["start_indices"][axis] : op.params["limit_indices"][axis]]
            cuts |= _cuts(op.outputs[0], kept, axis, ops, outputs)
        else:
            return apart
    return cuts
