"""A plain call: the same functions as under `jit`, compiled apart so that the host can watch the loop."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._hedging.detour import depart, halt, travel
from jaxph._hedging.driver import advance
from jaxph._hedging.inquiries import INQUIRIES
from jaxph._hedging.start import Opening, begin, prepare
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Plan, Step
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._run.monitor import Progress
from jaxph._run.report import report, report_duals, report_prices
from jaxph._run.resume import adopt
from jaxph._statement.solution import Deferred
from jaxph._statement.status import Cause
from jaxph._tracing.compile import Part, kit_for

_LONG_REPORT = 250_000  # numbers in `w` and `duals`, from which on they could take longer than the solve


class Legs:
    """One solve by progressive hedging, as the monitor drives it."""

    def __init__(self, model: Model, plan: Plan, limits: Limits, warm: dict[str, Any]) -> None:
        self._kit, self.limits, size = kit_for(model, plan, limits), limits, model.size
        self._model = model
        self._detour: _DetourLegs | None = None
        self._brief = model.reported >= _LONG_REPORT and plan.mesh is None
        opener, starter = Part(_open, size, felt=not limits.detour), Part(begin, size)
        self._report = Part(_report_briefly if self._brief else report, size, felt=not limits.detour)
        self._advance = Part(advance, size, loops=True, hot=True, in_place=plan.kind.in_place)
        self._inquiries = {
            cause: Part(inquiry, size, loops=cause != Cause.SUSPECT) for cause, inquiry in INQUIRIES.items()
        }

        opening = _borrowing(self._kit.order(opener, model, plan), model)
        state = self._kit.order(starter, opening, opening.cold, limits)
        # With constraints a claim is nearly always audited. The longest compilation is started first.
        loops = [self._inquiries[Cause.CLAIMED]] if state.best.multipliers.rows else []
        if limits.detour:
            self._detour = _DetourLegs(model, plan, limits, opening.step, state)
        else:
            loops.insert(0 if self._advance.effort.level else 1, self._advance)
        for part in loops:
            self._kit.order(part, opening.step, state, limits)
        self._kit.order(self._report, opening.step, state, limits.tol)

        opening = _borrowing(self._kit.call(opener, model, plan), model)
        self.step, start = opening.step, adopt(model.outline, opening.cold, warm)
        self.state: State = self._kit.call(starter, opening, start, limits)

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
        """Go on to a verdict, or for this many checks. A detour pauses at each."""
        state, checks = self.state, int(self.state.checks) + checks
        if int(state.cause) != Cause.DETOUR:
            state = self._kit.call(
                self._advance, self.step, state, self.limits._replace(checks=np.int32(checks))
            )
        else:
            state = self._follow_detour(state)
        inquiry = self._inquiries.get(Cause(int(state.cause)))
        self.state = state if inquiry is None else self._kit.call(inquiry, self.step, state, self.limits)

    def report(self) -> dict[str, Any]:
        state = self.state
        fields = dict(self._kit.call(self._report, self.step, state, self.limits.tol))
        self._kit.finish()
        if self._brief:
            instance, scaling = self.step.instance, self.step.scaling
            best, size = state.best, self._model.reported
            fields["w"] = Deferred(lambda: Part(report_prices, size).jitted(instance, scaling, best))
            fields["duals"] = Deferred(lambda: Part(report_duals, size).jitted(instance, best.multipliers))
        return fields

    def _follow_detour(self, state: State) -> State:
        """One stretch of the detour, whose arrays are let go when it ends, ahead of the audit."""
        assert self._detour is not None
        state = self._detour.advance(self.step, state)
        if int(state.cause) != Cause.DETOUR:
            self._detour = None
        return state


class _DetourLegs:
    """A detour's iterations and its checks compile apart, at the same time."""

    def __init__(self, model: Model, plan: Plan, limits: Limits, step: Step, state: State) -> None:
        self._kit, self._limits = kit_for(model, plan, limits, ()), limits
        self._depart = Part(depart, model.size, loops=True)
        self._halt = Part(halt, model.size, loops=True, spends=True)
        self._travel = Part(travel, model.size, loops=True, hot=True, spends=True)
        self._own: Any = None
        stretch = self._kit.order(
            self._travel, self._kit.order(self._depart, step, state), step, state, limits
        )
        self._kit.order(self._halt, stretch, step, state, limits)

    def advance(self, step: Step, state: State) -> State:
        if self._own is None:
            self._own = self._kit.call(self._depart, step, state)
        stretch = self._kit.call(self._travel, self._own, step, state, self._limits)
        state, self._own = self._kit.call(self._halt, stretch, step, state, self._limits)
        self._kit.finish()
        return state


def with_cause(state: State, cause: int) -> State:
    placed = state.cause.sharding if getattr(state.cause, "committed", False) else None
    return state._replace(cause=jax.device_put(np.int32(cause), placed))


def _open(model: Model, plan: Plan) -> Opening:
    instance = Instance.of(model)
    if instance.functions["cost"].large:  # the problem has checked its data, which need not be read again
        model = model._with(scenarios=())
    return _borrowing(prepare(model, plan, instance), None)


def _borrowing(opening: Opening, model: Model | None) -> Opening:
    return opening._replace(step=opening.step._with(instance=opening.step.instance.borrowing(model)))


def _report_briefly(step: Step, state: State, tol: Any) -> dict[str, Any]:
    return {name: own for name, own in report(step, state, tol).items() if name not in ("w", "duals")}
