"""The iterations, the working set and the confirmations as one program, for `jit` and `vmap`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxph._hedging.confirm import diagnose, review
from jaxph._hedging.driver import advance
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Step
from jaxph._hedging.working_set import begin_rounds, check_round, take_round
from jaxph._statement.status import Cause


def run(step: Step, state: State, limits: Limits, screened: bool) -> State:
    """Iterate until there is a verdict."""

    def on_subset(state: State) -> State:
        def once(carry: tuple[State, Any]) -> tuple[State, Any]:
            return check_round(take_round(carry[1], step, carry[0], limits), step, carry[0], limits)

        first = (state, begin_rounds(step, state))
        return lax.while_loop(lambda carry: carry[0].cause == Cause.WORKING_SET, once, first)[0]

    def segment(state: State) -> State:
        state = advance(step, state, limits)
        if screened:
            # A loop, which under vmap runs only if some member needs it.
            state = lax.while_loop(lambda state: state.cause == Cause.WORKING_SET, on_subset, state)
        claimed = (state.cause == Cause.CLAIMED) | (state.cause == Cause.VANISHED)
        state = lax.cond(claimed, lambda: review(step, state, limits), lambda: state)
        return lax.cond(state.cause == Cause.SUSPECT, lambda: diagnose(step, state, limits), lambda: state)

    return lax.while_loop(
        lambda state: jnp.isin(state.cause, jnp.array([Cause.RUNNING, Cause.WORKING_SET])), segment, state
    )
