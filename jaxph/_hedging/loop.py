"""The outer loop: iterate, certify, adapt, and decide when to stop."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._hedging.acceleration import adapt, halpern, restart
from jaxph._hedging.certificate import Certificate, certify
from jaxph._hedging.lagrangian import Penalties
from jaxph._hedging.rays import diagnose
from jaxph._hedging.setting import Point, Setting
from jaxph._hedging.sharding import constrain
from jaxph._hedging.state import Candidate, Limits, Record, State, inner_budget
from jaxph._hedging.step import step
from jaxph._status import Cause
from jaxph._struct import epsilon


def run(setting: Setting, state: State, limits: Limits) -> State:
    """Iterate until there is a verdict."""

    def leg(state: State) -> State:
        state = advance(setting, state, limits)
        return lax.cond(state.cause == Cause.SUSPECT, lambda: diagnose(setting, state, limits), lambda: state)

    return lax.while_loop(lambda state: state.cause == Cause.RUNNING, leg, state)


def advance(setting: Setting, state: State, limits: Limits) -> State:
    """Iterate until there is a verdict or a suspicion, or until the pause that `limits` asks for."""

    def going(state: State) -> Array:
        return (state.cause == Cause.RUNNING) & (state.checks < limits.checks)

    return lax.while_loop(going, lambda state: constrain(setting, _round(setting, state, limits)), state)


def _iterate(setting: Setting, state: State, count: Array) -> State:
    epoch, iterations = state.epoch, state.iterations + count
    if epoch is None or state.old is None:
        new, effort = step(setting, state.new, state.controls, state.effort)
        return state._replace(new=new, effort=effort, iterations=iterations)

    end = epoch.length + count

    def once(length: Array, carry: Any) -> Any:
        new, effort = step(setting, carry[0], state.controls, carry[1])
        return halpern(setting, new, carry[0], epoch.anchor, length, length < end), effort

    # Only one point is carried, which lets XLA fuse a step with its reflection. The check needs the
    # last point and its plain image too, so the last step gets a second pass of the same loop.
    def stretch(carry: Any, span: Array) -> Any:
        return (carry[1], *lax.fori_loop(span[0], span[1], once, carry[1:])), None

    first = halpern(setting, state.new, state.old, epoch.anchor, epoch.length)
    spans = jnp.array([[epoch.length + 1, end], [end, end + 1]])
    old, new, effort = lax.scan(stretch, (first, first, state.effort), spans)[0]
    return state._replace(
        new=new, old=old, epoch=epoch._replace(length=end), effort=effort, iterations=iterations
    )


def _round(setting: Setting, before: State, limits: Limits) -> State:
    """Some iterations and then a check, which costs about as much as a few gradients."""
    period = jnp.int32(1)
    if setting.anchored:
        period = jnp.clip(before.iterations // 20, 40, 200) if setting.linearised else jnp.int32(10)
    state = _iterate(setting, before, jnp.minimum(period, limits.iterations - before.iterations))

    penalties, tol = state.controls.penalties, jnp.maximum(limits.tol, 4 * epsilon())
    x, centre = setting.on_nodes(state.new)
    if setting.bundled or setting.linearised:
        # These multipliers belong to other points, so they are taken almost as they stand.
        gentle = Penalties(*(0.01 * size for size in penalties))
        certificate, multipliers = certify(setting, x, centre, gentle, tol)
    else:
        centre = before.new.multipliers
        certificate, multipliers = certify(setting, x, centre, penalties, tol)
        state = state._replace(new=Point(x, [], multipliers))
    drift = optax.tree.sub(x, setting.on_nodes(before.new)[0])
    drift = optax.tree.where(state.controls.emphasis > 0, drift, state.drift)  # keep a ray once found
    state = state._replace(checks=state.checks + 1, drift=drift, latest=certificate)
    state = _keep_best(state, Candidate(x, centre, penalties, multipliers, certificate), tol)
    return _judge(setting, _adapt(setting, state, before.latest, tol), limits, tol)


def _keep_best(state: State, latest: Candidate, tol: Array) -> State:
    """Keep the best policy, and the best bound, which may come from different checks."""
    kept = state.best.certificate
    better = (latest.certificate.error < kept.error) | (state.checks == 1)
    better |= latest.certificate.strict_error <= tol
    best: Candidate = optax.tree.where(better, latest, state.best)
    bound = jnp.maximum(kept.bound, latest.certificate.bound)
    return state._replace(best=best._replace(certificate=best.certificate._replace(bound=bound)))


def _adapt(setting: Setting, state: State, earlier: Certificate, tol: Array) -> State:
    epoch, controls = state.epoch, state.controls._replace(budget=inner_budget(setting, state.effort.steps))
    if epoch is not None and state.old is not None:
        epoch, controls = restart(
            setting, state.new, state.old, epoch, controls, state.iterations, state.latest
        )
    elif not setting.bundled:
        controls = controls._replace(
            penalties=adapt(setting, controls.penalties, state.latest, earlier, state.effort, tol)
        )
    return state._replace(epoch=epoch, controls=controls)


def _judge(setting: Setting, state: State, limits: Limits, reachable: Array) -> State:
    """`reachable` is the tolerance, raised if need be to what the precision can confirm."""
    latest, literal = state.latest, setting.method.literal
    work = state.iterations if literal else state.effort.steps
    now = Record(latest.error, work, state.checks)
    record: Record = optax.tree.where(latest.error < 0.9 * state.record.error, now, state.record)
    idle = state.checks - record.checks
    searching = state.controls.emphasis == 0
    # A value that only looks like zero, from a start far away, is told apart by going on: it settles.
    vanished = (state.best.certificate.error <= reachable) & (idle >= 6)
    solved = ~searching & ((latest.strict_error <= reachable) | vanished)
    verdicts = [
        (solved & (limits.tol >= reachable), Cause.SOLVED),
        (solved, Cause.PRECISION),
        (searching & (latest.primal_residual <= reachable), Cause.UNBOUNDED),
        (~jnp.isfinite(latest.value + latest.dual_residual), Cause.NOT_FINITE),
        (state.iterations >= limits.iterations, Cause.ITERATION_LIMIT),
        (
            (work // 16 > record.work + (200 if literal else 2000)) | (state.effort.steps > 2**30),
            Cause.STALLED,
        ),
        ((idle % 12 == 11) & (2 * idle > state.checks), Cause.SUSPECT),
    ]
    cause = jnp.int32(Cause.RUNNING)
    for holds, verdict in reversed(verdicts):
        cause = jnp.where(holds, jnp.int32(verdict), cause)
    return state._replace(cause=cause, record=record)
