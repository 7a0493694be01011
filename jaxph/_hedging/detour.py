"""Leave the usual step for a detour, drive that as any step is driven, and come back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.struct import Struct
from jaxph._hedging.driver import take_round
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Detour, Route, Start, Step
from jaxph._model.model import Model
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import reachable

_KEPT = (Cause.SOLVED, Cause.CLAIMED, Cause.VANISHED, Cause.ITERATION_LIMIT)


@dataclass(frozen=True, repr=False)
class Trip(Struct):
    """What a detour has besides the usual step's own: its set-up and its state."""

    _static = ("kind",)
    kind: type[Detour]
    setup: Any
    own: Any


def depart(step: Step, state: State, model: Model, route: Route) -> Trip:
    setup = route.kind.set_up(step, model, route)
    return Trip(
        route.kind,
        setup,
        _beside(step, route.kind, setup).begin(_start(step, *step.propose(state.own), state.own.penalties)),
    )


def _beside(step: Step, kind: type[Detour], setup: Any) -> Detour:
    return kind(step.plan, step.instance, step.scaling, step.inside, setup)


def travel(step: Step, state: State, trip: Trip, limits: Limits) -> tuple[State, Any]:
    """Go on until the detour ends, or `limits` asks for a pause. The detour's own state comes second."""
    detour, tol = _beside(step, trip.kind, trip.setup), reachable(limits.tol)

    def ended(state: State) -> Array:
        over = (state.iterations >= limits.iterations) | (state.cause == Cause.SOLVED)
        return over | detour.has_ended(state.own, state.latest, tol)

    def once(carry: tuple[State, Array]) -> tuple[State, Array]:
        following = detour.shard(take_round(detour, carry[0], limits))
        return following, ended(following)

    there = state._replace(own=trip.own, detoured=jnp.asarray(True))
    first = (there, ended(there))
    last, arrived = lax.while_loop(lambda carry: ~carry[1] & (carry[0].checks < limits.checks), once, first)

    best = last.best
    useful = arrived & (best.certificate.error < detour.worthwhile)
    usual = detour.hand_over(last.own, step.begin(_start(step, best.x, best.multipliers, best.penalties)))
    own = optax.tree.where(useful, usual, state.own)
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
    return Start(
        x, [], multipliers, optax.tree.scale(1 / step.scaling.natural_penalty, penalties), jnp.asarray(True)
    )
