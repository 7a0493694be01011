"""Confirm a point that looks optimal, or a suspicion that the problem is infeasible or unbounded.

A plain call compiles each only when it is first needed.
"""

from __future__ import annotations

import jax.numpy as jnp
import optax
from jax import lax

from jaxph._hedging.state import Limits, Refusals, State
from jaxph._hedging.steps.base import Start, Step
from jaxph._statement.status import Cause
from jaxph._verdict.audit import audit
from jaxph._verdict.certificate import reachable
from jaxph._verdict.rays import proves_infeasible, proves_unbounded
from jaxph._verdict.zero import find_zero


def review(step: Step, state: State, limits: Limits) -> State:
    """Audit a policy that is claimed to be optimal. If it fails, go on, and let the next take its place."""
    return lax.cond(state.cause == Cause.CLAIMED, lambda: _review(step, state, limits), lambda: state)


def diagnose(step: Step, state: State, limits: Limits) -> State:
    """Turn a suspicion that the problem is infeasible or unbounded into a verdict, or go on."""
    return lax.cond(state.cause == Cause.SUSPECT, lambda: _diagnose(step, state, limits), lambda: state)


def _review(step: Step, state: State, limits: Limits) -> State:
    tol, refusals = reachable(limits.tol), state.refusals
    accepted, best, lowest = audit(step.instance, step.scaling, state.best, tol, state.work, refusals.number)
    is_zero, x = lax.cond(
        best.certificate.vanished,
        lambda: find_zero(step.instance, step.scaling, best, lowest),
        lambda: (jnp.asarray(False), best.x),
    )
    cause = jnp.where(is_zero, Cause.ZERO, jnp.where(accepted, Cause.SOLVED, Cause.RUNNING))
    best = best._replace(x=x)
    failed = cause == Cause.RUNNING
    certificate = best.certificate._replace(error=jnp.where(failed, jnp.inf, best.certificate.error))
    refusals = Refusals(refusals.number + failed, state.work, certificate.estimate)
    cause = jnp.where(failed & (state.iterations >= limits.iterations), Cause.ITERATION_LIMIT, cause)
    best, inner = best._replace(certificate=certificate), step.adopt(state.inner, lowest)
    return step.shard(
        state._replace(inner=inner, best=best, refusals=refusals, cause=cause.astype(jnp.int32))
    )


def _diagnose(step: Step, state: State, limits: Limits) -> State:
    instance, scaling, penalties = step.instance, step.scaling, state.inner.penalties
    x, multipliers = step.propose(state.inner)
    cause = jnp.int32(Cause.RUNNING)
    if not all(domain.is_bounded for domain in instance.domains):
        ray = proves_unbounded(instance, scaling, x, state.drift) & (state.emphasis > 0)
        if multipliers.rows:
            state = optax.tree.where(ray, _seek_feasibility(step, state), state)
        else:
            cause = jnp.where(ray, jnp.int32(Cause.UNBOUNDED), cause)
    if multipliers.rows:
        infeasible = ~(state.latest.primal_residual <= reachable(limits.tol))
        infeasible &= proves_infeasible(instance, scaling, x, multipliers, penalties)
        cause = jnp.where(infeasible, jnp.int32(Cause.INFEASIBLE), cause)
        # The least violation shows best which constraints are at fault.
        state = state._replace(best=state.best._replace(x=optax.tree.where(infeasible, x, state.best.x)))
    return step.shard(state._replace(cause=cause))


def _seek_feasibility(step: Step, state: State) -> State:
    """Start again without the cost: a descent ray means unbounded only if some policy is feasible."""
    multipliers = step.propose(state.inner)[1]
    multipliers = multipliers._replace(rows=optax.tree.zeros_like(multipliers.rows))
    prices, stiffness = (
        optax.tree.zeros_like(step.prices(state.inner)),
        optax.tree.ones_like(state.inner.penalties),
    )
    return state._replace(
        inner=step.begin(Start(step.inside, prices, multipliers, stiffness, jnp.asarray(True))),
        epoch=state.epoch._replace(length=jnp.int32(0)),
        emphasis=jnp.zeros(()),
        record=state.record._replace(error=jnp.full((), jnp.inf, float)),
    )
