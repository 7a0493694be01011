"""Halpern's acceleration with restarts (Lu and Yang, 2024), for iterations that are many and cheap."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import xp
from jaxph._base.grouping import sum_to
from jaxph._hedging.settings import Hedging
from jaxph._hedging.state import Epoch, HedgingPoint, Iterates, Schedule

T = TypeVar("T")

# A restart is due when the fixed-point residual has fallen enough, or has fallen some and turned.
_ENOUGH, _SOME = 0.2, 0.6


def accelerate(
    image: Callable[[HedgingPoint, T], tuple[HedgingPoint, T]],
    iterates: Iterates,
    carry: T,
    reflection: float,
    schedule: Schedule,
) -> tuple[HedgingPoint, HedgingPoint, T]:
    """Iterate `image`, which hands `carry` on. Gives the last image, the point before it, and the carry."""
    end = schedule.age + schedule.count

    def halpern(new: HedgingPoint, old: HedgingPoint, age: Array, active: AnyArray = True) -> HedgingPoint:
        """Reflect `old` through its image `new`, with a pull to the anchor that fades with age."""
        pull = jnp.where(active, 1 / jnp.asarray(age + 1, float), 0)
        beyond = jnp.where(active, reflection * (1 - pull), 0)
        # As a correction to `new`, it is rounded once, and not at all at a fixed point.
        return jax.tree.map(
            lambda n, o, a: n + (beyond * (n - o) + pull * (a - n)), new, old, iterates.anchor
        )

    def once(age: Array, state: tuple[HedgingPoint, T]) -> tuple[HedgingPoint, T]:
        old, carry = state
        new, carry = image(old, carry)
        return halpern(new, old, age, age < end), carry

    # Only one point is carried, which lets XLA fuse a step with its reflection. The check needs the
    # last point and its plain image too, so the last step gets a second pass of the same loop.
    def stretch(
        state: tuple[HedgingPoint, HedgingPoint, T], span: Array
    ) -> tuple[tuple[HedgingPoint, HedgingPoint, T], None]:
        _, point, carry = state
        following, carry = lax.fori_loop(span[0], span[1], once, (point, carry))
        return (point, following, carry), None

    first = halpern(iterates.point, iterates.previous, schedule.age)
    spans = jnp.array([[schedule.age + 1, end], [end, end + 1]])
    previous, point, carry = lax.scan(stretch, (first, first, carry), spans)[0]
    return point, previous, carry


def fixed_point_residual(hedging: Hedging, iterates: Iterates) -> Array:
    """How far the last iteration moved, in the norm in which it does not expand."""
    primal, dual = movement(hedging, iterates, optax.tree.sub(iterates.point, iterates.previous))
    r = iterates.penalties.proximal
    return xp.sqrt(xp.sum(hedging.scaling.mass * (r * primal + dual / r)))


def is_restart_due(epoch: Epoch, residual: Array) -> Array:
    fallen = residual <= _ENOUGH * epoch.first_residual
    return fallen | ((residual <= _SOME * epoch.first_residual) & (residual > epoch.last_residual))


def movement(hedging: Hedging, iterates: Iterates, change: HedgingPoint) -> tuple[Array, Array]:
    """Per scenario, the squared scaled size of `change`: in the decisions, and in the multipliers."""
    layout, mass = hedging.settings.layout, hedging.scaling.mass
    scaling = hedging.scaling if iterates.sizes is None else iterates.sizes.scaling
    primal, dual = xp.zeros_like(mass), (change.multipliers.weights / (mass * scaling.cost)) ** 2
    for k, (slots, total) in enumerate(zip(layout.slots, layout.totals(mass), strict=True)):
        spread, column = slots.scenarios.spread, scaling.columns[k]
        primal = primal + spread(xp.sum((change.x[k] / column) ** 2, axis=0))
        if change.prices:
            dual = dual + spread(xp.sum((change.prices[k] * column / total) ** 2, axis=0))
    for block, rows in change.multipliers.rows.items():
        dual = dual + xp.sum((rows / scaling.rows[block] / sum_to(mass, rows.shape[1])) ** 2, axis=0)
    return primal, dual
