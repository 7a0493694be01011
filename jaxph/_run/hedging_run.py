"""A plain call: the same functions as under `jit`, compiled apart so that the host can watch the loop."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._hedging.confirm import CONFIRMATIONS
from jaxph._hedging.driver import advance
from jaxph._hedging.start import Setup, begin, prepare
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Plan, Step
from jaxph._hedging.working_set import begin_rounds, check_round, take_round
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._run.monitor import Progress
from jaxph._run.report import report, report_duals, report_prices
from jaxph._run.resume import adopt
from jaxph._statement.solution import Deferred
from jaxph._statement.status import Cause
from jaxph._tracing.compile import Part, executables_for

_LONG_REPORT = 250_000  # numbers in `w` and `duals`, from which on they could take longer than the solve


class HedgingRun:
    """One solve by progressive hedging, as the monitor drives it."""

    def __init__(self, model: Model, plan: Plan, limits: Limits, warm: dict[str, Any]) -> None:
        self._executables, self.limits, size = executables_for(model, plan, limits), limits, model.size
        self._model = model
        self._working_set: _WorkingSetRun | None = None
        self._brief = model.reported >= _LONG_REPORT and plan.mesh is None
        setting_up, starter = Part(_set_up, size, felt=not limits.working_set), Part(begin, size)
        self._report = Part(_report_briefly if self._brief else report, size, felt=not limits.working_set)
        self._advance = Part(advance, size, loops=True, hot=True, in_place=plan.kind.in_place)
        self._confirmations = {
            cause: Part(confirm, size, loops=cause != Cause.SUSPECT)
            for cause, confirm in CONFIRMATIONS.items()
        }

        setup = _borrowing(self._executables.compile_ahead(setting_up, model, plan), model)
        state = self._executables.compile_ahead(starter, setup, setup.cold, limits)
        # With constraints a claim is nearly always audited. The longest compilation is started first.
        loops = [self._confirmations[Cause.CLAIMED]] if state.best.multipliers.rows else []
        if limits.working_set:
            self._working_set = _WorkingSetRun(model, plan, limits, setup.step, state)
        else:
            loops.insert(0 if self._advance.effort.level else 1, self._advance)
        for part in loops:
            self._executables.compile_ahead(part, setup.step, state, limits)
        self._executables.compile_ahead(self._report, setup.step, state, limits.tol)

        setup = _borrowing(self._executables.call(setting_up, model, plan), model)
        self.step, start = setup.step, adopt(model.outline, setup.cold, warm)
        self.state: State = self._executables.call(starter, setup, start, limits)

    @property
    def cause(self) -> int:
        return int(self.state.cause)

    def stop(self, cause: int) -> None:
        self.state = with_cause(self.state, cause)

    def progress(self, seconds: float) -> Progress:
        latest, sign = jax.device_get(self.state.latest), -1 if self._model.outline.maximize else 1
        numbers = (
            sign * latest.value,
            sign * latest.bound,
            latest.gap(),
            latest.primal_residual,
            latest.dual_residual,
        )
        return Progress(int(self.state.iterations), seconds, *map(float, numbers))

    def advance(self, checks: int) -> None:
        """Go on to a verdict, or for this many checks. On a working set it pauses at each."""
        state, checks = self.state, int(self.state.checks) + checks
        if int(state.cause) != Cause.WORKING_SET:
            state = self._executables.call(
                self._advance, self.step, state, self.limits._replace(checks=np.int32(checks))
            )
        else:
            state = self._advance_on_working_set(state)
        confirm = self._confirmations.get(Cause(int(state.cause)))
        self.state = (
            state if confirm is None else self._executables.call(confirm, self.step, state, self.limits)
        )

    def report(self) -> dict[str, Any]:
        state = self.state
        fields = dict(self._executables.call(self._report, self.step, state, self.limits.tol))
        self._executables.finish()
        if self._brief:
            instance, scaling = self.step.instance, self.step.scaling
            best, size = state.best, self._model.reported
            fields["w"] = Deferred(lambda: Part(report_prices, size).jitted(instance, scaling, best))
            fields["duals"] = Deferred(lambda: Part(report_duals, size).jitted(instance, best.multipliers))
        return fields

    def _advance_on_working_set(self, state: State) -> State:
        """One round on the working set, whose arrays are freed after the last, ahead of the audit."""
        assert self._working_set is not None
        state = self._working_set.advance(self.step, state)
        if int(state.cause) != Cause.WORKING_SET:
            self._working_set = None
        return state


class _WorkingSetRun:
    """The iterations on a working set and their checks, which compile apart, at the same time."""

    def __init__(self, model: Model, plan: Plan, limits: Limits, step: Step, state: State) -> None:
        self._executables, self._limits = executables_for(model, plan, limits, ()), limits
        self._begin_rounds = Part(begin_rounds, model.size, loops=True)
        self._check_round = Part(check_round, model.size, loops=True, spends=True)
        self._take_round = Part(take_round, model.size, loops=True, hot=True, spends=True)
        self._inner: Any = None
        advanced = self._executables.compile_ahead(
            self._take_round,
            self._executables.compile_ahead(self._begin_rounds, step, state),
            step,
            state,
            limits,
        )
        self._executables.compile_ahead(self._check_round, advanced, step, state, limits)

    def advance(self, step: Step, state: State) -> State:
        if self._inner is None:
            self._inner = self._executables.call(self._begin_rounds, step, state)
        advanced = self._executables.call(self._take_round, self._inner, step, state, self._limits)
        state, self._inner = self._executables.call(self._check_round, advanced, step, state, self._limits)
        self._executables.finish()
        return state


def with_cause(state: State, cause: int) -> State:
    placed = state.cause.sharding if getattr(state.cause, "committed", False) else None
    return state._replace(cause=jax.device_put(np.int32(cause), placed))


def _set_up(model: Model, plan: Plan) -> Setup:
    instance = Instance.of(model)
    if instance.functions["cost"].large:  # the problem has checked its data, which need not be read again
        model = model._with(scenarios=())
    return _borrowing(prepare(model, plan, instance), None)


def _borrowing(setup: Setup, model: Model | None) -> Setup:
    return setup._replace(step=setup.step._with(instance=setup.step.instance.borrowing(model)))


def _report_briefly(step: Step, state: State, tol: Any) -> dict[str, Any]:
    return {name: field for name, field in report(step, state, tol).items() if name not in ("w", "duals")}
