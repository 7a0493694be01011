"""Solve on a working set of scenarios, driven as any step is, and hand the result to the usual step."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import optax

from jaxph._hedging.choice import on_working_set
from jaxph._hedging.driver import check, iterate
from jaxph._hedging.state import Advanced, Limits, State
from jaxph._hedging.steps.base import Start, Step
from jaxph._lagrangian.augmented import Multipliers, Penalties
from jaxph._model.layout import Policy
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import reachable

_KEPT = (
    Cause.SOLVED,
    Cause.CLAIMED,
    Cause.VANISHED,
    Cause.ITERATION_LIMIT,
)  # of the verdicts on a working set


def begin_rounds(step: Step, state: State) -> Any:
    """The state before the first round."""
    return on_working_set(step).begin(_start(step, *step.propose(state.inner), state.inner.penalties))


def take_round(inner: Any, step: Step, state: State, limits: Limits) -> Advanced:
    return iterate(on_working_set(step), state._replace(inner=inner), limits)


def check_round(advanced: Advanced, step: Step, state: State, limits: Limits) -> tuple[State, Any]:
    """Check what `take_round` gave. After the last round, the usual step takes up the best point."""
    on_subset = on_working_set(step)
    last = check(on_subset, state._replace(inner=advanced.inner), advanced, limits)
    ended = (last.iterations >= limits.iterations) | (last.cause == Cause.SOLVED)
    ended |= on_subset.has_ended(last.inner, last.latest, reachable(limits.tol))

    best, infinite = last.best, jnp.full((), jnp.inf, float)
    usual = on_subset.hand_over(
        last.inner, step.begin(_start(step, best.x, best.multipliers, best.penalties))
    )
    cause = jnp.where(jnp.isin(last.cause, jnp.array(_KEPT)), last.cause, jnp.int32(Cause.RUNNING))
    found = best.certificate.error < jnp.inf
    lost = ended & (cause == Cause.RUNNING) & ~found  # it may have run off along a ray
    back = last._replace(
        inner=optax.tree.where(ended & found, usual, state.inner),
        epoch=state.epoch._replace(length=jnp.int32(0), first_residual=infinite, last_residual=infinite),
        drift=optax.tree.where(lost, on_subset.propose(last.inner)[0], state.drift),
        record=last.record._replace(error=infinite, work=last.work, checks=last.checks),
        cause=jnp.where(ended, cause, jnp.int32(Cause.WORKING_SET)),
    )
    return step.shard(back), last.inner


def _start(step: Step, x: Policy, multipliers: Multipliers, penalties: Penalties) -> Start:
    stiffness = step.scaling.stiffness(penalties)
    return Start(x, [], multipliers, stiffness, jnp.asarray(True))
