"""The absolute rule for an optimum of zero, where no relative error can be confirmed.

A policy passes if each scenario's cost is exactly zero, and each constraint exactly met, once every
sum that cancels to within `resolution` of its own terms is taken to be zero. No size from elsewhere
comes in: a small cost is never zero beside a large one, or beside a price that is not paid.
"""

from __future__ import annotations

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.struct import epsilon
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.instance import Instance, variable_of
from jaxph._model.layout import Policy
from jaxph._verdict import rule
from jaxph._verdict.certificate import Candidate
from jaxph._verdict.rounding import snapped

_ROWS = 8  # times the resolution: constraints are met only in the limit, so they lag behind the costs
_EXACT_PENALTY = 2  # any multiple of the multipliers above 1 prices a violation at more than it gains


def find_zero(instance: Instance, scaling: Scaling, claim: Candidate, lowest: Policy) -> tuple[Array, Policy]:
    """Whether the optimum is zero, and a policy that shows it, or else the claim. `lowest` is a search's.

    The policies tried are the claim, `lowest`, and that with its tiny entries cleared, in two senses.
    """
    resolution = rule.resolution(epsilon())
    scaled = [jnp.abs(part) / column for part, column in zip(lowest, scaling.columns, strict=True)]
    largest = jnp.max(jnp.array([scaling.length, *(jnp.max(size, initial=0) for size in scaled)]))
    cuts = jnp.array([0, 0, _ROWS * resolution, resolution**0.5]) * largest

    def policy(number: Array) -> Policy:
        cleared = [jnp.where(size < cuts[number], 0, part) for size, part in zip(scaled, lowest, strict=True)]
        return optax.tree.where(
            number == 0, claim.x, optax.tree.where(number == 1, lowest, instance.project(cleared))
        )

    def inspect(number: Array) -> tuple[Array, Array]:
        x = policy(number)
        spread, outcomes = instance.nodes.spread(x), instance.outcomes
        outputs = {
            name: snapped(function, spread, resolution * (1 if name == "cost" else _ROWS))
            for name, function in instance.functions.items()
        }
        exact = instance.assess(spread, outputs)
        terms = instance.row_terms(x) | {k: jnp.abs(spread[variable_of(k)]) for k in instance.set_blocks}
        if instance.limits:
            terms["limits"] = jnp.abs(jnp.stack([limit.bound for limit in instance.limits]))[:, None]
        is_zero, merit = jnp.all((exact.costs == 0) | (outcomes.probabilities == 0)), exact.value
        for block, broken in instance.violations(exact.residuals).items():
            is_zero &= jnp.all(broken <= _ROWS * resolution * terms.get(block, 0))
            step = scaling.row_weights(block, broken.shape[1], claim.penalties.constraint)
            prices = jnp.abs(claim.multipliers.rows[block]) + step * broken
            merit += _EXACT_PENALTY * jnp.sum(prices * broken)
        return is_zero, merit < 0

    zeros, negatives = lax.map(inspect, jnp.arange(len(cuts)))
    is_zero = jnp.any(zeros) & ~jnp.any(negatives)
    return is_zero, policy(is_zero * jnp.argmax(zeros))
