"""The textbook solver's `init`, `step` and `bound`: their arguments, their compilation and their warning."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxph._base.arrays import xp
from jaxph._base.struct import as_numbers, is_traced, require, without_derivatives
from jaxph._hedging.settings import Settings
from jaxph._model.model import Model
from jaxph._stages.problem import Staged
from jaxph._stages.unrolled import NAMING
from jaxph._statement.iterate import Iterate
from jaxph._statement.problem import Problem, place_of
from jaxph._statement.status import SolveWarning
from jaxph._tracing.compile import compiled, is_tracing

_CALLER = 4  # frames from the warning to the user's call


def as_weights(r: Any) -> Any:
    """`r` as an array or a dict of arrays, whose numbers are checked unless they are traced."""

    def one(given: Any, title: str) -> Any:
        weights = as_numbers(given, title)
        require((weights > 0) & (weights < np.inf), f"{title} must be positive and finite", weights)
        return weights

    return {k: one(v, f"r[{k!r}]") for k, v in r.items()} if isinstance(r, Mapping) else one(r, "r")


def weights_by_name(problem: Problem, r: Any) -> dict[str, Any]:
    """The weights of each variable of the unrolled problem, in its shape."""
    variables = problem._variables
    if isinstance(problem, Staged) and isinstance(r, dict) and NAMING.format(min(variables), 0) in r:
        return weights_by_name(problem._unrolled(), r)
    if isinstance(r, dict) and not (isinstance(problem.variables, dict) and r.keys() == variables.keys()):
        wanted = (
            f"a dict with the keys {list(variables)}" if isinstance(problem.variables, dict) else "an array"
        )
        raise ValueError(f"r must be a number, or {wanted} like the variables; got the keys {list(r)}")
    if not isinstance(r, dict) and r.ndim and isinstance(problem.variables, dict):
        raise ValueError(
            f"r must be a number, or a dict with the keys {list(variables)}; got shape {r.shape}"
        )
    stages = (problem.tree.num_stages,) if isinstance(problem, Staged) else ()
    found: dict[str, Any] = {}
    for name, variable in variables.items():
        given, shape = r[name] if isinstance(r, dict) else r, stages + variable.shape
        if given.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(given.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(
                f"r of variable {name!r} has shape {given.shape}, which does not broadcast to {shape}"
            )
        weights = xp.broadcast_to(given, shape)
        found |= (
            {NAMING.format(name, t): part for t, part in enumerate(weights)} if stages else {name: weights}
        )
    return found


def check_state(state: Any) -> None:
    if not isinstance(state, Iterate):
        raise ValueError(f"state must come from init or step; got {type(state).__name__}")


def run(function: Callable[..., Any], model: Model, settings: Settings, *args: Any) -> Any:
    """A function of `_hedging/textbook/iterates.py`, compiled."""
    inside = is_tracing() or is_traced((model, settings, args))
    return (jax.jit(function) if inside else compiled(function, model.size, loops=True))(
        model, settings, *args
    )


def warn_unsolved(problem: Problem, solved: Any) -> None:
    """Under `jit` and `vmap` only the NaN in the state can tell."""
    if is_traced(solved := without_derivatives(solved)) or np.all(solved := np.asarray(solved)):
        return
    failed = np.flatnonzero(~solved)
    others = f" and {len(failed) - 1} more" if len(failed) > 1 else ""
    message = (
        f"The subproblem {place_of(problem, int(failed[0]))}{others} was not solved, so the state holds NaN. "
        "It may be infeasible, or unbounded where it has no proximal term; the state before may hold NaN; or "
        "its numbers may differ too much in size for this precision."
    )
    warnings.warn(SolveWarning(message), stacklevel=_CALLER)
