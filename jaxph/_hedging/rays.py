"""Evidence that a problem is infeasible or unbounded, sought when the error stops falling."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._hedging.acceleration import natural_penalty, penalties_for
from jaxph._hedging.certificate import projected_gradient, violation_norm
from jaxph._hedging.lagrangian import Multipliers, Penalties, evaluate
from jaxph._hedging.scaling import squared_norm
from jaxph._hedging.setting import Point, Setting
from jaxph._hedging.sharding import constrain
from jaxph._hedging.state import Limits, State
from jaxph._hedging.subproblem import Policy
from jaxph._status import Cause
from jaxph._struct import epsilon


def diagnose(setting: Setting, state: State, limits: Limits) -> State:
    """Turn a suspicion into a verdict, or go on."""
    penalties = state.controls.penalties
    x, multipliers = setting.on_nodes(state.new)
    feasible = state.latest.primal_residual <= jnp.maximum(limits.tol, 4 * epsilon())
    cause = jnp.int32(Cause.RUNNING)
    if not all(domain.is_bounded for domain in setting.instance.domains):
        ray = _proves_unbounded(setting, x, state.drift, state.latest.value) & (state.controls.emphasis > 0)
        if multipliers.rows:
            state = optax.tree.where(ray, _seek_feasibility(setting, state), state)
        else:
            cause = jnp.where(ray, jnp.int32(Cause.UNBOUNDED), cause)
    if multipliers.rows:
        infeasible = ~feasible & _proves_infeasible(setting, x, multipliers, penalties)
        cause = jnp.where(infeasible, jnp.int32(Cause.INFEASIBLE), cause)
        # The least violation shows best which constraints are at fault.
        state = state._replace(best=state.best._replace(x=optax.tree.where(infeasible, x, state.best.x)))
    return constrain(setting, state._replace(cause=cause))


def _proves_infeasible(setting: Setting, x: Policy, centre: Multipliers, penalties: Penalties) -> Array:
    """Whether some sum of the constraints stays positive, out to a vast distance from `x` (Farkas).

    Two sets of weights are tried: the violations at `x`, and the multipliers, which grow without end.
    """
    instance, scaling = setting.instance, setting.scaling
    metric = scaling.metric(instance.nodes)
    reach = jnp.maximum(jnp.sqrt(squared_norm(x, metric)), scaling.length) * epsilon() ** -0.33

    def proves(with_multipliers: Array) -> Array:
        rows = optax.tree.scale(with_multipliers, centre.rows)
        size = jnp.where(with_multipliers > 0, epsilon(), 1 / jnp.max(penalties.constraint))
        steps = penalties._replace(constraint=size * penalties.constraint)
        found = evaluate(instance, scaling, instance.nodes.spread(x), centre._replace(rows=rows), steps, 0.0)
        stride = reach / scaling.multiplier_norm(found.multipliers.rows)
        near, residuals = projected_gradient(setting, x, instance.nodes.collect(found.gradient), stride)
        return near + jnp.linalg.norm(residuals) * reach < found.value / 2

    return jnp.any(lax.map(proves, jnp.arange(2.0)))


def _proves_unbounded(setting: Setting, x: Policy, direction: Policy, value: Array) -> Array:
    """Whether the value keeps falling along `direction` for a vast distance, within the constraints."""
    instance, scaling = setting.instance, setting.scaling
    metric = scaling.metric(instance.nodes)
    known: Any = [jnp.sqrt(squared_norm(x, metric)), scaling.length]
    for domain, column in zip(instance.domains, scaling.columns, strict=True):
        known += [
            _largest_finite(leaf) / jnp.min(column, initial=jnp.inf) for leaf in jax.tree.leaves(domain.set)
        ]
    if instance.affine is not None:
        known += [
            _largest_finite(instance.affine.offsets(k) * scaling.rows[k])
            for k in instance.affine.pattern.groups
        ]
    distance = jnp.max(jnp.stack(known)) * max(1e7, epsilon() ** -0.75)
    far = instance.project(
        optax.tree.add_scale(x, distance / jnp.sqrt(squared_norm(direction, metric)), direction)
    )
    there = instance.exact(far)
    drop = (value - there.value) / scaling.slope
    margin = epsilon() ** 0.45
    return (drop > margin * distance) & (violation_norm(setting, there.residuals) < margin * drop)


def _largest_finite(values: Array) -> Array:
    return jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0), initial=0)


def _seek_feasibility(setting: Setting, state: State) -> State:
    """Start again without the cost: a descent ray means unbounded only if some policy is feasible."""
    slots = setting.method.layout.slots
    x = [own.nodes.fill(part) for own, part in zip(slots, setting.inside, strict=True)]
    old = state.new.multipliers
    point = Point(
        x, optax.tree.zeros_like(state.new.prices), old._replace(rows=optax.tree.zeros_like(old.rows))
    )
    penalties = penalties_for(
        setting, natural_penalty(setting) * jnp.ones_like(state.controls.penalties.proximal)
    )
    epoch = None if state.epoch is None else state.epoch._replace(anchor=point, length=jnp.int32(0))
    return state._replace(
        new=point,
        epoch=epoch,
        controls=state.controls._replace(penalties=penalties, emphasis=jnp.zeros(())),
        effort=state.effort._replace(curvature=jnp.ones_like(state.effort.curvature)),
        record=state.record._replace(error=jnp.full((), jnp.inf, float)),
    )
