"""Confirm a point that looks optimal, or a suspicion that the problem is infeasible or unbounded.

A plain call compiles each only when it is first needed.
"""

from __future__ import annotations

import jax.numpy as jnp
import optax
from jax import lax

from jaxph._hedging.iteration import agreed_point
from jaxph._hedging.settings import Hedging
from jaxph._hedging.start import first_iterates
from jaxph._hedging.state import HedgingState, Limits, Start
from jaxph._hedging.stopping import reject
from jaxph._statement.status import Cause
from jaxph._verdict.audit import audit
from jaxph._verdict.rays import proves_infeasible, proves_unbounded
from jaxph._verdict.rule import first, reachable
from jaxph._verdict.zero import find_zero


def review(hedging: Hedging, state: HedgingState, limits: Limits) -> HedgingState:
    """Audit a policy that is claimed to be optimal. If it fails, go on."""
    return lax.cond(state.cause == Cause.CLAIMED, lambda: _review(hedging, state, limits), lambda: state)


def diagnose(hedging: Hedging, state: HedgingState, limits: Limits) -> HedgingState:
    """Turn a suspicion that the problem is infeasible or unbounded into a verdict, or go on."""
    return lax.cond(state.cause == Cause.SUSPECT, lambda: _diagnose(hedging, state, limits), lambda: state)


def _review(hedging: Hedging, state: HedgingState, limits: Limits) -> HedgingState:
    instance, scaling, iterates = hedging.instance, hedging.scaling, state.iterates
    tol = reachable(limits.tol)
    accepted, best, lowest = audit(instance, scaling, state.best, tol, state.work, state.rejections.number)
    is_zero, x = lax.cond(
        best.certificate.vanished,
        lambda: find_zero(instance, scaling, best, lowest),
        lambda: (jnp.asarray(False), best.x),
    )
    cause = first(
        (is_zero, Cause.ZERO),
        (accepted, Cause.SOLVED),
        (state.iterations >= limits.iterations, Cause.ITERATION_LIMIT),
        otherwise=Cause.RUNNING,
    )
    if not hedging.variant.proximal:  # it can go on from any policy, so from the best that the audit met
        iterates = iterates._replace(point=iterates.point._replace(x=lowest))
    state = state._replace(iterates=iterates, best=best._replace(x=x), cause=cause)
    return hedging.shard(reject(state, ~(is_zero | accepted)))


def _diagnose(hedging: Hedging, state: HedgingState, limits: Limits) -> HedgingState:
    instance, scaling, penalties = hedging.instance, hedging.scaling, state.iterates.penalties
    x, multipliers = agreed_point(hedging, state.iterates.point)
    cause = jnp.int32(Cause.RUNNING)
    if not all(domain.is_bounded for domain in instance.domains):
        falls, step = proves_unbounded(instance, scaling, x, state.drift)
        ray = falls & (state.objective_weight > 0)
        state = state._replace(drift=optax.tree.where(ray, step, state.drift))
        if multipliers.rows:
            state = optax.tree.where(ray, _seek_feasibility(hedging, state), state)
        else:
            cause = jnp.where(ray, jnp.int32(Cause.UNBOUNDED), cause)
    if multipliers.rows:
        infeasible, certificate = proves_infeasible(instance, scaling, x, multipliers, penalties)
        infeasible &= ~(state.latest.primal_residual <= reachable(limits.tol))
        cause = jnp.where(infeasible, jnp.int32(Cause.INFEASIBLE), cause)
        # The least violation shows best which constraints are at fault.
        proof = state.best._replace(x=x, multipliers=state.best.multipliers._replace(rows=certificate))
        state = state._replace(best=optax.tree.where(infeasible, proof, state.best))
    return hedging.shard(state._replace(cause=cause))


def _seek_feasibility(hedging: Hedging, state: HedgingState) -> HedgingState:
    """Start again without the cost: a descent ray means unbounded only if some policy is feasible."""
    point, penalties = state.iterates.point, state.iterates.penalties
    multipliers = agreed_point(hedging, point)[1]
    multipliers = multipliers._replace(rows=optax.tree.zeros_like(multipliers.rows))
    prices, stiffness = optax.tree.zeros_like(point.prices), optax.tree.ones_like(penalties)
    start = Start(hedging.inside, prices, multipliers, stiffness, jnp.asarray(True))
    return state._replace(
        iterates=first_iterates(hedging, start),
        epoch=state.epoch._replace(length=jnp.int32(0)),
        objective_weight=jnp.zeros(()),
        record=state.record._replace(error=jnp.full((), jnp.inf, float)),
    )
