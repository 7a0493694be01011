"""Leave the usual step for a detour, drive that as any step is driven, and come back."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._hedging.driver import take_round
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Detour, Route, Start, Step
from jaxph._model.model import Model
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import reachable

_WORTHWHILE = 1e-2  # a detour's point with a larger error may be far out, and is not gone on from
_KEPT = (Cause.SOLVED, Cause.CLAIMED, Cause.VANISHED, Cause.ITERATION_LIMIT)


class Trip(NamedTuple):
    detour: Detour
    own: Any


def depart(step: Step, state: State, model: Model, route: Route) -> Trip:
    detour = route.kind.beside(step, model, route)
    x, multipliers = step.propose(state.own)
    return Trip(detour, detour.begin(_start(step, x, multipliers, state.own.penalties)))


def travel(step: Step, state: State, trip: Trip, limits: Limits) -> tuple[State, Any]:
    """Go on until the detour ends, or until the pause that `limits` asks for. Gives the detour's own state too."""
    detour, tol = trip.detour, reachable(limits.tol)

    def ended(state: State) -> Array:
        over = (state.iterations >= limits.iterations) | (state.cause == Cause.SOLVED)
        return over | detour.has_ended(state.own, state.latest, tol)

    def once(carry: tuple[State, Array]) -> tuple[State, Array]:
        following = detour.shard(take_round(detour, carry[0], limits))
        return following, ended(following)

    first = (state._replace(own=trip.own, detoured=jnp.asarray(True)), jnp.asarray(False))
    last, arrived = lax.while_loop(lambda carry: ~carry[1] & (carry[0].checks < limits.checks), once, first)

    best = last.best
    useful = arrived & (best.certificate.error < _WORTHWHILE)
    own = optax.tree.where(useful, step.begin(_start(step, best.x, best.multipliers, best.penalties)), state.own)
    cause = jnp.where(jnp.isin(last.cause, jnp.array(_KEPT)), last.cause, jnp.int32(Cause.RUNNING))
    infinite = jnp.full((), jnp.inf, float)
    back = last._replace(
        own=own,
        epoch=state.epoch._replace(length=jnp.int32(0), first_residual=infinite, last_residual=infinite),
        drift=state.drift,
        record=last.record._replace(error=infinite, work=last.work, checks=last.checks),
        cause=jnp.where(arrived, cause, jnp.int32(Cause.DETOUR)),
    )
    return step.shard(back), last.own


def _start(step: Step, x: Any, multipliers: Any, penalties: Any) -> Start:
    return Start(x, [], multipliers, optax.tree.scale(1 / step.scaling.natural_penalty, penalties), jnp.asarray(True))
