"""From a model to the driver's first state."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxph._base.struct import all_hold
from jaxph._hedging.state import Epoch, Limits, Record, Refusals, State
from jaxph._hedging.steps.base import Plan, Start, Step
from jaxph._lagrangian.augmented import starting_multipliers
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import Candidate, no_certificate

_STEEP = 1e4  # a penalty this far above the natural one puts a kink's multiplier on one branch


class Setup(NamedTuple):
    step: Step
    cold: Start
    cause: Array  # RUNNING, unless the input already rules a solve out


def prepare(model: Model, plan: Plan, instance: Instance | None = None) -> Setup:
    instance = instance or Instance.of(model)
    rng, inside = np.random.default_rng(0), []
    for item, slots, domain in zip(model.outline.variables, model.nodes.slots, instance.domains, strict=True):
        noise = jnp.asarray(rng.uniform(0.5, 1, (item.size, 1)), float)
        inside.append(domain.inside(jnp.broadcast_to(noise, (item.size, slots.scenarios.count))))
    step = plan.kind(plan, instance, plan.kind.scale(instance, inside), inside)
    cold = step.cold(starting_multipliers(instance, inside, _starting_kinks(step)))
    return step.shard(Setup(step, cold, _screen(model, instance, plan)))


def begin(setup: Setup, warm: Start, limits: Limits) -> State:
    """The state before the first iteration. A warm start that is not usable is passed over."""
    step = setup.step
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(warm)]))
    start: Start = optax.tree.where(warm.usable & finite, warm, setup.cold)
    cause = jnp.where(
        (setup.cause == Cause.RUNNING) & limits.working_set, jnp.int32(Cause.WORKING_SET), setup.cause
    )
    return step.shard(first_state(step, start)._replace(cause=cause))


def first_state(step: Step, start: Start) -> State:
    inner, zero, infinite = step.begin(start), jnp.int32(0), jnp.full((), jnp.inf, float)
    x = step.propose(inner)[0]
    return State(
        inner=inner,
        epoch=Epoch(zero, infinite, infinite),
        emphasis=jnp.ones(()),
        latest=no_certificate(),
        best=Candidate(x, start.multipliers, inner.penalties, start.multipliers, no_certificate()),
        drift=optax.tree.zeros_like(x),
        record=Record(infinite, zero, zero),
        refusals=Refusals(zero, zero, jnp.zeros(())),
        iterations=zero,
        work=zero,
        checks=zero,
        cause=jnp.int32(Cause.RUNNING),
    )


def _starting_kinks(step: Step) -> dict[str, list[Array]]:
    """Each kink starts on the branch that it takes inside the sets.

    One that lies on their boundary, such as that of clip(x, 0, d) for x >= 0, then never leaves it.
    """
    layout, scaling, kinks = step.plan.layout, step.scaling, {}
    spread, steep = layout.spread(layout.copies(step.inside)), _STEEP / (scaling.cost * scaling.length)
    for name, function in step.instance.functions.items():
        centres = [
            jnp.broadcast_to(kink.blend(0.5)[..., None], (*kink.steps, *kink.shape, width))
            for kink, width in zip(function.kinks, function.kink_widths(spread), strict=True)
        ]
        kinks[name] = function.smooth(spread, centres, scaling.kinks[name], steep[None])[1]
    return kinks


def _screen(model: Model, instance: Instance, plan: Plan) -> Array:
    """The checks of the input that could not be made while it was traced."""
    boxes = [domain.bounds() for domain in instance.domains if domain.is_box]
    crossed = jnp.any(jnp.array([jnp.any(lower > upper) for lower, upper in boxes], bool))
    valid = all_hold(model._with(domains=()))
    for domain in instance.scenario_domains:
        valid &= jnp.all(jax.vmap(_is_sound, -1)(domain.set) if domain.stacked else _is_sound(domain.set))
    if plan.r is not None:
        valid &= (plan.r > 0) & (plan.r < jnp.inf)
    cause = jnp.where(crossed, Cause.EMPTY_BOX, Cause.RUNNING)
    return jnp.where(valid, cause, Cause.BAD_INPUT).astype(jnp.int32)


def _is_sound(domain: Any) -> Array:
    """Whether a set's numbers make sense. A box whose bounds cross does: it is infeasible."""
    if hasattr(domain, "lower") and not hasattr(domain, "total"):
        return jnp.all(domain.lower < jnp.inf) & jnp.all(domain.upper > -jnp.inf)
    return all_hold(domain)
