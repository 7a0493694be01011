"""Leave the usual step for a detour, drive that as any step is driven, and come back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxph._base.struct import Struct
from jaxph._hedging.driver import check, iterate
from jaxph._hedging.state import Limits, State, Stretch
from jaxph._hedging.steps.base import Detour, Route, Start, Step
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._model.layout import Policy
from jaxph._model.model import Model
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import reachable

_KEPT = (Cause.SOLVED, Cause.CLAIMED, Cause.VANISHED, Cause.ITERATION_LIMIT)  # of the detour's verdicts


@dataclass(frozen=True, repr=False)
class Trip(Struct):
    """What a detour has that the usual step has not, apart from its state."""

    _static = ("kind",)
    kind: type[Detour]
    setup: Any

    def beside(self, step: Step) -> Detour:
        return self.kind(step.plan, step.instance, step.scaling, step.inside, self.setup)


def depart(step: Step, state: State, model: Model, route: Route) -> tuple[Trip, Any, Array]:
    """The trip, the detour's first state, and whether the numbers allow it."""
    start = _start(step, *step.propose(state.own), state.own.penalties)
    trip = Trip(route.kind, route.kind.set_up(step, model, route, start.x))
    detour = trip.beside(step)
    return trip, detour.begin(start), detour.is_open()


def travel(own: Any, step: Step, state: State, trip: Trip, limits: Limits) -> Stretch:
    return iterate(trip.beside(step), state._replace(own=own), limits)


def halt(stretch: Stretch, step: Step, state: State, trip: Trip, limits: Limits) -> tuple[State, Any]:
    """Check what `travel` gave. If the detour has ended, the usual step takes up its best point."""
    detour = trip.beside(step)
    last = check(
        detour, state._replace(own=stretch.own), stretch._replace(own=detour.gather(stretch.own)), limits
    )
    ended = (last.iterations >= limits.iterations) | (last.cause == Cause.SOLVED)
    ended |= detour.has_ended(last.own, last.latest, reachable(limits.tol))

    best, infinite = last.best, jnp.full((), jnp.inf, float)
    usual = detour.hand_over(last.own, step.begin(_start(step, best.x, best.multipliers, best.penalties)))
    cause = jnp.where(jnp.isin(last.cause, jnp.array(_KEPT)), last.cause, jnp.int32(Cause.RUNNING))
    # One that got nowhere may have run off along a ray.
    lost = ended & (cause == Cause.RUNNING) & ~(best.certificate.error < detour.worthwhile)
    cause = jnp.where(lost & np.isfinite(detour.worthwhile), jnp.int32(Cause.SUSPECT), cause)
    back = last._replace(
        own=optax.tree.where(ended & (best.certificate.error < detour.worthwhile), usual, state.own),
        epoch=state.epoch._replace(length=jnp.int32(0), first_residual=infinite, last_residual=infinite),
        drift=optax.tree.where(lost, detour.propose(last.own)[0], state.drift),
        detoured=jnp.asarray(True),
        record=last.record._replace(error=infinite, work=last.work, checks=last.checks),
        cause=jnp.where(ended, cause, jnp.int32(Cause.DETOUR)),
    )
    return step.shard(back), last.own


def _start(step: Step, x: Policy, multipliers: Multipliers, penalties: Penalties) -> Start:
    stiffness = step.scaling.stiffness(penalties)
    return Start(x, [], multipliers, stiffness, jnp.asarray(True))
