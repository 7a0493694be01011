"""The user's functions at a policy in every scenario, with a number for the branches that each takes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxph._aggregation.averaging import KINKS, blocks
from jaxph._base.tree import two_stage_tree
from jaxph._form.levels import levels_of
from jaxph._lowering.interpreter import Interpreter
from jaxph._lowering.lower import by_entry
from jaxph._lowering.traced import Key, TracedProblem, Values
from jaxph._tracing.evaluation import aligned
from jaxph._tracing.program import Op
from jaxph.sets import Set


def hashed(flags: np.ndarray, seed: int) -> np.ndarray:
    """An integer for each row of small integers, which tells it from the other rows almost surely."""
    flags = flags.reshape(len(flags), math.prod(flags.shape[1:]))
    factors = np.random.default_rng(seed).integers(2**30, size=flags.shape[1])
    return (flags @ factors.astype(float)).astype(np.int64)  # exact, and far faster than in integers


class _Branching(Interpreter):
    def __init__(self) -> None:
        super().__init__(levels_of(two_stage_tree(1)))
        self.branches: Any = np.zeros(1, np.int64)
        self._kinks = 0

    def _apply(self, op: Op, args: list[Any]) -> list[Any]:
        results = super()._apply(op, args)
        if op.name in KINKS and len(results[0]) > 1:
            axes = tuple(axis + 1 for axis in op.params.get("axes", ()))
            self._kinks += 1
            taken = np.equal(*aligned([args[0], np.expand_dims(results[0], axes)]))
            self.branches = self.branches + hashed(taken, self._kinks)
        return results


class Evaluation(NamedTuple):
    """`values` has a row for each scenario, or one for a constraint that all share, and no sets."""

    values: Values
    branches: np.ndarray


def evaluate(problem: TracedProblem, policy: dict[Key, Any]) -> Evaluation:
    """`policy` has one row for a first-stage variable, and one for each scenario for the others."""
    bare, parts, widths = problem._with(set_rows={}), [], []
    for run, data in blocks(problem):
        interpreter = _Branching()
        x = {key: decision[run] if key[1] else decision for key, decision in policy.items()}
        values = bare._with(data=problem.data | {"scenarios": data}).walk(interpreter, x, {})
        parts.append(Evaluation(values, interpreter.branches))
        widths.append(len(problem.probabilities[run]))

    def joined(*arrays: np.ndarray) -> np.ndarray:
        return arrays[0] if len(arrays[0]) < widths[0] else np.concatenate(arrays)

    (cost, constraints, _, losses), branches = jax.tree.map(joined, *parts)
    cost, losses, branches = jax.tree.map(
        lambda part: np.broadcast_to(part, sum(widths)), (cost, losses, branches)
    )
    return Evaluation(Values(cost, constraints, {}, losses), branches)


def recourse_bounds(problem: TracedProblem) -> tuple[np.ndarray, np.ndarray]:
    """With a row for each entry of the recourse variables, and one column or one for each scenario."""
    sets: dict[Key, Set] = problem.in_float64().sets(Interpreter(levels_of(two_stage_tree(1))))
    sides = [by_entry(sets[key], shape) for key, shape in problem.variables if key[1]]
    width = max(side.shape[1] for pair in sides for side in pair)
    lower, upper = (
        np.concatenate([np.broadcast_to(side, (len(side), width)) for side in ends])
        for ends in zip(*sides, strict=True)
    )
    return lower, upper
