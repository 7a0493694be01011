"""A program with each kink, and each step of a loop or a running sum, as new variables and rows.

The maximum of `v` and 0 becomes an excess `e >= 0` with the row `v - e <= 0`. That is exact wherever a
smaller excess is better, as in any function that is convex by the usual rules of composition.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.struct import float_dtype
from jaxph._model.kinks import Kink, find_kinks
from jaxph._tracing.editing import Editor
from jaxph._tracing.program import Op, Program, closure, flow, run

HINGES = ("max", "min", "abs")
_SHORT = 3  # a running sum of more terms gets a variable for each, which keeps its rows sparse
Values = dict[Any, Any]


class Lift(NamedTuple):
    """One kink or carried value. It has one block of rows, which defines its variables."""

    kink: Kink | None
    rows: tuple[int, ...]  # their shape, which an excess has too
    excess: bool
    free: tuple[int, ...] | None  # the shape of a variable with no bound
    wide: bool  # whether it depends on the scenario's data


class Lifted(NamedTuple):
    """The decisions go on with each lift's excess and free variable, and the outputs with their rows."""

    program: Program
    lifts: tuple[Lift, ...]
    places: list[np.ndarray]  # of each stated output's entries: a column, or one for each scenario


@functools.lru_cache(maxsize=64)
def lift(program: Program, together: int | None, is_total: bool) -> Lifted:
    """With `together`, the program takes the data of that many scenarios, and what differs gets a last axis.

    A cost or a loss `is_total`, and gets one in any case.
    """
    lifts, editor = _find_lifts(program), Editor(program)

    def widened(shape: tuple[int, ...], wide: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*shape, together) if together and wide else shape, float_dtype())

    fresh = {
        (key, kind): editor.new(widened(shape, own.wide))
        for key, own in lifts.items()
        for kind, shape in (("excess", own.rows if own.excess else None), ("free", own.free))
        if shape is not None
    }
    x, data, params = program.arguments
    given = data
    if together:
        given = tuple(editor.new(editor.like(v, (together, *program.types[v].shape))) for v in data)
    shared, random = (*program.constants, *x, *params), program.reach(data)
    wide = [value in random or is_total for value in program.outputs]

    def one(values: Values) -> tuple[list[Array], list[Array]]:
        rows = _Walker(program, lifts).walk(program.ops, values)
        return [jnp.asarray(values[value]) for value in program.outputs], [rows[key] for key in lifts]

    def lifted(*arrays: Array) -> Any:
        keys = (*shared, *data, *fresh)
        if not together:
            return one(dict(zip(keys, arrays, strict=True)))
        axes = [None] * len(shared) + [0] * len(data) + [-1 if lifts[key].wide else None for key, _ in fresh]
        results = (
            [-1 if own else None for own in wide],
            [-1 if own.wide else None for own in lifts.values()],
        )
        return jax.vmap(lambda *own: one(dict(zip(keys, own, strict=True))), axes, results)(*arrays)

    outputs = editor.call(lifted, [*shared, *given, *fresh.values()])
    places, start = [], 0
    for stated, value in zip(program.outputs, outputs, strict=False):
        own = start + np.arange(editor.types[value].size).reshape(program.types[stated].size, -1)
        places.append(own)
        start += own.size
    lifted_program = editor.finish(outputs, arguments=((*x, *fresh.values()), given, params))
    return Lifted(lifted_program, tuple(lifts.values()), places)


def _find_lifts(program: Program) -> dict[int, Lift]:
    """By the value that each stands for. A norm has no finite lift, and counts as smooth."""
    moving, wide, lifts = program.reach(program.arguments[0]), program.reach(program.arguments[1]), {}
    for kink in find_kinks(program):
        name, value = kink.op.name, kink.op.outputs[0]
        free = None if name in HINGES else (*kink.steps, *program.types[value].shape)
        if name != "norm":
            lifts[value] = Lift(kink, (*kink.steps, *kink.shape), "reduce" not in name, free, value in wide)

    def visit(ops: Sequence[Op], steps: tuple[int, ...]) -> None:
        for op in ops:
            shape = (*steps, *program.types[op.outputs[0]].shape)
            if (
                op.name == "cumsum"
                and op.outputs[0] in moving
                and shape[len(steps) + op.params["axis"]] > _SHORT
            ):
                lifts[op.outputs[0]] = Lift(None, shape, False, shape, op.outputs[0] in wide)
            if op.name == "loop" and op.outputs[0] in moving:
                body, inner = op.params["body"], (*steps, op.params["length"])
                for value in moving.intersection(body.inputs[: op.params["carried"]]):
                    shape = (*inner, *program.types[value].shape)
                    lifts[value] = Lift(None, shape, False, shape, op.outputs[0] in wide)
                visit(body.ops, inner)

    visit(program.ops, ())
    return lifts


class _Walker:
    """Runs a program on `values`, which holds the new variables too, by their lift and their kind."""

    def __init__(self, program: Program, lifts: dict[int, Lift]) -> None:
        self._lifts, self._moving = lifts, program.reach(program.arguments[0])

    def walk(self, ops: Sequence[Op], values: Values) -> Values:
        """Complete `values`, and give each lift's rows."""
        rows: Values = {}
        for op in ops:
            operands, key = [values[value] for value in op.inputs], op.outputs[0]
            if op.name == "loop" and key in self._moving:
                results, found = self._loop(op, operands, values)
                rows |= found
            elif key in self._lifts and op.name == "cumsum":
                results = [values[key, "free"]]
                rows[key] = operands[0] - _differences(results[0], op.params["axis"], op.params["reverse"])
            elif key in self._lifts:
                results, rows[key] = self._kink(key, operands, values)
            elif op.name == "dot_general" and self._moving.issuperset(op.inputs) and _is_inner(op, operands):
                results = [jnp.sum(operands[0] * operands[1])]  # whose Hessian is seen to be sparse
            else:
                results = op(*operands)
            values.update(zip(op.outputs, results, strict=True))
        return rows

    def _kink(self, key: int, operands: list[Array], values: Values) -> tuple[list[Array], Array]:
        kink: Any = self._lifts[key].kink
        name, excess, free = kink.op.name, values.get((key, "excess"), 0), values.get((key, "free"), 0)
        v, sign = kink.argument(operands), -1 if name.endswith("min") else 1
        if name == "abs":
            return [2 * excess - v], v - excess
        if name in HINGES:
            return [operands[1] + sign * excess], v - excess
        if name == "largest":
            counts = np.array(kink.op.params["counts"], free.dtype)
            return [counts * free + jnp.sum(excess, axis=-1)], v - free[..., None] - excess
        return [sign * free], v - jnp.expand_dims(free, kink.axes)

    def _loop(self, op: Op, operands: list[Array], values: Values) -> tuple[list[Array], Values]:
        """All steps at once, each starting from the variable that the one before ends with."""
        body, carried, backwards = op.params["body"], op.params["carried"], op.params["reverse"]
        outer, own = op.split(operands)
        inner = {value for own, _ in flow(body.ops) for value in own.outputs}
        stepwise = {key: v for key, v in values.items() if isinstance(key, tuple) and key[0] in inner}
        stepwise |= dict(zip(body.inputs[carried:], own[carried:], strict=True))
        ends = []
        for k, value in enumerate(body.inputs[:carried]):
            ends.append(values[value, "free"] if value in self._lifts else _history(op, k, outer, own))
            first = jnp.asarray(own[k])[None]
            stepwise[value] = jnp.concatenate([ends[k][1:], first] if backwards else [first, ends[k][:-1]])

        def step(*arrays: Array) -> tuple[list[Array], Values]:
            known = outer | dict(zip(stepwise, arrays, strict=True))
            rows = self.walk(body.ops, known)
            return [known[value] for value in body.outputs], rows

        results, rows = jax.vmap(step)(*stepwise.values())
        rows |= {v: results[k] - ends[k] for k, v in enumerate(body.inputs[:carried]) if v in self._lifts}
        return [end[0 if backwards else -1] for end in ends] + results[carried:], rows


def _history(op: Op, number: int, outer: Values, own: list[Array]) -> Array:
    """What a loop carries after each step, in a place that does not depend on the decisions."""
    body, carried = op.params["body"], op.params["carried"]
    feeds = [
        Op("pass", (new,), (old,), {}) for old, new in zip(body.inputs[:carried], body.outputs, strict=False)
    ]
    needed = {body.inputs[number]}
    closure(
        [*feeds, *body.ops[::-1]], needed, lambda own: () if needed.isdisjoint(own.outputs) else own.inputs
    )
    ops = [own for own in body.ops if not needed.isdisjoint(own.outputs)]
    given = [
        {v: a for v, a in zip(body.inputs[part], own[part], strict=True) if v in needed}
        for part in (slice(carried), slice(carried, None))
    ]

    def once(carry: Values, sliced: Values) -> tuple[Values, Array]:
        values = run(ops, {v: a for v, a in outer.items() if v in needed} | carry | sliced)
        carry = {feed.outputs[0]: values[feed.inputs[0]] for feed in feeds if feed.outputs[0] in needed}
        return carry, carry[body.inputs[number]]

    return lax.scan(once, given[0], given[1], op.params["length"], op.params["reverse"])[1]


def _differences(sums: Array, axis: int, backwards: bool) -> Array:
    shift = (-1, 1, 0) if backwards else (1, -1, 0)
    return sums - lax.pad(
        sums, np.zeros((), sums.dtype), [shift if k == axis else (0, 0, 0) for k in range(sums.ndim)]
    )


def _is_inner(op: Op, operands: list[Array]) -> bool:
    return bool(op.params["dimension_numbers"][0][0]) and all(own.ndim == 1 for own in operands)
