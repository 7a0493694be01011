"""How a program goes on to use each value, which decides the cheapest way to state it."""

from __future__ import annotations

import collections
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxph._model.affinity import is_straight
from jaxph._tracing.program import Op, Program, flow, upstream

_MANY_READERS = 16  # beyond which no more are counted
_GENERATIONS = 3  # of values that each build on the last, from which on they are the states of a loop


class Uses(NamedTuple):
    """Attributes:
    final: The values that the results are affine in, and that nothing else reads.
    spread: The values that are read entry by entry, by rows or nonlinear operations, and not just in a sum.
    states: For each state that is so read, a number that it shares with the same state at other steps.
    nonzero: For some traced factors of matrix products, the entries that may be other than zero.
    """

    final: frozenset[int] = frozenset()
    spread: frozenset[int] = frozenset()
    states: dict[int, int] = {}  # noqa: RUF012
    nonzero: dict[int, np.ndarray] = {}  # noqa: RUF012


@functools.lru_cache(maxsize=256)
def uses_of(program: Program, carried: range) -> Uses:
    """The outputs at the places `carried` are a state, which a later call reads."""
    moving, kept = program.moving, [program.outputs[k] for k in carried]
    ops = [(op, math.prod(steps)) for op, steps in flow(program.ops) if not moving.isdisjoint(op.inputs)]
    straight, entries = [], [math.prod(like.shape) for like in program.types]
    # Each output and each operand of a nonlinear operation is a reader, of so many entries.
    sizes = {(value, -1): entries[value] for value in program.outputs}
    for op, steps in ops:
        if is_straight(op, moving, program.types):
            straight.append(op)
        else:
            sizes |= {(value, op.outputs[0]): entries[value] * steps for value in op.inputs}
    curved = upstream(straight, [*(value for value, reader in sizes if reader >= 0), *kept])
    readers = _readers(straight, list(sizes))

    def is_spread(value: int, count: int) -> bool:
        found = readers[value]
        return len(found) > _MANY_READERS or 2 * sum(sizes[reader] for reader in found) >= count

    states = {value: first for value, first in _unrolled(ops, program) if is_spread(value, 2 * _GENERATIONS)}
    for op, steps in ops:
        if op.name == "pass" and len(op.inputs) == 2 and is_spread(op.inputs[1], steps):
            states[op.inputs[1]] = op.inputs[1]
    return Uses(
        frozenset(value for op, _ in ops for value in op.outputs) - curved,
        frozenset(value for value in moving if is_spread(value, entries[value])),
        states | dict(zip(kept, kept, strict=True)),
    )


def _readers(straight: list[Op], readers: list[tuple[int, int]]) -> dict[int, set[tuple[int, int]]]:
    """For each value, those of the `readers` that it reaches through the `straight` operations."""
    found, growing = collections.defaultdict(set), True
    for reader in readers:
        found[reader[0]].add(reader)
    while growing:
        growing = False
        for op in reversed(straight):
            later = set().union(*(found[value] for value in op.outputs))
            for value in op.inputs:
                if len(found[value]) <= _MANY_READERS and not later <= found[value]:
                    found[value] |= later
                    growing = True
    return found


def _unrolled(ops: list[tuple[Op, int]], program: Program) -> list[tuple[int, int]]:
    """The states of loops in Python, each with its first value.

    Such a state is read twice, by the next step and by something else, and descends from a line of the like.
    """
    counts = collections.Counter(value for op, _ in ops for value in set(op.inputs))
    counts.update(program.outputs)
    lines: dict[int, tuple[int, int]] = {}  # the number of generations, and the first
    found = []
    for op, _ in ops:
        generations, first = max((lines.get(value, (0, 0)) for value in op.inputs), default=(0, 0))
        for value in op.outputs:
            is_shared = counts[value] > 1
            lines[value] = generations + is_shared, value if is_shared and not generations else first
            if is_shared and generations >= _GENERATIONS:
                found.append((value, first))
    return found
