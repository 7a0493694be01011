"""A plain call: the same functions as under `jit`, compiled apart so that the host can watch the loop."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxph._hedging.driver import advance
from jaxph._hedging.inquiries import INQUIRIES
from jaxph._hedging.start import begin, prepare
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Plan
from jaxph._model.model import Model
from jaxph._run.report import report
from jaxph._run.resume import adopt
from jaxph._statement.status import Cause
from jaxph._tracing.compile import Part, kit_for


class Legs:
    """One solve, a leg at a time."""

    def __init__(self, model: Model, plan: Plan, limits: Limits, warm: dict[str, Any]) -> None:
        self._kit, self._limits, size = kit_for(model, plan, limits), limits, model.size
        opener, starter, self._report = (Part(function, size) for function in (prepare, begin, report))
        self._advance = Part(advance, size, loops=True, hot=True, in_place=plan.kind.in_place)
        self._inquiries = {
            cause: Part(inquiry, size, loops=cause != Cause.SUSPECT) for cause, inquiry in INQUIRIES.items()
        }

        opening = self._kit.order(opener, model, plan)
        state = self._kit.order(starter, opening, opening.cold)
        # With constraints a claim is nearly always audited. The longest compilation is started first.
        loops = [self._advance, *([self._inquiries[Cause.CLAIMED]] if state.best.multipliers.rows else [])]
        for part in loops if self._advance.effort[0] else loops[::-1]:
            self._kit.order(part, opening.step, state, limits)
        self._kit.order(self._report, opening.step, state, limits.tol)

        opening = self._kit.call(opener, model, plan)
        self.step = opening.step
        self.first: State = self._kit.call(starter, opening, adopt(model.outline, opening.cold, warm))

    def advance(self, state: State, checks: int) -> State:
        """Go on to a verdict, or until `checks` checks have been made in all."""
        state = self._kit.call(
            self._advance, self.step, state, self._limits._replace(checks=np.int32(checks))
        )
        inquiry = self._inquiries.get(Cause(int(state.cause)))
        return state if inquiry is None else self._kit.call(inquiry, self.step, state, self._limits)

    def report(self, state: State) -> dict[str, Any]:
        fields = self._kit.call(self._report, self.step, state, self._limits.tol)
        self._kit.finish()
        return dict(fields)
