"""The driver, its inquiries and its detour as one program, for `jit` and `vmap`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxph._hedging.detour import depart, halt, travel
from jaxph._hedging.driver import advance
from jaxph._hedging.inquiries import diagnose, review
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Step
from jaxph._statement.status import Cause


def run(step: Step, state: State, limits: Limits, screened: bool) -> State:
    """Iterate until there is a verdict."""

    def detour(state: State) -> State:
        def once(carry: tuple[State, Any]) -> tuple[State, Any]:
            return halt(travel(carry[1], step, carry[0], limits), step, carry[0], limits)

        first = (state, depart(step, state))
        return lax.while_loop(lambda carry: carry[0].cause == Cause.DETOUR, once, first)[0]

    def leg(state: State) -> State:
        state = advance(step, state, limits)
        if screened:
            # A loop, which under vmap runs only if some member needs it.
            state = lax.while_loop(lambda state: state.cause == Cause.DETOUR, detour, state)
        claimed = (state.cause == Cause.CLAIMED) | (state.cause == Cause.VANISHED)
        state = lax.cond(claimed, lambda: review(step, state, limits), lambda: state)
        return lax.cond(state.cause == Cause.SUSPECT, lambda: diagnose(step, state, limits), lambda: state)

    return lax.while_loop(
        lambda state: jnp.isin(state.cause, jnp.array([Cause.RUNNING, Cause.DETOUR])), leg, state
    )
