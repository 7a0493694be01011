"""The driver, its inquiries and its detour as one program, for `jit` and `vmap`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxph._hedging.detour import depart, halt, travel
from jaxph._hedging.driver import advance
from jaxph._hedging.inquiries import diagnose, review
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Route, Step
from jaxph._model.model import Model
from jaxph._statement.status import Cause


def run(step: Step, state: State, limits: Limits, model: Model, route: Route | None) -> State:
    """Iterate until there is a verdict."""

    def detour(state: State) -> State:
        assert route is not None
        trip, state = depart(step, state, model, route)

        def once(carry: tuple[State, Any]) -> tuple[State, Any]:
            here = trip._with(own=carry[1])
            return halt(step, carry[0], here, travel(step, carry[0], here, limits), limits)

        return lax.while_loop(lambda carry: carry[0].cause == Cause.DETOUR, once, (state, trip.own))[0]

    def leg(state: State) -> State:
        state = advance(step, state, limits)
        if route is not None:
            # A loop, which under vmap runs only if some member needs it.
            state = lax.while_loop(lambda state: state.cause == Cause.DETOUR, detour, state)
        claimed = (state.cause == Cause.CLAIMED) | (state.cause == Cause.VANISHED)
        state = lax.cond(claimed, lambda: review(step, state, limits), lambda: state)
        return lax.cond(state.cause == Cause.SUSPECT, lambda: diagnose(step, state, limits), lambda: state)

    return lax.while_loop(
        lambda state: jnp.isin(state.cause, jnp.array([Cause.RUNNING, Cause.DETOUR])), leg, state
    )
