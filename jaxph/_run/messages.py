"""Tell the user why a solve did not end with `OPTIMAL`."""

from __future__ import annotations

import math
import sys
import traceback
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxph._base.arrays import xp
from jaxph._base.nodes import nodes_of
from jaxph._base.struct import check_all, float_dtype, is_traced, without_derivatives
from jaxph._lowering.traced import TracedProblem
from jaxph._model.rewriting import expose_kinks, hidden_kinks
from jaxph._run.conflicts import if_soon
from jaxph._run.request import Answer
from jaxph._run.user_defined import GUESSES, faults_of
from jaxph._stages.problem import Staged
from jaxph._statement.conflict import Conflicts
from jaxph._statement.display import printable
from jaxph._statement.evidence import Evidence
from jaxph._statement.problem import Problem, place_of
from jaxph._statement.solution import Solution
from jaxph._statement.status import ADVICE, Cause, SolveWarning, Status
from jaxph._tracing.program import Traced
from jaxph.sets import Set

_MOST_MEMBERS = 6  # of a conflict, that a warning names


def explain(problem: Problem, answer: Answer, deadline: float) -> None:
    """Warn, or raise for bad input, unless the status is traced or optimal. Any search ends at `deadline`."""
    solution = answer.solution
    if is_traced(solution._cause) or solution.converged:
        return
    solution = solution._with(**without_derivatives({"gap": solution.gap, "violation": solution.violation}))
    traced, evidence = without_derivatives((answer.traced, answer.evidence))
    if is_traced(traced):
        return warn(solution)
    _refuse_bad_sets(problem, traced)
    if solution._cause == Cause.BAD_INPUT:
        check_all(without_derivatives(problem))
    if solution.status == Status.INFEASIBLE:
        conflict = Conflicts() if solution._cause == Cause.ONLY_FRACTIONS else if_soon(problem, deadline)
        detail = f" {conflict._sentence(_MOST_MEMBERS)}" if conflict else blame(answer.culprit())
        return warn(solution, detail, conflict)
    if solution.status == Status.UNBOUNDED:
        return warn(solution, f" Growing fastest: {_growing_fastest(problem, evidence)}.")
    detail = _hidden_kinks(solution, traced) + _infinite_data(problem, solution, traced)
    return warn(solution, detail, faults=faults_of(solution, traced))


def blame(culprit: str) -> str:
    return f" Most at fault: {culprit}. jaxph.conflicts may tell more." if culprit else ""


def warn(solution: Solution, detail: str = "", conflict: Conflicts | None = None, faults: str = "") -> None:
    """Give the status and its advice, with any `detail`. The command line reads the whole `conflict`.

    Known `faults` in the model take the place of advice that only guesses.
    """
    message = f"jaxph stopped with status {solution.status.name} after {int(solution.iterations)} iterations"
    if solution.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED):
        figures = f"gap {float(solution.gap):.1e}, violation {float(solution.violation):.1e}"
        message += f" ({figures if solution._has_policy else 'no policy was found'})"
    cause = Cause(int(solution._cause))
    advice = "" if solution.converged or (faults and cause in GUESSES) else f" {ADVICE[cause]}"
    message += f".{advice}{faults}{detail}"
    if solution.status == Status.ITERATION_LIMIT and float_dtype() == np.float32 and not faults:
        message += ' This was float32; for float64 call jax.config.update("jax_enable_x64", True) first.'
    warning = SolveWarning(printable(message))
    warning._conflict = conflict
    warnings.warn(warning, stacklevel=_caller_depth())


def _caller_depth() -> int:
    """The `stacklevel` of the first frame outside jaxph, seen from `warn`."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    return next((k for k, name in enumerate(packages, 1) if name not in ("jaxph", "contextlib")), 1)


def _hidden_kinks(solution: Solution, traced: TracedProblem) -> str:
    """The operations that may have stalled a solve."""
    stalled = solution.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
    if stalled or solution._cause == Cause.NOT_CONVEX:
        functions = (*traced.functions.values(), *traced.losses.values())
        if hidden := sorted({name for f in functions for name in hidden_kinks(expose_kinks(f.program))}):
            return f" A kink in {', '.join(hidden)} is not recognised: write it with jnp.maximum or jnp.max."
    return ""


def _infinite_data(problem: Problem, solution: Solution, traced: TracedProblem) -> str:
    """The first infinite number in the scenarios, if that may have caused a numerical error."""
    columns, failed = problem._labels.columns, solution.status == Status.NUMERICAL_ERROR
    for path, leaf in jax.tree.leaves_with_path(traced.data["scenarios"] if failed else ()):
        if getattr(leaf, "is_fully_addressable", True) and (endless := np.isinf(np.asarray(leaf))).any():
            scenario, *entry = map(int, np.argwhere(endless)[0])
            column = columns[entry[0]] if leaf.shape[1:] == (len(columns),) else entry
            return (
                f" scenarios{jax.tree_util.keystr(path)} holds inf{f' in column {column!r}' * bool(entry)} "
                f"{place_of(problem, scenario)}: drop that scenario, or put a finite number there."
            )
    return ""


def _growing_fastest(problem: Problem, evidence: Evidence) -> str:
    """The entry of the policy that moves furthest along the ray, in its own units."""
    growth = problem._by_name(jax.tree.map(lambda ray, unit: abs(ray) / unit, evidence.ray, evidence.units))
    name = max(growth, key=lambda name: float(xp.max(growth[name], initial=0.0)))
    variable = problem._variables[name]
    place, entry = divmod(int(xp.argmax(growth[name])), math.prod(variable.shape))
    if isinstance(problem, Staged):
        where = place_of(problem, *divmod(place, problem.tree.num_stages))
    else:
        where = place_of(problem, place if variable.stage else -1)
    return f"{problem._labels.entry('variable', name, variable.shape, entry)} {where}"


def _refuse_bad_sets(problem: Problem, traced: TracedProblem) -> None:
    """Raise `ValueError` for a set whose numbers could not be checked when it was made, and make no sense."""
    seen, nodes = traced.seen, nodes_of(traced.tree)
    for name, domain in traced.domains.items():
        where = ""
        if isinstance(domain, Traced):
            domain, k, some_sound = jax.device_get(_first_unsound(domain, seen, traced.data["params"]))
            place = (nodes.firsts[k], nodes.stages[k]) if traced.staged else (k,)
            where = f" {place_of(problem, *place)}" if some_sound else ""
        try:
            if not domain._is_sound():
                check_all(domain)
        except ValueError as error:
            raise ValueError(f"the domain of variable {name!r}{where}: {error}") from None


@jax.jit
def _first_unsound(domain: Traced, seen: list[Any], params: Any) -> tuple[Set, jax.Array, jax.Array]:
    """The first invalid set that `domain` gives for a row of `seen`, that row, and whether any is valid."""
    found, sound = jax.vmap(lambda *row: (own := domain(*row, params), own._is_sound()))(*seen)
    k = jnp.argmin(sound)
    return jax.tree.map(lambda leaf: leaf[k], found), k, jnp.any(sound)
