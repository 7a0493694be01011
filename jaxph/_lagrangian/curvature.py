"""The generalised Hessian of the augmented Lagrangian, as a dense matrix over all entries of a policy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxph._base.aliases import AnyArray
from jaxph._base.arrays import matmul
from jaxph._base.numerics import divide
from jaxph._lagrangian.augmented import Multipliers, Penalties, evaluate
from jaxph._lagrangian.scaling import Scaling
from jaxph._model.affinity import is_straight
from jaxph._model.instance import Instance
from jaxph._model.layout import Policy
from jaxph._model.linear import AffineFunction
from jaxph._model.model import Model

_MOST_UNKNOWNS = 600  # a factorisation then takes some milliseconds
_MOST_HELD = 2**24  # numbers, in the directions that are pushed through the functions at once
_SAMPLES_PER_UNKNOWN, _LEAST_SAMPLES = 12, 512  # of the scenarios that bend the measure


def count_unknowns(model: Model) -> int:
    pairs = zip(model.outline.variables, model.nodes.slots, strict=True)
    return sum(item.size * slots.scenarios.count for item, slots in pairs)


def affords_curvature(model: Model) -> bool:
    return 0 < count_unknowns(model) <= _MOST_UNKNOWNS


def is_sampled(model: Model) -> bool:
    """Whether all the curvature that differs by scenario is the measure's, for which a sample will do."""
    program, pattern = model.functions["cost"].program, model.outline.pattern
    moving, varying = (program.reach(program.arguments[k]) for k in (0, 1))
    straight = all(
        is_straight(op, moving, program.types) for op in program.opened if op.outputs[0] in moving & varying
    )
    alone = model.functions.keys() == {"cost"} and (pattern is None or "each" not in pattern.groups)
    return (
        straight and alone and model.risk._has_curvatures and all(model.roots) and not model.outline.sharded
    )


def flatten(parts: Sequence[Array], like: Policy) -> Array:
    return jnp.concatenate(
        [jnp.broadcast_to(p, part.shape).ravel() for p, part in zip(parts, like, strict=True)]
    )


def unflatten(flat: Array, like: Policy) -> Policy:
    pieces = lax.split(flat, [part.size for part in like])
    return [piece.reshape(part.shape) for piece, part in zip(pieces, like, strict=True)]


def footprint(instance: Instance) -> int:
    """Roughly how many numbers that depend on the policy one gradient works out."""
    outline = instance.outline
    total = instance.count * (1 + sum(item.size for item in outline.affine))
    if isinstance(instance.functions["cost"], AffineFunction):
        return total + instance.count * sum(item.size for item in outline.variables)
    wide = [slots.scenarios.count > 1 for slots in instance.nodes.as_read(instance.nodes.slots)]
    return total + sum(function.footprint(wide) for function in instance.functions.values())


def matrix_of(operator: Callable[[Array], Array], size: int, footprint: int) -> Array:
    """A linear map's columns, as many at a time as memory allows."""
    batches = -(-size * footprint // _MOST_HELD)
    if batches == 1:
        return jax.vmap(operator, out_axes=1)(jnp.eye(size))
    width = -(-size // batches)
    directions = jnp.eye(-(-size // width) * width, size).reshape(-1, width, size)
    return lax.collapse(lax.map(jax.vmap(operator), directions), 0, 2)[:size].T


def expand(
    instance: Instance,
    scaling: Scaling,
    x: Policy,
    centre: Multipliers,
    penalties: Penalties,
    objective_weight: AnyArray,
) -> tuple[Array, Array, Callable[[], Array]]:
    """The Lagrangian's value and flat gradient at a policy by node, and a function that gives its Hessian."""
    nodes = instance.nodes
    fixed_weights = instance.risk._has_curvatures and instance.is_rooted

    def gradient(flat: Array) -> tuple[Array, Any]:
        at = nodes.spread(unflatten(flat, x))
        found = evaluate(
            instance, scaling, at, centre, penalties, objective_weight, fixed_weights=fixed_weights
        )
        return flatten(nodes.collect(found.gradient), x), (found.value, found.curvatures)

    slope, linear, (value, curvatures) = jax.linearize(gradient, flatten(x, x), has_aux=True)

    def hessian() -> Array:
        matrix = matrix_of(linear, len(slope), footprint(instance))
        if fixed_weights and len(curvatures):
            matrix += objective_weight * _covariances(instance, scaling, x, centre, penalties, curvatures)
        return (matrix + matrix.T) / 2

    return value, slope, hessian


def _covariances(
    instance: Instance,
    scaling: Scaling,
    x: Policy,
    centre: Multipliers,
    penalties: Penalties,
    curvatures: Array,
) -> Array:
    """The measure's share: the covariance of the costs' gradients under each row of `curvatures`.

    Under CVaR only the scenarios at the VaR count. If those are many, a sample of them stands for all.
    """
    cost, kinks, count = instance.functions["cost"], centre.kinks["cost"], instance.count
    most = max(_SAMPLES_PER_UNKNOWN * sum(map(len, x)), _LEAST_SAMPLES)
    if count > 2 * most and not instance.outline.sharded:
        chosen, stands_for = _sample(jnp.sum(curvatures, axis=0), most)
        cost, curvatures = cost.subset(chosen), curvatures[:, chosen] * stands_for
        kinks = [kink if kink.shape[-1] == 1 else kink[..., chosen] for kink in kinks]

    weights = jnp.sum(curvatures, axis=0)
    slopes = jnp.concatenate(cost.slopes(x, kinks, scaling.kinks["cost"], penalties.smoothing))
    slopes = jnp.where(weights > 0, slopes, 0)
    slopes -= divide(matmul(slopes, weights), jnp.sum(weights))[:, None]  # so that little cancels
    matrix = matmul(slopes * weights, slopes.T)
    if len(curvatures) > 1:
        sums = matmul(slopes, curvatures.T)
        matrix -= matmul(divide(sums, jnp.sum(curvatures, axis=1)), sums.T)
    return matrix


def _sample(weights: Array, most: int) -> tuple[Array, Array]:
    """Systematic sampling in proportion to `weights`, and how many scenarios each draw stands for."""
    running = jnp.cumsum(weights)
    marks = running[-1] * (np.arange(most, dtype=weights.dtype) + 0.5) / most
    chosen = jnp.minimum(jnp.searchsorted(running, marks), len(weights) - 1)
    # A scenario that is sure to be drawn counts once, with its own weight.
    share = divide(running[-1] / most, weights[chosen])
    first = jnp.diff(chosen, prepend=-1) > 0
    return chosen, jnp.where(share < 1, first, share)
