"""The order of a solve's stages, which is the same in a plain call and under `jit`."""

from __future__ import annotations

from collections.abc import Callable

from jax import lax

from jaxph._base.struct import is_traced
from jaxph._hedging.confirm import diagnose, review
from jaxph._hedging.loop import advance
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import Limits, State
from jaxph._hedging.working_set import on_working_set
from jaxph._statement.status import Cause

#: By the cause that calls for each. A stage leaves a state with another cause as it is.
Stages = dict[Cause, Callable[[Hedging, State, Limits], State]]


def stages_for(working_set: bool) -> Stages:
    first: Stages = {Cause.WORKING_SET: on_working_set} if working_set else {}
    return first | {Cause.RUNNING: advance, Cause.CLAIMED: review, Cause.SUSPECT: diagnose}


def proceed(stages: Stages, hedging: Hedging, state: State, limits: Limits) -> State:
    """Take each stage once. The host skips those that are not due, which are thus never compiled."""
    for cause, stage in stages.items():
        if is_traced(state.cause) or int(state.cause) == cause:
            state = stage(hedging, state, limits)
    return state


def run(stages: Stages, hedging: Hedging, state: State, limits: Limits) -> State:
    """Go on until there is a verdict, as one program."""
    return lax.while_loop(
        lambda state: state.cause >= Cause.RUNNING,
        lambda state: proceed(stages, hedging, state, limits),
        state,
    )
