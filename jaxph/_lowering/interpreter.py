"""Walk a program whose operands are data or affine arrays. With data alone, that evaluates it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._form.levels import Levels
from jaxph._lowering.affine import Affine, join
from jaxph._lowering.operations import Comparison, Operations
from jaxph._lowering.uses import Uses, uses_of
from jaxph._model.rewriting import expose_kinks
from jaxph._tracing.evaluation import as_typed, equally_wide, name_of, prepared, widened
from jaxph._tracing.program import Body, Op, Program, Traced, hashable
from jaxph._tracing.rounding import narrow_values
from jaxph._tracing.trace import from_jaxpr
from jaxph.sets import Set

WITH_BODY = ("loop", "custom", "custom_jvp_call")
_KINKS = ("max", "min", "abs")
_MOVING = frozenset({Affine, Comparison})  # the values that are no data


class _Step(NamedTuple):
    """What is worked out once for an operation, however often it is applied."""

    name: str
    types: list[jax.ShapeDtypeStruct]
    results: list[jax.ShapeDtypeStruct]
    evaluate: Callable[[Sequence[AnyArray]], list[AnyArray]]


class Interpreter:
    """Data have a first axis of nodes, or of length 1 if they are the same in all."""

    def __init__(self, levels: Levels, operations: Operations | None = None) -> None:
        self._levels, self._operations = levels, operations
        self._types: Sequence[jax.ShapeDtypeStruct] = ()
        self._narrow: frozenset[int] = frozenset()
        self._uses = Uses()
        # By an operation's name and first result, in the program that is running and in each program.
        self._steps: dict[tuple[str, int], _Step] = {}
        self._steps_of: dict[Program, dict[tuple[str, int], _Step]] = {}
        # Equal operations share a number. `_kinds` holds each operation, so that its `id` is not reused.
        self._numbers: dict[Any, int] = {}
        self._kinds: dict[int, tuple[Op, int]] = {}

    def __call__(self, function: Traced, *args: Any, carried: range | None = None) -> Any:
        """If `carried` is given, the results at those places are a state, and the others go into rows."""
        program = (for_lowering(function) if self._operations else function).program
        values = program.bind([widened(constant)[None] for constant in function.constants], args)
        outer = self._types, self._narrow, self._uses, self._steps
        self._types, self._narrow = program.types, _narrow_values(program)
        self._uses = uses_of(program, carried) if self._operations and carried is not None else Uses()
        self._steps = self._steps_of.setdefault(program, {})
        results = self._run(program.ops, values, program.outputs)
        self._types, self._narrow, self._uses, self._steps = outer
        return program.structure.unflatten(results)

    def _run(self, ops: Sequence[Op], values: dict[int, Any], outputs: Sequence[int]) -> list[Any]:
        """The `outputs`, after adding the results of `ops` to `values`."""
        if self._operations:
            self._lower(self._operations, ops, values, self._frozen(ops, outputs))
        else:
            for op in ops:
                values.update(zip(op.outputs, self._apply(op, [values[k] for k in op.inputs]), strict=True))
        return [values[number] for number in outputs]

    def _lower(
        self, operations: Operations, ops: Sequence[Op], values: dict[int, Any], frozen: set[int]
    ) -> None:
        """Equal operations on equal operands are done once."""
        done: dict[Any, tuple[list[Any], list[Any]]] = {}
        for op in ops:
            args = [values[number] for number in op.inputs]
            if op.outputs[0] in frozen:
                args = list(map(operations.at_start, args))
            if (key := self._key(op, args)) is None or key not in done:
                done[key] = args, self._apply(op, args)
                operations.directions.note(op, args, done[key][1], self._types)
            results = done[key][1]
            for k, number in enumerate(op.outputs):
                if number in self._uses.states:
                    results[k] = operations.state(results[k], (id(self._uses), self._uses.states[number]))
                values[number] = results[k]

    def _key(self, op: Op, args: Sequence[Any]) -> Any:
        if op.name in WITH_BODY:
            return None
        if id(op) not in self._kinds:
            dtypes = tuple([self._types[number].dtype for number in (*op.inputs, *op.outputs)])
            self._kinds[id(op)] = op, self._numbers.setdefault((op.name, hashable(op.params), dtypes), id(op))
        operands = [(a.shape, a.tobytes()) if type(a) is np.ndarray and a.size == 1 else id(a) for a in args]
        manner = op.outputs[0] in self._narrow, op.name in _KINKS and op.outputs[0] in self._uses.final
        return self._kinds[id(op)][1], manner, *operands

    def _frozen(self, ops: Sequence[Op], outputs: Sequence[int]) -> set[int]:
        """The values behind a `stop_gradient` of an extreme entry, as in `logsumexp`.

        Such a shift or scale only guards against overflow, so its value at the start will do.
        """
        if "stop_gradient" not in [op.name for op in ops]:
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

    def _prepare(self, op: Op) -> _Step:
        types, results = ([self._types[number] for number in numbers] for numbers in (op.inputs, op.outputs))
        evaluate = prepared(op, types, results, not self._narrow.isdisjoint(op.outputs))
        return self._steps.setdefault((op.name, op.outputs[0]), _Step(name_of(op), types, results, evaluate))

    def _apply(self, op: Op, args: list[Any]) -> list[Any]:
        if op.name == "loop":
            return self._loop(op, args)
        step = self._steps.get((op.name, op.outputs[0])) or self._prepare(op)
        operations = None if _MOVING.isdisjoint(map(type, args)) else self._operations
        if step.name == "custom" and not (operations and op.params["name"] == "_unless_zero"):
            return self._body(op.params["body"], *op.split(args))
        if step.name == "custom_jvp_call":
            found = self(from_jaxpr(op.params["call_jaxpr"], step.types), args)
            narrow = not operations and not self._narrow.isdisjoint(op.outputs)
            return (
                [as_typed(*pair, True) for pair in zip(found, step.results, strict=True)] if narrow else found
            )
        args = self._at_one_level(args) if len(args) > 1 else args
        if operations:
            return operations(step.name, op, args, step.types, step.results, self._uses)
        return step.evaluate(args)

    def _at_one_level(self, args: Sequence[Any]) -> list[Any]:
        widths = [1 if type(arg) in _MOVING else len(arg) for arg in args]
        if len({1, *widths}) <= 2:
            return list(args)
        ancestors = self._levels.ancestors(self._levels.with_count(max(widths)))
        pairs = zip(args, widths, strict=True)
        return [arg if width == 1 else arg[ancestors[self._levels.with_count(width)]] for arg, width in pairs]

    def _body(self, body: Body, outer: dict[int, Any], args: Sequence[Any]) -> list[Any]:
        return self._run(body.ops, outer | dict(zip(body.inputs, args, strict=True)), body.outputs)

    def _loop(self, op: Op, args: list[Any]) -> list[Any]:
        body, carried, length = (op.params[key] for key in ("body", "carried", "length"))
        outer, operands = op.split(args)
        carry, sequences = operands[:carried], operands[carried:]
        order, steps = -1 if op.params["reverse"] else 1, []
        for step in range(length)[::order]:
            sliced = [a.take(a.entries[step, ...]) if type(a) is Affine else a[:, step] for a in sequences]
            results = self._body(body, outer, carry + sliced)
            carry = self.shortened(results[:carried])
            steps.append(results[carried:])
        shapes = enumerate(self._types[number].shape for number in op.outputs[carried:])
        return carry + [self.stack([step[k] for step in steps[::order]], shape) for k, shape in shapes]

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
        return xp.stack(equally_wide(self._at_one_level(parts)), axis=1)


@functools.lru_cache(maxsize=256)
def _narrow_values(program: Program) -> frozenset[int]:
    """`narrow_values`, where a program that returns a set has no decisions among its arguments."""
    return narrow_values(program, decisions=not isinstance(program.result_types(), Set))


def for_lowering(function: Traced) -> Traced:
    """With its kinks in plain sight. Running extremes have their own rows, and signs of data are free."""
    return function._with(program=expose_kinks(function.program, ("cummax", "cummin", "dot_general")))
