"""Hinges that it would pay to overstate, and that therefore cannot be lifted.

A function with one can still be convex if the sets keep the hinge to one branch, as `x >= 0` does in
`clip(x, 0, d)`. It is then held on that branch.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._interior.lifting import HINGES
from jaxph._model.functions import ScenarioFunction
from jaxph._model.instance import Instance
from jaxph._model.kinks import STILL, Kink
from jaxph._model.layout import Policy

_CORNERS, _FAR = 8, 1e12  # of the sets, at which a hinge must not have left its branch


class Pins(NamedTuple):
    """For each hinge of a function, by the number of its value."""

    held: dict[int, Array]
    on: dict[int, Array]
    sound: Array  # whether none that is held was seen on its other branch


def find_pins(instance: Instance, function: ScenarioFunction, inside: Policy) -> Pins:
    hinges = {kink.op.outputs[0]: k for k, kink in enumerate(function.kinks) if kink.op.name in HINGES}
    if not hinges:
        return Pins({}, {}, jnp.asarray(True))

    def rule(kink: Kink, operands: list[Array], nudge: Array) -> tuple[Array, Array]:
        """The exact value, with a derivative in which every branch counts."""
        value = kink.smooth(operands, kink.blend(0.5), jnp.asarray(STILL))[0]
        value += lax.stop_gradient(kink.op(*operands)[0].reshape(value.shape) - value)
        sign = -1 if kink.op.name.endswith("min") else 1
        return value + sign * jnp.sum(nudge, axis=kink.axes), kink.argument(operands)

    def by_entry(arrays: list[Array]) -> dict[int, Array]:
        return {key: arrays[k].reshape(-1, arrays[k].shape[-1]) for key, k in hinges.items()}

    def total(nudges: list[Array], x: Policy) -> tuple[Array, dict[int, Array]]:
        outputs, arguments = function.apply(instance.nodes.spread(x), rule, nudges)
        return jnp.sum(outputs), by_entry(arguments)

    pairs = zip(function.kinks, function.kink_widths(instance.nodes.spread(inside)), strict=True)
    still = [jnp.zeros((*kink.steps, *kink.shape, width)) for kink, width in pairs]
    slopes, arguments = jax.grad(total, has_aux=True)(still, inside)
    held = {
        key: (s.max(1, keepdims=True) <= 0) & (s.min(1, keepdims=True) < 0)
        for key, s in by_entry(slopes).items()
    }
    on = {key: own > 0 for key, own in arguments.items()}

    def crosses(signs: Policy) -> Array:
        there = total(
            still, instance.project([x + _FAR * own for x, own in zip(inside, signs, strict=True)])
        )[1]
        return jnp.any(
            jnp.array([jnp.any(held[k] & jnp.where(on[k], v < 0, v > 0)) for k, v in there.items()])
        )

    def probe() -> Array:
        rng = np.random.default_rng(0)
        signs = [rng.choice([-1.0, 1.0], (_CORNERS, len(own), 1)) for own in inside]
        for own in signs:
            own[0], own[1] = -1, 1
        return ~jnp.any(lax.map(crosses, signs))

    any_held = jnp.any(jnp.array([jnp.any(own) for own in held.values()]))
    return Pins(held, on, lax.cond(any_held, probe, lambda: jnp.asarray(True)))
