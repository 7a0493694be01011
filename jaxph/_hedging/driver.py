"""The outer loop, for every kind of step: iterate, check, restart, and decide when to stop."""

from __future__ import annotations

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._hedging.state import Advanced, Epoch, Limits, Record, State
from jaxph._hedging.steps.base import Clock, Step
from jaxph._statement.status import Cause
from jaxph._verdict.audit import is_futile
from jaxph._verdict.certificate import Candidate, Certificate, certify, reachable

# Lu and Yang (2024) restart when the fixed-point residual has fallen enough, or has fallen some and turned.
_ENOUGH, _SOME = 0.2, 0.6
_PROGRESS = 0.9  # an error must fall to this share of the record to set a new one
# A solve has stalled when its work is this many times that at its record, after a head start.
_PATIENCE, _HEAD_START = 16, 2000
_MOST_WORK = 2**30  # the counter has 32 bits
_SUSPICION = 12  # checks without a record between inquiries into a solve that is mostly idle
_SETTLING = 6  # checks without a record, after which a value that looks like zero is audited
_BACK_OFF = 4  # after a failed audit the work must grow by one part in this many
_STRICTER = 0.1  # and the step aims at this share of the tolerance


def advance(step: Step, state: State, limits: Limits) -> State:
    """Iterate until a verdict or a confirmation is due, or until the pause that `limits` asks for."""

    def going(state: State) -> Array:
        return (state.cause == Cause.RUNNING) & (state.checks < limits.checks)

    def once(state: State) -> State:
        return step.shard(check(step, state, iterate(step, state, limits), limits))

    return lax.while_loop(going, once, state)


def iterate(step: Step, state: State, limits: Limits) -> Advanced:
    """The iterations up to the next check."""
    due = jnp.minimum(step.period(state.iterations), limits.iterations - state.iterations)
    clock = Clock(due, state.epoch.length, state.work, state.emphasis, reachable(limits.tol))
    inner, work = step.iterate(state.inner, clock)
    return Advanced(inner, work, step.taken(state.inner, inner, due))


def check(step: Step, before: State, advanced: Advanced, limits: Limits) -> State:
    """Judge what `iterate` gave, which costs about as much as a few gradients."""
    (inner, work, count), tol = advanced, reachable(limits.tol)
    x, centre = step.propose(inner)
    penalties = optax.tree.scale(step.gentleness, inner.penalties)
    certificate, multipliers = certify(step.instance, step.scaling, x, centre, penalties, tol, step.stride)
    drift = optax.tree.sub(x, step.propose(before.inner)[0])
    state = before._replace(
        inner=step.absorb(inner, multipliers),
        epoch=before.epoch._replace(length=before.epoch.length + count),
        latest=certificate,
        drift=optax.tree.where(before.emphasis > 0, drift, before.drift),  # keep a ray once found
        iterations=before.iterations + count,
        work=before.work + work,
        checks=before.checks + 1,
    )
    state = _keep_best(state, Candidate(x, centre, inner.penalties, multipliers, certificate), tol)
    aim = reachable(tol * _STRICTER ** state.refusals.number.astype(float))
    return _decide(step, _restart(step, state, before.latest, aim), limits)


def _keep_best(state: State, latest: Candidate, tol: Array) -> State:
    """Keep the best policy, and the best bound, which may come from different checks."""
    kept = state.best.certificate
    better = (latest.certificate.error < kept.error) | (state.checks == 1)
    better |= latest.certificate.strict_error <= tol
    best: Candidate = optax.tree.where(better, latest, state.best)
    bound = jnp.maximum(kept.bound, latest.certificate.bound)
    return state._replace(best=best._replace(certificate=best.certificate._replace(bound=bound)))


def _restart(step: Step, state: State, earlier: Certificate, tol: Array) -> State:
    """Start a new epoch, with new step sizes, if one is due."""
    epoch, residual = state.epoch, step.residual(state.inner)

    def renew() -> tuple[object, Epoch]:
        inner = step.restart(state.inner, state.latest, earlier, tol)
        first = step.residual(inner)
        return inner, Epoch(jnp.int32(0), first, first)

    due = residual <= _ENOUGH * epoch.first_residual
    due |= (residual <= _SOME * epoch.first_residual) & (residual > epoch.last_residual)
    due |= epoch.length >= step.longest_epoch * state.iterations
    inner, epoch = lax.cond(due, renew, lambda: (state.inner, epoch._replace(last_residual=residual)))
    return state._replace(inner=inner, epoch=epoch)


def _decide(step: Step, state: State, limits: Limits) -> State:
    """What looks solved and has no proof is claimed, and then audited, if an audit could find anything."""
    latest, best, tol = state.latest, state.best.certificate, reachable(limits.tol)
    now = Record(latest.error, state.work, state.checks)
    record: Record = optax.tree.where(latest.error < _PROGRESS * state.record.error, now, state.record)
    idle = state.checks - record.checks
    stuck = (idle >= _SUSPICION - 1) & (2 * idle > state.checks)
    suspect = stuck & (idle % _SUSPICION == _SUSPICION - 1)
    searching, passes = state.emphasis == 0, latest.strict_error <= tol
    claimed = (
        passes | ((best.error <= tol) & (idle >= _SETTLING)) | (stuck & ~suspect & (best.mismatch <= tol))
    )
    last = state.iterations >= limits.iterations
    claimed &= (state.work > state.refusals.work + state.refusals.work // _BACK_OFF) | last
    stalled = (state.work // _PATIENCE > record.work + _HEAD_START) | (state.work > _MOST_WORK)
    unaudited = is_futile(step.instance, state.best, state.work) & (best.estimate <= tol)
    verdicts = [
        (~searching & passes & (best.is_proof(tol) | unaudited), Cause.SOLVED),
        (~searching & claimed, Cause.CLAIMED),
        (searching & (latest.primal_residual <= tol), Cause.UNBOUNDED),
        (~jnp.isfinite(latest.value + latest.dual_residual), Cause.NOT_FINITE),
        (last, Cause.ITERATION_LIMIT),
        (stalled, jnp.where(state.refusals.number > 0, Cause.UNCONFIRMED, Cause.STALLED)),
        (suspect, Cause.SUSPECT),
    ]
    cause = jnp.int32(Cause.RUNNING)
    for holds, verdict in reversed(verdicts):
        cause = jnp.where(holds, jnp.int32(verdict), cause)
    return state._replace(cause=cause, record=record)
