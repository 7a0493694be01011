"""A solve by the interior-point method: on NumPy, or compiled under a transformation or for a GPU."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxph._aggregation.driver import Aggregated, for_aggregation
from jaxph._base import limits
from jaxph._base.process import release_freed_memory, without_collections
from jaxph._base.struct import in_working_precision, is_traced, without_derivatives
from jaxph._form.form import NotCoveredError, TooLargeError
from jaxph._interior.device_driver import solve_on_device
from jaxph._interior.jax_driver import solve_compiled
from jaxph._interior.numpy_driver import Uncompiled
from jaxph._interior.posed import pose, starting_policy
from jaxph._lowering.traced import TracedProblem, require_rows, trace_problem
from jaxph._run.check import checked
from jaxph._run.choice import compiles_long, is_large, longest_step, merges_on_device, steps_on_device
from jaxph._run.culprits import most_at_fault
from jaxph._run.monitor import drive
from jaxph._run.options import InteriorPoint
from jaxph._run.request import Answer, Request
from jaxph._statement.problem import Problem, context_of
from jaxph._statement.solution import Fields, Solution, with_sign
from jaxph._statement.status import Cause, Status, status_of
from jaxph._tracing.compile import is_tracing

_WITH_FLOAT64 = ("cpu", "gpu")
_CUT_SHORT = (Cause.ITERATION_LIMIT, Cause.PRECISION, Cause.TIME_LIMIT, Cause.INTERRUPTED)


def by_interior_point(problem: Problem, solver: InteriorPoint, request: Request) -> Answer:
    if request.mesh is not None or jax.process_count() > 1:
        raise ValueError("InteriorPoint runs on one device: leave out mesh, or use ProgressiveHedging()")
    try:
        answer = _solve(problem, solver, request, choosing=False)
    except NotCoveredError as error:
        raise ValueError(
            f"InteriorPoint cannot take this problem: {error}. Use ProgressiveHedging()"
        ) from None
    except TooLargeError as error:
        raise ValueError(
            f"this problem is too large for InteriorPoint: {error}. Use ProgressiveHedging(), or raise the "
            f"limit with the environment variable {limits.FACTOR_NUMBERS.variable}"
        ) from None
    assert answer is not None
    return answer


def if_suitable(problem: Problem, request: Request, *, choosing: bool) -> Answer | None:
    """`None` if the method cannot take the problem, or if it is `choosing` and expects to be the slower."""
    if request.mesh is not None or jax.process_count() > 1:
        return None
    try:
        return _solve(problem, InteriorPoint(), request, choosing)
    except (NotCoveredError, TooLargeError):
        return None


@np.errstate(all="ignore")
def _solve(problem: Problem, solver: InteriorPoint, request: Request, choosing: bool) -> Answer | None:
    earlier = request.warm_start
    start: Any = earlier and earlier._named(earlier.x)
    traced = request.traced or trace_problem(problem)
    require_rows(traced.domains)
    if is_tracing() or is_traced((traced, solver, request.limits)) or (not choosing and is_traced(start)):
        watch = request.watch
        unable = watch.needs_host or jax.default_backend() not in _WITH_FLOAT64
        if choosing and (unable or is_large(problem) or compiles_long(traced)):
            return None
        watch.refuse_under_transformation()
        longest = longest_step(problem, traced, plain_call=False) if choosing else np.inf
        given = (in_working_precision(start), (request.limits.tol, request.limits.iterations))
        with without_collections():
            fields = solve_compiled(
                traced, *given, solver.gradient_smoothing, choosing=choosing, longest=longest
            )
            return _answer(problem, traced, request, with_sign(fields, _sign(problem)) | {"_resume": {}})
    if is_traced(start := without_derivatives(start)):
        return None
    start = start and starting_policy(traced, jax.device_get(start))
    if (answer := _aggregated(problem, traced, start, request)) is not None:
        return answer
    if choosing and is_large(problem):
        return None
    longest = longest_step(problem, traced, plain_call=True) if choosing else np.inf
    return _plainly(problem, traced, start, request, longest, presolving=True)


def _sign(problem: Problem) -> int:
    return -1 if problem.maximize else 1


def _aggregated(problem: Problem, traced: TracedProblem, start: Any, request: Request) -> Answer | None:
    """`None` if merging the scenarios is not valid, or turns out not to pay."""
    on_host = not merges_on_device(traced)
    if (averaged := for_aggregation(traced, on_host)) is None:
        return None
    limits, sign = request.limits, _sign(problem)
    start = start if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(start)) else None
    is_late = partial(request.watch.is_late, request.started)
    runner = Aggregated(traced, averaged, limits.tol, int(limits.iterations), sign, start, is_late)
    answer = partial(_answer, problem, traced, request, on_host=on_host)
    history = drive(runner, request.watch, request.started, lambda: answer(runner.report()).solution)
    if runner.cause == Cause.STALLED and not is_late():
        return None
    found = answer(runner.report(), history)
    if int(found.solution._cause) in (Cause.STALLED, Cause.UNCONFIRMED, Cause.REFUTED):
        return found.with_cause(Cause.TIME_LIMIT) if is_late() else None
    return found


def _answer(
    problem: Problem,
    traced: TracedProblem,
    request: Request,
    fields: Fields,
    history: Any = None,
    on_host: bool = True,
) -> Answer:
    kept = checked(traced, fields, request.limits.tol, maximize=problem.maximize, on_host=on_host)
    return Answer(
        Solution(**kept, history=history, _context=context_of(problem)), traced, fields["_evidence"]
    )


def _plainly(
    problem: Problem, traced: TracedProblem, start: Any, request: Request, longest: float, presolving: bool
) -> Answer | None:
    """`None` if a step is expected to take more than `longest` seconds."""
    posed: Any = pose(traced, start, presolving=presolving)
    if posed.structure.seconds > longest:
        return None
    earlier, limits = request.warm_start, request.limits
    if presolving and earlier is None and not request.watch.needs_host and steps_on_device(posed):
        fields = solve_on_device(posed, limits.tol, int(limits.iterations), _sign(problem))
        found = _answer(problem, posed.problem, request, fields)
        # The host has more remedies, and can say which constraints are at fault.
        if found.solution.converged or int(found.solution._cause) == Cause.ITERATION_LIMIT:
            return found
    resume = None if earlier is None else request.resume | (earlier._optimum or {})
    runner: Any = Uncompiled(posed, limits.tol, int(limits.iterations), _sign(problem), resume)
    answer, is_presolved = partial(_answer, problem, posed.problem, request), bool(posed.standard.presolved)
    history = drive(runner, request.watch, request.started, lambda: answer(runner.report()).solution)
    fields, culprit, unknowns = runner.report(), None, sum(posed.standard.shape)
    if status_of(cause := int(fields["_cause"])) == Status.INFEASIBLE and not is_presolved:
        culprit = most_at_fault(problem, posed, runner.outcome(), Cause(cause))
    runner = posed = None  # so that the check can reuse their memory
    release_freed_memory(unknowns)
    found = answer(fields, history)
    if is_presolved and not found.solution.converged and int(found.solution._cause) not in _CUT_SHORT:
        # Solve again without presolve, since the evidence must be in the user's rows.
        if request.watch.is_late(request.started):
            return found.with_cause(Cause.TIME_LIMIT)
        return _plainly(problem, traced, start, request, np.inf, presolving=False)
    if found.solution.status != Status.INFEASIBLE:
        return found
    return found.with_cause(Cause.NOT_FINITE) if culprit is None else found._replace(culprit=lambda: culprit)
