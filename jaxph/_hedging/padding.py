"""Round the number of scenarios up, so that the devices of a mesh get equal shares.

The last scenario is repeated, and the copies share its probability. They then move as one, and the
iterates are those of the problem as stated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.struct import is_traced
from jaxph._base.tree import ScenarioTree, two_stage_tree
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Fields, deferring

_SHARED_OUT = ("prices", "multipliers/weights", "multipliers/rows")  # parts of a warm start, like probability


def pad(problem: Problem, size: int) -> Problem:
    count = problem.num_scenarios
    if size == count:
        return problem
    nodes = np.pad(problem.tree._index, ((0, 0), (0, size - count)), "edge")
    # A stage with one node per scenario stays so, which keeps its variables on their own device.
    nodes[1:][nodes[1:].max(axis=1) == count - 1] = np.arange(size)
    plain = np.array_equal(nodes, two_stage_tree(size)._index)
    copied = np.minimum(np.arange(size), count - 1)
    return problem._with(
        scenarios=jax.tree.map(lambda leaf: _widen(leaf, 0, size, False), problem.scenarios),
        probabilities=_widen(problem.probabilities, 0, size, True),
        risk=problem.risk._restricted(copied, count),
        risk_constraints={
            name: limit._with(measure=limit.measure._restricted(copied, count))
            for name, limit in problem.risk_constraints.items()
        },
        tree=two_stage_tree(size) if plain else ScenarioTree(nodes.T),
    )


def pad_start(warm: dict[str, AnyArray], count: int, size: int) -> dict[str, AnyArray]:
    return _resized(_widen, warm, count, size) if size > count > 1 else warm


def _resized(resize: Callable[..., AnyArray], start: Fields, old: int, new: int) -> Fields:
    """A warm start for `new` scenarios, from one for `old`."""
    by_scenario = (name for name, array in start.items() if array.shape[-1:] == (old,))
    return start | {name: resize(start[name], -1, new, name.startswith(_SHARED_OUT)) for name in by_scenario}


def unpad(fields: Fields, problem: Problem) -> Fields:
    """A solution's fields without the copies, whose weights and multipliers go back to their original."""
    count, size = problem.num_scenarios, len(fields["costs"])
    if size == count:
        return fields

    def narrow(tree: Any, shared_out: bool = False) -> Any:
        def one(array: AnyArray) -> AnyArray:
            return _narrow(array, 0, count, shared_out) if array.ndim else array

        return deferring(lambda found: jax.tree.map(one, found), tree)

    parts = problem._by_name(fields["x"])
    x = {name: narrow(parts[name]) if stage else parts[name] for name, stage in problem._stages}
    resume = _resized(_narrow, fields["_resume"], size, count)
    changed = {name: narrow(fields[name]) for name in ("costs", "w", "u")}
    changed |= {name: narrow(fields[name], True) for name in ("risk_weights", "probabilities", "duals")}
    return fields | changed | {"x": problem._like_variables(x), "_resume": resume}


def _library(array: AnyArray) -> Any:
    """NumPy where the array is at hand, since JAX would compile for each new size."""
    if not isinstance(array, jax.Array):
        return np
    return jnp if is_traced(array) or array.committed or jax.default_backend() != "cpu" else np


def _widen(array: AnyArray, axis: int, size: int, shared_out: bool) -> AnyArray:
    library = _library(array)
    rows = library.moveaxis(library.asarray(array), axis, 0)
    copies = size - len(rows) + 1
    last = rows[-1:] / copies if shared_out else rows[-1:]
    return library.moveaxis(library.concatenate([rows[:-1], library.repeat(last, copies, axis=0)]), 0, axis)


def _narrow(array: AnyArray, axis: int, count: int, shared_out: bool) -> AnyArray:
    library = _library(array)
    rows = library.moveaxis(library.asarray(array), axis, 0)
    last = rows[count - 1 :].sum(axis=0, keepdims=True) if shared_out else rows[count - 1 : count]
    result = library.moveaxis(library.concatenate([rows[: count - 1], last]), 0, axis)
    return result if library is jnp else jax.device_put(result)
