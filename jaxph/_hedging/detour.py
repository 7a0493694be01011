"""Solve on a working set of scenarios, driven as any step is, and hand the result to the usual step."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import optax

from jaxph._hedging.choice import on_working_set
from jaxph._hedging.driver import check, iterate
from jaxph._hedging.state import Limits, State, Stretch
from jaxph._hedging.steps.base import Start, Step
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._model.layout import Policy
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import reachable

_KEPT = (Cause.SOLVED, Cause.CLAIMED, Cause.VANISHED, Cause.ITERATION_LIMIT)  # of the detour's verdicts


def depart(step: Step, state: State) -> Any:
    """The detour's first state."""
    return on_working_set(step).begin(_start(step, *step.propose(state.own), state.own.penalties))


def travel(own: Any, step: Step, state: State, limits: Limits) -> Stretch:
    return iterate(on_working_set(step), state._replace(own=own), limits)


def halt(stretch: Stretch, step: Step, state: State, limits: Limits) -> tuple[State, Any]:
    """Check what `travel` gave. If the detour has ended, the usual step takes up its best point."""
    detour = on_working_set(step)
    last = check(detour, state._replace(own=stretch.own), stretch, limits)
    ended = (last.iterations >= limits.iterations) | (last.cause == Cause.SOLVED)
    ended |= detour.has_ended(last.own, last.latest, reachable(limits.tol))

    best, infinite = last.best, jnp.full((), jnp.inf, float)
    usual = detour.hand_over(last.own, step.begin(_start(step, best.x, best.multipliers, best.penalties)))
    cause = jnp.where(jnp.isin(last.cause, jnp.array(_KEPT)), last.cause, jnp.int32(Cause.RUNNING))
    found = best.certificate.error < jnp.inf
    lost = ended & (cause == Cause.RUNNING) & ~found  # it may have run off along a ray
    back = last._replace(
        own=optax.tree.where(ended & found, usual, state.own),
        epoch=state.epoch._replace(length=jnp.int32(0), first_residual=infinite, last_residual=infinite),
        drift=optax.tree.where(lost, detour.propose(last.own)[0], state.drift),
        record=last.record._replace(error=infinite, work=last.work, checks=last.checks),
        cause=jnp.where(ended, cause, jnp.int32(Cause.DETOUR)),
    )
    return step.shard(back), last.own


def _start(step: Step, x: Policy, multipliers: Multipliers, penalties: Penalties) -> Start:
    stiffness = step.scaling.stiffness(penalties)
    return Start(x, [], multipliers, stiffness, jnp.asarray(True))
