"""What the outer loop carries, and how it starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxph._hedging.acceleration import Epoch, natural_penalty, penalties_for
from jaxph._hedging.certificate import Certificate
from jaxph._hedging.lagrangian import Multipliers, Penalties, to_scenarios
from jaxph._hedging.reach import even_reach, widened
from jaxph._hedging.setting import Point, Setting
from jaxph._hedging.step import Controls, Effort
from jaxph._hedging.subproblem import Policy
from jaxph._status import Cause


class Start(NamedTuple):
    """All that a solve can go on from. `stiffness` is relative to the problem's natural penalty."""

    x: Policy
    prices: Policy
    multipliers: Multipliers
    stiffness: Penalties
    usable: Array


class Candidate(NamedTuple):
    """A policy by node, with the multipliers that follow `centre` under `penalties`."""

    x: Policy
    centre: Multipliers
    penalties: Penalties
    multipliers: Multipliers
    certificate: Certificate


class Record(NamedTuple):
    """The last time that the error fell by a good part."""

    error: Array
    work: Array
    checks: Array


class State(NamedTuple):
    new: Point
    old: Point | None  # what `new` is the image of; with the epoch, only for anchored steps
    epoch: Epoch | None
    controls: Controls
    effort: Effort
    latest: Certificate
    best: Candidate  # with the least error so far
    drift: Policy  # of the policy, since the check before
    record: Record
    iterations: Array
    checks: Array
    cause: Array


class Limits(NamedTuple):
    tol: Any
    iterations: Any
    checks: Any  # pause after this many, to let the caller look


def cold_start(setting: Setting, x: Policy, multipliers: Multipliers) -> Start:
    slots = setting.method.layout.slots
    prices = [jnp.zeros((len(part), own.scenarios.count)) for part, own in zip(x, slots, strict=True)]
    per_scenario = setting.anchored and not setting.linearised
    ones = jnp.ones(setting.instance.count if per_scenario else 1)
    return Start(
        x, prices if setting.bundled else [], multipliers, Penalties(ones, ones, ones), jnp.asarray(True)
    )


def begin(setting: Setting, cold: Start, warm: Start) -> State:
    """The state before the first iteration. A warm start that is not usable is passed over."""
    instance, method = setting.instance, setting.method
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(warm)]))
    start: Start = optax.tree.where(warm.usable & finite, warm, cold)
    x = start.x if method.literal else instance.project(start.x)
    point = Point(x, start.prices, start.multipliers)
    if setting.bundled:
        slots = method.layout.slots
        copies = [own.nodes.fill(part) for own, part in zip(slots, x, strict=True)]
        point = Point(copies, start.prices, to_scenarios(start.multipliers, instance, setting.scaling.mass))

    penalties = optax.tree.scale(natural_penalty(setting), start.stiffness)
    if method.r is not None:
        unit = jnp.mean(jnp.concatenate(setting.scaling.columns) ** 2)
        penalties = penalties_for(setting, method.r * unit * cold.stiffness.proximal)
    elif setting.anchored:
        penalties = penalties_for(setting, penalties.proximal)

    zero, infinite = jnp.int32(0), jnp.full((), jnp.inf, float)
    subproblems = method.layout.bundles.count if setting.independent else 1
    unknown = Certificate(*(infinite for _ in Certificate._fields))._replace(bound=-infinite)
    reach = scaling = None
    if setting.linearised:
        reach = even_reach(point)
        scaling = widened(setting, reach)
    cause = jnp.where(setting.crossed, Cause.EMPTY_BOX, Cause.RUNNING)
    return State(
        new=point,
        old=point if setting.anchored else None,
        epoch=Epoch(point, zero, infinite, infinite, reach) if setting.anchored else None,
        controls=Controls(penalties, jnp.ones(()), inner_budget(setting, zero), scaling),
        effort=Effort(jnp.ones(subproblems), zero, jnp.asarray(True)),
        latest=unknown,
        best=Candidate(x, start.multipliers, penalties, start.multipliers, unknown),
        drift=optax.tree.zeros_like(x),
        record=Record(infinite, zero, zero),
        iterations=zero,
        checks=zero,
        cause=jnp.where(setting.valid, cause, Cause.BAD_INPUT).astype(jnp.int32),
    )


def inner_budget(setting: Setting, steps: Array) -> Array:
    """Inner steps per iteration. They grow with the work done, which a hard problem needs."""
    if setting.method.literal:
        return jnp.int32(5000)
    if setting.bundled:
        return jnp.clip(steps // 2000, 8, 200).astype(jnp.int32)
    return jnp.clip(steps // 5, 30, 2000).astype(jnp.int32)
