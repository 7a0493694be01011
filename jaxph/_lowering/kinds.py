"""Which entries of the data are zero, which are the same in all scenarios, and which are random.

The answer follows from a program's operations alone, so it holds for any numbers of the given kinds. Where a
rule is missing it errs towards random, which costs time but is never wrong.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from jaxph._base.struct import is_float
from jaxph._lowering.interpreter import WITH_BODY
from jaxph._model.affine import RANDOM, SHARED, ZERO
from jaxph._model.affinity import MOVES, is_elementwise
from jaxph._tracing.evaluation import Step, Steps, is_key, widened
from jaxph._tracing.program import Program

_KEEP_ZERO = {"add", "add_any", "sub", "neg", "abs", "max", "min", "convert_element_type", "stop_gradient"}
_SUMS = {"reduce_sum", "cumsum", "scatter-add", "dot_general"}
#: A number for each kind. Sums and products of these fall in the range of their own kind.
_STAND_INS = np.array([0, 1, 1e15])


def kinds_in(
    program: Program, given: dict[int, np.ndarray | int], known: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The kinds of the values that follow from those with `given` kinds, and those with `known` numbers."""
    types, steps = program.types, Steps(program.types, frozenset())
    numbers = {value: widened(array)[None] for value, array in known.items()}
    kinds = {value: np.broadcast_to(np.int8(kind), types[value].shape) for value, kind in given.items()}
    kinds |= {value: np.asarray(array[0] != 0, np.int8) for value, array in numbers.items()}
    for op in program.ops:
        if not all(value in kinds for value in op.inputs):
            continue
        step, exact = steps.of(op), [numbers.get(value) for value in op.inputs]
        if op.name in WITH_BODY or any(map(is_key, step.results)) or any(array is None for array in exact):
            found = _kinds_after(step, [kinds[value] for value in op.inputs], exact)
        else:
            numbers.update(zip(op.outputs, step.evaluate(exact), strict=True))
            found = [numbers[value][0] != 0 for value in op.outputs]
        for value, kind in zip(op.outputs, found, strict=True):
            kinds[value] = np.broadcast_to(np.int8(kind), types[value].shape)
    return kinds


def _kinds_after(step: Step, kinds: list[np.ndarray], exact: Sequence[np.ndarray | None]) -> list[np.ndarray]:
    """The kinds of an operation's results. `exact` has the operands' numbers, where those are known."""
    name, operands = step.op.name, range(len(kinds))
    copied = operands[MOVES.get(name, slice(0))]
    if copied and all(exact[k] is not None for k in operands if k not in copied):
        pool = np.concatenate([*(kinds[k].ravel() for k in copied), [SHARED]])
        return [pool[origins[0]] for origins in step.origins(exact, copied)]
    if name in _SUMS and all(is_float(like) or exact[k] is not None for k, like in enumerate(step.types)):
        stand_ins = [_STAND_INS[kind][None] for kind in kinds]
        if name == "scatter-add":
            stand_ins[1] = exact[1]
        if is_float(step.results[0]) and all(map(is_float, step.types[:: 2 if name == "scatter-add" else 1])):
            total = step.evaluate(stand_ins)[0][0]
            return [np.where(total == 0, ZERO, np.where(total < _STAND_INS[RANDOM] / 2, SHARED, RANDOM))]
    if not is_elementwise(step.op):
        return [np.array(max(kind.max(initial=SHARED) for kind in kinds))] * len(step.results)
    highest = functools.reduce(np.maximum, kinds)
    if name in ("mul", "div", "select_n"):
        factors = {"mul": kinds, "div": kinds[:1], "select_n": [functools.reduce(np.maximum, kinds[1:])]}[
            name
        ]
        return [np.where(functools.reduce(np.minimum, factors) == ZERO, ZERO, highest)]
    return [highest if name in _KEEP_ZERO else np.maximum(highest, SHARED)]
