"""What a solve takes from an earlier solution or an `Iterate`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.arrays import xp
from jaxph._base.struct import in_working_precision, require_shapes
from jaxph._stages.problem import Staged
from jaxph._stages.unrolled import restacked
from jaxph._statement.iterate import Iterate
from jaxph._statement.problem import Problem
from jaxph._statement.solution import EVERY_STAGE, Solution


class IterateStart(NamedTuple):
    """An `Iterate` as the interior-point method reads a warm start."""

    x: dict[str, Any]
    state: Iterate

    @staticmethod
    def of(problem: Problem, state: Iterate) -> IterateStart:
        """A state that does not fit the problem raises `ValueError`."""
        unrolled, count = problem._unrolled(), problem.num_scenarios
        w = state.w if isinstance(state.w, dict) else {"x": state.w}
        needed = {k: jax.ShapeDtypeStruct((count, *v.shape), float) for k, v in unrolled._variables.items()}
        require_shapes(w, needed, "warm_start does not fit the problem's variables")
        x = state.x
        if isinstance(problem, Staged):
            x = restacked(problem, {"x": x, "w": w, "duals": {}})["x"]
        return IterateStart(x if isinstance(x, dict) else {"x": x}, state)

    @property
    def _optimum(self) -> None:
        return None

    def _named(self, x: dict[str, Any]) -> dict[str, Any]:
        return x


def warm_arrays(problem: Problem, earlier: Solution | IterateStart | None) -> dict[str, Any]:
    """The state that a warm start has kept. One that does not fit the problem raises `ValueError`."""
    if earlier is None or isinstance(earlier, IterateStart):
        return {}
    if not isinstance(earlier, Solution):
        raise ValueError(f"warm_start must be a Solution or an Iterate; got {type(earlier).__name__}")
    found, needed = _shapes(earlier), {name: variable.shape for name, variable in problem._variables.items()}
    if found != needed:
        raise ValueError(
            f"warm_start does not fit the problem's variables: their shapes are {found}, not {needed}"
        )
    kept = in_working_precision(earlier._resume)
    if "stiffness/smoothing" in kept:  # a file may have one stiffness for the measure and the kinks
        kept.setdefault("stiffness/measure", kept["stiffness/smoothing"])
    return kept


def _shapes(solution: Solution) -> dict[str, tuple[int, ...]]:
    """Of its variables, as they were stated."""
    x, leading = solution._named(solution.x), {0: 0, EVERY_STAGE: 2}
    return {name: x[name].shape[leading.get(stage, 1) :] for name, stage in solution._context.stages}


def carried_over(problem: Problem, earlier: Solution) -> Solution:
    """A solution on another tree, with its decisions of stage 0 and NaN for the others."""
    count, stages, before = problem.num_scenarios, problem.tree.num_stages, earlier._context
    if before.tree.nodes.shape == (count, stages) and before.stages == problem._stages:
        return earlier
    x, was = {}, dict(before.stages)
    for name, stage in problem._stages:
        given, shape = earlier._named(earlier.x)[name], problem._variables[name].shape
        first = (
            given[0, 0] if was[name] == EVERY_STAGE else given if was[name] == 0 else np.full(shape, np.nan)
        )
        if stage == EVERY_STAGE:
            is_first = (np.arange(stages) == 0).reshape(stages, *[1] * len(shape))
            x[name] = xp.broadcast_to(xp.where(is_first, first, np.nan), (count, stages, *shape))
        else:
            x[name] = np.full((count, *shape), np.nan) if stage else first
    return earlier._with(x=problem._like_variables(x), _optimum=None)


def shaped_like(earlier: dict[str, Any], kept: dict[str, Any]) -> dict[str, Any]:
    """What a solution keeps, with the structure that its warm start had, so that a `scan` can carry it.

    The two differ if the methods did, or if only one of the solves had auxiliary variables.
    """
    if "usable" in earlier and "usable" in kept:
        fitting = {name: array for name, array in kept.items() if name in earlier}
        return earlier | {name: a for name, a in fitting.items() if a.shape == earlier[name].shape}
    return kept if earlier.keys() == kept.keys() else {name: jnp.zeros_like(a) for name, a in earlier.items()}
