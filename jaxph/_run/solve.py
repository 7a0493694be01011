"""The entry point."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.loops import NEVER
from jaxph._base.struct import as_count, as_scalar, float_dtype, in_working_precision, is_traced, require
from jaxph._hedging.sharding import checked_mesh
from jaxph._hedging.state import Limits
from jaxph._io.saved import save
from jaxph._lowering.traced import trace_problem
from jaxph._run.by_branch_and_cut import by_branch_and_cut
from jaxph._run.by_hedging import by_hedging, resuming
from jaxph._run.by_interior_point import by_interior_point, if_suitable
from jaxph._run.choice import WorkLimit
from jaxph._run.messages import explain
from jaxph._run.monitor import Watch, agree
from jaxph._run.options import InteriorPoint, ProgressiveHedging
from jaxph._run.request import Answer, Request
from jaxph._run.user_defined import downgraded_if_not_convex
from jaxph._run.warm_start import IterateStart, carried_over, shaped_like, warm_arrays
from jaxph._statement.data import expect
from jaxph._statement.iterate import Iterate
from jaxph._statement.problem import Problem, check_problem
from jaxph._statement.progress import Progress
from jaxph._statement.solution import Solution
from jaxph._statement.status import Cause
from jaxph._tracing.compile import default_promotion, is_tracing
from jaxph._tracing.shards import Shards, plain

_DEFAULT_SOLVER = ProgressiveHedging()
MOST_ITERATIONS = 1_000_000
_STALLED = (Cause.STALLED, Cause.UNCONFIRMED)
_UNSETTLED = (*_STALLED, Cause.NOT_FINITE, Cause.NOT_CONVEX, Cause.REFUTED)


@default_promotion()
def solve(
    problem: Problem,
    solver: ProgressiveHedging | InteriorPoint = _DEFAULT_SOLVER,
    *,
    tol: float | None = None,
    max_iterations: int = MOST_ITERATIONS,
    warm_start: Solution | Iterate | None = None,
    progress: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
) -> Solution:
    """Solve `problem`. This can be differentiated, jitted and vmapped.

    With the status `OPTIMAL`, the value is within `10 * tol` of the optimum, relative to the larger
    of its own size and the mean absolute scenario cost; docs/method.md has the rule for an optimum
    of zero. Outside `jit` any other status warns, and
    Ctrl-C returns the best solution so far.

    Args:
        problem: What to solve.
        solver: By default, whichever method is expected to answer first.
        tol: Relative; by default 1e-6 in float64 and 1e-4 in float32.
        max_iterations: Of the outer loop. A solve that stops making progress ends sooner.
        warm_start: An earlier solution or an `Iterate`, with the same variables, to go on from. A solution
            may be for other scenarios.
        progress: Show a live bar. There is none under `jit` or `vmap`.
        mesh: A mesh with one axis, to spread the scenarios over.
        time_limit: In seconds, compilation included. This and the rest cannot be used under `jit`.
        callback: Called with a `Progress` at each check; returning `True` stops the solve.
        history: Keep each check's `Progress` in `solution.history`.
        checkpoint: Save the best solution to this file now and then, and at the end.
        checkpoint_interval: Seconds between those saves.

    Examples:
        >>> import jaxph
        >>> from jaxph import examples
        >>> solution = jaxph.solve(examples.farmer())
        >>> solution.status, round(float(solution.value))
        (<Status.OPTIMAL: 0>, -108390)
    """
    started = time.monotonic()
    check_problem(problem)
    is_solver = isinstance(solver, ProgressiveHedging | InteriorPoint)
    expect(is_solver, "solver", "a jaxph.ProgressiveHedging or a jaxph.InteriorPoint", solver)
    watch = Watch(bool(progress), bool(history), callback, time_limit, checkpoint, checkpoint_interval)
    earlier = IterateStart.of(problem, warm_start) if isinstance(warm_start, Iterate) else warm_start
    limits, resume = checked_limits(tol, max_iterations), warm_arrays(problem, earlier)
    earlier = carried_over(problem, earlier) if isinstance(earlier, Solution) else earlier
    mesh = None if mesh is None else checked_mesh(mesh)
    request = Request(limits, watch, mesh, earlier, resume, started)
    method = by_branch_and_cut if problem._integers else _answer if mesh is not None else _on_any_mesh
    answer = downgraded_if_not_convex(problem, method(problem, solver, request))
    solution = answer.solution
    if isinstance(warm_start, Solution) and is_tracing():
        solution = solution._with(_resume=shaped_like(warm_start._resume, solution._resume))
    if checkpoint is not None:
        save(checkpoint, lax.stop_gradient(solution) if is_traced(solution) else solution)
        agree(True)  # no process goes on before the file is whole
    explain(problem, answer, watch.deadline(started))
    return solution


def _on_any_mesh(problem: Problem, solver: ProgressiveHedging | InteriorPoint, request: Request) -> Answer:
    """Also under `shard_map`, and on arrays whose sharding is part of their type."""
    if not is_tracing() and jax.sharding.get_abstract_mesh().empty:
        return _answer(problem, solver, request)
    given = solver, request.limits, request.warm_start, request.resume
    traced = trace_problem(problem, any_set=True)
    if (shards := Shards.of(jax.tree.leaves((traced, given)))) == Shards():
        return _answer(problem, solver, request._replace(traced=traced))
    with shards.entered():
        problem, (solver, limits, earlier, resume) = jax.tree.map(plain, (problem, given))
        answer = _answer(problem, solver, request._replace(limits=limits, warm_start=earlier, resume=resume))
    return answer._replace(solution=jax.tree.map(shards.restored, answer.solution))


def _answer(problem: Problem, solver: ProgressiveHedging | InteriorPoint, request: Request) -> Answer:
    """By the method that is asked for or expected to be faster, and by the other if that one is at a loss."""
    if isinstance(solver, InteriorPoint):
        return by_interior_point(problem, solver, request)
    tried = if_suitable(problem, request, choosing=True) if solver._is_default else None
    if tried is not None and not _has_cause(tried, _UNSETTLED):
        return tried
    if tried is not None and request.watch.is_late(request.started):
        return tried.with_cause(Cause.TIME_LIMIT)

    @functools.cache
    def hand_over() -> Answer | None:
        other = None if tried else if_suitable(problem, request, choosing=False)
        return None if other is None or _has_cause(other, _UNSETTLED) else other

    def in_time() -> Answer | None:
        """The other method is expected to take as long again."""
        return (
            hand_over()
            if 2 * time.monotonic() - request.started < request.watch.deadline(request.started)
            else None
        )

    is_chosen = solver._is_default and tried is None and request.mesh is None
    limit = WorkLimit(problem, in_time) if is_chosen else None
    answer = by_hedging(problem, solver._for_unrolled(problem), resuming(problem, solver, request), limit)
    failed = _has_cause(answer, (*_STALLED, Cause.REFUTED))
    if not failed or solver._is_textbook or request.watch.is_late(request.started):
        return answer
    return hand_over() or answer


def _has_cause(answer: Answer, causes: tuple[Cause, ...]) -> bool:
    return not is_traced(answer.solution._cause) and int(answer.solution._cause) in causes


def checked_limits(tol: Any, max_iterations: Any) -> Limits:
    tol = as_scalar((1e-6 if float_dtype() == np.float64 else 1e-4) if tol is None else tol, "tol")
    require((tol > 0) & (tol < 1), "tol must lie between 0 and 1", tol)
    if is_traced(max_iterations) or isinstance(max_iterations, jax.Array):
        iterations: Any = jnp.asarray(max_iterations, jnp.int32)
    else:
        whole = isinstance(max_iterations, float) and max_iterations.is_integer()
        count = as_count(int(max_iterations) if whole else max_iterations, "max_iterations")
        iterations = np.int32(min(count, int(NEVER)))
    return Limits(in_working_precision(tol), iterations, NEVER, np.False_)
