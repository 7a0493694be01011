"""Walk a program whose operands are data or affine arrays. With data alone, that evaluates it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxph._base.arrays import xp
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, join
from jaxph._lowering.operations import Operations
from jaxph._lowering.uses import Uses, uses_of
from jaxph._model.rewriting import expose_kinks
from jaxph._tracing.evaluation import as_typed, evaluate, name_of, widened
from jaxph._tracing.program import Op, Program, Traced, hashable
from jaxph._tracing.rounding import narrow_values
from jaxph._tracing.trace import from_jaxpr
from jaxph.sets import Set

_KINKS = ("max", "min", "abs")


class Interpreter:
    """Data have a first axis of nodes, or of length 1 if they are the same in all."""

    def __init__(self, levels: Levels, operations: Operations | None = None) -> None:
        self._levels, self._operations = levels, operations
        self._types: Sequence[Any] = ()
        self._narrow: frozenset[int] = frozenset()
        self._uses = Uses()
        # Equal operations share a number. `_kinds` holds each operation, so that its `id` is not reused.
        self._numbers: dict[Any, int] = {}
        self._kinds: dict[int, tuple[Op, int]] = {}

    def __call__(self, function: Traced, *args: Any, carried: range | None = None) -> Any:
        """If `carried` is given, the results at those places are a state, and the others go into rows."""
        program = (for_lowering(function) if self._operations else function).program
        values = {
            number: widened(constant)[None]
            for number, constant in zip(program.constants, function.constants, strict=True)
        }
        for numbers, arg in zip(program.arguments, args, strict=True):
            values.update(zip(numbers, jax.tree.leaves(arg), strict=True))
        outer = self._types, self._narrow, self._uses
        self._types, self._narrow = program.types, _narrow_values(program)
        self._uses = uses_of(program, carried) if self._operations and carried is not None else Uses()
        self._run(program.ops, values, program.outputs)
        self._types, self._narrow, self._uses = outer
        return program.structure.unflatten([values[number] for number in program.outputs])

    def _run(self, ops: Sequence[Op], values: dict[int, Any], outputs: Sequence[int]) -> None:
        """Add the results of `ops` to `values`. Equal operations on equal operands are done once."""
        done: dict[Any, list[Any]] = {}
        frozen = self._frozen(ops, outputs) if self._operations else set()
        for op in ops:
            args = [values[number] for number in op.inputs]
            if op.outputs[0] in frozen and self._operations:
                args = [self._operations.at_start(arg) for arg in args]
            key = self._key(op, args) if self._operations else None
            if key is None or key not in done:
                done[key] = [args, self._apply(op, args)]
                if self._operations and args and len(op.outputs) == 1:
                    given, result = (self._types[numbers[0]] for numbers in (op.inputs, op.outputs))
                    self._operations.directions.note(op.name, args, done[key][1][0], given, result)
            results = done[key][1]
            for k, number in enumerate(op.outputs):
                if self._operations and number in self._uses.states:
                    results[k] = self._operations.state(
                        results[k], (id(self._uses), self._uses.states[number])
                    )
                values[number] = results[k]

    def _key(self, op: Op, args: Sequence[Any]) -> Any:
        if op.name in ("loop", "custom", "custom_jvp_call"):
            return None
        small = (type(arg) is np.ndarray and arg.size == 1 for arg in args)
        operands = (
            (arg.shape, arg.tobytes()) if flag else id(arg) for arg, flag in zip(args, small, strict=True)
        )
        if id(op) not in self._kinds:
            dtypes = tuple(self._types[number].dtype for number in (*op.inputs, *op.outputs))
            self._kinds[id(op)] = op, self._numbers.setdefault((op.name, hashable(op.params), dtypes), id(op))
        manner = op.outputs[0] in self._narrow, op.name in _KINKS and op.outputs[0] in self._uses.final
        return self._kinds[id(op)][1], manner, *operands

    def _frozen(self, ops: Sequence[Op], outputs: Sequence[int]) -> set[int]:
        """The values behind a `stop_gradient` of an extreme entry, as in `logsumexp`.

        Such a shift or scale only guards against overflow, so its value at the start will do.
        """
        if not any(op.name == "stop_gradient" for op in ops):
            return set()
        extreme: set[int] = set()
        for op in ops:
            if op.name in ("reduce_max", "reduce_min") or not extreme.isdisjoint(op.inputs):
                extreme.update(op.outputs)
        live, stopped = set(outputs), set[int]()
        for op in reversed(ops):
            if op.name == "stop_gradient" and op.outputs[0] in extreme:
                stopped.update(op.outputs)
            elif not live.isdisjoint(op.outputs):
                live.update(op.inputs)
        return stopped | {op.outputs[0] for op in ops if live.isdisjoint(op.outputs)}

    def _apply(self, op: Op, args: list[Any]) -> list[Any]:
        name = name_of(op)
        if name == "loop":
            return self._loop(op, args)
        types, results = ([self._types[number] for number in numbers] for numbers in (op.inputs, op.outputs))
        moving = any(map(self._is_moving, args))
        if name == "custom" and not (moving and op.params["name"] == "_unless_zero"):
            outer, operands = op.split(args)
            return self._body(op.params["body"], outer, operands)
        narrow = not moving and not self._narrow.isdisjoint(op.outputs)
        if name == "custom_jvp_call":
            found = self(from_jaxpr(op.params["call_jaxpr"], types), args)
            return [as_typed(*pair, True) for pair in zip(found, results, strict=True)] if narrow else found
        if moving:
            assert self._operations
            return self._operations(op, self._at_one_level(args), types, results, self._uses)
        return evaluate(op, self._at_one_level(args), types, results, narrow)

    def _is_moving(self, value: Any) -> bool:
        return not hasattr(value, "dtype")

    def _at_one_level(self, args: Sequence[Any]) -> list[Any]:
        widths = {len(arg) for arg in args if not self._is_moving(arg)} - {1}
        if len(widths) < 2:
            return list(args)
        ancestors = self._levels.ancestors(self._levels.with_count(max(widths)))
        return [
            arg
            if self._is_moving(arg) or len(arg) == 1
            else arg[ancestors[self._levels.with_count(len(arg))]]
            for arg in args
        ]

    def _body(self, body: Any, outer: dict[int, Any], args: Sequence[Any]) -> list[Any]:
        values = outer | dict(zip(body.inputs, args, strict=True))
        self._run(body.ops, values, body.outputs)
        return [values[number] for number in body.outputs]

    def _loop(self, op: Op, args: list[Any]) -> list[Any]:
        body, carried, length = (op.params[key] for key in ("body", "carried", "length"))
        outer, operands = op.split(args)
        carry, order, steps = operands[:carried], -1 if op.params["reverse"] else 1, []
        for step in range(length)[::order]:
            sliced = [
                a.take(a.entries[step, ...]) if isinstance(a, Affine) else a[:, step]
                for a in operands[carried:]
            ]
            results = self._body(body, outer, carry + sliced)
            carry = self.shortened(results[:carried])
            steps.append(results[carried:])
        shapes = [self._types[number].shape for number in op.outputs[carried:]]
        return carry + [
            self.stack([step[k] for step in steps[::order]], shape) for k, shape in enumerate(shapes)
        ]

    def shortened(self, values: Sequence[Any]) -> list[Any]:
        """For values that are carried from step to step, and so could grow without end."""
        return [self._operations.shortened(value) if self._operations else value for value in values]

    def total(self, scalars: Sequence[Any]) -> Any:
        stacked = self.stack(scalars, (len(scalars),))
        return stacked.sum([0]) if isinstance(stacked, Affine) else stacked.sum(axis=1)

    def stack(self, parts: Sequence[Any], shape: tuple[int, ...]) -> Any:
        """Arrays along a new first axis, to give `shape`."""
        if any(isinstance(part, Affine) for part in parts):
            return join(parts).reshape(shape)
        if not parts:
            return np.zeros((1, *shape))
        parts = self._at_one_level(parts)
        width = max(map(len, parts))
        return xp.stack([xp.broadcast_to(part, (width, *part.shape[1:])) for part in parts], axis=1)


@functools.lru_cache(maxsize=256)
def _narrow_values(program: Program) -> frozenset[int]:
    """`narrow_values`, where a program that returns a set has no decisions among its arguments."""
    return narrow_values(program, decisions=not isinstance(program.result_types(), Set))


def for_lowering(function: Traced) -> Traced:
    """With its kinks in plain sight. Running extremes have their own rows, and signs of data are free."""
    return function._with(program=expose_kinks(function.program, ("cummax", "cummin", "dot_general")))
