"""A plain call: the same functions as under `jit`, compiled apart so that the host can watch the loop."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._hedging.stages import proceed, stages_for
from jaxph._hedging.start import Setup, begin, prepare
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Plan, Step
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._run.monitor import Progress
from jaxph._run.report import report, report_duals, report_prices
from jaxph._run.resume import adopt
from jaxph._statement.solution import Deferred
from jaxph._statement.status import Cause
from jaxph._tracing.compile import compiled, make_room

_LONG_REPORT = 250_000  # numbers in `w` and `duals`, from which on they could take longer than the solve


class HedgingRun:
    """One solve by progressive hedging, as the monitor drives it."""

    def __init__(self, model: Model, plan: Plan, limits: Limits, warm: dict[str, Any]) -> None:
        self._model, self.limits, size = model, limits, model.size
        self._brief = model.reported >= _LONG_REPORT and plan.mesh is None
        stages = stages_for(bool(limits.working_set))
        self._stages = {
            cause: compiled(stage, size, loops=True, in_place=plan.kind.in_place and cause == Cause.RUNNING)
            for cause, stage in stages.items()
        }
        setup = _borrowing(compiled(_set_up, size)(model, plan), model)
        self.step, start = setup.step, adopt(model.outline, setup.cold, warm)
        self.state: State = compiled(begin, size)(setup, start, limits)

    @property
    def cause(self) -> int:
        return int(self.state.cause)

    def stop(self, cause: int) -> None:
        placed = self.state.cause.sharding if getattr(self.state.cause, "committed", False) else None
        self.state = self.state._replace(cause=jax.device_put(np.int32(cause), placed))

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
        """Go on to a verdict, or for this many checks. The rounds on a working set count as one."""
        limits = self.limits._replace(checks=np.int32(int(self.state.checks) + checks))
        self.state = proceed(self._stages, self.step, self.state, limits)

    def report(self) -> dict[str, Any]:
        step, best, size = self.step, self.state.best, self._model.reported
        reporting = compiled(_report_briefly if self._brief else report, self._model.size)
        fields = dict(reporting(step, self.state, self.limits.tol))
        if self._brief:
            fields["w"] = Deferred(lambda: compiled(report_prices, size)(step.instance, step.scaling, best))
            fields["duals"] = Deferred(lambda: compiled(report_duals, size)(step.instance, best.multipliers))
        return fields


def _set_up(model: Model, plan: Plan) -> Setup:
    make_room()  # this runs only while tracing, so once per compilation
    instance = Instance.of(model)
    if instance.functions["cost"].large:  # the problem has checked its data, which need not be read again
        model = model._with(scenarios=())
    return _borrowing(prepare(model, plan, instance), None)


def _borrowing(setup: Setup, model: Model | None) -> Setup:
    return setup._replace(step=setup.step._with(instance=setup.step.instance.borrowing(model)))


def _report_briefly(step: Step, state: State, tol: Any) -> dict[str, Any]:
    return {name: field for name, field in report(step, state, tol).items() if name not in ("w", "duals")}
