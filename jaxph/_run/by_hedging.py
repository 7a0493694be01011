"""A solve by progressive hedging: in parts that the host watches, or as one program."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from jaxph._base.struct import is_traced, without_derivatives
from jaxph._hedging.choice import gradient_seconds, is_linear_on_cpu, takes_working_set
from jaxph._hedging.driver import HedgingRun, solve_traced
from jaxph._hedging.padding import pad_start
from jaxph._hedging.restated import restate
from jaxph._hedging.sharding import place
from jaxph._hedging.textbook.iterates import warm_start_of
from jaxph._lowering.traced import trace_problem
from jaxph._model.model import build_model
from jaxph._run.check import checked
from jaxph._run.choice import WorkLimit
from jaxph._run.culprits import most_violated
from jaxph._run.monitor import drive
from jaxph._run.options import ProgressiveHedging
from jaxph._run.request import Answer, Request
from jaxph._run.stepping import run
from jaxph._run.warm_start import IterateStart
from jaxph._statement.problem import EXPECTATION, Problem
from jaxph._statement.solution import Fields, Solution
from jaxph._statement.status import Cause
from jaxph._tracing.compile import is_tracing

_CHECKS = 8  # between looks at a limit on the work


class _LimitedRun(HedgingRun):
    """Stops once its `limit` is reached and the other method has an answer. The clock has no part in that."""

    def __init__(self, *args: Any, limit: WorkLimit) -> None:
        super().__init__(*args)
        self._limit = limit

    def advance(self, checks: int) -> None:
        super().advance(min(checks, _CHECKS - self.checks % _CHECKS))
        due = self.cause == Cause.RUNNING and not self.checks % _CHECKS
        if due and self._limit.hands_over(self.work, gradient_seconds(self._model)):
            self.stop(Cause.STALLED)


def by_hedging(
    problem: Problem, solver: ProgressiveHedging, request: Request, limit: WorkLimit | None
) -> Answer:
    """Only a plain call keeps to a `limit`, and may then give the other method's answer."""
    limits, watch, mesh, warm = request.limits, request.watch, request.mesh, request.resume
    whole = solver._is_whole(problem.num_scenarios)
    solver = solver._with(bundle_size="auto") if whole else solver
    restated = restate(problem, mesh, whole=whole)
    warm = pad_start(warm, problem.num_scenarios, restated.padded.num_scenarios)
    traced = (restated.padded is problem and request.traced) or trace_problem(restated.padded, any_set=True)
    functions = traced.functions if restated.problem is restated.padded else None
    model = build_model(restated.problem, sharded=mesh is not None, stated=restated.stated, traced=functions)
    model, settings = solver._settings(restated.problem, model, mesh)
    model = model if mesh is None else place(model, mesh)
    fixed, settings, limits, warm = without_derivatives((model, settings, limits, warm))
    # A finished solve's risk weights may belong to other scenarios, and a working set finds new ones sooner.
    resumed = bool(warm) and not _is_finished(request.warm_start)
    limits = limits._replace(working_set=np.bool_(takes_working_set(model, settings, warm=resumed)))
    runner = None

    def culprit() -> str:
        return most_violated(model, problem._labels, runner.violations(), restated.place) if runner else ""

    def answer(fields: Fields) -> Answer:
        fields, on_host = restated.restore(fields), runner is not None and is_linear_on_cpu(settings)
        kept = checked(traced, fields, limits.tol, maximize=problem.maximize, on_host=on_host)
        return Answer(restated.package(kept), traced, fields["_evidence"], culprit)

    if is_tracing() or is_traced((fixed, settings, limits, warm)):
        watch.refuse_under_transformation()
        return answer(solve_traced(model, settings, limits, warm))
    runner = (partial(_LimitedRun, limit=limit) if limit else HedgingRun)(fixed, settings, limits, warm)
    history = drive(runner, watch, request.started, lambda: answer(runner.report()).solution)
    if limit is not None and limit.answer is not None:
        return limit.answer
    return answer(runner.report(model if is_traced(model) else None) | {"history": history})


def _is_finished(earlier: Solution | IterateStart | None) -> bool:
    return isinstance(earlier, Solution) and not is_tracing() and not is_traced(earlier) and earlier.converged


def resuming(problem: Problem, solver: ProgressiveHedging, request: Request) -> Request:
    """With a warm start from an `Iterate` as the arrays that progressive hedging goes on from.

    Its `y` and `u` are left out if they do not fit the measure.
    """
    if not isinstance(request.warm_start, IterateStart):
        return request
    state, plain = request.warm_start.state, problem._with(risk_constraints={})
    if not problem.risk._separable or state.y.shape != (sum(has_y for *_, has_y in problem.risk._mixture()),):
        state, plain = state._with(y=state.y[:0], u=state.u[:, :0]), plain._with(risk=EXPECTATION)
    size = problem.num_scenarios if isinstance(solver.bundle_size, str) else solver.bundle_size
    given = ProgressiveHedging.textbook(1.0, bundle_size=size)._for_stepping(plain)
    return request._replace(resume=run(warm_start_of, *without_derivatives((*given, state))))
