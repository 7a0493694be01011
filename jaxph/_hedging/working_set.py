"""Solve on a working set of scenarios, driven as any step is, and hand the result to the usual step."""

from __future__ import annotations

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._hedging.driver import check, iterate
from jaxph._hedging.state import Limits, State
from jaxph._hedging.steps.base import Start, Step
from jaxph._hedging.steps.screened import Screened
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._model.layout import Policy
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import reachable

_KEPT = (Cause.SOLVED, Cause.CLAIMED, Cause.ITERATION_LIMIT)  # of the verdicts on a working set


def on_working_set(step: Step, state: State, limits: Limits) -> State:
    """Take rounds, each checked on all scenarios. After the last, the usual step takes up the best point."""
    screened, infinite = (
        Screened(step.plan, step.instance, step.scaling, step.inside),
        jnp.full((), jnp.inf, float),
    )

    def once(carry: tuple[State, Array]) -> tuple[State, Array]:
        last = check(screened, carry[0], iterate(screened, carry[0], limits), limits)
        ended = (last.iterations >= limits.iterations) | (last.cause == Cause.SOLVED)
        return step.shard(last), ~(ended | screened.has_ended(last.inner, last.latest, reachable(limits.tol)))

    due = state.cause == Cause.WORKING_SET
    inner = screened.begin(_start(step, *step.propose(state.inner), state.inner.penalties))
    last = lax.while_loop(lambda carry: carry[1], once, (state._replace(inner=inner), due))[0]
    best = last.best
    usual = screened.hand_over(last.inner, step.begin(_start(step, best.x, best.multipliers, best.penalties)))
    cause = jnp.where(jnp.isin(last.cause, jnp.array(_KEPT)), last.cause, jnp.int32(Cause.RUNNING))
    found = best.certificate.error < jnp.inf
    lost = (cause == Cause.RUNNING) & ~found  # it may have run off along a ray
    back = last._replace(
        inner=optax.tree.where(found, usual, state.inner),
        epoch=state.epoch._replace(length=jnp.int32(0), first_residual=infinite, last_residual=infinite),
        drift=optax.tree.where(lost, screened.propose(last.inner)[0], state.drift),
        record=last.record._replace(error=infinite, work=last.work, checks=last.checks),
        cause=cause,
    )
    return optax.tree.where(due, back, state)


def _start(step: Step, x: Policy, multipliers: Multipliers, penalties: Penalties) -> Start:
    stiffness = step.scaling.stiffness(penalties)
    return Start(x, [], multipliers, stiffness, jnp.asarray(True))
