"""A last look for evidence that the problem is not convex, which would void every bound."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.numerics import divide
from jaxph._base.struct import epsilon
from jaxph._lagrangian.scaling import Scaling, squared_norm
from jaxph._model.affinity import is_affine
from jaxph._model.instance import Instance
from jaxph._model.kinks import STILL, Kink
from jaxph._model.layout import Policy

_FRACTIONS = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1])
# Segments go this far, in lengths of the policy; the one with radius 0 goes back to `inside`.
_RADII = np.array([0, 0.3, -0.3, 2, -2, 20, -20])
_DOWNHILL_RADII = np.array([0.3, 2, 20])
# A convex function is never accused: a bulge must clear the rounding of the values, that of the
# policy, and a share of the change along the segment.
_ROUNDINGS, _POLICY_ROUNDINGS, _BULGE = 256, 16, 1e-4


def is_visibly_nonconvex(instance: Instance, scaling: Scaling, x: Policy, inside: Policy) -> AnyArray:
    """Whether some scenario's function lies above a chord, on segments from `x` within the sets."""
    if instance.outline.linear:
        return np.False_
    functions = {name: f for name, f in instance.functions.items() if not is_affine(f.program)}
    metric = scaling.metric(instance.nodes)
    length = jnp.maximum(jnp.sqrt(squared_norm(x, metric)), scaling.length)
    rng = np.random.default_rng(0)
    draws = [rng.normal(size=(len(_RADII) // 2 + 1, len(part), 1)).repeat(2, 0)[1:] for part in x]
    spans = np.sqrt(sum(np.sum(part**2, axis=(1, 2)) for part in draws))
    noise = [jnp.asarray(part * (_RADII / spans)[:, None, None], float) for part in draws]
    if instance.functions["cost"].kinks:
        downhill = _towards_other_branches(instance, scaling, x, metric)
        radii = jnp.asarray(_DOWNHILL_RADII, float)[:, None, None]
        noise = [
            jnp.concatenate([jnp.broadcast_to(random, (len(random), *d.shape)), radii * d])
            for random, d in zip(noise, downhill, strict=True)
        ]
    fractions = jnp.asarray(_FRACTIONS, float)

    def along(segment: tuple[Array, Policy]) -> Array:
        is_first, direction = segment
        parts = zip(x, direction, scaling.columns, inside, strict=True)
        end = instance.project([jnp.where(is_first, i, part + length * d * c) for part, d, c, i in parts])

        def values(fraction: Array) -> Array:
            point = instance.nodes.spread([a + fraction * (b - a) for a, b in zip(x, end, strict=True)])
            counted = instance.outcomes.probabilities > 0
            return jnp.concatenate(
                [jnp.where(counted | (k == "curved"), f(point), 0) for k, f in functions.items()]
            )

        found = lax.map(values, fractions)
        share = ((fractions[1:-1] - fractions[:-2]) / (fractions[2:] - fractions[:-2]))[:, None, None]
        above = found[1:-1] - (1 - share) * found[:-2] - share * found[2:]
        # A scenario whose terms cancel is rounded like the others, so the mean size counts too.
        sizes = jnp.max(jnp.abs(found), axis=0)
        rounding = _ROUNDINGS * epsilon() * (sizes + jnp.mean(sizes, axis=1, keepdims=True))
        rounding += _POLICY_ROUNDINGS * epsilon() * scaling.slope * length
        return jnp.any(above > rounding + _BULGE * jnp.ptp(found, axis=0))

    return jnp.any(lax.map(along, (jnp.arange(len(noise[0])) == 0, noise)))


def _towards_other_branches(instance: Instance, scaling: Scaling, x: Policy, metric: Policy) -> Policy:
    """The scaled descent direction if every branch of the cost's kinks counted: a cap may hide a dip."""

    def blend(kink: Kink, operands: list[Array], _: None) -> tuple[Array, Array]:
        return kink.smooth(operands, kink.blend(0.5), jnp.asarray(STILL))

    def mean_cost(x: Policy) -> Array:
        costs = instance.functions["cost"].apply(instance.nodes.spread(x), blend)[0][0]
        return instance.outcomes.mean(costs)[0]

    direction = [-slope / m for slope, m in zip(jax.grad(mean_cost)(x), metric, strict=True)]
    length = jnp.sqrt(squared_norm(direction, metric))
    return [divide(part, length * column) for part, column in zip(direction, scaling.columns, strict=True)]
