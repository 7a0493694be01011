"""A solve with integer variables."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxph._base.struct import is_traced
from jaxph._form.form import NotCoveredError, TooLargeError
from jaxph._integer.driver import BranchAndCut
from jaxph._integer.record import Record
from jaxph._interior.posed import starting_policy
from jaxph._lowering.traced import TracedProblem, trace_problem
from jaxph._run.check import checked
from jaxph._run.monitor import drive
from jaxph._run.request import Answer, Request
from jaxph._statement.problem import Problem, context_of
from jaxph._statement.solution import Solution
from jaxph._tracing.compile import is_tracing
from jaxph._verdict.rule import reachable


@np.errstate(all="ignore")
def by_branch_and_cut(problem: Problem, solver: Any, request: Request) -> Answer:
    subject = f"variable {problem._integers[0]!r} is an integer"
    if not getattr(solver, "_is_default", False) or request.mesh is not None or jax.process_count() > 1:
        raise ValueError(
            f"{subject}, which takes branch and cut in one process: leave out solver and mesh. Progressive "
            "hedging and the interior-point method solve only continuous problems"
        )
    try:
        traced = trace_problem(problem)
        if is_tracing() or is_traced((traced, request.limits, request.warm_start)):
            raise ValueError(
                f"{subject}, so this solve cannot run under jit, vmap or grad. Solve it outside, and then "
                "fix the integers to differentiate the rest: docs/integers.md shows how"
            )
        return _solve(problem, traced, request)
    except NotCoveredError as error:
        raise ValueError(
            f"{subject}, so the problem must be linear or piecewise linear, but {error}"
        ) from None
    except TooLargeError as error:
        raise ValueError(f"this problem is too large for branch and cut: {error}") from None


def _solve(problem: Problem, traced: TracedProblem, request: Request) -> Answer:
    tol, earlier = request.limits.tol, request.warm_start

    def answer(history: Any = None) -> Answer:
        evidence = (fields := dict(runner.report())).pop("_evidence")
        return Answer(Solution(**fields, history=history, _context=context_of(problem)), traced, evidence)

    check = partial(checked, traced, tol=tol, maximize=problem.maximize, on_host=True)
    masks = {name: np.broadcast_to(own.integer, own.shape) for name, own in problem._variables.items()}
    start: Any = earlier and starting_policy(traced, jax.device_get(earlier._named(earlier.x)))
    record = Record(
        float(reachable(tol)), int(request.limits.iterations), request.watch.deadline(request.started)
    )
    runner = BranchAndCut(traced.in_float64(), masks, start, record, -1 if problem.maximize else 1, check)
    try:
        return answer(drive(runner, request.watch, request.started, lambda: answer().solution))
    finally:
        record.stopping.set()
