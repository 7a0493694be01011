"""All that stays fixed during a solve, and the point at which it starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxph._hedging.lagrangian import Multipliers, starting_multipliers, to_nodes
from jaxph._hedging.scaling import Scaling, find_scaling
from jaxph._model.instance import Instance, has_set_blocks
from jaxph._model.layout import Layout
from jaxph._model.model import Model
from jaxph._struct import Struct, all_hold


@dataclass(frozen=True, repr=False)
class Method(Struct):
    """The solver's options for one problem. If `linearised`, a subproblem gets one projected step."""

    _static = ("literal", "linearised", "optimizer", "mesh")
    layout: Layout
    r: Any  # None to adapt it
    literal: bool
    linearised: bool
    optimizer: optax.GradientTransformation | None
    mesh: jax.sharding.Mesh | None = None


class Point(NamedTuple):
    """An iterate. `prices` is the paper's `w` times the slot's probability; empty with one bundle."""

    x: list[Array]
    prices: list[Array]
    multipliers: Multipliers


@dataclass(frozen=True, repr=False)
class Setting(Struct):
    instance: Instance
    scaling: Scaling
    method: Method
    inside: list[Array]  # a policy by node, off the boundary of the sets
    valid: Array  # whether the input passed its checks
    crossed: Array  # whether some node's box is empty

    @property
    def linearised(self) -> bool:
        return self.method.linearised

    @property
    def bundled(self) -> bool:
        return self.method.layout.bundles.count > 1 or self.method.literal

    @property
    def anchored(self) -> bool:
        """Whether the outer iterations are many and cheap, and so get Halpern's acceleration."""
        return (self.bundled or self.linearised) and not self.method.literal

    @property
    def independent(self) -> bool:
        """Whether the subproblems share nothing, not even a scalar."""
        return self.instance.risk._separable and not self.instance.limits

    def on_nodes(self, point: Point) -> tuple[list[Array], Multipliers]:
        """A nonanticipative policy in the sets, and multipliers to go with it."""
        if not self.bundled:
            return point.x, point.multipliers
        layout = self.method.layout
        weights = self.scaling.metric(layout)
        x = [s.nodes.average(p, w) for s, p, w in zip(layout.slots, point.x, weights, strict=True)]
        return self.instance.project(x), to_nodes(point.multipliers)


def prepare(model: Model, instance: Instance, method: Method) -> tuple[Setting, list[Array], Multipliers]:
    """The setting, with a starting policy by node and its multipliers."""
    rng = np.random.default_rng(0)
    origin, inside = [], []
    for item, slots, domain in zip(model.outline.variables, model.nodes.slots, instance.domains, strict=True):
        noise = jnp.asarray(rng.uniform(0.5, 1, (item.size, 1)), float)
        noise = jnp.broadcast_to(noise, (item.size, slots.scenarios.count))
        inside.append(domain.inside(noise))
        origin.append(jnp.zeros_like(noise))
    scaling = find_scaling(instance, inside, method.linearised, method.literal)

    # Each kink starts on the branch that it takes inside the sets. One that lies on their boundary,
    # such as that of clip(x, 0, d) for x >= 0, then never leaves that branch.
    copies = [slots.nodes.fill(part) for slots, part in zip(method.layout.slots, inside, strict=True)]
    spread, kinks = method.layout.spread(copies), {}
    for name, function in instance.functions.items():
        centres = [
            jnp.broadcast_to(kink.blend(0.5)[..., None], (*kink.shape, width))
            for kink, width in zip(function.kinks, function.kink_widths(spread), strict=True)
        ]
        steep = 1e4 / (scaling.cost * scaling.length)
        kinks[name] = function.smooth(spread, centres, scaling.kinks[name], steep[None])[1]

    boxes = [domain.bounds() for domain in instance.domains if domain.is_box]
    crossed = jnp.any(jnp.array([jnp.any(lower > upper) for lower, upper in boxes], bool))
    valid = all_hold(model._with(domains=()))
    for domain in instance.scenario_domains:
        valid &= jnp.all(jax.vmap(_is_sound, -1)(domain.set) if domain.stacked else _is_sound(domain.set))
    if method.r is not None:
        valid &= (method.r > 0) & (method.r < jnp.inf)
    setting = Setting(instance, scaling, method, inside, valid, crossed)
    start = origin if method.literal else instance.project(origin) if model.outline.linear else inside
    return setting, start, starting_multipliers(instance, start, kinks)


def _is_sound(domain: Any) -> Array:
    """Whether a set's numbers make sense. A box whose bounds cross does: it is infeasible."""
    if hasattr(domain, "lower") and not hasattr(domain, "total"):
        return jnp.all(domain.lower < jnp.inf) & jnp.all(domain.upper > -jnp.inf)
    return all_hold(domain)


def suits_one_step(model: Model, split: bool) -> bool:
    """Whether multipliers are best updated after every projected step.

    That needs a linear model, and pays where scenarios have rows of their own or are `split` up.
    """
    outline = model.outline
    has_rows = outline.pattern is not None and "each" in outline.pattern.groups
    simple = outline.linear and model.risk._proximal and not model.limits and not has_set_blocks(model)
    return simple and (has_rows or split)
