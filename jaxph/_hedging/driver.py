"""A solve by progressive hedging: `prepare`, `begin`, each phase when it is due, and `report`.

Under `jit` those are one program, `solve_traced`. In a plain call `HedgingRun` compiles the same functions
apart, so that the host can watch the loop and a phase that is never due is never compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxph._base.process import one_blas_thread
from jaxph._base.struct import in_working_precision, is_traced
from jaxph._hedging.choice import suits_host, takes_working_set
from jaxph._hedging.confirm import diagnose, review
from jaxph._hedging.fields import crossings, report, report_duals, report_prices, scaled_violations
from jaxph._hedging.iteration import Advanced, iterate
from jaxph._hedging.loop import advance
from jaxph._hedging.settings import Hedging, Settings
from jaxph._hedging.start import Setup, begin, prepare, with_scaling
from jaxph._hedging.state import HedgingState, Iterates, Limits, Schedule
from jaxph._hedging.warm_start import adopt
from jaxph._hedging.working_set import on_working_set
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._statement.progress import Progress
from jaxph._statement.solution import Deferred, Fields, on_device
from jaxph._statement.status import Cause
from jaxph._tracing.compile import compiled, make_room

_LONG_REPORT = 250_000  # numbers in `w` and `duals`, from which on they could take longer than the solve

Phase = Callable[[Hedging, HedgingState, Limits], HedgingState]


def _phases(working_set: bool) -> dict[Cause, Phase]:
    """In order, by the cause that calls for each. A phase leaves a state with another cause as it is."""
    first: dict[Cause, Phase] = {Cause.WORKING_SET: on_working_set} if working_set else {}
    return first | {Cause.RUNNING: advance, Cause.CLAIMED: review, Cause.SUSPECT: diagnose}


def _proceed(
    phases: dict[Cause, Phase], hedging: Hedging, limits: Limits, state: HedgingState
) -> HedgingState:
    """Take each phase once, unless it is known not to be due."""
    for cause, phase in phases.items():
        if is_traced(state.cause) or int(state.cause) == cause:
            state = phase(hedging, state, limits)
    return state


@jax.jit
def solve_traced(model: Model, settings: Settings, limits: Limits, warm: Fields) -> Fields:
    """The solve as one program. The iterations see constants; `report` adds the derivatives."""
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    model, settings, constant, limits, warm = lax.stop_gradient((model, settings, instance, limits, warm))
    setup = prepare(model, settings, constant)
    phases = _phases(takes_working_set(model, settings, warm=bool(warm)))
    state = lax.while_loop(
        lambda state: state.cause >= Cause.RUNNING,
        partial(_proceed, phases, setup.hedging, limits),
        begin(setup, adopt(model.outline, setup.cold, warm), limits),
    )
    return report(setup.hedging, state, limits.tol, instance)


class HedgingRun:
    """A plain call, as the monitor drives it.

    Attributes:
        on_host: Whether only the iterations are compiled, and the scaling, the checks and the report run on
            NumPy. On a large linear model those would take three times as long to compile as the iterations.
    """

    def __init__(self, model: Model, settings: Settings, limits: Limits, warm: Fields) -> None:
        self._model, self.limits, self.on_host = model, limits, suits_host(model, settings)
        setup = compiled(_set_up_unscaled if self.on_host else _set_up, model.size)(model, settings)
        self.hedging: Hedging = setup.hedging._with(instance=setup.hedging.instance.borrowing(model))
        if self.on_host:
            scaling = _on_numpy(with_scaling, self.hedging).scaling
            self.hedging = self.hedging._with(scaling=jax.device_put(scaling))
        phases = _phases(bool(limits.working_set))
        self._phases = {cause: self._runnable(phase) for cause, phase in phases.items()}
        start = adopt(model.outline, setup.cold, warm)
        self.state: HedgingState = self._call(begin, setup._replace(hedging=self.hedging), start, limits)

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        return _on_numpy(function, *args) if self.on_host else compiled(function, self._model.size)(*args)

    def _runnable(self, phase: Phase) -> Phase:
        if self.on_host and phase is advance:
            iterations = partial(_iterate, self.hedging, self._model.size)
            return partial(_on_numpy, partial(advance, iterations=iterations))
        in_place = phase is advance and self.hedging.variant.reflection is not None
        program = compiled(phase, self._model.size, loops=True, in_place=in_place)
        return partial(_on_numpy, program) if self.on_host else program

    @property
    def cause(self) -> int:
        return int(self.state.cause)

    def stop(self, cause: int) -> None:
        placed = self.state.cause.sharding if getattr(self.state.cause, "committed", False) else None
        self.state = self.state._replace(cause=jax.device_put(np.int32(cause), placed))

    def progress(self, seconds: float) -> Progress:
        latest, sign = jax.device_get(self.state.latest), -1 if self._model.outline.maximize else 1
        errors = (latest.gap(), latest.primal_residual, latest.dual_residual)
        numbers = map(float, (sign * latest.value, sign * latest.bound, *errors))
        return Progress(int(self.state.iterations), seconds, *numbers)

    def advance(self, checks: int) -> None:
        """Go on to a verdict, or for this many checks. The rounds on a working set count as one."""
        limits = self.limits._replace(checks=np.int32(self.checks + checks))
        self.state = _proceed(self._phases, self.hedging, limits, self.state)

    @property
    def checks(self) -> int:
        return int(self.state.checks)

    @property
    def work(self) -> int:
        """The gradients taken so far."""
        return int(self.state.work)

    def violations(self) -> dict[str, jax.Array]:
        """By block, what makes an infeasible problem so: bounds that cross, or else the rows it breaks."""
        if self.cause == Cause.EMPTY_BOX:
            return crossings(self.hedging.instance)
        return self._call(scaled_violations, self.hedging, self.state.best.x)

    def report(self, traced: Model | None = None) -> Fields:
        """The solution's fields, with derivatives if the model is given again as `grad` has `traced` it."""
        hedging, best, size = self.hedging, self.state.best, self._model.reported
        given = (hedging, self.state, self.limits.tol)
        if traced is not None:
            return _report_with_derivatives(*given, traced)
        if not self.on_host and (size < _LONG_REPORT or hedging.settings.mesh is not None):
            return self._call(report, *given)
        fields = self._call(_report_briefly, *given) | {
            "w": Deferred(lambda: compiled(report_prices, size)(hedging.instance, hedging.scaling, best)),
            "duals": Deferred(lambda: compiled(report_duals, size)(hedging.instance, best.multipliers)),
        }
        if not hedging.instance.is_rooted:  # the evidence then has each scenario's own
            fields["duals"] = fields["_evidence"].duals
        return on_device(fields) if self.on_host else fields


def _set_up(model: Model, settings: Settings, scaled: bool = True) -> Setup:
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    if instance.functions["cost"].large:
        model = model._with(scenarios=())  # the problem has checked its data, which need not be read again
    setup = prepare(model, settings, instance, scaled)
    return setup._replace(hedging=setup.hedging._with(instance=setup.hedging.instance.borrowing(None)))


_set_up_unscaled = partial(_set_up, scaled=False)
_report_briefly = partial(report, brief=True)


@jax.jit
def _report_with_derivatives(hedging: Hedging, state: HedgingState, tol: jax.Array, model: Model) -> Fields:
    return report(hedging, state, tol, Instance.of(model))


@np.errstate(all="ignore")
def _on_numpy(function: Callable[..., Any], *args: Any) -> Any:
    """`function` from NumPy's arrays to NumPy's. On a CPU the libraries share them, so nothing is copied."""
    with one_blas_thread():  # whose others would spin beside XLA's
        return in_working_precision(jax.tree.map(np.asarray, function(*jax.tree.map(np.asarray, args))))


def _iterate(hedging: Hedging, size: int, iterates: Iterates, schedule: Schedule) -> Advanced:
    """The compiled iterations of a loop on NumPy. `hedging` stays JAX's, so that it is sent only once."""
    given = in_working_precision((iterates, schedule._replace(count=np.int32(schedule.count))))
    return jax.tree.map(np.asarray, compiled(iterate, size, loops=True, in_place=True)(hedging, *given))
