"""A solve by progressive hedging: in parts that the host watches, or as one program."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxph._base.struct import (
    is_traced,
    without_derivatives,
)
from jaxph._hedging.choice import takes_working_set
from jaxph._hedging.driver import HedgingRun
from jaxph._hedging.fields import report
from jaxph._hedging.host_driver import HostRun, suits_host
from jaxph._hedging.padding import pad_start
from jaxph._hedging.restated import restate
from jaxph._hedging.settings import Hedging, Settings
from jaxph._hedging.sharding import place
from jaxph._hedging.stages import run, stages_for
from jaxph._hedging.start import begin, prepare
from jaxph._hedging.state import Limits, State
from jaxph._hedging.warm_start import adopt
from jaxph._io.saved import save
from jaxph._lowering.traced import trace_problem
from jaxph._model.instance import Instance
from jaxph._model.model import Model, build_model
from jaxph._run.check import checked
from jaxph._run.conflicts import for_warning
from jaxph._run.messages import explain
from jaxph._run.monitor import drive
from jaxph._run.options import ProgressiveHedging
from jaxph._run.request import Answer, Request
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution
from jaxph._tracing.compile import is_tracing, make_room


def by_hedging(problem: Problem, solver: ProgressiveHedging, request: Request) -> Answer:
    limits, watch, mesh, warm = request.limits, request.watch, request.mesh, request.resume
    whole = solver._is_whole(problem.num_scenarios)
    solver = solver._with(bundle_size="auto") if whole else solver
    restated = restate(problem, mesh, whole=whole)
    warm = pad_start(warm, problem.num_scenarios, restated.padded.num_scenarios)
    model = build_model(restated.problem, sharded=mesh is not None, stated=restated.stated, whole=whole)
    model = model if mesh is None else place(model, mesh)
    model, settings = solver._settings(restated.problem, model, mesh)
    constants = without_derivatives((model, settings, limits, warm))
    limits = constants[2]._replace(working_set=np.bool_(takes_working_set(model, settings, warm=bool(warm))))
    traced, on_host = trace_problem(restated.padded, any_set=True), False

    def package(fields: dict[str, Any]) -> Solution:
        options = {"maximize": problem.maximize, "on_host": on_host}
        return restated.package(checked(traced, restated.restore(fields), limits.tol, **options))

    if is_tracing() or is_traced(constants):
        watch.refuse_under_transformation()
        fields = _solve_whole(model, settings, limits, warm)
    else:
        on_host = suits_host(*constants[:2])
        runner = (HostRun if on_host else HedgingRun)(*constants[:2], limits, constants[3])
        history = drive(
            runner,
            watch,
            started=request.started,
            save=lambda: save(watch.checkpoint, package(runner.report())),
        )
        fields = (
            _report_with_derivatives(runner.hedging, runner.state, runner.limits.tol, model)
            if is_traced(model)
            else runner.report()
        )
        fields["history"] = history
    solution = package(fields)
    conflict = partial(for_warning, problem, watch.deadline(request.started))
    return Answer(
        solution, partial(explain, solution, constants[0], fields["_worst"], restated.place, conflict)
    )


@jax.jit
def _solve_whole(model: Model, settings: Settings, limits: Limits, warm: dict[str, Any]) -> dict[str, Any]:
    """The solve as one program. The iterations see constants; `report` adds the derivatives."""
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    model, settings, constant, limits, warm = lax.stop_gradient((model, settings, instance, limits, warm))
    setup = prepare(model, settings, constant)
    first = begin(setup, adopt(model.outline, setup.cold, warm), limits)
    state = run(stages_for(takes_working_set(model, settings, warm=bool(warm))), setup.hedging, first, limits)
    return report(setup.hedging, state, limits.tol, instance)


@jax.jit
def _report_with_derivatives(hedging: Hedging, state: State, tol: Any, model: Model) -> dict[str, Any]:
    return report(hedging, state, tol, Instance.of(model))
