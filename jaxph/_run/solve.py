"""The entry point."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxph._base.struct import (
    as_count,
    as_scalar,
    float_dtype,
    in_working_precision,
    is_traced,
    require,
    without_derivatives,
)
from jaxph._hedging.choice import choose_detour
from jaxph._hedging.sharding import checked_mesh, place
from jaxph._hedging.start import begin, prepare
from jaxph._hedging.state import NEVER, Limits, State
from jaxph._hedging.steps.base import Plan, Route, Step
from jaxph._hedging.whole import run
from jaxph._io.saved import save
from jaxph._model.instance import Instance
from jaxph._model.model import Model, build_model
from jaxph._run.explain import explain
from jaxph._run.forms import Form, restate
from jaxph._run.legs import Legs
from jaxph._run.monitor import Progress, Watch, agree, drive
from jaxph._run.padding import pad_start
from jaxph._run.report import report
from jaxph._run.resume import Hint, adopt, warm_arrays
from jaxph._run.solver import ProgressiveHedging
from jaxph._statement.problem import Problem
from jaxph._statement.solution import Solution
from jaxph._tracing.compile import Part, default_promotion, is_tracing, make_room

_DEFAULT_SOLVER = ProgressiveHedging()


@default_promotion()
def solve(
    problem: Problem,
    solver: ProgressiveHedging = _DEFAULT_SOLVER,
    *,
    tol: float | None = None,
    max_iterations: int = 1_000_000,
    warm_start: Solution | None = None,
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
        solver: The solver's options.
        tol: Relative; by default 1e-6 in float64 and 1e-4 in float32.
        max_iterations: Of the outer loop. A solve that stops making progress ends sooner.
        warm_start: An earlier solution, with the same variables, to go on from.
        progress: Show a live bar. There is none under `jit` or `vmap`.
        mesh: A mesh with one axis, to spread the scenarios over.
        time_limit: In seconds, compilation included. This and the rest cannot be used under `jit`.
        callback: Called with a `Progress` at each check; returning `True` stops the solve.
        history: Keep each check's `Progress` in `solution.history`.
        checkpoint: Save the best solution to this file now and then, and at the end.
        checkpoint_interval: Seconds between those saves.
    """
    started = time.monotonic()
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxph.Problem; got {type(problem).__name__}")
    if not isinstance(solver, ProgressiveHedging):
        raise ValueError(f"solver must be a jaxph.ProgressiveHedging; got {solver!r}")
    watch = Watch(bool(progress), bool(history), callback, time_limit, checkpoint, checkpoint_interval)
    limits = checked_limits(tol, max_iterations)
    warm = warm_arrays(problem, warm_start)
    mesh = None if mesh is None else checked_mesh(mesh)
    reusable = solver._bears_padding and not (is_traced((problem, solver, limits, warm)) or is_tracing())
    whole = solver.bundle_size == "auto"
    form = restate(problem, mesh, whole=whole, reusable=reusable)
    warm = pad_start(warm, problem.num_scenarios, form.tree.num_scenarios)
    model = build_model(form.problem, sharded=mesh is not None, stated=form.stated, whole=whole)
    model = model if mesh is None else place(model, mesh)
    plan = solver._plan(form.problem, model, mesh)
    constants = without_derivatives((model, plan, limits, warm))
    staged, fork = is_tracing() or is_traced(constants), None
    if solver._is_default:
        fork = choose_detour(model, form.tree, plan, warm=bool(warm), staged=staged)
    limits = constants[2]._replace(detour=np.int32(fork.cost)) if fork else constants[2]

    if staged:
        watch.refuse_under_transformation()
        whole_solve = _nested_solve
        if isinstance(warm_start, Hint) and not is_tracing():
            whole_solve = Part(_solve_whole, model.size * warm_start.batch, loops=True, hot=True).jitted
        fields = whole_solve(model, plan, limits, warm, fork and fork.route())
    else:
        legs = Legs(fork, *constants[:2], limits, constants[3])
        fields = _solve_in_legs(form, legs, watch, started, model if is_traced(model) else None)
    solution = form.package(fields)
    if checkpoint is not None:
        save(checkpoint, lax.stop_gradient(solution) if is_traced(solution) else solution)
        agree(True)  # no process goes on before the file is whole
    explain(solution, constants[0], fields["_worst"], form.place)
    return solution


def _solve_whole(
    model: Model, plan: Plan, limits: Limits, warm: dict[str, Any], route: Route | None
) -> dict[str, Any]:
    """The solve as one program. The iterations see constants; `report` adds the derivatives."""
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    model, plan, constant, limits, warm = lax.stop_gradient((model, plan, instance, limits, warm))
    opening = prepare(model, plan, constant)
    first = begin(opening, adopt(model.outline, opening.cold, warm), limits)
    state = run(opening.step, first, limits, model, route)
    return report(opening.step, state, limits.tol, instance)


_nested_solve = jax.jit(_solve_whole)  # which cannot choose its options


def _solve_in_legs(
    form: Form,
    legs: Legs,
    watch: Watch,
    started: float,
    differentiable: Model | None,
) -> dict[str, Any]:
    def write(state: State) -> None:
        save(watch.checkpoint, form.package(legs.report(state)))

    state, records = drive(legs, watch, started=started, save=write)
    if differentiable is None:
        fields = legs.report(state)
    else:
        fields = _report_with_derivatives(legs.step, state, legs.limits.tol, differentiable)
    if watch.history:
        fields["history"] = {name: np.array([getattr(r, name) for r in records]) for name in Progress._fields}
    return fields


@jax.jit
def _report_with_derivatives(step: Step, state: State, tol: Any, model: Model) -> dict[str, Any]:
    return report(step, state, tol, Instance.of(model))


def checked_limits(tol: Any, max_iterations: Any) -> Limits:
    tol = as_scalar((1e-6 if float_dtype() == np.float64 else 1e-4) if tol is None else tol, "tol")
    require((tol > 0) & (tol < 1), "tol must lie between 0 and 1", tol)
    if is_traced(max_iterations) or isinstance(max_iterations, jax.Array):
        iterations: Any = jnp.asarray(max_iterations, jnp.int32)
    else:
        whole = isinstance(max_iterations, float) and max_iterations.is_integer()
        count = as_count(int(max_iterations) if whole else max_iterations, "max_iterations")
        iterations = np.int32(min(count, int(NEVER)))
    return Limits(in_working_precision(tol), iterations, NEVER, NEVER)
