"""A plain call: the same functions as under `jit`, compiled apart so that the host can watch the loop."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxph._hedging.detour import Trip, depart, travel
from jaxph._hedging.driver import advance
from jaxph._hedging.inquiries import INQUIRIES
from jaxph._hedging.start import Opening, begin, prepare
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Fork, Plan, Step
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._run.report import report, report_prices
from jaxph._run.resume import adopt
from jaxph._statement.solution import Deferred
from jaxph._statement.status import Cause
from jaxph._tracing.compile import Part, kit_for


def _open(model: Model, plan: Plan) -> Opening:
    instance = Instance.of(model)
    if instance.functions["cost"].large:  # the problem has checked its data, which need not be read again
        model = model._with(scenarios=())
    return _borrowing(prepare(model, plan, instance), None)


def _report(step: Step, state: State, tol: Any) -> dict[str, Any]:
    fields = report(step, state, tol)
    return fields | {"w": None} if step.instance.functions["cost"].large else fields


def _borrowing(opening: Opening, model: Model | None) -> Opening:
    return opening._replace(step=opening.step._with(instance=opening.step.instance.borrowing(model)))


class Legs:
    """One solve, a leg at a time."""

    def __init__(
        self, fork: Fork | None, model: Model, plan: Plan, limits: Limits, warm: dict[str, Any]
    ) -> None:
        self._kit, self.limits, size = kit_for(model, plan, limits), limits, model.size
        self._model, self._plan, self._fork = model, plan, fork
        self._trip: Trip | None = None
        opener, starter, self._report = (Part(function, size) for function in (_open, begin, _report))
        self._advance = Part(advance, size, loops=True, hot=True, in_place=plan.kind.in_place)
        self._inquiries = {
            cause: Part(inquiry, size, loops=cause != Cause.SUSPECT) for cause, inquiry in INQUIRIES.items()
        }

        opening = _borrowing(self._kit.order(opener, model, plan), model)
        state = self._kit.order(starter, opening, opening.cold, limits)
        # With constraints a claim is nearly always audited. The longest compilation is started first.
        loops = [self._inquiries[Cause.CLAIMED]] if state.best.multipliers.rows else []
        if limits.detour > 0:
            loops.insert(0 if self._advance.effort[0] else 1, self._advance)
        else:
            self._order_detour(opening.step, state)
        for part in loops:
            self._kit.order(part, opening.step, state, limits)
        self._kit.order(self._report, opening.step, state, limits.tol)

        opening = _borrowing(self._kit.call(opener, model, plan), model)
        self.step = opening.step
        self.first: State = self._kit.call(starter, opening, adopt(model.outline, opening.cold, warm), limits)

    def advance(self, state: State, checks: int) -> State:
        """Go on to a verdict, or until `checks` checks have been made in all."""
        limits = self.limits._replace(checks=np.int32(checks))
        if int(state.cause) != Cause.DETOUR:
            state = self._kit.call(self._advance, self.step, state, limits)
        elif self._trip is None and not self._order_detour(self.step, state):
            self.limits = self.limits._replace(detour=np.int32(np.iinfo(np.int32).max))
            return state._replace(
                cause=jax.device_put(
                    np.int32(Cause.RUNNING), state.cause.sharding if state.cause.committed else None
                )
            )
        else:
            trip = self._trip or self._side_kit.call(self._depart, self.step, state, self._model, self._route)
            state, own = self._side_kit.call(self._travel, self.step, state, trip, limits)
            self._trip = trip._with(own=own)
        inquiry = self._inquiries.get(Cause(int(state.cause)))
        return state if inquiry is None else self._kit.call(inquiry, self.step, state, self.limits)

    def _order_detour(self, step: Any, state: Any) -> bool:
        """Start to compile the detour, if there is one."""
        assert self._fork is not None
        self._route, size = self._fork.route(), self._model.size
        if self._route is None:
            return False
        self._side_kit = kit_for(self._model, self._plan, self.limits, self._route)
        self._depart = Part(depart, size)
        self._travel = Part(travel, size, loops=True, hot=self._route.kind.hot)
        trip = self._side_kit.order(self._depart, step, state, self._model, self._route)
        self._side_kit.order(self._travel, step, state, trip, self.limits)
        return True

    def report(self, state: State) -> dict[str, Any]:
        fields = self._kit.call(self._report, self.step, state, self.limits.tol)
        self._kit.finish()
        if fields["w"] is None:  # it is as large as the data, and would take longer than the solve
            return fields | {
                "w": Deferred(report_prices, (self.step.instance, self.step.scaling, state.best))
            }
        return dict(fields)
