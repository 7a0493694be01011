"""What a solution keeps for a warm start: a flat dict, whose names are part of the file format."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxph._base.struct import in_working_precision, is_traced, require_shapes
from jaxph._hedging.state import Start
from jaxph._model.model import Outline
from jaxph._statement.problem import Problem
from jaxph._statement.solution import EVERY_STAGE, Solution


def name_leaves(outline: Outline, start: Start) -> dict[str, Any]:
    """A start as a flat dict. A later solve takes the entries whose names and shapes it has too."""
    names = [item.name for item in outline.variables]
    named = start._replace(x=dict(zip(names, start.x, strict=True)))  # type: ignore[arg-type]
    return {
        jax.tree_util.keystr(k, simple=True, separator="/"): v for k, v in jax.tree.leaves_with_path(named)
    }


def warm_arrays(problem: Problem, earlier: Solution | None) -> dict[str, Any]:
    if earlier is None:
        return {}
    if not isinstance(earlier, Solution):
        raise ValueError(f"warm_start must be a Solution; got {type(earlier).__name__}")
    count = problem.num_scenarios
    leading = {0: (), EVERY_STAGE: (count, problem.tree.num_stages)}
    needed = {
        name: jax.ShapeDtypeStruct(leading.get(stage, (count,)) + problem._variables[name].shape, float)
        for name, stage in problem._stages
    }
    require_shapes(earlier._named(earlier.x), needed, "warm_start does not fit the problem's variables")
    if earlier._context.tree.num_scenarios != problem.num_scenarios:
        raise ValueError(
            f"warm_start does not fit the problem: it has {earlier._context.tree.num_scenarios} "
            f"scenarios, not {problem.num_scenarios}"
        )
    kept = in_working_precision(earlier._resume)
    if "stiffness/smoothing" in kept:  # a file may have one stiffness for the measure and the kinks
        kept.setdefault("stiffness/measure", kept["stiffness/smoothing"])
    return kept


def shaped_like(earlier: dict[str, Any], kept: dict[str, Any]) -> dict[str, Any]:
    """What a solution keeps, with the structure that its warm start had, so that a `scan` can carry it.

    The two differ if the methods did.
    """
    if earlier.keys() == kept.keys() or ("usable" in earlier and "usable" in kept):
        return kept
    return {name: jnp.zeros_like(array) for name, array in earlier.items()}


def adopt(outline: Outline, cold: Start, warm: dict[str, Any]) -> Start:
    """`cold`, with each array for which `warm` has one of the same name and shape replaced by it."""

    def choose(name: str, cold_array: Any) -> Any:
        if name not in warm or warm[name].shape != cold_array.shape:
            return cold_array
        if is_traced(cold_array) or getattr(warm[name], "sharding", None) == cold_array.sharding:
            return warm[name]
        array = jnp.asarray(warm[name]) if len(cold_array.sharding.device_set) == 1 else None
        return (
            jax.device_put(warm[name], cold_array.sharding)
            if array is None or array.sharding != cold_array.sharding
            else array
        )

    leaves = [choose(*pair) for pair in name_leaves(outline, cold).items()]
    return jax.tree.unflatten(jax.tree.structure(cold), leaves)
