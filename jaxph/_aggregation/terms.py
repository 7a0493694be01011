"""The sizes of the decisions' terms in a function's results, by which each scenario's own rows are measured.

Constant terms are left out. In a row that binds they net to no more than the others, so that two huge ones
that cancel would only excuse a violation.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import lax

from jaxph._aggregation.averaging import blocks
from jaxph._base.tree import two_stage_tree
from jaxph._form.levels import levels_of
from jaxph._lowering.interpreter import Interpreter
from jaxph._lowering.traced import Key, TracedProblem
from jaxph._model.affinity import MOVES, SUMS
from jaxph._tracing.evaluation import aligned
from jaxph._tracing.program import Op, Traced

_FLOOR = 1e-2  # the share of its unit that is added to a decision's size, for rows whose terms are all zero


def decision_sizes(policy: dict[Key, Any], units: dict[Key, Any]) -> dict[Key, Any]:
    """A unit counts only up to the scenario's largest decision, since huge data in others inflate it."""
    sizes = {key: abs(decision) for key, decision in policy.items()}
    largest: Any = np.zeros(1)
    for stage in (0, 1):
        keys = [key for key in sizes if key[1] == stage]
        for key in keys:
            largest = np.maximum(largest, sizes[key].max(tuple(range(1, sizes[key].ndim)), initial=0.0))
        for key in keys:
            sizes[key] = sizes[key] + _FLOOR * np.minimum(*aligned([units[key], largest]))
    return sizes


def terms_of(function: Traced, problem: TracedProblem, policy: dict[Key, Any], sizes: dict[Key, Any]) -> Any:
    """Like the function's results, with a row for each scenario. `sizes` are those of the decisions."""
    parts = []
    for run, data in blocks(problem):
        interpreter, width = _Terms(), len(problem.probabilities[run])
        x = [
            interpreter.sized(*(part[key][run if key[1] else slice(None)] for part in (policy, sizes)))
            for key, _ in problem.variables
        ]
        found, structure = jax.tree.flatten(interpreter(function, x, data, problem._params))
        parts.append([np.broadcast_to(interpreter.terms(one), (width, *one.shape[1:])) for one in found])
    return jax.tree.unflatten(structure, [np.concatenate(arrays) for arrays in zip(*parts, strict=True)])


class _Terms(Interpreter):
    """A kink has the terms of the piece that it takes. Any other function of the decisions is one term."""

    def __init__(self) -> None:
        super().__init__(levels_of(two_stage_tree(1)))
        self._known: dict[int, tuple[Any, Any]] = {}  # a value is kept, so that its id stays its own

    def sized(self, value: Any, terms: Any) -> Any:
        self._known[id(value)] = value, terms
        return value

    def terms(self, value: Any) -> Any:
        if id(value) in self._known:
            return self._known[id(value)][1]
        return np.broadcast_to(0.0, value.shape) if value.dtype.kind == "f" else value

    def _size(self, value: Any) -> Any:
        return self._known[id(value)][1] if id(value) in self._known else abs(value)

    def _apply(self, op: Op, args: list[Any]) -> list[Any]:
        apply = super()._apply
        results = apply(op, args)
        if all(id(arg) not in self._known for arg in args) or any(r.dtype.kind != "f" for r in results):
            return results
        if op.name in ("max", "min", "reduce_max", "reduce_min"):
            axes = tuple(axis + 1 for axis in op.params.get("axes", ()))
            taken = [
                np.where(np.equal(piece, result), terms, 0.0).max(axes, initial=0.0)
                for arg in args
                for piece, result, terms in [
                    aligned([arg, np.expand_dims(results[0], axes), self.terms(arg)])
                ]
            ]
            found = [np.max(taken, axis=0)]
        elif op.name in ("neg", "abs"):
            found = [self.terms(args[0])]
        elif op.name == "div":
            found = apply(op, [self._size(args[0]), abs(args[1])])
        elif op.name in ("mul", "dot_general"):
            found = apply(op, [self._size(arg) for arg in args])
        elif op.name in (*MOVES, *SUMS) and op.name != "scatter-sub":
            adding = op._replace(name="add", primitive=lax.add_p) if op.name == "sub" else op
            found = apply(adding, [self.terms(arg) for arg in args])
        else:
            found = [self._size(result) for result in results]
        return [self.sized(value, terms) for value, terms in zip(results, found, strict=True)]
